"""Drives the engine over a problem's tracks, pass after pass, until one stands."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from app.errors import ToleranceError
from app.problem.problem import Problem
from app.results.summary import largest_bound
from app.results.tracks import Vectors
from app.runs.companion import Companion
from app.runs.coordinates import Coordinates, in_best_coordinates
from app.runs.interrupts import Interrupts
from app.runs.passes import Pass, is_hopeless
from app.runs.progress import Meter, Progress
from app.runs.rank_groups import is_worth_sharing, solve_on_rank_groups
from app.runs.recorder import Recorder
from app.runs.revising import Reviser
from app.space.discretisation import Discretisation
from app.stepping import failures
from app.stepping.engine import Engine
from app.stepping.splitting import sub_courses, sub_system
from app.stepping.steps import Residuals, Step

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

    def drop_unkept_steps() -> None:
        if not all(entry.read_vectors for track in recorder.tracks for entry in track.entries):
            recorder.start(recorder.course)

    with Interrupts() as interrupts:
        work = partial(_passes, problem, discretisation, recorder, progress, interrupts)
        return in_best_coordinates(work, before_retry=drop_unkept_steps)


def _passes(
    problem: Problem,
    discretisation: Discretisation,
    recorder: Recorder,
    progress: Callable[[Progress], None] | None,
    interrupts: Interrupts,
    is_small: bool,
) -> Findings:
    coordinates = Coordinates(discretisation.systems, is_small)
    check = partial(interrupts.check, discretisation.layout.comm)
    reviser = Reviser(coordinates.system, recorder.course, recorder.description.given_tolerance, check)
    if not recorder.steps and recorder.course.options.relative_tolerance:
        recorder.start(recorder.course.assuming(tolerance=reviser.tolerances.before_any_pass()))
    for _ in range(_MOST_PASSES):
        failure = estimate = None
        try:
            estimate = _one_pass(problem, discretisation, coordinates, recorder, progress, interrupts)
        except ToleranceError as error:
            failure = error
        done = Pass(recorder.course, recorder.steps, failure, estimate)
        if (revised := reviser.next_course(done)) is None:
            break
        recorder.start(revised)
    else:
        raise failures.passes_exhausted()
    _require_certified(done, recorder)
    bound = largest_bound(recorder.description, recorder.tracks) or 0.0
    return Findings(estimate, reviser.tolerances.warnings(done, bound))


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
    coordinates: Coordinates,
    recorder: Recorder,
    progress: Callable[[Progress], None] | None,
    interrupts: Interrupts,
) -> float | None:
    """Goes on from the recorded steps. Returns the estimate of their error, if the course calls for one."""
    course = recorder.course
    is_split, is_estimate = course.options.strategy == "split", course.premises.is_estimate
    courses = sub_courses(course, recorder.description.track_weights) if is_split else [course]
    meter, comm = Meter(courses), discretisation.layout.comm

    def keep(track: int, step: Step, vectors: Vectors, residuals: Residuals) -> None:
        recorder.record(track, step, vectors, residuals)
        if progress:
            progress(meter.after(track, step))
        # Without an estimate to turn to, a hopeless pass goes on: it may yet show a blow-up, and is kept.
        if course.options.guarantee == "estimate" and is_hopeless(course, step):
            raise failures.OutgrownError

    is_shareable = is_split and not (is_estimate or recorder.steps)
    if is_shareable and is_worth_sharing(problem, discretisation, len(courses)):
        solve_on_rank_groups(problem, discretisation.layout, course, courses, keep, interrupts)
        return None
    estimate = 0.0
    for index, track in enumerate(recorder.tracks):
        system = sub_system(coordinates.system, course, index) if is_split else coordinates.system
        engine = Engine(system, courses[index])
        companion = Companion(system, courses[index]) if is_estimate else None
        for entry in track.entries:
            assert entry.read_vectors
            engine.replay(
                entry.step, rows := coordinates.rows(entry.read_vectors(), entry is track.entries[-1])
            )
            meter.after(index, entry.step)
            if companion:
                companion.compare(entry.step, rows)
            interrupts.check(comm)
        if index == 0:
            coordinates.prepare(course)
        for step, rows, residuals in engine.run():
            keep(index, step, coordinates.vectors(rows), residuals)
            if companion:
                companion.compare(step, rows)
            interrupts.check(comm)
        estimate += companion.estimate if companion else 0.0
    return estimate if is_estimate else None
