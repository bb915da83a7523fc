"""The tolerance in force, which may depend on the solution's size, and what to say about it."""

import math
from collections.abc import Callable

import numpy as np

from app.errors import ToleranceError
from app.linear_algebra import by_species
from app.parallel import maximum
from app.problem.schema import DEFAULT_TOLERANCE
from app.results.record import Record
from app.runs.attempts import Attempt
from app.stepping import failures
from app.stepping.collocation import value_weights
from app.stepping.growth import USEFUL_SHARE, largest_growth

# Below this size the default is relative.
_SMALL = 0.1
# Sizes from which 1e-4 is held to be the cause of rounding trouble, and of any other stall.
_LARGE, _HUGE = 1e4, 1e7
# A pass shows the solution's size if its tolerance is below this share of it.
_RESOLVING = 0.02
# Of a size that was measured loosely, so that the next pass finds no smaller one.
_SIZE_MARGIN = 0.97
# Sizes are sampled, so a true one may be this much larger.
_SIZE_SLACK = 2.0
# A tolerance of this share of the solution is clear of rounding on any usual mesh.
_CLEAR_OF_ROUNDING = 1e-9
# For the sizes of species: so many steps, and the share of the largest that is mere rounding.
_STEPS_LOOKED_AT, _NOTHING = 40, 1e-12
_WITH_LITTLE_ESCAPE = (
    "shorten final_time or enlarge the smallest cells: both add rounding where little escapes"
)


class Tolerances:
    """The user's `absolute` and `relative` tolerance. All methods are collective."""

    def __init__(
        self,
        absolute: float | None,
        relative: float | None,
        pilot: Callable[[], Attempt],
        rounding: Callable[[], float],
    ) -> None:
        """`survey` gives a scouting run, and `rounding` the share of u that rounding can change."""
        self._absolute, self._relative = absolute, relative
        self._is_default = absolute is None and relative is None
        self._pilot, self._rounding = pilot, rounding
        self._has_been_raised = False

    def before_any_pass(self) -> float:
        """A relative tolerance needs the solution's size first. The default is tried as it is."""
        if self._relative is None:
            return self._absolute or DEFAULT_TOLERANCE
        if self._pilot().failure:
            raise self.with_remedy(self._pilot())
        return self._at_most(_SIZE_MARGIN * self._pilot().size, is_large=False)

    def after(self, done: Attempt) -> float:
        """That of a finished pass, or a tighter one if the solution has turned out too small for it."""
        tolerance = done.settings.parameters.tolerance
        if self._absolute and not self._relative:
            return tolerance
        size, is_large = self._size(done), self._is_default and tolerance > DEFAULT_TOLERANCE
        is_kept = size == 0 or tolerance <= self._at_most(size, is_large)
        return tolerance if is_kept else self._at_most(_SIZE_MARGIN * size, is_large)

    def raised_after(self, stalled: Attempt) -> float | None:
        """A looser tolerance that the solution's size allows, if the steps may have stalled for want of it.

        The solution may be too large for the default, or have grown since a resumed run chose its tolerance.
        """
        if (self._absolute and not self._relative) or self._pilot().failure:
            return None
        size = self._pilot().size
        if isinstance(stalled.failure, failures.RoundingError):
            is_large = size > _LARGE or (size > 2 and self._least(size) > DEFAULT_TOLERANCE)
        elif isinstance(stalled.failure, failures.TinyCellsError):
            is_large = size > 2
        else:
            is_large = size > _HUGE
        allowed = self._at_most(_SIZE_MARGIN * size, is_large)
        # A pass that has found the solution smaller than the scouts did must not be undone.
        is_looser = allowed > 1.9 * stalled.settings.parameters.tolerance and not self._has_been_raised
        self._has_been_raised |= is_looser
        return allowed if is_looser else None

    def with_remedy(self, failed: Attempt) -> ToleranceError:
        """Its failure, with the advice that only the size over the whole run can give."""
        failure, settings, parameters = failed.failure, failed.settings, failed.settings.parameters
        assert failure is not None
        if isinstance(failure, failures.RoundingError):
            needed = self._least(max(failed.size, 0.0 if self._pilot().failure else self._pilot().size))
            needed /= min(parameters.time_share, 1.0)
            linear_growth = largest_growth(settings.method.derivatives, -parameters.rate, settings.final_time)
            growth = parameters.growth if settings.follows_lambda else linear_growth
            if parameters.tolerance >= needed and parameters.is_estimate:
                return failures.no_agreement()
            if parameters.tolerance >= needed and growth / parameters.tightening > 10:
                return failures.growth_below_rounding(growth, settings.final_time)
            advised = failures.two_digits(
                max(needed * parameters.cost, 10 * parameters.tolerance), upwards=True
            )
            remedies = [f"set solver.tolerance = {advised}"]
            if self._least(1.0) > _CLEAR_OF_ROUNDING:
                # The tolerance that would do is unknown if even a scouting run could not find the size.
                remedies = [*remedies[: not self._pilot().failure], _WITH_LITTLE_ESCAPE]
            failure = failures.RoundingError(f"{failure}; {', or '.join(remedies)}")
        if self._relative and isinstance(failure, failures.PrecisionError) and failure.wants_tolerance:
            return type(failure)(f"{failure} (and remove solver.relative_tolerance)")
        return failure

    def warnings(self, done: Attempt, bound: float) -> list[str]:
        """About a pass that stands, with that largest bound."""
        tolerance = done.settings.parameters.tolerance
        is_clear = tolerance < (_RESOLVING if done.is_split else 1.0) * done.size
        size = done.size if is_clear else self._size(done)
        how_large = f"above a tenth of the solution, whose size is about {size:.2g}"
        if tolerance > USEFUL_SHARE * size > 0:
            return [
                f"solver.tolerance: {tolerance:.3g} is {how_large}, so the results may be far off. "
                "Solve again with solver.relative_tolerance = 1e-4."
            ]
        if bound > USEFUL_SHARE * size > 0 and done.settings.parameters.rate < 0:
            return [
                f"The bound has grown to {bound:.2g}, {how_large}, so it says little. Solve afresh without "
                'solver.growth, and with solver.guarantee = "estimate".'
            ]
        if done.steps[0].term.horizon < done.settings.final_time and bound > 2 * done.promised_bound:
            return [
                f"The run was extended, and its earlier errors have grown to a bound of {bound:.2g}. "
                "Solve afresh, with --force, to meet the tolerance."
            ]
        return []

    def _at_most(self, size: float, is_large: bool) -> float:
        """The loosest tolerance for a solution of that size."""
        if size == 0:
            return self._absolute or DEFAULT_TOLERANCE
        if self._relative is None:
            return DEFAULT_TOLERANCE * (size if size < _SMALL or is_large else 1.0)
        return min(max(self._relative * size, 1e-200), self._absolute or 1e200)

    def _least(self, size: float) -> float:
        return max(_CLEAR_OF_ROUNDING, 100 * self._rounding()) * size

    def _size(self, done: Attempt) -> float:
        """The solution's largest size, from the pass if that has resolved it."""
        settings, tolerance = done.settings, done.settings.parameters.time_tolerance
        if done.is_split:
            return done.size if self._pilot().failure else self._pilot().size
        if tolerance <= _RESOLVING * done.size:
            return done.size
        # The pass has the last word: under its bound, no solution is larger than this.
        is_bounded = done.steps[-1].is_certified and settings.options.growth != "relative"
        most = _SIZE_SLACK * (done.size + tolerance * len(settings.breakpoints)) if is_bounded else math.inf
        return min(self._pilot().size, most)


