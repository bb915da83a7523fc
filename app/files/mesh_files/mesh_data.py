"""A mesh with its tagged groups as plain arrays, independent of the file format and of DOLFINx."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Group:
    """Tagged cells (as indices into `cells`) or facets (as rows of corner indices into `points`)."""

    number: int
    name: str | None
    members: NDArray[np.int64]


@dataclass(frozen=True)
class MeshData:
    """A whole mesh of one cell type: `points` (points, dimension), `cells` (cells, nodes), and its groups."""

    cell_type: str  # interval, triangle, quadrilateral, tetrahedron or hexahedron
    degree: int  # of the geometry; nodes are equispaced
    node_order: str  # of each row of `cells`: gmsh, vtk or dolfinx
    points: NDArray[np.float64]
    cells: NDArray[np.int64]
    regions: tuple[Group, ...] = ()
    boundaries: tuple[Group, ...] = ()
    # Groups that the file names but gives no elements.
    empty_regions: tuple[Group, ...] = ()
    empty_boundaries: tuple[Group, ...] = ()
    warnings: tuple[str, ...] = ()  # whole sentences, without the key
