"""Reads Gmsh's .msh format, versions 2.2 and 4.1, as text or binary."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from app.files.mesh_files.arrays import leading_run
from app.files.mesh_files.assembly import assemble, cell_dimension
from app.files.mesh_files.checks import MeshError, damaged, missing_node
from app.files.mesh_files.elements import UNTAGGED, Block, Element, elements_by_code
from app.files.mesh_files.gmsh_partitions import Partitions
from app.files.mesh_files.gmsh_sections import GmshFile, Numbers, unsupported_version
from app.files.mesh_files.mesh_data import MeshData

# Gmsh's element type: its number of nodes. Unsupported ones are here to be refused by name.
_NODE_COUNTS = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 25: 21},
    "quadrilateral": {3: 4, 16: 8, 10: 9, 39: 12, 36: 16, 37: 25, 38: 36},
    "tetrahedron": {4: 4, 11: 10, 137: 16, 29: 20, 32: 22, 30: 35, 31: 56},
    "hexahedron": {5: 8, 17: 20, 12: 27, 99: 32, 92: 64, 93: 125, 94: 216},
    "prism": {6: 6, 18: 15, 13: 18, 90: 40},
    "pyramid": {7: 5, 19: 13, 14: 14, 118: 30},
}
ELEMENTS = elements_by_code(_NODE_COUNTS)
_LAST_ELEMENT_TYPE = 140

_PHYSICAL_NAME = re.compile(rb'\s*([0-3])\s+(\d{1,18})\s+"(.*)"\s*')


@dataclass
class _Contents:
    """The nodes, elements and groups read so far from a Gmsh file. Elements refer to nodes by Gmsh's tags."""

    node_tags: list[NDArray[np.int64]] = field(default_factory=list)
    points: list[NDArray[np.float64]] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    entity_groups: dict[tuple[int, int], list[int]] = field(default_factory=dict)
    partitions: Partitions = field(default_factory=Partitions)


def read_gmsh(content: bytes) -> MeshData:
    contents = _read_sections(GmshFile(content))
    node_tags = np.concatenate([np.empty(0, np.int64), *contents.node_tags])
    points = np.concatenate([np.empty((0, 3)), *contents.points])
    order = np.argsort(node_tags, kind="stable")
    node_tags = node_tags[order]
    if (node_tags[1:] == node_tags[:-1]).any():
        raise damaged("two nodes have the same number")
    blocks = [replace(block, nodes=_positions(block.nodes, node_tags)) for block in contents.blocks]
    warnings = contents.partitions.check_whole(cell_dimension(blocks))
    return replace(assemble(points[order], blocks, contents.names, "gmsh"), warnings=warnings)


def _positions(nodes: NDArray[np.int64], sorted_tags: NDArray[np.int64]) -> NDArray[np.int64]:
    """The index in `sorted_tags` of each node tag in `nodes`. Raises MeshError for an undefined node."""
    if not len(sorted_tags):
        raise damaged("it has elements but no nodes")
    is_contiguous = int(sorted_tags[-1]) - int(sorted_tags[0]) + 1 == len(sorted_tags)
    positions = nodes - sorted_tags[0] if is_contiguous else np.searchsorted(sorted_tags, nodes)
    is_missing = sorted_tags.take(positions, mode="clip") != nodes
    if is_missing.any():
        raise missing_node(nodes[is_missing][0])
    return positions


def _read_sections(file: GmshFile) -> _Contents:
    readers = {
        (2, "Nodes"): _read_nodes_2,
        (2, "ParametricNodes"): _read_parametric_nodes_2,
        (2, "Elements"): _read_elements_2,
        (4, "Entities"): _read_entities,
        (4, "PartitionedEntities"): _read_partitioned_entities,
        (4, "Nodes"): _read_nodes_4,
        (4, "Elements"): _read_elements_4,
    }
    contents = _Contents()
    seen = set()
    while file.next_section():
        seen.add(file.section)
        if file.section == "NOD":
            raise unsupported_version("1")
        if file.section == "MeshFormat":
            file.read_format()
        elif file.section == "PhysicalNames":
            _read_names(file, contents)
        elif reader := readers.get((file.version, file.section)):
            numbers = file.numbers()
            reader(numbers, contents)
            numbers.finish()
        else:
            file.rest_of_section()
    if "MeshFormat" not in seen:
        raise damaged("it has no $MeshFormat")
    if "Elements" not in seen:
        raise MeshError("it has no $Elements, so it is truncated or unmeshed", "mesh it and save it again")
    return contents


def _read_names(file: GmshFile, contents: _Contents) -> None:
    count = file.read_count()
    lines = [line for line in file.rest_of_section().splitlines() if line.strip()]
    if len(lines) != count:
        raise file.miscounted()
    for line in lines:
        match = _PHYSICAL_NAME.fullmatch(line)
        if match is None:
            raise damaged("a physical name is malformed")
        try:
            name = match[3].decode()
        except UnicodeDecodeError:
            name = match[3].decode("latin-1")  # Gmsh copies the bytes of the script, in any encoding
        if name:
            contents.names[int(match[1]), int(match[2])] = name


