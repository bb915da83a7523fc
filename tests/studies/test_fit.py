"""Fits to data from formulas that the solver has no part in."""

import json
import signal
import tomllib

import numpy as np
import openpyxl
import pytest
from scipy import stats
from scipy.optimize import curve_fit
from scipy.special import erfcx

import app
from scripts.audit import fits
from scripts.audit.fits import TIMES, inverted, recovery, release
from tests.answers import fault, ml, response
from tests.processes import cli, only_message, script, table

T = np.linspace(0.25, 10, 40)
NOISE = np.random.default_rng(1).normal(0, 1, len(T))


@pytest.fixture
def relaxing(tmp_path):
    """D^alpha u + k u = 0 from u = height, with a table of those values."""

    def problem(values, times=T, start=(0.5, 1.0, 1.0), vary=None, **data):
        np.savetxt(tmp_path / "data.csv", np.column_stack([times, values]), delimiter=",", header="t,u")
        return app.Problem(
            parameters={"k": start[1], "height": start[2]},
            equation={"alpha": start[0], "final_time": 10, "reaction": "k", "initial": "height"},
            mesh={"shape": "point"},
            fit={
                "vary": vary or {"equation.alpha": [0.1, 1], "k": [1e-3, 1e3], "height": [0.01, 100]},
                "data": [{"file": "data.csv", "model": "p1"} | data],
            },
            folder=tmp_path,
        )

    return problem


def decay(t, alpha, k, height):
    return height * ml(-k * t**alpha, alpha)


def columns(found, key):
    return [parameter[key] for parameter in found.parameters.values()]


@pytest.mark.parametrize("start", [(0.5, 1, 1), (0.15, 60, 0.02), (1, 0.004, 90)])
@pytest.mark.parametrize("sigma", [None, 0.02])
def test_values_and_errors_are_those_of_the_closed_form(relaxing, start, sigma):
    data = decay(T, 0.7, 0.6, 2) + 0.02 * NOISE
    given = {"sigma": np.full(len(T), sigma), "absolute_sigma": True} if sigma else {}
    values, covariance = curve_fit(decay, T, data, (0.7, 0.6, 2), xtol=1e-13, ftol=1e-13, **given)
    errors = np.sqrt(covariance.diagonal())
    found = app.fit(relaxing(data, start=start, sigma=sigma))
    assert columns(found, "value") == pytest.approx(values, rel=1e-5)
    assert columns(found, "standard_error") == pytest.approx(errors, rel=1e-3)
    assert found.summary["correlation"] == pytest.approx(covariance / np.outer(errors, errors), abs=1e-3)
    assert (
        not found.summary["warnings"] and found.problem.alpha == found.parameters["equation.alpha"]["value"]
    )


def test_a_nonlinear_model_with_log_residuals(relaxing):
    def logistic(t, k, height):
        return 1 / (1 + (1 / height - 1) * np.exp(-k * t))

    data = logistic(T, 0.9, 0.02) * np.exp(0.05 * NOISE)
    values, _ = curve_fit(lambda t, *p: np.log(logistic(t, *p)), T, np.log(data), (0.9, 0.02), xtol=1e-13)
    problem = relaxing(data, start=(1, 0.2, 0.3), vary={"k": [0.01, 30], "height": [1e-4, 1]}, residual="log")
    found = app.fit(problem.replace({"equation.reaction": 0, "equation.nonlinear": "k * u * (u - 1)"}))
    assert columns(found, "value") == pytest.approx(values, rel=1e-5)
    assert found.summary["rms"] == pytest.approx(np.std(np.log(data / logistic(T, *values))), rel=1e-3)


def test_a_large_baseline_and_a_scale_that_starts_at_0(relaxing):
    data = decay(T, 0.7, 0.6, 2) + 0.02 * NOISE
    values, covariance = curve_fit(decay, T, data, (0.7, 0.6, 2), xtol=1e-13, ftol=1e-13)
    vary = {"equation.alpha": [0.1, 1], "k": [1e-3, 1e3], "scale": [-5, 5]}
    found = app.fit(
        relaxing(1e6 + data, vary=vary, model="1e6 + scale * p1").replace({"parameters.scale": 0})
    )
    assert columns(found, "value") == pytest.approx(values, rel=1e-4)
    assert columns(found, "standard_error") == pytest.approx(covariance.diagonal() ** 0.5, rel=1e-2)


