"""The resolvents (s + L)^-1 for a few geometrically spaced shifts s, so that no trial step factorises."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
from petsc4py import PETSc

from app.errors import ToleranceError
from app.linear_algebra import row_maxima
from app.parallel import Resources, greatest, maximum, owned
from app.problem.times import Array
from app.space.algebra.linear_solvers import LinearSolver, prefers_direct, step_solver
from app.space.algebra.matrix import Matrix
from app.space.algebra.pencil import Pencil
from app.space.algebra.petsc_options import steers_solvers
from app.space.solvers.basis import SharedBasis
from app.stepping.step_equations import Grouping

_SHIFT_RATIO = {1: 6.0, 2: 14.0, 3: 12.0}
_WIDE_SHIFT_RATIO = {1: 6.0, 2: 40.0, 3: 100.0}
# Above so many unknowns, a factorisation costs as much as a hundred solves.
_HUGE, _WIDEST = 400_000, 200.0
# Factors of degree 4 in 3D are dense, and cost that much sooner.
_WIDEST_IN_3D = 1000.0
_MOST_KEPT, _MORE_FOR_ORDERS = {1: 16, 2: 6, 3: 5}, 2
# Shifts within this factor serve an adjoint alike.
_NEAR_ENOUGH = 5.0
_ABOVE_ROUNDING = 100.0

type ShiftIndex = tuple[int, ...]  # as `StepEquations.shifts`


class Resolvents:
    """Solvers of s M + A for the shifts s = lowest * ratio^index. The most recently used few are kept.

    With several operators A_i, each has its own shift s_i, and the matrix is s_0 (M + sum_i A_i / s_i).
    The user's PETSc options act only on a call and on a `steered` solver. All else is trusted.
    """

    def __init__(
        self,
        pencil: Pencil,
        slowest: Sequence[float],
        options: Mapping[str, Any],
        grouping: Grouping | None = None,
    ) -> None:
        """`slowest` has the shifts at the time T. One per derivative stands for the sum of all operators.

        `options` are the user's for PETSc."""
        self._pencil, self._options, self.grouping = pencil, options, grouping or Grouping()
        self._is_steered = bool(pencil.comm.allreduce(steers_solvers(options)))
        dimension, reaction = pencil.elements.domain.dimension, pencil.least_rate
        self._ratio, self._most_kept = _SHIFT_RATIO[dimension], _MOST_KEPT[dimension]
        self._has_parts = len(slowest) > len(self.grouping.columns)
        if len(slowest) > 1:  # each term has its own shifts, and their combinations are many
            self._ratio, self._most_kept = _WIDE_SHIFT_RATIO[dimension], self._most_kept + _MORE_FOR_ORDERS
        # Lower than this, a solve would drown all but the slowest mode in rounding errors.
        floor = 1e-10 * pencil.typical_eigenvalue
        # Shifts below the least eigenvalue all act alike, and with a negative reaction they could hit one.
        least = max(pencil.diffusive_rate, reaction, -2 * reaction, floor)
        self._lowest = np.maximum(3 * np.array(slowest), least)
        self._highest = np.array([pencil.largest_eigenvalue])
        if self._has_parts:  # whose ratios matter however low the shifts are
            self._lowest = 3 * np.array(slowest) * max(1.0, max(-2 * reaction, floor) / (3 * min(slowest)))
            self._highest = np.array([self._largest_rate(one) for one in pencil.parts])
        # An outflow feels the time error in proportion to this shift, so it only keeps the matrix regular.
        regular = 0.0 if pencil.diffusive_rate else 1e-4 * floor
        self._adjoint_shift = max(3 * slowest[0], -2 * reaction, regular)
        self._solvers: dict[ShiftIndex, tuple[LinearSolver, ExitStack]] = {}
        pencil.resources.callback(self._release)

    def __call__(self, shifts: Array, functions: Array, powers: int) -> tuple[Array, Array]:
        """The available s nearest to `shifts`, and (s (s + L)^-1)^k functions, stacked for k = 1, 2, ..."""
        pencil = self._pencil
        shift, solver = self._shift_and_solver(self._nearest_index(shifts))
        chain = [functions]
        # The powers of an inexact solve are poor directions.
        for _ in range(powers if solver.is_direct else 1):
            chain.append(solver(pencil.mass(self._on_mass(shift) * chain[-1])))
            chain[-1][:, pencil.fixed] = 0  # multigrid leaves traces there
        return shift, np.concatenate(chain[1:])

    def images(self, shift: Array, sources: Array, vectors: Array) -> Array:
        """Guesses of the images L_i w, as (operator, row, column), of the vectors w that a call has returned.

        `sources` are what each was solved from. The solve itself gives sum_i factor_i L_i w, without the
        rounding errors of a product with A. At each node, the stiffest operator takes over that accuracy.
        """
        pencil, total = self._pencil, self._on_mass(shift) * (sources - vectors)
        if not self._has_parts:
            return total[None]
        factors = self.grouping.factors(shift)[1]
        images = np.array([pencil.as_functions(part(vectors)) for part in pencil.parts])
        stiffest = (factors[:, None] * np.abs([part.diagonal() for part in pencil.parts])).argmax(axis=0)
        gaps = (total - np.tensordot(factors, images, 1)) / factors[stiffest]
        rounding = pencil.nodal_rounding(np.abs(vectors).max(initial=0.0), np.abs(total).max(initial=0.0))
        gaps *= np.abs(gaps) <= _ABOVE_ROUNDING * rounding  # more is the error of an inexact solve
        images += gaps * (stiffest == np.arange(len(factors))[:, None, None])
        return np.array([pencil.tied_up(rows) for rows in images])

    def _largest_rate(self, matrix: Matrix) -> float:
        """No eigenvalue of M^-1 times the matrix is far above this."""
        return 4 * greatest(self._pencil.comm, np.abs(matrix.diagonal()) / self._pencil.mass_diagonal)

    def _on_mass(self, shift: Array) -> Array:
        return self.grouping.by_column(self.grouping.factors(shift)[0])

    def widen_spacing(self) -> None:
        """Spaces the shifts wider, for fewer factorisations, unless one above the lowest is in use."""
        elements, count = self._pencil.elements, self._pencil.count
        dimension = elements.domain.dimension
        if not self._solvers.keys() - {(0,)} and prefers_direct(elements, count):
            is_huge = dimension == 2 and elements.dofs * count**3 > _HUGE
            self._ratio = _WIDEST if is_huge else _WIDE_SHIFT_RATIO[dimension]
            if dimension == 3 and elements.degree > 3:
                self._ratio = _WIDEST_IN_3D

    def adjoint(self, loads: Array, shared: SharedBasis | None) -> Array:
        """(s M + A)^-T loads, for an s that is slow over the whole run, with 0 at the Dirichlet nodes."""
        pencil, shift, fixed = self._pencil, self._adjoint_shift, self._pencil.fixed
        kept = shared.adjoints.get((pencil.digest, len(loads))) if shared else None
        if kept and 1 / _NEAR_ENOUGH < kept[0] / shift < _NEAR_ENOUGH:
            return kept[1]
        solutions, loads = np.zeros_like(loads), loads.copy()
        loads[:, fixed] = 0
        if (is_due := maximum(pencil.comm, row_maxima(loads)) > 0).any():
            # Any solution gives a valid outflow. The stepping will report a solver that fails.
            with suppress(ToleranceError), Resources() as resources:
                is_near_lowest = self._lowest[0] < _NEAR_ENOUGH * shift
                solver = (
                    self._trusted((0,), resources)[1] if is_near_lowest else self.solver(shift, resources)
                )
                digits = 1e-4 if is_near_lowest else 1e-10
                solutions[is_due] = solve_accurately(solver, loads[is_due], digits, not pencil.is_symmetric)
        solutions[:, fixed] = 0
        if shared:
            shared.adjoints = {(pencil.digest, len(loads)): (shift, solutions)}
        return solutions

    def transposed(self, shifts: list[float], loads: Array) -> dict[float, Array]:
        """Rough solutions (s M + A)^-T loads, keyed by the available shifts s nearest to `shifts`."""
        loads, solutions = loads.copy(), {}
        loads[:, self._pencil.fixed] = 0
        for index in sorted(set(map(self._nearest_index, shifts))):
            with Resources() as resources:
                shift, solver = self._trusted(index, resources)
                solutions[shift.item()] = solve_accurately(solver, loads, 1e-6, not self._pencil.is_symmetric)
        return solutions

    def by_rising_shift(self, lowest: float = 0.0) -> Iterator[tuple[float, LinearSolver]]:
        """Yields each shift from about `lowest` up, with a solver that lasts until the next is drawn."""
        for index in range(self._nearest_index(lowest)[0], self._nearest_index(math.inf)[0] + 1):
            with Resources() as resources:
                shift, solver = self._trusted((index,), resources)
                yield shift.item(), solver

    def solver(
        self,
        shift: float | Array,
        resources: ExitStack,
        added: Mapping[int, Matrix] | None = None,
        is_trusted: bool = True,
    ) -> LinearSolver:
        """A new solver for a row of shifts, or for one. The `added` matrices join those operators."""
        pencil, shift = self._pencil, np.atleast_1d(shift)
        factors = self.grouping.factors(shift)[1]
        mat = owned(resources, pencil.shifted(self._on_mass(shift), factors))
        for index, matrix in (added or {}).items():
            mat.axpy(factors[index], matrix.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        is_symmetric = pencil.is_symmetric and not added
        return step_solver(
            mat, pencil.elements, is_symmetric, self._options, resources, is_trusted, pencil.ties
        )

    def steered(
        self, shift: Array, resources: ExitStack, added: Mapping[int, Matrix] | None = None
    ) -> LinearSolver:
        """As `solver`, under the user's PETSc options. Its solutions are mere directions."""
        return self.solver(shift, resources, added, not self._is_steered)

    def _trusted(self, index: ShiftIndex, resources: ExitStack) -> tuple[Array, LinearSolver]:
        """The shift and its kept solver, or a new one in `resources` if the user steers the kept ones."""
        if not self._is_steered:
            return self._shift_and_solver(index)
        return self._shift(index), self.solver(self._shift(index), resources)

    def _shift(self, index: ShiftIndex) -> Array:
        return self._lowest * self._ratio ** np.array(index)

    def _nearest_index(self, shifts: float | Array) -> ShiftIndex:
        # Beyond the highest, resolvents differ only in a factor on each species.
        ratios = np.maximum(np.minimum(shifts, self._highest) / self._lowest, 1.0)
        return tuple(round(math.log(ratio, self._ratio)) for ratio in ratios.tolist())

    def _shift_and_solver(self, index: ShiftIndex) -> tuple[Array, LinearSolver]:
        shift = self._shift(index)
        self._solvers[index] = self._solvers.pop(index) if index in self._solvers else self._build(shift)
        return shift, self._solvers[index][0]

    def _build(self, shift: Array) -> tuple[LinearSolver, ExitStack]:
        if len(self._solvers) >= self._most_kept:
            self._solvers.pop(next(iter(self._solvers)))[1].close()
        with Resources() as on_failure:
            # The solver goes on adding to its own stack, so that is the one to keep.
            resources = on_failure.enter_context(Resources())
            solver = self.steered(shift, resources)
            on_failure.pop_all()
        return solver, resources

    def _release(self) -> None:
        for _, resources in self._solvers.values():
            resources.close()
        self._solvers.clear()


def solve_accurately(
    solver: LinearSolver, loads: Array, reduction: float = 1e-10, transposed: bool = False
) -> Array:
    """Solves for the loads to the relative residual `reduction`, however loose the solver's own tolerance."""
    usual = solver.ksp.rtol
    solver.ksp.rtol = min(usual, reduction)
    try:
        return solver(loads, transposed=transposed)
    finally:
        solver.ksp.rtol = usual
