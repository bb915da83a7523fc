"""Stepping in a small basis: its size, its store, its checks, and the way back to long rows."""

import csv

import numpy as np
import pytest
from mpi4py import MPI

import app
from app.results.store.vector_files import VectorFiles
from app.results.sub_problems import Vectors
from app.space import reduced_system  # noqa: F401  (takes its limit from MOST_TRIALS, before a test lowers that)
from app.space.solvers import basis, trial_space
from app.space.solvers.basis import Basis
from app.space.solvers.resolvents import Resolvents
from scripts.audit.checking import audit
from scripts.audit.drawing import draw
from scripts.audit.total.checking import audit as total_audit
from tests.answers import on_mesh, response

LEAN = {"output.report": False, "output.fields": False}
MODES = (1, 2, 5)
# On [0, 1], each mode switches on in turn.
SOURCE = " + ".join(f"H(t - {k / 10}) * sin({k} * pi * x)" for k in MODES)


def modal(alpha, t, x=0.3):
    return sum(np.sin(k * np.pi * x) * response(t - k / 10, alpha, 0.01 * (k * np.pi) ** 2) for k in MODES)


def rough(**solver):
    """u = 1 decays beside cold walls. Its first probe is the Fourier series in `cooled`."""
    return on_mesh({"initial": 1, "diffusion": 0.1}, [150], solver=solver, probes=[[0.3]])


def cooled(t):
    k = np.pi * np.arange(1, 20_000, 2)
    return (4 / k * np.sin(0.3 * k)) @ (1 - 0.1 * k**2 * response(t, 0.5, 0.1 * k**2))


def test_the_store_holds_the_basis_once(tmp_path):
    solution = app.solve(
        app.read_case("pulses-2d", {"mesh.cells": [20, 20], "output.history": True}), tmp_path
    )
    vectors = (tmp_path / "store/basis-0.f64").stat().st_size / 8 / solution.summary["dofs"]
    assert vectors < 60 and (tmp_path / "store/vectors-0.f64").stat().st_size <= 80 * vectors * len(
        solution.steps
    )
    loaded = app.load(tmp_path)
    assert loaded.probes(1) == pytest.approx([1.0749948, 0.7361763, 0.9445670], abs=1e-4)
    assert loaded.function(0.501).x.array.max() == pytest.approx(
        solution.function(0.501).x.array.max(), abs=1e-14
    )


@pytest.mark.parametrize("norm", ["max", "l2"])
def test_a_full_basis_hands_over_to_long_rows(tmp_path, monkeypatch, norm):
    monkeypatch.setattr(basis, "MOST_TRIALS", 12)
    monkeypatch.setattr(trial_space, "_MOST_PREPARED", 0)
    app.solve(rough(norm=norm, tolerance=1e-5).replace(LEAN), tmp_path)
    solution = app.load(tmp_path)
    kinds = [entry.read_vectors().basis is None for entry in solution.record.sub_problems[0].entries]
    assert kinds[-1] and not kinds[0]
    for t in (1e-4, 1):
        assert solution.probes(t)[0] == pytest.approx(cooled(t), abs=2e-5)


def spoil_the_small_operator(monkeypatch):
    """The resolvent is then not the one that L W is derived from."""
    resolve = Resolvents.__call__

    def misreport(self, *arguments):
        shift, vectors = resolve(self, *arguments)
        return 1.02 * shift, vectors

    monkeypatch.setattr(Resolvents, "__call__", misreport)


SEEDS = [
    seed for seed in range(1, 40) if draw(seed).grid and not (draw(seed).nonlinear or draw(seed).is_black_box)
][:6]


def test_the_audit_passes_with_a_spoilt_small_operator_and_fails_without_its_check(monkeypatch):
    spoil_the_small_operator(monkeypatch)
    assert not any(audit(draw(seed)).is_broken for seed in SEEDS)
    monkeypatch.setattr(trial_space, "_BEYOND_LUMPING", 0.0)
    assert any(audit(draw(seed)).is_broken for seed in SEEDS)


def test_a_defect_that_is_left_is_counted_in_the_residual(monkeypatch):
    spoil_the_small_operator(monkeypatch)
    monkeypatch.setattr(trial_space, "_DEFECT_SHARE", 1e30)
    assert app.solve(rough(tolerance=1e-5)).probes(1)[0] == pytest.approx(cooled(1), abs=1e-5)


