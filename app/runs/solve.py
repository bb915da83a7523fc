"""The entry point: from a problem to a solution, and to its files."""

import time
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import asdict
from pathlib import Path

from mpi4py import MPI

from app.errors import InputError, Interrupted, ToleranceError
from app.parallel import Comm, Resources, on_root, one_thread_per_rank
from app.problem.problem import Problem
from app.problem.schema import Output
from app.results import exports
from app.results.outputs import run_outputs
from app.results.ownership import claim
from app.results.record import Record
from app.results.report.page import write_report
from app.results.solution import Solution
from app.results.space_verdict import space_warnings
from app.results.store.store import Store
from app.results.summary import total_error_estimate
from app.runs import space_check
from app.runs.driver import Driver
from app.runs.exact_error import max_error
from app.runs.negative_values import negative_value_warnings
from app.runs.progress import Monitor, PhaseListener, Reporter
from app.runs.recorder import Recorder
from app.runs.resuming import require_resumable
from app.runs.tolerances import small_species_warnings
from app.space.discretisation import FROM_SCRATCH, Reuse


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

    Args:
        problem: The equation, its mesh and the options, from `Problem` or `read_case`.
        out: The results folder. Without one nothing is written, and the steps stay in memory.
        resume: Whether to continue the run that is stored in `out`, possibly to a later final time.
        force: Whether to replace the results in `out`.
        comm: The ranks that solve together; by default those of the user's own mesh, or else all.
        progress: Called on every rank after each step, with a `Progress`.

    Raises InputError, or ToleranceError with the steps so far as its `solution`, on all ranks alike.
    """
    folder = None if out is None else Path(out)
    return run(problem, folder, communicator(problem, comm), resume, force, progress)


def run(
    problem: Problem,
    folder: Path | None,
    comm: Comm,
    resume: bool,
    force: bool,
    progress: Reporter | None,
    reuse: Reuse = FROM_SCRATCH,
    on_phase: PhaseListener | None = None,
) -> Solution:
    """Does the work of `solve`, reusing what earlier runs have built. A mesh in `reuse` does not adapt."""
    require_resumable(resume, force, folder)
    monitor, started = Monitor(comm, progress, on_phase), time.perf_counter()
    monitor.phase("setting up, and compiling the first time", None)
    with ExitStack() as lock, one_thread_per_rank(), Resources() as resources:
        if folder:
            on_root(comm, lambda: claim(folder, run_outputs(problem), lock, may_exist=resume or force))
        integrator, error = Driver(problem, folder, resume, reuse, monitor).run(resources)
        record, summary, integrator.entry.kept = integrator.record, integrator.record.summary, True
        if isinstance(error, Interrupted):
            summary["status"] = "interrupted"
        elif error:
            summary.update(status="failed", message=str(error))
        # A second fault, such as the disk still being full, must not hide the first.
        second_fault = suppress(InputError) if error else nullcontext()
        with second_fault:
            _measure_errors(integrator.recorder, record, monitor)
        attempts = [asdict(one) for one in monitor.integrations]
        summary["seconds"], summary["attempts"] = comm.bcast((time.perf_counter() - started, attempts))
        monitor.phase("writing the results", None)
        with second_fault:
            _publish(problem.case.output, integrator.recorder.store, record)
    if isinstance(error, ToleranceError):
        error.solution = Solution(record)
    if error:
        raise error
    return Solution(record)


def communicator(problem: Problem, comm: Comm | None) -> Comm:
    """The communicator of the user's own mesh, or else the given one, or else the world."""
    own = getattr(problem.case.mesh.domain, "comm", None)
    if own is None:
        return MPI.COMM_WORLD if comm is None else comm
    if comm is not None and comm.Compare(own) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("comm differs from the communicator of mesh.domain; leave it out")
    return own


def _measure_errors(recorder: Recorder, record: Record, monitor: Monitor) -> None:
    """Adds to the summary the error against an exact solution, that of a fixed mesh, and their warnings."""
    problem, summary = recorder.problem, record.summary
    if problem.exact_solutions and summary["steps"] and summary["status"] != "interrupted":
        monitor.phase("comparing with the exact solution", None)
        summary["max_error"] = max_error(problem, recorder.discretisation, recorder.settings.method, record)
    is_ok, of_columns = summary["status"] == "ok", []
    if is_ok and not record.description.adaptation and space_check.is_wanted(problem, summary["dofs"]):
        from app.runs.two_degrees import estimate_space_error

        try:
            found = estimate_space_error(recorder, None, monitor)
            summary |= found.as_summary()
            of_columns = found.warnings
        except (InputError, ToleranceError) as error:  # the solution itself stands
            summary["message"] = f"the space check failed: {error}"
    summary["warnings"] += space_warnings(summary, of_columns)
    if is_ok:
        summary["warnings"] += small_species_warnings(record) + negative_value_warnings(problem, record)
        summary["total_error_estimate"] = total_error_estimate(summary, record.description)


def _publish(output: Output, store: Store | None, record: Record) -> None:
    """Writes the results folder's files. summary.json comes last, so that its status vouches for the rest."""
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
