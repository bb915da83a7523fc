"""(shift + M^-1 A)^-1 for a short geometric ladder of shifts, so that no trial factorises."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
from petsc4py import PETSc

from app.errors import ToleranceError
from app.linear_algebra import row_maxima
from app.parallel import Resources, maximum
from app.problem.times import Array
from app.space.algebra.linear_solvers import LinearSolver, prefers_direct, step_solver
from app.space.assembly.operators import Operators
from app.space.solvers.basis import SharedBasis

_RUNG_RATIO = {1: 6.0, 2: 14.0, 3: 12.0}
_WIDE_RUNG_RATIO = {1: 6.0, 2: 40.0, 3: 100.0}
# Above so many unknowns, a factorisation costs as much as a hundred solves.
_HUGE, _WIDEST = 400_000, 200.0
_MOST_KEPT = {1: 16, 2: 6, 3: 5}
# Shifts within this factor serve an adjoint alike.
_NEAR_ENOUGH = 5.0


class Resolvents:
    """The ladder's solvers, of which the latest few are kept."""

    def __init__(self, operators: Operators, slowest_shift: float, options: Mapping[str, Any]) -> None:
        """`slowest_shift` is T^-alpha, and `options` are the user's for PETSc."""
        self._operators, self._options = operators, options
        domain = operators.elements.domain
        self._ratio, self._most_kept = _RUNG_RATIO[domain.dimension], _MOST_KEPT[domain.dimension]
        # Shifts below the least eigenvalue all act alike, and with a negative reaction they could hit one.
        diffusive = (
            operators.scales.least_diffusion / domain.diameter**2 * operators.boundaries.has_fixed_nodes
        )
        reaction = operators.scales.least_reaction
        slowest = max(3 * slowest_shift, diffusive, reaction, -2 * reaction)
        # Lower still, a solve would drown all but the slowest mode in rounding errors.
        floor = 1e-10 * operators.typical_eigenvalue
        self._lowest, is_held = max(slowest, floor), operators.boundaries.has_fixed_nodes
        self._adjoint_shift = max(3 * slowest_shift, -2 * reaction, 0.0 if is_held else floor)
        self._solvers: dict[int, tuple[LinearSolver, ExitStack]] = {}
        operators.resources.callback(self._release)

    def __call__(self, shift: float, functions: Array, powers: int) -> tuple[float, Array]:
        """A shift s near that one, and powers 1, 2, ... of s (s + L)^-1 applied to the functions."""
        operators = self._operators
        shift, solver = self._on_rung(self._rung(shift))
        chain = [functions]
        # The powers of an inexact solve are poor directions.
        for _ in range(powers if solver.is_direct else 1):
            chain.append(shift * solver(operators.mass(chain[-1])))
            chain[-1][:, operators.boundaries.fixed] = 0  # multigrid leaves traces there
        return shift, np.concatenate(chain[1:])

    def widen(self) -> None:
        """For a small basis, where more vectors cost less than a factorisation. Not once a rung is in use."""
        elements = self._operators.elements
        dimension = elements.domain.dimension
        if not self._solvers.keys() - {0} and prefers_direct(elements):
            self._ratio = _WIDEST if dimension == 2 and elements.dofs > _HUGE else _WIDE_RUNG_RATIO[dimension]

    def adjoint(self, loads: Array, shared: SharedBasis | None) -> Array:
        """(s M + A)^-T loads, for an s that is slow over the whole run, with 0 at the Dirichlet nodes."""
        operators, shift, fixed = self._operators, self._adjoint_shift, self._operators.boundaries.fixed
        kept = shared.adjoints.get((operators.digest, len(loads))) if shared else None
        if kept and 1 / _NEAR_ENOUGH < kept[0] / shift < _NEAR_ENOUGH:
            return kept[1]
        solutions, loads = np.zeros_like(loads), loads.copy()
        loads[:, fixed] = 0
        if (is_due := maximum(operators.comm, row_maxima(loads)) > 0).any():
            # Any solution gives a valid outflow. The stepping will report a solver that fails.
            with suppress(ToleranceError), Resources() as resources:
                is_on_ladder = self._lowest < _NEAR_ENOUGH * shift
                solver = self._on_rung(0)[1] if is_on_ladder else self.solver(shift, resources)
                digits = 1e-4 if is_on_ladder else 1e-10
                solutions[is_due] = accurately(solver, loads[is_due], digits, not operators.is_symmetric)
        solutions[:, fixed] = 0
        if shared:
            shared.adjoints = {(operators.digest, len(loads)): (shift, solutions)}
        return solutions

    def transposed(self, shifts: list[float], loads: Array) -> dict[float, Array]:
        """(s M + A)^-T loads, roughly, by the shifts s of the ladder that are nearest to those."""
        loads, solutions = loads.copy(), {}
        loads[:, self._operators.boundaries.fixed] = 0
        for shift, solver in map(self._on_rung, sorted(set(map(self._rung, shifts)))):
            solutions[shift] = accurately(solver, loads, 1e-6, not self._operators.is_symmetric)
        return solutions

    def ladder(self, lowest: float = 0.0) -> Iterator[tuple[float, LinearSolver]]:
        """Each shift from about that one up, with its solver, which lasts until the next is drawn."""
        return map(self._on_rung, range(self._rung(lowest), self._rung(math.inf) + 1))

    def solver(self, shift: float, resources: ExitStack) -> LinearSolver:
        """For shift * M + A."""
        operators = self._operators
        mat = operators.stiffness.mat.copy()
        resources.callback(mat.destroy)
        mat.axpy(shift, operators.mass.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return step_solver(mat, operators.elements, operators.is_symmetric, self._options, resources)

    def _rung(self, shift: float) -> int:
        shift = max(min(shift, self._operators.largest_eigenvalue), self._lowest)
        return round(math.log(shift / self._lowest, self._ratio))

    def _on_rung(self, rung: int) -> tuple[float, LinearSolver]:
        shift = self._lowest * self._ratio**rung
        self._solvers[rung] = self._solvers.pop(rung) if rung in self._solvers else self._build(shift)
        return shift, self._solvers[rung][0]

    def _build(self, shift: float) -> tuple[LinearSolver, ExitStack]:
        if len(self._solvers) >= self._most_kept:
            self._solvers.pop(next(iter(self._solvers)))[1].close()
        with Resources() as resources:
            return self.solver(shift, resources), resources.pop_all()

    def _release(self) -> None:
        for _, resources in self._solvers.values():
            resources.close()
        self._solvers.clear()


def accurately(
    solver: LinearSolver, loads: Array, reduction: float = 1e-10, transposed: bool = False
) -> Array:
    """The solutions to many digits, where a step's solver stops at a few."""
    usual = solver.ksp.rtol
    solver.ksp.rtol = min(usual, reduction)
    try:
        return solver(loads, transposed=transposed)
    finally:
        solver.ksp.rtol = usual
