"""Work against precision: subdiffx beside its peers, with errors measured alike over all time."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import KDTree

import app
from scripts.benchmarks.cases import ALPHA, BREAKPOINTS
from scripts.benchmarks.hand_loops import run_loop
from scripts.benchmarks.pycaputo_peer import run_pycaputo
from scripts.benchmarks.reference import Reference, pulses_reference, scalar_reference

# (seconds, error), from loose to tight
type Curve = list[tuple[float, float]]

OURS = "subdiffx"
LOOP_CELLS = 30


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


def _ours_in_2d(reference: Reference, tolerance: float) -> tuple[float, float]:
    start = perf_counter()
    overrides = {"mesh.cells": [LOOP_CELLS] * 2, "solver.tolerance": tolerance, "output.history": True}
    solution = app.solve(app.read_case("pulses-2d", overrides))
    seconds = perf_counter() - start
    nodes = solution.function(0).function_space.tabulate_dof_coordinates()[:, :2]
    _, order = KDTree(nodes).query(reference.coordinates)
    instants = zip(np.array(BREAKPOINTS)[reference.pieces], reference.offsets, strict=True)
    values = np.array([solution.function(*instant).x.array[order] for instant in instants])
    return seconds, float(np.abs(values - reference.values).max())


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
    reference = pulses_reference(LOOP_CELLS, times_per_piece=250)

    def loop(scheme: str, steps: int) -> tuple[float, float]:
        return run_loop(scheme, LOOP_CELLS, steps, reference)

    return {
        OURS: _curve(partial(_ours_in_2d, reference), (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 3e-7), 3),
        "Alikhanov loop": _curve(partial(loop, "alikhanov"), (30, 85, 200, 500, 1200, 3000), 3),
        "L1 loop": _curve(partial(loop, "l1"), (60, 200, 600, 1500), 3),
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
    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, (title, curves) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        for name, curve in curves.items():
            seconds, errors = zip(*curve, strict=True)
            axes.loglog(errors, seconds, "o-", ms=4, lw=2.5 if name == OURS else 1.2, label=name)
        axes.set(title=title, xlabel="measured error, over all time", ylabel="seconds")
        axes.invert_xaxis()
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(path, dpi=100, metadata={"Software": None})
