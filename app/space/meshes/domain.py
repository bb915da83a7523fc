"""The distributed mesh, with its named regions and boundaries."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import mesh as meshes
from numpy.typing import NDArray

from app.errors import InputError, suggestion
from app.files.mesh_files import Group, MeshData, read_mesh
from app.parallel import Comm, maximum, summed, together
from app.problem.problem import Problem
from app.problem.times import Array
from app.space.meshes.memory import require_room
from app.space.meshes.seams import seam_warnings

type Indices = NDArray[np.int32]

_SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))
_CELLS_PER_VERTEX = {"triangle": 2, "tetrahedron": 6}
_FILL_GROUPS = (
    "save the mesh as Gmsh 4.1, since version 2.2 loses its groups under Mesh.SaveAll, "
    "and check that each group has meshed entities"
)


@dataclass(frozen=True)
class Tag:
    """This rank's cells, or boundary facets, that carry the tag."""

    name: str | None
    number: int | None
    members: Indices

    @property
    def label(self) -> str:
        return self.name or str(self.number)

    def __str__(self) -> str:
        return f"{self.name} ({self.number})" if self.name and self.number is not None else self.label


class Domain:
    """A mesh with its regions, tagged boundaries and sides.

    `empty_regions` and `empty_boundaries` are groups that a file names but gives no elements.
    """

    def __init__(
        self,
        mesh: Any,
        regions: list[Tag],
        facet_tags: list[Tag],
        empty_regions: Sequence[Tag] = (),
        empty_boundaries: Sequence[Tag] = (),
    ) -> None:
        self.mesh, self.regions = mesh, regions
        self._empty_regions, self._empty_boundaries = empty_regions, empty_boundaries
        # What is doubtful about the mesh, in whole sentences, the same on all ranks.
        self.warnings: list[str] = []
        self.comm: Comm = mesh.comm
        self.dimension: int = mesh.topology.dim
        self.exterior = _exterior_facets(mesh)
        x = mesh.geometry.x[:, : self.dimension]
        self.lower = -maximum(self.comm, -x.min(axis=0, initial=np.inf))
        self.upper = maximum(self.comm, x.max(axis=0, initial=-np.inf))
        on_boundary = [
            Tag(tag.name, tag.number, np.intersect1d(tag.members, self.exterior)) for tag in facet_tags
        ]
        self.tagged_boundaries = self._nonempty(on_boundary)
        taken = {tag.label for tag in facet_tags}
        self._interior = taken - {tag.label for tag in self.tagged_boundaries}
        taken |= {tag.label for tag in empty_boundaries}
        self.sides = self._nonempty([side for side in self._sides() if side.label not in taken])

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(self.upper - self.lower))

    @property
    def bounding_box(self) -> str:
        return " x ".join(f"[{low:g}, {high:g}]" for low, high in zip(self.lower, self.upper, strict=True))

    def facets(self, key: str, word: str) -> Indices:
        tags = [*self.tagged_boundaries, *self.sides, Tag("all", None, self.exterior)]
        _refuse_empty(key, word, self._empty_boundaries)
        if word in self._interior:
            raise InputError(f"{key}: {word!r} lies inside the mesh; use one of {', '.join(map(str, tags))}")
        return _find(key, word, tags, "side or boundary tag").members

    def cells(self, key: str, word: str) -> Indices:
        _refuse_empty(key, word, self._empty_regions)
        if not self.regions:
            raise InputError(
                f"{key}: the mesh has no cell tags; use a mesh file with physical groups, or where(...)"
            )
        return _find(key, word, self.regions, "region").members

    def _nonempty(self, tags: list[Tag]) -> list[Tag]:
        sizes = maximum(self.comm, np.array([float(len(tag.members)) for tag in tags]))
        return [tag for tag, size in zip(tags, sizes, strict=True) if size]

    def _sides(self) -> list[Tag]:
        x = self.mesh.geometry.x[_corners(self.mesh, self.exterior)]
        sides = []
        for axis in range(self.dimension):
            near = 1e-9 * (self.upper[axis] - self.lower[axis])
            for name, position in zip(_SIDES[axis], (self.lower[axis], self.upper[axis]), strict=True):
                sides.append(
                    Tag(name, None, self.exterior[(np.abs(x[..., axis] - position) <= near).all(axis=1)])
                )
        return sides


