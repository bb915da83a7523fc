"""A whole mesh with its tags, as plain arrays on rank 0."""

import json
from typing import Any

import basix
import numpy as np
from dolfinx import io
from dolfinx import mesh as meshes

from app.files.mesh_files import Group, MeshData
from app.space.meshes.elements import Elements
from app.space.meshes.numbering import mesh_arrays, mesh_layout

EQUISPACED = basix.LagrangeVariant.equispaced


def geometry_element(cell_type: str, degree: int, variant: int = EQUISPACED) -> Any:
    cell = basix.CellType[cell_type]
    return basix.create_element(basix.ElementFamily.P, cell, degree, basix.LagrangeVariant(variant))


def sides_of(cell_type: str) -> Any:
    """The corners of each facet of the reference cell."""
    return np.array(basix.topology(basix.CellType[cell_type])[-2])


def gathered(elements: Elements) -> MeshData | None:
    """The whole mesh on rank 0 (else None), in the original order of cells and DOLFINx's of nodes."""
    domain, layout, topology = elements.domain, mesh_layout(elements), elements.mesh.topology
    arrays, count = mesh_arrays(elements, layout), len(elements.cells)
    sides = sides_of(topology.cell_name())
    facets = topology.connectivity(topology.dim, topology.dim - 1).array[: count * len(sides)]
    in_regions: Any = [layout.by_original_cell(np.isin(elements.cells, t.members)) for t in domain.regions]
    on_boundaries = [
        layout.by_original_cell(np.isin(facets, tag.members).reshape(count, len(sides)))
        for tag in domain.facet_tags
    ]
    if not arrays:
        return None
    points, cells, degree = arrays["points"], arrays["cells"], int(arrays["geometry_degree"])
    if degree > 2:
        own = geometry_element(topology.cell_name(), degree, int(arrays["geometry_variant"]))
        equispaced = geometry_element(topology.cell_name(), degree).points
        points[cells] = own.tabulate(0, equispaced)[0, :, :, 0] @ points[cells]
    regions = [
        Group(tag.number or 0, tag.name, np.flatnonzero(marks))
        for tag, marks in zip(domain.regions, in_regions, strict=True)
    ]
    boundaries = [
        Group(tag.number or 0, tag.name, cells[:, sides][marks])
        for tag, marks in zip(domain.facet_tags, on_boundaries, strict=True)
    ]
    return MeshData(topology.cell_name(), degree, "dolfinx", points, cells, tuple(regions), tuple(boundaries))


def in_dolfinx_order(data: MeshData) -> Any:
    """The mesh's cells, with the nodes of each in DOLFINx's order."""
    if data.node_order == "dolfinx":
        return data.cells
    permutation = io.utils.cell_perm_gmsh if data.node_order == "gmsh" else io.utils.cell_perm_vtk
    return data.cells[:, permutation(meshes.to_type(data.cell_type), data.cells.shape[1])]


def in_gmsh_order(data: MeshData) -> Any:
    """The mesh's cells, with the nodes of each in Gmsh's order."""
    permutation = io.utils.cell_perm_gmsh(meshes.to_type(data.cell_type), data.cells.shape[1])
    return in_dolfinx_order(data)[:, np.argsort(permutation)]


def tag_arrays(data: MeshData) -> dict[str, Any]:
    """The mesh's regions and boundaries as arrays to store, which `from_arrays` reads back."""
    groups = {"regions": data.regions, "boundaries": data.boundaries}
    labels = {kind: [[group.number, group.name] for group in some] for kind, some in groups.items()}
    members = {f"{kind}_{i}": group.members for kind, some in groups.items() for i, group in enumerate(some)}
    return {"groups": np.array(json.dumps(labels)), **members}


def from_arrays(arrays: dict[str, Any]) -> MeshData:
    """Rebuilds a mesh from its stored arrays, with its tags if they were stored too."""
    groups = json.loads(str(arrays["groups"])) if "groups" in arrays else {"regions": [], "boundaries": []}
    regions, boundaries = (
        tuple(Group(number, name, arrays[f"{kind}_{i}"]) for i, (number, name) in enumerate(labels))
        for kind, labels in groups.items()
    )
    cell_type, degree = str(arrays["cell_type"]), int(arrays["geometry_degree"])
    return MeshData(cell_type, degree, "dolfinx", arrays["points"], arrays["cells"], regions, boundaries)
