"""Cells or boundary facets as simplices, and the smaller simplices that these are cut into."""

import math
from functools import cache, cached_property
from itertools import combinations, permutations
from typing import Any, NamedTuple

import basix
import numpy as np

from app.problem.times import Array
from app.space.meshes.domain import Indices
from app.space.meshes.elements import Elements, quadrature

SIMPLEX = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}
# A cell counts as affine if its nodes are this close, for its size, to where an affine map puts them.
_AFFINE = 1e-12


class Pieces(NamedTuple):
    """Small simplices, each inside one root simplex of `Simplices`. Arrays have them along the last axis."""

    roots: Any
    corners: Array  # in the root's coordinates, with the axes (coordinate, corner, piece)
    shares: Array  # of the root's volume

    def take(self, which: Any) -> "Pieces":
        return Pieces(*(part[..., which] for part in self))

    def points(self, local: Array) -> Array:
        """Maps points from each piece's coordinates to its root's, as (coordinate, point, piece)."""
        return _spanned(self.corners, local)

    def split(self, first: Any, second: Any, fractions: Array) -> "Pieces":
        """Cuts each piece at a fraction of the edge between two corners. All the first parts come first."""
        each = np.arange(len(self.roots))
        start, end = self.corners[:, first, each], self.corners[:, second, each]
        corners = np.concatenate([self.corners, self.corners], axis=2)
        corners[:, second, each] = corners[:, first, each + len(each)] = start + fractions * (end - start)
        shares = np.concatenate([self.shares * fractions, self.shares * (1 - fractions)])
        return Pieces(np.tile(self.roots, 2), corners, shares)


def barycentric(local: Array) -> Array:
    """The barycentric coordinates of points in the reference simplex, with a row per point."""
    return np.column_stack([1 - local.sum(axis=1), local])


def longest_edges(corners: Array) -> tuple[Any, Any, Array]:
    """The two corners of each simplex's longest edge, and its length."""
    first, second = np.array(list(combinations(range(corners.shape[1]), 2))).T
    squares = ((corners[:, first] - corners[:, second]) ** 2).sum(axis=0)
    # Ties must not be left to rounding.
    longest = (squares * (1 + 1e-6 * np.arange(len(first)))[:, None]).argmax(axis=0)
    return first[longest], second[longest], np.sqrt(squares.max(axis=0))


@cache
def simplex_rule(dimension: int, degree: int) -> tuple[Array, Array]:
    """A quadrature rule of the given degree on the reference simplex, with weights that sum to 1."""
    points, weights = quadrature(SIMPLEX[dimension], degree)
    return points, weights / weights.sum()


@cache
def halved(dimension: int, times: int) -> Pieces:
    """The 2^times pieces of the reference simplex after repeated bisection of the longest edges."""
    if not times:
        return Pieces(np.zeros(1, dtype=int), np.eye(dimension + 1)[1:, :, None], np.ones(1))
    pieces = halved(dimension, times - 1)
    return pieces.split(*longest_edges(pieces.corners)[:2], np.full(len(pieces.roots), 0.5))


