"""The tolerance in force, which may depend on the solution's size, and what to say about it."""

import math

import numpy as np

from app.errors import ToleranceError
from app.linear_algebra import by_species
from app.parallel import maximum
from app.problem.schema import DEFAULT_TOLERANCE
from app.results.record import Record
from app.runs.attempts import Attempt
from app.runs.evidence import Evidence
from app.stepping import failures
from app.stepping.collocation import value_weights
from app.stepping.growth import USEFUL_SHARE, largest_growth

# Below this size the default is relative.
_SMALL = 0.1
# Sizes from which 1e-4 is held to be the cause of rounding trouble, and of any other stall.
_LARGE, _HUGE = 1e4, 1e7
# An attempt shows the solution's size if its tolerance is below this share of it.
_RESOLVING = 0.02
# Of a size that was measured loosely, so that the next attempt finds no smaller one.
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


def first_relative(evidence: Evidence) -> float:
    """The absolute tolerance that a relative one amounts to. Raises if the solution's size is unknown."""
    pilot = evidence.pilot("The relative tolerance needs the solution's size.")
    if pilot.failure:
        raise with_remedy(pilot, evidence)
    return _loosest(_SIZE_MARGIN * pilot.size, False, evidence)


def fitting_size(finished: Attempt, evidence: Evidence) -> float:
    """The attempt's own tolerance, or a tighter one if the solution has turned out too small for that."""
    absolute, relative = evidence.absolute_tolerance, evidence.relative_tolerance
    tolerance = finished.settings.parameters.tolerance
    if absolute and not relative:
        return tolerance
    size, is_large = _size(finished, evidence), not relative and tolerance > DEFAULT_TOLERANCE
    is_kept = size == 0 or tolerance <= _loosest(size, is_large, evidence)
    return tolerance if is_kept else _loosest(_SIZE_MARGIN * size, is_large, evidence)


def loosened(stalled: Attempt, evidence: Evidence) -> float | None:
    """A looser tolerance that the solution's size allows, if the steps may have stalled for want of it.

    The solution may be too large for the default, or have grown since a resumed run chose its tolerance.
    """
    if evidence.absolute_tolerance and not evidence.relative_tolerance:
        return None
    pilot = evidence.pilot("The steps stalled, perhaps since the solution is too large for the tolerance.")
    # An attempt that has found the solution smaller than the pilot run did must not be undone.
    if pilot.failure or stalled.plan.has_loosened:
        return None
    size = pilot.size
    if isinstance(stalled.failure, failures.RoundingError):
        is_large = size > _LARGE or (size > 2 and _above_rounding(size, evidence) > DEFAULT_TOLERANCE)
    else:
        is_large = size > (2 if isinstance(stalled.failure, failures.TinyCellsError) else _HUGE)
    allowed = _loosest(_SIZE_MARGIN * size, is_large, evidence)
    return allowed if allowed > 1.9 * stalled.settings.parameters.tolerance else None


def with_remedy(failed: Attempt, evidence: Evidence) -> ToleranceError:
    """The attempt's failure, with the advice that only the solution's size over the whole run can give."""
    failure, settings, parameters = failed.failure, failed.settings, failed.settings.parameters
    assert failure is not None
    if isinstance(failure, failures.RoundingError):
        pilot = evidence.pilot("The tolerance is below rounding error, and advice needs the solution's size.")
        needed = _above_rounding(max(failed.size, 0.0 if pilot.failure else pilot.size), evidence)
        needed /= min(parameters.time_share, 1.0)
        linear_growth = largest_growth(settings.method.derivatives, -parameters.rate, settings.final_time)
        growth = parameters.growth if settings.follows_lambda else linear_growth
        if parameters.tolerance >= needed and parameters.is_estimate:
            return failures.no_agreement()
        if parameters.tolerance >= needed and growth / parameters.tightening > 10:
            return failures.growth_below_rounding(growth, settings.final_time)
        advised = failures.two_digits(max(needed * parameters.cost, 10 * parameters.tolerance), upwards=True)
        remedies = [f"set solver.tolerance = {advised}"]
        if _above_rounding(1.0, evidence) > _CLEAR_OF_ROUNDING:
            # The tolerance that would do is unknown if even the pilot run could not find the size.
            remedies = [_WITH_LITTLE_ESCAPE] if pilot.failure else [*remedies, _WITH_LITTLE_ESCAPE]
        failure = failures.RoundingError(f"{failure}; {', or '.join(remedies)}")
    wants_tolerance = isinstance(failure, failures.PrecisionError) and failure.wants_tolerance
    if wants_tolerance and evidence.relative_tolerance:
        return type(failure)(f"{failure} (and remove solver.relative_tolerance)")
    return failure


