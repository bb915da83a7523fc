"""Holds each species to a share of its own present size, however far that is below the tolerance."""

import numpy as np

from app.problem.times import Array
from app.stepping.protocols import System
from app.stepping.species_norms import species_norms
from app.stepping.step_equations import StepEquations

# Of a species' size: the error that one step may add, before any tightening.
ACCURACY = 1e-3
# Of that: the error that is left by solving the step's equations, which no high order makes up for.
_ALGEBRAIC_SHARE = 1e-3
# A step that changes a species by less than this share is short enough. What is left is rounding.
_SLIGHT_CHANGE = 0.03
# Below this size, double precision loses digits.
_UNDERFLOW = 1e-280


class RelativeAccuracy:
    """A decline that is followed by growth decides the outcome, so it needs its leading digits."""

    def __init__(self, system: System, tightening: float) -> None:
        self._system, self._accuracy = system, ACCURACY * tightening

    def ratio(self, step: StepEquations, start: Array, u: Array, residual: Array) -> float:
        """A number above 1 if the step from the row `start` through the rows u is too long for a species."""
        at_start, changes = (species_norms(self._system, rows) for rows in (start, u - start))
        sizes = np.maximum(np.maximum(at_start, species_norms(self._system, u)), _UNDERFLOW)
        ratios = species_norms(self._system, residual) / self._allowed(step, sizes)
        ratios = np.minimum(ratios, (changes / (_SLIGHT_CHANGE * sizes)) ** (step.order + 1))
        # A species that sets out from 0 looks the same on a step of any length.
        return float(ratios[at_start > _UNDERFLOW].max(initial=0.0))

    def unsolved(self, step: StepEquations, u: Array, defect: Array) -> tuple[float, float]:
        """The largest ratio of a species' defect to its target, and the least of those targets."""
        sizes = species_norms(self._system, u)
        targets = _ALGEBRAIC_SHARE * self._allowed(step, np.where(sizes > _UNDERFLOW, sizes, np.inf))
        return float((species_norms(self._system, defect) / targets).max()), float(targets.min())

    def _allowed(self, step: StepEquations, sizes: Array) -> Array:
        scales = np.array([term.scale for term in step.derivatives])[self._system.grouping.of_species]
        return self._accuracy * sizes * scales
