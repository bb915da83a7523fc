"""Estimates unresolved layers on the boundary and between cells, as at a contrast of materials.

The elements leave a flux unbalanced on such a face. A layer that falls like exp(-k x) carries the flux
diffusion * k per height, which gives the height that they miss.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import la

from app.parallel import least, together
from app.problem.equations import Condition
from app.problem.fields import Field
from app.problem.times import Array, Times
from app.space.assembly.operators import Operators
from app.space.assembly.supplies import Supplied
from app.space.fine_data.simplices import in_space
from app.space.measures.medium import Medium, Missed, thin_ratio
from app.space.meshes.elements import Elements

# Beside fixed values, a difference of this share of the variation within the cell shows a layer.
_UNRESOLVED = 0.1


class _Faces(NamedTuple):
    """Geometry and normal coefficients at the middle of each cell's faces, with the axes (cell, side)."""

    places: Array
    depths: Array  # of the cell, across the face
    conormals: Array  # in reference coordinates
    diffusion: Array  # across the face
    outflow: Array


class FaceLayers:
    """Finds layers at faces that their cells cannot resolve, from u at the reference `points`. Collective."""

    def __init__(
        self,
        operators: Operators,
        rich: Elements,
        points: Array,
        medium: Medium,
        alpha: float,
        final_time: float,
    ) -> None:
        self._alpha, self._final_time = alpha, final_time
        self._supplied: dict[str, Supplied] = {}
        self._elements = elements = operators.elements
        self._boundaries, self._rich, self._points, self._medium = operators.boundaries, rich, points, medium
        self._ratio, size = thin_ratio(elements.degree), elements.domain.dimension
        self._cell_type, topology = elements.mesh.basix_cell(), elements.mesh.topology
        self._vertices = basix.geometry(self._cell_type)
        self._middles = self._vertices[np.array(basix.topology(self._cell_type)[size - 1])].mean(axis=1)
        count = len(self._middles)
        self._facets = topology.connectivity(size, size - 1).array[: count * len(elements.cells)]
        self._facets = self._facets.reshape(-1, count)
        self._sums = la.vector(topology.index_map(size - 1))
        self._faces = faces = self._measured()
        fixed = [self._boundaries.uncovered, *(facets for _, facets in self._boundaries.dirichlet_facets)]
        self._is_fixed = np.isin(self._facets, np.concatenate(fixed))
        self._natural = [(entry, np.isin(self._facets, facets)) for entry, facets in self._boundaries.natural]
        # Layers between cells stand still only where there is no drift through the face.
        self._outflow = np.where(np.isin(self._facets, elements.domain.exterior), faces.outflow, 0.0)
        self._is_still = np.abs(faces.outflow - self._outflow) * faces.depths < self._ratio * faces.diffusion
        limit = self._ratio / faces.depths
        symbols = limit * (faces.diffusion * limit - self._outflow) - medium.reaction[:, None]
        self._least_thin_symbol = least(elements.comm, symbols / medium.capacity[:, None])

    def missed(self, instant: Times, symbol: float, values: Array, differences: Array) -> Missed | None:
        """The unresolved layers, for the `symbol` at 1 / their age. None on all ranks if none can be thin."""
        if symbol <= self._least_thin_symbol:
            return None
        faces, outflow = self._faces, self._outflow
        absorption = 4 * faces.diffusion * self._medium.absorption(symbol)[:, None]
        steepness = (outflow + np.sqrt(outflow**2 + absorption)) / (2 * faces.diffusion)
        is_thin = steepness * faces.depths > self._ratio
        traces = np.tensordot(values, self._traces, 1)
        fluxes = np.einsum("cjs,csj->cs", traces[:, 1:], faces.conormals)
        conductances = faces.diffusion * np.maximum(steepness, self._ratio / faces.depths)
        for condition, here in self._natural:
            if condition.type == "supply" and self._alpha < 1:
                fluxes[here] -= self._supplied_on_faces(condition, here, instant)
            elif not condition.value.is_zero:
                fluxes[here] -= self._on_faces(condition.value, here, instant)
            if condition.coefficient is not None:
                transfer = self._on_faces(condition.coefficient, here, instant)
                fluxes[here] += transfer * traces[:, 0][here]
                conductances[here] += transfer
        heights = np.abs(self._over_both_sides(fluxes)) / self._over_both_sides(conductances)
        sizes, variations = np.abs(differences).max(axis=1), np.ptp(values, axis=1)
        heights = np.where(self._is_still, heights, 0.0)
        beside_fixed = np.where(sizes > _UNRESOLVED * variations, variations, 0.0)
        heights = np.where(self._is_fixed, beside_fixed[:, None], heights)
        cells, sides = np.nonzero(is_thin)
        places, heights, widths = faces.places[is_thin], heights[is_thin], 1 / steepness[is_thin]
        volumes = self._medium.sizes[cells] ** (self._elements.domain.dimension - 1) * widths / 2
        unlimited = np.full(len(cells), np.inf)
        return Missed(cells.astype(np.int32), places, heights, widths, volumes, widths, unlimited, sides)

    @cached_property
    def _traces(self) -> Array:
        """Maps a cell's samples to u and its gradient at the faces' middles: (point, derivative, side)."""
        tables = self._rich.space.ufl_element().basix_element.tabulate(1, self._middles)[..., 0]
        return np.einsum("pb,jsb->pjs", np.linalg.pinv(self._rich.basis(self._points)), tables)

    def _measured(self) -> _Faces:
        elements, medium, size = self._elements, self._medium, self._elements.domain.dimension
        geometry = elements.mesh.geometry
        nodes = geometry.x[geometry.dofmaps[0][elements.cells], :size]
        slopes = elements.geometry_basis(1, self._middles)[1:]
        inverses = np.linalg.inv(np.einsum("cni,jsn->csij", nodes, slopes))
        outward = basix.cell.facet_outward_normals(self._cell_type)
        normals = np.einsum("csji,sj->csi", inverses, outward)
        lengths = np.linalg.norm(normals, axis=2)
        normals /= lengths[..., None]
        conormals = np.einsum("csi,cik->csk", normals, medium.diffusion)
        return _Faces(
            elements.positions(self._middles, elements.cells)[:size].T.reshape(normals.shape),
            np.ptp(self._vertices @ outward.T, axis=0) / lengths,
            np.einsum("csjk,csk->csj", inverses, conormals),
            np.vecdot(conormals, normals),
            np.vecdot(medium.advection[:, None], normals),
        )

    def _on_faces(self, field: Field, here: Any, instant: Times | None) -> Array:
        elements = self._elements
        if field.needs_mesh:
            return elements.sample_scalar(field, self._middles, elements.cells, False)[here]
        with together(elements.comm):
            x = in_space(self._faces.places[here].T)
            return field.values(x, instant)[0] if here.any() else np.empty(0)

    def _supplied_on_faces(self, condition: Condition, here: Any, instant: Times) -> Array:
        field, x = condition.value, in_space(self._faces.places[here].T)
        if not field.varies_in_time:
            gain = instant.since(0.0)[0] ** (1 - self._alpha) / math.gamma(2 - self._alpha)
            return gain * self._on_faces(field, here, instant)
        with together(self._elements.comm):
            if condition.key not in self._supplied:
                self._supplied[condition.key] = Supplied(field, x, self._alpha, self._final_time)
        return self._supplied[condition.key].values(x, instant)[0]

    def _over_both_sides(self, values: Array) -> Array:
        sums = self._sums
        sums.array[:] = np.bincount(self._facets.ravel(), values.ravel(), len(sums.array))
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        return sums.array[self._facets]
