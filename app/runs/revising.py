"""Judges a pass over the whole time: it stands, it is redone under other premises, or the run is refused."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.errors import ToleranceError
from app.problem.schema import DEFAULT_TOLERANCE
from app.runs.scouting import Survey, scout, survey
from app.runs.tolerances import Tolerances, loose_bound, loose_tolerance
from app.stepping import failures
from app.stepping.barriers.premises import Comparison
from app.stepping.course import Course
from app.stepping.foresight import Foresight, foresee
from app.stepping.growth import MOST_GROWTH, USEFUL_SHARE, growth_factor
from app.stepping.protocols import System
from app.stepping.steps import Step

# A pass shows the solution's size if its tolerance is below this share of it.
_RESOLVING = 0.02
# Of a size that was measured loosely, so that the next pass finds no smaller one.
_SIZE_MARGIN = 0.97
# Sizes are sampled, so a true one may be this much larger.
_SIZE_SLACK = 2.0
# Sizes from which 1e-4 is held to be the cause of rounding trouble, and of any other stall.
_LARGE, _HUGE = 1e4, 1e7
# A tolerance of this share of the solution is clear of rounding on any usual mesh.
_CLEAR_OF_ROUNDING = 1e-9
_GROWTH_MARGIN = 2.0
# The bound has to stay this far inside a narrow feature of g, or the slope beyond it would count.
_FEATURE_SHARE = 0.25
_FIRST_TIGHTENING, _LEAST_TIGHTENING = 0.5, 1e-8
_SENSITIVE = 1e-2
# A blow-up is real if a run this much tighter meets it at the same time, to this share.
_CONFIRMING_TIGHTENING, _SAME_TIME = 1e-5, 0.05


@dataclass(frozen=True)
class Pass:
    """The steps under one course, why they ended early if they did, and any estimate of their error."""

    course: Course
    steps: list[Step]
    failure: ToleranceError | None
    estimate: float | None

    @property
    def size(self) -> float:
        return max((step.size for step in self.steps), default=0.0)

    @property
    def has_outgrown(self) -> bool:
        """Whether the steps lost their certificate to the bound's growth, and not to a forced step."""
        premises, first = (
            self.course.premises,
            next((step for step in self.steps if not step.is_certified), None),
        )
        if first is None or first.bound is None:
            return False
        terms = {step.term for step in self.steps if step.breakpoint <= first.breakpoint}
        weight = 1.0 if self.course.weights == "normalized" else sum(term.weight for term in terms)
        return first.bound > premises.tolerance * premises.tightening * weight

    @property
    def bound(self) -> float:
        """The largest of the bounds that steps carry."""
        return max((step.bound or 0.0 for step in self.steps), default=0.0)


