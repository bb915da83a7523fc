"""Writes a mesh as text in Gmsh's format 2.2, which lists an element once for each of its groups."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from app.files.mesh_files.assembly import FACET_SHAPES
from app.files.mesh_files.elements import NODE_COUNTS, Element
from app.files.mesh_files.gmsh import ELEMENTS
from app.files.mesh_files.mesh_data import MeshData


def gmsh_text(data: MeshData) -> str:
    """The .msh text of a mesh. Cells must have Gmsh's node order, and quadrilateral facets DOLFINx's."""
    assert data.node_order == "gmsh"
    size, facet = data.points.shape[1], FACET_SHAPES[data.cell_type]
    codes = {element: code for code, element in ELEMENTS.items()}
    cell_code = codes[Element(data.cell_type, data.cells.shape[1])]
    facet_code = codes[Element(facet, NODE_COUNTS[facet][0])]
    around = [0, 1, 3, 2] if facet == "quadrilateral" else slice(None)
    grouped = np.concatenate([np.empty(0, np.int64), *(group.members for group in data.regions)])
    blocks = [_rows(facet_code, group.number, group.members[:, around]) for group in data.boundaries]
    blocks += [_rows(cell_code, group.number, data.cells[group.members]) for group in data.regions]
    blocks.append(_rows(cell_code, 0, np.delete(data.cells, grouped, axis=0)))
    names = [
        f'{dimension} {group.number} "{" ".join(group.name.replace('"', "'").split())}"'
        for dimension, groups in ((size - 1, data.boundaries), (size, data.regions))
        for group in groups
        if group.name
    ]
    nodes = (" ".join(map(repr, point)) for point in np.pad(data.points, ((0, 0), (0, 3 - size))).tolist())
    sections = {
        "PhysicalNames": names,
        "Nodes": [f"{number} {node}" for number, node in enumerate(nodes, 1)],
        "Elements": [f"{number} {row}" for number, row in enumerate(chain(*blocks), 1)],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in sections.items():
        lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"] if rows else []
    return "\n".join(lines) + "\n"


def _rows(code: int, group: int, nodes: NDArray[np.int64]) -> Iterator[str]:
    return (f"{code} 2 {group} {max(group, 1)} {' '.join(map(str, row))}" for row in (nodes + 1).tolist())
