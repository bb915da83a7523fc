"""The entry point: from a problem to a solution, and to its files."""

import time
from collections.abc import Callable
from contextlib import ExitStack, nullcontext, suppress
from pathlib import Path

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
from app.results.summary import summarise, total_error_estimate
from app.runs import space_check
from app.runs.exact_error import max_error
from app.runs.marching import Findings, march
from app.runs.planning import plan
from app.runs.progress import Progress
from app.runs.recorder import Recorder
from app.space.discretisation import Discretisation
from app.space.discretise import discretise
from app.space.solvers.basis import SharedBasis
from app.stepping.course import Course


def solve(
    problem: Problem,
    out: str | Path | None = None,
    *,
    resume: bool = False,
    force: bool = False,
    comm: Comm | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Solution:
    """Solves the problem so that its time error is within the reported bound at every instant.

    Results go to the folder `out`, or stay in memory. `comm` is the communicator of the user's mesh if there
    is one, else `MPI.COMM_WORLD` by default. `progress` is called on every rank after each step.
    Raises InputError, or ToleranceError with the steps so far as its `solution`, on all ranks alike.
    """
    folder = None if out is None else Path(out)
    if resume and (force or folder is None):
        raise InputError("--resume continues the results in the folder given by --out, and excludes --force")
    return run(problem, folder, _communicator(problem, comm), resume, force, progress, None)


def run(
    problem: Problem,
    folder: Path | None,
    comm: Comm,
    resume: bool,
    force: bool,
    progress: Callable[[Progress], None] | None,
    shared: SharedBasis | None,
) -> Solution:
    """As `solve`, with a small basis that earlier runs may have built."""
    started = time.perf_counter()
    with ExitStack() as lock, Resources() as resources, one_thread_per_rank():
        if folder:
            on_root(comm, lambda: claim(folder, lock, may_exist=resume or force))
        discretisation = discretise(problem, comm, resources, shared)
        recorder = Recorder(problem, discretisation, plan(problem, discretisation.systems), folder)
        if resume:
            recorder.resume()
        else:
            recorder.start(recorder.course)
        status, failure, findings = "ok", None, Findings(None, [])
        try:
            findings = march(problem, discretisation, recorder, progress)
        except (InputError, ToleranceError, Interrupted) as error:
            status, failure = "interrupted" if isinstance(error, Interrupted) else "failed", error
        message = str(failure) if status == "failed" else None
        summary = summarise(recorder.description, recorder.tracks, status, message, comm.size)
        summary["time_error_estimate"] = findings.time_error_estimate
        summary["warnings"] += findings.warnings
        record = Record(recorder.description, recorder.tracks, summary, discretisation.elements, comm, folder)
        # A second fault, such as the disk still being full, must not hide the first.
        with suppress(InputError) if failure else nullcontext():
            _measure(problem, discretisation, recorder.course, record)
        summary["seconds"] = comm.bcast(time.perf_counter() - started)
        with suppress(InputError) if failure else nullcontext():
            _publish(problem.case.output, recorder.store, record)
    if isinstance(failure, ToleranceError):
        failure.solution = Solution(record)
    if failure:
        raise failure
    return Solution(record)


def _communicator(problem: Problem, comm: Comm | None) -> Comm:
    own = getattr(problem.case.mesh.domain, "comm", None)
    if own is None:
        return MPI.COMM_WORLD if comm is None else comm
    if comm is not None and comm.Compare(own) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("comm differs from the communicator of mesh.domain; leave it out")
    return own


def _measure(problem: Problem, discretisation: Discretisation, course: Course, record: Record) -> None:
    summary = record.summary
    if problem.exact_solutions and summary["steps"] and summary["status"] != "interrupted":
        summary["max_error"] = max_error(problem, discretisation, course.method, record)
    if summary["status"] != "ok":
        return
    if space_check.is_wanted(problem, discretisation):
        try:
            summary |= space_check.estimate(problem, discretisation, course, record.steps).as_summary()
            summary["warnings"] += space_warnings(summary)
        except (InputError, ToleranceError) as error:  # the solution itself stands
            summary["message"] = f"the space check failed: {error}"
    summary["total_error_estimate"] = total_error_estimate(summary, record.description.dimension)


def _publish(output: Output, store: Store | None, record: Record) -> None:
    """summary.json comes last, so that its status vouches for the other files."""
    folder = record.folder
    if not (folder and store):
        return
    on_root(record.comm, lambda: exports.write_series(record, folder))
    if record.summary["status"] != "interrupted":  # whoever sent the signal is waiting
        if output.fields and record.elements and record.output_times:
            exports.write_fields(record, folder)
        if output.report:
            write_report(record, folder)
    store.close(record.summary)
    on_root(record.comm, lambda: exports.write_json(folder / "summary.json", record.summary))
