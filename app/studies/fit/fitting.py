"""The entry point: from a case with a [fit] table to the best values, and to their files."""

import json
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from app.errors import InputError, Interrupted, ToleranceError
from app.parallel import Comm, on_root, one_thread_per_rank, together
from app.problem.problem import Problem
from app.problem.times import Array
from app.results.exports import write_json
from app.results.folder import FIT_EXPORTS, claim, remove
from app.runs import space_check
from app.runs.interrupts import Interrupts
from app.runs.resuming import require_resumable
from app.runs.solve import communicator, solve
from app.studies.fit import files
from app.studies.fit.findings import Summary, fit_verdict, summarise_fit, unfinished
from app.studies.fit.misfit import Evaluation, Misfit
from app.studies.fit.noise import Noise
from app.studies.fit.search import Outcome, Search
from app.studies.fit.statement import Statement

_CHECKPOINT = "checkpoint.json"
# In standard errors: what a fixed mesh may move the fit by, without a warning.
_BY_THE_MESH = 0.5


class FitProgress(NamedTuple):
    """The best point so far."""

    solves: int
    rms: float
    values: dict[str, float]


@dataclass(frozen=True)
class Fit:
    """Made by `fit`: the contents of fit.json, the case with the best values, and the results folder."""

    summary: Summary
    problem: Problem
    folder: Path | None

    @property
    def parameters(self) -> dict[str, dict[str, Any]]:
        """By name: the `value`, `standard_error` and `interval`."""
        return dict(self.summary["parameters"])

    def __str__(self) -> str:
        return "\n".join(fit_verdict(self.summary))


def fit(
    problem: Problem,
    out: str | Path | None = None,
    *,
    resume: bool = False,
    force: bool = False,
    comm: Comm | None = None,
    progress: Callable[[FitProgress], None] | None = None,
) -> Fit:
    """Varies the numbers that the problem's `fit` table names, until its models match the data best.

    The arguments are those of `solve`. Raises InputError, or ToleranceError with the best point as its `fit`.
    """
    started = time.perf_counter()
    folder, comm = None if out is None else Path(out), communicator(problem, comm)
    require_resumable(resume, force, folder)
    # A user's own mesh is spread over the ranks already, so they take each solve together.
    workers, solvers = (comm, MPI.COMM_SELF) if problem.case.mesh.domain is None else (MPI.COMM_SELF, comm)
    with ExitStack() as lock, one_thread_per_rank():
        with together(workers):
            statement = Statement(problem, solvers)
        start, solves = statement.unknowns.start, 0
        if folder:
            start, solves = on_root(comm, lambda: _begin(statement, folder, lock, resume, force))
        with Interrupts() as interrupts:
            misfit, noise = Misfit(statement, workers, solvers, interrupts), Noise(statement)
            misfit.solves = solves

            def announce(best: Evaluation) -> None:
                if folder:
                    point = best.point.tolist()
                    state = {"digest": statement.digest, "point": point, "solves": misfit.solves}
                    on_root(comm, lambda: write_json(folder / _CHECKPOINT, state))
                if progress:
                    rms = float(np.sqrt(np.mean(best.residuals**2)))
                    progress(FitProgress(misfit.solves, rms, statement.unknowns.by_name(best.point)))

            search = Search(misfit, noise, announce)
            try:
                outcome = search.run(start)
            except (InputError, ToleranceError, Interrupted) as error:
                if folder:
                    message = None if isinstance(error, Interrupted) else str(error)
                    status = "interrupted" if message is None else "failed"
                    summary = unfinished(status, message, len(noise.levels), misfit.solves)
                    on_root(comm, lambda: write_json(folder / "fit.json", summary))
                raise
            of_mesh = _mesh_warnings(misfit, search, noise, outcome)
        summary = summarise_fit(statement, noise, outcome, misfit.solves)
        summary["warnings"] += of_mesh
        if summary["message"] and misfit.latest_refusal:
            summary["message"] += f" (some trials were refused: {misfit.latest_refusal})"
        best = _best_problem(statement, noise, outcome.best)
        if folder:
            summary["warnings"] += _run_warnings(best, folder / "best", comm)
        summary["seconds"] = comm.bcast(time.perf_counter() - started)
        if folder:
            on_root(comm, lambda: files.write_fit(statement, outcome.best, best, summary, folder))
    if summary["status"] != "ok":
        failure = ToleranceError(summary["message"])
        failure.fit = Fit(summary, best, folder)
        raise failure
    return Fit(summary, best, folder)


def _begin(
    statement: Statement, folder: Path, lock: ExitStack, resume: bool, force: bool
) -> tuple[Array, int]:
    """Claims the folder. Returns the point to start from, and the solves so far."""
    claim(folder, lock, may_exist=resume or force)
    start, solves, stored = statement.unknowns.start, 0, None
    with suppress(OSError, ValueError, KeyError, TypeError):
        state = json.loads((folder / _CHECKPOINT).read_bytes())
        point = np.array(state["point"], dtype=float).reshape(start.shape)
        stored = state["digest"], point, int(state["solves"])
    if resume and stored:
        if stored[0] != statement.digest:
            raise InputError(
                "--resume: the case or its data changed since the stored fit; use --force or another --out"
            )
        start, solves = stored[1:]
    if (folder / "summary.json").exists():
        raise InputError(f"{folder} holds the results of a run, not of a fit; choose another --out")
    remove(folder, FIT_EXPORTS if resume else (*FIT_EXPORTS, _CHECKPOINT))
    rows = sum(len(table.times) for table in statement.tables)
    write_json(folder / "fit.json", unfinished("interrupted", None, rows, solves))
    return start, solves


def _mesh_warnings(misfit: Misfit, search: Search, noise: Noise, outcome: Outcome) -> list[str]:
    """If elements of a higher degree would move the fit. A mesh that adapts has been tightened already."""
    problem, best = misfit.statement.problem, outcome.best
    spec, unknowns = problem.case.mesh, max(solved.unknowns for solved in best.solved)
    if problem.adaptation or not space_check.is_wanted(problem, unknowns):
        return []
    try:
        other = {"mesh.degree": spec.degree + 1 if spec.degree < 4 else 3}
        residuals = misfit.evaluate(best.point, noise.tolerances(best), best, None, other).residuals
        moved = search.step(best, residuals)[1]
    except (InputError, ToleranceError) as error:
        return [f"The effect of the mesh on the fit could not be checked: {error}."]
    if moved <= _BY_THE_MESH + outcome.left:
        return []
    return [
        f"The mesh is too coarse for these data: another degree moves the fit by about {moved:.2g} standard "
        "errors. Refine it, or set mesh.adapt = true."
    ]


def _best_problem(statement: Statement, noise: Noise, best: Evaluation) -> Problem:
    """With the fit's own accuracy, unless the case states one."""
    problem, solver = statement.at(best.point), statement.problem.case.solver
    if solver.tolerance or solver.relative_tolerance or solver.norm != "max":
        return problem
    keys = {"solver.tolerance": float(f"{min(noise.tolerances(best)):.2g}")}
    return problem.replace(keys | ({"mesh.adapt": "probes"} if problem.adaptation else {}))


def _run_warnings(best: Problem, folder: Path, comm: Comm) -> list[str]:
    """Runs the best case into the folder. The fit stands even if that fails."""
    try:
        return list(solve(best, folder, force=True, comm=comm).summary["warnings"])
    except ToleranceError as error:
        return [f"The run in best/ failed: {error}."]
