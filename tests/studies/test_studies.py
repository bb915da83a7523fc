import shutil

import pytest

import app
from tests.processes import QUIET, cli, only_message, probes, table

VARIED = [
    "--vary",
    "equation.alpha=0.3,1/2,0.7",
    "--vary",
    "solver.order=4,6",
    "--vary",
    "mesh.cells=[4],[8]",
]


def test_a_sweep_on_two_ranks_equals_the_single_runs_and_redoes_only_what_is_missing(tmp_path):
    words = "sweep", "paper-jumps", *VARIED, *QUIET, "--out", "study"
    cli(*words, cwd=tmp_path, ranks=2)
    study = tmp_path / "study"
    rows = table(study / "sweep.csv")
    assert len(rows) == 12 and list(rows[0])[:3] == ["equation.alpha", "solver.order", "mesh.cells"]
    for row in rows:
        settings = {"equation.alpha": row["equation.alpha"], "solver.order": row["solver.order"]}
        single = app.solve(
            app.read_case("paper-jumps", settings | {"mesh.cells": [int(row["mesh.cells"][1])]})
        )
        assert int(row["steps"]) == single.summary["steps"]
        assert probes(study / row["folder"]) == pytest.approx(single.probes([0.25, 0.500001, 1]), abs=1e-12)
    shutil.rmtree(study / rows[5]["folder"])
    cli(*words, cwd=tmp_path)
    again = table(study / "sweep.csv")
    assert [index for index, row in enumerate(rows) if row["seconds"] != again[index]["seconds"]] == [5]
    assert (study / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_failed_runs_do_not_stop_the_rest_and_formulas_stay_text(command, tmp_path):
    varied = ["--vary", "equation.source=-min(t, 0.5),=1+1,t**-0.9,-2"]
    result = command("sweep", "paper-growth", *varied, *QUIET, "--out", "study")
    assert result.returncode == 3 and "2 run(s) failed" in only_message(result)
    rows = table(tmp_path / "study/sweep.csv")
    assert [row["status"] for row in rows] == ["ok", "failed", "failed", "ok"]
    assert [row["equation.source"] for row in rows] == ["'-min(t, 0.5)", "'=1+1", "t**-0.9", "-2"]


def test_a_changed_case_is_not_taken_for_done(command, tmp_path):
    for tolerance in (1e-2, 1e-3):
        command(
            "sweep",
            "paper-growth",
            "--vary=solver.order=4",
            f"--set=solver.tolerance={tolerance}",
            *QUIET,
            "--out",
            "study",
        )
        assert float(table(tmp_path / "study/sweep.csv")[0]["tolerance"]) == tolerance


@pytest.mark.parametrize("key", ["equation.alpah", "parameters.gama"])
def test_a_misspelt_key_stops_the_sweep(command, tmp_path, key):
    result = command("sweep", "paper-powers", "--vary", f"{key}=0.3,0.4", "--out", "study")
    assert result.returncode == 2 and key in only_message(result) and not (tmp_path / "study").exists()


def test_the_paper(tmp_path):
    output = cli("paper", "--out", "out", cwd=tmp_path, ranks=2).stdout
    points = table(tmp_path / "out/errors.csv")
    assert len(points) == 36 and all(
        0 < float(point["max_error"]) < float(point["bound"]) for point in points
    )
    assert "| Example 3: barrier terms | 5 | 5 |" in output and "classical" in output
    assert {path.stem for path in (tmp_path / "out").glob("*.png")} == {"solutions", "jumps", "growth"}
