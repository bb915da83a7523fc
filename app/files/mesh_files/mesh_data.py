"""A mesh as plain arrays, whichever file it came from."""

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
    """Cells of one type, with as many coordinates as the cells have dimensions."""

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
