"""Drives the engine over a problem's tracks, pass after pass, until one stands."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from app.errors import ToleranceError
from app.problem.problem import Problem
from app.results.summary import largest_bound
from app.runs.companion import Companion
from app.runs.interrupts import Interrupts
from app.runs.progress import Meter, Progress
from app.runs.rank_groups import is_worth_sharing, solve_on_rank_groups
from app.runs.recorder import Recorder
from app.runs.revising import Pass, Reviser
from app.runs.tolerances import Tolerances
from app.space.discretisation import Discretisation
from app.stepping import failures
from app.stepping.course import Course
from app.stepping.engine import Engine
from app.stepping.growth import MOST_GROWTH
from app.stepping.splitting import sub_courses, sub_system
from app.stepping.steps import Accepted

_MOST_PASSES = 16


class Findings(NamedTuple):
    """What a finished run adds to its summary."""

    time_error_estimate: float | None
    warnings: list[str]


def march(
    problem: Problem,
    discretisation: Discretisation,
    recorder: Recorder,
    progress: Callable[[Progress], None] | None,
) -> Findings:
    """Returns only if every step up to the final time is certified, or the error has been estimated."""
    options, comm = problem.case.solver, discretisation.layout.comm
    tolerances = Tolerances(recorder.description.given_tolerance, options.relative_tolerance)
    with Interrupts() as interrupts:
        reviser = Reviser(discretisation.system, recorder.course, tolerances, partial(interrupts.check, comm))
        if not recorder.steps and (course := reviser.prepared(recorder.course)) != recorder.course:
            recorder.start(course)
        for _ in range(_MOST_PASSES):
            failure = estimate = None
            try:
                estimate = _one_pass(problem, discretisation, recorder, progress, interrupts)
            except ToleranceError as error:
                failure = error
            done = Pass(recorder.course, recorder.steps, failure, estimate)
            if (revised := reviser.next_course(done)) is None:
                break
            recorder.start(revised)
        else:
            raise failures.passes_exhausted()
        _require_certified(done, recorder)
        return Findings(
            estimate, reviser.warnings(done, largest_bound(recorder.description, recorder.tracks))
        )


def _require_certified(done: Pass, recorder: Recorder) -> None:
    options = done.course.options
    if done.course.premises.is_estimate:
        return
    if forced := next((step for step in done.steps if not step.is_certified), None):
        raise failures.forced_step(forced.breakpoint + forced.start, options.strategy)
    is_overspent = any(sum(term.weight for term in track.terms) > 1 for track in recorder.tracks)
    if options.weights == "normalized" and is_overspent:
        raise failures.restarts_exhausted(done.course.final_time)


def _one_pass(
    problem: Problem,
    discretisation: Discretisation,
    recorder: Recorder,
    progress: Callable[[Progress], None] | None,
    interrupts: Interrupts,
) -> float | None:
    """Goes on from the recorded steps. Returns the estimate of their error, if the course calls for one."""
    course = recorder.course
    is_split, is_estimate = course.options.strategy == "split", course.premises.is_estimate
    courses = sub_courses(course, recorder.description.track_weights) if is_split else [course]
    meter, comm = Meter(courses), discretisation.layout.comm

    def keep(track: int, accepted: Accepted) -> None:
        recorder.record(track, accepted)
        if progress:
            progress(meter.after(track, accepted.step))
        _give_up_early(course, accepted)

    is_shareable = is_split and not (is_estimate or recorder.steps)
    if is_shareable and is_worth_sharing(problem, discretisation, len(courses)):
        solve_on_rank_groups(problem, discretisation.layout, course, courses, keep, interrupts)
        return None
    estimate = 0.0
    for index, track in enumerate(recorder.tracks):
        system = sub_system(discretisation.system, course, index) if is_split else discretisation.system
        engine = Engine(system, courses[index])
        companion = Companion(system, courses[index]) if is_estimate else None
        for entry in track.entries:
            assert entry.read_vectors
            engine.replay(entry.step, vectors := entry.read_vectors())
            meter.after(index, entry.step)
            if companion:
                companion.compare(entry.step, vectors)
            interrupts.check(comm)
        for accepted in engine.run():
            keep(index, accepted)
            if companion:
                companion.compare(accepted.step, accepted.vectors)
            interrupts.check(comm)
        estimate += companion.estimate if companion else 0.0
    return estimate if is_estimate else None


def _give_up_early(course: Course, accepted: Accepted) -> None:
    """Without an estimate to turn to, a hopeless pass goes on: it may yet show a blow-up, and is kept."""
    step = accepted.step
    is_hopeless = not step.is_certified and (step.bound or 0.0) > MOST_GROWTH * course.premises.tolerance
    if is_hopeless and course.options.guarantee == "estimate":
        raise failures.OutgrownError
