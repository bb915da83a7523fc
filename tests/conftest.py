import os
import signal
import sys
from subprocess import CompletedProcess

os.environ.setdefault("OMP_NUM_THREADS", "1")  # before NumPy loads; the tests run two at a time

import mpi4py.MPI  # noqa: F401  (loads libmpi, before any test imports DOLFINx)
import pytest
from hypothesis import settings

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    """Runs the command line in this process, in an empty folder, and gives its status and output."""
    from app.cli.main import main

    def run(*words):
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        monkeypatch.setattr(sys, "argv", ["subdiffx", *map(str, words)])
        try:
            with pytest.raises(SystemExit) as end:
                main()
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        return CompletedProcess(words, end.value.code, *capfd.readouterr())

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PETSC_OPTIONS", "")
    monkeypatch.delenv("SUBDIFFX_TRACEBACK", raising=False)
    return run
