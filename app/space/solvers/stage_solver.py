"""Solves a step's coupled system by one factorisation, with a slope of g for each collocation point."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from app.errors import ToleranceError
from app.linear_algebra import row_maxima
from app.parallel import Resources, maximum
from app.problem.times import Array
from app.space.algebra.linear_solvers import LinearSolver
from app.space.assembly.operators import Operators
from app.stepping.collocation import StepMatrices

# By dimension, the most unknowns for which this is faster than the search space, and for which it fits.
_CHEAP = {1: 20_000, 2: 100, 3: 50}
_AFFORDABLE = {1: 1_000_000, 2: 60_000, 3: 5_000}


class StageSolver:
    """Its errors are local, so a solution's far tail keeps its digits, which a projection would drown."""

    def __init__(self, operators: Operators) -> None:
        self._operators = operators
        self.local_rates: Array = operators.local_rates
        self.is_cheap: bool = operators.elements.dofs <= _CHEAP[operators.elements.domain.dimension]

    def solve(self, matrices: StepMatrices, scale: float, load: Array, slopes: Array) -> tuple[Array, Array]:
        """Y and L Y, where scale * D Y + (L + slopes) V Y = load."""
        operators, from_values = self._operators, np.linalg.inv(matrices.value)
        try:
            with Resources() as resources:
                mat = self._matrix(matrices.derivative @ from_values, scale, slopes)
                resources.callback(mat.destroy)
                solver = LinearSolver(mat, resources)
                solver.use_direct(operators.elements, is_symmetric=False)
                values = solver(operators.mass(load / scale).T.reshape(1, -1))
        except ToleranceError:  # a trial that is singular, or overflows, is merely rejected
            return np.full_like(load, np.nan), np.full_like(load, np.nan)
        increments = from_values @ values.reshape(-1, matrices.order).T
        increments[:, operators.boundaries.fixed] = 0
        if not np.isfinite(maximum(operators.comm, row_maxima(increments))).all():
            return increments, increments
        return increments, operators.as_functions(operators.stiffness(increments))

    def _matrix(self, derivative: Array, scale: float, slopes: Array) -> Any:
        """For the values at the collocation points, node by node, and divided by the scale."""
        elements, order = self._operators.elements, len(derivative)
        offsets, columns, mass = self._operators.mass.mat.getValuesCSR()
        stiffness = self._operators.stiffness.mat.getValuesCSR()[2]
        blocks = mass[:, None, None] * derivative
        at_columns = elements.halo.extended(slopes).T[
            elements.index_map.global_to_local(columns.astype(np.int64))
        ]
        stages = np.arange(order)
        blocks[:, stages, stages] += (stiffness[:, None] + mass[:, None] * at_columns) / scale
        shape = order * elements.size, order * elements.dofs
        rows = sparse.bsr_array((blocks, columns, offsets), shape).tocsr()
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        return PETSc.Mat().createAIJ((shape, shape), csr=csr, comm=self._operators.mass.mat.comm)


def stage_solver(operators: Operators) -> StageSolver | None:
    """None for a mesh on which the coupled factorisation would not fit."""
    elements = operators.elements
    return StageSolver(operators) if elements.dofs <= _AFFORDABLE[elements.domain.dimension] else None
