"""MPI reductions, errors that all ranks raise together, and the lifetime of collective objects."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from threadpoolctl import ThreadpoolController

from app.errors import InputError, ToleranceError
from app.problem.times import Array

type Comm = MPI.Intracomm

_ABANDONED: list[ExitStack[Any]] = []


def summed(comm: Comm, values: Array) -> Array:
    return _reduced(comm, values, MPI.SUM)


def maximum(comm: Comm, values: Array) -> Array:
    return _reduced(comm, values, MPI.MAX)


def least(comm: Comm, values: Array) -> float:
    return float(comm.allreduce(float(np.min(values, initial=np.inf)), MPI.MIN))


def greatest(comm: Comm, values: Array) -> float:
    return -least(comm, -values)


def _reduced(comm: Comm, values: Array, operation: MPI.Op) -> Array:
    if comm.size > 1:
        values = np.ascontiguousarray(values, dtype=float)
        comm.Allreduce(MPI.IN_PLACE, values, operation)
    return values


def for_large_messages(comm: Comm) -> Comm:
    """The same communicator, whose pickled messages may exceed the 2 GiB that some MPIs allow."""
    return pkl5.Intracomm(comm)


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """If the block raises on any rank, it raises on all. The block itself must not communicate."""
    if comm.size == 1:
        yield
        return
    error = None
    try:
        yield
    except Exception as raised:
        error = raised
    if not maximum(comm, np.array([float(error is not None)]))[0]:
        return
    is_ours = isinstance(error, InputError | ToleranceError)
    description = (type(error), str(error)) if is_ours else (RuntimeError, f"on rank {comm.rank}: {error!r}")
    kind, message = next(found for found in comm.allgather(error and description) if found)
    raise kind(message) from error


class Resources(ExitStack[Any]):
    """An ExitStack for objects whose destruction is collective, such as PETSc's.

    After an error that may be one rank's alone nothing is destroyed, as the other ranks would never join in.
    """

    def __exit__(self, kind: type[BaseException] | None, *details: Any) -> None:
        if kind and MPI.COMM_WORLD.size > 1 and not issubclass(kind, InputError | ToleranceError):
            _ABANDONED.append(self.pop_all())
        super().__exit__(kind, *details)


def owned(resources: ExitStack, petsc_object: Any) -> Any:
    """Returns the PETSc object, and has it destroyed when `resources` closes."""
    resources.callback(petsc_object.destroy)
    return petsc_object


def on_root[T](comm: Comm, action: Callable[[], T]) -> T:
    """Runs the action on rank 0, and gives every rank its result or its error."""
    with together(comm):
        result = action() if comm.rank == 0 else None
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS has to be loaded to be found)

    return ThreadpoolController()


def one_thread_per_rank() -> AbstractContextManager[object]:
    """A context that limits BLAS to one thread in each rank, unless the user has set a thread count."""
    if any(name in os.environ for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")):
        return nullcontext()
    return _thread_pools().limit(limits=1)