@pytest.mark.parametrize(("share", "words"), [(0.03, "at one end of the values"), (0, "next to no noise")])
def test_noise_that_is_uneven_or_absent_gets_a_warning(relaxing, share, words):
    (warning,) = app.fit(relaxing(decay(T, 0.9, 0.8, 2) * (1 + share * NOISE))).summary["warnings"]
    assert words in warning


def test_a_model_that_is_undefined_is_named(relaxing):
    with pytest.raises(app.ToleranceError, match=r"model is undefined at t = 0\.25"):
        app.fit(relaxing(np.ones(len(T)), model="sqrt(-1 - p1^2)"))


def test_an_alpha_that_ends_at_1(relaxing):
    found = app.fit(relaxing(2 * np.exp(-((0.6 * T) ** 1.02)) + 0.01 * NOISE))
    assert (
        found.parameters["equation.alpha"]["value"] == found.parameters["equation.alpha"]["interval"][1] == 1
    )
    assert "equation.alpha is at the end of its range" in found.summary["warnings"][0]


def test_parameters_that_the_data_cannot_tell_apart(relaxing):
    problem = relaxing(decay(T, 0.5, 0.6, 2) + 0.02 * NOISE, model="scale * p1 + 1e-9 * idle")
    vary = {"k": [0.01, 10], "height": [0.1, 10], "scale": [0.1, 10], "idle": [-1, 1]}
    found = app.fit(problem.replace({"parameters.scale": 1, "parameters.idle": 0, "fit.vary": vary}))
    assert columns(found, "standard_error")[1:] == columns(found, "interval")[1:] == [None] * 3
    assert found.parameters["k"]["interval"][0] < 0.6 < found.parameters["k"]["interval"][1]
    words = " ".join(found.summary["warnings"])
    assert "cannot tell height and scale apart" in words and "say nothing about idle" in words


def test_a_wrong_model_and_too_small_a_sigma_get_warnings(relaxing):
    found = app.fit(relaxing(decay(T, 0.7, 0.6, 2) + 0.03 * np.sin(2 * T), sigma=0.001))
    of_sigma, of_residuals = found.summary["warnings"]
    assert "times its sigma" in of_sigma and "correlated in time" in of_residuals


def test_a_model_that_depends_on_nothing_fails(relaxing, tmp_path):
    problem = relaxing(decay(T, 0.7, 0.6, 2), vary={"k": [0.1, 10]}).replace({"equation.initial": 0})
    with pytest.raises(app.ToleranceError, match="depends on no parameter") as failure:
        app.fit(problem, tmp_path / "out")
    assert failure.value.fit.summary == json.loads((tmp_path / "out/fit.json").read_text())
    assert failure.value.fit.summary["status"] == "failed"


def test_points_that_the_solver_refuses_are_passed_over(relaxing):
    data = decay(T, 0.5, -0.3, 1) + 0.02 * NOISE
    found = app.fit(relaxing(data, start=(0.5, -30, 1), vary={"k": [-50, 5]}))
    assert found.parameters["k"]["value"] == pytest.approx(-0.3, abs=2e-3)


def test_several_experiments_with_their_own_noise_and_a_time_that_is_fitted(relaxing, tmp_path):
    def dosed(dose, noise):
        return dose * response(T - 1.1, 0.6, 0.5) + noise

    np.savetxt(tmp_path / "high.csv", np.column_stack([T, dosed(3, 0.1 * NOISE[::-1])]), delimiter=";")
    problem = relaxing(dosed(1, 0.002 * NOISE), start=(0.6, 1, 1), vary={"k": [0.01, 10], "onset": [0.5, 3]})
    second = {"file": "high.csv", "model": "p1", "set": {"parameters": {"height": 3}}}
    keys = {"equation.initial": 0, "equation.source": "height * H(t - onset)", "parameters.onset": 2.1}
    found = app.fit(problem.replace(keys | {"fit.data": [*problem.tables["fit"]["data"], second]}))
    for value, error, truth in zip(
        columns(found, "value"), columns(found, "standard_error"), (0.5, 1.1), strict=True
    ):
        assert abs(value - truth) < 3 * error < 0.01


