"""Tests the fit's intervals and its robustness, on synthetic curves from exact formulas.

Usage, from the top folder: [mpirun -n N] python -m scripts.audit.fits [options]
Of every seven seeds, two are recovery curves, two are releases from a slab, two are decays with a parameter
near 0, and one is a random start, across the whole ranges, for the curve of seed 0.
"""

import sys
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.special import ive, kve

import app
from scripts.audit.chance import Chance
from scripts.audit.description import Array
from scripts.audit.relaxation import CONTOUR, CONTOUR_WEIGHTS
from scripts.audit.running import audit_seeds

TRUTH = {"equation.alpha": 0.75, "D": 0.1}
TIMES, NOISE = np.geomspace(0.1, 60, 40).round(3), 0.015
_SEEDS = 700
_COVERAGE, _LEAST_AGREEING = (0.91, 0.99), 0.96
# In standard errors: fits this close are the same.
_SAME = 0.2


class Draw(NamedTuple):
    """A fit whose data are in its file, and the true values of what it varies."""

    problem: app.Problem
    truth: dict[str, float]


class Outcome(NamedTuple):
    seed: int
    truth: dict[str, float]
    parameters: dict[str, Any]  # empty if the fit failed
    solves: int
    seconds: float
    remarks: list[str]


def inverted(transform: Callable[[Array], Array], times: Array) -> Array:
    """The function with that Laplace transform, at the times."""
    return (transform(CONTOUR / times[:, None]) @ CONTOUR_WEIGHTS).real / times


def recovery(times: Array, alpha: float, diffusion: float) -> Array:
    """The mean over a bleached disc of radius 1 in an unbounded membrane, by Laplace inversion."""

    def transform(z: Array) -> Array:
        k = np.sqrt(z**alpha / diffusion)
        return 2 * ive(1, k) * kve(1, k) * np.exp(-1j * k.imag) / z

    return inverted(transform, times)


def release(times: Array, alpha: float, diffusion: float, thickness: float, column: str) -> Array:
    """The "outflow", "outflow_rate" or "flux" from a slab with u = 1 into a sink on one of its sides."""
    power = {"outflow": -1, "outflow_rate": 0, "flux": alpha - 1}[column]

    def transform(z: Array) -> Array:
        k = np.sqrt(z**alpha / diffusion)
        return z**power * np.tanh(k * thickness) / k

    return inverted(transform, times)


def _write(path: Path, times: Array, values: Array) -> None:
    np.savetxt(path, np.column_stack([times, values]), "%.10g", ",", header="t,F", comments="")


def _normal(seed: int, count: int) -> Array:
    """Noise that is independent of the seed's `Chance`."""
    return np.random.default_rng([seed, 1]).normal(size=count)


def write_curve(path: Path, seed: int) -> None:
    values = recovery(TIMES, *TRUTH.values()) + np.random.default_rng(seed).normal(0, NOISE, len(TIMES))
    np.savetxt(path, np.column_stack([TIMES, values]), ["%g", "%.4f"], ",", header="t,F", comments="")


def _recovery_curve(seed: int, path: Path) -> Draw:
    write_curve(path, seed)
    return Draw(app.read_case("frap-fit", {"fit.data[1].file": path}), TRUTH)


def _random_start(seed: int, path: Path) -> Draw:
    chance = Chance(seed)
    keys = {"equation.alpha": chance.between(0.1, 1), "parameters.D": chance.spread(1e-3, 10)}
    return Draw(_recovery_curve(0, path).problem.replace(keys), TRUTH)


def _release_from_a_slab(seed: int, path: Path) -> Draw:
    """Mostly its rate, with a depleted layer that reaches 1e-4 to 0.5 of the thickness."""
    chance = Chance(seed)
    alpha, thickness, final_time = chance.between(0.3, 0.9), chance.spread(1e-3, 10), chance.spread(3, 300)
    diffusion = (chance.spread(1e-4, 0.5) * thickness) ** 2 / final_time**alpha
    times = np.geomspace(final_time / chance.spread(30, 1000), final_time, 12 + chance.below(20))
    column = chance.pick("outflow_rate", "outflow_rate", "outflow_rate", "outflow", "flux")
    noise = chance.spread(0.01, 0.1) * _normal(seed, len(times))
    _write(path, times, release(times, alpha, diffusion, thickness, column) * np.exp(noise))
    start = {"alpha": chance.between(0.3, 1), "diffusion": diffusion * chance.spread(0.1, 10)}
    problem = app.Problem(
        equation=start | {"final_time": 1.001 * final_time, "initial": 1},
        mesh={"shape": "interval", "upper": [thickness]},
        boundary=[{"on": "left", "type": "neumann"}],
        fit={
            "vary": {"equation.alpha": [0.1, 1], "equation.diffusion": [1e-3 * diffusion, 1e3 * diffusion]},
            "data": [{"file": path, "model": f"{column}_right", "residual": "log"}],
        },
    )
    return Draw(problem, {"equation.alpha": alpha, "equation.diffusion": diffusion})