def _element(code: int) -> Element:
    if not 0 < code <= _LAST_ELEMENT_TYPE:
        raise damaged(f"{code} is not an element type")
    if code not in ELEMENTS:
        raise MeshError(
            f"Gmsh element type {code} is not supported",
            "mesh it with lines, triangles, quadrilaterals, tetrahedra or hexahedra of order 1 or 2",
        )
    return ELEMENTS[code]


def _read_nodes_2(numbers: Numbers, contents: _Contents) -> None:
    tags, points = numbers.tagged_points(numbers.text_count())
    contents.node_tags.append(tags)
    contents.points.append(points)


def _read_parametric_nodes_2(numbers: Numbers, contents: _Contents) -> None:
    for _ in range(numbers.text_count()):
        tag, point = numbers.tagged_points(1)
        contents.node_tags.append(tag)
        contents.points.append(point)
        dimension, _entity = numbers.integers(2).tolist()
        numbers.floats(dimension if dimension < 3 else 0)


def _read_elements_2(numbers: Numbers, contents: _Contents) -> None:
    remaining = numbers.text_count()
    while remaining > 0:
        ahead = numbers.integers_ahead()
        if len(ahead) < 3:
            raise damaged("there are fewer elements than it announces")
        first, second, tag_count = ahead[:3].tolist()
        # Text has (number, type, tag count) before the tags and nodes of each element. Binary has
        # (type, batch, tag count) before each batch, and a number before each element in it.
        code, batch, header = (first, second, slice(0, 3)) if numbers.is_binary else (second, 1, slice(1, 3))
        element = _element(code)
        if tag_count < 0 or batch < 1:
            raise damaged("an element has a negative count")
        row_width = int(numbers.is_binary) + tag_count + element.node_count
        run = leading_run(ahead, 3 + batch * row_width, header, remaining // batch)
        rows = numbers.integers(run.size).reshape(run.shape)[:, 3:].reshape(-1, row_width)
        physical = np.abs(rows[:, int(numbers.is_binary)]) if tag_count else np.zeros(len(rows), np.int64)
        tags = np.where(physical == 0, UNTAGGED, physical)
        contents.blocks.append(Block(element, rows[:, -element.node_count :], tags))
        # After the group and the entity come a count of partitions, the owner, and negative ones for ghosts.
        if tag_count > 3:
            listed = rows[:, int(numbers.is_binary) + 2 : -element.node_count]
            contents.partitions.add_elements(element.dimension, listed[listed[:, 0] > 0, 1:])
        remaining -= len(rows)


def _read_entities(numbers: Numbers, contents: _Contents) -> None:
    for dimension, count in enumerate(numbers.sizes(4).tolist()):
        for _ in range(count):
            (tag,) = numbers.integers(1).tolist()
            contents.entity_groups[dimension, tag] = _read_entity_groups(numbers, dimension)


def _read_partitioned_entities(numbers: Numbers, contents: _Contents) -> None:
    contents.partitions.count, ghost_count = numbers.sizes(2).tolist()
    numbers.integers(2 * ghost_count)
    for dimension, count in enumerate(numbers.sizes(4).tolist()):
        for _ in range(count):
            tag, parent_dimension, _parent = numbers.integers(3).tolist()
            partitions = numbers.integers(numbers.size()).tolist()
            groups = _read_entity_groups(numbers, dimension)
            # A cut between partitions carries the groups of the region that it runs through.
            contents.entity_groups[dimension, tag] = groups if parent_dimension == dimension else []
            if parent_dimension == dimension:
                contents.partitions.add_entity(dimension, tag, partitions, is_grouped=bool(groups))


def _read_entity_groups(numbers: Numbers, dimension: int) -> list[int]:
    numbers.floats(6 if dimension else 3)  # its bounding box or position
    groups = numbers.integers(numbers.size())
    if dimension:
        numbers.integers(numbers.size())  # the entities that bound it
    return np.abs(groups).tolist()  # the sign is an orientation


def _read_nodes_4(numbers: Numbers, contents: _Contents) -> None:
    block_count, remaining, _lowest, _highest = numbers.sizes(4).tolist()
    for _ in range(block_count):
        dimension, _entity, is_parametric = numbers.integers(3).tolist()
        if not 0 <= dimension <= 3:
            raise damaged(f"a block of nodes has dimension {dimension}")
        count = numbers.size()
        width = 3 + dimension if is_parametric else 3
        contents.node_tags.append(numbers.sizes(count))
        contents.points.append(numbers.floats(count * width).reshape(count, width)[:, :3])
        remaining -= count
    if remaining:
        raise damaged("$Nodes does not hold what its counts announce")


def _read_elements_4(numbers: Numbers, contents: _Contents) -> None:
    block_count, remaining, _lowest, _highest = numbers.sizes(4).tolist()
    for _ in range(block_count):
        dimension, entity, code = numbers.integers(3).tolist()
        element = _element(code)
        count = numbers.size()
        width = 1 + element.node_count
        nodes = numbers.sizes(count * width).reshape(count, width)[:, 1:]
        if count:
            contents.partitions.fill_entity(dimension, entity)
        for group in contents.entity_groups.get((dimension, entity)) or [UNTAGGED]:
            contents.blocks.append(Block(element, nodes, np.full(count, group, dtype=np.int64)))
        remaining -= count
    if remaining:
        raise damaged("$Elements does not hold what its counts announce")
