"""Boundaries, materials, signals and totals, against Laplace transforms and closed forms."""

import math

import mpmath
import numpy as np
import pytest
from mpmath import cosh, sinh, sqrt

import app
from tests.answers import inverse_laplace, on_mesh, response
from tests.mesh_writers import unit_box, write_dolfinx_xdmf, write_gmsh

ALPHA = 0.5
TIGHT = {"tolerance": 1e-6}
# At x = 0.3, for a unit step in the datum at x = 0, and u = 0 at x = 1; k^2 = z^alpha.
TRANSFORMS = {
    "dirichlet": lambda k: sinh(0.7 * k) / sinh(k),
    "neumann": lambda k: sinh(0.7 * k) / (k * cosh(k)),
    "robin": lambda k: sinh(0.7 * k) / (k * cosh(k) + 3 * sinh(k)),
}


def step_response(transform, elapsed):
    return inverse_laplace(lambda z: transform(sqrt(z**ALPHA)) / z, elapsed) if elapsed > 0 else 0.0


@pytest.mark.parametrize("strategy", ["shift", "split"])
@pytest.mark.parametrize(
    "value", ["1 - 2 * H(t - 0.5)", lambda x, t: 1 - 2 * (t > 0.5)], ids=["formula", "callable"]
)
@pytest.mark.parametrize("kind", TRANSFORMS)
def test_a_boundary_value_that_jumps(kind, value, strategy):
    condition = {"on": "left", "type": kind, "value": value} | ({"coefficient": 3} if kind == "robin" else {})
    solution = app.solve(
        on_mesh({}, [30], solver=TIGHT | {"strategy": strategy}, probes=[[0.3], [0]], boundary=[condition])
    )
    for t in (0.01, 0.5, 0.5001, 1):
        exact = step_response(TRANSFORMS[kind], t) - 2 * step_response(TRANSFORMS[kind], t - 0.5)
        assert solution.probes(t)[0] == pytest.approx(exact, abs=1.2e-6)
    at_boundary, flux = solution.probes(0.75)[1], solution.totals(0.75)["flux_left"]
    if kind == "dirichlet":
        outward = lambda k: -k * cosh(k) / sinh(k)  # noqa: E731
        assert (at_boundary, flux) == pytest.approx(
            (-1, step_response(outward, 0.75) - 2 * step_response(outward, 0.25)), abs=1e-4
        )
    else:
        assert flux == pytest.approx(1 + 3 * at_boundary * (kind == "robin"))


@pytest.mark.parametrize("kind", ["line", "triangle", "quad", "tetra", "hexahedron"])
def test_two_materials_on_every_cell_type(tmp_path, kind):
    model = unit_box(kind, 4 if kind[:3] in ("tet", "hex") else 8)
    write_gmsh(tmp_path / "box.msh", model)
    dimension = model.dimension
    solution = app.solve(
        on_mesh(
            {},
            mesh={"file": tmp_path / "box.msh"},
            solver={"tolerance": 1e-4},
            regions={"far": {"diffusion": 0.25}},
            boundary=[{"on": "all", "type": "neumann"}, {"on": "left", "value": 1}, {"on": 4}],
            probes=[[0.75, 0.3, 0.4][:dimension]],
        )
    )

    def far(k, x):
        return sinh(2 * k * (1 - x)) / (sinh(k) * cosh(k / 2) + cosh(k) * sinh(k / 2) / 2)

    for t in (0.05, 1):
        assert solution.probes(t)[0] == pytest.approx(step_response(lambda k: far(k, 0.75), t), abs=1.5e-4)
    totals = solution.totals(1)
    held = step_response(lambda k: far(k, 0.5) / sinh(k) * (cosh(k) - 1) / (2 * k), 1)
    assert totals["integral_far"] == pytest.approx(held, abs=1e-4)
    assert totals["integral"] == pytest.approx(totals["integral_near"] + totals["integral_far"])
    assert totals["flux_right"] == pytest.approx(
        step_response(lambda k: far(k, 0.5) / sinh(k) * k / 2, 1), abs=1e-3
    )


