"""Each fault gets its exit status, and one line that names it."""

import os
import resource

import pytest

from tests.mesh_writers import unit_box, write_gmsh
from tests.processes import QUIET, cli, only_message, summary

BAD_SETTINGS = {
    "solver.tolerence=1": "solver.tolerence: unknown key; did you mean 'tolerance'?",
    "solvr.order=1": "did you mean 'solver'?",
    "equation.tolerance=1": "it belongs in [solver]",
    "solver.strategy=shfit": "did you mean 'shift'?",
    "solver.weights=units": "did you mean 'unit'?",
    "equation.source=sinn(x)": "equation.source: unknown function 'sinn'; did you mean 'sin'?",
    "equation.source=alhpa": "did you mean 'alpha'?",
    "equation.source=2x": "write products with *",
    "equation.source=H(t, 1)": "takes 1 argument",
    "equation.source=u": "uses u",
    "equation.source=y": "the mesh has 1 dimension",
    "equation.source=__import__('os')": "not allowed",
    "equation.capacity=1 + t": "may depend only on x, y, z",
    "equation.alpha=1.5": "only 0 < alpha <= 1",
    "equation.alpha=0": "only 0 < alpha <= 1",
    "equation.alpha=true": "expected a number",
    "equation.final_time=-1": "equation.final_time: must be greater than",
    "solver.tolerance=0": "solver.tolerance: must be greater than",
    "solver.tolerance=nan": "not finite",
    "solver.order=9": "from 1 to 8",
    "solver.q=1": "solver.q",
    "solver.weights=[1, 1]": "there are 4 breakpoints",
    "solver.petsc.pc_type=nonsense": "PETSc rejects",
    "mesh.degree=5": "mesh.degree",
    "mesh.cells=[2.5]": "whole number",
    "mesh.cells=[3, 3]": "a list of 1 number",
    "mesh.lower=[4]": "must be above",
    "mesh.file=a.msh": "either shape",
    "equation.diffusion=x - 1": "not positive definite at x = ",
    "equation.diffusion=[[1, 0], [0, 1]]": "1 lists of 1",
    "equation.advection=[1, 2]": "one per direction",
    "equation.initial=log(x - 1)": "equation.initial is not finite at x = ",
    "equation.source=sqrt(0.5 - t)": "equation.source is not finite at t = 0.5",
    "equation.nonlinear=1/u": "equation.nonlinear is not finite",
    "output.probes=[[4]]": "outside the mesh",
    "output.probes=[[1, 1]]": "1 coordinate",
    "output.times=[2]": "out of range",
    "boundary=[{on='lft'}]": "the mesh has left, right, all; did you mean 'left'?",
    "boundary=[{on='left', type='robin'}]": "boundary[1].coefficient",
    "boundary=[{on='left', type='robin', coefficient=-1}]": ">= 0",
    "regions.clay.source=1": "no cell tags",
    "signals.dose.file=none.csv": "signals.dose",
    "parameters.x=1": "already has a meaning",
    "output.times=1000000": "from 1 to 100,000",
    "equation.source=floor(1e9*t)": "more than 200,000",
    "solver.max_step=1e-9": "1,000,000 steps",
    "tolerance": "KEY=VALUE",
    "species={}": "species: is empty",
    f"output.labels.t={'t' * 201}": "has 201 characters; the limit is 200",
    "species={" + ",".join(f"s{i}={{}}" for i in range(51)) + "}": "species: has 51 entries; the limit is 50",
    f"equation.terms=[{'{alpha=0.1,weight=1},' * 101}]": "terms: has 101 entries; the limit is 100",
}


