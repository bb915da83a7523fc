"""Tests the fit's intervals and its robustness, on synthetic recovery curves from an exact formula.

Usage, from the top folder: [mpirun -n N] python -m scripts.audit.fits [options]
Seeds below 200 are noisy curves. The rest are random starts, across the whole ranges, for the first curve.
"""

import sys
import time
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
_CURVES, _STARTS = 200, 50
_COVERAGE, _LEAST_AGREEING = (0.91, 0.99), 0.96
# In standard errors: fits this close are the same.
_SAME = 0.2


class Outcome(NamedTuple):
    seed: int
    parameters: dict[str, Any]  # empty if the fit failed
    solves: int
    seconds: float
    remarks: list[str]


def recovery(times: Array, alpha: float, diffusion: float) -> Array:
    """The mean over a bleached disc of radius 1 in an unbounded membrane, by Laplace inversion."""
    k = np.sqrt((CONTOUR / times[:, None]) ** alpha / diffusion)
    return (2 * ive(1, k) * kve(1, k) * np.exp(-1j * k.imag) / CONTOUR @ CONTOUR_WEIGHTS).real


def write_curve(path: Path, seed: int) -> None:
    values = recovery(TIMES, *TRUTH.values()) + np.random.default_rng(seed).normal(0, NOISE, len(TIMES))
    np.savetxt(path, np.column_stack([TIMES, values]), ["%g", "%.4f"], ",", header="t,F", comments="")


def fitted(seed: int, comm: MPI.Intracomm = MPI.COMM_SELF) -> Outcome:
    keys, chance, started = dict[str, Any](), Chance(seed), time.perf_counter()
    if seed >= _CURVES:
        keys = {"equation.alpha": chance.between(0.1, 1), "parameters.D": chance.spread(1e-3, 10)}
    with TemporaryDirectory() as scratch:
        write_curve(path := Path(scratch, "curve.csv"), seed if seed < _CURVES else 0)
        try:
            summary = app.fit(app.read_case("frap-fit", keys | {"fit.data[1].file": path}), comm=comm).summary
        except app.ToleranceError as error:
            return Outcome(seed, {}, 0, time.perf_counter() - started, [str(error)])
    return Outcome(
        seed, summary["parameters"], summary["solves"], time.perf_counter() - started, summary["warnings"]
    )


def _report(outcomes: list[Outcome]) -> bool:
    """Prints the findings, and returns whether they are good enough."""
    curves, starts = ([one for one in outcomes if (one.seed < _CURVES) == kind] for kind in (True, False))
    is_good = True
    for name, truth in TRUTH.items() if curves else ():
        intervals = [one.parameters[name]["interval"] for one in curves if one.parameters]
        covered = sum(low <= truth <= high for low, high in filter(None, intervals))
        print(f"{name}: {covered} of {len(curves)} intervals cover the truth")
        is_good &= _COVERAGE[0] <= covered / len(curves) <= _COVERAGE[1]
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


if __name__ == "__main__" and (all_outcomes := audit_seeds(__doc__, _CURVES + _STARTS, fitted, repr)):
    sys.exit(not _report(all_outcomes))
