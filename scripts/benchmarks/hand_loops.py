"""The time loops that a careful FEniCSx user writes by hand for pulses-2d.

Both solve M D^alpha U + A U = F at one point of each step, for the increment of U:

    l1         at the step's end, with U piecewise linear
    alikhanov  L2-1sigma: at 1 - alpha/2 of the step, with U piecewise quadratic in the past

Trapezoidal product integration, being linear between nodes, errs three times as much as L2-1sigma.
"""

from dataclasses import dataclass
from math import gamma
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from scripts.benchmarks.cases import ALPHA, BREAKPOINTS, PIECE_LENGTHS, System, pulses_system
from scripts.benchmarks.reference import Reference


@dataclass(frozen=True)
class _Scheme:
    sigma: float
    quadratic: bool
    grading: float
    ladder_ratio: float


# Tuned for the least time to errors of 1e-4 and 3e-5 on 30 x 30 cells. The gradings exceed those that
# nodal errors need (4 and 5), as the error inside the first steps counts and U soon levels off.
# L2-1sigma takes fewer steps and factorises twice per rung, so a coarser ladder pays.
SCHEMES = {
    "l1": _Scheme(sigma=1.0, quadratic=False, grading=8.0, ladder_ratio=1.5),
    "alikhanov": _Scheme(sigma=1 - ALPHA / 2, quadratic=True, grading=9.0, ladder_ratio=3.0),
}
# The older history of this many steps is one matrix product, far faster than a product for each.
_BLOCK_STEPS = 32
_MUMPS_AMF_ORDERING = 2


@dataclass(frozen=True)
class _Steps:
    """Each step ends `ends` after the breakpoint of its piece, so that tiny steps keep their digits."""

    pieces: NDArray[np.int64]
    ends: NDArray[np.float64]
    sizes: NDArray[np.float64]

    @property
    def continued(self) -> NDArray[np.bool_]:
        """Whether each step but the last has a next one in its piece: no parabola may span a jump."""
        return np.asarray(self.pieces[:-1] == self.pieces[1:])


def run_loop(scheme: str, cells: int, steps_per_piece: int, reference: Reference) -> tuple[float, float]:
    """Seconds for mesh, assembly and stepping, and the largest error over dofs and check times.

    The longest piece has `steps_per_piece` steps; the others stop a few steps earlier on the same mesh.
    """
    method = SCHEMES[scheme]
    start = perf_counter()
    system = pulses_system(cells)
    steps = _graded_steps(steps_per_piece, method.grading, method.ladder_ratio)
    increments = _march(method, system, steps)
    seconds = perf_counter() - start
    if not np.array_equal(system.coordinates, reference.coordinates):
        raise ValueError(f"the reference is for another mesh; compute it with cells={cells}")
    return seconds, _largest_error(method, steps, increments, reference)