def test_a_tiny_diffusion_and_the_size_of_a_region_in_si_units(tmp_path):
    data = recovery(TIMES, 0.75, 0.1) + 0.003 * NOISE
    np.savetxt(tmp_path / "f.txt", np.column_stack([TIMES, data]))
    keys = {"fit.data": [{"file": tmp_path / "f.txt", "model": "mean_spot"}], "equation.alpha": 0.75}
    keys |= {"mesh.upper": [3e-6], "regions.spot.where": "x < radius", "parameters.radius": 1e-7}
    of_diffusion = {"parameters.D": 1e-13, "fit.vary": {"D": [1e-18, 1e-12]}}
    of_radius = {"parameters.D": 1e-15, "parameters.radius": 2e-7, "fit.vary": {"radius": [1e-8, 1e-6]}}
    (expected,), _ = curve_fit(lambda t, d: recovery(t, 0.75, d), TIMES, data, 0.1)
    for more, truth in ((of_diffusion, 1e-14 * expected), (of_radius, 1e-7 * (0.1 / expected) ** 0.5)):
        (found,) = app.fit(app.read_case("frap-fit", keys | more)).parameters.values()
        assert abs(found["value"] - truth) < 0.2 * found["standard_error"] < 0.01 * truth


def test_a_mesh_that_is_too_coarse_for_the_data_gets_a_warning():
    found = app.fit(app.read_case("frap-fit", {"mesh.cells": [6], "mesh.degree": 1}))
    assert any("mesh is too coarse for these data" in warning for warning in found.summary["warnings"])


def measured(problem):
    path = problem.folder / problem.tables["fit"]["data"][0]["file"]
    return np.loadtxt(path, delimiter=",", skiprows=1).T


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"parameters.background": 0.08},
        {"parameters.background": -1e-9, "fit.vary.background": [-0.03, 0.02]},
    ],
)
def test_an_interval_near_0_does_not_depend_on_the_start(keys):
    problem = fault("interval-near-zero", keys)
    (_, value), covariance = curve_fit(lambda t, k, b: b + np.exp(-k * t), *measured(problem), (0.5, 0))
    reach = stats.t.ppf(0.975, 38) * covariance[1, 1] ** 0.5
    found = app.fit(problem)
    assert found.parameters["background"]["interval"] == pytest.approx(
        [value - reach, value + reach], abs=2e-5
    )
    assert not found.summary["warnings"]


@pytest.mark.parametrize(("offset", "least"), [(0.0025, -1), (0.008, 1e-6)])
def test_a_linear_parameter_has_its_plain_interval_in_any_range(relaxing, offset, least):
    noise = 0.02 * (NOISE - NOISE.mean())
    problem = relaxing(decay(T, 0.5, 1, 1) + offset + noise, vary={"b": [least, 1]}, model="b + p1")
    found = app.fit(problem.replace({"parameters.b": max(least, 0)}))
    reach = stats.t.ppf(0.975, 39) * stats.sem(noise)
    assert found.parameters["b"]["interval"] == pytest.approx([offset - reach, offset + reach], abs=2e-5)


def test_an_interval_is_open_where_the_model_saturates(relaxing):
    data = np.exp(-20 * T) + 0.02 * np.r_[0, NOISE[1:]]
    found = app.fit(relaxing(data, start=(1, 15, 1), vary={"k": [0, 1000]}, sigma=0.02))
    # exp(-k / 4), which is the first row's model, may be anything from 0 to that row's value plus 1.96 sigma.
    assert found.parameters["k"]["interval"] == pytest.approx([-4 * np.log(data[0] + 0.0392), 1000], rel=0.02)


