"""The entry point: from a problem to a solution, and to its files."""

import time
from collections.abc import Callable
from contextlib import ExitStack, nullcontext, suppress
from pathlib import Path

from mpi4py import MPI

from app.errors import InputError, Interrupted, ToleranceError
from app.parallel import Comm, Resources, on_root, one_thread_per_rank
from app.problem.problem import Problem
from app.results import exports
from app.results.folder import claim
from app.results.report.page import write_report
from app.results.solution import Solution
from app.results.summary import summarise, total_error_estimate
from app.runs import space_check
from app.runs.exact_error import max_error
from app.runs.marching import Findings, march
from app.runs.planning import plan
from app.runs.progress import Progress
from app.runs.recorder import Recorder
from app.space.discretisation import Discretisation, discretise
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
    started, folder = time.perf_counter(), None if out is None else Path(out)
    if resume and (force or folder is None):
        raise InputError("--resume continues the results in the folder given by --out, and excludes --force")
    comm = _communicator(problem, comm)
    with ExitStack() as lock, Resources() as resources, one_thread_per_rank():
        if folder:
            on_root(comm, lambda: claim(folder, lock, may_exist=resume or force))
        discretisation = discretise(problem, comm, resources)
        course = plan(problem, discretisation.system)
        recorder = Recorder(problem, discretisation, course, folder)
        if resume:
            recorder.resume()
        else:
            recorder.start(course)
        status, failure, findings = "ok", None, Findings(None, [])
        try:
            findings = march(problem, discretisation, recorder, progress)
        except (InputError, ToleranceError, Interrupted) as error:
            status, failure = "interrupted" if isinstance(error, Interrupted) else "failed", error
        message = str(failure) if status == "failed" else None
        summary = summarise(recorder.description, recorder.tracks, status, message, comm.size)
        summary["time_error_estimate"] = findings.time_error_estimate
        summary["warnings"] += findings.warnings
        solution = Solution(
            recorder.description, recorder.tracks, summary, discretisation.elements, comm, folder
        )
        # A second fault, such as the disk still being full, must not hide the first.
        with suppress(InputError) if failure else nullcontext():
            _measure(problem, discretisation, recorder.course, solution)
        summary["seconds"] = comm.bcast(time.perf_counter() - started)
        with suppress(InputError) if failure else nullcontext():
            _publish(problem, recorder, solution)
    if isinstance(failure, ToleranceError):
        failure.solution = solution
    if failure:
        raise failure
    return solution


def _communicator(problem: Problem, comm: Comm | None) -> Comm:
    own = getattr(problem.case.mesh.domain, "comm", None)
    if own is None:
        return MPI.COMM_WORLD if comm is None else comm
    if comm is not None and comm.Compare(own) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("comm differs from the communicator of mesh.domain; leave it out")
    return own


def _measure(problem: Problem, discretisation: Discretisation, course: Course, solution: Solution) -> None:
    summary = solution.summary
    if problem.exact_solutions and summary["steps"] and summary["status"] != "interrupted":
        summary["max_error"] = max_error(problem, discretisation, course.method, solution)
    if summary["status"] == "ok" and space_check.is_wanted(problem, discretisation):
        try:
            summary |= space_check.estimate(problem, discretisation, course, solution.steps).as_summary()
        except (InputError, ToleranceError) as error:  # the solution itself stands
            summary["message"] = f"the space check failed: {error}"
    if summary["status"] == "ok":
        summary["total_error_estimate"] = total_error_estimate(summary, solution._description.dimension)


def _publish(problem: Problem, recorder: Recorder, solution: Solution) -> None:
    """summary.json comes last, so that its status vouches for the other files."""
    folder, output, comm = solution.folder, problem.case.output, solution._comm
    if not (folder and recorder.store):
        return
    on_root(comm, lambda: exports.write_series(solution, folder))
    if solution.summary["status"] != "interrupted":  # whoever sent the signal is waiting
        if output.fields and solution._elements and solution._output_times:
            exports.write_fields(solution, folder)
        if output.report:
            write_report(solution, folder)
    recorder.store.close(solution.summary)
    on_root(comm, lambda: exports.write_json(folder / "summary.json", solution.summary))
