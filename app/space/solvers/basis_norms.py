"""Norms of functions that are given by their coordinates in a reduced basis."""

import math
from collections.abc import Iterable
from itertools import chain

import numpy as np

from app.linear_algebra import by_species, row_maxima
from app.parallel import maximum
from app.problem.times import Array
from app.space.algebra.pencil import Pencil
from app.space.measures.norms import MaxNorm
from app.space.solvers.basis import Basis, NeedsFullOrder

# Quick norms look at this many nodes, besides those at which something has peaked.
_SAMPLED_NODES = 1500
_SINGLE_ROUNDING = 2.0**-24
# Of the barrier and of the residual: a defect of L W this large is not worth stepping against.
_MOST_DEFECT = 0.2
# A quick norm that has seen less than this share of a peak learns its node.
_SEEN_SHARE = 0.6


class BasisNorm:
    """The L2 norm, as the Euclidean length of reduced coordinates. `sharp` adds the defect of L W."""

    shares: Array | float = 1.0  # coordinates belong to no one species

    def __init__(self, basis: Basis, pencil: Pencil, of_one: float) -> None:
        """`of_one` is the norm of the constant function 1."""
        self._basis, self._comm, self.of_one = basis, pencil.comm, of_one
        self._root_of_volume = math.sqrt(pencil.volume)

    def _in_l2(self, rows: Array) -> Array:
        return self.lengths(rows) * (self.of_one / self._root_of_volume)

    quick = ceilings = sizes = _in_l2

    def sharp(self, rows: Array, scales: Array) -> Array:
        defects, norms = self.defects(rows), self._of_functions(rows, scales)
        if (defects > _MOST_DEFECT * np.maximum(scales, norms)).any():
            raise NeedsFullOrder
        return np.fmin(norms + defects, np.inf)

    def defects(self, rows: Array) -> Array:
        """A bound on the norm of what the errors in L W add to each row."""
        return np.abs(rows[:, self._basis.capacity :]).sum(axis=1) * (self.of_one / self._root_of_volume)

    def of_nodal_peaks(self, functions: Array) -> Array:
        """The norm that each full-order vector would have if each species were at its peak everywhere."""
        return self.of_one * maximum(self._comm, row_maxima(functions))

    def as_coordinates(self, norm: float) -> float:
        """The Euclidean length of the coordinates of a constant function whose norm is `norm`."""
        return norm * (self._root_of_volume / self.of_one)

    def _of_functions(self, rows: Array, scales: Array) -> Array:
        return self._in_l2(rows)

    def lengths(self, rows: Array) -> Array:
        """The Euclidean length of each row's coordinates in Q. NaN counts as infinite."""
        # Residuals reach 1e290 on the first steps, which hypot can take.
        return np.fmin(np.hypot.reduce(rows[:, : self._basis.count], axis=1, initial=0.0), np.inf)


class BasisMaxNorm(BasisNorm):
    """The maximum norm of reduced coordinates. Only `sharp` forms full-order vectors, in single precision."""

    def __init__(self, basis: Basis, pencil: Pencil, norm: MaxNorm) -> None:
        super().__init__(basis, pencil, norm.of_one)
        self._norm, self._count, elements = norm, pencil.count, pencil.elements
        # Each vector over its peak, with its ghosts.
        width = pencil.count * (elements.size + elements.index_map.num_ghosts)
        self._singles = np.empty((basis.capacity, width), np.float32)
        self._peaks: Array = np.empty(0)
        share = min(math.ceil(_SAMPLED_NODES * elements.size / elements.dofs), elements.size)
        self._size = elements.size
        self._nodes = np.sort(np.random.default_rng(0).choice(elements.size, share, replace=False))
        self._samples: Array = np.empty((0, pencil.count))

    def quick(self, rows: Array) -> Array:
        self._sample_new_vectors()
        return self._norm.of_samples(rows[:, : self._basis.count] @ self._samples)

    def ceilings(self, rows: Array) -> Array:
        self._sample_new_vectors()
        nodal_bounds = np.abs(rows[:, : self._basis.count]) @ self._peaks
        return self.of_one * self._norm.lebesgue_constant * nodal_bounds

    def sizes(self, rows: Array) -> Array:
        if self._norm.covers_l2:
            # The coordinates' length weighs each species by the factor of its equation.
            return self._in_l2(rows) if self._count == 1 else self._norm.sizes(self._basis.expanded(rows))
        self._sample_new_vectors()
        return self._norm.of_samples(rows[:, : self._basis.count] @ self._samples, is_weighed=False)

    def of_nodal_peaks(self, functions: Array) -> Array:
        return self._norm.quick(functions)

    def _of_functions(self, rows: Array, scales: Array) -> Array:
        self._sample_new_vectors()
        weights = rows[:, : self._basis.count] * self._peaks
        sums = np.abs(weights).sum(axis=1)
        if not np.isfinite(sums).all():
            return np.full(len(rows), np.inf)
        units = np.maximum(sums, 1e-300)
        values = (weights / units[:, None]).astype(np.float32) @ self._singles[: self._basis.count]
        peaks = self._norm.peaks_with_ghosts(values, np.clip(scales / units, 1e-30, 1e30))
        # Each of the products' terms is rounded in its two factors, and again in the sum.
        rounding = (self._basis.count + 32) * _SINGLE_ROUNDING * self._norm.lebesgue_constant
        norms = self.of_one * sums * (peaks + rounding)
        worst = int((norms / scales).argmax())
        if norms[worst] > scales[worst] / 2 and self.quick(rows[worst, None])[0] < _SEEN_SHARE * norms[worst]:
            self._add_peak_nodes(values[worst].reshape(self._count, -1)[:, : self._size])
        return norms

    def _sample_new_vectors(self) -> None:
        """Stores peaks, single-precision copies and samples of the vectors that the basis has gained."""
        if (known := len(self._peaks)) < self._basis.count:
            added = self._basis.vectors[known:]
            peaks = self._norm.quick(added) / self.of_one
            singles = self._singles[known : self._basis.count]
            np.divide(self._norm.with_ghosts(added), peaks[:, None], out=singles, casting="same_kind")
            self._peaks = np.append(self._peaks, peaks)
            self._add_peak_nodes(chain.from_iterable(by_species(added, self._count)))

    def _add_peak_nodes(self, rows: Iterable[Array]) -> None:
        """Adds the node where each row peaks to the samples of Q, which all ranks hold for quick norms."""
        if self._size:
            self._nodes = np.union1d(self._nodes, [np.abs(row).argmax() for row in rows])
        columns = (self._count * self._nodes[:, None] + np.arange(self._count)).ravel()
        self._samples = np.hstack(self._comm.allgather(self._basis.vectors.take(columns, axis=1)))
