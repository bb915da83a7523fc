"""Solves a step's coupled system in the search space, and enlarges that space where the residual asks."""

from functools import cached_property

import numpy as np

from app.linear_algebra import accumulate
from app.parallel import summed
from app.problem.times import Array
from app.space.assembly.operators import Operators
from app.space.measures.norms import Norm
from app.space.solvers.resolvents import Resolvents
from app.space.solvers.search_space import SearchSpace
from app.space.solvers.stage_solver import AFFORDABLE, CHEAP, StageSolver
from app.stepping.collocation import Collocation

_MOST_ITERATIONS = 120
_PATIENCE = 10  # iterations without progress
_BLOCK = 4
_TWO_POWERS_ABOVE = 20.0


class StepSolver:
    """The stepping's view of a finite element space."""

    def __init__(self, operators: Operators, resolvents: Resolvents, norm: Norm) -> None:
        self._comm, self._resolvents = operators.comm, resolvents
        self._search = SearchSpace(operators)
        self.dofs = operators.elements.dofs
        self.norms, self.quick_norms, self.quick_norm_slack = norm.sharp, norm.quick, norm.slack
        self.sizes = norm.sizes
        self._operators, dimension = operators, operators.elements.domain.dimension
        self.prefers_stage_solves = self.dofs <= CHEAP[dimension]
        self.allows_stage_solves = self.dofs <= AFFORDABLE[dimension]

    @cached_property
    def local_rates(self) -> Array:
        return np.abs(self._operators.stiffness.diagonal()) / self._operators.mass_diagonal

    @cached_property
    def _stage_solver(self) -> StageSolver:
        return StageSolver(self._operators)

    def solve_stages(
        self, method: Collocation, scale: float, load: Array, slopes: Array
    ) -> tuple[Array, Array]:
        return self._stage_solver(method, scale, load, slopes)

    def solve(
        self, method: Collocation, scale: float, load: Array, targets: Array, slope: Array | None
    ) -> tuple[Array, Array]:
        search = self._search
        search.begin(method.order, slope)
        unknowns = np.zeros((2 * method.order, load.shape[1]))
        increments, operated = unknowns[: method.order], unknowns[method.order :]
        weights = np.concatenate([scale * method.derivative, method.value], axis=1)
        residual, best, stalled = load, np.inf, 0
        for _ in range(_MOST_ITERATIONS):
            if search.count:
                search.correct(method, scale, residual, increments, operated)
                residual = load.copy()
                accumulate(residual, weights, unknowns, -1.0)
                if slope is not None:
                    accumulate(residual, method.value, slope * increments, -1.0)
            excess = float((self.quick_norms(residual) / np.abs(targets)).max())
            best, stalled = (excess, 0) if excess < 0.9 * best else (best, stalled + 1)
            if excess <= 1 or not excess < 1e100 or stalled == _PATIENCE:
                break
            if stalled:
                search.distrust()
            directions = self._directions(residual, targets, excess)
            shift = scale * method.typical_shift + max(search.typical_slope, 0.0)
            # Two powers at once give the same space as one at a time, for fewer passes over W.
            powers = 2 if excess > _TWO_POWERS_ABOVE else 1
            has_grown = search.extend(*self._resolvents(shift, directions, powers))
            if not (has_grown or search.extend(directions, np.zeros_like(directions))):
                stalled = max(stalled, _PATIENCE - 2)  # W is complete, so only rounding is left to correct
        return increments, operated

    def _directions(self, residual: Array, targets: Array, excess: float) -> Array:
        """The residual's principal components, as far as they are likely to exceed the targets."""
        scaled = residual / (excess * targets[:, None])
        squares, mixtures = np.linalg.eigh(summed(self._comm, scaled @ scaled.T))
        count = min(int(np.count_nonzero(squares >= squares[-1] * max(excess**-2, 1e-12))), _BLOCK)
        return np.ascontiguousarray((mixtures[:, -count:] / np.sqrt(squares[-count:])).T @ scaled)
