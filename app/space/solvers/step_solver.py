"""Solves a linear step by Galerkin projection on a rational Krylov subspace (Ruhe 1984)."""

from typing import Protocol

import numpy as np

from app.linear_algebra import beyond
from app.parallel import Comm, summed
from app.problem.times import Array
from app.space.measures.norms import Norm
from app.stepping.protocols import ROUNDING
from app.stepping.step_equations import StepEquations

_MOST_ITERATIONS = 120
_PATIENCE = 10  # iterations without progress
_BLOCK = 4
# A solve that ends this far above its targets has used up the whole barrier.
_FAR_ABOVE = 4.0
_TWO_POWERS_ABOVE = 20.0


class Subspace(Protocol):
    """The space W that steps are projected on, held as full-order vectors or in a reduced basis."""

    @property
    def count(self) -> int: ...

    def begin(self, step: StepEquations) -> None:
        """Starts the solve of a step."""

    def correct(self, step: StepEquations, residual: Array, unknowns: Array) -> None:
        """Adds the Galerkin correction for the residual to the increments Y and to their images."""

    def project_on_all(self) -> None:
        """Makes the next correction project on the whole space, which removes rounding errors."""

    def note_stall(self) -> None:
        """Tells the subspace that a solve has stalled far above its targets."""

    def enlarge(self, shifts: Array, directions: Array, powers: int) -> bool:
        """Adds powers of a resolvent near `shifts`, applied to the directions. False if nothing is new."""


class StepSolver:
    """The stepping's `Space`: solves steps in a subspace, and measures rows that are spread over `comm`."""

    def __init__(
        self, comm: Comm, subspace: Subspace, norm: Norm, row_length: int, emphasis: Array | float = 1.0
    ) -> None:
        """`emphasis` approximates the weight of each column in the norm."""
        self._emphasis = emphasis
        self._comm, self._subspace, self.row_length = comm, subspace, row_length
        self.norms, self.quick_norms = norm.sharp, norm.quick
        self.ceilings, self.sizes = norm.ceilings, norm.sizes

    def solve(self, step: StepEquations, load: Array, targets: Array) -> Array:
        subspace = self._subspace
        subspace.begin(step)
        unknowns = np.zeros((step.order * (1 + len(step.memories)), load.shape[1]))
        residual, best, stalled = load, np.inf, 0
        rounding: Array | None = None
        for _ in range(_MOST_ITERATIONS):
            if subspace.count:
                subspace.correct(step, residual, unknowns)
                residual = load.copy()
                step.subtract_from(residual, unknowns)
            judged = residual if rounding is None else beyond(residual, rounding)
            judged = judged / step.grouping.by_column(step.slack) if step.slack.max() > 1 else judged
            excess = float((self.quick_norms(judged) / np.abs(targets)).max())
            best, stalled = (excess, 0) if excess < 0.9 * best else (best, stalled + 1)
            if excess <= 1 or not excess < 1e100 or stalled == _PATIENCE:
                break
            if stalled:
                subspace.project_on_all()
                # The last digits of a point source's load would hide what is left to solve elsewhere.
                rounding = ROUNDING / 2 * np.abs(load).max(axis=0)
            # Two powers at once give the same space as one at a time, for fewer passes over it.
            powers = 2 if excess > _TWO_POWERS_ABOVE else 1
            if not subspace.enlarge(step.shifts, self._directions(judged, targets, excess), powers):
                stalled = max(stalled, _PATIENCE - 2)  # it is complete, so only rounding is left to correct
        if _FAR_ABOVE < excess < np.inf:
            subspace.note_stall()
        return unknowns

    def _directions(self, residual: Array, targets: Array, excess: float) -> Array:
        """The residual's principal components, as far as they are likely to exceed the targets."""
        scaled = residual / (excess * targets[:, None])
        weighed = scaled * self._emphasis
        squares, mixtures = np.linalg.eigh(summed(self._comm, weighed @ weighed.T))
        count = min(int(np.count_nonzero(squares >= squares[-1] * max(excess**-2, 1e-12))), _BLOCK)
        return np.ascontiguousarray((mixtures[:, -count:] / np.sqrt(squares[-count:])).T @ scaled)
