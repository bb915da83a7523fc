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
from app.runs.sizes import SizeMeter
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
_SIZE_MARGIN, _MESH_MARGIN = 0.97, 0.9
# Sizes are sampled, so a true one may be this much larger.
_SIZE_SLACK = 2.0
# A tolerance of this share of the solution is clear of rounding on any usual mesh, and this one on most.
_CLEAR_OF_ROUNDING, _NEAR_ROUNDING = 1e-9, 1e-11
# A solution runs away if it grows by this factor in this last part of the time.
_RUNAWAY, _LAST_PART = 2.0, 0.1
# For the sizes of species: so many steps, and the share of the largest that is mere rounding.
_STEPS_LOOKED_AT, _NOTHING = 40, 1e-12
_WITH_LITTLE_ESCAPE = (
    "shorten final_time or enlarge the smallest cells: both add rounding where little escapes"
)


def first_relative(evidence: Evidence) -> float:
    """The absolute tolerance that a relative one amounts to. Raises if the solution's size is unknown."""
    reason = "The relative tolerance needs the solution's size."
    # The run itself corrects a size that is too large, and one that is too small only costs steps.
    pilot = (evidence.rough_pilot or evidence.pilot)(reason)
    if pilot.failure and (pilot := evidence.pilot(reason)).failure:
        raise with_remedy(pilot, evidence)
    return _loosest(_SIZE_MARGIN * pilot.size, False, evidence)


def for_finer_mesh(accepted: Attempt, evidence: Evidence) -> float:
    """The tolerance to start with on the next mesh, where the solution may turn out somewhat smaller."""
    if not (evidence.relative_tolerance and accepted.size):
        return accepted.settings.parameters.tolerance
    return _loosest(_MESH_MARGIN * accepted.size, False, evidence)


def fitting_size(finished: Attempt, evidence: Evidence) -> float:
    """The attempt's own tolerance, or a tighter one if the solution has turned out too small for that."""
    absolute, relative = evidence.absolute_tolerance, evidence.relative_tolerance
    tolerance = finished.settings.parameters.tolerance
    if absolute and not relative:
        return tolerance
    size, is_large = _size(finished, evidence), not relative and tolerance > DEFAULT_TOLERANCE
    least = _least_default(finished, finished.plan.has_loosened, evidence)
    is_kept = size == 0 or tolerance <= max(_loosest(size, is_large, evidence), _SIZE_SLACK * least)
    return tolerance if is_kept else max(_loosest(_SIZE_MARGIN * size, is_large, evidence), least)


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
    peak = pilot.peak
    if isinstance(stalled.failure, failures.RoundingError):
        is_large = peak > _LARGE or (peak > 2 and _above_rounding(peak, evidence) > DEFAULT_TOLERANCE)
    else:
        # Steps that are held to a share of the tolerance meet rounding errors that much sooner.
        huge = max(_HUGE * stalled.settings.parameters.tightening, _LARGE)
        is_large = peak > (2 if isinstance(stalled.failure, failures.TinyCellsError) else huge)
    least = _least_default(pilot, True, evidence)
    allowed = max(_loosest(_SIZE_MARGIN * pilot.size, is_large, evidence), least)
    return allowed if allowed > 1.9 * stalled.settings.parameters.tolerance else None


def with_remedy(failed: Attempt, evidence: Evidence) -> ToleranceError:
    """The attempt's failure, with the advice that only the solution's size over the whole run can give."""
    failure, settings, parameters = failed.failure, failed.settings, failed.settings.parameters
    assert failure is not None
    if isinstance(failure, failures.RoundingError):
        pilot = evidence.pilot("The tolerance is below rounding error, and advice needs the solution's size.")
        needed = _above_rounding(max(failed.peak, 0.0 if pilot.failure else pilot.peak), evidence)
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


def solution_size(accepted: Attempt, evidence: Evidence) -> float:
    """The size that the warnings and the verdict refer to. It takes a pilot run only if that is in doubt."""
    tolerance = accepted.settings.parameters.tolerance
    is_clear = tolerance < (_RESOLVING if accepted.is_split else 1.0) * accepted.size
    return accepted.size if is_clear else _size(accepted, evidence)


def warnings(accepted: Attempt, evidence: Evidence) -> list[str]:
    """A warning if the attempt's tolerance or bound is too large to say much about its solution."""
    settings, bound = accepted.settings, accepted.bound or 0.0
    tolerance, size = settings.parameters.tolerance, solution_size(accepted, evidence)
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


def early_output_warnings(accepted: Attempt, record: Record, meter: SizeMeter) -> list[str]:
    """A warning if a tolerance that follows the solution's later size drowns its early outputs. Collective.

    Any curve from 0 starts below the tolerance. That matters if the default has been raised, if the outputs
    end before the solution has risen, or if it is still running away at the end.
    """
    settings, size = accepted.settings, record.judged_size
    tolerance, is_relative = settings.parameters.tolerance, bool(settings.options.relative_tolerance)
    given, outputs = record.description.given_tolerance, [t for t in record.output_times if t > 0]
    if (given and not (is_relative and tolerance < given)) or tolerance > USEFUL_SHARE * size:
        return []
    ends, sizes = np.array([step.breakpoint + step.end for step in accepted.steps]), np.array(accepted.sizes)

    def size_until(t: float) -> float:
        """The largest size up to an output time."""
        return max(float(sizes[ends <= t].max(initial=0.0)), meter.of_rows(record.row(t)[None]))

    drowned = []
    for t in outputs:
        if (so_far := size_until(t)) > min(record.bound(t), tolerance):
            break
        drowned += [t] * (so_far > 0)
    if not drowned:
        return []
    is_raised = not is_relative and tolerance > DEFAULT_TOLERANCE
    late, order = (1 - _LAST_PART) * settings.final_time, np.argsort(ends)
    logarithms = np.log(np.maximum.accumulate(np.maximum(sizes[order], 1e-300)))
    runs_away = logarithms[-1] - np.interp(late, ends[order], logarithms) > math.log(_RUNAWAY)
    if not (is_raised or drowned[-1] == outputs[-1] or runs_away):
        return []
    return [
        f"The outputs up to t = {drowned[-1]:g} are below the tolerance of {tolerance:.3g}, which follows "
        f"the solution's later size of {size:.2g}, so they may be far off. If they matter, solve them by "
        f"themselves, with final_time = {drowned[-1]:g}."
    ]


def _least_default(attempt: Attempt, has_stalled: bool, evidence: Evidence) -> float:
    """How low the field's rounding errors let the default follow far smaller probes and means; else 0."""
    if evidence.relative_tolerance or attempt.size >= attempt.peak:
        return 0.0
    return (_CLEAR_OF_ROUNDING if has_stalled else _NEAR_ROUNDING) * attempt.peak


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
    """The solution's largest size: from the attempt if that has resolved it, and else from the pilot run."""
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
    if not (has_several and readers) or tolerance > USEFUL_SHARE * record.judged_size:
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
