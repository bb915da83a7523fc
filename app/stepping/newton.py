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
_GOAL, _FAILED = 0.5, 4.0
# Of the defect before a correction: what rounding errors in tiny cells may leave, and what is no failure.
_ROUNDED, _NEARLY_SOLVED = 1e-4, 1e-7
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

    def solve(
        self, equations: NewtonProblem, targets: Array, radius: float, guess: Array | None, may_fail: bool
    ) -> tuple[Array, bool]:
        """Y and its images, with a defect within a target per collocation point, and whether that failed.

        It `may_fail` if a shorter step can then be tried. Newton's full method always gives its best iterate.
        """
        if not (stages := self._stages):
            unknowns, has_failed = self._by_iteration(equations, targets, radius, guess)
            if not (has_failed and (stages := self._system.stages) and stages.is_cheap):
                return unknowns, has_failed
            u = equations.held + equations.step.value @ unknowns[: equations.step.order]
            # A shorter step is the cheaper remedy, but none helps where g is infinitely steep.
            if may_fail and not self.is_steep(equations.times, u, radius):
                return unknowns, True
        return self._by_stages(stages, equations, targets, radius), False

    def _by_iteration(
        self, equations: NewtonProblem, targets: Array, radius: float, guess: Array | None
    ) -> tuple[Array, bool]:
        """Each correction iterates by itself. Another is worth it only for rounding, or a small species."""
        assert self._system.iteration
        step, unknowns, goals = equations.step, _no_change(equations), _GOAL * targets
        at, first = self._evaluated(equations, unknowns, targets, None)
        excess, least_unsolved = first, math.inf
        for _ in range(_ITERATIONS if first < math.inf else 0):
            if self._relative:
                goals = np.minimum(goals, self._relative.unsolved(step, at.u, at.defect)[1])
            unknowns = unknowns + self._system.iteration.correction(step, at, goals, radius, guess)
            before, (at, excess), guess = excess, self._evaluated(equations, unknowns, targets, radius), None
            if self._relative and excess <= 1:
                unsolved = self._relative.unsolved(step, at.u, at.defect)[0]
                if not 1 < unsolved < least_unsolved / 2:
                    break
                least_unsolved = unsolved
            elif 1 < excess < min(before / 2, _FAILED + _ROUNDED * before):
                goals = goals / min(2 * excess, 8)
            else:
                break
        return unknowns, not excess <= _FAILED + _NEARLY_SOLVED * first < math.inf

    def _by_stages(self, stages: Stages, equations: NewtonProblem, targets: Array, radius: float) -> Array:
        """Newton's method with a Jacobian for each collocation point. Returns its best iterate."""
        step, unknowns = equations.step, _no_change(equations)
        best, stalls, is_slow, kept, least_unsolved = math.inf, 0, False, unknowns, math.inf
        for iteration in range(_ITERATIONS):
            at, excess = self._evaluated(equations, unknowns, targets, radius)
            if excess == math.inf and best > 1:
                return unknowns  # so that the trial shows that it has left the domain of g
            # An iterate that is good enough gives way to a later one that is too.
            kept = unknowns if excess <= max(best, 1) else kept
            stalls = 0 if excess < best else stalls + 1
            is_polished = excess <= _POLISH or best <= 1 or best / 10 < excess <= 1
            # A solution far below the tolerance may yet grow, so even a small load is solved for.
            is_done = iteration > 0 and (is_polished or stalls > _PATIENCE)
            if self._relative and excess <= 1:
                # A small species needs further iterations, for as long as they gain on its rounding errors.
                unsolved = self._relative.unsolved(step, at.u, at.defect)[0]
                is_done &= not 1 < unsolved < least_unsolved / 2
                least_unsolved = min(least_unsolved, unsolved)
            if is_done or excess == math.inf:
                break
            best, is_slow = min(best, excess), is_slow or (iteration > 1 and excess > best / 2)
            if is_slow and self._reaction.is_nodal:
                correction = self._anchored_correction(stages, equations, at.u, at.defect)
            else:
                correction = stages.solve(
                    step, at.defect, self._reaction.jacobians(at.times, at.u, radius, at.w)
                )
            unknowns = unknowns + correction
        return kept

    def _evaluated(
        self, equations: NewtonProblem, unknowns: Array, targets: Array, radius: float | None
    ) -> tuple[Iterate, float]:
        """The iterate, and its largest defect over the target, beyond any steepness of g in the radius."""
        times, held, held_w, step, load = equations
        u, w = step.moved(held, held_w, unknowns[: step.order])
        defect = load - self._reaction.values(times, u, _DATA_SHARE * targets * (self._relative is None), w)
        step.subtract_from(defect, unknowns)
        excess = self._excess(defect, targets)
        if radius and self.may_shift and 1 < excess < math.inf:
            excess = self._excess(self.beyond_steepness(defect, times, u, radius / 4), targets)
        return Iterate(times, u, w, defect), excess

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


def _no_change(equations: NewtonProblem) -> Array:
    """The unknowns for which u stands still."""
    return np.zeros((equations.step.order * (1 + len(equations.step.memories)), equations.load.shape[1]))