def test_the_defect_of_a_species_counts_by_its_share(monkeypatch):
    resolve = Resolvents.__call__

    def spoilt_in_the_first_species(self, shifts, functions, powers):
        return resolve(self, shifts, functions * np.resize([1.02, 1], functions.shape[1]), powers)

    monkeypatch.setattr(Resolvents, "__call__", spoilt_in_the_first_species)
    species = {"a": {"source": "1e-12 * sin(pi * x)"}, "b": {"nonlinear": "b - 1e12 * a"}}
    solution = app.solve(
        app.Problem(
            equation={"alpha": 0.5, "final_time": 1, "diffusion": 0.1},
            species=species,
            mesh={"shape": "interval", "cells": [150]},
            solver={"tolerance": 1e-5, "space_check": False},
            output={"probes": [[0.5]]},
        )
    )
    expected = response(1, 0.5, 0.1 * np.pi**2) - response(1, 0.5, 1 + 0.1 * np.pi**2)
    assert solution.probes(1, species="b") == pytest.approx([expected], abs=solution.bound(1))


@pytest.mark.parametrize("unit", [1e6, 1e12])
def test_the_size_in_l2_is_that_of_the_largest_species(unit):
    species = {
        "a": {"initial": "sin(pi * x)", "nonlinear": f"a - b / {unit}"},
        "b": {"nonlinear": f"b - {unit} * a"},
    }
    solution = app.solve(
        app.Problem(
            equation={"alpha": 1, "final_time": 0.5, "diffusion": 1e-9},
            species=species,
            mesh={"shape": "interval", "cells": [150]},
            solver={"relative_tolerance": 1e-4, "norm": "l2", "space_check": False},
            output={"probes": [[0.5]]},
        )
    )
    peak = unit * (1 - np.exp(-1)) / 2
    assert 0.3 < solution.summary["tolerance"] / (1e-4 * peak / np.sqrt(2)) <= 1.001
    assert solution.probes(0.5, species="b") == pytest.approx([peak], rel=2e-4)


def write_a_case_to_sweep(tmp_path):
    (tmp_path / "case.toml").write_text(
        f'[equation]\nalpha = 0.5\nfinal_time = 1\ndiffusion = 0.01\nsource = "{SOURCE}"\n'
        '[mesh]\nshape = "interval"\ncells = [200]\n[solver]\nspace_check = false\n'
        "[output]\ntimes = [1]\nprobes = [[0.3]]\nreport = false\nfields = false\n"
    )


def test_a_sweep_builds_its_basis_once(command, tmp_path, monkeypatch):
    write_a_case_to_sweep(tmp_path)
    counts, prepare = [], trial_space.TrialSpace.prepare

    def counted(self, *arguments):
        counts.append(self.count)
        prepare(self, *arguments)

    monkeypatch.setattr(trial_space.TrialSpace, "prepare", counted)
    varied = (
        "--vary=equation.advection=[0.01],[0]",
        "--vary=equation.diffusion=0.02,0.01",
        "--vary=equation.alpha=0.3,0.9",
        "--vary=solver.tolerance=1e-3,1e-7",
    )
    assert command("sweep", "case.toml", *varied, "--out", "study").returncode == 0
    assert [count == 0 for count in counts] == [True, False, False, False] * 3 + [False] * 4
    for row in list(csv.DictReader((tmp_path / "study/sweep.csv").read_text().splitlines()))[12:]:
        found = app.load(tmp_path / "study" / row["folder"]).probes(1)[0]
        assert found == pytest.approx(modal(float(row["equation.alpha"]), 1), abs=float(row["tolerance"]))


def test_a_sweep_checks_its_basis_again_when_the_operator_has_changed(command, tmp_path, monkeypatch):
    write_a_case_to_sweep(tmp_path)
    are_checked, start = [], trial_space.TrialSpace.__init__

    def noted(self, taken, *arguments):
        are_checked.append(taken.is_checked)
        start(self, taken, *arguments)

    monkeypatch.setattr(trial_space.TrialSpace, "__init__", noted)
    varied = "--vary=equation.diffusion=0.02,0.01", "--vary=equation.alpha=0.3,0.9"
    assert command("sweep", "case.toml", *varied, "--out", "study").returncode == 0
    assert are_checked == [True, True, False, True]


