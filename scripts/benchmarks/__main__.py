"""Prints the table of speed targets, and draws work against precision.

Run it on an otherwise idle machine.
"""

import argparse
import subprocess
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from statistics import median
from typing import Any

from threadpoolctl import threadpool_limits

import app
from app.examples import example_files
from scripts.benchmarks import adapting, precision
from scripts.benchmarks.floor import stationary_solve
from scripts.benchmarks.measuring import Measurement, command_seconds, fit_seconds, measure, report_cost
from scripts.benchmarks.nonlinear_cases import case_file

# What was measured, its figure, the target, and whether that is met (None if there is no target).
type Row = tuple[str, str, str, bool | None]

_MOST_SOLVES = 120  # stationary ones, to wait for a run


def _typical(runs: Iterable[Measurement]) -> Measurement:
    ordered = sorted(runs, key=lambda run: run.seconds)
    return ordered[len(ordered) // 2]


def _floor(dimension: int, cells: int, repeats: int, options: dict[str, Any] | None = None) -> float:
    stationary_solve(dimension, 2)
    return median(stationary_solve(dimension, cells, options) for _ in range(repeats))


def _against_floor(name: str, run: Measurement, floor: float, most: float) -> Row:
    ratio = run.seconds / floor
    figure = f"{ratio:.1f} stationary solves ({run.seconds:.1f} s / {floor:.2f} s; {run.steps} steps)"
    return f"`{name}`", figure, f"≤ {most:g}", ratio <= most


def _at_most(name: str, value: float, unit: str, most: float, detail: str = "") -> Row:
    return name, f"{value:.3g} {unit}" + f" ({detail})" * bool(detail), f"≤ {most:g}", value <= most


def two_dimensions() -> Iterator[Row]:
    # In turns, so that a slow spell of the machine hits both sides of a ratio.
    floors, runs = zip(*[(_floor(2, 100, 2), measure("pulses-2d")) for _ in range(3)], strict=True)
    floor, pulses = median(floors), _typical(runs)
    yield _against_floor("pulses-2d", pulses, floor, 4)
    tuned = _floor(2, 100, 3, {"mat_mumps_icntl_7": 6})
    figure = f"{pulses.seconds / tuned:.0f} stationary solves ({tuned:.2f} s)"
    yield "`pulses-2d`, floor with our MUMPS ordering", figure, "", None
    yield _at_most("`pulses-2d`, memory", pulses.gigabytes, "GB", 0.8)
    stored = measure("pulses-2d", {"output.history": True})
    yield _at_most("`pulses-2d`, stored results", stored.stored_megabytes, "MB", 60)
    large = measure("pulses-2d", {"mesh.cells": [317, 317]})
    name = f"`pulses-2d`, {large.dofs:,} unknowns: time"
    yield _at_most(name, large.seconds / pulses.seconds, "times", 13, f"{large.seconds:.0f} s")
    yield _at_most("the same: memory", large.gigabytes, "GB", 8)
    yield _against_floor("moving-2d", measure("moving-2d"), floor, 15)


def three_dimensions() -> Iterator[Row]:
    yield _against_floor("pulses-3d", measure("pulses-3d"), _floor(3, 16, 1), 3.5)


def whole_commands() -> Iterator[Row]:
    command_seconds("run", "tablet")  # compiles the forms
    yield _at_most(
        "`subdiffx run tablet`", median(command_seconds("run", "tablet") for _ in range(3)), "s", 6.7
    )
    yield (
        "the same, with no form compiled yet",
        f"{command_seconds('run', 'tablet', is_cold=True):.3g} s",
        "",
        None,
    )
    yield (
        "`subdiffx run tracer`",
        f"{min(command_seconds('run', 'tracer') for _ in range(2)):.3g} s",
        "",
        None,
    )
    for case, tolerance in (("tablet", 0.05), ("tracer", 1e-3)):
        lean = {"output.report": False, "output.fields": False, "mesh.adapt": False}
        solve, both = (
            measure(case, lean | {"solver.tolerance": tolerance, "solver.space_check": check}).seconds
            for check in (False, True)
        )
        detail = f"{both - solve:.2f} s / {solve:.2f} s"
        yield _at_most(f"`{case}`, the space check against the solve", both / solve - 1, "times", 1.5, detail)
    single = median(command_seconds("run", "pulses-2d") for _ in range(3))
    orders = ",".join(f"{0.3 + 0.06 * k:.2f}" for k in range(10))
    sweep = command_seconds("sweep", "pulses-2d", "--vary", f"equation.alpha={orders}")
    yield _at_most(
        "A sweep of ten α on `pulses-2d`", sweep / single, "runs", 5, f"{sweep:.1f} s / {single:.1f} s"
    )


def two_ranks(repeats: int) -> Iterator[Row]:
    for case in ("pulses-2d", "pulses-3d"):
        turns = [[command_seconds("run", case, ranks=ranks) for ranks in (1, 2)] for _ in range(repeats)]
        one, two = map(median, zip(*turns, strict=True))
        figure = f"{one / two:.2f} times faster ({one:.1f} s / {two:.1f} s)"
        yield f"`subdiffx run {case}` on 2 ranks", figure, "≥ 1.5", one >= 1.5 * two


def long_history() -> Iterator[Row]:
    short, long = (
        _typical(measure("pulse-train", {"equation.final_time": switches}) for _ in range(3))
        for switches in (100, 1000)
    )
    before, after = (1e3 * run.seconds / run.steps for run in (short, long))
    figure = f"{after / before:.2f} times ({after:.2f} ms; {long.steps:,} steps)"
    yield "`pulse-train`, 1000 switches against 100: time per step", figure, "≤ 1.5", after <= 1.5 * before
    figure = f"{1e3 * long.gigabytes:.0f} MB against {1e3 * short.gigabytes:.0f} MB"
    yield "the same: memory", figure, "nearly level", long.gigabytes <= 1.1 * short.gigabytes


def models() -> Iterator[Row]:
    for case, smaller in (("paper-jumps", {}), ("pulses-2d", {"mesh.cells": [30, 30]})):
        near, ordinary = (measure(case, smaller | {"equation.alpha": alpha}).steps for alpha in (0.99, 1))
        name = f"`{case}`, steps at α = 1 against 0.99"
        yield _at_most(name, ordinary / near, "times", 4 / 3, f"{ordinary} / {near}")
    terms = {"equation.terms": [{"alpha": 0.25, "weight": 0.5}, {"alpha": 0.1, "weight": 0.2}]}
    for case, size in (("pulse-train", {"equation.final_time": 100}), ("pulses-2d", {})):
        turns = [[measure(case, size | more).seconds for more in ({}, terms)] for _ in range(3)]
        one, three = map(median, zip(*turns, strict=True))
        yield _at_most(
            f"`{case}`, three terms against one", three / one, "times", 1.5, f"{three:.2f} s / {one:.2f} s"
        )


def species() -> Iterator[Row]:
    lost, gained = {"nonlinear": "2 * free - bound"}, {"nonlinear": "bound - 2 * free", "source": 0}
    immobile = gained | {"diffusion": 0}
    same_orders = {
        "two species, one immobile": {"species": {"free": lost, "bound": immobile}},
        "two mobile species": {"species": {"free": lost, "bound": gained}},
    }
    turns = [[measure("pulses-2d", more).seconds for more in ({}, *same_orders.values())] for _ in range(2)]
    one, *others = map(min, zip(*turns, strict=True))
    seconds = dict(zip(same_orders, others, strict=True))
    two_orders = {"species": {"free": lost, "bound": immobile | {"alpha": 0.7}}}
    seconds["two species of different orders"] = measure("pulses-2d", two_orders).seconds
    for name, two in seconds.items():
        yield _at_most(f"`pulses-2d` with {name}", two / one, "times", 4, f"{two:.1f} s / {one:.1f} s")
    jumping = measure("pulses-2d", {"equation.diffusion": "0.1 * (1 + x * y) * (1 + H(t - 1/2))"}).seconds
    name, detail = "`pulses-2d` with a diffusion that jumps in t", f"{jumping:.1f} s / {one:.1f} s"
    yield _at_most(name, jumping / one, "times", 2.5, detail)


def large_nonlinear_runs() -> Iterator[Row]:
    small, large = (measure(case_file("drops"), {"mesh.cells": [cells] * 2}) for cells in (50, 158))
    name, detail = f"`drops`, {large.dofs:,} unknowns: time", f"{large.seconds:.0f} s / {small.seconds:.1f} s"
    yield _at_most(name, large.seconds / small.seconds, "times", 14, detail)
    detail = f"{large.gigabytes:.2f} GB / {small.gigabytes:.2f} GB"
    yield _at_most("the same: memory", large.gigabytes / small.gigabytes, "times", 10, detail)
    floor = _floor(2, 100, 3)
    try:
        seconds = command_seconds("run", case_file("desorption"), patience=_MOST_SOLVES * floor)
        yield _at_most("`desorption`", seconds / floor, "stationary solves", 30)
    except subprocess.TimeoutExpired:
        yield "`desorption`", f"no result in {_MOST_SOLVES} stationary solves", "≤ 30", False


def adapted_meshes() -> Iterator[Row]:
    for name, problem in adapting.cases().items():
        whole, last, bare, unknowns = adapting.against_the_last_mesh(problem)
        detail = (
            f"{whole:.2f} s / {last:.2f} s, or {bare:.2f} s without the space check; {unknowns:,} unknowns"
        )
        yield _at_most(f"{name}, all passes against a run on the last mesh", whole / last, "times", 5, detail)
    for name, known, uniform in (adapting.l_shape(), adapting.boundary_layer()):
        race = adapting.against_uniform_meshes(known, uniform)
        figure = f"{'' if race.is_reached else 'over '}{race.theirs / race.ours:.0f} times as fast ({race})"
        yield (
            f"{name}, to an error of 1e-3, against uniform meshes",
            figure,
            "≥ 20",
            race.theirs >= 20 * race.ours,
        )


def fitting(repeats: int) -> Iterator[Row]:
    one, two = (
        sorted(runs, key=lambda run: run[1])[repeats // 2]
        for runs in zip(*[[fit_seconds(ranks) for ranks in (1, 2)] for _ in range(repeats)], strict=True)
    )
    yield _at_most(
        "A fit of α and D in 2D",
        one[1] / one[0],
        "runs",
        15,
        f"{one[1]:.1f} s / {one[0]:.2f} s; {one[2]} solves",
    )
    yield (
        "the same on 2 ranks",
        f"{one[1] / two[1]:.2f} times faster ({two[1]:.1f} s)",
        "≥ 1.5",
        one[1] >= 1.5 * two[1],
    )


def reports() -> Iterator[Row]:
    for name in (name for name in example_files() if app.read_case(name).case.output.report):
        seconds, megabytes = report_cost(name)
        yield _at_most(f"`{name}`, writing the report", seconds, "s", 2, f"{megabytes:.1f} MB")


def start_up() -> Iterator[Row]:
    command = [sys.executable, "-X", "importtime", "-m", "app", "--help"]
    log = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stderr
    heavy = [name for name in ("dolfinx", "sympy", "matplotlib") if name in log]
    yield "`--help` imports DOLFINx, SymPy or Matplotlib", ", ".join(heavy) or "none", "none", not heavy


def _against_peers(title: str, curves: dict[str, precision.Curve], error: float, least: float | None) -> Row:
    ours, peer = precision.seconds_at(curves[precision.OURS], error), precision.best_peer(curves, error)
    name, target = f"{title}, at error {error:.0e}", f"≥ {least:g}" if least else ""
    if ours is None or peer is None:
        return (
            name,
            f"no peer's run reaches it ({ours:.3g} s)" if ours else "no run of ours reaches it",
            target,
            None,
        )
    figure = f"{peer[0] / ours:.2g} times as fast as {peer[1]} ({ours:.3g} s / {peer[0]:.3g} s)"
    return name, figure, target, peer[0] >= least * ours if least else None


def peers(picture: Path) -> Iterator[Row]:
    scalar, loops = precision.scalar_curves(), precision.loop_curves()
    side = precision.LOOP_CELLS
    precision.plot({"first example, no mesh": scalar, f"pulses-2d, {side} × {side} cells": loops}, picture)
    for error, least in ((1e-4, 4), (1e-5, None), (1e-6, 15), (2e-7, None)):
        yield _against_peers("2D", loops, error, least)
    for error in (1e-3, 2e-5, 1e-6, 1e-9):
        yield _against_peers("no mesh", scalar, error, None)
    loose, tight = (
        precision.seconds_at(scalar[precision.OURS], error) or float("nan") for error in (2e-5, 1e-9)
    )
    yield "no mesh, our time at 1e-9 against 2e-5", f"{tight / loose:.1f} times", "< 5", tight < 5 * loose


def nonlinear_peers(picture: Path) -> Iterator[Row]:
    side, panels = precision.LOOP_CELLS, dict[str, dict[str, precision.Curve]]()
    for title, curves_of, targets in (
        ("drops", precision.drops_curves, ((1e-3, 1), (1e-4, None), (1e-5, 10))),
        ("turing", precision.turing_curves, ((1e-2, 1), (1e-4, None))),
        ("filling-sites", precision.filling_sites_curves, ((1e-3, 0.2), (1e-4, None))),
        (f"moving-2d, {side} × {side} cells", precision.moving_curves, ((1e-3, None), (1e-5, None))),
    ):
        panels[title] = curves_of()
        yield from (_against_peers(title, panels[title], error, least) for error, least in targets)
    precision.plot(panels, picture.with_stem(f"{picture.stem}-nonlinear"))


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("--picture", type=Path, default=Path("work-precision.png"))
    parser.add_argument(
        "--only",
        nargs="+",
        choices=(
            "2d",
            "3d",
            "history",
            "start",
            "peers",
            "nonlinear-peers",
            "nonlinear",
            "commands",
            "ranks",
            "models",
            "species",
            "adapt",
            "fit",
            "reports",
        ),
    )
    parser.add_argument(
        "--repeats", type=int, default=5, help="of each command and the fit, on 1 and on 2 ranks"
    )
    options = parser.parse_args()
    parts = {"2d": two_dimensions(), "3d": three_dimensions(), "history": long_history(), "start": start_up()}
    parts |= {
        "peers": peers(options.picture),
        "nonlinear-peers": nonlinear_peers(options.picture),
        "nonlinear": large_nonlinear_runs(),
        "commands": whole_commands(),
        "ranks": two_ranks(options.repeats),
        "models": models(),
        "species": species(),
        "adapt": adapted_meshes(),
        "fit": fitting(options.repeats),
        "reports": reports(),
    }
    print("| work | measured | target | |\n|---|---|---|---|")
    with threadpool_limits(1):
        for part in options.only or parts:
            for name, figure, target, is_met in parts[part]:
                print(
                    f"| {name} | {figure} | {target} | "
                    f"{'' if is_met is None else 'met' if is_met else '**missed**'} |",
                    flush=True,
                )


main()
