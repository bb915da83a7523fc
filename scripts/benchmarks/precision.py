"""Work against precision: subdiffx beside its peers, with errors measured alike over all time."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import app
from scripts.benchmarks.cases import ALPHA, BREAKPOINTS, System, moving_system, pulses_system
from scripts.benchmarks.hand_loops import Scheme, run_loop
from scripts.benchmarks.method_of_lines import run_bdf
from scripts.benchmarks.nonlinear_cases import case_file, drops_system, turing_system
from scripts.benchmarks.pycaputo_peer import run_pycaputo
from scripts.benchmarks.reference import (
    Reference,
    converged_reference,
    nodal_values,
    node_coordinates,
    pulses_reference,
    scalar_reference,
)

# (seconds, error), from loose to tight
type Curve = list[tuple[float, float]]

OURS = "subdiffx"
LOOP_CELLS = 30
_SMALL = {"mesh.cells": [LOOP_CELLS] * 2}
_ALIKHANOV, _L1 = "Alikhanov loop", "L1 loop"


def _curve(run: Callable[..., tuple[float, float]], settings: Iterable[float], patience: float) -> Curve:
    """Each point is the best of as many runs, up to 15, as fit into about `patience` seconds."""
    curve = []
    for setting in settings:
        first = run(setting)
        repeats = min(int(patience / first[0]), 14)
        curve.append(min([first, *(run(setting) for _ in range(repeats))]))
    return curve


def _ours_without_mesh(reference: Reference, tolerance: float) -> tuple[float, float]:
    source = " + ".join(f"H(t - {time!r})" for time in BREAKPOINTS)
    equation = {"alpha": ALPHA, "final_time": 1, "reaction": 1, "source": source}
    problem = app.Problem(equation=equation, mesh={"shape": "point"}, solver={"tolerance": tolerance})
    start = perf_counter()
    solution = app.solve(problem)
    seconds = perf_counter() - start
    values = solution.probes(np.array(BREAKPOINTS)[reference.pieces], reference.offsets)
    return seconds, float(np.abs(values - reference.values).max())


def _ours(
    case: str, overrides: dict[str, Any], reference: Reference, tolerance: float
) -> tuple[float, float]:
    start = perf_counter()
    solution = _solved(case, overrides, tolerance)
    seconds = perf_counter() - start
    values = nodal_values(solution, reference.coordinates, reference.pieces, reference.offsets)
    return seconds, float(np.abs(values - reference.values).max())


def _solved(case: str, overrides: dict[str, Any], tolerance: float) -> app.Solution:
    problem = app.read_case(case, overrides | {"output.history": True, "solver.space_check": False})
    key = "relative_tolerance" if problem.case.solver.relative_tolerance else "tolerance"
    return app.solve(problem.replace({f"solver.{key}": tolerance}))


def scalar_curves() -> dict[str, Curve]:
    tolerances = (1e-2, 1e-3, 2e-4, 1e-4, 1e-5, 1e-6, 1e-7, 2e-8, 4e-9, 1e-9)
    return {
        OURS: _curve(partial(_ours_without_mesh, scalar_reference()), tolerances, 0.5),
        "pycaputo PECE": _curve(partial(run_pycaputo, "pece"), (20, 40, 80, 120, 160, 320), 0.5),
        "pycaputo trapezoidal": _curve(
            partial(run_pycaputo, "trapezoidal"), (20, 40, 80, 120, 160, 320), 0.5
        ),
        "pycaputo L1": _curve(partial(run_pycaputo, "l1"), (50, 200, 700, 2000, 5000), 0.5),
    }


def loop_curves() -> dict[str, Curve]:
    reference, system = pulses_reference(LOOP_CELLS, times_per_piece=250), partial(pulses_system, LOOP_CELLS)
    # Tuned for the least time to errors of 1e-4 and 3e-5. The gradings exceed those that nodal errors need
    # (4 and 5), as the error inside the first steps counts and U soon levels off.
    # L2-1sigma takes fewer steps and factorises twice per rung, so a coarser ladder pays.
    l1, alikhanov = Scheme(False, grading=8, ladder_ratio=1.5), Scheme(True, grading=9, ladder_ratio=3)
    return {
        OURS: _curve(partial(_ours, "pulses-2d", _SMALL, reference), (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 3e-7), 3),
        _ALIKHANOV: _curve(
            partial(run_loop, alikhanov, system, reference), (30, 85, 200, 500, 1200, 3000), 3
        ),
        _L1: _curve(partial(run_loop, l1, system, reference), (60, 200, 600, 1500), 3),
    }


def _against_loops(
    case: str,
    overrides: dict[str, Any],
    system: Callable[[], System],
    tolerances: Sequence[float],
    loops: Mapping[str, tuple[Scheme, Sequence[int]]],
) -> dict[str, Curve]:
    """The last of the tolerances gives the reference. Each loop comes with its numbers of steps."""
    reference = converged_reference(_solved(case, overrides, tolerances[-1]), system().coordinates)
    return {OURS: _curve(partial(_ours, case, overrides, reference), tolerances[:-1], 3)} | {
        name: _curve(partial(run_loop, scheme, system, reference), counts, 3)
        for name, (scheme, counts) in loops.items()
    }


def moving_curves() -> dict[str, Curve]:
    loops = {_ALIKHANOV: (Scheme(True, grading=7, ladder_ratio=4, graded_share=0.3), (40, 100, 300, 1000))}
    system = partial(moving_system, LOOP_CELLS)
    return _against_loops("moving-2d", _SMALL, system, (1e-2, 1e-3, 1e-4, 1e-5, 1e-7), loops)


def drops_curves() -> dict[str, Curve]:
    loops = {
        _ALIKHANOV: (Scheme(True, grading=2, ladder_ratio=3, graded_share=0.15), (800, 2400, 7200)),
        _L1: (Scheme(False, grading=2, ladder_ratio=2), (1000, 4000)),
    }
    return _against_loops(case_file("drops"), {}, drops_system, (1e-2, 1e-3, 3e-5, 1e-7), loops)


def turing_curves() -> dict[str, Curve]:
    loops = {_ALIKHANOV: (Scheme(True, grading=2, ladder_ratio=3, jacobians=50), (300, 500, 1500, 4500))}
    return _against_loops(case_file("turing"), {}, turing_system, (1e-2, 1e-4, 1e-7), loops)


def filling_sites_curves() -> dict[str, Curve]:
    """Each method's time error is measured on its own mesh."""
    case = case_file("filling-sites")
    converged = _solved(case, {}, 1e-6)
    reference = converged_reference(converged, node_coordinates(converged))
    return {
        OURS: _curve(partial(_ours, case, {}, reference), (1e-3, 1e-5), 3),
        "SciPy BDF": _curve(run_bdf, (1e-3, 1e-4, 1e-5, 1e-6, 1e-7), 3),
    }


