"""Carries meshes and coefficient vectors between partitions, by the cells' original numbers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.parallel import Comm, for_large_messages

type Table = NDArray[np.int64]


@dataclass(frozen=True)
class Layout:
    """Where this rank's coefficients sit in the global vector."""

    comm: Comm
    dofs: int
    first: int
    size: int
    original_cells: Table  # of the local cells, owned ones first
    owned_cells: int
    cell_dofs: NDArray[Any]  # local numbers
    global_dofs: Table  # by local number
    # Without a mesh every rank holds the one unknown, and rank 0 speaks for all.
    is_writer: bool = True

    def of_species(self, count: int) -> "Layout":
        """The layout for `count` species that alternate node by node, from this layout of one."""

        def spread(dofs: NDArray[Any]) -> NDArray[Any]:
            numbers = count * dofs[..., None] + np.arange(count)
            return numbers.reshape(*dofs.shape[:-1], count * dofs.shape[-1])

        sizes: dict[str, Any] = {name: count * getattr(self, name) for name in ("dofs", "first", "size")}
        return replace(self, **sizes, cell_dofs=spread(self.cell_dofs), global_dofs=spread(self.global_dofs))

    def table(self) -> Table | None:
        """On rank 0: the global numbers of each cell's nodes, in the order of the original cells."""
        return self.by_original_cell(self.global_dofs[self.cell_dofs[: self.owned_cells]])

    def by_original_cell(self, rows: NDArray[Any]) -> NDArray[Any] | None:
        """Gathers a row per owned cell on rank 0, in the cells' original order. Other ranks get None."""
        parts = for_large_messages(self.comm).gather((self.original_cells[: self.owned_cells], rows))
        if parts is None:
            return None
        order = np.argsort(np.concatenate([cells for cells, _ in parts]))
        return np.concatenate([rows for _, rows in parts])[order]

    def positions_in(self, table: Table) -> Table:
        """This rank's indices into a global vector that was written under another partition's `table`."""
        positions = self.global_dofs.copy()  # the reservoirs come last in any partition
        positions[self.cell_dofs] = table[self.original_cells]
        return positions[: self.size]


def point_layout(comm: Comm) -> Layout:
    zero = np.zeros(1, dtype=np.int64)
    return Layout(comm, 1, 0, 1, zero, int(comm.rank == 0), zero[None], zero, comm.rank == 0)


def mesh_layout(elements: Any) -> Layout:
    index_map = elements.index_map
    first = index_map.local_range[0]
    return Layout(
        elements.comm,
        elements.dofs,
        first,
        elements.size,
        _original_cells(elements.mesh.topology),
        len(elements.cells),
        elements.space.dofmap.list,
        np.concatenate([first + np.arange(elements.size), index_map.ghosts]),
    )


def _original_cells(topology: Any) -> Table:
    """The local cells' numbers before partitioning. A submesh has none, and gives its global numbers."""
    try:
        return np.array(topology.original_cell_index)
    except RuntimeError:
        cells = topology.index_map(topology.dim)
        return np.concatenate([np.arange(*cells.local_range), cells.ghosts])


def mesh_arrays(elements: Any, layout: Layout) -> dict[str, Any]:
    """On rank 0: the whole mesh, the same from any partition. The other ranks get nothing."""
    geometry, comm = elements.mesh.geometry, layout.comm
    numbers, owned = np.asarray(geometry.input_global_indices), geometry.index_map().size_local
    cells = layout.by_original_cell(numbers[geometry.dofmaps[0][: layout.owned_cells]])
    parts = for_large_messages(comm).gather((numbers[:owned], geometry.x[:owned, : geometry.dim]))
    if cells is None or parts is None:
        return {}
    numbers = np.concatenate([part for part, _ in parts])
    order = np.argsort(numbers)
    return {
        "points": np.concatenate([x for _, x in parts])[order],
        "cells": np.searchsorted(numbers[order], cells),
        "cell_type": np.array(elements.mesh.topology.cell_name()),
        "geometry_degree": np.array(geometry.cmaps[0].degree),
        "geometry_variant": np.array(int(geometry.cmaps[0].variant)),
    }
