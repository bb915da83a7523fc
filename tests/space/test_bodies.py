"""Symmetries, capacities and regions by formula."""

import mpmath
import numpy as np
import pytest

import app
from app.problem.formula.parse import Scope, is_true
from app.problem.formula.planes import switching_planes
from tests.answers import inverse_laplace, on_mesh, response, worst_ratio
from tests.processes import QUIET, cli, table

CLOSED = [{"on": "all", "type": "neumann"}]


def column(folder, name, times):
    values = {float(row["t"]): float(row[name]) for row in table(folder / "totals.csv")}
    return [values[t] for t in times]


@pytest.mark.parametrize("ranks", [1, 2])
def test_release_from_a_sphere(tmp_path, ranks):
    times = [60, 3600, 86400, 864000]
    cli(
        "run",
        "sphere-release",
        "--out",
        "out",
        "--set",
        f"output.times={times}",
        *QUIET,
        cwd=tmp_path,
        ranks=ranks,
    )
    means = [0.9720123, 0.8857972, 0.6779683, 0.3836011]
    outflows = [1.465433e-11, 5.979642e-11, 1.686154e-10, 3.227457e-10]
    rates = [8.477499e-14, 5.606066e-15, 6.030830e-16, 9.069671e-17]
    assert column(tmp_path / "out", "mean", times) == pytest.approx(means, abs=1e-5)
    assert column(tmp_path / "out", "outflow_right", times) == pytest.approx(outflows, rel=1e-4, abs=0)
    assert column(tmp_path / "out", "outflow_rate_right", times) == pytest.approx(rates, rel=1e-2, abs=0)


@pytest.mark.parametrize("ranks", [1, 2])
def test_recovery_of_a_bleached_disc(tmp_path, ranks):
    times = [0, 0.1, 1, 10, 60]
    cli(
        "run",
        "frap",
        "--out",
        "out",
        "--set",
        f"output.times={times}",
        *QUIET,
        cwd=tmp_path,
        ranks=ranks,
    )
    expected = [0, 0.1491690, 0.3437130, 0.6668858, 0.8605046]
    assert column(tmp_path / "out", "mean_spot", times) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("norm", ["max", "l2"])
def test_a_body_of_revolution_just_after_a_jump(norm):
    mode = "(1 - x^2) * sin(pi * y)"
    source = (
        f"H(t - 1/3) * ({mode} * (3 * gamma(1.5) + pi^2 * sqrt(t - 1/3)) + 4 * sin(pi * y) * sqrt(t - 1/3))"
    )
    equation = {"capacity": 3, "source": source, "exact": f"H(t - 1/3) * sqrt(t - 1/3) * {mode}"}
    mesh = {"shape": "rectangle", "cells": [2, 10], "degree": 4, "symmetry": "cylindrical"}
    solution = app.solve(on_mesh(equation, solver={"tolerance": 1e-5, "norm": norm}, mesh=mesh))
    assert solution.summary["max_error"] < 1e-5
    assert solution.totals(1)["amount"] == pytest.approx(3 * (2 / 3) ** 0.5, abs=1e-4)


def test_a_shell_is_fed_from_within():
    mesh = {"shape": "interval", "lower": [1], "upper": [2], "cells": [8], "symmetry": "spherical"}
    boundary = [*CLOSED, {"on": "left", "type": "supply", "value": 1}]
    totals = app.solve(on_mesh({}, mesh=mesh, boundary=boundary)).totals(0.5)
    assert (totals["amount"], totals["outflow_left"]) == pytest.approx((2 * np.pi, -2 * np.pi), rel=1e-5)


def test_a_narrow_initial_value_at_the_centre_of_a_sphere_keeps_its_amount():
    mesh = {"shape": "interval", "cells": [5], "symmetry": "spherical"}
    totals = app.solve(on_mesh({"initial": "exp(-(x / 1e-3)^2)"}, mesh=mesh, boundary=CLOSED)).totals([0, 1])
    assert totals["amount"] == pytest.approx(np.pi**1.5 * 1e-9, rel=1e-4, abs=0)


@pytest.mark.parametrize("source", ["H(t - 1/3)", lambda x, t: 1.0 * (t >= 1 / 3)])
def test_a_capacity_slows_all_but_the_derivative(source):
    problem = on_mesh({"capacity": 4, "reaction": 2, "source": source}, probes=[[0.3]], boundary=CLOSED)
    solution = app.solve(problem.replace({"solver.tolerance": 1e-7}))
    assert solution.summary["lambda"] == 0.5
    assert worst_ratio(solution, lambda t, offsets: response((t - 1 / 3) + offsets, 0.5, 0.5) / 4) <= 1


def test_two_layers_with_their_own_capacities():
    regions = {"core": {"where": "x < 0.37", "capacity": 20, "diffusion": 3}}
    boundary = [{"on": "left", "type": "neumann"}]
    solution = app.solve(
        on_mesh({"initial": 1}, (12,), 3, {"tolerance": 1e-7}, [[0]], regions=regions, boundary=boundary)
    )

    def transform(z):
        inner, outer = mpmath.sqrt(20 / 3) * z**0.25, z**0.25
        lag = 3 * inner / outer * mpmath.sinh(0.37 * inner) * mpmath.sinh(0.63 * outer)
        return (1 - 1 / (mpmath.cosh(0.37 * inner) * mpmath.cosh(0.63 * outer) + lag)) / z

    assert solution.probes(1)[0] == pytest.approx(inverse_laplace(transform, 1), abs=3e-7)
    assert solution.totals(0)["amount_core"] == pytest.approx(7.4) and not solution.summary["warnings"]


