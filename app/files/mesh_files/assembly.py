"""Builds one checked, compactly numbered `MeshData` from the blocks of elements that a mesh file lists."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from app.files.mesh_files import checks
from app.files.mesh_files.arrays import first_equal_rows
from app.files.mesh_files.elements import UNTAGGED, Block
from app.files.mesh_files.mesh_data import Group, MeshData

type Names = Mapping[tuple[int, int], str]  # by dimension and number

FACET_SHAPES = {
    "interval": "point",
    "triangle": "interval",
    "quadrilateral": "interval",
    "tetrahedron": "triangle",
    "hexahedron": "quadrilateral",
}


def cell_dimension(blocks: list[Block]) -> int:
    return max((b.element.dimension for b in blocks if len(b.nodes) and not b.only_tags), default=0)


def assemble(points: NDArray[np.float64], blocks: list[Block], names: Names, node_order: str) -> MeshData:
    """The checked mesh, without unused points. Elements of the top dimension are cells; one lower, facets."""
    blocks = [block for block in blocks if len(block.nodes)]
    dimension = cell_dimension(blocks)
    if dimension == 0:
        raise checks.MeshError("it has no cells", "generate the mesh before saving it")
    for block in blocks:
        checks.check_references(block.nodes, len(points))
    defining = [b for b in blocks if b.element.dimension == dimension and not b.only_tags]
    element = checks.only_cell_type({block.element for block in defining})
    marking = [b for b in blocks if b.element.shape == element.shape and b.only_tags]
    cells, regions = _distinct_cells(defining, marking, names)

    is_used = np.zeros(len(points), dtype=bool)
    is_used[cells] = True
    new_index = np.where(is_used, np.cumsum(is_used) - 1, -1)
    points, cells = checks.flattened(points[is_used], dimension), new_index[cells]
    checks.check_cell_sizes(points, cells, element)

    facets = [block for block in blocks if block.element.shape == FACET_SHAPES[element.shape]]
    boundaries = _boundaries(facets, new_index, names)
    assert element.degree is not None
    empty = _empty_groups(names, dimension, regions), _empty_groups(names, dimension - 1, boundaries)
    return MeshData(element.shape, element.degree, node_order, points, cells, regions, boundaries, *empty)


def _empty_groups(names: Names, dimension: int, filled: tuple[Group, ...]) -> tuple[Group, ...]:
    numbers, labels = {group.number for group in filled}, {group.name for group in filled}
    return tuple(
        Group(number, name, np.empty(0, np.int64))
        for (its_dimension, number), name in names.items()
        if its_dimension == dimension and number not in numbers and name not in labels
    )


def _distinct_cells(
    defining: list[Block], marking: list[Block], names: Names
) -> tuple[NDArray[np.int64], tuple[Group, ...]]:
    """The nodes of each cell, in the file's order and without repeats; and the cells' groups (regions)."""
    listed = np.concatenate([block.nodes for block in defining])
    blocks = defining + marking
    first = first_equal_rows(np.sort(np.concatenate([block.corners for block in blocks]), axis=1))
    if first.max() >= len(listed):
        raise checks.MeshError("it tags cells that are not in the mesh", "write mesh and tags together")
    is_first = first == np.arange(len(first))
    cell_index = (np.cumsum(is_first) - 1)[first]
    dimension = defining[0].element.dimension
    regions = tuple(
        Group(number, names.get((dimension, number)), np.unique(cell_index[rows]))
        for number, rows in _rows_by_tag(np.concatenate([block.tags for block in blocks]))
    )
    return listed[is_first[: len(listed)]], regions


def _boundaries(blocks: list[Block], new_index: NDArray[np.int64], names: Names) -> tuple[Group, ...]:
    if not blocks:
        return ()
    facets = new_index[np.concatenate([block.corners for block in blocks])]
    tags = np.concatenate([block.tags for block in blocks])
    is_kept = (facets >= 0).all(axis=1)
    facets, tags = facets[is_kept], tags[is_kept]
    dimension = blocks[0].element.dimension
    groups = []
    for number, rows in _rows_by_tag(tags):
        distinct = rows[np.unique(first_equal_rows(np.sort(facets[rows], axis=1)))]
        groups.append(Group(number, names.get((dimension, number)), facets[distinct]))
    return tuple(groups)


def _rows_by_tag(tags: NDArray[np.int64]) -> Iterator[tuple[int, NDArray[np.int64]]]:
    order = np.argsort(tags, kind="stable")
    numbers, starts = np.unique(tags[order], return_index=True)
    for number, rows in zip(numbers.tolist(), np.split(order, starts)[1:], strict=True):
        if number != UNTAGGED:
            yield number, rows
