"""The maximum norm and the L2 norm of finite element functions, over all ranks."""

import math
from typing import Protocol

import numpy as np
from dolfinx import la
from mpi4py import MPI

from app.linear_algebra import row_maxima
from app.parallel import maximum, summed
from app.problem.times import Array
from app.space.assembly.operators import Operators
from app.space.meshes.elements import Elements

# Lattice intervals per degree, by dimension. A polynomial's peak is then missed by a few percent at most.
_SAMPLES_PER_DEGREE = {1: 5, 2: 3, 3: 3}
_FEW_VALUES = 100_000


class Norm(Protocol):
    slack: float  # sharp <= slack * quick

    def sharp(self, rows: Array, scales: Array) -> Array: ...

    def quick(self, rows: Array) -> Array: ...

    def sizes(self, rows: Array) -> Array: ...


class MaxNorm:
    """The largest magnitude. To stand in for an L2 norm, it is multiplied by that norm of 1."""

    def __init__(self, elements: Elements, covered: "L2Norm | None" = None) -> None:
        self._elements, self._covered = elements, covered
        self._unit = float(covered.sizes(np.ones((1, elements.size)))[0]) if covered else 1.0
        intervals = (
            _SAMPLES_PER_DEGREE[elements.domain.dimension] * elements.degree if elements.degree > 1 else 1
        )
        self._inside = elements.basis(np.concatenate([elements.lattice(intervals), elements.reference_nodes]))
        self._cell_dofs = elements.cell_dofs.astype(np.intp)
        self.slack = float(np.abs(self._inside).sum(axis=0).max())  # the Lebesgue constant

    def quick(self, rows: Array) -> Array:
        return self._unit * maximum(self._elements.comm, row_maxima(rows))

    def sizes(self, rows: Array) -> Array:
        return self._covered.sizes(rows) if self._covered else self.quick(rows)

    def sharp(self, rows: Array, scales: Array) -> Array:
        return self._unit * self.peaks(rows, scales)

    def peak_functionals(self, rows: Array) -> Array:
        """For each row, the weights that give a function's value where that row's magnitude is largest."""
        elements = self._elements
        functionals = np.empty_like(rows)
        for functional, row in zip(functionals, elements.halo.extended(rows), strict=True):
            inside = np.abs(row[self._cell_dofs] @ self._inside)
            _, owner = elements.comm.allreduce((inside.max(initial=-1.0), elements.comm.rank), MPI.MAXLOC)
            weights = la.vector(elements.index_map)
            if owner == elements.comm.rank and inside.size:
                cell, point = np.unravel_index(inside.argmax(), inside.shape)
                weights.array[self._cell_dofs[cell]] = self._inside[:, point]
            weights.scatter_reverse(la.InsertMode.add)
            functional[:] = weights.array[: elements.size]
        return functionals

    def peaks(self, rows: Array, scales: Array) -> Array:
        """At nodes and inside cells. Cells that cannot beat the worst ratio so far are passed over."""
        elements = self._elements
        ghosts = elements.halo.ghosts(rows)
        if len(rows) * len(elements.cells) * self._inside.shape[1] < _FEW_VALUES:
            inside = np.concatenate([rows, ghosts], axis=1)[:, self._cell_dofs] @ self._inside
            return maximum(elements.comm, row_maxima(inside.reshape(len(rows), -1)))
        norms = np.maximum(row_maxima(rows), row_maxima(ghosts))
        worst = float((norms / scales).max())
        for index in np.flatnonzero(self.slack * norms > worst * scales):
            row = np.concatenate([rows[index], ghosts[index]]) if ghosts.size else rows[index]
            norms[index] = max(norms[index], self._peak(row, worst * scales[index]))
            worst = max(worst, norms[index] / scales[index])
        return maximum(elements.comm, norms)

    def _peak(self, row: Array, threshold: float) -> float:
        values = row.take(self._cell_dofs.T)
        high, low = values.max(axis=0), values.min(axis=0)
        # Inside a cell, a function strays from the middle of its nodal range by the Lebesgue constant
        # at most.
        suspects = np.abs(high + low) + self.slack * (high - low) > 2 * threshold
        return float(np.abs(values[:, suspects].T @ self._inside).max(initial=0.0))


class L2Norm:
    """The root of the integral of the square."""

    def __init__(self, operators: Operators) -> None:
        self._operators = operators
        # No element's mass matrix exceeds its diagonal by more than its size.
        self.slack = math.sqrt(operators.elements.cell_dofs.shape[1])

    def quick(self, rows: Array) -> Array:
        return self._root(rows, rows * self._operators.mass_diagonal)

    def sharp(self, rows: Array, scales: Array) -> Array:
        # Residuals reach 1e290 on the first steps, so squares need scaling.
        scaled = rows / scales[:, None]
        return np.abs(scales) * self._root(scaled, self._operators.whole_mass(scaled))

    def sizes(self, rows: Array) -> Array:
        largest = maximum(self._operators.comm, row_maxima(rows))
        return self.sharp(rows, np.clip(largest, 1e-300, 1e300))

    def _root(self, rows: Array, weighted: Array) -> Array:
        return np.fmin(np.sqrt(np.abs(summed(self._operators.comm, np.vecdot(rows, weighted)))), np.inf)
