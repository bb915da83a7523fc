"""Runs the product as users do: in processes of its own, under mpirun, always with a timeout."""

import csv
import json
import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import psutil

ROOT = Path(__file__).parents[1]
QUIET = ("--set", "output.report=false", "--set", "output.fields=false", "--set", "solver.space_check=false")
TIMEOUT = 240


def start(words, cwd, ranks=1, env=None, **options):
    launcher = [Path(sys.executable).with_name("mpirun"), "-n", ranks] if ranks > 1 else []
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPIEXEC_TIMEOUT": str(TIMEOUT)} | (env or {})
    environment.pop("SUBDIFFX_TRACEBACK", None)
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    command = [str(word) for word in (*launcher, sys.executable, *words)]
    return subprocess.Popen(command, cwd=cwd, env=environment, text=True, **streams | options)


def kill(process):
    family = psutil.Process(process.pid)
    members = [family, *family.children(recursive=True)]
    for member in members:
        member.send_signal(signal.SIGKILL)
    process.communicate()


def finish(process):
    try:
        out, err = process.communicate(timeout=TIMEOUT)
    except subprocess.TimeoutExpired:
        kill(process)
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def cli(*words, cwd, ranks=1, status=0, **options):
    result = finish(start(["-m", "app", *words], cwd, ranks, **options))
    assert result.returncode == status, result.stdout + result.stderr
    return result


def script(code, cwd, ranks=1, status=0):
    path = Path(cwd, "script.py")
    path.write_text(textwrap.dedent(code))
    result = finish(start(["-m", "mpi4py", path] if status == 0 else [path], cwd, ranks))
    assert result.returncode == status, result.stdout + result.stderr
    return result


def only_message(result):
    (line,) = result.stderr.splitlines()
    assert line.startswith("subdiffx: ")
    return line


def summary(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads(Path(folder, "summary.json").read_text(), parse_constant=refuse)


def table(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def probes(folder):
    return np.loadtxt(Path(folder, "probes.csv"), delimiter=",", skiprows=1, ndmin=2)[:, 1:]
