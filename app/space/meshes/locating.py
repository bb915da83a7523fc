"""Evaluation at arbitrary points. DOLFINx's collision test has an absolute tolerance, and takes curved
cells for convex, so points are located by their reference coordinates instead."""

from typing import Any

import numpy as np
from dolfinx import geometry
from numpy.typing import NDArray
from scipy import sparse

from app.parallel import maximum
from app.problem.times import Array
from app.space.meshes.elements import Elements


def point_values(elements: Elements, points: Array) -> tuple[Any, NDArray[np.bool_]]:
    """A sparse matrix whose products with ghosted vectors sum, over ranks, to the values at the points.

    The second result says which points lie in the mesh.
    """
    comm, width = elements.comm, elements.size + elements.index_map.num_ghosts
    cells, reference, outside = _nearest_cells(elements, points)
    # A curved cell only approximates the boundary that the user has in mind.
    is_inside = outside <= (1e-2 if elements.mesh.geometry.cmaps[0].degree > 1 else 1e-6)
    closest = -maximum(comm, -outside)
    owner = maximum(comm, np.where(is_inside & (outside == closest), float(comm.rank), -1.0))
    mine = np.flatnonzero(owner == comm.rank)
    values = elements.basis(reference[mine]).T if len(mine) else np.empty((0, 1))
    rows = np.repeat(mine, values.shape[1])
    matrix = sparse.csr_array(
        (values.ravel(), (rows, elements.cell_dofs[cells[mine]].ravel())), (len(points), width)
    )
    return matrix, owner >= 0


def _nearest_cells(elements: Elements, points: Array) -> tuple[NDArray[np.int32], Array, Array]:
    """For each point: a cell of this rank, the reference point, and how far that is outside the cell."""
    mesh, size = elements.mesh, elements.domain.dimension
    cells, reference = np.zeros(len(points), dtype=np.int32), np.zeros_like(points)
    outside = np.full(len(points), np.inf)
    if not (len(points) and len(elements.cells)):
        return cells, reference, outside
    padding = float(np.median(elements.cell_sizes)) * (0.1 if mesh.geometry.cmaps[0].degree > 1 else 1e-6)
    tree = geometry.bb_tree(mesh, size, padding=padding, entities=elements.cells)
    hits = geometry.compute_collisions_points(tree, np.pad(points, ((0, 0), (0, 3 - size))))
    if len(hits.array):
        which = np.repeat(np.arange(len(points)), np.diff(hits.offsets))
        found, distance = _pulled_back(elements, points[which], hits.array)
        order = np.lexsort((distance, which))
        best = order[np.unique(which[order], return_index=True)[1]]
        cells[which[best]], reference[which[best]], outside[which[best]] = (
            hits.array[best],
            found[best],
            distance[best],
        )
    return cells, reference, outside


def _pulled_back(elements: Elements, points: Array, cells: NDArray[np.int32]) -> tuple[Array, Array]:
    """Newton's method for all pairs of a point and a cell at once."""
    mesh, size = elements.mesh, elements.domain.dimension
    is_simplex = mesh.topology.cell_name() in ("interval", "triangle", "tetrahedron")
    is_affine = is_simplex and mesh.geometry.cmaps[0].degree == 1
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], :size] - points[:, None]
    reference = np.full_like(points, 0.3)
    for _ in range(2 if is_affine else 8):
        mapped = np.einsum("dpn,pni->pid", elements.geometry_basis(1, reference), nodes)
        jacobians = mapped[:, :, 1:]
        is_singular = np.linalg.det(jacobians) == 0
        jacobians[is_singular] = np.eye(size)
        step = np.linalg.solve(jacobians, mapped[:, :, :1])[:, :, 0]
        reference = np.clip(reference - step, -0.5, 1.5)
    beyond = (reference.sum(axis=1) if is_simplex else reference.max(axis=1)) - 1
    distance = np.maximum(np.maximum(beyond, -reference.min(axis=1)), 0.0)
    return reference, np.where(is_singular | (np.abs(step).max(axis=1) > 1e-5), np.inf, distance)