@pytest.mark.parametrize(
    "source", ["3 * H(t - 0.5)", lambda x, t: 3.0 * (t > 0.5)], ids=["formula", "callable"]
)
def test_with_no_flux_the_integral_follows_the_fractional_integral_of_the_source(tmp_path, source):
    write_dolfinx_xdmf(tmp_path / "box.xdmf", unit_box("triangle", 4))
    problem = on_mesh(
        {"source": "t * x * y", "diffusion": "1 + x"},
        mesh={"file": tmp_path / "box.xdmf"},
        regions={1: {"source": source, "initial": 2, "diffusion": 1e-3}},
        boundary=[{"on": "all", "type": "neumann"}],
    )
    solution, t = app.solve(problem), np.array([0, 0.2, 0.5, 0.500001, 1])
    exact = 1 + 1.5 * response(t - 0.5, ALPHA, 0) + 3 / 16 * response(t, ALPHA, 0, 1)
    totals = solution.totals(t)
    assert np.abs(totals["integral"] - exact).max() <= solution.summary["time_error_bound"]
    assert not totals["flux_3"].any()


def test_a_nonlinear_term_in_one_region(tmp_path):
    write_gmsh(tmp_path / "rod.msh", unit_box("line", 4))
    u, source = "(t**alpha * x * (1 - x))", "gamma(1 + alpha) * x * (1 - x) + 2 * t**alpha"
    regions = {"near": {"nonlinear": "50 * u**2", "source": f"{source} + 50 * {u}**2 * cos(0*x*t)"}}
    summary = app.solve(
        on_mesh({"source": source, "exact": u}, mesh={"file": tmp_path / "rod.msh"}, regions=regions)
    ).summary
    assert summary["max_error"] <= summary["time_error_bound"]


def test_si_units_and_scaled_form_agree():
    length, month, diffusion, level = 2e-3, 2.6e6, 1e-12, 4e-3

    def solved(length, final_time, diffusion, level):
        equation = {"alpha": 0.8, "final_time": final_time, "diffusion": diffusion, "initial": level}
        equation["source"] = (
            f"{level / final_time**0.8} * pulse(t, {final_time / 4}, {final_time / 2}) * x / {length}"
        )
        mesh = {"shape": "rectangle", "upper": [length, length / 2], "cells": [6, 3]}
        boundary = [{"on": "top", "type": "robin", "coefficient": 2 * diffusion / length}]
        solver = {"tolerance": 1e-4 * level}
        return app.solve(
            on_mesh(equation, mesh=mesh, boundary=boundary, solver=solver, probes=[[length / 3] * 2])
        )

    physical = solved(length, 6 * month, diffusion, level)
    scaled = solved(1, 1, diffusion * (6 * month) ** 0.8 / length**2, 1)
    assert physical.summary["steps"] == pytest.approx(scaled.summary["steps"], rel=0.05)
    t = np.array([0.1, 0.3, 1])
    assert physical.probes(6 * month * t) / level == pytest.approx(scaled.probes(t), abs=2e-5)


@pytest.mark.parametrize("hold", ["step", "linear"])
def test_a_signal(tmp_path, hold):
    (tmp_path / "dose.csv").write_bytes(
        "Dosing\r\n\r\n Rate ;Time\r\n0;0\r\n0;0,1\r\n0;0,25\r\n1,5;0,5\r\n1,5;2\r\n".encode("utf-16")
    )
    problem = app.Problem(
        equation={"alpha": ALPHA, "final_time": 1, "reaction": 1, "source": "dose(t)"},
        mesh={"shape": "point"},
        signals={"dose": {"file": "dose.csv", "time": "time", "value": "rate", "hold": hold}},
        folder=tmp_path,
    )
    solution, t = app.solve(problem), np.linspace(0, 1, 41)
    ramp = 6 * (response(t - 0.25, ALPHA, 1, 1) - response(t - 0.5, ALPHA, 1, 1))
    assert solution.summary["breakpoints"] == ([0, 0.5] if hold == "step" else [0, 0.25, 0.5])
    assert solution.probes(t)[:, 0] == pytest.approx(
        1.5 * response(t - 0.5, ALPHA, 1) if hold == "step" else ramp, abs=1e-4
    )
    with pytest.raises(app.InputError, match="too short: it ends at row 8"):
        problem.replace({"equation.final_time": 3})
    with pytest.raises(app.InputError, match="too short: it starts at row 4"):
        problem.replace({"equation.source": "dose(t - 0.25)"})
    assert problem.replace({"equation.source": "H(t - 0.25) * dose(t - 0.25)"}).breakpoints[-1] == 0.75