def seconds_at(curve: Curve, error: float) -> float | None:
    """Interpolated between the two runs around that error; None if no run reaches it."""
    for index, (seconds, reached) in enumerate(curve):
        if reached <= error:
            looser_seconds, looser = curve[max(index - 1, 0)]
            logs = np.log([[reached, looser], [seconds, looser_seconds]])
            return float(np.exp(np.interp(np.log(error), *logs)))
    return None


def best_peer(curves: dict[str, Curve], error: float) -> tuple[float, str] | None:
    times = [(seconds_at(curve, error), name) for name, curve in curves.items() if name != OURS]
    return min(((seconds, name) for seconds, name in times if seconds), default=None)


def plot(panels: dict[str, dict[str, Curve]], path: Path) -> None:
    figure = Figure(figsize=(10, 2 * len(panels)), layout="constrained")
    for axes, (title, curves) in zip(
        figure.subplots(len(panels) // 2, 2).ravel(), panels.items(), strict=True
    ):
        for name, curve in curves.items():
            seconds, errors = zip(*curve, strict=True)
            axes.loglog(errors, seconds, "o-", ms=4, lw=2.5 if name == OURS else 1.2, label=name)
        axes.set(title=title, xlabel="measured error, over all time", ylabel="seconds")
        axes.invert_xaxis()
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(path, dpi=100, metadata={"Software": None})
