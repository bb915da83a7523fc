"""Drives the engine over a problem's tracks, pass after pass, until one stands."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from app.errors import ToleranceError
from app.problem.problem import Problem
from app.results.sub_problems import Vectors
from app.results.summary import largest_bound
from app.runs.attempts import Attempt, is_hopeless
from app.runs.coordinates import Coordinates, in_best_coordinates
from app.runs.interrupts import Interrupts
from app.runs.judging import Reviser
from app.runs.progress import Meter, Progress
from app.runs.rank_groups import is_worth_sharing, solve_on_rank_groups
from app.runs.recorder import Recorder
from app.runs.reference_run import ReferenceRun
from app.space.discretisation import Discretisation
from app.stepping import failures
from app.stepping.engine import Engine
from app.stepping.splitting import sub_settings, sub_system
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
        if not all(
            entry.read_vectors for sub_problem in recorder.sub_problems for entry in sub_problem.entries
        ):
            recorder.start(recorder.settings)

    with Interrupts() as interrupts:
        work = partial(_passes, problem, discretisation, recorder, progress, interrupts)
        return in_best_coordinates(work, before_retry=drop_unkept_steps)


def _passes(
    problem: Problem,
    discretisation: Discretisation,
    recorder: Recorder,
    progress: Callable[[Progress], None] | None,
    interrupts: Interrupts,
    is_reduced: bool,
) -> Findings:
    coordinates = Coordinates(discretisation.systems, is_reduced)
    check = partial(interrupts.check, discretisation.layout.comm)
    reviser = Reviser(coordinates.system, recorder.settings, recorder.description.given_tolerance, check)
    if not recorder.steps and recorder.settings.options.relative_tolerance:
        recorder.start(recorder.settings.assuming(tolerance=reviser.tolerances.before_any_pass()))
    for _ in range(_MOST_PASSES):
        failure = estimate = None
        try:
            estimate = _one_pass(problem, discretisation, coordinates, recorder, progress, interrupts)
        except ToleranceError as error:
            failure = error
        done = Attempt(recorder.settings, recorder.steps, failure, estimate)
        if (revised := reviser.next_settings(done)) is None:
            break
        recorder.start(revised)
    else:
        raise failures.passes_exhausted()
    _require_certified(done, recorder)
    bound = largest_bound(recorder.description, recorder.sub_problems) or 0.0
    return Findings(estimate, reviser.tolerances.warnings(done, bound))


def _require_certified(done: Attempt, recorder: Recorder) -> None:
    options = done.settings.options
    if done.settings.parameters.is_estimate:
        return
    if forced := next((step for step in done.steps if not step.is_certified), None):
        raise failures.forced_step(forced.breakpoint + forced.start, options.strategy)
    is_overspent = any(
        sum(term.weight for term in sub_problem.terms) > 1 for sub_problem in recorder.sub_problems
    )
    if options.weights == "normalized" and is_overspent:
        raise failures.restarts_exhausted(done.settings.final_time)


def _one_pass(
    problem: Problem,
    discretisation: Discretisation,
    coordinates: Coordinates,
    recorder: Recorder,
    progress: Callable[[Progress], None] | None,
    interrupts: Interrupts,
) -> float | None:
    """Goes on from the recorded steps. Returns the estimate of their error, if the course calls for one."""
    settings = recorder.settings
    is_split, is_estimate = settings.options.strategy == "split", settings.parameters.is_estimate
    each_settings = (
        sub_settings(settings, recorder.description.sub_problem_weights) if is_split else [settings]
    )
    meter, comm = Meter(each_settings), discretisation.layout.comm

    def keep(sub_problem: int, step: Step, vectors: Vectors, residuals: Residuals) -> None:
        recorder.record(sub_problem, step, vectors, residuals)
        if progress:
            progress(meter.after(sub_problem, step))
        # Without an estimate to turn to, a hopeless pass goes on: it may yet show a blow-up, and is kept.
        if settings.options.guarantee == "estimate" and is_hopeless(settings, step):
            raise failures.OutgrownError

    is_shareable = is_split and not (is_estimate or recorder.steps)
    if is_shareable and is_worth_sharing(problem, discretisation, len(each_settings)):
        solve_on_rank_groups(problem, discretisation.layout, settings, each_settings, keep, interrupts)
        return None
    estimate = 0.0
    for index, sub_problem in enumerate(recorder.sub_problems):
        system = sub_system(coordinates.system, settings, index) if is_split else coordinates.system
        engine = Engine(system, each_settings[index])
        reference = ReferenceRun(system, each_settings[index]) if is_estimate else None
        for entry in sub_problem.entries:
            assert entry.read_vectors
            engine.replay(
                entry.step, rows := coordinates.rows(entry.read_vectors(), entry is sub_problem.entries[-1])
            )
            meter.after(index, entry.step)
            if reference:
                reference.compare(entry.step, rows)
            interrupts.check(comm)
        if index == 0:
            coordinates.prepare(settings)
        for step, rows, residuals in engine.run():
            keep(index, step, coordinates.vectors(rows), residuals)
            if reference:
                reference.compare(step, rows)
            interrupts.check(comm)
        estimate += reference.estimate if reference else 0.0
    return estimate if is_estimate else None
