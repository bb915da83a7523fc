"""Repeats the experiments of Franz and Kopteva, arXiv:2401.01586, and sets their numbers beside ours."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mpi4py import MPI

from app.errors import ToleranceError
from app.parallel import Comm, on_root, together
from app.problem.case_file import read_case
from app.results.exports import write_csv
from app.results.folder import write_atomically
from app.results.outputs import PAPER, Outputs
from app.results.ownership import claim
from app.results.solution import Solution
from app.runs.solve import solve
from app.studies import paper_figures as figures

_JUMPS = (0, 1 / 3, 1 / 2, 3 / 4)
_EXACT = " + ".join(f"H(t - {s}) * (1 - ml(-(t - {s})**alpha, alpha))" for s in ("0", "1/3", "1/2", "3/4"))
_AS_IN_PAPER = {"solver.controller": "search", "solver.q": 1.2, "solver.space_check": False}
_TOLERANCES = {1: (1e-2, 1e-3), 2: (1e-2, 1e-3, 1e-4, 1e-5), 4: (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)}
_TOLERANCES[8] = _TOLERANCES[4]
_SHORTEST_CLASSICAL_STEP = 1e-14


def _run(case: str, overrides: dict[str, Any]) -> Solution:
    try:
        return solve(read_case(case, _AS_IN_PAPER | overrides), comm=MPI.COMM_SELF)
    except ToleranceError as error:
        if overrides.get("solver.strategy") != "classical":
            raise
        return error.solution


def _jumps(**solver: Any) -> Solution:
    settings = {f"solver.{key}": value for key, value in solver.items()}
    return _run("paper-jumps", {"equation.exact": f"({_EXACT}) * sin(x)"} | settings)


def _error_point(example: str, order: int, tolerance: float) -> figures.ErrorPoint:
    if example == "jumps":
        summary = _jumps(order=order, tolerance=tolerance).summary
    else:
        summary = _run("paper-growth", {"solver.order": order, "solver.tolerance": tolerance}).summary
    error, bound = summary["max_error"], summary["time_error_bound"]
    return figures.ErrorPoint(example, order, tolerance, error, bound, summary["steps"])


def reproduce(folder: Path, force: bool, comm: Comm) -> str:
    """Runs the paper's experiments over the ranks, writes figures and tables, and returns numbers.md."""
    with ExitStack() as resources:
        on_root(comm, lambda: claim(folder, Outputs(PAPER, PAPER.files), resources, may_exist=force))
        jobs = [
            (example, order, tolerance)
            for example in ("jumps", "growth")
            for order, tolerances in _TOLERANCES.items()
            for tolerance in tolerances
        ]
        with together(comm):
            mine = [_error_point(*job) for job in jobs[comm.rank :: comm.size]]
        points = sorted(point for share in comm.allgather(mine) for point in share)
        return on_root(comm, lambda: _write(folder, points))


def _write(folder: Path, points: list[figures.ErrorPoint]) -> str:
    jumps, powers, growth = _jumps(), _run("paper-powers", {}), _run("paper-growth", {})
    by_title = {"first example: jumps": jumps, "second example: powers": powers}
    images = {"solutions": figures.solutions(by_title)}
    for name, solution in (("jumps", jumps), ("growth", growth)):
        images[name] = figures.residual_and_errors(solution, [one for one in points if one.example == name])
    for name, image in images.items():
        write_atomically(folder / f"{name}.png", image)
    write_csv(folder / "errors.csv", figures.ErrorPoint._fields, points)
    rows = [("quantity", "paper", "subdiffx"), ("---",) * 3, *_jump_numbers(jumps), *_growth_numbers(growth)]
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    write_atomically(folder / "numbers.md", table + "\n")
    return table


def _outcome(solution: Solution) -> str:
    summary = solution.summary
    return f"{summary['steps']} steps, {summary['trials']} trials, error {summary['max_error']:.1e}"


def _jump_numbers(jumps: Solution) -> list[tuple[str, str, str]]:
    steps = jumps.summary["steps"]
    first_steps = ", ".join(f"{one.width:.1e}" for one in jumps.steps if one.start == 0 and one.breakpoint)
    stopped = _jumps(strategy="classical").summary
    forced = _jumps(strategy="classical", min_step=_SHORTEST_CLASSICAL_STEP).summary
    detected = _jumps(breakpoints="detect")
    miss = max(min(abs(found - time) for found in detected.summary["breakpoints"]) for time in _JUMPS)
    stop = f"stops at t = {stopped['reached_time']:.6f}, {stopped['steps']} steps"
    detection = f"{_outcome(detected)}; jumps missed by {miss:g}"
    return [
        ("Example 1: first step", "2.4e-10", f"{jumps.summary['first_step']:.1e}"),
        ("Example 1: first steps after the other jumps", "comparable", first_steps),
        ("Example 1: bound", "4e-4", f"{jumps.summary['time_error_bound']:.0e}"),
        ("Example 1: `shift`", "error below the bound", _outcome(jumps)),
        ("Example 1: `shift`, predictive controller", "", _outcome(_jumps(controller="predictive"))),
        ("Example 1: `barrier`", "", _outcome(_jumps(strategy="barrier"))),
        ("Example 1: `split`", "", _outcome(_jumps(strategy="split"))),
        (
            f"Example 1: `classical`, steps forced at {_SHORTEST_CLASSICAL_STEP:g}",
            "twice the steps",
            f"{forced['steps']} steps ({forced['steps'] / steps:.1f} times), "
            f"error {forced['max_error']:.1e}, no bound",
        ),
        ("Example 1: `classical`, no step forced", "", stop),
        ("Example 1: jumps detected", "virtually the same mesh", detection),
    ]


def _growth_numbers(growth: Solution) -> list[tuple[str, str, str]]:
    summary = growth.summary
    keys = {"equation.final_time": 10, "solver.growth": "mittag-leffler", "solver.weights": "normalized"}
    long_run = _run("paper-growth", keys)
    long_outcome = f"{_outcome(long_run)}, bound {long_run.summary['time_error_bound']:.0e}"
    return [
        ("Example 3: barrier terms", "5", str(len(summary["breakpoints"]))),
        ("Example 3: s₁", "0.3695", f"{summary['breakpoints'][1]:.4f}"),
        ("Example 3: error", "0.3504e-4", f"{summary['max_error'] / 1e-4:.4f}e-4"),
        ("Example 3: bound", "5e-4", f"{summary['time_error_bound']:.0e}"),
        ("Example 3 to T = 10, Mittag-Leffler barrier", "left open", long_outcome),
    ]
