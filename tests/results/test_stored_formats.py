"""Results that a release has stored open in every later one. Never regenerate these folders."""

import random
import shutil
from pathlib import Path

import numpy as np
import pytest

import app
from tests.answers import PAPER_VALUES, fault, jump_response, on_mesh, response
from tests.processes import cli, probes


def test_format_1():
    solution = app.load(Path(__file__).with_name("format-1"))
    bound = solution.bound(1)
    assert bound == solution.summary["time_error_bound"] == pytest.approx(0.04)
    assert solution.probes([0.25, 0.500001, 1])[:, 0] == pytest.approx(PAPER_VALUES["paper-jumps"], abs=bound)
    assert solution.function(1).x.array.max() == pytest.approx(solution.probes(1)[0], abs=1e-12)
    assert len(solution.residuals) == solution.summary["steps"]


LEAN = {"output.report": False, "output.fields": False}


def resumed(tmp_path, name, problem):
    """The stored steps, and the solution after resuming a copy."""
    shutil.copytree(Path(__file__).with_name(name), tmp_path / name)
    before = app.load(tmp_path / name)
    assert before.summary["warnings"] == [] and "at most" in str(before)
    app.solve(problem.replace(LEAN), tmp_path / name, resume=True)
    return before.steps, app.load(tmp_path / name)


def test_format_1_resumes(tmp_path):
    changes = {"mesh.cells": [6], "solver.tolerance": 0.01, "equation.final_time": 2}
    stored, solution = resumed(tmp_path, "format-1", app.read_case("paper-jumps", changes))
    assert solution.steps[: len(stored)] == stored and solution.summary["format"] == 3
    t = np.array([0.25, 1, 2])
    assert solution.probes(t)[:, 0] == pytest.approx(jump_response(t, 0, 0.4), abs=2e-3)


def test_format_1_resumes_under_its_barrier_for_stiff_problems(tmp_path):
    problem = on_mesh({"reaction": -3, "source": "sin(pi*x)", "final_time": 1e7}, [6], probes=[[0.5]])
    stored, solution = resumed(tmp_path, "format-1-stiff", problem)
    assert solution.steps[: len(stored)] == stored and solution.summary["time_error_bound"] <= 1e-4
    assert solution.probes(1e7)[0] == pytest.approx(response(1e7, 0.5, np.pi**2 - 3), abs=1e-4)


def test_a_nonlinear_run_of_format_1_is_solved_again(tmp_path):
    """Its steps have passed through a narrow wall in u."""
    assert app.load(Path(__file__).with_name("format-1-nonlinear")).probes(1)[0] > 1
    _, solution = resumed(tmp_path, "format-1-nonlinear", fault("narrow-reaction"))
    assert solution.probes(1)[0] == pytest.approx(0.3983, abs=2e-4)


@pytest.mark.parametrize("seed", range(3))
def test_format_1_that_was_killed_at_any_moment_reports_and_resumes_on_two_ranks(tmp_path, seed):
    folder = shutil.copytree(Path(__file__).with_name("format-1"), tmp_path / "out")
    journal, steps = (folder / "store/journal.jsonl").read_bytes(), app.load(folder).steps
    written = journal[: random.Random(seed).randrange(len(journal) // 8, len(journal))]
    (folder / "store/journal.jsonl").write_bytes(written)
    (folder / "summary.json").unlink()
    cli("report", "out", cwd=tmp_path)
    kept = steps[: written.count(b"\n") - 1]
    assert kept and app.load(folder).steps == kept
    settings = "mesh.cells=[6]", "solver.tolerance=0.01", "output.report=false", "output.fields=false"
    words = "run", "paper-jumps", "--out=out", "--resume", *(f"--set={one}" for one in settings)
    cli(*words, cwd=tmp_path, ranks=2)
    assert app.load(folder).steps[: len(kept)] == kept
    assert probes(folder)[:, 0] == pytest.approx(PAPER_VALUES["paper-jumps"], abs=0.01)