def _refuse_empty(key: str, word: str, empty: Sequence[Tag]) -> None:
    if any(word in (tag.name, str(tag.number)) for tag in empty):
        raise InputError(
            f"{key}: the mesh file names the group {word!r}, but it holds no elements; {_FILL_GROUPS}"
        )


def _find(key: str, word: str, tags: list[Tag], kind: str) -> Tag:
    for tag in [tag for tag in tags if word == tag.name] + [tag for tag in tags if word == str(tag.number)]:
        return tag
    hint = suggestion(word, [tag.label for tag in tags])
    hint = f"; {hint}" if hint.endswith("?") else ""
    raise InputError(f"{key}: there is no {kind} {word!r}; the mesh has {', '.join(map(str, tags))}{hint}")


def _exterior_facets(mesh: Any) -> Indices:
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


def _corners(mesh: Any, facets: Indices) -> Indices:
    """The geometry nodes at each facet's corners."""
    count = len(basix.topology(mesh.basix_cell())[mesh.topology.dim - 1][0])
    if not len(facets):
        return np.empty((0, count), dtype=np.int32)
    return meshes.entities_to_geometry(mesh, mesh.topology.dim - 1, facets)[:, :count]


def build_domain(problem: Problem, comm: Comm) -> Domain:
    spec = problem.case.mesh
    if spec.domain is not None:
        return _users_domain(problem)
    if spec.file is not None:
        return _file_domain(problem, comm)
    assert spec.cells is not None
    dimension = len(spec.cells)
    problem.check_dimension(dimension)
    require_room(comm, math.prod(spec.degree * count + 1 for count in spec.cells), dimension)
    corners = [np.array(spec.lower or [0.0] * dimension), np.array(spec.upper or [1.0] * dimension)]
    options = {"ghost_mode": meshes.GhostMode.none}
    if dimension == 1:
        mesh = meshes.create_interval(comm, spec.cells[0], np.concatenate(corners), **options)
    else:
        mesh = (meshes.create_rectangle if dimension == 2 else meshes.create_box)(
            comm, corners, spec.cells, **options
        )
    return Domain(mesh, [], [])


def distribute(
    comm: Comm, cell_type: str, degree: int, variant: int, points: Array, cells: NDArray[np.int64]
) -> Any:
    """A DOLFINx mesh from arrays that rank 0 holds; the other ranks pass none of the rows."""
    element = basix.ufl.element(
        "Lagrange", cell_type, degree, basix.LagrangeVariant(variant), shape=points.shape[1:]
    )
    partitioner = meshes.create_cell_partitioner(meshes.GhostMode.none, 2)
    return meshes.create_mesh(comm, np.ascontiguousarray(cells), ufl.Mesh(element), points, partitioner)


