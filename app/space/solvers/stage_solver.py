"""Solves a step's coupled system by one factorisation, with a slope of g for each collocation point."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from app.errors import ToleranceError
from app.linear_algebra import row_maxima
from app.parallel import Resources, maximum, owned
from app.problem.times import Array
from app.space.algebra.linear_solvers import LinearSolver
from app.space.algebra.pencil import Pencil
from app.stepping.protocols import Slopes
from app.stepping.step_equations import StepEquations

# By dimension, the most unknowns for which this beats the rational Krylov subspace, and for which it fits.
_CHEAP = {1: 20_000, 2: 100, 3: 50}
_AFFORDABLE = {1: 1_000_000, 2: 60_000, 3: 5_000}


class StageSolver:
    """A sparse direct solver for all stages at once. Unlike a projection, it keeps a far tail's digits."""

    def __init__(self, pencil: Pencil, is_nonlinear: bool) -> None:
        """`is_cheap` needs a nonlinear problem: coefficients that only change with t do not repay it."""
        self._pencil = pencil
        self.local_rates: Array = pencil.local_rates
        dimension = pencil.elements.domain.dimension
        self.is_cheap = is_nonlinear and pencil.count * pencil.dofs <= _CHEAP[dimension]

    def solve(self, step: StepEquations, load: Array, slopes: Slopes) -> Array:
        """Y and its images, for which the step's left side with those slopes is the load."""
        pencil, count = self._pencil, 1 + len(step.memories)
        scales = np.array([term.scale for term in step.derivatives])[step.grouping.of_columns]
        try:
            with Resources() as resources:
                mat = owned(resources, self._matrix(step, scales, slopes))
                solver = LinearSolver(mat, resources, ties=pencil.ties and pencil.ties.in_blocks(step.order))
                solver.use_direct(pencil.elements, is_symmetric=False)
                values = solver(pencil.mass(load / scales).T.reshape(1, -1))
        except ToleranceError:  # a trial that is singular, or overflows, is merely rejected
            return np.full((count * step.order, load.shape[1]), np.nan)
        increments = step.from_values @ values.reshape(-1, step.order).T
        increments[:, pencil.fixed] = 0
        if not np.isfinite(maximum(pencil.comm, row_maxima(increments))).all():
            return np.tile(increments, (count, 1))
        return np.vstack([increments, pencil.images(increments)])

    def _matrix(self, step: StepEquations, scales: Array, slopes: Slopes) -> Any:
        """The PETSc matrix for the values at the collocation points, node by node, rows over `scales`."""
        pencil, order, from_values = self._pencil, step.order, step.from_values
        (offsets, columns), stages = pencil.stiffness.pattern, np.arange(order)
        lengths = np.diff(offsets)
        in_time = np.array([term.unit.at_points @ from_values for term in step.derivatives])
        blocks = (
            pencil.padded_mass.entries[:, None, None] * in_time[np.repeat(step.grouping.of_columns, lengths)]
        )
        entries = [part.entries[None] for part in pencil.parts]
        for index, values in slopes.items():
            entries[index] = entries[index] + values
        for term, own in zip(step.memories, entries, strict=True):
            own = (own / np.repeat(scales, lengths)).T
            if term.is_instant:
                blocks[:, stages, stages] += own
            else:
                blocks += own[:, :, None] * (term.at() @ from_values)
        shape = order * pencil.size, order * pencil.dofs
        rows = sparse.bsr_array((blocks, columns, offsets), shape).tocsr()
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        return PETSc.Mat().createAIJ((shape, shape), csr=csr, comm=pencil.mass.mat.comm)


def stage_solver(pencil: Pencil, is_nonlinear: bool) -> StageSolver | None:
    """A `StageSolver`, or None for a mesh on which its factorisation would not fit."""
    fits = pencil.count * pencil.dofs <= _AFFORDABLE[pencil.elements.domain.dimension]
    return StageSolver(pencil, is_nonlinear) if fits else None
