"""Measures the distance to an exact solution, or to a solution in another space, inside the cells."""

import numpy as np
from scipy import sparse

from app.errors import InputError
from app.linear_algebra import row_maxima
from app.parallel import Comm, maximum, summed, together
from app.problem.fields import finite_values
from app.problem.times import Array, Times
from app.space.assembly.operators import Operators
from app.space.meshes.domain import Indices
from app.space.meshes.elements import Elements, quadrature


def root_sum_of_squares(comm: Comm, values: Array) -> float:
    """The Euclidean norm of a vector whose entries are spread over the ranks. Collective."""
    return float(np.sqrt(summed(comm, np.array([values @ values]))[0]))


class DistanceMeter:
    """Samples functions at `points` in each cell, as arrays (time, cell, point), and takes their norms."""

    def __init__(self, operators: Operators, norm: str) -> None:
        self._elements = elements = operators.elements
        self._regions = operators.coefficients.regions
        self._volumes = None
        if norm == "l2":
            self.points, weights = quadrature(elements.mesh.basix_cell(), 2 * elements.degree + 3)
            self._volumes = elements.volumes(self.points, weights, elements.cells)
        else:
            self.points = elements.lattice((4 if elements.domain.dimension == 1 else 2) * elements.degree)
        self._positions: list[Array] = []

    def values(self, elements: Elements, rows: Array) -> Array:
        return elements.halo.extended(rows)[:, elements.cell_dofs] @ elements.basis(self.points)

    def norms(self, values: Array) -> Array:
        comm = self._elements.comm
        if self._volumes is None:
            return maximum(comm, row_maxima(values.reshape(len(values), -1)))
        return np.sqrt(summed(comm, (values**2 * self._volumes).sum(axis=(1, 2))))

    def cell_norms(self, values: Array) -> Array:
        """The maximum or L2 norm in each cell, (time, cell), of sampled values (time, cell, point)."""
        if self._volumes is None:
            return np.abs(values).max(axis=2)
        return np.sqrt((values**2 * self._volumes).sum(axis=2))

    def positions(self, cells: Indices) -> Array:
        """The coordinates of the sample points in the given cells, with shape (3, cells * points)."""
        return self._elements.positions(self.points, cells)

    def errors(self, rows: Array, times: Times) -> Array:
        """The norm of (row - exact solution) for each row of coefficients and its time. Collective."""
        elements = self._elements
        self._positions = self._positions or [self.positions(cells) for _, cells in self._regions]
        errors = self.values(elements, rows)
        for (material, cells), x in zip(self._regions, self._positions, strict=True):
            exact = material.exact
            if exact is None:
                raise InputError("equation.exact: given for some regions only; give it for all, or for none")
            if exact.needs_mesh:
                errors[:, cells] -= elements.sample_scalar(exact, self.points, cells)
                continue
            with together(elements.comm):
                values = finite_values(exact, x, times)
            errors[:, cells] -= values.reshape(len(values), len(cells), len(self.points))
        return self.norms(errors)


class NodalDistance:
    """A quick distance between functions of two degrees on one mesh: the maximum at the higher's nodes."""

    def __init__(self, coarse: Elements, rich: Elements) -> None:
        self._coarse, self._rich = coarse, rich
        self._nodes, places = np.unique(rich.cell_dofs, return_index=True)
        cells, within = np.divmod(places, rich.cell_dofs.shape[1])
        weights = coarse.basis(rich.reference_nodes).T[within].ravel()
        weights = weights * (np.abs(weights) > 1e-12)
        starts = coarse.cell_dofs.shape[1] * np.arange(len(cells) + 1)
        shape = len(cells), coarse.size + coarse.index_map.num_ghosts
        self._raising = sparse.csr_array((weights, coarse.cell_dofs[cells].ravel(), starts), shape=shape)
        self._raising.eliminate_zeros()

    def __call__(self, low: Array, high: Array) -> Array:
        """The largest nodal |high - low| for each pair of rows of the lower and higher degree. Collective."""
        raised = np.array([self._raising @ row for row in self._coarse.halo.extended(low)])
        return maximum(self._rich.comm, row_maxima(self._rich.halo.extended(high)[:, self._nodes] - raised))
