"""Loads from data that do not separate in x and t, and so are interpolated at the nodes at each time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.linear_algebra import accumulate, orthogonalise, row_maxima
from app.parallel import Comm, maximum, summed
from app.problem.times import Array

_MOST_REMEMBERED = 80
_ROUNDING = 2e-15  # a remainder below this share of a row's peak adds no vector to the basis


class RememberedMap:
    """A costly linear map from values at a few nodes to full-order vectors, cached on an orthonormal basis.

    Over time the values stay in a small space, whose basis grows by Gram-Schmidt with pivoting.
    """

    def __init__(
        self, comm: Comm, nodes: NDArray[np.int32], size: int, apply: Callable[[Array], Array]
    ) -> None:
        self._comm, self._nodes, self._size, self._apply = comm, nodes, size, apply
        self._basis, self._images = np.empty((0, len(nodes))), np.empty((0, size))
        self._gain: float | None = None

    @property
    def gain(self) -> float:
        """A generous estimate of the map's maximum norm."""
        if self._gain is None:
            signs = np.sign(np.random.default_rng(0).normal(size=(2, len(self._nodes))))
            signs[0] = 1
            self._gain = 4 * float(maximum(self._comm, row_maxima(self._applied(signs))).max())
        return self._gain

    def add_to(self, out: Array, values: Array, accuracy: Array | float) -> None:
        """Adds the image of each row of values to `out`, to within `accuracy` in the maximum norm."""
        comm = self._comm
        if len(self._basis) > _MOST_REMEMBERED:
            self._basis, self._images = self._basis[:0], self._images[:0]
        sizes = maximum(comm, row_maxima(values))
        if not np.isfinite(sizes).all():
            out.fill(np.nan)
            return
        allowed = np.maximum(np.maximum(accuracy / max(self.gain, 1e-300), _ROUNDING * sizes), 1e-300)
        known, coordinates, rest = len(self._basis), np.zeros((len(values), len(self._basis))), values.copy()
        for _ in range(len(values) + 1):
            orthogonalise(rest, self._basis, lambda rows: summed(comm, rows @ self._basis.T), coordinates)
            left = maximum(comm, row_maxima(rest))
            worst = int((left / allowed).argmax())
            if left[worst] <= allowed[worst]:
                break
            direction = rest[worst] / left[worst]
            direction /= np.sqrt(summed(comm, np.array([direction @ direction])))
            self._basis = np.vstack([self._basis, direction])
            coordinates = np.column_stack([coordinates, np.zeros(len(values))])
        if len(self._basis) > known:
            self._images = np.vstack([self._images, self._applied(self._basis[known:])])
        accumulate(out, coordinates, self._images)

    def _applied(self, values: Array) -> Array:
        whole = np.zeros((len(values), self._size))
        whole[:, self._nodes] = values
        return self._apply(whole)


@dataclass(frozen=True)
class NodalLoad:
    """Turns values at some nodes into the function M^-1 F that they load the equation with.

    Away from boundaries and interfaces that is the values themselves. The `interface` nodes need a solve
    with M: just dropping a source at the Dirichlet nodes would cost the order of convergence.
    """

    x: Array
    nodes: NDArray[np.int32] | slice
    interface: NDArray[np.intp]  # positions among `nodes`
    interface_map: RememberedMap | None
    is_all_interface: bool = False
    # Of the cells or facets that hold the data. It acts on the values over the capacities at the nodes.
    mass: Callable[[Array], Array] = np.array
    capacities: Array | None = None
    least_capacity: float = 1.0  # on any rank

    @property
    def gain(self) -> float:
        if self.interface_map and self.is_all_interface:
            return self.interface_map.gain
        return 1 / self.least_capacity

    def per_capacity(self, values: Array, which: Any = slice(None)) -> Array:
        """Divides values at the points x, or at the selection `which` of them, by the capacity there."""
        return values if self.capacities is None else values / self.capacities[which]

    def tested(self, rows: Array) -> Array:
        """For each row v, the weights by which the nodal values give the product F . v."""
        return self.per_capacity(self.mass(rows)[:, self.nodes])

    def add_to(self, out: Array, values: Array, accuracy: Array | float) -> None:
        """Adds M^-1 F for each row of nodal values to `out`, to within `accuracy`. Overwrites `values`."""
        values = self.per_capacity(values)
        if self.interface_map:
            self.interface_map.add_to(out, values.take(self.interface, axis=1), accuracy)
            values[:, self.interface] = 0
        if not self.is_all_interface:
            out[:, self.nodes] += values
