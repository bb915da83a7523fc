"""Solves a step's coupled system in a small space, and enlarges that space where the residual asks."""

from typing import Protocol

import numpy as np

from app.linear_algebra import accumulate
from app.parallel import Comm, summed
from app.problem.times import Array
from app.space.measures.norms import Norm
from app.stepping.collocation import StepMatrices

_MOST_ITERATIONS = 120
_PATIENCE = 10  # iterations without progress
_BLOCK = 4
# A solve that ends this far above its targets has used up the whole barrier.
_FAR_ABOVE = 4.0
_TWO_POWERS_ABOVE = 20.0


class Subspace(Protocol):
    """The search space of long rows, or the trial space of a small basis."""

    @property
    def count(self) -> int: ...

    @property
    def typical_slope(self) -> float: ...

    def begin(self, order: int, slope: Array | None) -> None:
        """Starts a new system, whose operator is L + slope."""

    def correct(
        self, matrices: StepMatrices, scale: float, residual: Array, increments: Array, operated: Array
    ) -> None:
        """Adds the Galerkin correction for that residual to Y and to L Y."""

    def distrust(self) -> None:
        """Makes the next correction project on the whole space, which removes rounding errors."""

    def give_up(self) -> None:
        """Notes that a solve has stalled far above its targets."""

    def enlarge(self, shift: float, directions: Array, powers: int) -> bool:
        """Adds powers of a resolvent near that shift, applied to the directions. False if nothing is new."""


class StepSolver:
    """The stepping's view of a finite element space. `comm` is that over which a row is spread."""

    def __init__(self, comm: Comm, subspace: Subspace, norm: Norm, row_length: int) -> None:
        self._comm, self._subspace, self.row_length = comm, subspace, row_length
        self.norms, self.quick_norms = norm.sharp, norm.quick
        self.ceilings, self.sizes = norm.ceilings, norm.sizes

    def solve(
        self, matrices: StepMatrices, scale: float, load: Array, targets: Array, slope: Array | None
    ) -> tuple[Array, Array]:
        subspace = self._subspace
        subspace.begin(matrices.order, slope)
        unknowns = np.zeros((2 * matrices.order, load.shape[1]))
        increments, operated = unknowns[: matrices.order], unknowns[matrices.order :]
        weights = np.concatenate([scale * matrices.derivative, matrices.value], axis=1)
        residual, best, stalled = load, np.inf, 0
        for _ in range(_MOST_ITERATIONS):
            if subspace.count:
                subspace.correct(matrices, scale, residual, increments, operated)
                residual = load.copy()
                accumulate(residual, weights, unknowns, -1.0)
                if slope is not None:
                    accumulate(residual, matrices.value, slope * increments, -1.0)
            excess = float((self.quick_norms(residual) / np.abs(targets)).max())
            best, stalled = (excess, 0) if excess < 0.9 * best else (best, stalled + 1)
            if excess <= 1 or not excess < 1e100 or stalled == _PATIENCE:
                break
            if stalled:
                subspace.distrust()
            shift = scale * matrices.typical_shift + max(subspace.typical_slope, 0.0)
            # Two powers at once give the same space as one at a time, for fewer passes over it.
            powers = 2 if excess > _TWO_POWERS_ABOVE else 1
            if not subspace.enlarge(shift, self._directions(residual, targets, excess), powers):
                stalled = max(stalled, _PATIENCE - 2)  # it is complete, so only rounding is left to correct
        if _FAR_ABOVE < excess < np.inf:
            subspace.give_up()
        return increments, operated

    def _directions(self, residual: Array, targets: Array, excess: float) -> Array:
        """The residual's principal components, as far as they are likely to exceed the targets."""
        scaled = residual / (excess * targets[:, None])
        squares, mixtures = np.linalg.eigh(summed(self._comm, scaled @ scaled.T))
        count = min(int(np.count_nonzero(squares >= squares[-1] * max(excess**-2, 1e-12))), _BLOCK)
        return np.ascontiguousarray((mixtures[:, -count:] / np.sqrt(squares[-count:])).T @ scaled)
