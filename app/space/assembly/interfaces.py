"""The sides of cells at which one material ends and another begins."""

import numpy as np
from dolfinx import la

from app.problem.times import Array
from app.space.meshes.domain import Indices
from app.space.meshes.elements import Elements
from app.space.meshes.whole import sides_of


def inner_border(elements: Elements, cells: Indices) -> tuple[Indices, Indices]:
    """The owned cells, and their local facets, that have a cell outside `cells` behind them. Collective."""
    topology, size = elements.mesh.topology, elements.domain.dimension
    topology.create_connectivity(size, size - 1)
    links = topology.connectivity(size, size - 1)
    facets = links.array.reshape(-1, len(sides_of(topology.cell_name())))

    def counts(some: Indices) -> Array:
        """How many of those cells, on all ranks, have each facet of `cells`."""
        vector = la.vector(topology.index_map(size - 1))
        np.add.at(vector.array, facets[some].ravel(), 1)
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return vector.array[facets[cells]]

    rows, sides = np.nonzero(counts(cells) < counts(elements.cells))
    return cells[rows], sides.astype(np.int32)