def _decay_with_a_parameter_near_0(seed: int, path: Path) -> Draw:
    """That is a background or a source, which is within a few standard errors of 0."""
    chance, times = Chance(seed), np.linspace(0.25, 10, 40)
    alpha, rate, noise = (
        chance.pick(1, chance.between(0.5, 1)),
        chance.spread(0.3, 1.5),
        chance.spread(2e-3, 0.03),
    )
    small, widest = chance.pick(0, noise * chance.between(-0.5, 0.5)), chance.spread(0.1, 10)
    is_source = chance.happens(0.5)
    values = inverted(lambda z: (z**alpha + small * is_source) / (z * (z**alpha + rate)), times)
    _write(path, times, values + small * (not is_source) + noise * _normal(seed, len(times)))
    source, model = ("small", "p1") if is_source else (0, "small + p1")
    problem = app.Problem(
        parameters={"k": rate * chance.spread(0.3, 3), "small": chance.pick(0, chance.between(-0.1, 0.1))},
        equation={"alpha": alpha, "final_time": 10, "initial": 1, "reaction": "k", "source": source},
        mesh={"shape": "point"},
        fit={"vary": {"k": [0.01, 10], "small": [-widest, widest]}, "data": [{"file": path, "model": model}]},
    )
    return Draw(problem, {"k": rate, "small": small})


_KINDS = [*[_recovery_curve, _release_from_a_slab, _decay_with_a_parameter_near_0] * 2, _random_start]


def fitted(seed: int, comm: MPI.Intracomm = MPI.COMM_SELF) -> Outcome:
    started = time.perf_counter()
    with TemporaryDirectory() as scratch:
        problem, truth = _KINDS[seed % len(_KINDS)](seed, Path(scratch, "curve.csv"))
        try:
            summary = app.fit(problem, comm=comm).summary
        except app.ToleranceError as error:
            return Outcome(seed, truth, {}, 0, time.perf_counter() - started, [str(error)])
    seconds = time.perf_counter() - started
    return Outcome(seed, truth, summary["parameters"], summary["solves"], seconds, summary["warnings"])


def _covers(outcome: Outcome, name: str) -> bool:
    interval = outcome.parameters.get(name, {}).get("interval")
    return bool(interval) and interval[0] <= outcome.truth[name] <= interval[1]


def _report(outcomes: list[Outcome]) -> bool:
    """Prints the findings, and returns whether they are good enough. A missing interval covers nothing."""
    by_kind, is_good = defaultdict(list), True
    for one in outcomes:
        by_kind[_KINDS[one.seed % len(_KINDS)]].append(one)
    starts = by_kind.pop(_random_start, [])
    for kind, fits in by_kind.items():
        for name in fits[0].truth:
            covered, words = sum(_covers(one, name) for one in fits), kind.__name__.replace("_", " ").strip()
            print(f"{words}, {name}: {covered} of {len(fits)} intervals cover the truth")
            is_good &= _COVERAGE[0] <= covered / len(fits) <= _COVERAGE[1]
    if starts:
        first = fitted(0).parameters

        def agrees(found: dict[str, Any]) -> bool:
            gaps = [
                abs(one["value"] - first[name]["value"]) / first[name]["standard_error"]
                for name, one in found.items()
            ]
            return bool(gaps) and max(gaps) < _SAME

        agreeing = sum(agrees(one.parameters) for one in starts)
        print(f"{agreeing} of {len(starts)} random starts reach the same fit")
        is_good &= agreeing >= _LEAST_AGREEING * len(starts)
    print(
        f"{sum(bool(one.remarks) for one in outcomes)} of {len(outcomes)} fits have a warning or have failed"
    )
    return is_good


if __name__ == "__main__" and (all_outcomes := audit_seeds(__doc__, _SEEDS, fitted, repr)):
    sys.exit(not _report(all_outcomes))