def test_a_sigma_that_is_a_rounding_error_is_refused_by_its_row():
    with pytest.raises(app.InputError, match=r"row 5: 3\.6e-15 is a sigma that is 0 but for rounding"):
        app.fit(fault("tiny-sigma"))


def test_a_sigma_far_below_the_others_is_named_and_the_fit_passes_through_its_row(tmp_path):
    t, released, sigmas = measured(fault("tiny-sigma"))
    np.savetxt(
        tmp_path / "d.csv", np.c_[t, released, sigmas + 1e-8], delimiter=",", header="t,u,sd", comments=""
    )
    found = app.fit(fault("tiny-sigma", {"fit.data[1].file": tmp_path / "d.csv"}))

    def through_the_row(t, k, total):
        return 55 + total * (np.exp(-4 * k) - np.exp(-k * t))

    (k, _), covariance = curve_fit(
        through_the_row, t, released, (0.2, 100), sigmas + 1e-8, absolute_sigma=True
    )
    assert found.parameters["k"]["value"] == pytest.approx(k, rel=1e-4)
    assert found.parameters["k"]["standard_error"] == pytest.approx(covariance[0, 0] ** 0.5, rel=0.01)
    (warning,) = found.summary["warnings"]
    assert "row 5: its sigma of 1e-08" in warning


def test_a_fit_to_the_rate_out_of_a_thin_layer():
    problem = fault("fit-outflow-rate")
    t, rates = measured(problem)

    def model(t, alpha, diffusion):
        return np.log(release(t, alpha, 1e-14 * diffusion, 0.1, "outflow_rate"))

    values, covariance = curve_fit(model, t, np.log(rates), (0.8, 1))
    errors, found = covariance.diagonal() ** 0.5, app.fit(problem)
    assert (abs(np.divide(columns(found, "value"), (1, 1e-14)) - values) < 0.15 * errors).all()
    assert columns(found, "standard_error") == pytest.approx(errors * (1, 1e-14), rel=0.03, abs=0)
    assert not found.summary["warnings"]


@pytest.mark.parametrize("adapt", [False, "probes"])
def test_a_layer_that_halved_cells_miss_too_is_resolved_or_warned_of(tmp_path, adapt):
    data = erfcx(0.1 * T**0.5) + 0.01 * NOISE  # at a wall with a film, on a half-space with D = 1e-12
    np.savetxt(tmp_path / "wall.txt", np.column_stack([T, data]))
    problem = app.Problem(
        parameters={"scale": 1},
        equation={"alpha": 1, "final_time": 10, "diffusion": 1e-12, "initial": 1},
        mesh={"shape": "interval", "cells": [8], "adapt": adapt},
        boundary=[{"on": "all", "type": "robin", "coefficient": 1e-7, "value": 0}],
        output={"probes": [[0]]},
        fit={"vary": {"scale": [0.1, 10]}, "data": [{"file": tmp_path / "wall.txt", "model": "scale * p1"}]},
    )
    found = app.fit(problem)
    if adapt:
        (scale,), covariance = curve_fit(lambda t, scale: scale * erfcx(0.1 * t**0.5), T, data)
        assert found.parameters["scale"]["value"] == pytest.approx(scale, abs=0.15 * covariance.item() ** 0.5)
        assert not found.summary["warnings"]
    else:
        assert any("scale * p1: the mesh is too coarse" in one for one in found.summary["warnings"])