class Reviser:
    """All methods are collective."""

    def __init__(
        self, system: System, course: Course, tolerances: Tolerances, between_steps: Callable[[], None]
    ) -> None:
        self._system, self._first_course, self._tolerances = system, course, tolerances
        self._between_steps = between_steps
        self._may_estimate = course.options.guarantee == "estimate"

    def prepared(self, course: Course) -> Course:
        """The course for a first pass, whose relative tolerance needs the solution's size beforehand."""
        if self._tolerances.relative is None:
            return course
        if self._survey.failure:
            raise self._with_remedy(Pass(course, self._survey.steps, self._survey.failure, None))
        return course.assuming(tolerance=self._tolerances.at_most(_SIZE_MARGIN * self._survey.size))

    def next_course(self, done: Pass) -> Course | None:
        """None if the pass stands. Raises if no further pass can help."""
        if done.failure:
            return self._after_failure(done)
        course = done.course
        if self._tolerances.depends_on_size:
            size = self._size(done)
            is_large = self._tolerances.is_default and course.premises.tolerance > DEFAULT_TOLERANCE
            tolerances = Tolerances(None, DEFAULT_TOLERANCE) if is_large else self._tolerances
            if tolerances.at_most(size) < course.premises.tolerance:
                course = course.assuming(tolerance=tolerances.at_most(_SIZE_MARGIN * size))
        is_changed = course is not done.course
        if course.premises.is_estimate:
            assert done.estimate is not None
            if is_changed or done.estimate <= course.premises.tolerance:
                return course if is_changed else None
            return self._tightened(course, max(0.3 * course.premises.tolerance / done.estimate, 1e-3))
        if done.has_outgrown:
            return self._for_growth(course, done)
        return course if is_changed else None

    def warnings(self, done: Pass, bound: float | None) -> list[str]:
        """About a pass that stands."""
        tolerance = done.course.premises.tolerance
        if max(tolerance, bound or 0.0) <= USEFUL_SHARE * done.size and not self._is_split(done):
            return []
        size = done.size if tolerance < done.size and not self._is_split(done) else self._size(done)
        if tolerance > USEFUL_SHARE * size > 0:
            return [loose_tolerance(tolerance, size)]
        is_grown = bound and bound > USEFUL_SHARE * size > 0 and done.course.options.growth == "relative"
        return [loose_bound(bound, size)] if bound and is_grown else []

    @cached_property
    def _survey(self) -> Survey:
        return survey(self._system, self._first_course, self._between_steps)

    @staticmethod
    def _is_split(done: Pass) -> bool:
        return done.course.options.strategy == "split" and len(done.course.breakpoints) > 1

    def _size(self, done: Pass) -> float:
        """The solution's largest size. The steps of `split` know only that of their own sub-problem."""
        tolerance, is_split = done.course.premises.tolerance, self._is_split(done)
        if (tolerance <= _RESOLVING * done.size and not is_split) or self._survey.failure:
            return done.size
        # The pass has the last word: under its bound, no solution is larger than this.
        is_bounded = done.steps[-1].is_certified and done.course.options.growth != "relative" and not is_split
        most = (
            _SIZE_SLACK * (done.size + tolerance * len(done.course.breakpoints)) if is_bounded else math.inf
        )
        return min(self._survey.size, most)

    def _for_growth(self, course: Course, done: Pass) -> Course:
        """The next course after a pass whose bound has outgrown its radius."""
        premises, nonlinearity = course.premises, self._system.nonlinearity
        assert nonlinearity is not None
        comparison, foresight = self._foreseen(course, done.steps)
        if foresight.growth > MOST_GROWTH:
            if premises.tolerance < done.course.premises.tolerance / 2:
                return course  # whose smaller radius may keep clear of the steep slopes
            inside = _FEATURE_SHARE * nonlinearity.narrowest / premises.tolerance
            if _LEAST_TIGHTENING < inside < premises.tightening / 2 and not foresight.is_sudden:
                return course.assuming(tightening=inside)
            # A loose pass can miss the growth of a small seed, and stay in an unstable state.
            if premises.growth_ends is None and not self._survey.failure:
                scouted = self._foreseen(course, self._survey.steps)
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
        options = [(one, foresee(steps, course.method.alpha, course.final_time, one)) for one in choices]
        return min(options, key=lambda option: option[0].cost * option[1].growth)

    @staticmethod
    def _growth_error(done: Pass, foresight: Foresight) -> ToleranceError:
        lowest = min(step.lam for step in done.steps)
        return failures.nonlinear_growth(lowest, foresight.modest_until, foresight.is_sudden)

    def _out_of_reach(self, course: Course, otherwise: ToleranceError) -> Course:
        """What the user allows where no bound within the tolerance can be had."""
        may_grow = course.options.growth == "relative" and isinstance(otherwise, failures.GrowthError)
        if may_grow and course.is_nonlinear and not course.premises.is_unscaled:
            return course.assuming(is_unscaled=True, growth=1.0, growth_ends=None)
        if not self._may_estimate:
            raise otherwise
        return course.assuming(is_estimate=True, tightening=_FIRST_TIGHTENING, cost=1.0)

    def _may_solve_better(self, course: Course) -> bool:
        space = self._system.space
        is_exact = space.prefers_stage_solves or course.premises.is_exacting
        return course.is_nonlinear and space.allows_stage_solves and not is_exact

    def _tightened(self, course: Course, factor: float) -> Course:
        # So sensitive a solution feeds on the errors of its solves, as the tail of a travelling front does.
        if factor <= _SENSITIVE and self._may_solve_better(course):
            return course.assuming(is_exacting=True)
        if course.premises.tightening <= _LEAST_TIGHTENING:
            raise failures.no_agreement()
        return course.assuming(tightening=max(factor * course.premises.tightening, _LEAST_TIGHTENING))

    def _after_failure(self, done: Pass) -> Course:
        course, failure = done.course, done.failure
        if isinstance(failure, failures.BlowUpError) and course.is_nonlinear and not self._blows_up(done):
            if course.premises.is_estimate:
                return self._tightened(course, _SENSITIVE)
            return self._for_growth(course, done)
        if isinstance(failure, failures.PrecisionError) and self._is_default_too_tight(done):
            return course.assuming(tolerance=DEFAULT_TOLERANCE * _SIZE_MARGIN * self._survey.size)
        is_hopeless = course.is_nonlinear and done.bound > MOST_GROWTH * course.premises.tolerance
        if is_hopeless and isinstance(failure, failures.OutgrownError | failures.PrecisionError):
            return self._for_growth(course, done)
        explained = self._with_remedy(done)
        is_steep = course.is_nonlinear and isinstance(explained, failures.PrecisionError)
        if not course.premises.is_estimate and (is_steep or isinstance(explained, failures.GrowthError)):
            return self._out_of_reach(course, explained)
        if is_steep and self._may_solve_better(course):
            return course.assuming(is_exacting=True)
        raise explained

    def _blows_up(self, done: Pass) -> bool:
        """Whether the solution does so itself, and not an error that an instability has magnified."""
        last = done.steps[-1]
        tighter = scout(self._system, done.course, self._between_steps, _CONFIRMING_TIGHTENING)
        return bool(tighter.failure) and math.isclose(
            tighter.reached_time, last.breakpoint + last.end, rel_tol=_SAME_TIME
        )

    def _is_default_too_tight(self, done: Pass) -> bool:
        if not self._tolerances.is_default or done.course.premises.tolerance != DEFAULT_TOLERANCE:
            return False
        size = 0.0 if self._survey.failure else self._survey.size
        if not isinstance(done.failure, failures.RoundingError):
            return size > _HUGE
        return size > _LARGE or (size > 2 and self._least_tolerance(size) > DEFAULT_TOLERANCE)

    def _least_tolerance(self, size: float) -> float:
        return max(_CLEAR_OF_ROUNDING, 100 * self._system.sharp_rounding()) * size

    def _with_remedy(self, done: Pass) -> ToleranceError:
        """The failure, with the advice that only the whole run can give."""
        failure, premises = done.failure, done.course.premises
        assert failure is not None
        if isinstance(failure, failures.RoundingError):
            size = max(done.size, self._survey.size if not self._survey.failure else 0.0)
            growth = premises.growth * float(
                growth_factor(done.course.method.alpha, -premises.rate, done.course.final_time)
                if not done.course.is_nonlinear
                else 1.0
            )
            needed = self._least_tolerance(size)
            if premises.tolerance >= needed and premises.is_estimate:
                return failures.no_agreement()
            if premises.tolerance >= needed and growth / premises.tightening > 10:
                return failures.growth_below_rounding(growth, done.course.final_time)
            needed = max(needed * premises.cost, 10 * premises.tolerance)
            failure = failures.RoundingError(
                f"{failure}; set solver.tolerance = {failures.two_digits(needed, True)}"
            )
        if self._tolerances.relative and "solver.tolerance" in str(failure):
            return type(failure)(f"{failure} (and remove solver.relative_tolerance)")
        return failure
