"""The entry point: from a problem to a solution, and to its files."""

import time
from collections.abc import Callable
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from app.errors import InputError, Interrupted, ToleranceError
from app.parallel import Comm, Resources, on_root, one_thread_per_rank
from app.problem.problem import Problem
from app.problem.schema import Output
from app.results import exports
from app.results.folder import claim
from app.results.record import Record
from app.results.report.page import write_report
from app.results.solution import Solution
from app.results.space_verdict import space_warnings
from app.results.store.store import Store
from app.results.summary import error_in_time, summarise, total_error_estimate
from app.runs import space_check
from app.runs.exact_error import max_error
from app.runs.integrating import Findings, march
from app.runs.planning import plan
from app.runs.progress import PhaseListener, Progress, ignore_phases
from app.runs.recorder import Recorder
from app.runs.resuming import require_resumable
from app.runs.tolerances import small_species_warnings
from app.space.discretisation import FROM_SCRATCH, Discretisation, Reuse
from app.space.discretise import discretise

if TYPE_CHECKING:  # it would import DOLFINx
    from app.runs.adapting import Adapter

type Reporter = Callable[[Progress], None]


def solve(
    problem: Problem,
    out: str | Path | None = None,
    *,
    resume: bool = False,
    force: bool = False,
    comm: Comm | None = None,
    progress: Reporter | None = None,
) -> Solution:
    """Solves the problem so that its time error is within the reported bound at every instant.

    Results go to the folder `out`, or stay in memory. `comm` is the communicator of the user's mesh if there
    is one, else `MPI.COMM_WORLD` by default. `progress` is called on every rank after each step.
    Raises InputError, or ToleranceError with the steps so far as its `solution`, on all ranks alike.
    """
    folder = None if out is None else Path(out)
    return run(problem, folder, communicator(problem, comm), resume, force, progress, FROM_SCRATCH)


def run(
    problem: Problem,
    folder: Path | None,
    comm: Comm,
    resume: bool,
    force: bool,
    progress: Reporter | None,
    reuse: Reuse,
    on_phase: PhaseListener = ignore_phases,
) -> Solution:
    """As `solve`, with what earlier runs have built. A mesh among that does not adapt."""
    require_resumable(resume, force, folder)
    on_phase("setting up, and compiling the first time", None)
    job = _Job(problem, folder, comm, resume, progress, on_phase, reuse, time.perf_counter())
    with ExitStack() as lock, one_thread_per_rank():
        if folder:
            on_root(comm, lambda: claim(folder, lock, may_exist=resume or force))
        if problem.adaptation and not reuse.elements:
            from app.runs.adapting import Adapter

            job.adapter = Adapter(problem, comm, folder if resume else None)
        while (outcome := job.on_next_mesh()) is None:
            pass
    record, failure = outcome
    if isinstance(failure, ToleranceError):
        failure.solution = Solution(record)
    if failure:
        raise failure
    return Solution(record)


def communicator(problem: Problem, comm: Comm | None) -> Comm:
    """That of the user's own mesh, or else the given one, or else the world."""
    own = getattr(problem.case.mesh.domain, "comm", None)
    if own is None:
        return MPI.COMM_WORLD if comm is None else comm
    if comm is not None and comm.Compare(own) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("comm differs from the communicator of mesh.domain; leave it out")
    return own


