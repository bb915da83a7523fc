"""Refuses a mesh that cannot fit, before anything is allocated."""

import math
import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import psutil
from mpi4py import MPI

from app.errors import InputError
from app.parallel import Comm

# A little under the least peak memory measured in whole runs, by dimension.
_BYTES_PER_UNKNOWN = {1: 3000, 2: 4000, 3: 5000}
_MOST_UNKNOWNS = 2**31 - 1  # PETSc's usual index type
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_BUSY_ON_NODE = ContextVar("busy_on_node", default=1)


@contextmanager
def sharing_nodes(comm: Comm, is_busy: bool = True) -> Iterator[None]:
    """A context in which the busy ranks of `comm` solve apart, and share the memory of their nodes."""
    token = _BUSY_ON_NODE.set(max(_ranks_on_node(comm, is_busy), _BUSY_ON_NODE.get()))
    try:
        yield
    finally:
        _BUSY_ON_NODE.reset(token)


def _ranks_on_node(comm: Comm, counts: bool = True) -> int:
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    count = int(node.allreduce(int(counts)))
    node.Free()
    return count


def _cgroup_limits() -> Iterator[int]:
    """The limits on memory of this process's control groups, of version 1 or 2, and of their ancestors."""
    lines = ["0::/"]  # a container may see its own group as the root
    with suppress(OSError):
        lines += _OWN_CGROUPS.read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers or "memory" in controllers.split(","):
            name, inner = "memory.limit_in_bytes" if controllers else "memory.max", Path(group.lstrip("/"))
            for folder in (inner, *inner.parents):
                with suppress(OSError, ValueError):
                    yield int((_CGROUPS / controllers / folder / name).read_text())


def _slurm_limits() -> Iterator[int]:
    """What a Slurm job was given on this node, which not every cluster turns into a control group."""
    for names in (["SLURM_MEM_PER_NODE"], ["SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"]):
        with suppress(KeyError, ValueError):
            if mebibytes := math.prod(int(os.environ[name]) for name in names):  # 0 stands for all
                yield mebibytes * 2**20


def _available(comm: Comm) -> float:
    on_node = min([psutil.virtual_memory().available, *_cgroup_limits(), *_slurm_limits()])
    share = on_node / max(_ranks_on_node(comm), _BUSY_ON_NODE.get())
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
