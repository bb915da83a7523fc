"""Block matrices for several species, whose unknowns alternate node by node along rows and columns."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from app.problem.times import Array

type Pair = tuple[int, int]  # the species of a block's rows, and that of its columns


class Blocks:
    """The sparsity pattern of a matrix for `count` species, with a block like `like` at each of `pairs`."""

    def __init__(self, like: Any, pairs: Iterable[Pair], count: int) -> None:
        self._comm, self._pairs, self._count = like.comm, sorted(pairs), count
        self._sizes = [(count * local, count * whole) for local, whole in like.getSizes()]
        offsets, columns, _ = like.getValuesCSR()
        self._length = len(columns)
        rows = np.repeat(np.arange(len(offsets) - 1, dtype=columns.dtype), np.diff(offsets))
        places = [
            np.concatenate([count * part + pair[axis] for pair in self._pairs])
            for axis, part in enumerate((rows, columns))
        ]
        shape = self._sizes[0][0], self._sizes[1][1]
        self._order = sparse.csr_array((np.arange(len(places[0])), tuple(places)), shape)

    def entries(self, blocks: Mapping[Pair, Array]) -> Array:
        """The whole matrix's CSR entries, from each block's along the last axis. Missing blocks are 0."""
        nothing = np.zeros((*next(iter(blocks.values())).shape[:-1], self._length))
        joined = np.concatenate([blocks.get(pair, nothing) for pair in self._pairs], axis=-1)
        return joined.take(self._order.data, axis=-1)

    def matrix(self, blocks: Mapping[Pair, Array], block_size: int | None = None) -> Any:
        pattern = (part.astype(PETSc.IntType) for part in (self._order.indptr, self._order.indices))
        csr = *pattern, self.entries(blocks)
        return PETSc.Mat().createAIJ(self._sizes, block_size, csr=csr, comm=self._comm)