def _file_domain(problem: Problem, comm: Comm) -> Domain:
    spec = problem.case.mesh
    assert spec.file is not None
    with together(comm):
        data = (
            read_mesh(problem.folder / spec.file, spec.cell_tags, spec.facet_tags) if comm.rank == 0 else None
        )
    outline, count = comm.bcast(
        data and (replace(data, points=data.points[:0], cells=data.cells[:0]), len(data.cells))
    )
    mine: MeshData = data or outline
    dimension = mine.points.shape[1]
    problem.check_dimension(dimension)
    require_room(comm, count * spec.degree**dimension // _CELLS_PER_VERTEX.get(mine.cell_type, 1), dimension)
    permutation = (
        dolfinx.io.utils.cell_perm_gmsh if mine.node_order == "gmsh" else dolfinx.io.utils.cell_perm_vtk
    )
    cells = mine.cells[:, permutation(meshes.to_type(mine.cell_type), mine.cells.shape[1])]
    mesh = distribute(comm, mine.cell_type, mine.degree, basix.LagrangeVariant.equispaced, mine.points, cells)
    exterior = _exterior_facets(mesh)
    corners = _as_keys(mesh.geometry.input_global_indices[_corners(mesh, exterior)])
    original = mesh.topology.original_cell_index

    def tag(group: Group, members: NDArray[Any]) -> Tag:
        return Tag(group.name, group.number, members.astype(np.int32))

    boundaries = [
        tag(group, exterior[np.isin(corners, _as_keys(group.members))]) for group in mine.boundaries
    ]
    domain = Domain(
        mesh,
        [tag(group, np.flatnonzero(np.isin(original, group.members))) for group in mine.regions],
        boundaries,
        [tag(group, group.members) for group in mine.empty_regions],
        [tag(group, group.members) for group in mine.empty_boundaries],
    )
    warnings = [
        *mine.warnings,
        *_group_warnings(problem, mine, boundaries, comm),
        *seam_warnings(mesh, exterior),
    ]
    domain.warnings += [f"mesh.file: {warning}" for warning in warnings]
    return domain


def _group_warnings(problem: Problem, data: MeshData, boundaries: list[Tag], comm: Comm) -> list[str]:
    """On groups without elements, and on those that a condition can cover only in part."""
    warnings = []
    if empty := [repr(group.name) for group in data.empty_regions + data.empty_boundaries]:
        warnings.append(f"these named groups hold no elements: {', '.join(empty)}; {_FILL_GROUPS}.")
    used = {word for condition in problem.conditions for word in condition.on}
    counts = summed(comm, np.array([float(len(tag.members)) for tag in boundaries]))
    for group, tag, count in zip(data.boundaries, boundaries, counts, strict=True):
        if used & {tag.name, str(tag.number)} and 0 < count < len(group.members):
            warnings.append(
                f"{len(group.members) - count:.0f} of the {len(group.members)} facets of {tag} are not "
                "on the boundary of the mesh, and no condition holds on them; take them out of the group."
            )
    return warnings


def _as_keys(rows: NDArray[np.int64]) -> NDArray[np.void]:
    rows = np.ascontiguousarray(np.sort(rows, axis=1), dtype=np.int64)
    return rows.view(f"V{8 * rows.shape[1]}").ravel()


def _users_domain(problem: Problem) -> Domain:
    spec = problem.case.mesh
    mesh = spec.domain
    if not isinstance(mesh, meshes.Mesh) or mesh.geometry.x.dtype != np.float64:
        raise InputError(
            "mesh.domain: must be a dolfinx.mesh.Mesh in double precision; for a file, use mesh.file"
        )
    dimension = mesh.topology.dim
    if mesh.geometry.dim != dimension or mesh.topology.cell_name() in ("prism", "pyramid"):
        raise InputError(
            "mesh.domain: manifolds, prisms and pyramids are not supported; use a flat mesh of others"
        )
    problem.check_dimension(dimension)

    def tags(key: str, marks: Any, entity_dimension: int) -> list[Tag]:
        if marks is None:
            return []
        if not isinstance(marks, meshes.MeshTags) or marks.dim != entity_dimension:
            raise InputError(f"mesh.{key}: must be dolfinx.mesh.MeshTags of dimension {entity_dimension}")
        numbers = sorted(set().union(*mesh.comm.allgather(set(marks.values.tolist()))))
        owned = mesh.topology.index_map(entity_dimension).size_local
        return [Tag(None, number, (found := marks.find(number))[found < owned]) for number in numbers]

    exterior = _exterior_facets(mesh)
    domain = Domain(
        mesh, tags("cell_tags", spec.cell_tags, dimension), tags("facet_tags", spec.facet_tags, dimension - 1)
    )
    domain.warnings += [f"mesh.domain: {warning}" for warning in seam_warnings(mesh, exterior)]
    return domain
