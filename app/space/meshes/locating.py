"""Locates arbitrary points in the mesh by their reference coordinates, to evaluate functions there.

DOLFINx's own collision test has an absolute tolerance, and takes curved cells for convex.
"""

from typing import Any

import numpy as np
from dolfinx import geometry
from numpy.typing import NDArray
from scipy import sparse

from app.errors import InputError
from app.parallel import maximum
from app.problem.times import Array
from app.space.meshes.elements import Elements

# A curved cell only approximates the boundary that the user has in mind.
_CURVED_LEEWAY = 1e-2
_STRAIGHT = 1e-11
# Newton's last step is the root of its error.
_NEWTON_ITERATIONS, _CONVERGED = 8, 1e-7


def point_values(elements: Elements, points: Array) -> tuple[Any, NDArray[np.bool_]]:
    """A sparse matrix whose products with ghosted vectors sum, over ranks, to the values at the points.

    The second result says which points lie in the mesh.
    """
    comm, width = elements.comm, elements.size + elements.index_map.num_ghosts
    cells, reference, outside = nearest_cells(elements, points)
    is_inside = outside <= (_CURVED_LEEWAY if elements.mesh.geometry.cmaps[0].degree > 1 else 1e-6)
    closest = -maximum(comm, -outside)
    owner = maximum(comm, np.where(is_inside & (outside == closest), float(comm.rank), -1.0))
    mine = np.flatnonzero(owner == comm.rank)
    values = elements.basis(reference[mine]).T if len(mine) else np.empty((0, 1))
    rows = np.repeat(mine, values.shape[1])
    columns = elements.cell_dofs[cells[mine]].ravel()
    return sparse.csr_array((values.ravel(), (rows, columns)), (len(points), width)), owner >= 0


def required_point_values(elements: Elements, places: dict[str, list[float]]) -> Any:
    """The matrix of `point_values` for points by their keys in the case. Refuses any outside the mesh."""
    domain = elements.domain
    matrix, is_found = point_values(elements, np.reshape(list(places.values()), (-1, domain.dimension)))
    for (key, place), is_inside in zip(places.items(), is_found, strict=True):
        if not is_inside:
            raise InputError(
                f"{key}: {place} is outside the mesh, which lies within {domain.bounding_box}; move it inside"
            )
    return matrix


def nearest_cells(elements: Elements, points: Array) -> tuple[NDArray[np.int32], Array, Array]:
    """For each point: this rank's nearest cell, the reference coordinates, and their distance outside it."""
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
        which, candidates, found, distance = _located(elements, points, which, hits.array)
        order = np.lexsort((distance, which))
        hit, firsts = np.unique(which[order], return_index=True)
        best = order[firsts]
        cells[hit], reference[hit], outside[hit] = candidates[best], found[best], distance[best]
    return cells, reference, outside


def _located(elements: Elements, points: Array, which: Any, cells: Any) -> tuple[Any, Any, Array, Array]:
    """Narrows candidate pairs: (point indices, cells, reference coordinates, distances outside the cell).

    A cell's tangent map at its middle places a point to within the cell's bend, which rules out most pairs.
    """
    mesh, size = elements.mesh, elements.domain.dimension
    met, index = np.unique(cells, return_inverse=True)
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][met], :size]
    lattice = elements.lattice(3)
    middle = lattice.mean(axis=0, keepdims=True)
    at_middle = np.einsum("dn,cni->cid", elements.geometry_basis(1, middle)[:, 0], nodes - nodes[:, :1])
    centres, inverses = nodes[:, 0] + at_middle[:, :, 0], np.linalg.inv(at_middle[:, :, 1:])
    images = elements.geometry_basis(0, lattice)[0] @ (nodes - centres[:, None])
    bends = np.abs(images @ inverses.swapaxes(1, 2) + middle - lattice).max(axis=(1, 2))[index]
    reference = middle + np.einsum("pij,pj->pi", inverses[index], points[which] - centres[index])
    distance = _outside(elements, reference)
    may_fit = distance <= 2 * size * bends + 2 * _CURVED_LEEWAY
    which, cells, reference, distance = (each[may_fit] for each in (which, cells, reference, distance))
    if (is_bent := bends[may_fit] > _STRAIGHT).any():
        reference[is_bent], distance[is_bent] = _pulled_back(
            elements, points[which[is_bent]], cells[is_bent], reference[is_bent]
        )
    return which, cells, reference, distance


def _pulled_back(
    elements: Elements, points: Array, cells: NDArray[np.int32], guesses: Array
) -> tuple[Array, Array]:
    """Each point's reference coordinates in its cell, by Newton's method, and their distance outside it."""
    mesh, size = elements.mesh, elements.domain.dimension
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], :size] - points[:, None]
    reference, last_step = np.clip(guesses, -0.5, 1.5), np.full(len(points), np.inf)
    for _ in range(_NEWTON_ITERATIONS):
        if not len(active := np.flatnonzero(last_step > _CONVERGED)):
            break
        shapes = elements.geometry_basis(1, reference[active]).transpose(1, 2, 0)
        mapped = nodes[active].swapaxes(1, 2) @ shapes
        jacobians = mapped[:, :, 1:]
        is_singular = np.linalg.det(jacobians) == 0
        jacobians[is_singular] = np.eye(size)
        step = np.linalg.solve(jacobians, mapped[:, :, :1])[:, :, 0]
        reference[active] = np.clip(reference[active] - step, -0.5, 1.5)
        last_step[active] = np.where(is_singular, np.inf, np.abs(step).max(axis=1))
    return reference, np.where(last_step > 1e-5, np.inf, _outside(elements, reference))


def _outside(elements: Elements, reference: Array) -> Array:
    """How far each point is outside the reference cell."""
    is_simplex = elements.mesh.topology.cell_name() in ("interval", "triangle", "tetrahedron")
    beyond = (reference.sum(axis=1) if is_simplex else reference.max(axis=1)) - 1
    return np.maximum(np.maximum(beyond, -reference.min(axis=1)), 0.0)
