"""Reads XDMF meshes and their tags, as DOLFINx and meshio write them."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element as XmlNode

import numpy as np
from numpy.typing import NDArray

from app.files.mesh_files.arrays import as_integers, first_equal_rows, leading_run
from app.files.mesh_files.assembly import assemble, cell_dimension
from app.files.mesh_files.checks import MeshError, check_references, damaged, read_content
from app.files.mesh_files.elements import NODE_COUNTS, UNTAGGED, Block, Element, elements_by_code
from app.files.mesh_files.mesh_data import MeshData
from app.files.mesh_files.xdmf_arrays import read_array
from app.files.mesh_files.xdmf_tags import TagSet, choose_tags, read_tag_sets

# By the TopologyType, in lower case and without the node count that may follow an underscore.
SHAPES = {shape: shape for shape in ("triangle", "quadrilateral", "tetrahedron", "hexahedron", "pyramid")}
SHAPES |= {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
SHAPES |= {"polyvertex": "point", "polyline": "interval", "edge": "interval", "wedge": "prism"}
# The code before each element of a Mixed topology: its number of nodes.
_MIXED_NODE_COUNTS = {
    "point": {1: 1},
    "interval": {2: 2, 34: 3},
    "triangle": {4: 3, 36: 6},
    "quadrilateral": {5: 4, 37: 8, 35: 9},
    "tetrahedron": {6: 4, 38: 10},
    "hexahedron": {9: 8, 48: 20, 49: 24, 50: 27},
    "prism": {8: 6, 40: 15, 41: 18},
    "pyramid": {7: 5, 39: 13},
}
MIXED_ELEMENTS = elements_by_code(_MIXED_NODE_COUNTS)
GEOMETRY_WIDTHS = {"X": 1, "XY": 2, "XYZ": 3}


def read_xdmf(content: bytes, path: Path, cell_tags: str | None, facet_tags: str | None) -> MeshData:
    points, blocks, sets = _read_grids(content, path.parent)
    if points is None:
        raise MeshError("it has no grid with a Geometry and a Topology", "give the file that holds the mesh")
    dimension = cell_dimension(blocks)
    facet_path = path.with_name(f"{path.stem}_facets.xdmf")
    if facet_path.exists() and dimension:
        try:
            sets += _read_facet_file(facet_path, points, dimension - 1)
        except MeshError as error:
            raise error.within(facet_path) from None
    regions, cell_warnings = choose_tags(sets, dimension, "cell", cell_tags)
    boundaries, facet_warnings = choose_tags(sets, dimension - 1, "facet", facet_tags)
    mesh = assemble(points, blocks + regions + boundaries, {}, "vtk")
    return replace(mesh, warnings=cell_warnings + facet_warnings)


def _read_grids(content: bytes, folder: Path) -> tuple[NDArray[np.float64] | None, list[Block], list[TagSet]]:
    """Parses XDMF into the points (None without a Geometry), untagged elements, and candidate tag sets."""
    try:
        root = ElementTree.fromstring(content)
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise damaged(f"XML: {error}") from None
    if root.tag != "Xdmf":
        raise MeshError("it is XML but not XDMF", "export the mesh as Gmsh 4.1, Gmsh 2.2 or XDMF")
    points = None
    blocks: list[Block] = []
    sets: list[TagSet] = []
    for grid in root.iterfind("Domain/Grid"):
        topology, geometry = grid.find("Topology"), grid.find("Geometry")
        if topology is None:
            continue
        # A grid of tags borrows the points of the only mesh, so its xi:include need not be followed.
        only_tags = True
        if geometry is not None and "Reference" not in geometry.attrib:
            if points is not None:
                raise MeshError("it holds more than one mesh", "write each mesh to a file of its own")
            points, only_tags = _read_points(geometry, folder), False
        elements = [
            Block(element, nodes, np.full(len(nodes), UNTAGGED, dtype=np.int64), only_tags)
            for element, nodes in _read_topology(topology, folder)
        ]
        sets += read_tag_sets(grid, folder, elements)
        if not only_tags:
            blocks += elements
    return points, blocks, sets


def _read_points(geometry: XmlNode, folder: Path) -> NDArray[np.float64]:
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ"))
    if layout not in GEOMETRY_WIDTHS:
        raise MeshError(f"GeometryType {layout[:40]!r} is not supported", "write the points as XY or XYZ")
    values = read_array(geometry, folder)
    if len(values) % GEOMETRY_WIDTHS[layout]:
        raise damaged("its last point is incomplete")
    return values.astype(np.float64).reshape(-1, GEOMETRY_WIDTHS[layout])


def _read_topology(topology: XmlNode, folder: Path) -> list[tuple[Element, NDArray[np.int64]]]:
    kind = topology.get("TopologyType", topology.get("Type", ""))
    if kind.lower() == "mixed":
        runs = list(_split_mixed(as_integers(read_array(topology, folder))))
    else:
        element = _uniform_element(kind, topology.get("NodesPerElement", ""))
        nodes = as_integers(read_array(topology, folder))
        if len(nodes) % element.node_count:
            raise damaged("its last element is incomplete")
        runs = [(element, nodes.reshape(-1, element.node_count))]
    count = str(sum(len(nodes) for _, nodes in runs))
    if topology.get("NumberOfElements", count).strip() != count:
        raise damaged("a Topology does not hold what its NumberOfElements announces")
    return runs


def _uniform_element(kind: str, nodes_per_element: str) -> Element:
    name, _, suffix = kind.lower().partition("_")
    if name in SHAPES:
        corner_count = NODE_COUNTS[SHAPES[name]][0]
        count = suffix or nodes_per_element.strip() or str(corner_count)
        # Without a suffix, extra nodes make a chain of straight pieces and not a curved element.
        if count.isdecimal() and len(count) < 5 and int(count) >= corner_count:
            element = Element(SHAPES[name], int(count))
            if suffix or element.degree == 1:
                return element
    raise _unsupported(f"TopologyType {kind[:40]!r}")


def _split_mixed(values: NDArray[np.int64]) -> Iterator[tuple[Element, NDArray[np.int64]]]:
    while len(values):
        element = MIXED_ELEMENTS.get(int(values[0]))
        if element is None:
            raise _unsupported(f"element type {values[0]} in a Mixed topology")
        # A Polyvertex (1) and a Polyline (2) also state their number of nodes.
        header = 2 if values[0] in (1, 2) else 1
        records = leading_run(values, header + element.node_count, slice(header), len(values))
        if header == 2 and values[1] != element.node_count:
            raise _unsupported(f"a Polyline or Polyvertex of {values[1]} nodes")
        yield element, records[:, header:]
        values = values[records.size :]


def _unsupported(what: str) -> MeshError:
    remedy = "use lines, triangles, quadrilaterals, tetrahedra or hexahedra"
    return MeshError(f"{what} is not supported", remedy)


def _read_facet_file(path: Path, mesh_points: NDArray[np.float64], dimension: int) -> list[TagSet]:
    points, _, sets = _read_grids(read_content(path), path.parent)
    sets = [facets for tags in sets if (facets := tags.of_dimension(dimension)).blocks]
    if all(tags.is_passed_over for tags in sets):
        raise MeshError("there are no tagged facets", "write their tags as whole numbers, or remove the file")
    for block in (block for tags in sets for block in tags.blocks):
        check_references(block.nodes, len(mesh_points if points is None else points))
    if points is None:
        return sets
    in_mesh = _match_points(points, mesh_points)
    sets = [replace(tags, blocks=[replace(b, nodes=in_mesh[b.nodes]) for b in tags.blocks]) for tags in sets]
    if any((block.nodes >= len(mesh_points)).any() for tags in sets for block in tags.blocks):
        raise MeshError("the facets use points that the mesh lacks", "write both files from the same mesh")
    return sets


def _match_points(points: NDArray[np.float64], mesh_points: NDArray[np.float64]) -> NDArray[np.int64]:
    """The index of each point in `mesh_points`, or an index >= len(mesh_points) if it is not there."""
    width = min(points.shape[1], mesh_points.shape[1])
    points, mesh_points = points[:, :width], mesh_points[:, :width]
    if np.array_equal(points, mesh_points, equal_nan=True):
        return np.arange(len(points))  # which also tells coincident points apart
    return first_equal_rows(np.concatenate([mesh_points, points]))[len(mesh_points) :]
