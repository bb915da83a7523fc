"""No command replaces its own input, a file that it did not write, or its own results unasked."""

import errno
import os
import shutil
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import app
from app.results import outputs, ownership
from app.results.outputs import Outputs
from tests.answers import on_mesh
from tests.processes import only_message

# u = exp(-k t), and the data are those of k = 1.
CASE = """
parameters = { k = 1.1 }
equation = { alpha = 1, final_time = 1, reaction = "k", initial = 1 }
mesh = { shape = "point" }
solver = { tolerance = 1e-4 }
output = { times = 4, report = false }
fit = { vary = { k = [0.5, 2] }, data = [{ file = "data.csv", model = "p1", sigma = 0.01 }] }
"""
LEAN = {"output.report": False, "output.fields": False}
WORDS = {
    "run": ["run", "case.toml"],
    "fit": ["fit", "case.toml"],
    "sweep": ["sweep", "case.toml", "--vary=parameters.k=1"],
    "paper": ["paper"],
}


@pytest.fixture(autouse=True)
def case(tmp_path, monkeypatch):
    from matplotlib.figure import Figure

    # Drawing, and the pages' copy of Plotly, would take most of the time.
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    monkeypatch.setattr("app.results.report.html._library", bytes)
    (tmp_path / "case.toml").write_text(CASE)
    (tmp_path / "data.csv").write_text("".join(f"{t},{np.exp(-t)}\n" for t in (0.2, 0.4, 0.7, 1)))


def contents(folder):
    paths = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def plant(folder, *names):
    for name in names:
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text("mine")


def refusal(command, *words):
    before, result = contents("."), command(*words)
    assert result.returncode == 2 and contents(".") == before
    return only_message(result)


def as_from_an_earlier_release(folder):
    for path in Path(folder).rglob(".subdiffx-*"):
        path.unlink()


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("run", "summary.json"),
        ("run", "store"),
        ("run", "fields/u.pvd"),
        ("fit", "residuals.csv"),
        ("fit", "checkpoint.json"),
        ("fit", "best"),
        ("fit", "best/probes.csv"),
        ("sweep", "report.html"),
        ("paper", "errors.csv"),
    ],
)
def test_a_users_file_is_not_replaced_even_by_force(command, name, file):
    plant("out", file)
    assert file in refusal(command, *WORDS[name], "--out=out", *["--force"] * (name != "sweep"))


@pytest.mark.parametrize("is_old", [False, True])
def test_force_and_resume_replace_the_commands_own_files_and_no_other(command, is_old):
    words = *WORDS["fit"], "--out=out"
    mine = ["plots/a.png", "plots/data-2024.png", "best/store/notes", "best/fields/u2.vtu"]
    mine += ["best/plots/solution-final.png", "best/plots/mesh.png"]
    assert command(*words, "--set=output.report=true").returncode == 0
    plant("out", *mine)
    for flag in ("--resume", "--force"):
        if is_old:
            as_from_an_earlier_release("out")
        assert "--force" in refusal(command, *words)
        assert command(*words, flag, *["--set=output.report=true"] * (flag == "--resume")).returncode == 0
        assert {name for name, content in contents("out").items() if content == b"mine"} == set(mine)
    assert not Path("out/best/report.html").exists() and not Path("out/best/plots/steps.png").exists()


def test_report_keeps_a_users_page_and_a_fit_keeps_a_run_in_its_way(command):
    assert command(*WORDS["run"], "--out=out/best").returncode == 0
    plant("out/best", "report.html")
    assert "report.html" in refusal(command, "report", "out/best")
    assert "--force" in refusal(command, *WORDS["fit"], "--out=out", "--resume")


def test_report_keeps_what_a_user_has_added_to_a_table(command):
    assert command(*WORDS["run"], "--out=out").returncode == 0
    plant("out", "probes.csv")
    assert command("report", "out").returncode == 0
    assert Path("out/probes.csv").read_bytes() == b"mine"


def test_no_command_replaces_its_input(command):
    assert command(*WORDS["fit"], "--out=out").returncode == 0
    Path("link.csv").symlink_to("out/best/probes.csv")
    for words in (
        ["fit", "out/best.toml", "--out=out", "--force"],
        ["fit", "out/best.toml", "--out=out", "--resume"],
        [*WORDS["fit"], "--out=out", "--force", "--set=fit.data[1].file=link.csv"],
        [*WORDS["run"], "--out=out/best", "--force", "--set=signals.f.file=link.csv"],
    ):
        assert "is an input" in refusal(command, *words)


