"""Judges a pass over the whole time: it stands, it is redone under other premises, or the run is refused."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from app.errors import ToleranceError
from app.runs.passes import Pass, is_hopeless
from app.runs.scouting import scout, survey
from app.runs.tolerances import Tolerances
from app.stepping import failures
from app.stepping.barriers.premises import Comparison
from app.stepping.course import Course
from app.stepping.foresight import Foresight, foresee
from app.stepping.growth import MOST_GROWTH
from app.stepping.protocols import System
from app.stepping.steps import Step

_GROWTH_MARGIN = 2.0
# The bound has to stay this far inside a narrow feature of g, or the slope beyond it would count.
_FEATURE_SHARE = 0.25
_LEAST_TIGHTENING = 1e-8
# A new estimating pass aims at this share of the tolerance, and is at most this much tighter than the last.
_AIM, _SHARPEST_FACTOR = 0.3, 1e-3
# A solution that needs this factor or more is a sensitive one.
_SENSITIVE = 1e-2
# A blow-up is real if a run this much tighter meets it at the same time, to this share.
_CONFIRMING_TIGHTENING, _SAME_TIME = 1e-5, 0.05


class Reviser:
    """Knows what the user allows: tolerances, a growing bound, an estimate. All methods are collective."""

    def __init__(
        self, system: System, course: Course, tolerance: float | None, between_steps: Callable[[], None]
    ) -> None:
        """`tolerance` is the absolute one that was given, if any."""
        self._system, self._between_steps = system, between_steps
        self._survey = cache(partial(survey, system, course, between_steps))
        self.tolerances = Tolerances(
            tolerance, course.options.relative_tolerance, self._survey, system.sharp_rounding
        )

    def next_course(self, done: Pass) -> Course | None:
        """None if the pass stands. Raises if no further pass can help."""
        if done.failure:
            return self._after_failure(done)
        course = done.course.assuming(tolerance=self.tolerances.after(done))
        if done.has_outgrown:
            return self._for_growth(course, done)
        if course.premises != done.course.premises:
            return course
        if done.estimate is not None and done.estimate > course.premises.time_tolerance:
            factor = _AIM * course.premises.time_tolerance / done.estimate
            return self._tightened(course, max(factor, _SHARPEST_FACTOR))
        return None

    def _for_growth(self, course: Course, done: Pass) -> Course:
        """The next course after a pass whose bound has outgrown its radius."""
        premises, nonlinearity = course.premises, self._system.nonlinearity
        narrowest = nonlinearity.narrowest if nonlinearity else math.inf
        comparison, foresight = self._foreseen(course, done.steps)
        if foresight.growth > MOST_GROWTH:
            if premises.tolerance < done.course.premises.tolerance / 2:
                return course  # whose smaller radius may keep clear of the steep slopes
            inside = _FEATURE_SHARE * narrowest / premises.time_tolerance
            if _LEAST_TIGHTENING < inside < premises.tightening / 2 and not foresight.is_sudden:
                return course.assuming(tightening=inside)
            # A loose pass can miss the growth of a small seed, and stay in an unstable state.
            is_stuck = done.steps[-1].lam + premises.gain < 0 and narrowest == math.inf
            if is_stuck and premises.growth_ends is None and not self._survey().failure:
                scouted = self._foreseen(course, self._survey().steps)
                if premises.growth < scouted[1].growth <= MOST_GROWTH:
                    comparison, foresight = scouted
        if foresight.growth > MOST_GROWTH or premises.is_unscaled:
            return self._out_of_reach(course, self._growth_error(done, foresight))
        least = premises.growth if comparison.gain == premises.gain else 1.0
        growth = _GROWTH_MARGIN * max(foresight.growth, least)
        return course.assuming(**comparison._asdict(), growth=growth, growth_ends=foresight.ends)

    def _foreseen(self, course: Course, steps: list[Step]) -> tuple[Comparison, Foresight]:
        """With the comparison function in use, or the one for the typical slope of g if that is better."""
        typical = np.average([step.lam for step in steps], weights=[step.width for step in steps])
        current = Comparison(course.premises.gain, course.premises.cost)
        choices = dict.fromkeys([current, self._system.comparison(float(typical) - self._system.lam)])
        options = [
            (one, foresee(steps, course.method.derivatives, course.final_time, one)) for one in choices
        ]
        return min(options, key=lambda option: option[0].cost * option[1].growth)

    @staticmethod
    def _growth_error(done: Pass, foresight: Foresight) -> ToleranceError:
        lowest = min(step.lam for step in done.steps)
        return failures.followed_growth(
            lowest, foresight.modest_until, foresight.is_sudden, bool(done.course.premises.weighing)
        )

    def _out_of_reach(self, course: Course, otherwise: ToleranceError) -> Course:
        """What the user allows where no bound within the tolerance can be had."""
        may_grow = course.options.growth == "relative" and isinstance(otherwise, failures.GrowthError)
        if may_grow and course.follows_lambda and not course.premises.is_unscaled:
            return course.assuming(is_unscaled=True, growth=1.0, growth_ends=None)
        if course.options.guarantee != "estimate":
            raise otherwise
        return replace(course, premises=course.premises.estimating())

    def _may_solve_better(self, course: Course) -> bool:
        stages = self._system.stages
        return stages is not None and not (stages.is_cheap or course.premises.is_exacting)

    def _tightened(self, course: Course, factor: float) -> Course:
        # So sensitive a solution feeds on the errors of its solves, as the tail of a travelling front does.
        if factor <= _SENSITIVE and self._may_solve_better(course):
            return course.assuming(is_exacting=True)
        if course.premises.tightening <= _LEAST_TIGHTENING:
            raise failures.no_agreement()
        return course.assuming(tightening=max(factor * course.premises.tightening, _LEAST_TIGHTENING))

    def _after_failure(self, failed: Pass) -> Course:
        course, is_estimate = failed.course, failed.course.premises.is_estimate
        if isinstance(failed.failure, failures.BlowUpError) and not self._blows_up(failed):
            if is_estimate and course.is_nonlinear:
                return self._tightened(course, _SENSITIVE)
            if failed.has_outgrown:
                return self._for_growth(course, failed)
            # A large jump in the data lifts the solution just as suddenly.
            failed = replace(failed, failure=failures.below_rounding(failed.reached_time, failed.size))
        failure = failed.failure
        has_stalled = isinstance(failure, failures.PrecisionError)
        if has_stalled and (raised := self.tolerances.raised_after(failed)):
            return course.assuming(tolerance=raised)
        has_run_away = any(is_hopeless(course, step) for step in failed.steps)
        if has_run_away and (has_stalled or isinstance(failure, failures.OutgrownError)):
            return self._for_growth(course, failed)
        explained = self.tolerances.with_remedy(failed)
        may_be_steep = course.is_nonlinear and isinstance(explained, failures.PrecisionError)
        if not is_estimate and (may_be_steep or isinstance(explained, failures.GrowthError)):
            return self._out_of_reach(course, explained)
        if may_be_steep and self._may_solve_better(course):
            return course.assuming(is_exacting=True)
        raise explained

    def _blows_up(self, failed: Pass) -> bool:
        """Whether the solution really does so. An error that an instability magnifies looks the same."""
        tighter = scout(self._system, failed.course, self._between_steps, _CONFIRMING_TIGHTENING)
        is_then = math.isclose(tighter.reached_time, failed.reached_time, rel_tol=_SAME_TIME)
        return bool(tighter.failure) and is_then