@pytest.mark.parametrize("setting", BAD_SETTINGS, ids=lambda setting: setting[:60])
def test_bad_settings(command, tmp_path, setting):
    result = command("run", "paper-jumps", "--set", setting)
    assert result.returncode == 2 and BAD_SETTINGS[setting] in only_message(result)
    assert "petsc" in setting or not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run", "paper-jump"], "did you mean 'paper-jumps'?"),
        (["run", "none.toml"], "none.toml"),
        (["rn"], "did you mean 'run'?"),
        (["run"], "CASE"),
        (["examples", "tablett"], "did you mean 'tablet'?"),
        (["report", "."], "no stored results"),
        (["run", "paper-jumps", "--resume"], "--out"),
        (["run", "paper-jumps", "--out", os.path.join(os.devnull, "results")], "cannot write"),
        (["check", "allen-cahn", "--set", "solver.strategy=split"], "refuses a nonlinear problem"),
        (["check", "pulses-2d", "--set", "equation.diffusion=[[1, 2], [2, 1]]"], "least eigenvalue is -1"),
        (["check", "tracer", "--set", "regions.silt.source=1"], "sand (1), clay (2), gravel (3)"),
        (["check", "tracer", "--set", "output.probes=[[8, -2.5]]"], "outside the mesh"),
    ],
)
def test_bad_commands(command, words, message):
    result = command(*words)
    assert result.returncode == 2 and message in only_message(result)


def test_a_truncated_mesh_and_an_oversized_case(command, tmp_path):
    write_gmsh(tmp_path / "box.msh", unit_box("triangle", 4))
    (tmp_path / "box.msh").write_bytes((tmp_path / "box.msh").read_bytes()[:-200])
    (tmp_path / "case.toml").write_text('[equation]\nalpha = 0.5\nfinal_time = 1\n[mesh]\nfile = "box.msh"')
    (tmp_path / "large.toml").write_text("#" * 5_000_000)
    for case, message in (("case.toml", "box.msh"), ("large.toml", "large.toml")):
        result = command("run", case)
        assert result.returncode == 2 and message in only_message(result)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("equation.source=9**9**9**9", "not finite"),
        ("mesh.cells=[1e11]", "GB of memory"),
        ("mesh.cells=[2e6]", "GB of memory"),
    ],
)
def test_huge_requests_are_refused_under_a_cap_on_memory_and_time(tmp_path, setting, message):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (30,) * 2)

    assert message in only_message(
        cli("run", "paper-jumps", "--set", setting, cwd=tmp_path, status=2, preexec_fn=cap)
    )


FAILURES = {
    "unreachable": (["solver.tolerance=1e-18", "solver.order=8"], "below the rounding error"),
    "underflow": (["equation.alpha=0.005"], "would underflow"),
    "unbounded at the start": (["equation.source=t**-0.9"], "unbounded"),
    "unbounded inside": (["equation.source=1 / (t - 0.4321)"], "unbounded"),
    "too many steps": (["solver.order=1", "solver.tolerance=1e-10"], "more than 1,000,000 steps"),
    "step limit": (["solver.max_steps=20"], "more than 20 steps"),
    "not a number": (["equation.nonlinear=sqrt(0.01 - u) - 0.1"], "nonlinear term"),
    "blow-up": (["equation.nonlinear=-u**3", "solver.tolerance=1e-2"], "blows up"),
    "linear solve": (
        ["solver.petsc={ksp_type='richardson', pc_type='none', ksp_richardson_scale=1e9}"],
        "linear solve failed",
    ),
    "barrier": (["solver.strategy=barrier", "equation.alpha=0.1"], 'strategy = "shift"'),
    "classical": (["solver.strategy=classical"], 'strategy = "shift"'),
    "forced": (["solver.min_step=1e-6"], "voids the bound"),
    "growth": (["equation.reaction=-6"], 'growth = "relative"'),
    "restarts": (["equation.reaction=-50", "solver.growth=restart"], "mittag-leffler"),
}


@pytest.mark.parametrize("kind", FAILURES)
def test_every_run_ends(command, tmp_path, kind):
    settings, message = FAILURES[kind]
    result = command(
        "run",
        "paper-jumps",
        "--out",
        "out",
        *QUIET,
        "--set=mesh.cells=[6]",
        *(f"--set={one}" for one in settings),
    )
    assert result.returncode == 3 and message in only_message(result)
    outcome = summary(tmp_path / "out")
    assert outcome["status"] == "failed"
    if kind in ("barrier", "classical"):
        assert outcome["reached_time"] == pytest.approx(1 / 3) and outcome[
            "time_error_bound"
        ] == pytest.approx(1e-4)
    if kind in ("forced", "blow-up"):
        assert outcome["time_error_bound"] is None and outcome["reached_time"] > 0
