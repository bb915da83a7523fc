"""Newton's method for the equations of a step with a nonlinear term."""

import math
from typing import NamedTuple

import numpy as np

from app.problem.times import Array, Times
from app.stepping.protocols import Convolutions, Iterate, Stages, System
from app.stepping.relative_accuracy import RelativeAccuracy
from app.stepping.step_equations import StepEquations

# A difference step below this share of u would be lost in rounding.
LEAST_DIFFERENCE = 1e-7
_ITERATIONS, _PATIENCE = 25, 4
_DATA_SHARE = 0.012  # of the targets, for the error in evaluating g
# Of the radius: how far u may be moved to account for a residual, in a run that claims no bound.
_SHIFT_SHARE = 0.3
_BISECTIONS = 24
# Of the targets: what an `Iteration` aims at, as it only estimates M^-1, and what it has failed beyond.
_GOAL, _HOPELESS = 0.5, 4.0
# Of the defect before a correction: what rounding errors in tiny cells may leave.
_ROUNDED = 1e-4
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
    """Solves nonlinear steps by the system's `Iteration`, or by Newton's full method where that is needed."""

    def __init__(
        self, system: System, stages: Stages | None, relative: RelativeAccuracy | None, is_estimate: bool
    ) -> None:
        """With `stages`, every step is solved to rounding."""
        assert system.nonlinearity
        self._system, self._space, self._reaction = system, system.space, system.nonlinearity
        self._stages, self._relative = stages, relative
        self.may_shift = is_estimate and self._reaction.is_nodal

    def solve(self, equations: NewtonProblem, targets: Array, radius: float, guess: Array | None) -> Array:
        """Y and its images, with a defect within a target per collocation point; or else the best iterate."""
        unknowns, excess = self._iterate(equations, targets, radius, self._stages, guess)
        stages = self._system.stages
        if excess > _HOPELESS and not self._stages and stages and stages.is_cheap:
            times, held, _, step, _ = equations
            # Elsewhere a shorter step is the cheaper remedy.
            if self.is_steep(times, held + step.value @ unknowns[: step.order], radius):
                return self._iterate(equations, targets, radius, stages, None)[0]
        return unknowns

    def _iterate(
        self,
        equations: NewtonProblem,
        targets: Array,
        radius: float,
        stages: Stages | None,
        guess: Array | None,
    ) -> tuple[Array, float]:
        """The best unknowns that corrections reach, and the largest ratio of their defect to its target."""
        times, held, held_w, step, load = equations
        unknowns = np.zeros((step.order * (1 + len(step.memories)), load.shape[1]))
        best, stalls, is_slow, kept = math.inf, 0, False, unknowns
        accuracy, least_unsolved = _DATA_SHARE * targets * (self._relative is None), math.inf
        for iteration in range(_ITERATIONS):
            u = held + step.value @ unknowns[: step.order]
            w = {i: rows + step.memories[i].at() @ unknowns[: step.order] for i, rows in held_w.items()}
            defect = load - self._reaction.values(times, u, accuracy, w)
            step.subtract_from(defect, unknowns)
            excess = self._excess(defect, targets)
            if self.may_shift and 1 < excess < math.inf and iteration:
                excess = self._excess(self.beyond_steepness(defect, times, u, radius / 4), targets)
            if excess == math.inf and best > 1:
                return unknowns, excess  # so that the trial shows that it has left the domain of g
            # An iterate that is good enough gives way to a later one that is too.
            kept = unknowns if excess <= max(best, 1) else kept
            stalls = 0 if excess < best else stalls + 1
            # A solution far below the tolerance may yet grow, so even a small load is solved for.
            if stages:
                is_polished = excess <= _POLISH or best <= 1 or best / 10 < excess <= 1
                is_done = iteration > 0 and (is_polished or stalls > _PATIENCE)
            else:  # each correction has iterated by itself, and only rounding errors are worth another
                is_done = iteration > 0 and not 1 < excess < min(best / 2, _HOPELESS + _ROUNDED * best)
            goals = _GOAL * targets / (1 if iteration == 0 else 2 * min(max(excess, 1), 4))
            if self._relative and excess <= 1:
                # A small species needs further iterations, for as long as they gain on its rounding errors.
                unsolved, target = self._relative.unsolved(step, u, defect)
                is_done &= not 1 < unsolved < least_unsolved / 2
                least_unsolved, goals = min(least_unsolved, unsolved), np.minimum(goals, target)
            best, is_slow = min(best, excess), is_slow or (iteration > 1 and excess > best / 2)
            if is_done or excess == math.inf:
                break
            if not stages:
                assert self._system.iteration
                at, start = Iterate(times, u, w, defect), None if iteration else guess
                correction = self._system.iteration.correction(step, at, goals, radius, start)
            elif is_slow and self._reaction.is_nodal:
                correction = self._anchored_correction(stages, equations, u, defect)
            else:
                correction = stages.solve(step, defect, self._reaction.jacobians(times, u, radius, w))
            unknowns = unknowns + correction
        return kept, best

    def _excess(self, defect: Array, targets: Array) -> float:
        return float((self._space.quick_norms(defect) / targets).max())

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
            return float(self._space.quick_norms(np.nan_to_num(rise)).max()) / step

        step = radius / self._reaction.norm_of_one
        return largest_quotient(_SHORTER * step) > _STEEPENING * largest_quotient(step)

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
        return stages.solve(step, (rate + slopes) * (near - u), self._reaction.nodal_jacobians(slopes))
