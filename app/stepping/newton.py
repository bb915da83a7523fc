"""Newton's method for the equations of a step with a nonlinear term."""

import math
from typing import NamedTuple

import numpy as np

from app.problem.times import Array, Times
from app.stepping.protocols import Convolutions, Slopes, Stages, System
from app.stepping.relative_accuracy import RelativeAccuracy
from app.stepping.step_equations import StepEquations

# A difference step below this share of u would be lost in rounding.
LEAST_DIFFERENCE = 1e-7
_ITERATIONS, _PATIENCE = 25, 4
_DATA_SHARE = 0.012  # of the targets, for the error in evaluating g
# Of the radius: how far u may be moved to account for a residual, in a run that claims no bound.
_SHIFT_SHARE = 0.3
_BISECTIONS = 24
# With exact linear solves, one more iteration is cheap. It leaves errors far below those of the collocation.
_POLISH = 1e-3
# g counts as infinitely steep if its difference quotients grow this much over a step that much shorter.
_STEEPENING, _SHORTER = 10.0, 1e-3


class NewtonProblem(NamedTuple):
    """The collocation equations for the increments Y: the step's left side + g(times, held + V Y) = load."""

    times: Times
    held: Array
    held_w: Convolutions  # what these would be for Y = 0
    step: StepEquations
    load: Array


class Newton:
    """Newton's method, with a Jacobian per collocation point where that is cheap, else with one for all."""

    def __init__(
        self, system: System, stages: Stages | None, relative: RelativeAccuracy | None, is_estimate: bool
    ) -> None:
        assert system.nonlinearity
        self._space, self._reaction = system.space, system.nonlinearity
        self._stages, self._relative = stages, relative
        self.may_shift = is_estimate and self._reaction.is_nodal

    def solve(self, equations: NewtonProblem, targets: Array, radius: float) -> Array:
        """Y and its images, with a defect within a target per collocation point; or else the best iterate."""
        times, held, held_w, step, load = equations
        unknowns = np.zeros((step.order * (1 + len(step.memories)), load.shape[1]))
        best, stalls, is_slow, kept = math.inf, 0, False, unknowns
        accuracy, least_unsolved = _DATA_SHARE * targets * (self._relative is None), math.inf
        for iteration in range(_ITERATIONS):
            u = held + step.value @ unknowns[: step.order]
            w = {i: rows + step.memories[i].at() @ unknowns[: step.order] for i, rows in held_w.items()}
            defect = load - self._reaction.values(times, u, accuracy, w)
            step.subtract_from(defect, unknowns)
            counted = self.beyond_steepness(defect, times, u, radius / 4) if self.may_shift else defect
            sizes = self._space.quick_norms(counted)
            excess = float((sizes / targets).max())
            if excess == math.inf and best > 1:
                return unknowns  # so that the trial shows that it has left the domain of g
            # An iterate that is good enough gives way to a later one that is too.
            kept = unknowns if excess <= max(best, 1) else kept
            stalls = 0 if excess < best else stalls + 1
            has_stalled = iteration > 2 and stalls > (_PATIENCE if self._stages else 0)
            is_done, goals = self._has_converged(iteration, excess, best) or has_stalled, targets / 2
            if self._relative and excess <= 1:
                # A small species needs further iterations, for as long as they gain on its rounding errors.
                unsolved, target = self._relative.unsolved(step, u, defect)
                is_done &= not 1 < unsolved < least_unsolved / 2
                least_unsolved, goals = min(least_unsolved, unsolved), np.minimum(goals, target)
            if is_done or excess == math.inf:
                break
            best, is_slow = min(best, excess), is_slow or (iteration > 1 and excess > best / 2)
            if not self._stages:
                # A matrix costs much to project, and changes little once the first iterate is known.
                if self._reaction.is_nodal or iteration < 2 or is_slow:
                    slopes = self._shared_slopes(times, u, w, radius)
                left = self._space.quick_norms(defect) if self._relative else sizes
                goals = np.maximum(goals, 0.01 * left.max())
                correction = self._space.solve(step, defect, goals, slopes)
            elif is_slow and self._reaction.is_nodal:
                correction = self._anchored_correction(self._stages, equations, u, defect)
            else:
                correction = self._stages.solve(step, defect, self._reaction.slopes(times, u, radius, w))
            unknowns = unknowns + correction
        return kept

    def _shared_slopes(self, times: Times, u: Array, w: Convolutions, radius: float) -> Slopes:
        """One Jacobian for all collocation points: that in the middle of the step, for the mean of u."""
        middle = slice(len(u) // 2, len(u) // 2 + 1)
        mean, w = u.mean(axis=0, keepdims=True), {index: rows[middle] for index, rows in w.items()}
        slopes = self._reaction.slopes(times.select(middle), mean, radius, w)
        return {index: rows[0] for index, rows in slopes.items()}

    def beyond_steepness(self, residual: Array, times: Times, u: Array, radius: float) -> Array:
        """What is left of a residual beyond the rise of g over a share of the radius, on either side of u."""
        shift = _SHIFT_SHARE * radius / self._reaction.norm_of_one
        below, here, above = (self._reaction.at_nodes(times, u + side * shift) for side in (-1, 0, 1))
        allowed = np.fmax(np.fmax(above - here, here - below), 0.0)
        return residual - np.clip(residual, -allowed, allowed)

    def is_steep(self, times: Times, u: Array, radius: float) -> bool:
        """Whether g jumps, or is infinitely steep, within the radius of u."""

        def largest_quotient(step: float) -> float:
            rise = self._reaction.at_nodes(times, u + step) - self._reaction.at_nodes(times, u - step)
            return float(self._space.quick_norms(np.nan_to_num(rise))[0]) / step

        step = radius / self._reaction.norm_of_one
        return largest_quotient(_SHORTER * step) > _STEEPENING * largest_quotient(step)

    def _has_converged(self, iteration: int, excess: float, best: float) -> bool:
        if not self._stages:
            return excess <= 1
        # A solution far below the tolerance may yet grow, so even a small load is solved for.
        return iteration > 0 and (excess <= _POLISH or best <= 1 or best / 10 < excess <= 1)

    def _quotients(self, times: Times, first: Array, second: Array) -> Array:
        rise = self._reaction.at_nodes(times, second) - self._reaction.at_nodes(times, first)
        return np.nan_to_num(rise / (second - first), posinf=0, neginf=0)

    def _anchored_correction(
        self, stages: Stages, equations: NewtonProblem, u: Array, defect: Array
    ) -> Array:
        """The correction to the unknowns, with g linearised where each node's own equation would be met.

        That is Newton's method in rate * u + g(u), of which both u and g are Lipschitz functions for any
        rising g. The plain method cycles where g is steep.
        """
        times, step = equations.times, equations.step
        rate = step.rates[0] + stages.local_rates
        wanted = self._reaction.at_nodes(times, u) + defect
        near, width = u.copy(), defect / rate
        for _ in range(_BISECTIONS):
            width /= 2
            middle = near + width
            falls_short = (wanted - rate * (middle - u) - self._reaction.at_nodes(times, middle)) * defect > 0
            near = np.where(falls_short, middle, near)
        width = np.copysign(np.maximum(np.abs(width), LEAST_DIFFERENCE * np.abs(near) + 1e-300), defect)
        slopes = np.maximum(self._quotients(times, near, near + width), -rate / 2)
        return stages.solve(step, (rate + slopes) * (near - u), {-1: slopes})
