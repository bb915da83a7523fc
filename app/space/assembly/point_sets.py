"""Quadrature points in cells or on facets, for forms that are evaluated at many times at once."""

from functools import cached_property

import basix
import numpy as np
from scipy import sparse

from app.problem.times import Array
from app.space.meshes.domain import Indices
from app.space.meshes.elements import Elements, Rule, quadrature


class PointSet:
    """Quadrature points and weights in cells or on facets, with the basis functions tabulated there.

    Arrays start with the axes (cell, point). A *table* goes on with (component, basis function).
    """

    def __init__(self, elements: Elements, cells: Indices, rule: Rule, sides: Indices | None = None) -> None:
        """With `sides`, the local facet of each cell, the rule has points and weights per reference facet."""
        self._elements, self.dofs, size = elements, elements.cell_dofs[cells], elements.domain.dimension
        points, weights = (part[None] for part in rule) if sides is None else rule
        self._kinds = kinds = np.zeros(len(cells), dtype=np.int32) if sides is None else sides
        element, geometry = elements.space.ufl_element().basix_element, elements.mesh.geometry
        self._tables = np.array([element.tabulate(1, some)[..., 0] for some in points])
        nodes = geometry.x[geometry.dofmaps[0][cells], :size]
        x = np.empty((3, len(cells), points.shape[1]))
        jacobians = np.empty((len(cells), points.shape[1], size, size))
        for kind, some in enumerate(points):
            here = kinds == kind
            x[:, here] = elements.positions(some, cells[here]).reshape(3, -1, len(some))
            slopes = elements.geometry_basis(1, some)[1:]
            jacobians[here] = np.einsum("cni,jpn->cpij", nodes[here] - nodes[here, :1], slopes, optimize=True)
        self.x: Array = x.reshape(3, -1)
        self._inverses = np.linalg.inv(jacobians)
        self.weights: Array = np.abs(np.linalg.det(jacobians)) * weights[kinds] * elements.domain.density(x)
        if sides is not None:
            outward = basix.cell.facet_outward_normals(elements.mesh.basix_cell())[sides]
            normals = np.einsum("cpji,cj->cpi", self._inverses, outward)
            stretch = np.linalg.norm(normals, axis=2)
            self.weights *= stretch
            self.normals: Array = normals / stretch[..., None]

    @classmethod
    def on_facets(cls, elements: Elements, facets: Indices) -> "PointSet":
        """The quadrature points on the given boundary facets, in the order of the facets."""
        pairs = elements.domain.sides_of_cells(facets)
        return cls.on_sides(elements, pairs[::2], pairs[1::2])

    @classmethod
    def on_sides(cls, elements: Elements, cells: Indices, sides: Indices) -> "PointSet":
        """The quadrature points on those local facets of the cells."""
        return cls(elements, cells, side_rules(elements), sides)

    @cached_property
    def carried(self) -> Array:
        """On facets: the table whose product with a drift b is -(b . n) u."""
        return -self.normals[..., None] * self.values

    @cached_property
    def values(self) -> Array:
        return self._tables[self._kinds, 0, :, None]

    @cached_property
    def gradients(self) -> Array:
        return self._inverses.swapaxes(2, 3) @ self._tables[:, 1:].swapaxes(1, 2)[self._kinds]

    def applied(self, table: Array, rows: Array) -> Array:
        """Evaluates a table on nodal rows with ghosts, giving the axes (cell, point, component, row)."""
        cells, points, components, functions = table.shape
        by_cell = np.ascontiguousarray(rows.T)[self.dofs]
        products = table.reshape(cells, points * components, functions) @ by_cell
        return products.reshape(cells, points, components, len(rows))

    def tested(self, table: Array, densities: Array) -> Array:
        """Integrates densities with the axes (cell, point, component, row) against a table, with ghosts."""
        cells, points, components, functions = table.shape
        count = densities.shape[3]
        weighted = (self.weights[..., None, None] * densities).reshape(cells, points * components, count)
        local = table.reshape(cells, points * components, functions).swapaxes(1, 2) @ weighted
        return (self._gathering @ local.reshape(-1, count)).T

    def blocks(self, test: Array, trial: Array) -> Array:
        """The element matrices: each cell's integrals of test_i . trial_j, for tables of equal shape."""
        cells, points, components, functions = test.shape
        shape = cells, points * components, functions
        return (self.weights[..., None, None] * test).reshape(shape).swapaxes(1, 2) @ trial.reshape(shape)

    @cached_property
    def _gathering(self) -> sparse.csr_array:
        width, count = self._elements.size_with_ghosts, self.dofs.size
        return sparse.csr_array((np.ones(count), (self.dofs.ravel(), np.arange(count))), (width, count))


def side_rules(elements: Elements) -> Rule:
    """A quadrature rule on each facet of the reference cell, with the facets along the first axis."""
    cell, size = elements.mesh.basix_cell(), elements.domain.dimension
    corners = basix.geometry(cell)[np.array(basix.topology(cell)[size - 1])]
    points, weights = corners, np.ones((len(corners), 1))
    if size > 1:
        on_side, shares = quadrature(basix.cell.subentity_types(cell)[size - 1][0], 3 * elements.degree)
        edges = corners[:, 1:size] - corners[:, :1]
        points = corners[:, :1] + on_side @ edges
        weights = np.outer(np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))), shares)
    return points, weights
