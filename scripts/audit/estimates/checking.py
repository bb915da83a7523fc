"""Solves one drawn problem, and compares it with its reference."""

import time
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

import app
from scripts.audit.estimates.drawing import draw
from scripts.audit.estimates.reference import reference
from scripts.audit.reference import NoReference


class Outcome(NamedTuple):
    """What became of one seed. `ratio` is the largest error over the tolerance, if there is an answer."""

    seed: int
    kind: str
    ranks: int
    seconds: float
    ratio: float | None = None
    steps: int = 0
    is_estimate: bool = False
    remark: str = ""  # why there is no answer
    has_reference: bool = True
    is_crash: bool = False


def audit(seed: int, comm: MPI.Intracomm = MPI.COMM_SELF) -> Outcome:
    drawn, started = draw(seed), time.perf_counter()

    def outcome() -> Outcome:
        return Outcome(
            seed, f"{drawn.kind}, alpha {drawn.alpha:.2g}", comm.size, time.perf_counter() - started
        )

    try:
        times, values = reference(drawn)
        solution = app.solve(drawn.problem(), comm=comm)
    except NoReference as error:
        return outcome()._replace(remark=f"skipped: {error}", has_reference=False)
    except app.ToleranceError as error:
        return outcome()._replace(remark=f"refused: {error}")
    except Exception as error:
        if comm.size > 1:  # the other ranks may be waiting
            raise
        return outcome()._replace(remark=f"CRASHED: {error!r}", is_crash=True)
    ratio = float(np.abs(solution.probes(times) - values).max()) / drawn.tolerance
    is_estimate = solution.summary["time_error_bound"] is None
    return outcome()._replace(ratio=ratio, steps=len(solution.steps), is_estimate=is_estimate)
