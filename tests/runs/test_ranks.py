"""Several ranks give the same answers, and end together."""

import numpy as np
import pytest

import app
from tests.answers import PAPER_VALUES
from tests.mesh_writers import unit_box, write_gmsh
from tests.processes import QUIET, cli, finish, only_message, probes, script, start, summary, table

EVERYTHING = """
[equation]
alpha = 0.6
final_time = 1
diffusion = [["1 + x", 0.2], [0.2, 1]]
advection = [1, "x"]
source = "H(t - 0.3) * cos(x*t + y)"
initial = "x < 0.5"
[mesh]
file = "box.msh"
[regions.far]
diffusion = 0.1
nonlinear = "u**3"
[[boundary]]
on = "left"
value = "H(t - 0.6) * sin(y + t)"
[[boundary]]
on = "right"
type = "robin"
coefficient = "1 + y"
value = "t * y"
[output]
times = 4
probes = [[0.5, 0.5], [0, 0.3], [0.9, 0.1]]
"""


@pytest.mark.parametrize("norm", ["max", "l2"])
def test_every_feature_at_once(tmp_path, norm):
    write_gmsh(tmp_path / "box.msh", unit_box("triangle", 4))
    (tmp_path / "case.toml").write_text(EVERYTHING)
    settings = {"solver.norm": norm, "solver.tolerance": 1e-3}
    cli(
        "run",
        "case.toml",
        "--out",
        "out",
        *(f"--set={key}={value}" for key, value in settings.items()),
        cwd=tmp_path,
        ranks=2,
    )
    serial, loaded = app.solve(app.read_case(tmp_path / "case.toml", settings)), app.load(tmp_path / "out")
    times, close = np.linspace(0, 1, 5), 0.2 * settings["solver.tolerance"]
    assert probes(tmp_path / "out") == pytest.approx(serial.probes(times), abs=close)
    assert float(table(tmp_path / "out/totals.csv")[-1]["flux_right"]) == pytest.approx(
        serial.totals(1)["flux_right"], abs=close
    )
    assert loaded.summary["space_error_estimate"] == pytest.approx(
        serial.summary["space_error_estimate"], rel=0.02
    )
    assert np.sort(loaded.function(0.7).x.array) == pytest.approx(
        np.sort(serial.function(0.7).x.array), abs=5 * close
    )


@pytest.mark.parametrize(
    ("case", "ranks", "strategy"),
    [
        ("paper-jumps", 2, "shift"),
        ("paper-powers", 2, "shift"),
        ("paper-jumps", 2, "split"),
        ("paper-powers", 3, "split"),
        ("paper-jumps", 4, "shift"),
    ],
)
def test_the_papers_examples(tmp_path, case, ranks, strategy):
    tolerance = 1e-4 if ranks == 2 else 1e-2  # more ranks than cores are slow
    cli(
        "run",
        case,
        "--out",
        "out",
        *QUIET,
        f"--set=solver.strategy={strategy}",
        f"--set=solver.tolerance={tolerance}",
        cwd=tmp_path,
        ranks=ranks,
    )
    result = summary(tmp_path / "out")
    assert result["ranks"] == ranks and result["time_error_bound"] <= 4 * tolerance
    assert probes(tmp_path / "out")[:, 0] == pytest.approx(PAPER_VALUES[case], abs=result["time_error_bound"])
    assert app.load(tmp_path / "out").function(1).x.array.max() == pytest.approx(
        PAPER_VALUES[case][-1], abs=4 * tolerance
    )


def test_pulses_2d_on_a_coarser_mesh(tmp_path):
    cli("run", "pulses-2d", "--out", "out", "--set", "mesh.cells=[30, 30]", cwd=tmp_path, ranks=2)
    by_contour_inversion = np.array([[0.4197559, 0.4958229, 0.5628832], [1.0749948, 0.7361763, 0.9445670]])
    assert probes(tmp_path / "out") == pytest.approx(
        by_contour_inversion, abs=summary(tmp_path / "out")["time_error_bound"]
    )


@pytest.mark.parametrize(
    ("case", "cells", "ranks"), [("paper-jumps", [1], 2), ("moving-2d", [1, 1], 3), ("paper-growth", None, 2)]
)
def test_more_ranks_than_cells(tmp_path, case, cells, ranks):
    settings = {"solver.tolerance": 0.05} | ({"mesh.cells": cells} if cells else {})
    everything = ["--set=output.report=true", "--set=output.fields=true", "--set=solver.space_check=true"]
    cli(
        "run",
        case,
        "--out",
        "out",
        *everything,
        *(f"--set={key}={value}" for key, value in settings.items()),
        cwd=tmp_path,
        ranks=ranks,
    )
    assert probes(tmp_path / "out")[-1] == pytest.approx(
        app.solve(app.read_case(case, settings)).probes(1), abs=0.01
    )


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("equation.source=sqrt(3 - x)", "not finite"),
        ("equation.diffusion=3 - x", "positive definite"),
        ("mesh.cell=3", "unknown key"),
    ],
)
def test_bad_input_on_one_rank_gives_one_message(tmp_path, setting, message):
    assert message in only_message(
        cli("run", "paper-jumps", "--set", setting, cwd=tmp_path, ranks=2, status=2)
    )


def test_a_callable_that_fails_on_one_rank_raises_on_all(tmp_path):
    code = """
        import app, pytest
        from mpi4py import MPI

        def source(x, t):
            return 1 / (MPI.COMM_WORLD.rank == 0 or not 0.5 < t < 0.53)

        with pytest.raises(app.InputError, match="ZeroDivisionError"):
            app.solve(app.read_case("paper-jumps", {"equation.source": source}))
    """
    script(code, tmp_path, ranks=2)


def test_an_unforeseen_fault_on_one_rank_ends_all(tmp_path):
    code = """
        import sys
        from mpi4py import MPI
        from app.cli.main import main
        from app.stepping.history import History

        if MPI.COMM_WORLD.rank == 1:
            History.append = None
        sys.argv[1:] = ["run", "paper-jumps"]
        main()
    """
    assert "rank 1: unexpected TypeError" in only_message(script(code, tmp_path, ranks=2, status=1))


def test_a_launcher_of_another_mpi_is_explained(tmp_path):
    results = [
        cli(cwd=tmp_path, status=2, env={"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": rank})
        for rank in "01"
    ]
    assert "another MPI" in only_message(results[0]) and not results[1].stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("ranks", [1, 2])
def test_output_piped_into_head(tmp_path, ranks):
    process = start(["-m", "app", "run", "pulse-train", "--out", "out"], tmp_path, ranks)
    process.stdout.readline()
    process.stdout.close()
    result = finish(process)
    assert "Traceback" not in result.stderr and "PETSC" not in result.stderr
    if ranks == 1:
        assert (result.returncode, result.stderr, summary(tmp_path / "out")["status"]) == (0, "", "ok")
