"""The types of mesh element (shape and node count), and blocks of elements as a mesh file lists them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

# Not 0, which is an ordinary tag in XDMF.
UNTAGGED = np.iinfo(np.int64).min

# By shape: its dimension, and the node counts of its complete Lagrange elements of degree 1, 2, ...
_SHAPES = {
    "point": (0, (1,)),
    "interval": (1, (2, 3, 4, 5, 6)),
    "triangle": (2, (3, 6, 10, 15, 21)),
    "quadrilateral": (2, (4, 9, 16, 25, 36)),
    "tetrahedron": (3, (4, 10, 20, 35, 56)),
    "hexahedron": (3, (8, 27, 64, 125, 216)),
    "prism": (3, (6, 18, 40)),
    "pyramid": (3, (5, 14, 30)),
}
DIMENSIONS = {shape: dimension for shape, (dimension, _) in _SHAPES.items()}
NODE_COUNTS = {shape: counts for shape, (_, counts) in _SHAPES.items()}


@dataclass(frozen=True)
class Element:
    """A type of mesh element: its shape and its number of nodes. In every format the corners come first."""

    shape: str
    node_count: int

    @property
    def dimension(self) -> int:
        return DIMENSIONS[self.shape]

    @property
    def corner_count(self) -> int:
        return NODE_COUNTS[self.shape][0]

    @property
    def degree(self) -> int | None:
        """The Lagrange degree that has this node count; None for an incomplete (serendipity) element."""
        counts = NODE_COUNTS[self.shape]
        return counts.index(self.node_count) + 1 if self.node_count in counts else None

    def __str__(self) -> str:
        return self.shape if self.degree == 1 else f"{self.node_count}-node {self.shape}"


def elements_by_code(node_counts: dict[str, dict[int, int]]) -> dict[int, Element]:
    """A format's elements by their type codes, from its table {shape: {code: number of nodes}}."""
    return {code: Element(shape, n) for shape, counts in node_counts.items() for code, n in counts.items()}


@dataclass(frozen=True)
class Block:
    """Elements of one type, as a row of `nodes` and a tag each. One in several groups is listed for each."""

    element: Element
    nodes: NDArray[np.int64]
    tags: NDArray[np.int64]
    only_tags: bool = False  # it marks cells that another block defines

    @property
    def corners(self) -> NDArray[np.int64]:
        return self.nodes[:, : self.element.corner_count]