def _graded_steps(count: int, grading: float, ladder_ratio: float) -> _Steps:
    """The same mesh after each jump, with sizes rounded to a ladder so that factorisations are reused."""
    graded = np.diff(np.linspace(0, 1, count + 1) ** grading)
    sizes = ladder_ratio ** np.round(np.log(graded / graded[-1]) / np.log(ladder_ratio))
    sizes *= PIECE_LENGTHS.max() / sizes.sum()
    ends = np.cumsum(sizes)
    parts = []
    for piece, length in enumerate(PIECE_LENGTHS):
        whole = np.count_nonzero(ends < length * (1 - 1e-9))
        last_size = length - ends[whole - 1] if whole else length
        parts.append(([piece] * (whole + 1), [*ends[:whole], length], [*sizes[:whole], last_size]))
    return _Steps(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _weights(method: _Scheme, steps: _Steps, block: range) -> NDArray[np.float64]:
    """The weight of each increment (column) in D^alpha U, for each step (row) of the block."""
    starts = np.array(BREAKPOINTS)[steps.pieces]
    past = slice(block.stop)
    sizes = steps.sizes[past]
    gaps = (starts[block, None] - starts[past] - steps.ends[past]) + steps.ends[block, None]
    gaps -= (1 - method.sigma) * sizes[block, None]
    finished = np.arange(block.stop) < np.array(block)[:, None]
    gaps = np.where(finished, gaps, sizes)  # any positive number, where it is not used
    reach = gaps + sizes
    share = sizes / reach

    def moment(power: float) -> NDArray[np.float64]:
        # The plain difference of two powers would cancel for a tiny step long ago.
        return -np.expm1(-power * np.log1p(sizes / gaps)) / power

    linear = moment(1 - ALPHA)
    weights = np.where(
        finished, reach ** (1 - ALPHA) * linear, (method.sigma * sizes) ** (1 - ALPHA) / (1 - ALPHA)
    )
    if method.quadratic:
        series = ALPHA / 6 * share**3 * (1 + (1 + ALPHA) * share / 2)
        bend = np.where(share < 1e-3, series, (2 - share) * linear - 2 * moment(2 - ALPHA))
        bend = (finished * reach ** (2 - ALPHA) * bend)[:, :-1]
        bend *= steps.continued[: block.stop - 1] / (sizes[:-1] + sizes[1:])
        weights[:, :-1] -= bend
        weights[:, 1:] += bend
    return weights / (sizes * gamma(1 - ALPHA))


def _factorise(system: System, weight: float, sigma: float) -> Any:
    matrix = sigma * system.operator
    matrix.axpy(weight, system.mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    solver = PETSc.PC().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType("lu")
    solver.setFactorSolverType("mumps")
    solver.setFactorSetUpSolverType()
    solver.getFactorMatrix().setMumpsIcntl(7, _MUMPS_AMF_ORDERING)
    solver.setUp()
    return solver


def _march(method: _Scheme, system: System, steps: _Steps) -> NDArray[np.float64]:
    count = len(steps.sizes)
    sources = np.cumsum(system.loads, axis=0)
    increments = np.empty((count, sources.shape[1]))
    solution, increment, history, defect = (system.mass.createVecRight() for _ in range(4))
    solvers: dict[str, Any] = {}
    for first in range(0, count, _BLOCK_STEPS):
        block = range(first, min(first + _BLOCK_STEPS, count))
        weights = _weights(method, steps, block)
        older = weights[:, :first] @ increments[:first]
        for row, step in enumerate(block):
            history.array[:] = older[row] + weights[row, first:step] @ increments[first:step]
            defect.array[:] = -sources[steps.pieces[step]]
            system.mass.multAdd(history, defect, defect)
            system.operator.multAdd(solution, defect, defect)
            key = f"{weights[row, step]:.9e}"  # equal steps give equal weights, up to rounding
            if key not in solvers:
                solvers[key] = _factorise(system, weights[row, step], method.sigma)
            solvers[key].apply(defect, increment)
            increment.scale(-1)
            solution.axpy(1, increment)
            increments[step] = increment.array_r
    for solver in solvers.values():
        solver.destroy()
    return increments


def _largest_error(
    method: _Scheme, steps: _Steps, increments: NDArray[np.float64], reference: Reference
) -> float:
    nodal = np.cumsum(increments, axis=0)
    slopes = increments / steps.sizes[:, None]
    errors = []
    for piece, offset, exact in zip(reference.pieces, reference.offsets, reference.values, strict=True):
        step = np.flatnonzero((steps.pieces == piece) & (steps.ends >= offset))[0]
        from_end = offset - steps.ends[step]
        value = nodal[step] + from_end * slopes[step]
        if method.quadratic:
            left = min(step, np.flatnonzero(steps.pieces == piece)[-2])
            curvature = (slopes[left + 1] - slopes[left]) / (steps.sizes[left] + steps.sizes[left + 1])
            value += from_end * (from_end + steps.sizes[step]) * curvature
        errors.append(np.abs(value - exact).max())
    return float(np.max(errors))