def test_a_sweep_keeps_the_defects_that_it_does_not_check_again(command, tmp_path, monkeypatch):
    write_a_case_to_sweep(tmp_path)
    spoil_the_small_operator(monkeypatch)
    monkeypatch.setattr(trial_space, "_DEFECT_SHARE", 1e30)
    assert (
        command("sweep", "case.toml", "--vary=equation.alpha=0.3,0.6,0.9", "--out", "study").returncode == 0
    )
    for row in csv.DictReader((tmp_path / "study/sweep.csv").read_text().splitlines()):
        found = app.load(tmp_path / "study" / row["folder"]).probes(1)[0]
        assert found == pytest.approx(modal(float(row["equation.alpha"]), 1), abs=float(row["tolerance"]))


@pytest.mark.parametrize("seed", [400, 502, 1808])
def test_extreme_stiffness_is_solved(seed):
    outcome = audit(draw(seed))
    assert outcome.refusal is None and outcome.ratio <= 1


def test_a_defect_that_early_steps_could_afford_is_mended_on_resuming(tmp_path, monkeypatch):
    problem = rough(tolerance=1e-5).replace(LEAN)
    app.solve(problem.replace({"equation.final_time": 1e-6}), tmp_path)
    read = VectorFiles.read

    def with_a_defect(self, address):
        rows, basis = read(self, address)
        return Vectors(np.concatenate([rows[:-1], rows[-1:] + 1e-3 * rows[:1]]), basis)

    monkeypatch.setattr(VectorFiles, "read", with_a_defect)
    assert app.solve(problem, tmp_path, resume=True).probes(1)[0] == pytest.approx(cooled(1), abs=1e-5)


def test_rounding_at_a_graded_corner_does_not_stop_a_handover():
    assert 0 < total_audit(274).ratio <= 1


def test_nearly_dependent_functions_leave_the_basis_orthonormal():
    random = np.random.default_rng(1)
    weights, basis = random.uniform(0.01, 1, 600), Basis(MPI.COMM_SELF, 600, 600)
    for _ in range(60):
        known = basis.vectors.sum(axis=0) + random.normal(size=(3, basis.count)) @ basis.vectors
        functions = known + 3e-12 * (random.normal(size=600) + 2e-4 * random.normal(size=(3, 600)))
        rows = basis.coordinates(functions, lambda rows: rows * weights)
        assert np.abs(basis.expanded(rows) - functions).max() <= 1e-13 * np.abs(functions).max()
    assert np.abs(basis.vectors * weights @ basis.vectors.T - np.eye(basis.count)).max() < 1e-11


def test_a_handover_with_moving_walls_leaves_no_trace_at_the_walls(tmp_path):
    equation = {"alpha": 0.99, "final_time": 1, "diffusion": "0.02 * (1 + x * y)", "advection": [5, -2.5]}
    source = "5*pulse(t, 0.2, 0.5)*H(0.5 - x) + 3*H(t - 0.7)*(t - 0.7)^0.5*x*y - 0.001*H(t - 0.9)*y"
    problem = app.Problem(
        equation=equation | {"initial": "H(x - 0.5) * H(0.5 - y)", "source": source},
        mesh={"shape": "rectangle", "cells": [10, 10], "degree": 2},
        boundary=[
            {"on": "all", "type": "neumann"},
            {"on": "left", "value": "y * t + H(t - 0.35) * (1 - y)"},
            {"on": "right", "type": "robin", "coefficient": 2, "value": "H(t - 0.6) * y"},
        ],
        solver={"tolerance": 1e-5, "norm": "l2", "space_check": False},
    ).replace(LEAN)
    solution = app.solve(problem, tmp_path)
    kinds = [
        entry.read_vectors().basis is None for entry in app.load(tmp_path).record.sub_problems[0].entries
    ]
    assert kinds[-1] and not kinds[0]
    in_long_rows = app.solve(problem.replace({"equation.nonlinear": "1e-30 * u"}))
    assert solution.function(1).x.array == pytest.approx(in_long_rows.function(1).x.array, abs=2e-5)
