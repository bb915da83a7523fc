import os
import pty
import re

import numpy as np
import pytest

import app
from app.examples import example_files
from app.results.summary import error_in_time
from tests.answers import PAPER_VALUES
from tests.processes import QUIET, ROOT, cli, finish, only_message, probes, start, summary, table


def test_without_a_command_it_solves_the_first_example_into_a_new_folder(command, tmp_path):
    for _ in range(2):
        result = command()
    assert (
        result.returncode == 0 and "covers time, not space" in result.stdout and "\x1b" not in result.stdout
    )
    folder = tmp_path / re.search(r"Results: (\S+)", result.stdout)[1]
    assert len(list(folder.parent.iterdir())) == 2
    assert list(table(folder / "probes.csv")[0]) == ["t", "p1"]
    assert probes(folder)[:, 0] == pytest.approx(
        PAPER_VALUES["paper-jumps"], abs=summary(folder)["time_error_bound"]
    )
    # The checks of the installation accept these results, and not wrong ones.
    checker = [ROOT / "docker/check_results.py", folder, 1, "paper-jumps"]
    assert finish(start(checker, tmp_path)).returncode == 0
    (folder / "probes.csv").write_text("t,p1\n0.25,0.42\n")
    assert "u(0.25) is 0.42" in finish(start(checker, tmp_path)).stderr


def test_results_are_never_overwritten_without_force(command, tmp_path):
    words = "run", "paper-growth", "--out", "out", *QUIET
    assert command(*words).returncode == 0
    (tmp_path / "out/notes.txt").write_text("mine")
    before = summary(tmp_path / "out")
    assert "--force" in only_message(command(*words))
    assert command(*words, "--force", "--set=equation.exact=y").returncode == 2
    assert summary(tmp_path / "out") == before
    assert command(*words, "--force", "--set=solver.order=6").returncode == 0
    assert summary(tmp_path / "out")["order"] == 6 and (tmp_path / "out/notes.txt").read_text() == "mine"


def test_check_says_what_was_understood(command):
    output = command("check", "tracer").stdout
    for fact in ("2D, 904 cells", "clay (2)", "well (4)", "0, 10, 30, 45, 60", "4203"):
        assert fact in output


@pytest.mark.parametrize("name", example_files())
def test_a_printed_example_runs_from_any_folder(command, tmp_path, name):
    assert name in command("examples").stdout
    (tmp_path / "copy.toml").write_text(command("examples", name).stdout)
    coarse = {"pulses-3d": [2, 2, 2], "pulses-2d": [4, 4], "moving-2d": [4, 4], "allen-cahn": [8, 8]}
    settings = [f"--set=mesh.cells={coarse[name]}"] if name in coarse else []
    assert command("run", "copy.toml", "--out", "out", *QUIET, *settings).returncode == 0
    found, problem = summary(tmp_path / "out"), app.read_case(name)
    assert (found["status"], found["reached_time"]) == ("ok", problem.final_time)
    claimed = found["total_error_estimate"] if problem.adaptation else error_in_time(found)
    assert 0 < claimed <= found["tolerance"] or problem.case.solver.weights == "unit"
    # The claim is held against the built-in case, solved with another order, and tighter on a fixed mesh.
    tighter = {
        "solver.tolerance": found["tolerance"] / (1 if problem.adaptation else 30),
        "solver.order": 7,
    }
    tighter |= {"mesh.cells": coarse[name]} if name in coarse else {}
    reference = app.solve(problem.replace(tighter | {"solver.space_check": False}))
    times, own = problem.output_times, app.load(tmp_path / "out")
    gaps = [own.probes(times) - reference.probes(times)]
    gaps += [
        values - reference.totals(times)[key] for key, values in own.totals(times).items() if "mean" in key
    ]
    assert 0 < max(np.abs(gap).max(initial=0) for gap in gaps) <= claimed + tighter["solver.tolerance"]


def test_help_and_version_load_nothing_heavy(tmp_path):
    result = finish(start(["-X", "importtime", "-m", "app", "--help"], tmp_path))
    assert "sweep" in result.stdout and not re.search("dolfinx|sympy|matplotlib", result.stderr)
    assert re.fullmatch(r"subdiffx \d+\.\d+\.\d+\n", cli("--version", cwd=tmp_path, ranks=2).stdout)


def test_a_terminal_gets_a_bar(tmp_path):
    screen, terminal = pty.openpty()
    process = start(
        ["-m", "app", "run", "pulse-train"],
        tmp_path,
        env={"TERM": "xterm", "LC_ALL": "C.UTF-8"},
        stdout=terminal,
    )
    os.close(terminal)
    shown = b""
    with pytest.raises(OSError):  # once the process has closed the terminal
        while True:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert finish(process).returncode == 0 and "━" in shown.decode() and b"Solved" in shown