@pytest.mark.parametrize(
    ("condition", "planes"),
    [
        ("x < 0.3", [0.3]),
        ("abs(x - 0.5) < 0.1 and y > 0.2", [0.4, 0.6]),
        ("max(abs(x), abs(y)) < 0.25", [-0.25, 0.25]),
        ("x^2 > 0.49 or x + y < 1", [-0.7, 0.7]),
        ("mod(floor(x), 2)", [0.0]),
        ("x^2 + y^2 < 0.5", []),
    ],
)
def test_planes_are_read_from_a_condition(condition, planes):
    tree = is_true(Scope({}).parse(condition, "xyz"))
    assert switching_planes(tree, "x", -1.0, 1.0) == pytest.approx(planes)


def test_a_thin_box_gets_its_faces_and_a_disc_its_warning():
    def solved(condition, **keys):
        return app.solve(on_mesh({"initial": "x"}, (3, 3), regions={"part": {"where": condition, **keys}}))

    box = solved("0.41 < x < 0.42 and y > 0.8", diffusion=1e-3, capacity=2)
    assert box.totals(0)["amount_part"] == pytest.approx(2 * 0.002 * 0.415) and not box.summary["warnings"]
    for diffusion in (5, [[5, 0], [0, 1]], lambda x: 5 + x[0]):
        disc = solved("(x - 0.5)^2 + (y - 0.5)^2 < 0.09", diffusion=diffusion, advection=[0.1, 0])
        assert disc.totals(0)["amount_part"] == pytest.approx(0.045 * np.pi, rel=1e-4)
        assert "regions.part.diffusion has a jump" in disc.summary["warnings"][0]


def test_a_radial_drift_is_pointed_to_the_symmetry():
    problem = on_mesh(
        {"advection": ["-2/x"], "initial": "1 - x^2"}, boundary=[{"on": "left", "type": "neumann"}]
    )
    by_hand = app.solve(problem.replace({"output.probes": [[0.5]]}))
    assert "mesh.symmetry" in by_hand.summary["warnings"][0]
    advised = {"equation.advection": None, "mesh.symmetry": "spherical", "output.probes": [[0.5]]}
    solution = app.solve(problem.replace(advised))

    def transform(z):
        k = z**0.25
        return 0.75 / z - 6 / z**1.5 * (1 - 2 * mpmath.sinh(k / 2) / mpmath.sinh(k))

    assert solution.probes(1)[0] == pytest.approx(inverse_laplace(transform, 1), abs=1e-4)
    assert not solution.summary["warnings"]


def test_a_later_region_that_hides_an_earlier_one_gets_a_warning():
    drug, gel = {"where": "x < 0.3", "initial": 1, "diffusion": 2}, {"where": "x < 0.6", "diffusion": 2}
    (warning,) = app.solve(on_mesh({}, regions={"drug": drug, "gel": gel})).summary["warnings"]
    assert "regions.gel overlaps regions.drug, whose initial it" in warning
    swapped = app.solve(on_mesh({}, regions={"gel": gel, "drug": drug}))
    assert swapped.totals(0)["amount"] == pytest.approx(0.3) and not swapped.summary["warnings"]


def test_output_times_on_a_scale():
    def times(**keys):
        return on_mesh({"final_time": 1e4}, output={"times": keys}).output_times

    assert times(**{"from": 1e-3, "count": 8, "spacing": "log"}) == [10.0**k for k in range(-3, 5)]
    assert times(to=0.4, count=5) == [0, 0.1, 0.2, 0.3, 0.4]


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (
            {"equation.terms": [{"alpha": 0.2, "weight": -1}]},
            r"terms\[1\].weight: must be greater than or equal to 0",
        ),
        ({"equation.terms": [{"alpha": 0.5, "weight": 1}]}, "must be below equation.alpha"),
        ({"equation.terms": [{"order": 0.2, "weight": 1}]}, "a term has alpha, weight and tempering"),
        ({"equation.terms": {"alpha": 0.2, "weight": 1}}, "must be a list"),
        ({"equation.capacity": "x - 0.5"}, "equation.capacity: not positive at x"),
        ({"mesh.symmetry": "spherical"}, "does not fit a mesh of 2 dimensions"),
        ({"mesh.symmetry": "cylindrical", "mesh.lower": [-1, 0]}, "negative x = -1"),
        ({"mesh.symmetry": "cylindrical", "boundary": [{"on": "left", "value": 1}]}, "is the axis"),
        ({"regions.far.where": "x > 3"}, "regions.far.where: holds nowhere"),
        ({"regions.far.where": "x > t"}, "regions.far.where: .* uses t"),
        ({"regions.far.where": "x - 0.5"}, "regions.far.where: compares nothing"),
        ({"regions.far.initial": 1}, 'where = "x < 1"'),
        ({"equation.where": "x < 1"}, r"belongs in \[regions.NAME\]"),
        ({"points": [{"at": [2, 0], "supply": 1}]}, r"points\[1\].at: .* is outside the mesh"),
        ({"points": [{"at": [0.5], "supply": 1}]}, r"points\[1\].at: give a list of 2"),
        ({"points": [{"at": [0.5, 0.5]}]}, "give either supply"),
        ({"points": [{"at": [0.5, 0.5], "supply": "x"}]}, "give a formula in t"),
        ({"output.times": {"count": 5, "spacing": "log"}}, "first time above 0"),
        ({"output.times": {"from": 2, "count": 5}}, "must be before the last time"),
        ({"output.times": {"form": 0.1, "count": 5}}, "did you mean 'from'"),
    ],
)
def test_bad_input(overrides, words):
    with pytest.raises(app.InputError, match=words):
        app.solve(on_mesh({}, (2, 2)).replace(overrides))
