"""The distributed mesh, with its named regions and boundaries."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes
from numpy.typing import NDArray

from app.errors import InputError, suggestion
from app.parallel import Comm, maximum
from app.problem.times import Array

type Indices = NDArray[np.int32]

_SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))
FILL_GROUPS = (
    "save the mesh as Gmsh 4.1, since version 2.2 loses its groups under Mesh.SaveAll, "
    "and check that each group has meshed entities"
)


@dataclass(frozen=True)
class Tag:
    """A named or numbered group of cells or of boundary facets, with the members that this rank holds."""

    name: str | None
    number: int | None
    members: Indices

    @property
    def label(self) -> str:
        return self.name or str(self.number)

    def within(self, members: Indices) -> "Tag":
        """The tag, restricted to the given cells or facets."""
        return Tag(self.name, self.number, np.intersect1d(self.members, members))

    def __str__(self) -> str:
        return f"{self.name} ({self.number})" if self.name and self.number is not None else self.label


class Domain:
    """A mesh with its regions, tagged boundaries and sides.

    `empty_regions` and `empty_boundaries` are groups that a file names but gives no elements. With a
    `symmetry`, x is a radius, and the facets on the `axis` are not part of the `exterior`.
    """

    def __init__(
        self,
        mesh: Any,
        regions: list[Tag],
        facet_tags: list[Tag],
        empty_regions: Sequence[Tag] = (),
        empty_boundaries: Sequence[Tag] = (),
        symmetry: str | None = None,
        grid_sides: Array | None = None,
    ) -> None:
        self.mesh, self.regions, self.symmetry = mesh, regions, symmetry
        self.facet_tags = facet_tags  # as given, on the boundary or not
        self.origin: Any = None  # the user's own mesh, if this is a refinement of it
        self.grid_sides = grid_sides  # of the boxes of an even built-in grid
        self._empty_regions, self._empty_boundaries = empty_regions, empty_boundaries
        # What is doubtful about the mesh, in whole sentences, the same on all ranks.
        self.warnings: list[str] = []
        self.comm: Comm = mesh.comm
        self.dimension: int = mesh.topology.dim
        self.exterior = exterior_facets(mesh)
        x = mesh.geometry.x[:, : self.dimension]
        self.lower = -maximum(self.comm, -x.min(axis=0, initial=np.inf))
        self.upper = maximum(self.comm, x.max(axis=0, initial=-np.inf))
        self.axis = self._axis()
        on_axis = [tag.within(self.axis) for tag in (*facet_tags, Tag("left", None, self.axis))]
        self.exterior = np.setdiff1d(self.exterior, self.axis)
        self.tagged_boundaries = self._nonempty([tag.within(self.exterior) for tag in facet_tags])
        taken = {tag.label for tag in facet_tags}
        self._interior = taken - {tag.label for tag in self.tagged_boundaries}
        taken |= {tag.label for tag in empty_boundaries}
        self.sides = self._nonempty([side for side in self._sides() if side.label not in taken])
        outer = {tag.label for tag in (*self.tagged_boundaries, *self.sides)}
        self._on_axis = [tag for tag in self._nonempty(on_axis) if tag.label not in outer]

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(self.upper - self.lower))

    @property
    def bounding_box(self) -> str:
        return " x ".join(f"[{low:g}, {high:g}]" for low, high in zip(self.lower, self.upper, strict=True))

    def density(self, x: Any) -> Any:
        """The volume element under the symmetry (1, 2 pi r or 4 pi r^2), at points x with r = x[0]."""
        if self.symmetry == "spherical":
            return 4 * math.pi * x[0] ** 2
        return 2 * math.pi * x[0] if self.symmetry else 1

    def is_on_axis(self, word: str) -> bool:
        """Whether the side or tag named `word` lies wholly on the axis of a symmetry."""
        return any(word in (tag.name, str(tag.number)) for tag in self._on_axis)

    def facets(self, key: str, word: str) -> Indices:
        tags = [*self.tagged_boundaries, *self.sides, Tag("all", None, self.exterior)]
        _refuse_empty(key, word, self._empty_boundaries)
        if word in self._interior:
            raise InputError(f"{key}: {word!r} lies inside the mesh; use one of {', '.join(map(str, tags))}")
        return _find(key, word, tags, "side or boundary tag").members

    def sides_of_cells(self, facets: Indices) -> Indices:
        """The flattened pairs (cell, local facet number) of the boundary facets."""
        return fem.compute_integration_domains(fem.IntegralType.exterior_facet, self.mesh.topology, facets)

    def cells(self, key: str, word: str) -> Indices:
        _refuse_empty(key, word, self._empty_regions)
        if not self.regions:
            raise InputError(
                f'{key}: the mesh has no cell tags; say where the region is, as in where = "x < 1", or use a '
                "mesh file with physical groups"
            )
        return _find(key, word, self.regions, "region").members

    def _axis(self) -> Indices:
        if not self.symmetry:
            return self.exterior[:0]
        near = 1e-9 * (self.upper[0] - self.lower[0])
        if self.lower[0] < -near:
            raise InputError(
                f"mesh.symmetry: x is the radius, and the mesh reaches the negative x = {self.lower[0]:g}; "
                "keep only the part with x >= 0"
            )
        radii = self.mesh.geometry.x[facet_corners(self.mesh, self.exterior), 0]
        return self.exterior[(radii <= near).all(axis=1)]

    def _nonempty(self, tags: list[Tag]) -> list[Tag]:
        sizes = maximum(self.comm, np.array([float(len(tag.members)) for tag in tags]))
        return [tag for tag, size in zip(tags, sizes, strict=True) if size]

    def _sides(self) -> list[Tag]:
        x = self.mesh.geometry.x[facet_corners(self.mesh, self.exterior)]
        sides = []
        for axis in range(self.dimension):
            near = 1e-9 * (self.upper[axis] - self.lower[axis])
            for name, position in zip(_SIDES[axis], (self.lower[axis], self.upper[axis]), strict=True):
                is_on_side = (np.abs(x[..., axis] - position) <= near).all(axis=1)
                sides.append(Tag(name, None, self.exterior[is_on_side]))
        return sides


def _refuse_empty(key: str, word: str, empty: Sequence[Tag]) -> None:
    if any(word in (tag.name, str(tag.number)) for tag in empty):
        raise InputError(
            f"{key}: the mesh file names the group {word!r}, but it holds no elements; {FILL_GROUPS}"
        )


def _find(key: str, word: str, tags: list[Tag], kind: str) -> Tag:
    for tag in [tag for tag in tags if word == tag.name] + [tag for tag in tags if word == str(tag.number)]:
        return tag
    hint = suggestion(word, [tag.label for tag in tags])
    hint = f"; {hint}" if hint.endswith("?") else ""
    raise InputError(f"{key}: there is no {kind} {word!r}; the mesh has {', '.join(map(str, tags))}{hint}")


def exterior_facets(mesh: Any) -> Indices:
    dimension = mesh.topology.dim
    mesh.topology.create_connectivity(dimension - 1, dimension)
    mesh.topology.create_connectivity(dimension, dimension - 1)
    if dimension > 1:
        return meshes.exterior_facet_indices(mesh.topology)
    # Without ghost cells, DOLFINx takes the vertex between two ranks' intervals for a boundary.
    vertices, cells = mesh.topology.index_map(0), mesh.topology.index_map(1)
    neighbours = dolfinx.la.vector(vertices)
    np.add.at(neighbours.array, mesh.topology.connectivity(1, 0).array[: 2 * cells.size_local], 1)
    neighbours.scatter_reverse(dolfinx.la.InsertMode.add)
    return np.flatnonzero(neighbours.array[: vertices.size_local] == 1).astype(np.int32)


def facet_corners(mesh: Any, facets: Indices) -> Indices:
    """The geometry nodes at each facet's corners."""
    count = len(basix.topology(mesh.basix_cell())[mesh.topology.dim - 1][0])
    if not len(facets):
        return np.empty((0, count), dtype=np.int32)
    return meshes.entities_to_geometry(mesh, mesh.topology.dim - 1, facets)[:, :count]
