"""The rows and columns that reservoirs add to the matrices of one species."""

import numpy as np
from petsc4py import PETSc

from app.errors import InputError
from app.problem import schema
from app.problem.equations import Reservoir
from app.problem.fields import ORIGIN, finite_values
from app.problem.times import Array, Times, spread_times
from app.space.algebra.matrix import Matrix
from app.space.meshes.domain import Indices
from app.space.meshes.elements import Elements


class ReservoirBorder:
    """The entries between each reservoir's node and its wall. Every method is collective.

    All species' matrices get them all, if only as zeros, so that they share one sparsity pattern.
    """

    def __init__(self, elements: Elements, tables: list[tuple[str, schema.Reservoir]]) -> None:
        """`tables` has all reservoirs of the case, with their keys."""
        self._elements, self._first, domain = elements, elements.index_map.local_range[0], elements.domain
        self._volumes, self._nodes = [table.volume for _, table in tables], list[Indices]()
        for key, table in tables:
            for word in filter(domain.is_on_axis, table.on):
                raise InputError(
                    f"{key}.on: {word!r} is the axis of mesh.symmetry, which is no boundary; remove it"
                )
            facets = np.concatenate([domain.facets(f"{key}.on", word) for word in table.on])
            self._nodes.append(elements.nodes_on(np.unique(facets)))

    def pad(self, matrix: Matrix) -> Matrix:
        """Widens the sparsity pattern of the matrix by the border, and returns it."""
        if self._nodes:
            matrix.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            matrix.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        for number in range(len(self._nodes)):
            self.add_film(matrix, number, np.zeros(self._elements.size))
        return matrix

    def add_volumes(self, mass: Matrix) -> None:
        for number, volume in enumerate(self._volumes):
            self.add_to_diagonal(mass, number, volume)

    def add_to_diagonal(self, matrix: Matrix, number: int, value: float) -> None:
        node = self._elements.reservoirs[number]
        matrix.add_entries(node, node, value * (self._elements.comm.rank == 0))

    def add_to_row(self, matrix: Matrix, number: int, row: Array) -> None:
        """Adds a row of weights, which is 0 off the wall, to the equation of that reservoir."""
        nodes = self._nodes[number]
        matrix.add_entries(self._elements.reservoirs[number], self._first + nodes, row[nodes])

    def add_film(self, matrix: Matrix, number: int, transfers: Array) -> None:
        """Adds the terms with c of the integral of h (u - c) (v - v_c), given that of h v as `transfers`."""
        nodes, node = self._nodes[number], self._elements.reservoirs[number]
        wall, own = self._first + nodes, np.full(len(nodes), node)
        values = np.r_[-transfers[nodes], -transfers[nodes], transfers[nodes].sum()]
        matrix.add_entries(np.r_[wall, own, node], np.r_[own, wall, node], values)


def clearances(reservoir: Reservoir, times: Times) -> Array:
    """The reservoir's clearance at each time. Raises InputError where it is negative."""
    values = finite_values(reservoir.clearance, ORIGIN, times)[:, 0]
    if values.min() < 0:
        raise InputError(f"{reservoir.clearance.key}: falls to {values.min():g}; it must not be negative")
    return values


def steady_clearance(reservoir: Reservoir) -> float:
    """The clearance if it is steady, and else 0."""
    return (
        0.0 if reservoir.clearance.varies_in_time else float(clearances(reservoir, spread_times(1.0, 1))[0])
    )
