"""Linear constraints that give some nodes the value of others, by the Galerkin method: P^T A P."""

from contextlib import ExitStack
from functools import cache
from typing import Any

import numpy as np
from petsc4py import PETSc

from app.parallel import Comm, owned
from app.problem.times import Array
from app.space.algebra.matrix import Matrix
from app.space.meshes.domain import Indices


class Ties:
    """Ties the owned nodes `slaves` to the `masters`, which are global numbers. Every method is collective.

    Rows of values keep all their nodes. The square matrix P copies the masters' values to the slaves.
    """

    def __init__(
        self, like: Any, slaves: Indices, masters: Indices, resources: ExitStack, block: int = 1
    ) -> None:
        """`like` is a PETSc matrix on the nodes. With a `block`, each node has so many unknowns in a row."""
        self.slaves, self.masters = slaves, masters
        self.in_blocks = cache(lambda block: Ties(like, slaves, masters, resources, block))
        (size, whole), first = like.getSizes()[0], like.getOwnershipRange()[0]
        own = first + np.arange(size)
        sources = own.copy()
        sources[slaves] = masters
        self._is_slave = np.repeat(sources != own, block)
        # The zeros on the diagonal keep room for an entry there in P^T A P.
        columns = np.sort(block * np.c_[sources, own][:, None] + np.arange(block)[:, None], axis=2).reshape(
            -1, 2
        )
        values = columns == (block * sources[:, None] + np.arange(block)).reshape(-1, 1)
        is_kept = np.c_[np.ones_like(self._is_slave), self._is_slave]
        offsets = np.r_[0, np.cumsum(is_kept.sum(axis=1))]
        csr = (
            offsets.astype(PETSc.IntType),
            columns[is_kept].astype(PETSc.IntType),
            values[is_kept].astype(float),
        )
        sizes, block_size = (block * size, block * whole), like.getBlockSize() if block == 1 else None
        self.spread = Matrix(
            PETSc.Mat().createAIJ((sizes, sizes), block_size, csr=csr, comm=like.comm), resources
        )

    def gathered(self, loads: Array) -> Array:
        """P^T times each row: the slaves' loads are moved to their masters."""
        return self.spread(loads, transposed=True)

    def gathered_diagonal(self, diagonal: Array) -> Array:
        """A diagonal whose masters have the slaves' entries too."""
        return np.where(self._is_slave, diagonal, self.gathered(diagonal[None])[0])

    def condensed(self, mat: Any, resources: ExitStack) -> Any:
        """P^T mat P, with the slaves' own diagonal entries to keep it regular."""
        condensed, diagonal = owned(resources, mat.ptap(self.spread.mat)), owned(resources, mat.getDiagonal())
        diagonal.array[~self._is_slave] = 0
        condensed.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        return condensed


def any_ties(comm: Comm, like: Any, slaves: Indices, masters: Indices, resources: ExitStack) -> Ties | None:
    """The `Ties`, or None if no rank has a slave."""
    return Ties(like, slaves, masters, resources) if comm.allreduce(len(slaves)) else None
