"""Makes the attempts on one mesh: runs the engine under a plan, and records its steps."""

import math
from contextlib import ExitStack
from functools import partial
from itertools import chain

from app.errors import ToleranceError
from app.problem.times import Array
from app.results.record import Record
from app.results.sub_problems import Vectors
from app.results.summary import largest_bound
from app.runs import tolerances
from app.runs.attempts import Accept, Attempt, Plan, Refuse, has_run_away, is_hopeless
from app.runs.coordinates import Coordinates
from app.runs.evidence import Evidence
from app.runs.interrupts import Interrupts
from app.runs.pilot_runs import PilotRuns
from app.runs.progress import Integration, Meter, Monitor
from app.runs.rank_groups import is_worth_sharing, solve_on_rank_groups
from app.runs.recorder import Recorder
from app.runs.reference_run import REASON, ReferenceRun
from app.runs.sizes import SizeMeter
from app.stepping import failures
from app.stepping.engine import Engine
from app.stepping.settings import IntegrationSettings
from app.stepping.splitting import sub_settings, sub_system
from app.stepping.steps import Residuals, Step


class Integrator:
    """Integrates the recorder's discretisation, attempt after attempt. All methods are collective."""

    evidence: Evidence  # for judging the latest attempt
    record: Record  # of the latest attempt, once `summarise` has been called

    def __init__(self, recorder: Recorder, monitor: Monitor, interrupts: Interrupts) -> None:
        self.recorder, self._monitor, self._interrupts = recorder, monitor, interrupts
        self._between_steps = partial(interrupts.check, monitor.comm)
        self.entry = Integration("run", "")  # of the latest attempt, in the summary's list
        self._size_meter = SizeMeter(
            recorder.problem, recorder.discretisation, recorder.description.adaptation
        )

    def integrate(self, plan: Plan, reason: str) -> Attempt:
        """The attempt that the plan asks for. A ToleranceError of its steps becomes its `failure`."""
        recorder, self._plan = self.recorder, plan
        self._sizes = [list[float]() for _ in recorder.description.sub_problem_starts]  # on each one's steps
        if plan.parameters:
            recorder.start(plan.parameters)
        else:
            self._choose_coordinates(plan.is_reduced)
        try:
            with self._monitor.integration("run", reason) as self.entry:
                estimate = self._sum_of_runs(recorder.settings)
        except ToleranceError as failure:
            return Attempt(recorder.settings, recorder.steps, failure, plan=plan, sizes=self._all_sizes)
        bound = largest_bound(recorder.description, recorder.sub_problems)
        spent = max(sum(term.weight for term in one.terms) for one in recorder.sub_problems)
        self._finished = Attempt(
            recorder.settings, recorder.steps, None, estimate, bound, spent, plan, self._all_sizes
        )
        return self._finished

    def summarise(self, verdict: Accept | Refuse) -> None:
        """Makes `record` of the recorded steps, with what the verdict on their time error adds."""
        self.record = self.recorder.as_record()
        if isinstance(verdict, Accept):
            if verdict.time_error_estimate is not None:
                self.record.summary["time_error_estimate"] = verdict.time_error_estimate
            self.record.summary["warnings"] += verdict.warnings
            self.record.summary["solution_size"] = tolerances.solution_size(self._finished, self.evidence)
            early = tolerances.early_output_warnings(self._finished, self.record, self._size_meter)
            self.record.summary["warnings"] += early

    @property
    def tolerance_for_next_pass(self) -> float:
        """The tolerance in force, or a relative one for the size that the finished attempt has shown."""
        return tolerances.for_finer_mesh(self._finished, self.evidence)

    @property
    def _all_sizes(self) -> list[float]:
        return list(chain.from_iterable(self._sizes))

    @property
    def _has_size_from_last_pass(self) -> bool:
        """Whether a coarser mesh has given the tolerance. It does where a pilot run would cost like a run."""
        return bool(self.recorder.settings.is_nonlinear and self._plan.mesh and self._plan.mesh.tolerance)

    def _choose_coordinates(self, is_reduced: bool) -> None:
        """Prepares to go on from the recorded steps, in a reduced basis or in full-order vectors."""
        recorder, settings = self.recorder, self.recorder.settings
        if not all(entry.read_vectors for one in recorder.sub_problems for entry in one.entries):
            recorder.start(settings.parameters)
        self._coordinates = Coordinates(recorder.discretisation.systems, is_reduced)
        pilots = PilotRuns(self._coordinates, self._size_meter, settings, self._monitor, self._between_steps)
        self.evidence = pilots.evidence(recorder.description.given_tolerance)
        if settings.options.relative_tolerance and not (recorder.steps or self._has_size_from_last_pass):
            recorder.start(settings.assuming(tolerance=tolerances.first_relative(self.evidence)).parameters)

    def _sum_of_runs(self, whole: IntegrationSettings) -> float | None:
        """Runs each sub-problem (one, unless `split`), and returns any estimate of their sum's error."""
        recorder, is_estimate = self.recorder, whole.parameters.is_estimate
        each_settings = sub_settings(whole, recorder.description.sub_problem_weights)
        self._meter, layout = Meter(each_settings), recorder.discretisation.layout
        if not (is_estimate or recorder.steps) and is_worth_sharing(recorder.problem, layout, each_settings):
            solve_on_rank_groups(recorder.problem, layout, whole, each_settings, self._keep, self._interrupts)
            return None
        estimate = sum(self._run(index, settings) for index, settings in enumerate(each_settings))
        return estimate if is_estimate else None

    def _run(self, index: int, settings: IntegrationSettings) -> float:
        """Takes a sub-problem from its recorded steps to the final time. Returns its error estimate or 0."""
        coordinates, entries = self._coordinates, self.recorder.sub_problems[index].entries
        system = sub_system(coordinates.system, self.recorder.settings, index)
        engine, reference = Engine(system, settings), None

        def after_step(step: Step, rows: Array) -> None:
            if reference:
                reference.compare(step, rows)
            self._between_steps()

        with ExitStack() as stack:
            if settings.parameters.is_estimate:
                listed = stack.enter_context(self._monitor.integration("reference run", REASON, self.entry))
                reference = ReferenceRun(system, settings, listed)
            for entry in entries:
                assert entry.read_vectors
                rows = coordinates.rows(stored := entry.read_vectors(), entry is entries[-1])
                self._sizes[index].append(self._size_meter.on_step(entry.step, stored))
                engine.replay(entry.step, rows)
                _, self.entry.reached_time, self.entry.steps, *_ = self._meter.after(index, entry.step)
                after_step(entry.step, rows)
            if index == 0:
                coordinates.prepare(self.recorder.settings)
            for step, rows, residuals in engine.run():
                self._keep(index, step, coordinates.vectors(rows), residuals)
                after_step(step, rows)
        return reference.estimate if reference else 0.0

    def _keep(self, index: int, step: Step, vectors: Vectors, residuals: Residuals) -> None:
        """Records and reports an accepted step of that sub-problem."""
        whole = self.recorder.settings
        self.recorder.record(index, step, vectors, residuals)
        self._sizes[index].append(self._size_meter.on_step(step, vectors))
        self._monitor.step(self.entry, self._meter.after(index, step))
        # Without an estimate to turn to, a hopeless attempt goes on: it may yet show a blow-up.
        if whole.options.guarantee == "estimate" and has_run_away(whole, step):
            raise failures.OutgrownError
        if not (step.is_certified or self._plan.is_settled or whole.parameters.is_estimate):
            growth, time = (step.bound or 0.0) / whole.parameters.time_tolerance, step.breakpoint + step.end
            # A slope that comes from a narrow feature of g says nothing of the rest of the run.
            if is_hopeless(whole, step.lam, time, growth) and self.evidence.narrowest_feature() == math.inf:
                raise failures.HopelessError
