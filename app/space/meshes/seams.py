"""Finds seams: places where parts of a mesh touch or overlap without sharing their facets."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem, geometry
from numpy.typing import NDArray

from app.parallel import maximum
from app.problem.times import Array

# How far beyond a facet to look, relative to its distance from the cell's centre. It is well above the
# rounding of coordinates in single precision.
_REACH = 1e-3
# In reference coordinates.
_ROUNDING = 1e-6
_NEWTON_STEPS = 8
_POINTS_AT_ONCE = 10_000


def seam_warnings(mesh: Any, exterior: NDArray[np.int32]) -> list[str]:
    """A warning, on all ranks, if a cell lies just beyond a boundary facet; else an empty list."""
    cells = _CellMaps(mesh)
    pairs = fem.compute_integration_domains(fem.IntegralType.exterior_facet, mesh.topology, exterior)
    owners, facets = np.reshape(pairs, (-1, 2)).T
    on_facets, beyond = (
        np.concatenate(mesh.comm.allgather(cells.from_facets(owners, facets, reach))) for reach in (0, _REACH)
    )
    is_seam = maximum(mesh.comm, cells.contain(beyond).astype(float)) > 0
    if not is_seam.any():
        return []
    # Rounded, so that the choice does not depend on the partition.
    size = np.ptp(on_facets, axis=0).max()
    places = np.round(on_facets[is_seam] / size, 12) * size + 0.0
    place = ", ".join(f"{coordinate:.6g}" for coordinate in min(places.tolist()))
    return [
        f"parts of the mesh touch or overlap but are not joined, at {is_seam.sum():,} facet(s), one of them "
        f"at ({place}). The seam counts as boundary, with u = 0 unless a condition covers it. Unless that is "
        "meant, join the parts before meshing (in Gmsh, with Coherence or BooleanFragments)."
    ]


class _CellMaps:
    """The maps from the reference cell to this rank's cells."""

    def __init__(self, mesh: Any) -> None:
        self._mesh, self._dimension = mesh, mesh.topology.dim
        self._element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self._corners: Array = basix.geometry(mesh.basix_cell())
        self._is_simplex = len(self._corners) == self._dimension + 1

    def from_facets(self, cells: NDArray[np.int32], facets: NDArray[np.int32], reach: float) -> Array:
        """The centre of a facet of each cell, moved out by `reach` times its distance from the middle."""
        centres = self._corners[basix.topology(self._mesh.basix_cell())[self._dimension - 1]].mean(axis=1)
        centres += reach * (centres - self._corners.mean(axis=0))
        weights = self._element.tabulate(0, centres)[0, facets, :, 0]
        return np.einsum("cn,cnd->cd", weights, self._nodes(cells))

    def contain(self, points: Array) -> NDArray[np.bool_]:
        """For each point, whether it lies in one of this rank's cells."""
        tree = geometry.bb_tree(self._mesh, self._dimension)
        found = np.zeros(len(points), dtype=bool)
        for start in range(0, len(points), _POINTS_AT_ONCE):
            batch = points[start : start + _POINTS_AT_ONCE]
            near = geometry.compute_collisions_points(tree, np.pad(batch, ((0, 0), (0, 3 - self._dimension))))
            if len(near.array):
                rows = np.repeat(np.arange(len(batch)), np.diff(near.offsets))
                found[start + rows[self._are_inside(batch[rows], near.array)]] = True
        return found

    def _nodes(self, cells: NDArray[np.int32]) -> Array:
        nodes = self._mesh.geometry.x[self._mesh.geometry.dofmaps[0][cells]]
        return np.asarray(nodes[..., : self._dimension])

    def _are_inside(self, points: Array, cells: NDArray[np.int32]) -> NDArray[np.bool_]:
        """Whether each point lies in its cell, by Newton's method: DOLFINx's own test depends on units."""
        offsets = self._nodes(cells) - points[:, None]
        reference = np.tile(self._corners.mean(axis=0), (len(points), 1))
        is_affine = offsets.shape[1] == self._dimension + 1
        for _ in range(1 if is_affine else _NEWTON_STEPS):
            mapped = self._element.tabulate(1, reference)[..., 0].transpose(1, 0, 2) @ offsets
            misses, jacobians = mapped[:, 0, :, None], mapped[:, 1:].transpose(0, 2, 1)
            is_singular = np.linalg.det(jacobians) == 0
            jacobians[is_singular] = np.eye(self._dimension)
            steps = np.linalg.solve(jacobians, misses)[..., 0]
            reference = np.clip(reference - steps, -0.5, 1.5)
        has_converged = ~is_singular & (is_affine | (np.abs(steps).max(axis=1) < _ROUNDING))
        highest = reference.sum(axis=1) if self._is_simplex else reference.max(axis=1)
        return np.asarray(has_converged & (reference.min(axis=1) > -_ROUNDING) & (highest < 1 + _ROUNDING))
