"""Chooses the weighted norm of several species in which their coupling lets the bound grow least."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.parallel import Comm, maximum
from app.problem.derivative import Derivative, least_symbol
from app.problem.times import Array, Times
from app.space.assembly.reactions import Reactions
from app.space.assembly.weighted_norm import Jacobian, WeightedNorm
from app.stepping.growth import largest_growth

# Of T^-alpha: how far the shifts of the inverse iteration stay from the least eigenvalue.
_SLACKS = (0.3, 1e-3)
_ITERATIONS = (1, 2, 4, 40)
_LEAST_SHARE = 1e-30
# A positive lambda is worth at most the first factor. A norm has to gain the second to replace the default.
_MOST_GAIN, _WORTH_A_CHANGE = 10.0, 1.5


@dataclass(frozen=True)
class Coupling:
    """The coupling of the species, from its Jacobians (at t = 0 if nonlinear). All methods are collective."""

    comm: Comm
    jacobians: list[Jacobian]
    own_rates: Array  # of each species, beside those
    derivatives: Sequence[Derivative]
    final_time: float
    has_space: bool

    @cached_property
    def weighted_norm(self) -> WeightedNorm:
        if len(self.own_rates) == 1:
            return WeightedNorm()
        best, *others = dict.fromkeys(self._candidates())
        score = self._score(best) + math.log(_WORTH_A_CHANGE)
        for other in others:
            if (own := self._score(other)) > score:
                best, score = other, own
        return best

    def least_rate(self, norm: WeightedNorm) -> float:
        return norm.least_rate(self.comm, self.jacobians, self.own_rates, self.has_space)

    @cached_property
    def least_eigenvalue(self) -> float:
        """The least real part of an eigenvalue of the cooperative matrix, where the coupling is strongest."""
        return float(np.linalg.eigvals(self._matrix).real.min())

    def balancing_factors(self) -> Array:
        """Factors on the species' equations, such that the coupling gains no energy in the inner product."""
        right, left = (next(self._modes(matrix, _SLACKS[0])) for matrix in (self._matrix, self._matrix.T))
        return np.maximum(left / right / (left / right).max(), 1e-12)

    @cached_property
    def _symbol(self) -> float:
        return least_symbol(self.derivatives, self.final_time)

    @cached_property
    def _matrix(self) -> Array:
        """The cooperative matrix of the largest transfers, with each own rate where they outweigh it most."""
        count = len(self.own_rates)
        transfers, own = np.zeros((count, count)), [(math.inf, 0.0)] * count
        for jacobian in self.jacobians:
            slopes = {pair: np.nan_to_num(one, posinf=0, neginf=0) for pair, one in jacobian.items()}
            sizes = {pair: np.abs(one) for pair, one in slopes.items() if pair[0] != pair[1]}
            for pair, size in sizes.items():
                transfers[pair] = np.max(size, initial=transfers[pair])
            for species in range(count):
                taken = sum(one for pair, one in sizes.items() if species in pair)
                rates, taken = np.broadcast_arrays(slopes.get((species, species), 0.0), taken)
                if rates.size:
                    place = int((rates - 2 * taken).argmin())
                    own[species] = min(own[species], ((rates - 2 * taken).flat[place], rates.flat[place]))
        least = [min(of_ranks)[1] for of_ranks in zip(*self.comm.allgather(own), strict=True)]
        return np.diag(self.own_rates + least) - maximum(self.comm, transfers)

    def _candidates(self) -> Iterator[WeightedNorm]:
        # Without space, mass action conserves a sum even where it is nonlinear.
        kinds = (False, True)[:: 1 if self.has_space else -1] if len(self.derivatives) == 1 else (False,)
        yield from (WeightedNorm((1.0,) * len(self.own_rates), is_summed) for is_summed in kinds)
        for is_summed in kinds:
            for slack in _SLACKS:
                for mode in self._modes(self._matrix.T if is_summed else self._matrix, slack):
                    yield WeightedNorm(tuple((mode.min() / mode if is_summed else mode).tolist()), is_summed)

    def _modes(self, matrix: Array, slack: float) -> Iterator[Array]:
        """Positive iterates of inverse iteration for the matrix's slowest mode, each with largest entry 1."""
        shift = max(slack * self._symbol, 1e-13 * float(np.abs(matrix).max())) - self.least_eigenvalue
        inverse, mode = np.linalg.pinv(matrix + shift * np.eye(len(matrix)), 1e-300), np.ones(len(matrix))
        for iteration in range(1, _ITERATIONS[-1] + 1):
            mode = np.abs(inverse @ mode)
            mode = np.fmax(mode / max(mode.max(), 1e-300), _LEAST_SHARE)
            if iteration in _ITERATIONS:
                yield mode / mode.max()

    def _score(self, norm: WeightedNorm) -> float:
        """Roughly the logarithm of the barrier in this norm. A small share counts only by its square root."""
        rate = self.least_rate(norm)
        growth = largest_growth(self.derivatives, -rate, self.final_time)
        loss = math.log(growth) if growth < math.inf else 1e3 * math.log(2 - rate / self._symbol)
        gain = math.log(min(1 + max(rate, 0) / self._symbol, _MOST_GAIN))
        return gain - loss + math.log(min(norm.shares)) / 2


def initial_jacobians(reactions: Reactions, u: Array, start: Times, size: float) -> list[Jacobian]:
    """The Jacobians of g at the state u, by difference quotients for a solution of about `size`."""
    with np.errstate(all="ignore"):
        return reactions.jacobians(start, u, np.full(reactions.count, 1e-6 * (size or 1.0)))
