"""Refines a whole mesh on one rank, keeping its tags and its curved shape."""

from dataclasses import replace
from itertools import pairwise, product
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes
from mpi4py import MPI
from scipy.spatial import KDTree

from app.files.mesh_files import MeshData
from app.problem.times import Array
from app.space.meshes.building import as_keys, distribute
from app.space.meshes.grading import Aim, Grading, Marks, barycentric
from app.space.meshes.whole import EQUISPACED, geometry_element, sides_of

SIMPLICES = ("interval", "triangle", "tetrahedron")
_MOST_ROUNDS = 80
# A pass with barely more cells costs as much as one with so many times more, and is less likely to be the
# last. So cells of this urgency are cut too, until there are that many.
_WORTH_A_PASS, _NEARLY_URGENT = 1.3, 0.25
# Of the largest coordinate: below this size, the corners of a cell lose too many digits.
_LEAST_SIZE = 1e-8
# By dimension: about so many new cells come of marking one, since its neighbours have to conform.
_CELLS_PER_MARK = {1: 1, 2: 2, 3: 6}


def refined(data: MeshData, marks: Marks, aim: Aim, most_cells: int) -> MeshData | None:
    """The mesh with simplices bisected where marks ask, or other cells everywhere; None if none can be."""
    if data.cell_type not in SIMPLICES:
        return _cut_evenly(data) if len(data.cells) * 2 ** data.points.shape[1] <= most_cells else None
    mesh, size = _skeleton(data), data.points.shape[1]
    corners, ancestors = data.points[data.cells[:, : size + 1]], np.array(mesh.topology.original_cell_index)
    grading = Grading(marks, aim, data.cells[:, : size + 1], corners)
    for _ in range(_MOST_ROUNDS):
        x = _corners(mesh)
        sizes = np.ptp(x, axis=1).max(axis=1)
        is_divisible = sizes >= _LEAST_SIZE * np.abs(data.points).max()
        urgency = grading.urgency(ancestors, barycentric(corners[ancestors], x), is_divisible)
        # The smallest cells set the stiffness, so they are cut only if they have to be.
        urgency[(urgency <= 1) & (sizes < min(2 * sizes.min(), sizes.max() / 4))] = 0
        spare, room = (
            max(int(most) - len(ancestors), 0) // _CELLS_PER_MARK[size]
            for most in (_WORTH_A_PASS * len(data.cells), most_cells)
        )
        needed, useful = (int(np.count_nonzero(urgency > least)) for least in (1, _NEARLY_URGENT))
        marked = np.argsort(-urgency, kind="stable")[: min(max(needed, min(useful, spare)), room)]
        if not len(marked):
            break
        finer, parents, _ = meshes.refine(mesh, _longest_edges(mesh, x, marked), None)
        if len(parents) > most_cells:
            break
        # DOLFINx lists the parents in the order in which it made the cells, and then reorders the cells.
        mesh, ancestors = finer, ancestors[parents[finer.topology.original_cell_index]]
    return None if len(ancestors) == len(data.cells) else _as_data(data, mesh, ancestors)


def halved(data: MeshData) -> MeshData:
    """The mesh with every edge cut in two."""
    if data.cell_type not in SIMPLICES:
        return _cut_evenly(data)
    mesh = _skeleton(data)
    mesh.topology.create_entities(1)
    finer, parents, _ = meshes.refine(mesh, None, None)
    return _as_data(
        data, finer, mesh.topology.original_cell_index[parents[finer.topology.original_cell_index]]
    )


def _as_data(data: MeshData, mesh: Any, ancestors: Any) -> MeshData:
    """The refined simplices of `mesh`, with the tags and the curved shape of their `ancestors` in `data`."""
    corners = data.points[data.cells[:, : data.points.shape[1] + 1]]
    space, nodes = _nodes(mesh, data.degree), geometry_element(data.cell_type, data.degree).points
    weights = np.column_stack([1 - nodes.sum(axis=1), nodes])
    reference = barycentric(corners[ancestors], weights @ _corners(mesh))[..., 1:]
    straight = _corners(mesh) if data.degree == 1 else None
    return _descendants(data, np.array(space.dofmap.list), ancestors, reference, straight)


