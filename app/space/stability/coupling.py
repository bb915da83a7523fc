"""Chooses the weighted norm of several species in which their coupling lets the bound grow least."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, product

import numpy as np

from app.parallel import Comm
from app.problem.derivative import Derivative, least_symbol
from app.problem.times import Array, Times
from app.space.assembly.reactions import Reactions
from app.space.assembly.weighted_norm import Jacobian, WeightedNorm, least_entries
from app.stepping.growth import largest_growth

# Of T^-alpha: how far the shifts of the inverse iteration stay from the least eigenvalue.
_SLACKS = (0.3, 1e-3)
_ITERATIONS = (1, 2, 4, 40)
_MOST_POLICIES = 10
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
    capacities: Sequence[Array] = ()  # of each species at the Jacobians' points, if the coupling is linear

    @cached_property
    def weighted_norm(self) -> WeightedNorm:
        if len(self.own_rates) == 1:
            return WeightedNorm()
        # Without space, mass action conserves a sum even where it is nonlinear.
        kinds = (False, True)[:: 1 if self.has_space else -1] if len(self.derivatives) == 1 else (False,)
        return self.best_norm(kinds)

    def least_rate(self, norm: WeightedNorm) -> float:
        return norm.least_rate(self.comm, self.jacobians, self.own_rates, self.has_space)

    @cached_property
    def amount(self) -> tuple[WeightedNorm, float] | None:
        """The species' units in the total amount that grows least, as shares, and its lambda, at most 0.

        None unless the coupling is linear, the derivative is common, and no species hinders another.
        """
        if not self.capacities or len(self.derivatives) > 1:
            return None
        (jacobian,), held = self.jacobians, self.capacities
        if any(self.comm.allgather(any((one > 0).any() for (i, j), one in jacobian.items() if i != j))):
            return None
        # The integral of the amount is dual to the maximum norm of the adjoint problem.
        transposed = {(j, i): one * held[i] / held[j] for (i, j), one in jacobian.items()}
        adjoint = replace(self, jacobians=[transposed])
        worths = adjoint.best_norm([False])
        shares = tuple(min(worths.shares) / worth for worth in worths.shares)
        return WeightedNorm(shares), min(adjoint.least_rate(worths), 0.0)

    @cached_property
    def least_eigenvalue(self) -> float:
        """About the least real part of an eigenvalue of the coupling, from below."""
        return max(_least_eigenvalue(self._worst_rows), self.amount[1] if self.amount else -math.inf)

    def balancing_factors(self) -> Array:
        """Factors on the species' equations, such that the coupling gains no energy in the inner product."""
        right, left = (next(self._modes(one, _SLACKS[0])) for one in (self._worst_rows, self._worst_rows.T))
        return np.maximum(left / right / (left / right).max(), 1e-12)

    def score(self, norm: WeightedNorm, rate: float) -> float:
        """Roughly the logarithm of the barrier in a norm with that lambda. A share counts by its root."""
        growth = largest_growth(self.derivatives, -rate, self.final_time)
        loss = math.log(growth) if growth < math.inf else 1e3 * math.log(2 - rate / self.symbol)
        gain = math.log(min(1 + max(rate, 0) / self.symbol, _MOST_GAIN))
        return gain - loss + math.log(min(norm.shares)) / 2

    @cached_property
    def symbol(self) -> float:
        """T^-alpha, or what stands for it: the rate that acts over the whole run."""
        return least_symbol(self.derivatives, self.final_time)

    def best_norm(self, kinds: Sequence[bool]) -> WeightedNorm:
        """The norm of the highest score, among those kinds of `is_summed`; the first kind is preferred."""
        scores = {one: self.score(one, self.least_rate(one)) for one in self._candidates(kinds)}
        scores[next(iter(scores))] += math.log(_WORTH_A_CHANGE)
        return max(scores, key=scores.__getitem__)

    def _candidates(self, kinds: Sequence[bool]) -> Iterator[WeightedNorm]:
        yield from (WeightedNorm((1.0,) * len(self.own_rates), is_summed) for is_summed in kinds)
        for is_summed, slack in product(kinds, _SLACKS):
            for mode in self._modes(self._worst_entries.T if is_summed else self._worst_rows, slack):
                yield WeightedNorm(tuple((mode.min() / mode if is_summed else mode).tolist()), is_summed)

    @cached_property
    def _slopes(self) -> list[Jacobian]:
        """The Jacobians of the cooperative system, with 0 for what is not finite."""
        return [
            {
                (i, j): np.nan_to_num(one if i == j else -np.abs(one), posinf=0, neginf=0)
                for (i, j), one in jacobian.items()
            }
            for jacobian in self.jacobians
        ]

    @cached_property
    def _worst_entries(self) -> Array:
        """The cooperative matrix with each entry from the place where it is least."""
        return np.diag(self.own_rates) + least_entries(self.comm, self._slopes, len(self.own_rates))

    @cached_property
    def _worst_rows(self) -> Array:
        """The cooperative matrix with each row from one place, chosen to give the least eigenvalue.

        Its slowest mode has the best constant shares. The method is policy iteration (Howard 1960).
        """
        matrix = self._worst_entries
        for _ in range(_MOST_POLICIES):
            *_, mode = self._modes(matrix, _SLACKS[-1])
            former, matrix = matrix, np.array([self._least_row(row, mode) for row in range(len(mode))])
            matrix += np.diag(self.own_rates)
            if np.array_equal(matrix, former):
                break
        return matrix

    def _least_row(self, row: int, mode: Array) -> Array:
        """That row of the cooperative Jacobian, at the place where its product with the mode is least."""
        found = []
        for slopes in self._slopes:
            entries = np.broadcast_arrays(*(slopes.get((row, column), 0.0) for column in range(len(mode))))
            if (rows := np.reshape(entries, (len(mode), -1)).T).size:
                found.append(rows[(rows @ mode).argmin()])
        return min(chain.from_iterable(self.comm.allgather(found)), key=lambda one: float(one @ mode))

    def _modes(self, matrix: Array, slack: float) -> Iterator[Array]:
        """Positive iterates of inverse iteration for the matrix's slowest mode, each with largest entry 1."""
        shift = max(slack * self.symbol, 1e-13 * float(np.abs(matrix).max())) - _least_eigenvalue(matrix)
        inverse, mode = np.linalg.pinv(matrix + shift * np.eye(len(matrix)), 1e-300), np.ones(len(matrix))
        for iteration in range(1, _ITERATIONS[-1] + 1):
            mode = np.abs(inverse @ mode)
            mode = np.fmax(mode / max(mode.max(), 1e-300), _LEAST_SHARE)
            if iteration in _ITERATIONS:
                yield mode / mode.max()


def _least_eigenvalue(matrix: Array) -> float:
    return float(np.linalg.eigvals(matrix).real.min())


def initial_jacobians(reactions: Reactions, u: Array, start: Times, size: float) -> list[Jacobian]:
    """The Jacobians of g at the state u, by difference quotients for a solution of about `size`."""
    with np.errstate(all="ignore"):
        return reactions.jacobians(start, u, np.full(reactions.count, 1e-6 * (size or 1.0)))
