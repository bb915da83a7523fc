"""A run tells of every integration that it makes: in the summary, in the log, and in its progress."""

import logging
import re

import pytest

import app
from tests.answers import fault, on_mesh, without_mesh
from tests.processes import QUIET, cli, summary


def kinds(solution):
    return [(one["kind"], one["kept"]) for one in solution.summary["attempts"]]


def test_a_plain_run_has_one_attempt():
    solution = app.solve(without_mesh(alpha=0.5, source=1))
    (only,) = solution.summary["attempts"]
    assert only["steps"] == len(solution.steps) and only["kept"]
    assert 0 < only["seconds"] <= solution.summary["seconds"]


def test_every_integration_is_listed_logged_and_stored(tmp_path, caplog):
    problem = fault("allen-cahn-long", {"solver.guarantee": "estimate", "solver.space_check": False})
    with caplog.at_level(logging.INFO, "subdiffx"):
        solution = app.solve(problem, tmp_path)
    attempts = solution.summary["attempts"]
    assert kinds(solution) == [("run", True), ("reference run", False)]
    assert attempts[-2]["steps"] == solution.summary["steps"] and attempts[-1]["steps"] > 0
    assert all(one["seconds"] > 0 for one in attempts)
    assert sum(one["seconds"] for one in attempts) <= solution.summary["seconds"]
    for one in attempts:
        assert re.fullmatch(r"[A-Z].*\.", one["reason"]) and one["reason"] in caplog.text
    assert summary(tmp_path)["attempts"] == app.load(tmp_path).summary["attempts"] == attempts


def test_progress_covers_a_pilot_run_and_keeps_the_runs_own_figures_apart():
    seen = []
    solution = app.solve(
        without_mesh({"relative_tolerance": 1e-5}, alpha=0.5, source=1), progress=seen.append
    )
    pilot, run = solution.summary["attempts"]
    assert [one.pilot.steps for one in seen[: pilot["steps"]]] == list(range(1, pilot["steps"] + 1))
    assert {(one.steps, one.time, one.reason) for one in seen if one.pilot} == {(0, 0, pilot["reason"])}
    assert [one.steps for one in seen if not one.pilot] == list(range(1, run["steps"] + 1))


def test_each_pass_of_adapting_is_a_run_and_a_mesh_check():
    problem = on_mesh({"alpha": 0.5, "final_time": 1, "diffusion": 1e-3, "source": 1}, cells=(2,))
    solution = app.solve(problem.replace({"mesh.adapt": True, "solver.tolerance": 1e-5}))
    passes = len(solution.summary["mesh_passes"])
    assert passes > 1 and [kind for kind, _ in kinds(solution)] == ["run", "mesh check"] * passes
    assert [kept for _, kept in kinds(solution)].count(True) == 1 and kinds(solution)[-2][1]


def test_a_refused_run_lists_its_attempts_too():
    with pytest.raises(app.ToleranceError) as refusal:
        app.solve(without_mesh(alpha=0.5, nonlinear="-u^2", initial=2))
    assert kinds(refusal.value.solution)[:2] == [("run", True), ("pilot run", False)]


def test_the_command_line_says_why_it_starts_again_and_verbose_says_it_once_on_two_ranks(command, tmp_path):
    words = ["run", "paper-jumps", "--set", "solver={}", "--set", "equation.source=1e-6", *QUIET]
    output = command(*words, "--out", "plain").stdout
    assert re.search(
        "Pilot run: .*pilot run: t = .*Starting again: The solution turned out small", output, re.S
    )
    assert "Attempt" not in output
    output = cli(*words, "--out", "verbose", "--verbose", cwd=tmp_path, ranks=2).stdout
    for number, one in enumerate(summary(tmp_path / "verbose")["attempts"], 1):
        assert output.count(f"Attempt {number} ({one['kind']}): {one['reason']}") == 1
        assert f"Attempt {number} ({one['kind']}) took {one['steps']} steps" in output
    assert number >= 3 and "Starting again" not in output
