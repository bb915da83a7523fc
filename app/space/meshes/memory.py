"""Refuses a mesh that cannot fit, before anything is allocated."""

import resource
from contextlib import suppress
from pathlib import Path

import psutil
from mpi4py import MPI

from app.errors import InputError
from app.parallel import Comm

# A little under the least peak memory measured in whole runs, by dimension.
_BYTES_PER_UNKNOWN = {1: 3000, 2: 4000, 3: 5000}
_MOST_UNKNOWNS = 2**31 - 1  # PETSc's usual index type


def _available(comm: Comm) -> float:
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks_here = node.size
    node.Free()
    on_node = psutil.virtual_memory().available
    with suppress(OSError, ValueError):
        on_node = min(on_node, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    share = on_node / ranks_here
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit != resource.RLIM_INFINITY:
        share = min(share, limit - psutil.Process().memory_info().vms)
    return float(comm.allreduce(share))


def most_unknowns(comm: Comm, dimension: int) -> float:
    """An upper limit on the unknowns of a run that fits in the memory now available. Collective."""
    return min(_available(comm) / _BYTES_PER_UNKNOWN[dimension], _MOST_UNKNOWNS)


def require_room(comm: Comm, unknowns: int, dimension: int) -> None:
    needed, available = min(unknowns, 10**30) * _BYTES_PER_UNKNOWN[dimension], _available(comm)
    if needed > available or unknowns > _MOST_UNKNOWNS:
        most = min(available / _BYTES_PER_UNKNOWN[dimension], _MOST_UNKNOWNS)
        nodes = ", since 2^31 is the limit on any machine" if unknowns > _MOST_UNKNOWNS else ", or more nodes"
        raise InputError(
            f"mesh: about {min(unknowns, 10**30):.2g} unknowns need {needed / 1e9:.3g} GB of memory or more, "
            f"and {available / 1e9:.3g} GB are available; use fewer cells or a lower degree, "
            f"for well under {most:.2g} unknowns{nodes}"
        )