@dataclass
class _Job:
    """One run. Without an adapter it has one mesh."""

    problem: Problem
    folder: Path | None
    comm: Comm
    resume: bool
    progress: Reporter | None
    on_phase: PhaseListener
    reuse: Reuse
    started: float
    adapter: "Adapter | None" = None

    def on_next_mesh(self) -> tuple[Record, BaseException | None] | None:
        """The published results with what ended them early, or None if another pass is due."""
        with Resources() as resources:
            if (discretisation := self._discretised(resources)) is None:
                return None
            recorder = self._recorder(discretisation)
            record, failure = self._marched(discretisation, recorder)
            if self.adapter and isinstance(failure, ToleranceError):
                if self.adapter.refines_after_failure(discretisation, failure):
                    return None
            elif self.adapter and not failure:
                try:
                    if not self._is_last_pass(discretisation, recorder, record):
                        return None
                except ToleranceError as error:
                    failure = error
                    record.summary.update(status="failed", message=str(error))
            # A second fault, such as the disk still being full, must not hide the first.
            with suppress(InputError) if failure else nullcontext():
                self._measure(discretisation, recorder, record)
            record.summary["seconds"] = self.comm.bcast(time.perf_counter() - self.started)
            self.on_phase("writing the results", None)
            with suppress(InputError) if failure else nullcontext():
                _publish(self.problem.case.output, recorder.store, record)
        return record, failure

    def _discretised(self, resources: ExitStack) -> Discretisation | None:
        """None if the mesh has turned out too coarse to be worth a pass."""
        adapter = self.adapter
        try:
            reuse = self.reuse._replace(elements=adapter.elements) if adapter else self.reuse
            discretisation = discretise(self.problem, self.comm, resources, reuse)
        except ToleranceError as failure:
            if adapter and adapter.refines_after_failure(None, failure):
                return None
            raise
        return None if adapter and adapter.refines_for_data(discretisation) else discretisation

    def _recorder(self, discretisation: Discretisation) -> Recorder:
        settings, adapter = plan(self.problem, discretisation.systems), self.adapter
        settings = adapter.planned(settings) if adapter else settings
        recorder = Recorder(
            self.problem, discretisation, settings, self.folder, adapter.state if adapter else None
        )
        if self.resume:
            recorder.resume()
        else:
            recorder.start(recorder.settings)
        self.resume = False
        return recorder

    def _marched(
        self, discretisation: Discretisation, recorder: Recorder
    ) -> tuple[Record, BaseException | None]:
        def report(progress: Progress) -> None:
            assert self.progress
            mesh_pass = len(self.adapter.state.passes) + 1 if self.adapter else 0
            self.progress(progress._replace(mesh_pass=mesh_pass, unknowns=discretisation.layout.dofs))

        status, failure, findings = "ok", None, Findings(None, [])
        try:
            findings = march(self.problem, discretisation, recorder, report if self.progress else None)
        except (InputError, ToleranceError, Interrupted) as error:
            status, failure = "interrupted" if isinstance(error, Interrupted) else "failed", error
        message = str(failure) if status == "failed" else None
        summary = summarise(recorder.description, recorder.sub_problems, status, message, self.comm.size)
        summary["time_error_estimate"] = findings.time_error_estimate
        summary["warnings"] += findings.warnings
        elements = discretisation.elements
        return Record(
            recorder.description, recorder.sub_problems, summary, elements, self.comm, self.folder
        ), failure

    def _is_last_pass(self, discretisation: Discretisation, recorder: Recorder, record: Record) -> bool:
        assert self.adapter
        adapter, summary, steps = self.adapter, record.summary, record.steps
        found = space_check.estimate(
            self.problem, discretisation, recorder.settings, steps, adapter.state.goal, self.on_phase
        )
        summary |= found.as_summary()
        summary["warnings"] += found.warnings
        summary["total_error_estimate"] = total_error_estimate(summary, record.description)
        in_time = error_in_time(summary) or 0.0
        try:
            return adapter.is_done(discretisation, recorder.settings, found, in_time, record.size)
        finally:
            summary["mesh_passes"] = [one._asdict() for one in adapter.state.passes]

    def _measure(self, discretisation: Discretisation, recorder: Recorder, record: Record) -> None:
        problem, settings, summary = self.problem, recorder.settings, record.summary
        if problem.exact_solutions and summary["steps"] and summary["status"] != "interrupted":
            self.on_phase("comparing with the exact solution", None)
            summary["max_error"] = max_error(problem, discretisation, settings.method, record)
        if summary["status"] == "ok" and not self.adapter and space_check.is_wanted(problem, summary["dofs"]):
            try:
                summary |= space_check.estimate(
                    problem, discretisation, settings, record.steps, None, self.on_phase
                ).as_summary()
            except (InputError, ToleranceError) as error:  # the solution itself stands
                summary["message"] = f"the space check failed: {error}"
        summary["warnings"] += space_warnings(summary)
        if summary["status"] == "ok":
            summary["warnings"] += small_species_warnings(record)
            summary["total_error_estimate"] = total_error_estimate(summary, record.description)


def _publish(output: Output, store: Store | None, record: Record) -> None:
    """summary.json comes last, so that its status vouches for the other files."""
    folder = record.folder
    if not (folder and store):
        return
    on_root(record.comm, lambda: exports.write_series(record, folder))
    if record.summary["status"] != "interrupted":  # whoever sent the signal is waiting
        if record.description.adaptation:
            exports.write_mesh(record, folder)
        if output.fields and record.elements and record.output_times:
            exports.write_fields(record, folder)
        if output.report:
            write_report(record, folder)
    store.close(record.summary)
    on_root(record.comm, lambda: exports.write_json(folder / "summary.json", record.summary))
