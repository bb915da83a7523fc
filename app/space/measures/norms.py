"""The maximum norm and the L2 norm of finite element functions, over all ranks."""

import math
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from app.linear_algebra import by_species, row_maxima
from app.parallel import maximum, summed
from app.problem.times import Array
from app.space.assembly.operators import Operators
from app.space.assembly.weighted_norm import WeightedNorm
from app.space.meshes.elements import Elements

# Lattice intervals per degree, by dimension. A polynomial's peak is then missed by a few percent at most.
_SAMPLES_PER_DEGREE = {1: 5, 2: 3, 3: 3}
_FEW_VALUES = 100_000
# Looking up the cells of some nodes beats a pass over all cells while they are under one in so many.
_FEW_HIGH_NODES = 8
_VALUES_AT_ONCE = 100_000


class Norm(Protocol):
    """A norm of rows of coefficients, with the contracts of `Space`'s norms, quick_norms, ceilings, sizes."""

    shares: Array | float  # by column: how large its species may be at a norm of 1, against the largest

    def sharp(self, rows: Array, scales: Array) -> Array: ...

    def quick(self, rows: Array) -> Array: ...

    def ceilings(self, rows: Array) -> Array: ...

    def sizes(self, rows: Array) -> Array: ...


class MaxNorm:
    """The maximum norm. Given an L2 norm as `covered`, it is scaled by that norm of 1, and so bounds it."""

    shares: Array | float = 1.0

    def __init__(self, elements: Elements, covered: "L2Norm | None" = None) -> None:
        self._elements, self._covered, self.covers_l2 = elements, covered, covered is not None
        self.of_one = float(covered.sizes(np.ones((1, elements.size)))[0]) if covered else 1.0
        degree = elements.degree
        intervals = _SAMPLES_PER_DEGREE[elements.domain.dimension] * degree if degree > 1 else 1
        self._inside = elements.basis(np.concatenate([elements.lattice(intervals), elements.reference_nodes]))
        self._cell_dofs = elements.cell_dofs.astype(np.intp)
        self.lebesgue_constant = float(np.abs(self._inside).sum(axis=0).max())

    def quick(self, rows: Array) -> Array:
        return self.of_one * maximum(self._elements.comm, row_maxima(rows))

    def of_samples(self, rows: Array, is_weighed: bool = True) -> Array:
        """The norm of each row of values at a sample of the nodes, without communication between ranks."""
        return self.of_one * row_maxima(rows)

    def with_ghosts(self, rows: Array) -> Array:
        return self._elements.halo.extended(rows)

    def ceilings(self, rows: Array) -> Array:
        return self.lebesgue_constant * self.quick(rows)

    def sizes(self, rows: Array) -> Array:
        return self._covered.sizes(rows) if self._covered else self.quick(rows)

    def sharp(self, rows: Array, scales: Array) -> Array:
        return self.of_one * self.peaks(rows, scales)

    def peak_functionals(self, rows: Array) -> Array:
        """For each row, the weights that evaluate a function where that row's magnitude peaks."""
        elements = self._elements
        functionals = np.empty_like(rows)
        for functional, row in zip(functionals, elements.halo.extended(rows), strict=True):
            inside = np.abs(row[self._cell_dofs] @ self._inside)
            _, owner = elements.comm.allreduce((inside.max(initial=-1.0), elements.comm.rank), MPI.MAXLOC)
            weights = np.zeros(len(row))
            if owner == elements.comm.rank and inside.size:
                cell, point = np.unravel_index(inside.argmax(), inside.shape)
                weights[self._cell_dofs[cell]] = self._inside[:, point]
            functional[:] = elements.owned_sum(weights)
        return functionals

    def peaks(self, rows: Array, scales: Array) -> Array:
        """max |u| of each row, at nodes and in cells. Only the largest peak / scale is sure to be sharp."""
        return self.peaks_with_ghosts(self.with_ghosts(rows), scales)

    def peaks_with_ghosts(self, rows: Array, scales: Array) -> Array:
        return maximum(self._elements.comm, self._own_peaks(rows, scales))

    def _own_peaks(self, rows: Array, scales: Array) -> Array:
        """`peaks` on this rank, of rows with ghosts. Skips cells that cannot raise the top peak / scale."""
        inside = self._inside.astype(rows.dtype, copy=False)
        if len(rows) * len(self._cell_dofs) * inside.shape[1] < _FEW_VALUES:
            in_cells = (rows[:, self._cell_dofs] @ inside).reshape(len(rows), -1)
            return row_maxima(np.hstack([in_cells, rows[:, self._elements.reservoir_nodes]])).astype(float)
        norms = row_maxima(rows).astype(float)
        order, count = np.argsort(-norms / scales), _VALUES_AT_ONCE // max(rows.shape[1], 1) + 1
        for first in range(0, len(rows), count):
            thresholds = (norms / scales).max() * scales
            group = order[first : first + count]
            if not len(group := group[self.lebesgue_constant * norms[group] > thresholds[group]]):
                break
            norms[group] = np.maximum(norms[group], self._inner_peaks(rows[group], inside, thresholds[group]))
        return norms

    def _inner_peaks(self, rows: Array, inside: Array, thresholds: Array) -> Array:
        """max |u| in the cells for each row; exact if above the row's threshold, and else maybe too low."""
        thresholds = thresholds.astype(rows.dtype)
        is_high = np.abs(rows) > (thresholds / self.lebesgue_constant)[:, None]
        cells = self._cells_at(np.flatnonzero(is_high.any(axis=0)))
        values = rows.take(self._dofs_by_node if cells is None else self._cell_dofs[cells].T, axis=1)
        high, low = values.max(axis=1), values.min(axis=1)
        # In a cell, a function strays from the middle of its nodal range by the Lebesgue constant at most.
        reach = np.abs(high + low) + self.lebesgue_constant * (high - low)
        which, suspects = np.nonzero(reach > 2 * thresholds[:, None])
        peaks = np.zeros(len(rows), dtype=rows.dtype)
        np.maximum.at(peaks, which, np.abs(inside.T @ values[which, :, suspects].T).max(axis=0))
        return peaks

    def _cells_at(self, nodes: Any) -> Any:
        """The cells that touch any of the nodes; None if they are so many that a pass over all is faster."""
        starts, cells = self._incidence
        if len(nodes) * _FEW_HIGH_NODES > len(starts):
            return None
        counts = starts[nodes + 1] - starts[nodes]
        places = np.repeat(starts[nodes] + counts - np.cumsum(counts), counts) + np.arange(counts.sum())
        is_met = np.zeros(len(self._cell_dofs), dtype=bool)
        is_met[cells[places]] = True
        return np.flatnonzero(is_met)

    @cached_property
    def _dofs_by_node(self) -> Any:
        return np.ascontiguousarray(self._cell_dofs.T)

    @cached_property
    def _incidence(self) -> tuple[Any, Any]:
        """The cells at each node in CSR form: the start of each node's list, and the concatenated lists."""
        nodes, elements = self._cell_dofs.ravel(), self._elements
        counts = np.bincount(nodes, minlength=elements.size + elements.index_map.num_ghosts)
        return np.r_[0, np.cumsum(counts)], np.argsort(nodes) // self._cell_dofs.shape[1]


