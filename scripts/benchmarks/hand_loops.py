"""The time loops that a careful FEniCSx user writes by hand.

Both solve M D^alpha U + A U + M g(U) = F at one point of each step, for the increment of U:

    l1         at the step's end, with U piecewise linear
    alikhanov  L2-1sigma: at 1 - alpha/2 of the step, with U piecewise quadratic in the past

Trapezoidal product integration, being linear between nodes, errs three times as much as L2-1sigma.
With a g, a step starts from the last one's slope and makes one linear solve, which keeps the order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import gamma
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from scripts.benchmarks.cases import System
from scripts.benchmarks.reference import Reference

# The older history of this many steps is one matrix product, far faster than a product for each.
_BLOCK_STEPS = 32
_MUMPS_AMF_ORDERING = 2
# With so many solves for each factorisation, PETSc's own LU beats MUMPS, whose solves have more overhead.
_MANY_SOLVES = 40


@dataclass(frozen=True)
class Scheme:
    """A method and its tuning. Step sizes are powers of `ladder_ratio`, so that factorisations are reused."""

    is_alikhanov: bool
    grading: float
    ladder_ratio: float
    jacobians: int = 0  # how often in the run the Jacobian of g is taken; by default it is left out
    graded_share: float = 1.0  # of the steps; the others are of equal size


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


def run_loop(
    scheme: Scheme, assemble: Callable[[], System], reference: Reference, steps_per_piece: int
) -> tuple[float, float]:
    """Seconds for mesh, assembly and stepping, and the largest error over dofs and check times.

    The longest piece has `steps_per_piece` steps; the others stop a few steps earlier on the same mesh.
    """
    start = perf_counter()
    system = assemble()
    steps = _graded_steps(system, steps_per_piece, scheme)
    with np.errstate(all="ignore"):  # too few steps are unstable
        increments = _march(scheme, system, steps, reference.initial)
        seconds = perf_counter() - start
        if not np.array_equal(system.coordinates, reference.coordinates):
            raise ValueError("the reference is for another mesh")
        return seconds, _largest_error(scheme, steps, increments, reference)


def _graded_steps(system: System, count: int, scheme: Scheme) -> _Steps:
    """The same mesh after each jump."""
    graded, lengths = np.diff(np.linspace(0, 1, count + 1) ** scheme.grading), system.piece_lengths
    graded = np.minimum(graded, graded[round(scheme.graded_share * (count - 1))])
    sizes = scheme.ladder_ratio ** np.round(np.log(graded / graded[-1]) / np.log(scheme.ladder_ratio))
    sizes *= lengths.max() / sizes.sum()
    ends = np.cumsum(sizes)
    parts = []
    for piece, length in enumerate(lengths):
        whole = np.count_nonzero(ends < length * (1 - 1e-9))
        last_size = length - ends[whole - 1] if whole else length
        parts.append(([piece] * (whole + 1), [*ends[:whole], length], [*sizes[:whole], last_size]))
    return _Steps(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _sigma(scheme: Scheme, system: System) -> float:
    return 1 - system.alpha / 2 * scheme.is_alikhanov


def _weights(scheme: Scheme, system: System, steps: _Steps, block: range) -> NDArray[np.float64]:
    """The weight of each increment (column) in D^alpha U, for each step (row) of the block."""
    starts, alpha, sigma = np.array(system.breakpoints)[steps.pieces], system.alpha, _sigma(scheme, system)
    past = slice(block.stop)
    sizes = steps.sizes[past]
    gaps = (starts[block, None] - starts[past] - steps.ends[past]) + steps.ends[block, None]
    gaps -= (1 - sigma) * sizes[block, None]
    finished = np.arange(block.stop) < np.array(block)[:, None]
    gaps = np.where(finished, gaps, sizes)  # any positive number, where it is not used
    reach = gaps + sizes
    share = sizes / reach

    def moment(power: float) -> NDArray[np.float64]:
        # The plain difference of two powers would cancel for a tiny step long ago.
        return -np.expm1(-power * np.log1p(sizes / gaps)) / power

    linear = moment(1 - alpha)
    weights = np.where(finished, reach ** (1 - alpha) * linear, (sigma * sizes) ** (1 - alpha) / (1 - alpha))
    if scheme.is_alikhanov:
        series = alpha / 6 * share**3 * (1 + (1 + alpha) * share / 2)
        bend = np.where(share < 1e-3, series, (2 - share) * linear - 2 * moment(2 - alpha))
        bend = (finished * reach ** (2 - alpha) * bend)[:, :-1]
        bend *= steps.continued[: block.stop - 1] / (sizes[:-1] + sizes[1:])
        weights[:, :-1] -= bend
        weights[:, 1:] += bend
    return weights / (sizes * gamma(1 - alpha))


def _factorise(system: System, operator: Any, weight: float, sigma: float, has_many_solves: bool) -> Any:
    matrix = sigma * operator
    matrix.axpy(weight, system.mass, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    solver = PETSc.PC().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType("lu")
    if not has_many_solves:
        solver.setFactorSolverType("mumps")
        solver.setFactorSetUpSolverType()
        solver.getFactorMatrix().setMumpsIcntl(7, _MUMPS_AMF_ORDERING)
    solver.setUp()
    return solver


def _march(
    scheme: Scheme, system: System, steps: _Steps, initial: NDArray[np.float64]
) -> NDArray[np.float64]:
    count, sigma, operator = len(steps.sizes), _sigma(scheme, system), system.operator
    times = np.array(system.breakpoints)[steps.pieces] + steps.ends - (1 - sigma) * steps.sizes
    has_many_solves = count > _MANY_SOLVES * (len(np.unique(steps.sizes)) + scheme.jacobians)
    increments, solution = np.zeros((count, len(initial))), initial.copy()
    state, increment, history, defect = (system.mass.createVecRight() for _ in range(4))
    solvers: dict[str, Any] = {}
    for first in range(0, count, _BLOCK_STEPS):
        block = range(first, min(first + _BLOCK_STEPS, count))
        weights = _weights(scheme, system, steps, block)
        older = weights[:, :first] @ increments[:first]
        for row, step in enumerate(block):
            if system.g and step:
                increments[step] = steps.sizes[step] / steps.sizes[step - 1] * increments[step - 1]
            history.array[:] = older[row] + weights[row, first : step + 1] @ increments[first : step + 1]
            state.array[:] = solution + sigma * increments[step] if system.g else solution
            if system.g:
                history.array[:] += system.g(state.array_r)
            if scheme.jacobians and step % (1 + count // scheme.jacobians) == 0:
                operator = system.linearised(state.array_r)
                _destroy(solvers)
            defect.array[:] = -system.load(int(steps.pieces[step]), times[step])
            system.mass.multAdd(history, defect, defect)
            system.operator.multAdd(state, defect, defect)
            key = f"{weights[row, step]:.9e}"  # equal steps give equal weights, up to rounding
            if key not in solvers:
                solvers[key] = _factorise(system, operator, weights[row, step], sigma, has_many_solves)
            solvers[key].apply(defect, increment)
            increments[step] -= increment.array_r
            solution += increments[step]
    _destroy(solvers)
    return increments


def _destroy(solvers: dict[str, Any]) -> None:
    while solvers:
        solvers.popitem()[1].destroy()


def _largest_error(
    scheme: Scheme, steps: _Steps, increments: NDArray[np.float64], reference: Reference
) -> float:
    nodal, errors = reference.initial + np.cumsum(increments, axis=0), []

    def slope(step: int) -> NDArray[np.float64]:
        return increments[step] / steps.sizes[step]

    for piece, offset, exact in zip(reference.pieces, reference.offsets, reference.values, strict=True):
        step = np.flatnonzero((steps.pieces == piece) & (steps.ends >= offset))[0]
        from_end = offset - steps.ends[step]
        value = nodal[step] + from_end * slope(step)
        if scheme.is_alikhanov:
            left = min(step, np.flatnonzero(steps.pieces == piece)[-2])
            curvature = (slope(left + 1) - slope(left)) / (steps.sizes[left] + steps.sizes[left + 1])
            value += from_end * (from_end + steps.sizes[step]) * curvature
        errors.append(np.abs(value - exact).max())
    return float(np.nan_to_num(np.max(errors), nan=np.inf))
