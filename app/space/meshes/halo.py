"""Fetches ghost values for many vectors in one message per neighbour."""

from typing import Any

import numpy as np
from mpi4py import MPI

from app.parallel import Comm
from app.problem.times import Array

_TAG = 7301


class Halo:
    """Exchanges ghost values: knows which owned values each neighbour needs, and which ghosts it supplies."""

    def __init__(self, comm: Comm, index_map: Any) -> None:
        self._comm, self._count = comm, index_map.num_ghosts
        owners, ghosts = np.asarray(index_map.owners), np.asarray(index_map.ghosts)
        self._incoming = {int(rank): np.flatnonzero(owners == rank) for rank in np.unique(owners)}
        wanted = [ghosts[owners == rank] if rank in self._incoming else None for rank in range(comm.size)]
        first, asked = index_map.local_range[0], comm.alltoall(wanted)
        self._outgoing = {rank: dofs - first for rank, dofs in enumerate(asked) if dofs is not None}

    def ghosts(self, rows: Array) -> Array:
        ghosts = np.empty((len(rows), self._count))
        if self._incoming or self._outgoing:
            sent = {rank: rows.take(dofs, axis=1) for rank, dofs in self._outgoing.items()}
            received = {rank: np.empty((len(rows), len(dofs))) for rank, dofs in self._incoming.items()}
            MPI.Request.Waitall(
                [self._comm.Irecv(buffer, rank, _TAG) for rank, buffer in received.items()]
                + [self._comm.Isend(buffer, rank, _TAG) for rank, buffer in sent.items()]
            )
            for rank, dofs in self._incoming.items():
                ghosts[:, dofs] = received[rank]
        return ghosts

    def extended(self, rows: Array) -> Array:
        """The rows with their ghost values appended, in DOLFINx's local numbering. Collective."""
        ghosts = self.ghosts(rows)
        return np.concatenate([rows, ghosts], axis=1) if self._count else rows