def test_a_tolerance_below_rounding_does_not_end_the_fit():
    # In D1 alone and on a fixed mesh, since the whole fit takes long.
    keys = {"parameters.K": 7, "parameters.D1": 2.06e-5, "equation.alpha": 0.703}
    keys |= {"fit.vary": {"D1": [1e-7, 1e-2]}, "mesh.adapt": False, "mesh.cells": [52], "mesh.degree": 4}
    problem = fault("fit-dies-at-optimum", keys)

    def received(z, d1):
        """The transform of the receiver's amount: u and its flux, carried from the far wall to the donor."""
        u, flux, symbol = 1, 0, z**0.703
        for width, capacity, diffusion in [(0.1, 50, 1e3), (0.3, 1, 0.01), (0.02, 7, 7e-5 * d1)]:
            k = np.sqrt(capacity * symbol / diffusion)
            cosh, sinh = np.cosh(k * width), np.sinh(k * width)
            u, flux = u * cosh + flux * sinh / (diffusion * k), flux * cosh + u * sinh * diffusion * k
        return 5 / z / (u + flux / (0.1 * symbol))  # donor and receiver are as good as stirred

    t, amounts = measured(problem)
    (d1,), covariance = curve_fit(
        lambda t, d1: np.log(inverted(lambda z: received(z, d1), t)), t, np.log(amounts), 2
    )
    found = app.fit(problem).parameters["D1"]
    assert 1e5 * found["value"] == pytest.approx(d1, abs=0.15 * covariance.item() ** 0.5)


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_example_and_its_files(tmp_path, ranks):
    result = cli("fit", "frap-fit", "--out", "out", cwd=tmp_path, ranks=ranks)
    summary, rows = json.loads((tmp_path / "out/fit.json").read_text()), table(tmp_path / "out/residuals.csv")
    data = np.array([float(row["value"]) for row in rows])
    values, covariance = curve_fit(lambda t, d, alpha: recovery(t, alpha, d), TIMES, data, (0.1, 0.75))
    for found, value, error in zip(
        summary["parameters"].values(), values, covariance.diagonal() ** 0.5, strict=True
    ):
        assert abs(found["value"] - value) < 0.15 * error and found["standard_error"] == pytest.approx(
            error, rel=0.03
        )
    assert (summary["status"], summary["points"], summary["warnings"]) == ("ok", 40, [])
    assert "misfit" in result.stdout and "95 %" in (tmp_path / "out/report.html").read_text()
    assert (
        tomllib.loads((tmp_path / "out/best.toml").read_text())["parameters"]["D"]
        == summary["parameters"]["D"]["value"]
    )
    again = app.solve(app.read_case(tmp_path / "out/best.toml")).totals(60)["mean_spot"]
    assert again == pytest.approx(app.load(tmp_path / "out/best").totals(60)["mean_spot"], abs=1e-4)
    assert again == pytest.approx(float(rows[-1]["model"]), abs=1e-3)


def test_a_random_start_of_the_audit_reaches_the_same_fit():
    first, other = (fits.fitted(seed).parameters["D"] for seed in (0, 202))
    assert abs(first["value"] - other["value"]) < 0.2 * first["standard_error"]


def test_a_fault_in_a_callable_on_one_rank_ends_both(tmp_path):
    result = script(
        """
        from mpi4py import MPI
        import app

        def source(x, t):
            source.calls += 1
            return 0 * x[0] / (1 if MPI.COMM_WORLD.rank == 0 or source.calls < 30 else None)

        source.calls = 0
        try:
            app.fit(app.read_case("frap-fit", {"equation.source": source, "mesh.cells": [30]}))
        except (app.InputError, app.ToleranceError) as error:
            print("ended", error)
        """,
        tmp_path,
        ranks=2,
    )
    assert result.stdout.count("ended") == 2 and "equation.source" in result.stdout


