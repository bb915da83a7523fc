"""Drives the engine over a problem's tracks, and redoes a nonlinear run whose lambda fell."""

from collections.abc import Callable
from dataclasses import replace

from app.errors import ToleranceError
from app.problem.problem import Problem
from app.runs.interrupts import Interrupts
from app.runs.planning import assuming, with_margin
from app.runs.progress import Meter, Progress
from app.runs.rank_groups import is_worth_sharing, solve_on_rank_groups
from app.runs.recorder import Recorder
from app.space.discretisation import Discretisation
from app.stepping import failures
from app.stepping.engine import Course, Engine
from app.stepping.splitting import sub_courses, sub_system
from app.stepping.steps import Accepted

_MOST_PASSES = 8


def march(
    problem: Problem,
    discretisation: Discretisation,
    recorder: Recorder,
    progress: Callable[[Progress], None] | None,
) -> None:
    """Returns only if every step up to the final time is certified."""
    system, options = discretisation.system, problem.case.solver
    for _ in range(_MOST_PASSES):
        course = recorder.course
        if system.nonlinearity is None:
            discretisation = replace(discretisation, system=replace(system, lam=course.lam))
        _one_pass(problem, discretisation, course, recorder, progress)
        steps = [entry.step for track in recorder.tracks for entry in track.entries]
        lowest = min(step.lam for step in steps)
        if lowest >= course.lam:
            break
        tighter = assuming(problem, system, course, with_margin(problem, lowest))
        try:
            tighter.barrier().term(0.0, 1.0, False)
        except ToleranceError:  # out of reach, so these steps are worth keeping
            raise failures.nonlinear_growth(lowest) from None
        recorder.start(tighter)
    else:
        raise ToleranceError(
            "lambda falls further on every pass; raise solver.tolerance or shorten final_time"
        )
    if forced := next((step for step in steps if not step.is_certified), None):
        raise failures.forced_step(forced.breakpoint + forced.start, options.strategy)
    is_overspent = any(sum(term.weight for term in track.terms) > 1 for track in recorder.tracks)
    if options.weights == "normalized" and is_overspent:
        raise failures.restarts_exhausted(problem.final_time)


def _one_pass(
    problem: Problem,
    discretisation: Discretisation,
    course: Course,
    recorder: Recorder,
    progress: Callable[[Progress], None] | None,
) -> None:
    is_split = course.options.strategy == "split"
    courses = sub_courses(course, recorder.description.track_weights) if is_split else [course]
    meter, comm = Meter(courses), discretisation.layout.comm

    def keep(track: int, accepted: Accepted) -> None:
        recorder.record(track, accepted)
        if progress:
            progress(meter.after(track, accepted.step))

    with Interrupts() as interrupts:
        if (
            is_split
            and not recorder.tracks[0].entries
            and is_worth_sharing(problem, discretisation, len(courses))
        ):
            solve_on_rank_groups(problem, discretisation.layout, course, courses, keep, interrupts)
            return
        for index, track in enumerate(recorder.tracks):
            system = sub_system(discretisation.system, course, index) if is_split else discretisation.system
            engine = Engine(system, courses[index])
            for entry in track.entries:
                assert entry.read_vectors
                engine.replay(entry.step, entry.read_vectors())
                meter.after(index, entry.step)
                interrupts.check(comm)
            for accepted in engine.run():
                keep(index, accepted)
                interrupts.check(comm)