class SpeciesNorm(MaxNorm):
    """The weighted norm of several species' maximum norms. `sizes` gives the largest of them, unweighted."""

    def __init__(self, elements: Elements, weighing: WeightedNorm, covered: "list[L2Norm]") -> None:
        super().__init__(elements)
        self._weighing, self._count, self._l2_norms = weighing, len(weighing.shares), covered
        self.covers_l2, self.shares = bool(covered), np.tile(weighing.shares, elements.size)
        self.of_one = max((float(one.sizes(np.ones((1, elements.size)))[0]) for one in covered), default=1.0)

    def quick(self, rows: Array) -> Array:
        return self.of_one * self._weighing.norms(maximum(self._elements.comm, self._maxima(rows)))

    def of_samples(self, rows: Array, is_weighed: bool = True) -> Array:
        return self.of_one * (self._weighing.norms(self._maxima(rows)) if is_weighed else row_maxima(rows))

    def sizes(self, rows: Array) -> Array:
        if not self._l2_norms:
            return super().quick(rows)
        parts = zip(self._l2_norms, by_species(rows, self._count), strict=True)
        return np.array([norm.sizes(part) for norm, part in parts]).max(axis=0)

    def with_ghosts(self, rows: Array) -> Array:
        """The rows with their ghost values, reordered so that each species is one contiguous block."""
        return np.hstack([self._elements.halo.extended(part) for part in by_species(rows, self._count)])

    def peaks_with_ghosts(self, rows: Array, scales: Array) -> Array:
        peaks = np.array([self._own_peaks(part, scales) for part in np.split(rows, self._count, axis=1)])
        return self._weighing.sharp_norms(maximum(self._elements.comm, peaks), scales)

    def _maxima(self, rows: Array) -> Array:
        return np.array([row_maxima(part) for part in by_species(rows, self._count)])


class L2Norm:
    """The L2 norm with the capacity as weight: sqrt(integral of capacity * u^2 / least capacity)."""

    shares: Array | float = 1.0

    def __init__(self, operators: Operators) -> None:
        self._operators = operators
        # No element's mass matrix exceeds its diagonal by more than its size.
        self._slack = math.sqrt(operators.elements.cell_dofs.shape[1])

    def quick(self, rows: Array) -> Array:
        return self._root(rows, rows * self._operators.mass_diagonal)

    def sharp(self, rows: Array, scales: Array) -> Array:
        # Residuals reach 1e290 on the first steps, so squares need scaling.
        scaled = rows / scales[:, None]
        return np.abs(scales) * self._root(scaled, self._operators.whole_mass(scaled))

    def ceilings(self, rows: Array) -> Array:
        return self._slack * self.quick(rows)

    def sizes(self, rows: Array) -> Array:
        largest = maximum(self._operators.comm, row_maxima(rows))
        return self.sharp(rows, np.clip(largest, 1e-300, 1e300))

    def _root(self, rows: Array, weighted: Array) -> Array:
        squares = summed(self._operators.comm, np.vecdot(rows, weighted))
        return np.fmin(np.sqrt(np.abs(squares) / self._operators.scales.least_capacity), np.inf)
