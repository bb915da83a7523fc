"""XDMF meshes and their tags, as DOLFINx and meshio write them."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element as XmlNode

import numpy as np
from numpy.typing import NDArray

from app.problem.mesh_files.arrays import are_whole, as_integers, first_equal_rows, leading_run
from app.problem.mesh_files.assembly import assemble, cell_dimension
from app.problem.mesh_files.checks import MeshError, check_references, damaged, read_content
from app.problem.mesh_files.elements import NODE_COUNTS, UNTAGGED, Block, Element
from app.problem.mesh_files.mesh_data import MeshData
from app.problem.mesh_files.xdmf_arrays import read_array

# By the TopologyType, in lower case and without the node count that may follow an underscore.
SHAPES = {
    "polyvertex": "point",
    "polyline": "interval",
    "edge": "interval",
    "triangle": "triangle",
    "tri": "triangle",
    "quadrilateral": "quadrilateral",
    "quad": "quadrilateral",
    "tetrahedron": "tetrahedron",
    "tet": "tetrahedron",
    "hexahedron": "hexahedron",
    "hex": "hexahedron",
    "wedge": "prism",
    "pyramid": "pyramid",
}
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
MIXED_ELEMENTS = {
    code: Element(shape, count)
    for shape, counts in _MIXED_NODE_COUNTS.items()
    for code, count in counts.items()
}
GEOMETRY_WIDTHS = {"X": 1, "XY": 2, "XYZ": 3}
# Among several cell attributes, these are the tags.
TAG_ATTRIBUTES = ("gmsh:physical", "name_to_read", "cell_tags", "facet_tags", "medit:ref")


def read_xdmf(content: bytes, path: Path) -> MeshData:
    points, blocks = _read_grids(content, path.parent)
    if points is None:
        raise MeshError("it has no grid with a Geometry and a Topology", "give the file that holds the mesh")
    facet_path = path.with_name(f"{path.stem}_facets.xdmf")
    if facet_path.exists() and cell_dimension(blocks):
        try:
            blocks += _read_facet_file(facet_path, points, cell_dimension(blocks) - 1)
        except MeshError as error:
            raise error.within(facet_path) from None
    return assemble(points, blocks, {}, "vtk")


def _read_grids(content: bytes, folder: Path) -> tuple[NDArray[np.float64] | None, list[Block]]:
    try:
        root = ElementTree.fromstring(content)
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise damaged(f"XML: {error}") from None
    if root.tag != "Xdmf":
        raise MeshError("it is XML but not XDMF", "export the mesh as Gmsh 4.1, Gmsh 2.2 or XDMF")
    points = None
    blocks: list[Block] = []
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
        runs = _read_topology(topology, folder)
        tags = _read_tags(grid, folder, sum(len(nodes) for _, nodes in runs))
        for element, nodes in runs:
            blocks.append(Block(element, nodes, tags[: len(nodes)], only_tags))
            tags = tags[len(nodes) :]
    return points, blocks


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
    return MeshError(
        f"{what} is not supported", "use lines, triangles, quadrilaterals, tetrahedra or hexahedra"
    )


def _read_tags(grid: XmlNode, folder: Path, count: int) -> NDArray[np.int64]:
    """The cell attribute that has a usual name for tags, or else the first one of whole numbers."""
    attributes = [
        attribute
        for attribute in grid.iterfind("Attribute")
        if attribute.get("Center") == "Cell"
        and attribute.get("AttributeType", "Scalar") == "Scalar"
        and attribute.get("Name") != "gmsh:geometrical"  # Gmsh's entities, which nobody chose as groups
    ]
    for attribute in sorted(attributes, key=lambda node: node.get("Name") not in TAG_ATTRIBUTES):
        values = read_array(attribute, folder)
        if len(values) != count:
            raise damaged("a cell Attribute does not have one value for each element")
        if are_whole(values):
            tags = as_integers(values)
            return np.where(tags == 0, UNTAGGED, tags) if attribute.get("Name") == "gmsh:physical" else tags
    return np.full(count, UNTAGGED, dtype=np.int64)


def _read_facet_file(path: Path, mesh_points: NDArray[np.float64], dimension: int) -> list[Block]:
    points, blocks = _read_grids(read_content(path), path.parent)
    facets = [b for b in blocks if b.element.dimension == dimension and (b.tags != UNTAGGED).any()]
    if not facets:
        raise MeshError("there are no tagged facets", "write their tags as whole numbers, or remove the file")
    for block in facets:
        check_references(block.nodes, len(mesh_points if points is None else points))
    if points is None:
        return facets
    in_mesh = _match_points(points, mesh_points)
    facets = [replace(block, nodes=in_mesh[block.nodes]) for block in facets]
    if any((block.nodes >= len(mesh_points)).any() for block in facets):
        raise MeshError("the facets use points that the mesh lacks", "write both files from the same mesh")
    return facets


def _match_points(points: NDArray[np.float64], mesh_points: NDArray[np.float64]) -> NDArray[np.int64]:
    """The index of each point among those of the mesh, or one past them all if it is not there."""
    width = min(points.shape[1], mesh_points.shape[1])
    points, mesh_points = points[:, :width], mesh_points[:, :width]
    if np.array_equal(points, mesh_points, equal_nan=True):
        return np.arange(len(points))  # which also tells coincident points apart
    return first_equal_rows(np.concatenate([mesh_points, points]))[len(mesh_points) :]
