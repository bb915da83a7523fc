"""The public `fit`: from a case with a [fit] table to the best values, their errors and their files."""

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
from app.results.outputs import CHECKPOINT, FIT
from app.results.ownership import remove_own
from app.runs.interrupts import Interrupts
from app.runs.resuming import require_resumable
from app.runs.solve import communicator, solve
from app.space.meshes.memory import sharing_nodes
from app.studies.fit import files
from app.studies.fit.accuracy import ErrorControl
from app.studies.fit.findings import Summary, fit_verdict, summarise_fit, unfinished
from app.studies.fit.inverse import InverseProblem
from app.studies.fit.misfit import Evaluation, Misfit
from app.studies.fit.noise import Noise
from app.studies.fit.search import Search


class FitProgress(NamedTuple):
    """What the `progress` of `fit` gets: the solves so far, and the best point's RMS residual and values."""

    solves: int
    rms: float
    values: dict[str, float]


@dataclass(frozen=True)
class Fit:
    """The result of `fit`. `print` gives the parameters with their errors, and any warnings.

    Attributes:
        summary: The contents of fit.json as a dictionary, such as `status`, `rms` and `correlation`.
        problem: The `Problem` with the best values, ready for `solve`.
        folder: The `Path` of the results folder, or None if nothing was written.
    """

    summary: Summary
    problem: Problem
    folder: Path | None

    @property
    def parameters(self) -> dict[str, dict[str, Any]]:
        """For each name in `fit.vary`: its `value`, `standard_error`, and 95 % `interval` as [low, high].

        The last two are None if the data do not determine the parameter.
        """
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
    """Fits the parameters in the problem's `fit.vary` to its `fit.data` by least squares. Collective.

    Args:
        problem: A problem with a `fit` table. Its own values are where the search starts.
        out: The results folder. Without it nothing is written.
        resume: Go on from the best point that an earlier fit of the same case and data left in `out`.
        force: Overwrite the results of an earlier fit in `out`.
        comm: The MPI communicator; by default that of the problem's own mesh, or else `MPI.COMM_WORLD`.
        progress: Called on every rank at each new best point, with an object that has `solves` (so far),
            `rms` (of the residuals) and `values` (by the names in `fit.vary`).

    Returns:
        The converged fit, with its `parameters`, `summary`, best `problem` and `folder`.

    Raises:
        InputError: On all ranks, if the case, its data or the folder cannot be used.
        ToleranceError: On all ranks, if the fit fails. Its `fit` holds the best point, if there is one.
        KeyboardInterrupt: On SIGINT or SIGTERM. With `out`, the best point so far is kept for `resume`.
    """
    started = time.perf_counter()
    folder, comm = None if out is None else Path(out), communicator(problem, comm)
    require_resumable(resume, force, folder)
    # A user's own mesh is spread over the ranks already, so they take each solve together.
    workers, solvers = (comm, MPI.COMM_SELF) if problem.case.mesh.domain is None else (MPI.COMM_SELF, comm)
    with ExitStack() as lock, one_thread_per_rank(), sharing_nodes(workers):
        with together(workers):
            inverse = InverseProblem(problem, solvers)
        start, solves = inverse.unknowns.start, 0
        if folder:
            start, solves = on_root(comm, lambda: _begin(inverse, folder, lock, resume, force))
        with Interrupts() as interrupts:
            misfit, noise = Misfit(inverse, workers, solvers, interrupts), Noise(inverse)
            misfit.solves = solves

            def announce(best: Evaluation) -> None:
                if folder:
                    point = best.point.tolist()
                    state = {"digest": inverse.digest, "point": point, "solves": misfit.solves}
                    on_root(comm, lambda: write_json(folder / CHECKPOINT, state))
                if progress:
                    rms = float(np.sqrt(np.mean(best.residuals**2)))
                    progress(FitProgress(misfit.solves, rms, inverse.unknowns.by_name(best.point)))

            search = Search(misfit, noise, announce)
            try:
                outcome, of_accuracy = ErrorControl(search, misfit, noise).run(start)
                summary = summarise_fit(misfit, noise, outcome)
            except (InputError, ToleranceError, Interrupted) as error:
                if folder:
                    message = None if isinstance(error, Interrupted) else str(error)
                    status = "interrupted" if message is None else "failed"
                    summary = unfinished(status, message, len(noise.levels), misfit.solves)
                    on_root(comm, lambda: write_json(folder / "fit.json", summary))
                raise
        summary["warnings"] += of_accuracy
        if summary["message"] and misfit.latest_refusal:
            summary["message"] += f" (some trials were refused: {misfit.latest_refusal})"
        best = _best_problem(inverse, noise, outcome.best)
        if folder:
            summary["warnings"] += _run_warnings(best, folder / "best", comm)
        summary["seconds"] = comm.bcast(time.perf_counter() - started)
        if folder:
            on_root(comm, lambda: files.write_fit(inverse, outcome.best, best, summary, folder))
    if summary["status"] != "ok":
        failure = ToleranceError(summary["message"])
        failure.fit = Fit(summary, best, folder)
        raise failure
    return Fit(summary, best, folder)


def _begin(
    inverse: InverseProblem, folder: Path, lock: ExitStack, resume: bool, force: bool
) -> tuple[Array, int]:
    """Claims and clears the folder. Returns the start and the solves so far, resumed if asked for."""
    files.claim_folder(inverse, folder, lock, resume, force)
    start, solves, stored = inverse.unknowns.start, 0, None
    with suppress(OSError, ValueError, KeyError, TypeError):
        state = json.loads((folder / CHECKPOINT).read_bytes())
        point = np.array(state["point"], dtype=float).reshape(start.shape)
        stored = state["digest"], point, int(state["solves"])
    if resume and stored:
        if stored[0] != inverse.digest:
            raise InputError(
                "--resume: the case or its data changed since the stored fit; use --force or another --out"
            )
        start, solves = stored[1:]
    remove_own(folder, FIT, but=[CHECKPOINT] * resume)
    rows = sum(len(table.times) for table in inverse.tables)
    write_json(folder / "fit.json", unfinished("interrupted", None, rows, solves))
    return start, solves


def _best_problem(inverse: InverseProblem, noise: Noise, best: Evaluation) -> Problem:
    """The problem with the best values, and the fit's own tolerance unless the case states an accuracy."""
    problem, solver = inverse.at(best.point), inverse.problem.case.solver
    if solver.tolerance or solver.relative_tolerance or solver.norm != "max":
        return problem
    keys = {"solver.tolerance": float(f"{min(noise.tolerances(best)):.2g}")}
    do_probes_suffice = all(one.mesh and not one.mesh.refinements for one in best.solved)
    do_probes_suffice &= all(one.adapts_to == "probes" for one in inverse.experiments)
    return problem.replace(keys | ({"mesh.adapt": "probes"} if do_probes_suffice else {}))


def _run_warnings(best: Problem, folder: Path, comm: Comm) -> list[str]:
    """Solves the best problem into the folder, and returns its warnings. A failure becomes a warning."""
    try:
        return list(solve(best, folder, force=True, comm=comm).summary["warnings"])
    except ToleranceError as error:
        return [f"The run in best/ failed: {error}."]
