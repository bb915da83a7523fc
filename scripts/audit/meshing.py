"""Builds a drawn mesh: as arrays, as a DOLFINx mesh, and as a Gmsh file."""

from dataclasses import dataclass
from itertools import permutations, product
from pathlib import Path
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from mpi4py import MPI
from scipy.spatial import Delaunay

from scripts.audit.description import Array, Grid

REST_TAG, PART_TAG = 1, 2
# The share of the nearer spacing that a vertex may move along each axis. No cell folds below 1 / (2 d).
_DISTORTION = {1: 0.45, 2: 0.22, 3: 0.15}
_GMSH_CELLS = {
    "interval": (1, [0, 1]),
    "triangle": (2, [0, 1, 2]),
    "quadrilateral": (3, [0, 1, 3, 2]),
    "tetrahedron": (4, [0, 1, 2, 3]),
    "hexahedron": (5, [0, 1, 3, 2, 4, 5, 7, 6]),
}


@dataclass(frozen=True)
class Cells:
    name: str
    points: Array
    corners: Array  # in the order of DOLFINx
    tags: Array

    def distributed(self, comm: MPI.Intracomm) -> tuple[Any, Any]:
        """The DOLFINx mesh and its cell tags."""
        size = self.points.shape[1]
        rows = slice(None if comm.rank == 0 else 0)
        element = ufl.Mesh(basix.ufl.element("Lagrange", self.name, 1, shape=(size,)))
        domain = mesh.create_mesh(comm, self.corners[rows], element, self.points[rows])
        tags = self.tags[domain.topology.original_cell_index]
        return domain, mesh.meshtags(domain, size, np.arange(len(tags), dtype=np.int32), tags)

    def write_gmsh(self, path: Path) -> None:
        code, order = _GMSH_CELLS[self.name]
        points = np.pad(self.points, ((0, 0), (0, 3 - self.points.shape[1])))
        cells = np.column_stack([np.tile([code, 2], (len(self.tags), 1)), self.tags, self.tags])
        lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
        for name, rows in (("Nodes", points), ("Elements", np.hstack([cells, self.corners[:, order] + 1]))):
            numbered = [" ".join(map(repr, [number, *row])) for number, row in enumerate(rows.tolist(), 1)]
            lines += [f"${name}", str(len(rows)), *numbered, f"$End{name}"]
        path.write_text("\n".join(lines) + "\n")


def build_cells(grid: Grid, seed: int) -> Cells:
    random, size = np.random.default_rng(seed), len(grid.counts)
    lines = [
        _line(count, grading)
        for count, grading in zip(grid.counts, grid.gradings or (1,) * size, strict=True)
    ]
    if grid.given_as == "shape":
        points, corners = _built_in(grid.counts)
    else:
        points, corners = _on_unit_box(grid, lines, random)
    is_part = _part(grid, points[corners].mean(axis=1), lines[0], random)
    if grid.shear:
        points[:, 1] += grid.shear * points[:, 0]
    tags = np.where(is_part, PART_TAG, REST_TAG).astype(np.int32)
    return Cells(grid.cell, points * grid.sides, np.ascontiguousarray(corners, dtype=np.int64), tags)


def part_layers(grid: Grid) -> list[int]:
    """The layers of cells along x that a slab or stripes cover."""
    return list(range(1, grid.counts[0], 2) if grid.layout == "stripes" else range(*grid.slab))


def _line(count: int, grading: float) -> Array:
    ends = np.concatenate([[0], np.geomspace(1, grading, count).cumsum()])
    return ends / ends[-1]


def _built_in(counts: tuple[int, ...]) -> tuple[Array, Array]:
    create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[len(counts) - 1]
    domain = create(MPI.COMM_SELF, *counts)
    return np.array(domain.geometry.x[:, : len(counts)]), np.array(domain.geometry.dofmaps[0])


def _on_unit_box(grid: Grid, lines: list[Array], random: np.random.Generator) -> tuple[Array, Array]:
    """The sides stay flat, so that integrals over them are of polynomials."""
    size = len(lines)
    points = _lattice(lines)
    if grid.pattern != "regular":
        room = _lattice([np.pad(np.minimum(np.diff(x)[1:], np.diff(x)[:-1]), 1) for x in lines])
        points += _DISTORTION[size] * room * random.uniform(-1, 1, points.shape)
    numbers = np.arange(len(points)).reshape([len(x) for x in lines])
    first, strides = numbers[(slice(-1),) * size].ravel(), np.array(numbers.strides) // numbers.itemsize
    is_simplex = grid.cell in ("interval", "triangle", "tetrahedron")
    is_unstructured = grid.pattern == "unstructured" and size > 1
    if not is_simplex and not is_unstructured:
        return points, first[:, None] + _box_corners(size) @ strides
    if is_unstructured and min(grid.counts) > 1:
        simplices = Delaunay(points).simplices
        is_on_side = (points[simplices] == 0).all(axis=1) | (points[simplices] == 1).all(axis=1)
        simplices = simplices[~is_on_side.any(axis=1)]
    else:
        paths = [np.cumsum([0, *order]) for order in permutations(strides)]
        simplices = np.concatenate([first[:, None] + path for path in paths])
    return (points, simplices) if is_simplex else _cut_into_boxes(points, simplices)


def _lattice(lines: list[Array]) -> Array:
    return np.array(list(product(*lines)))


def _box_corners(size: int) -> Array:
    return np.array(list(product((0, 1), repeat=size)))[:, ::-1]


def _cut_into_boxes(points: Array, simplices: Array) -> tuple[Array, Array]:
    """A quadrilateral or hexahedron at each corner of each simplex, reaching to its centroids."""
    numbers: dict[frozenset[int], int] = {}
    boxes, choices = [], _box_corners(points.shape[1]).astype(bool)
    for simplex in simplices:
        for corner in simplex:
            others = simplex[simplex != corner]
            faces = [frozenset([corner, *others[chosen]]) for chosen in choices]
            boxes.append([numbers.setdefault(face, len(numbers)) for face in faces])
    return np.array([points[sorted(face)].mean(axis=0) for face in numbers]), np.array(boxes)


def _part(grid: Grid, middles: Array, line: Array, random: np.random.Generator) -> Array:
    if grid.layout in ("slab", "stripes"):
        is_part = np.isin(np.searchsorted(line, middles[:, 0]) - 1, part_layers(grid))
        if 0 < is_part.sum() < len(is_part):
            return is_part
    distances = np.linalg.norm(middles - random.random(middles.shape[1]), axis=1)
    order = random.permutation(len(middles)) if grid.layout == "scattered" else distances.argsort()
    return np.isin(np.arange(len(middles)), order[: 1 + random.integers(len(middles) // 2)])
