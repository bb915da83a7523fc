"""pycaputo on the scalar problem D^alpha u + u = sum of H(t - breakpoint), u(0) = 0."""

from bisect import bisect_left
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pycaputo.controller import GivenStepController
from pycaputo.derivatives import CaputoDerivative
from pycaputo.fode import caputo
from pycaputo.stepping import evolve

from scripts.benchmarks.cases import ALPHA, PIECE_LENGTHS
from scripts.benchmarks.reference import scalar_reference


@dataclass(frozen=True)
class _Setup:
    stepper: Any
    options: dict[str, Any]
    grading: float
    smallest_step: float


_JACOBIAN = {"source_jac": lambda t, u: -np.ones_like(u)}
# Tuned for the least time to an error of 2e-5. The trapezoidal weights, which PECE shares, cancel on
# tiny steps: a smaller first step adds more rounding error than it removes, so both stall near 2e-5.
# Four corrections make PECE as accurate as the implicit rule, for less. L1 is slower but does not stall.
METHODS = {
    "pece": _Setup(caputo.PECE, {"corrector_iterations": 4}, grading=6.0, smallest_step=1.5e-11),
    "trapezoidal": _Setup(caputo.Trapezoidal, _JACOBIAN, grading=6.0, smallest_step=1.5e-11),
    "l1": _Setup(caputo.L1, _JACOBIAN, grading=4.5, smallest_step=1e-15),
}


def run_pycaputo(method: str, steps_per_piece: int) -> tuple[float, float]:
    """Seconds in pycaputo's solve, and the largest error of its piecewise linear solution."""
    setup = METHODS[method]
    sizes = np.concatenate([_graded_sizes(length, steps_per_piece, setup) for length in PIECE_LENGTHS])
    # pycaputo adds up its steps in this order, so the jumps fall exactly on nodes that it visits.
    nodes = np.concatenate([[0], np.cumsum(sizes)])
    jumps = nodes[:-1:steps_per_piece].tolist()

    def source(t: float, u: NDArray[np.float64]) -> NDArray[np.float64]:
        # A jump's own node ends the piece before it, except at t = 0.
        return max(1, bisect_left(jumps, t)) - u

    start = perf_counter()
    # Given a final time, the controller would lengthen every step by a few rounding errors.
    control = GivenStepController(tstart=0.0, tfinal=None, nsteps=len(sizes), timesteps=sizes)
    stepper = setup.stepper(
        ds=(CaputoDerivative(ALPHA),), control=control, source=source, y0=(np.zeros(1),), **setup.options
    )
    events = list(evolve(stepper, dtinit=sizes[0]))
    seconds = perf_counter() - start

    if not np.array_equal([event.t for event in events], nodes):
        raise RuntimeError("pycaputo left the given nodes, so the jumps are misplaced")
    return seconds, _largest_error(nodes, np.array([event.y.item() for event in events]), jumps)


def _graded_sizes(length: float, count: int, setup: _Setup) -> NDArray[np.float64]:
    graded = length * np.linspace(0, 1, count + 1) ** setup.grading
    return np.maximum(np.diff(graded), setup.smallest_step)


def _largest_error(nodes: NDArray[np.float64], values: NDArray[np.float64], jumps: list[float]) -> float:
    reference = scalar_reference()
    computed = [
        np.interp(reference.offsets[reference.pieces == piece], nodes - jump, values)
        for piece, jump in enumerate(jumps)
    ]
    return float(np.abs(np.concatenate(computed) - reference.values[:, 0]).max())