def cut_at(data: MeshData, places: Array) -> MeshData | None:
    """A 1D mesh with further nodes at `places`. None if it has them already, or its cells are curved."""
    ends = data.points[data.cells[:, :2], 0]
    shares = (places[:, None] - ends[:, 0]) / (ends[:, 1] - ends[:, 0])
    margins = _LEAST_SIZE * np.abs(ends).max() / np.ptp(ends, axis=1)
    is_inside = (shares > margins) & (shares < 1 - margins)
    if not is_inside.any() or data.degree > 1:
        return None
    cells, ancestors, reference = list[Any](), list[int](), list[Any]()
    count = len(data.points)
    for index, (first, last) in enumerate(data.cells.tolist()):
        cuts = np.sort(shares[is_inside[:, index], index])
        cuts = cuts[np.diff(cuts, prepend=0) > margins[index]]
        cells += pairwise([first, *range(count, count + len(cuts)), last])
        reference += pairwise([0, *cuts, 1])
        ancestors, count = ancestors + [index] * (len(cuts) + 1), count + len(cuts)
    return _descendants(data, np.array(cells), np.array(ancestors), np.array(reference)[..., None], None)


def _skeleton(data: MeshData) -> Any:
    """A DOLFINx mesh of the cells' corners only, so with straight cells, on this rank alone."""
    count = len(basix.geometry(basix.CellType[data.cell_type]))
    used, cells = np.unique(data.cells[:, :count], return_inverse=True)
    cells = cells.reshape(-1, count)
    return distribute(MPI.COMM_SELF, data.cell_type, 1, EQUISPACED, data.points[used], cells)


def _corners(mesh: Any) -> Array:
    return np.array(mesh.geometry.x[mesh.geometry.dofmaps[0], : mesh.topology.dim])


def _longest_edges(mesh: Any, corners: Array, cells: Any) -> Any:
    """The longest edge of each of the cells. Bisecting only these lets sizes follow the errors closely."""
    size = mesh.topology.dim
    if size == 1:
        return np.sort(cells).astype(np.int32)
    mesh.topology.create_connectivity(size, 1)
    ends = np.array(basix.topology(mesh.basix_cell())[1])
    lengths = np.linalg.norm(corners[cells][:, ends[:, 0]] - corners[cells][:, ends[:, 1]], axis=2)
    edges = mesh.topology.connectivity(size, 1).array.reshape(-1, len(ends))
    return np.unique(edges[cells, lengths.argmax(axis=1)])


def _nodes(mesh: Any, degree: int) -> Any:
    """An equispaced Lagrange space, whose dofmap numbers the geometry nodes of a mesh of that `degree`."""
    return fem.functionspace(mesh, basix.ufl.element("Lagrange", mesh.basix_cell(), degree, EQUISPACED))


def _cut_evenly(data: MeshData) -> MeshData:
    """Halves every quadrilateral or hexahedron along each axis, on the nodes of twice the geometry degree."""
    mesh, own = _skeleton(data), geometry_element(data.cell_type, data.degree).points
    halves = (np.array(list(product((0, 1), repeat=own.shape[1])))[:, None] + own) / 2
    among_fine = KDTree(geometry_element(data.cell_type, 2 * data.degree).points).query(halves)[1]
    cells = _nodes(mesh, 2 * data.degree).dofmap.list[:, among_fine].reshape(-1, len(own))
    ancestors = np.repeat(mesh.topology.original_cell_index, len(halves))
    return _descendants(data, cells, ancestors, np.tile(halves, (len(data.cells), 1, 1)), None)


def _descendants(data: MeshData, cells: Any, ancestors: Any, reference: Array, x: Array | None) -> MeshData:
    """The refined mesh of `cells`, with inherited tags. `reference` places their nodes in `ancestors`."""
    size, sides = reference.shape[2], sides_of(data.cell_type)
    if x is None:
        flat = np.ascontiguousarray(reference.reshape(-1, size))
        shapes = geometry_element(data.cell_type, data.degree).tabulate(0, flat)[0, :, :, 0]
        nodes = data.points[data.cells[ancestors]]
        x = nodes[:, :1] + shapes.reshape(*reference.shape[:2], -1) @ (nodes - nodes[:, :1])
    points, cells = np.empty((cells.max() + 1, size)), cells.astype(np.int64)
    points[cells] = x
    normals = basix.cell.facet_normals(basix.CellType[data.cell_type])
    levels = np.vecdot(normals, basix.geometry(basix.CellType[data.cell_type])[sides[:, 0]])
    # The axes: cell, its side, the ancestor's side.
    lies_on = (np.abs(reference[:, : sides.max() + 1] @ normals.T - levels) < 1e-6)[:, sides].all(axis=2)
    old_keys = as_keys(data.cells[:, sides].reshape(-1, sides.shape[1]))

    def on_boundary(members: Any) -> Any:
        is_member = np.isin(old_keys, as_keys(members)).reshape(-1, len(sides))
        return cells[:, sides][(lies_on & is_member[ancestors, None]).any(axis=2)]

    regions = [replace(one, members=np.flatnonzero(np.isin(ancestors, one.members))) for one in data.regions]
    boundaries = [replace(one, members=on_boundary(one.members)) for one in data.boundaries]
    return replace(data, points=points, cells=cells, regions=tuple(regions), boundaries=tuple(boundaries))