def small_species_warnings(record: Record) -> list[str]:
    """The tolerance holds for each species, which says little about one that stays near it. Collective."""
    names, tolerance = list(record.description.species), record.summary["tolerance"]
    readers = [
        entry.read_vectors
        for sub_problem in record.sub_problems
        for entry in sub_problem.entries
        if entry.read_vectors
    ]
    if (
        len(names) < 2
        or not readers
        or record.summary["norm"] != "max"
        or tolerance > USEFUL_SHARE * record.size
    ):
        return []
    weights = value_weights(np.array([0.0, 0.5, 1.0]), record.description.order)
    rows = (read().combined(weights) for read in readers[:: -1 - len(readers) // _STEPS_LOOKED_AT])
    sizes = np.max(
        [np.abs(by_species(row, len(names))).max(axis=(1, 2), initial=0.0) for row in rows], axis=0
    )
    is_bounded = record.summary["time_error_bound"] is not None
    doubt = "" if is_bounded else ", and an estimate may miss its growth"
    return [
        f"species.{name} stays below about {size:.2g}, so the tolerance of {tolerance:.3g} says little "
        f"about it{doubt}. If it matters, set solver.tolerance = {failures.two_digits(1e-3 * size, False)}, "
        "or give it a smaller unit."
        for name, size in zip(names, maximum(record.comm, sizes).tolist(), strict=True)
        if is_bounded * _NOTHING * record.size < size < tolerance / USEFUL_SHARE
    ]
