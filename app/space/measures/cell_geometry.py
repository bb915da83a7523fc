"""Derivatives inside cells and sums across their faces, for functions that may jump from cell to cell."""

from typing import Any

import basix
import numpy as np
from dolfinx import la

from app.problem.times import Array
from app.space.meshes.elements import Elements, Rule


class CellGeometry:
    """Works on values at a rule's points, (cell, point), and at the middles of the faces, (cell, side).

    `places` and `normals` are those of the faces, and `depths` those of the cell across them.
    """

    def __init__(self, elements: Elements, rule: Rule) -> None:
        self._elements, (points, weights), size = elements, rule, elements.domain.dimension
        cell_type, topology, cells = elements.mesh.basix_cell(), elements.mesh.topology, elements.cells
        vertices = basix.geometry(cell_type)
        self.middles = vertices[np.array(basix.topology(cell_type)[size - 1])].mean(axis=1)
        tables = elements.space.ufl_element().basix_element.tabulate(1, points)[..., 0].swapaxes(1, 2)
        self.at_points, self._slopes, self.at_faces = tables[0], tables[1:], elements.basis(self.middles)
        roots = np.sqrt(weights)
        # From values at the points to the coefficients of the nearest polynomial, in the sense of L2.
        self.fit = roots[:, None] * np.linalg.pinv(self.at_points * roots)
        self.x = elements.positions(points, cells).reshape(3, len(cells), len(points))
        self.volumes = elements.volumes(points, weights, cells).sum(axis=1)
        is_simplex = len(vertices) == size + 1
        is_affine = is_simplex and elements.mesh.ufl_domain().ufl_coordinate_element().degree == 1
        self._inverses = self._inverse_jacobians(points[:1] if is_affine else points).transpose(2, 3, 0, 1)
        outward = basix.cell.facet_outward_normals(cell_type)
        normals = np.einsum("csji,sj->csi", self._inverse_jacobians(self.middles), outward)
        lengths = np.linalg.norm(normals, axis=2)
        self.normals = normals / lengths[..., None]
        self.depths = np.ptp(vertices @ outward.T, axis=0) / lengths
        self.areas = self.volumes[:, None] / self.depths * (size if is_simplex else 1)
        self.places = elements.positions(self.middles, cells)[:size].T.reshape(normals.shape)
        facets = topology.connectivity(size, size - 1).array[: self.depths.size]
        self._facets, self._sums = facets.reshape(self.depths.shape), la.vector(topology.index_map(size - 1))

    def gradient(self, coefficients: Array) -> Array:
        """The gradient at the points, (axis, cell, point), of polynomials given as (cell, basis function)."""
        return (self._inverses * (coefficients @ self._slopes)[:, None]).sum(axis=0)

    def divergence(self, components: Array) -> Array:
        """The divergence at the points, under the mesh's symmetry, of polynomials (axis, cell, function)."""
        total = (self._inverses * (components[None] @ self._slopes[:, None])).sum(axis=(0, 1))
        radial = {"cylindrical": 1, "spherical": 2}.get(self._elements.domain.symmetry or "", 0)
        return total + radial * (components[0] @ self.at_points) / self.x[0] if radial else total

    def among(self, facets: Any) -> Any:
        """The mask, (cell, side), of the faces that are among the mesh's given facets."""
        return np.isin(self._facets, facets)

    def over_both_sides(self, values: Array) -> Array:
        """The sum of each face's values in the one or two cells that share it. Collective."""
        sums = self._sums
        sums.array[:] = np.bincount(self._facets.ravel(), values.ravel(), len(sums.array))
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        return sums.array[self._facets]

    def nodal_means(self, coefficients: Array, weights: Array) -> Array:
        """At each owned node, the mean of the cells' coefficients, with a weight per cell. Collective."""
        elements, weights = self._elements, np.broadcast_to(weights[:, None], coefficients.shape)
        total, weight = (
            elements.owned_sum(
                np.bincount(elements.cell_dofs.ravel(), one.ravel(), elements.size_with_ghosts)
            )
            for one in (weights * coefficients, weights)
        )
        return total / weight

    def _inverse_jacobians(self, reference: Array) -> Array:
        """d(reference) / dx at those points, with the axes (cell, point, reference axis, axis)."""
        elements, geometry = self._elements, self._elements.mesh.geometry
        nodes = geometry.x[geometry.dofmaps[0][elements.cells], : elements.domain.dimension]
        slopes = elements.geometry_basis(1, reference)[1:]
        return np.linalg.inv(np.einsum("cni,jpn->cpij", nodes - nodes[:, :1], slopes, optimize=True))


def cells_around(elements: Elements, places: list[list[float]]) -> list[Any]:
    """For each place, the owned cells whose bounding box holds it."""
    geometry, size = elements.mesh.geometry, elements.domain.dimension
    nodes, slack = geometry.x[geometry.dofmaps[0][elements.cells], :size], 1e-6 * elements.cell_sizes[:, None]
    lower, upper = nodes.min(axis=1) - slack, nodes.max(axis=1) + slack
    return [np.flatnonzero(((lower <= x) & (x <= upper)).all(axis=1)) for x in np.reshape(places, (-1, size))]


def beyond_degree(elements: Elements, degree: int, points: Array) -> Array:
    """The matrix from a cell's coefficients to the values, at `points`, of their part above that degree."""
    lower = basix.tabulate_polynomials(
        basix.PolynomialType.legendre, elements.mesh.basix_cell(), degree, points
    )
    return elements.basis(points) @ (np.eye(len(points)) - np.linalg.pinv(lower) @ lower)
