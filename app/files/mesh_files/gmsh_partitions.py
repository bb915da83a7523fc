"""Detects a Gmsh file that holds only some partitions of a mesh that was split over several files."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from app.files.mesh_files.checks import MeshError

_SAVE_WHOLE = "save the whole mesh in one file (in Gmsh, Mesh.PartitionSplitMeshFiles = 0)"


class Partitions:
    """Records, by dimension, which partitions a Gmsh file mentions and which it holds elements of."""

    def __init__(self) -> None:
        self.count = 0  # which only version 4 states
        self._of_entity: dict[tuple[int, int], list[int]] = {}
        self._mentioned: defaultdict[int, set[int]] = defaultdict(set)
        self._grouped: defaultdict[int, set[int]] = defaultdict(set)
        self._held: defaultdict[int, set[int]] = defaultdict(set)

    def add_entity(self, dimension: int, tag: int, partitions: list[int], is_grouped: bool) -> None:
        self._of_entity[dimension, tag] = partitions
        self._mentioned[dimension].update(partitions)
        if is_grouped:
            self._grouped[dimension].update(partitions)

    def fill_entity(self, dimension: int, tag: int) -> None:
        self._held[dimension].update(self._of_entity.get((dimension, tag), ()))

    def add_elements(self, dimension: int, partitions: NDArray[np.int64]) -> None:
        """Records the partitions of elements in format 2.2: a row per element, its owner and then ghosts."""
        self._held[dimension].update(np.unique(partitions[partitions[:, 0] > 0, 0]).tolist())
        self._mentioned[dimension].update(np.unique(np.abs(partitions[partitions != 0])).tolist())

    def check_whole(self, dimension: int) -> tuple[str, ...]:
        """Raises MeshError if partitions of the cells are missing. Returns a warning if that is unclear."""
        held, mentioned = self._held[dimension], self._mentioned[dimension]
        if not held:
            return ()
        if self.count:
            # Once there are groups, Gmsh saves only their elements, and a partition may have none of those.
            expected = self._grouped[dimension] or mentioned
            is_split = not expected <= held or (len(mentioned) == 1 and self.count > 1)
        else:
            is_split = len(held) == 1 and mentioned != {1}
        if is_split:
            numbers = ", ".join(map(str, sorted(held)))
            raise MeshError(f"it holds only partition {numbers} of a partitioned mesh", _SAVE_WHOLE)
        if not self.count and held == {1}:
            doubt = "all its cells are in partition 1, so it may be one file of a mesh that was split"
            return (f"{doubt}; if so, {_SAVE_WHOLE}.",)
        return ()
