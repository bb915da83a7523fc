"""What a fit of alpha and D costs on a 2D mesh, against one run of the same case.

Usage: [mpirun -n N] python -m scripts.benchmarks.fitting; it prints both times, and the solves, as JSON.
"""

import json
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
from mpi4py import MPI

import app

_TIMES, _NOISE = np.geomspace(0.1, 60, 40), 0.015


def bleached_square(data: Path) -> app.Problem:
    """A quarter of a membrane with a bleached square, at the true values."""
    return app.Problem(
        parameters={"D": 0.1},
        equation={"alpha": 0.75, "final_time": 60, "diffusion": "D", "initial": 1},
        mesh={"shape": "rectangle", "upper": [5, 5], "cells": [40, 40]},
        regions={"spot": {"where": "x < 1 and y < 1", "initial": 0}},
        boundary=[{"on": "all", "type": "neumann"}],
        solver={"space_check": False},
        fit={
            "vary": {"D": [1e-3, 10], "equation.alpha": [0.1, 1]},
            "data": [{"file": data, "model": "mean_spot"}],
        },
    )


def main() -> None:
    with TemporaryDirectory() as scratch:
        problem, runs = bleached_square(data := Path(scratch, "curve.csv")), []
        for _ in range(3):
            start = perf_counter()
            solution = app.solve(problem, comm=MPI.COMM_SELF)
            runs.append(perf_counter() - start)
        values = solution.totals(_TIMES)["mean_spot"] + np.random.default_rng(0).normal(
            0, _NOISE, len(_TIMES)
        )
        np.savetxt(data, np.column_stack([_TIMES, values]))
        MPI.COMM_WORLD.Barrier()
        summary = app.fit(problem.replace({"parameters.D": 0.3, "equation.alpha": 0.6})).summary
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps([min(runs), summary["seconds"], summary["solves"]]))


if __name__ == "__main__":
    main()
