"""The process: its ranks, its signals, its one last message and its exit status."""

import os
import signal
import sys
import time
import traceback
import warnings
from types import FrameType
from typing import TYPE_CHECKING, NoReturn

from app.cli import arguments
from app.cli.console import complain, shown_log
from app.errors import DiskFull, InputError, Interrupted, ToleranceError

if TYPE_CHECKING:
    from app.parallel import Comm

# How long a rank that has failed waits for the others to fail too, before it ends them.
_WAIT_FOR_OTHERS_SECONDS = 5.0
# What launchers tell their processes: the number of ranks, and which one this is.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
# How the commands that store their work as they go take it up again.
_CONTINUING = dict.fromkeys(("run", "fit"), "--resume with the same --out") | {"sweep": "the same command"}


def main() -> NoReturn:
    if not any(name in os.environ for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")):
        os.environ["OMP_NUM_THREADS"] = "1"  # before NumPy loads, or each rank starts a thread per core
    # PETSc's own handlers abort noisily on SIGTERM and on a closed pipe.
    os.environ["PETSC_OPTIONS"] = os.environ.get("PETSC_OPTIONS", "") + " -no_signal_handler"
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupt)
    try:
        with warnings.catch_warnings(action="ignore"):  # it has its own words for a foreign launcher
            from mpi4py import MPI

        _refuse_foreign_launcher(MPI.COMM_WORLD.size)
    except Interrupted as interruption:
        sys.exit(128 + interruption.signal_number)
    comm = MPI.COMM_WORLD
    # The ranks that fail meet here, where no unfinished collective of the others can get in the way.
    refuge = comm.Dup()
    if comm.rank:
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115
    command = ""
    try:
        options = arguments.parse(sys.argv[1:])
        command = options.command or "run"
        from app.cli import commands

        with shown_log(getattr(options, "verbose", False)):
            status = getattr(commands, command)(options, comm)
    except SystemExit:
        raise
    except BaseException as error:
        status = _end_all_ranks(refuge, error, command)
    sys.exit(status)


def _interrupt(number: int, frame: FrameType | None) -> None:
    raise Interrupted(number)


def _refuse_foreign_launcher(ranks: int) -> None:
    """Exits if another MPI's launcher has started N copies of rank 0, which would overwrite each other."""
    for size, rank in _LAUNCHERS:
        count = os.environ.get(size, "1")
        if ranks == 1 and count.isdecimal() and int(count) > 1:
            if os.environ.get(rank, "0") == "0":
                complain(
                    f"the launcher started {count} processes, but each is rank 0 of 1, "
                    "so it belongs to another MPI; use the "
                    f"mpirun of this installation (see {os.path.dirname(sys.executable)}), or srun --mpi=pmi2"
                )
            else:
                time.sleep(1)  # the launcher may end rank 0, and its message, when the first process exits
            sys.exit(2)


def _explained(error: BaseException, command: str) -> tuple[int, str]:
    way = _CONTINUING.get(command)
    continuing = f"; the work so far is stored, and {way} continues" if way else ""
    if isinstance(error, InputError):
        return 2, str(error) + continuing * isinstance(error, DiskFull)
    if isinstance(error, ToleranceError):
        return 3, str(error)
    if isinstance(error, Interrupted):
        return 128 + error.signal_number, "interrupted" + continuing
    if isinstance(error, MemoryError):
        return 2, "out of memory; use fewer cells, a lower degree or more nodes"
    if os.environ.get("SUBDIFFX_TRACEBACK"):
        traceback.print_exception(error)
    return 1, f"unexpected {type(error).__name__}: {error}; set SUBDIFFX_TRACEBACK=1 for the details"


def _end_all_ranks(comm: "Comm", error: BaseException, command: str) -> int:
    """Prints the one message, and returns the exit status. Aborts all ranks if only this one has failed."""
    from mpi4py import MPI

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    status, message = _explained(error, command)
    arrival = comm.Ibarrier()
    deadline = time.monotonic() + _WAIT_FOR_OTHERS_SECONDS + min(0.2 * comm.rank, 10)
    while not arrival.Test():
        if time.monotonic() > deadline:
            complain(f"rank {comm.rank}: {message}")
            time.sleep(0.1)  # lets the launcher pass the message on
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())  # MPI would add its own
            MPI.COMM_WORLD.Abort(status)
        time.sleep(0.01)
    if comm.rank == 0:
        complain(message)
    return int(comm.bcast(status))