@pytest.mark.parametrize("first", ["run", "fit", "sweep"])
def test_another_commands_folder_is_refused(command, first):
    assert command(*WORDS[first], "--out=out").returncode == 0
    for _ in range(2):
        for name in sorted({"run", "fit", "sweep"} - {first}):
            flags = ["--resume"] * (name != "sweep")
            assert f"results of a {first}" in refusal(command, *WORDS[name], "--out=out", *flags)
        as_from_an_earlier_release("out")
    assert command(*WORDS[first], "--out=out", *["--resume"] * (first != "sweep")).returncode == 0


def test_all_files_of_a_run_are_listed_and_its_adapted_mesh_can_be_the_next_input(tmp_path):
    problem = on_mesh({"source": 1}, [2], solver={"tolerance": 0.01}, output={"times": 1})
    folder = tmp_path / "out"
    app.solve(problem.replace({"mesh.adapt": True}), folder)
    assert contents(folder).keys() == {".subdiffx-run", *ownership.own_files(folder, outputs.RUN)}
    again, mesh = problem.replace({"mesh": {"file": folder / "adapted.msh"}}), contents(folder)["adapted.msh"]
    with pytest.raises(app.InputError, match="is an input"):
        app.solve(again.replace({"mesh.adapt": True}), folder, force=True)
    app.solve(again.replace({"output.report": False}), folder, force=True)
    assert contents(folder)["adapted.msh"] == mesh and not (folder / "plots").exists()


def test_a_killed_command_knows_its_files_and_a_running_one_keeps_others_out(tmp_path, monkeypatch):
    monkeypatch.setattr(ownership, "_LOCK_WAIT_SECONDS", 0.05)
    paper = Outputs(outputs.PAPER, outputs.PAPER.files)
    with ExitStack() as running:
        ownership.claim(tmp_path / "out", paper, running, may_exist=False)
        plant(tmp_path / "out", "jumps.png")
        shutil.copytree(tmp_path / "out", tmp_path / "killed")
        with ExitStack() as other, pytest.raises(app.InputError, match="another run is writing"):
            ownership.claim(tmp_path / "out", paper, other, may_exist=True)
    with ExitStack() as resources:
        ownership.claim(tmp_path / "killed", paper, resources, may_exist=True)
    assert contents(tmp_path / "killed") == contents(tmp_path / "out")


@pytest.mark.parametrize(
    ("name", "number", "advice"),
    [("sweep", errno.ENOSPC, "the same command"), ("run", errno.EROFS, "make it writable")],
)
def test_the_advice_fits_the_fault_and_the_command(command, monkeypatch, name, number, advice):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(Path, "write_bytes", fail)
    message = refusal(command, *WORDS[name], "--out=out")
    assert advice in message and "--resume" not in message
    assert ("free some space" in message) == (number == errno.ENOSPC)


def test_check_reads_the_data_of_a_fit(command):
    assert "1 parameter(s), to 4 row(s)" in command("check", "case.toml").stdout
    Path("data.csv").unlink()
    assert "data.csv does not exist" in refusal(command, "check", "case.toml")


def test_best_toml_takes_any_numbers(tmp_path):
    numbers = {
        "parameters.k": np.float32(1.25),
        "fit.vary.k": np.array([0.5, 2]),
        "output.times": np.int64(2),
    }
    numbers |= {
        "equation.initial": np.longdouble(1),
        "equation.final_time": np.array(1.0),
        "equation.alpha": Fraction(1),
    }
    app.fit(app.read_case(tmp_path / "case.toml", numbers), tmp_path / "out")
    assert app.read_case(tmp_path / "out/best.toml").case.parameters["k"] == pytest.approx(1, abs=1e-3)


def test_a_read_that_the_system_cuts_into_parts_as_it_does_above_2_gib(tmp_path, monkeypatch):
    solution, whole = app.solve(on_mesh({"source": 1}).replace(LEAN), tmp_path / "out"), os.preadv
    monkeypatch.setattr(os, "preadv", lambda file, buffers, offset: whole(file, [buffers[0][:50]], offset))
    assert app.load(tmp_path / "out").steps == solution.steps  # which verifies every checksum