def test_an_interrupted_fit_resumes(relaxing, tmp_path):
    problem, seen = relaxing(decay(T, 0.7, 0.6, 2) + 0.02 * NOISE, start=(0.3, 10, 0.3)), []

    def stop(progress):
        seen.append(progress)
        if len(seen) == 3:
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(KeyboardInterrupt):
        app.fit(problem, tmp_path / "out", progress=stop)
    assert json.loads((tmp_path / "out/fit.json").read_text())["status"] == "interrupted"
    with pytest.raises(app.InputError, match="already holds results"):
        app.fit(problem, tmp_path / "out")
    with pytest.raises(app.InputError, match="changed since the stored fit"):
        app.fit(problem.replace({"fit.data[1].window": [1, 9]}), tmp_path / "out", resume=True)
    found = app.fit(problem, tmp_path / "out", resume=True, progress=seen.append)
    assert seen[3].values == seen[2].values and seen[3].solves > seen[2].solves
    assert columns(found, "value") == pytest.approx(columns(app.fit(problem), "value"), rel=1e-5)


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_data_as_people_save_them(relaxing, tmp_path, kind):
    data = decay(T, 0.7, 0.6, 2) + 0.02 * NOISE
    plain = relaxing(np.tile(data, 2), np.tile(T, 2), sigma=0.02)
    rows = [["well <1>", t, u, 0.02] for t, u in zip(T.tolist(), data.tolist(), strict=True)]
    rows = [["Decay of sample 3"], [], ["note", "Time (s)", "=F", "sd"], ["a", 0.1, None, 0.1], *rows[::-1]]
    rows += [["b", 0.3, "n/a", 0.1], ["c", 0.4], *rows[4:]]
    if kind == "csv":
        lines = (
            ";".join("" if cell is None else str(cell).replace(".", ",") for cell in row) for row in rows
        )
        (tmp_path / "saved.csv").write_text("\n".join(lines))
    else:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.active["C3"].data_type = "s"
        book.save(tmp_path / "saved.xlsx")
    saved = {"file": f"saved.{kind}", "time": "time (s)", "value": "=F", "sigma": "sd", "model": "p1"}
    found = app.fit(plain.replace({"fit.data": [saved]}))
    assert found.summary["points"] == 80
    assert columns(found, "value") == pytest.approx(columns(app.fit(plain), "value"), rel=1e-6)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"fit": None}, r"no \[fit\] table"),
        ({"fit.vary": {"kk": [0, 1]}}, "did you mean 'k'"),
        ({"fit.vary": {"equation.alpah": [0, 1]}}, "does not give equation.alpah"),
        ({"fit.vary": {"k": [2, 3]}}, r"the start, 1, is outside the range \[2, 3\]"),
        ({"fit.vary": {"k": [3, 0]}}, "the range must be"),
        ({"fit.vary": {"k": 3}}, "must be a range"),
        ({"fit.vary": {"equation.alpha": [0.1, 2]}}, "fit.vary.equation.alpha: 2 is out of range"),
        ({"fit.vary": {"equation.final_time": [1, 20]}}, "no part of the model"),
        ({"fit.vary": {"spare": [0, 2]}, "parameters.spare": 1}, "no formula uses it"),
        ({"fit.data[1].model": "p2"}, "did you mean 'p1'|choose from"),
        ({"fit.data[1].model": "u"}, "u is no probe or total"),
        ({"fit.data[1].model": "k * t"}, "nothing to solve for"),
        ({"fit.data[1].windw": [0, 1]}, "did you mean 'window'"),
        ({"fit.data[1].window": [20, 30]}, "no row of data.csv is in the window"),
        ({"fit.data[1].window": [1, 1.3]}, r"2 row\(s\) cannot determine 3"),
        ({"fit.data[1].sigma": -1}, "a column's name or a positive number"),
        ({"fit.data[1].sigma": "sd"}, "'sd' is not a column"),
        ({"fit.data[1].residual": "log"}, "row 41: -0.1 has no logarithm"),
        ({"fit.data[1].file": "data.xlsx"}, "does not exist"),
        ({"fit.data[1].set": {"parameters.dose": 2}}, "the case has no parameters.dose"),
        ({"fit.data[1].set": {"parameters.k": 2}}, "every table's set overrides it"),
        ({"equation.final_time": 5}, "row 22: 5.25 is beyond final_time = 5"),
    ],
)
def test_bad_input_is_refused_before_any_solve(relaxing, monkeypatch, overrides, words):
    monkeypatch.setattr("app.runs.solve.Driver", None)
    problem = relaxing(np.r_[np.ones(39), -0.1]).replace(overrides)
    with pytest.raises(app.InputError, match=words):
        app.fit(problem)


def test_a_run_ignores_the_fit_and_a_bad_fit_has_status_2(tmp_path):
    words = ["frap-fit", "--set", "fit.data[1].file=absent.csv", "--set", "output.report=false"]
    assert "Solved" in cli("run", *words, cwd=tmp_path).stdout
    assert "absent.csv does not exist" in only_message(cli("fit", *words, cwd=tmp_path, ranks=2, status=2))
