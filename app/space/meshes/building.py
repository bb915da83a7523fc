"""Builds the distributed mesh from a built-in shape, a file or the user's own."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as meshes
from numpy.typing import NDArray

from app.errors import InputError
from app.files.mesh_files import Group, MeshData, read_mesh
from app.parallel import Comm, summed, together
from app.problem.schema import DIMENSIONS, Mesh
from app.problem.times import Array
from app.space.meshes.domain import FILL_GROUPS, Domain, Tag, exterior_facets, facet_corners
from app.space.meshes.grids import build_grid, first_counts
from app.space.meshes.memory import require_room
from app.space.meshes.seams import seam_warnings
from app.space.meshes.whole import EQUISPACED, in_dolfinx_order

type DimensionCheck = Callable[[int], None]
# Where cell faces should lie, given an axis and its two ends.
type Planes = Callable[[int, float, float], list[float]]

_CELLS_PER_VERTEX = {"triangle": 2, "tetrahedron": 6}


def build_domain(
    spec: Mesh,
    folder: Path,
    used_words: set[str],
    comm: Comm,
    check_dimension: DimensionCheck,
    planes: Planes,
) -> Domain:
    """The domain of the case's [mesh] table. `used_words` are the boundary names that its conditions use."""
    if spec.domain is not None:
        return _users_domain(spec, check_dimension)
    if spec.file is not None:
        return _file_domain(spec, folder / spec.file, used_words, comm, check_dimension)
    assert spec.shape is not None
    dimension = DIMENSIONS[spec.shape]
    check_dimension(dimension)
    corners = np.array(spec.sides).T.copy()
    faces = [planes(axis, low, high) for axis, (low, high) in enumerate(corners.T.tolist())]
    counts = spec.cells or first_counts(corners[1] - corners[0])
    mesh, sides = build_grid(comm, corners, counts, faces, spec.degree)
    return Domain(mesh, [], [], symmetry=spec.symmetry, grid_sides=sides)


def distribute(
    comm: Comm, cell_type: str, degree: int, variant: int, points: Array, cells: NDArray[np.int64]
) -> Any:
    """A DOLFINx mesh from arrays that rank 0 holds; the other ranks pass none of the rows."""
    spacing = basix.LagrangeVariant(variant)
    element = basix.ufl.element("Lagrange", cell_type, degree, spacing, shape=points.shape[1:])
    partitioner = meshes.create_cell_partitioner(meshes.GhostMode.none, 2)
    return meshes.create_mesh(comm, np.ascontiguousarray(cells), ufl.Mesh(element), points, partitioner)


def _file_domain(
    spec: Mesh, path: Path, used: set[str], comm: Comm, check_dimension: DimensionCheck
) -> Domain:
    with together(comm):
        data = read_mesh(path, spec.cell_tags, spec.facet_tags) if comm.rank == 0 else None
    outline, count = comm.bcast(data and (_outline(data), len(data.cells)))
    dimension = outline.points.shape[1]
    check_dimension(dimension)
    unknowns = count * spec.degree**dimension // _CELLS_PER_VERTEX.get(outline.cell_type, 1)
    require_room(comm, unknowns, dimension)
    domain = domain_from(data, comm, spec.symmetry)
    warnings = [*outline.warnings, *_group_warnings(used, outline, domain.facet_tags, comm)]
    warnings += seam_warnings(domain.mesh, exterior_facets(domain.mesh))
    domain.warnings += [f"mesh.file: {warning}" for warning in warnings]
    return domain


def _outline(data: MeshData) -> MeshData:
    return replace(data, points=data.points[:0], cells=data.cells[:0])


def domain_from(data: MeshData | None, comm: Comm, symmetry: str | None, origin: Any = None) -> Domain:
    """Distributes the mesh that rank 0 holds. `origin` is the user's own mesh, if `data` refines it."""
    outline = comm.bcast(data and _outline(data))
    mine: MeshData = data or outline
    mesh = distribute(comm, mine.cell_type, mine.degree, EQUISPACED, mine.points, in_dolfinx_order(mine))
    exterior = exterior_facets(mesh)
    corners = as_keys(mesh.geometry.input_global_indices[facet_corners(mesh, exterior)])
    original = mesh.topology.original_cell_index

    def tag(group: Group, members: NDArray[Any]) -> Tag:
        return Tag(group.name, group.number, members.astype(np.int32))

    domain = Domain(
        mesh,
        [tag(group, np.flatnonzero(np.isin(original, group.members))) for group in mine.regions],
        [tag(group, exterior[np.isin(corners, as_keys(group.members))]) for group in mine.boundaries],
        [tag(group, group.members) for group in mine.empty_regions],
        [tag(group, group.members) for group in mine.empty_boundaries],
        symmetry,
    )
    domain.origin = origin
    return domain


def _group_warnings(used: set[str], data: MeshData, boundaries: list[Tag], comm: Comm) -> list[str]:
    """Warnings of groups without elements, and of used boundary groups that lie partly inside the mesh."""
    warnings = []
    if empty := [repr(group.name) for group in data.empty_regions + data.empty_boundaries]:
        warnings.append(f"these named groups hold no elements: {', '.join(empty)}; {FILL_GROUPS}.")
    counts = summed(comm, np.array([float(len(tag.members)) for tag in boundaries]))
    for group, tag, count in zip(data.boundaries, boundaries, counts, strict=True):
        if used & {tag.name, str(tag.number)} and 0 < count < len(group.members):
            warnings.append(
                f"{len(group.members) - count:.0f} of the {len(group.members)} facets of {tag} are not "
                "on the boundary of the mesh, and no condition holds on them; take them out of the group."
            )
    return warnings


def as_keys(rows: NDArray[np.int64]) -> NDArray[np.void]:
    """One comparable key per row of corner numbers, which does not depend on the order of the corners."""
    rows = np.ascontiguousarray(np.sort(rows, axis=1), dtype=np.int64)
    return rows.view(f"V{8 * rows.shape[1]}").ravel()


def _users_domain(spec: Mesh, check_dimension: DimensionCheck) -> Domain:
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
    check_dimension(dimension)

    def tags(key: str, marks: Any, entity_dimension: int) -> list[Tag]:
        if marks is None:
            return []
        if not isinstance(marks, meshes.MeshTags) or marks.dim != entity_dimension:
            raise InputError(f"mesh.{key}: must be dolfinx.mesh.MeshTags of dimension {entity_dimension}")
        numbers = sorted(set().union(*mesh.comm.allgather(set(marks.values.tolist()))))
        owned = mesh.topology.index_map(entity_dimension).size_local
        return [Tag(None, number, (found := marks.find(number))[found < owned]) for number in numbers]

    exterior = exterior_facets(mesh)
    regions = tags("cell_tags", spec.cell_tags, dimension)
    domain = Domain(mesh, regions, tags("facet_tags", spec.facet_tags, dimension - 1), symmetry=spec.symmetry)
    domain.warnings += [f"mesh.domain: {warning}" for warning in seam_warnings(mesh, exterior)]
    return domain