class Simplices:
    """Cells, or one facet of each, as *root* simplices. A quadrilateral has 2 roots, and a hexahedron 6."""

    def __init__(self, elements: Elements, cells: Indices, sides: Indices | None = None) -> None:
        self.elements, domain = elements, elements.domain
        self.dimension = domain.dimension - (sides is not None)
        cell_type = elements.mesh.basix_cell()
        entities = [_as_simplices(c, self.dimension) for c in basix.topology(cell_type)[self.dimension]]
        count = len(entities[0])
        vertices = np.concatenate(entities)
        # The ways in which a root can lie in the reference cell, with the axes (kind, corner, coordinate).
        self.templates: Array = basix.geometry(cell_type)[vertices]
        self.cells: Indices = np.repeat(cells, count)
        self.kinds = np.tile(np.arange(count), len(cells))
        if sides is not None:
            self.kinds += count * np.repeat(sides, count)
        geometry = elements.mesh.geometry
        self._nodes = geometry.x[:, : domain.dimension][geometry.dofmaps[0][self.cells]]
        self._reference = np.ascontiguousarray(self.templates[self.kinds].T)
        corners = self._nodes[np.arange(len(self.cells))[:, None], vertices[self.kinds]]
        self._corners = elements.snapped(np.ascontiguousarray(corners.T))
        self.volumes = _volumes(self._corners[:, 1:] - self._corners[:, :1])
        # Coordinates that are this close cannot be told apart.
        self.rounding = 16 * math.ulp(float(np.abs([domain.lower, domain.upper]).max()))

    @classmethod
    def on_facets(cls, elements: Elements, facets: Indices) -> "Simplices":
        pairs = elements.domain.sides_of_cells(facets)
        return cls(elements, pairs[::2], pairs[1::2])

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def is_affine(self) -> bool:
        element = self.elements.mesh.ufl_domain().ufl_coordinate_element().basix_element
        if len(element.points) == self.elements.domain.dimension + 1:
            return True
        weights, nodes = barycentric(element.points), self._nodes - self._nodes[:, :1]
        misfit = np.abs(nodes - weights @ np.linalg.pinv(weights) @ nodes).max(axis=(1, 2), initial=0)
        return bool((misfit <= _AFFINE * np.abs(nodes).max(axis=(1, 2), initial=0) + self.rounding).all())

    def pieces(self, roots: Any, halvings: int = 0) -> Pieces:
        """The given root simplices as pieces, each bisected `halvings` times."""
        _, corners, shares = halved(self.dimension, halvings)
        count = len(roots)
        return Pieces(np.repeat(roots, len(shares)), np.tile(corners, count), np.tile(shares, count))

    def whole(self, halvings: int = 0) -> Pieces:
        """All root simplices as pieces, each bisected `halvings` times."""
        return self.pieces(np.arange(len(self)), halvings)

    def reference(self, pieces: Pieces, local: Array) -> Array:
        """Maps points from each piece's coordinates to the reference cell, as (coordinate, point, piece)."""
        return _spanned(_mapped(self._reference, pieces), local)

    def positions(self, pieces: Pieces, local: Array) -> Array:
        """Maps points from each piece's coordinates to space, with the axes (coordinate, point, piece)."""
        if self.is_affine:
            return _spanned(_mapped(self._corners, pieces), local)
        return self.elements.snapped(self._geometry(pieces, local, 0)[0])

    def centres(self, pieces: Pieces) -> Array:
        """The centroids of the pieces in space, with the axes (coordinate, 1, piece)."""
        return self.positions(pieces, np.full((1, self.dimension), 1 / (self.dimension + 1)))

    def weights(self, pieces: Pieces, local: Array, weights: Array) -> Array:
        """A rule's weights on each piece, as (point, piece), including the radial weight of a symmetry."""
        if self.is_affine:
            plain = np.outer(weights, self.volumes[pieces.roots] * pieces.shares)
        else:
            corners, jacobians = self._reference[..., pieces.roots], self._geometry(pieces, local, 1)[1:]
            edges = np.einsum("jipn,jkn->ikpn", jacobians, corners[:, 1:] - corners[:, :1])
            plain = _volumes(edges) * np.outer(weights, pieces.shares)
        domain = self.elements.domain
        return plain * domain.density(self.positions(pieces, local)) if domain.symmetry else plain

    def hulls(self, pieces: Pieces) -> Array:
        """Points whose convex hull holds each piece, the corners first. Bent edges add a control point."""
        vertices = np.eye(self.dimension + 1)[:, 1:]
        corners = self.positions(pieces, vertices)
        if self.is_affine:
            return corners
        first, second = np.array(list(combinations(range(len(vertices)), 2))).T
        middles = self.positions(pieces, (vertices[first] + vertices[second]) / 2)
        return np.concatenate([corners, 2 * middles - (corners[:, first] + corners[:, second]) / 2], axis=1)

    def _geometry(self, pieces: Pieces, local: Array, derivatives: int) -> Array:
        """The geometry map and its derivatives at `local`, as (derivative, coordinate, point, piece)."""
        reference = self.reference(pieces, local).T
        basis = self.elements.geometry_basis(derivatives, reference.reshape(-1, reference.shape[2]))
        basis = basis.reshape(len(basis), *reference.shape[:2], basis.shape[2])
        return (basis @ self._nodes[pieces.roots]).transpose(0, 3, 2, 1)


def in_space(x: Array) -> Array:
    """Flattens points with their coordinates along axis 0, and pads them to the shape (3, n) of fields."""
    padded = np.zeros((3, x[0].size))
    padded[: len(x)] = x.reshape(len(x), x[0].size)
    return padded


def _as_simplices(corners: list[int], dimension: int) -> list[list[int]]:
    if len(corners) == dimension + 1:
        return [corners]
    # Bit i of a corner's number is its offset along axis i. Each path along the edges spans a simplex.
    paths = (np.cumsum([0, *steps]) for steps in permutations(1 << axis for axis in range(dimension)))
    return [[corners[number] for number in path] for path in paths]


def _spanned(corners: Array, local: Array) -> Array:
    """Maps `local` points into simplices. Using edges keeps exact any coordinate that all corners share."""
    points = local @ (corners[:, 1:] - corners[:, :1])
    points += corners[:, :1]
    return points


def _mapped(root_corners: Array, pieces: Pieces) -> Array:
    corners = root_corners[..., pieces.roots]
    mapped = corners[:, :1]
    for axis, coordinates in enumerate(pieces.corners, 1):
        mapped = mapped + (corners[:, axis, None] - corners[:, :1]) * coordinates
    return mapped


def _volumes(edges: Array) -> Array:
    """The volumes of the simplices that are spanned by edges with the axes (coordinate, edge, ...)."""
    if edges.shape[1] == 1:
        return np.linalg.norm(edges[:, 0], axis=0)
    if len(edges) == 2:
        return np.abs(edges[0, 0] * edges[1, 1] - edges[1, 0] * edges[0, 1]) / 2
    normals = np.cross(edges[:, 0], edges[:, 1], axis=0)
    if edges.shape[1] == 2:
        return np.linalg.norm(normals, axis=0) / 2
    return np.abs((normals * edges[:, 2]).sum(axis=0)) / 6
