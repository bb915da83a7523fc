"""Measures one whole run in a process of its own, so that its peak memory is its own.

Usage: python -m scripts.benchmarks.measuring CASE OVERRIDES_AS_JSON
"""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI

import app

_TIMEOUT_SECONDS = 3000
_TIME_A_REPORT = """
import sys, time, app
from app.results.report.page import write_report
record, start = app.load(sys.argv[1]).record, time.perf_counter()
write_report(record, record.folder)
print(time.perf_counter() - start)
"""


@dataclass(frozen=True)
class Measurement:
    seconds: float  # from reading the case to the last file, without Python's imports
    gigabytes: float  # peak resident memory, summed over ranks
    stored_megabytes: float
    steps: int
    dofs: int


def measure(case: str, overrides: dict[str, Any] | None = None) -> Measurement:
    command = [sys.executable, "-m", __name__, case, json.dumps(overrides or {})]
    result = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=_TIMEOUT_SECONDS)
    return Measurement(**json.loads(result.stdout))


def _python(ranks: int) -> list[str]:
    launcher = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable]


def fit_seconds(ranks: int) -> tuple[float, float, int]:
    """Those of a single run and of a fit, and the fit's solves."""
    command = [*_python(ranks), "-m", "scripts.benchmarks.fitting"]
    single, whole, solves = json.loads(subprocess.check_output(command, timeout=_TIMEOUT_SECONDS))
    return single, whole, solves


def report_cost(case: str) -> tuple[float, float]:
    """The seconds that a new process takes to write it, with its imports, and the page's megabytes."""
    with tempfile.TemporaryDirectory() as scratch:
        app.solve(app.read_case(case, {"output.fields": False}), scratch, comm=MPI.COMM_SELF)
        command = [sys.executable, "-c", _TIME_A_REPORT, scratch]
        seconds = min(float(subprocess.check_output(command, timeout=_TIMEOUT_SECONDS)) for _ in range(2))
        return seconds, Path(scratch, "report.html").stat().st_size / 1e6


def command_seconds(
    *words: str, ranks: int = 1, is_cold: bool = False, patience: float = _TIMEOUT_SECONDS
) -> float:
    """What a user waits for the whole command. If it `is_cold`, it has to compile its forms."""
    with tempfile.TemporaryDirectory() as scratch:
        command = [*_python(ranks), "-m", "app", *words, "--out", f"{scratch}/out"]
        environment = os.environ | ({"XDG_CACHE_HOME": scratch} if is_cold else {})
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or each start would compile our modules again
        start = perf_counter()
        subprocess.run(command, stdout=subprocess.DEVNULL, env=environment, check=True, timeout=patience)
        return perf_counter() - start


def _run(case: str, overrides: dict[str, Any]) -> None:
    comm = MPI.COMM_WORLD
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(comm.bcast(scratch))
        dimension = len(app.read_case(case, overrides).case.mesh.cells or ())
        warm_up: dict[str, Any] = {"solver.tolerance": 0.1, "equation.final_time": 1, "output.times": 1}
        warm_up = overrides | warm_up | ({"mesh.cells": [2] * dimension} if dimension else {})
        app.solve(app.read_case(case, warm_up), folder / "warm-up")  # imports, and compiles the forms
        comm.Barrier()
        start = perf_counter()
        summary = app.solve(app.read_case(case, overrides), folder / "run").summary
        seconds = perf_counter() - start
        gigabytes = comm.allreduce(_peak_kilobytes() * 1024 / 1e9)
        megabytes = sum(path.stat().st_size for path in (folder / "run").rglob("*")) / 1e6
    if comm.rank == 0:
        print(
            json.dumps(asdict(Measurement(seconds, gigabytes, megabytes, summary["steps"], summary["dofs"])))
        )


def _peak_kilobytes() -> int:
    """Not ru_maxrss, which a process inherits from the one that started it."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0])


if __name__ == "__main__":
    _run(sys.argv[1], json.loads(sys.argv[2]))