def warnings(accepted: Attempt, evidence: Evidence) -> list[str]:
    """A warning if the attempt's tolerance or bound is too large to say much about its solution."""
    settings, bound = accepted.settings, accepted.bound or 0.0
    tolerance = settings.parameters.tolerance
    is_clear = tolerance < (_RESOLVING if accepted.is_split else 1.0) * accepted.size
    size = accepted.size if is_clear else _size(accepted, evidence)
    how_large = f"above a tenth of the solution, whose size is about {size:.2g}"
    if tolerance > USEFUL_SHARE * size > 0:
        return [
            f"solver.tolerance: {tolerance:.3g} is {how_large}, so the results may be far off. "
            "Solve again with solver.relative_tolerance = 1e-4."
        ]
    if bound > USEFUL_SHARE * size > 0 and settings.parameters.rate < 0:
        return [
            f"The bound has grown to {bound:.2g}, {how_large}, so it says little. Solve afresh without "
            'solver.growth, and with solver.guarantee = "estimate".'
        ]
    if accepted.steps[0].term.horizon < settings.final_time and bound > 2 * accepted.promised_bound:
        return [
            f"The run was extended, and its earlier errors have grown to a bound of {bound:.2g}. "
            "Solve afresh, with --force, to meet the tolerance."
        ]
    return []


def _loosest(size: float, is_large: bool, evidence: Evidence) -> float:
    """The loosest tolerance for a solution of that size. The default is relative if it is small or large."""
    if size == 0:
        return evidence.absolute_tolerance or DEFAULT_TOLERANCE
    if evidence.relative_tolerance is None:
        return DEFAULT_TOLERANCE * (size if size < _SMALL or is_large else 1.0)
    return min(max(evidence.relative_tolerance * size, 1e-200), evidence.absolute_tolerance or 1e200)


def _above_rounding(size: float, evidence: Evidence) -> float:
    """The least tolerance that is safely above the rounding errors of a solution of that size."""
    return max(_CLEAR_OF_ROUNDING, 100 * evidence.rounding()) * size


def _size(finished: Attempt, evidence: Evidence) -> float:
    """The solution's largest norm: from the attempt if that has resolved it, and else from the pilot run."""
    settings, tolerance = finished.settings, finished.settings.parameters.time_tolerance
    if finished.is_split:
        pilot = evidence.pilot("The sub-problems of split do not show the size of their sum.")
        return finished.size if pilot.failure else pilot.size
    if tolerance <= _RESOLVING * finished.size:
        return finished.size
    # The attempt has the last word: under its bound, no solution is larger than this.
    is_bounded = finished.steps[-1].is_certified and settings.options.growth != "relative"
    most = _SIZE_SLACK * (finished.size + tolerance * len(settings.breakpoints)) if is_bounded else math.inf
    return min(evidence.pilot("The solution is too small for its size to show at this tolerance.").size, most)


def small_species_warnings(record: Record) -> list[str]:
    """A warning for each species that stays so small that the tolerance says little about it. Collective."""
    names, tolerance = list(record.description.species), record.summary["tolerance"]
    readers = [
        entry.read_vectors
        for sub_problem in record.sub_problems
        for entry in sub_problem.entries
        if entry.read_vectors
    ]
    has_several = len(names) > 1 and record.summary["norm"] == "max"
    if not (has_several and readers) or tolerance > USEFUL_SHARE * record.size:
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
