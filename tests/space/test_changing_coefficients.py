"""Coefficients that depend on t or on u, against manufactured solutions."""

import math

import numpy as np
import pytest

import app
from app.space.solvers import resolvents
from tests.answers import on_mesh
from tests.processes import script

# u = V * W, where W lies in the elements' space. D^alpha V = RATE for alpha = 1/2.
V, RATE = "(1 + sqrt(t) + t^2)", "(gamma(1.5) + 2 * t^1.5 / gamma(2.5))"
W, SLOPE, CURVATURE = "(1 + x * (1 - x))", "(1 - 2 * x)", "(-2)"
U = f"{V} * {W}"
FIXED = [{"on": "all", "value": U}]
TIGHT = {"tolerance": 1e-6}


def manufactured(acting, solver=TIGHT, cells=(4,), boundary=FIXED, **coefficients):
    """`acting` is L u."""
    equation = {"initial": W, "exact": U, "source": f"{RATE} * {W} + {acting}"} | coefficients
    return on_mesh(equation, cells, solver=solver, boundary=boundary)


@pytest.mark.parametrize("cells", [(4,), (3, 3)])
@pytest.mark.parametrize(
    "diffusion", ["0.1 + 5 * H(t - 0.4)", "1 - 0.999 * pulse(t, 0.3, 0.6)", "2 + sin(9 * t)"]
)
def test_a_diffusion_that_jumps_or_swings(diffusion, cells):
    problem = manufactured(f"-({diffusion}) * {V} * {CURVATURE}", cells=cells, diffusion=diffusion)
    summary = app.solve(problem).summary
    assert summary["max_error"] <= summary["time_error_bound"] <= 1e-6


def test_a_callable_that_jumps_unannounced():
    problem = manufactured(
        f"-(0.1 + H(t - 0.4)) * {V} * {CURVATURE}", diffusion=lambda x, t: 0.1 + (t >= 0.4) + 0 * x[0]
    )
    summary = app.solve(problem).summary
    assert summary["max_error"] <= summary["time_error_bound"] <= 1e-6


def test_every_other_coefficient_with_t_and_the_fluxes():
    speed, rate, transfer = "3 * H(t - 0.5)", "(4 * t - 1)", "(1 + 9 * pulse(t, 0.2, 0.7))"
    wall = {"on": "right", "type": "robin", "coefficient": transfer, "value": f"({transfer} - 1 - t) * {V}"}
    problem = manufactured(
        f"{V} * ({speed} * {SLOPE} + {rate} * {W} - (1 + t) * {CURVATURE})",
        boundary=[*FIXED, wall],
        diffusion="1 + t",
        advection=[speed],
        reaction=rate,
    )
    solution = app.solve(problem)
    assert solution.summary["max_error"] <= solution.summary["time_error_bound"] <= 1e-6
    for t in (0.3, 0.9):
        v, flow, totals = 1 + math.sqrt(t) + t * t, 3 * (t > 0.5), solution.totals(t)
        assert totals["flux_left"] == pytest.approx((1 + t - flow) * v, abs=1e-4)
        assert totals["flux_right"] == pytest.approx((1 + t + flow) * v, abs=1e-4)


@pytest.mark.parametrize(
    ("coefficients", "acting"),
    [
        ({"diffusion": "0.1 + u"}, f"-(0.1 + {U}) * {V} * {CURVATURE} - ({V} * {SLOPE})^2"),
        ({"diffusion": lambda x, t, u: 0.1 + u}, f"-(0.1 + {U}) * {V} * {CURVATURE} - ({V} * {SLOPE})^2"),
        ({"diffusion": 0.05, "advection": ["u"]}, f"{U} * {V} * {SLOPE} - 0.05 * {V} * {CURVATURE}"),
    ],
    ids=["D(u)", "callable D(u)", "Burgers"],
)
def test_coefficients_that_depend_on_u(coefficients, acting):
    summary = app.solve(manufactured(acting, TIGHT | {"guarantee": "estimate"}, **coefficients)).summary
    assert summary["time_error_bound"] is None
    assert summary["max_error"] <= 1e-6 and summary["time_error_estimate"] <= 1e-6
    with pytest.raises(app.InputError, match='guarantee = "estimate"'):
        app.solve(manufactured(acting, **coefficients))


@pytest.mark.parametrize(
    ("diffusion", "guarantee"), [("0.1 + H(t - 0.5)", "bound"), ("0.1 * exp(u)", "estimate")]
)
def test_the_balance_closes(diffusion, guarantee):
    problem = on_mesh(
        {"diffusion": diffusion, "initial": "sin(pi * x)"}, solver=TIGHT | {"guarantee": guarantee}
    )
    totals = app.solve(problem).totals(np.array([0.01, 0.5, 0.51, 1]))
    assert totals["amount"] + totals["outflow_left"] + totals["outflow_right"] == pytest.approx(
        2 / np.pi, abs=2e-6
    )


def test_on_two_ranks(tmp_path):
    code = """
        import app
        from tests.space.test_changing_coefficients import *

        for diffusion, more in (("0.1 + H(t - 0.4)", "0"), ("0.1 + u", f"({V} * {SLOPE})^2")):
            acting = f"-({diffusion.replace('u', U)}) * {V} * {CURVATURE} - {more}"
            problem = manufactured(acting, TIGHT | {"guarantee": "estimate"}, (3, 3), diffusion=diffusion)
            assert app.solve(problem).summary["max_error"] <= 1e-6
        """
    script(code, tmp_path, ranks=2)


def test_no_factorisation_per_step(monkeypatch):
    made, make = [], resolvents.Resolvents.solver
    monkeypatch.setattr(resolvents.Resolvents, "solver", lambda *given: made.append(1) or make(*given))
    equation = {"diffusion": "0.1 + 0.05 * sin(20 * t)", "source": "sin(pi * x) * sin(pi * y)"}
    steps = app.solve(on_mesh(equation, (8, 8), solver={"order": 3})).summary["steps"]
    assert 0 < len(made) < steps / 4


@pytest.mark.parametrize(("diffusion", "source"), [("0.5 - t", 1), ("1 - u", 30)])
def test_a_diffusion_that_stops_being_positive(diffusion, source):
    problem = on_mesh({"diffusion": diffusion, "source": source}, solver={"guarantee": "estimate"})
    with pytest.raises((app.InputError, app.ToleranceError), match=r"equation.diffusion.*positive"):
        app.solve(problem)


@pytest.mark.parametrize(("start", "width"), [(0.61, 1e-3), (0.25, 2e-4), (0.77, 3e-3)])
def test_a_narrow_pulse_in_a_formula_that_mixes_x_and_t(start, width):
    diffusion = f"0.01 + {0.02 / width} * exp(-((t - {start} - x / 1e9) / {width})^2)"
    problem = on_mesh({"alpha": 1, "diffusion": diffusion, "initial": "sin(pi * x)"}, probes=[[0.5]])
    expected = math.exp(-(math.pi**2) * (0.01 + 0.02 * math.sqrt(math.pi)))
    assert app.solve(problem).probes(1) == pytest.approx([expected], abs=1e-4)
