"""Kinds of element, and elements as a file lists them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

# Not 0, which is an ordinary tag in XDMF.
UNTAGGED = np.iinfo(np.int64).min

DIMENSIONS = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
    "prism": 3,
    "pyramid": 3,
}
# Of the complete Lagrange elements of degree 1, 2, ...
NODE_COUNTS = {
    "point": (1,),
    "interval": (2, 3, 4, 5, 6),
    "triangle": (3, 6, 10, 15, 21),
    "quadrilateral": (4, 9, 16, 25, 36),
    "tetrahedron": (4, 10, 20, 35, 56),
    "hexahedron": (8, 27, 64, 125, 216),
    "prism": (6, 18, 40),
    "pyramid": (5, 14, 30),
}


@dataclass(frozen=True)
class Element:
    """A shape and its number of nodes. In every format the corners come first."""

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
        """None for an incomplete (serendipity) element."""
        counts = NODE_COUNTS[self.shape]
        return counts.index(self.node_count) + 1 if self.node_count in counts else None

    def __str__(self) -> str:
        return self.shape if self.degree == 1 else f"{self.node_count}-node {self.shape}"


@dataclass(frozen=True)
class Block:
    """Elements of one kind, each with one tag. An element in several groups is listed once for each."""

    element: Element
    nodes: NDArray[np.int64]
    tags: NDArray[np.int64]
    only_tags: bool = False  # it marks cells that another block defines

    @property
    def corners(self) -> NDArray[np.int64]:
        return self.nodes[:, : self.element.corner_count]