@pytest.mark.parametrize(
    ("equation", "boundary", "least"),
    [
        ({}, [], math.pi**2),
        ({"reaction": -12, "advection": [30]}, [], math.pi**2 - 12),
        ({"reaction": 2}, [{"on": "all", "type": "neumann"}], 2),
        # Inflow through a free end: the root of k coth(k) = 2 gives -k^2.
        (
            {"advection": [4]},
            [{"on": "left", "type": "neumann"}],
            -float(mpmath.findroot(lambda k: k / mpmath.tanh(k) - 2, 2) ** 2),
        ),
    ],
)
def test_lambda_in_l2_is_the_least_eigenvalue(equation, boundary, least):
    problem = on_mesh(
        equation | {"final_time": 0.01, "source": 1}, [24], solver={"norm": "l2"}, boundary=boundary
    )
    assert least - 1e-5 < app.solve(problem).summary["lambda"] < least + 1e-8


def test_an_unresolved_drift_is_solved_from_a_dirichlet_inflow_and_refused_from_a_free_one():
    problem = on_mesh(
        {"diffusion": 1e-3, "advection": [5], "source": 1},
        [8],
        boundary=[{"on": "right", "type": "neumann"}],
        probes=[[1]],
    )
    solution = app.solve(problem)
    assert solution.summary["lambda"] == 0
    assert solution.probes(1)[0] == pytest.approx(
        inverse_laplace(lambda z: -mpmath.expm1(-sqrt(z) / 5) / z**1.5, 1), abs=2e-4
    )
    with pytest.raises(app.ToleranceError, match="does not resolve the advection"):
        app.solve(problem.replace({"boundary[1].on": "all"}))


@pytest.mark.parametrize(
    "options", [{"pc_type": "gamg"}, {"pc_type": "jacobi", "ksp_max_it": 2}, {"pc_type": "lu"}]
)
def test_petsc_options_change_the_solver_and_not_the_bound(options):
    equation = {"source": "gamma(1 + alpha) * x * (1 - x) + 2 * t**alpha", "exact": "t**alpha * x * (1 - x)"}
    summary = app.solve(on_mesh(equation, [12], solver={"petsc": options})).summary
    assert summary["max_error"] <= summary["time_error_bound"]


def test_multigrid_gives_what_the_direct_solver_does(monkeypatch):
    from app.space.algebra import linear_solvers

    problem = on_mesh(
        {"source": "H(t - 0.5) * x"},
        [3, 3, 3],
        probes=[[0.4, 0.5, 0.6]],
        solver={"tolerance": 1e-5, "norm": "l2"},
    )
    direct = app.solve(problem)
    monkeypatch.setattr(linear_solvers, "_MOST_DIRECT", {3: 0})
    monkeypatch.setattr(linear_solvers, "_SMALL", 0)
    iterative = app.solve(problem)
    assert iterative.summary["lambda"] == pytest.approx(direct.summary["lambda"])
    assert iterative.probes(1) == pytest.approx(direct.probes(1), abs=1e-5) and direct.probes(1) > 0.01


@pytest.mark.parametrize("final_time", [1e5, 1e7, 1e10])
def test_a_closed_box_keeps_its_mass_for_ages_or_says_that_it_cannot(final_time):
    equation = {
        "alpha": 0.9,
        "final_time": final_time,
        "initial": "x",
        "source": f"2 * x * {final_time**-0.9}",
    }
    problem = on_mesh(equation, [20], boundary=[{"on": "all", "type": "neumann"}])
    if final_time > 1e9:
        with pytest.raises(app.ToleranceError, match="rounding"):
            app.solve(problem)
        problem = problem.replace({"solver.tolerance": 0.1})
    solution = app.solve(problem)
    assert solution.summary["steps"] < 60
    assert solution.totals(final_time)["integral"] == pytest.approx(
        0.5 + 1 / math.gamma(1.9), abs=solution.bound(final_time)
    )
