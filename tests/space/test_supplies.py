"""True amounts in and out: supplies, points, amounts and outflows."""

import math

import mpmath
import numpy as np
import pytest

import app
from tests.answers import inverse_laplace, on_mesh, response, without_mesh, worst_ratio
from tests.processes import QUIET, cli, table

CLOSED = [{"on": "all", "type": "neumann"}]


def outflow(totals):
    return sum(values for name, values in totals.items() if name.startswith("outflow") and "rate" not in name)


@pytest.mark.parametrize("alpha", [0.1, 0.6, 0.99, 1])
@pytest.mark.parametrize(
    ("supply", "amount"),
    [
        ("pulse(t, 0.2, 0.5)", lambda t: np.clip(t - 0.2, 0, 0.3)),
        (lambda x, t: 1.0 * (0.2 <= t < 0.5), lambda t: np.clip(t - 0.2, 0, 0.3)),
        ("cos(40 * t)", lambda t: np.sin(40 * t) / 40),
        ("sqrt(t)", lambda t: t**1.5 / 1.5),
        (
            "exp(-((t - 0.613) / 2e-4)^2) / 2e-4",
            lambda t: np.pi**0.5 / 2 * (1 + np.vectorize(math.erf)((t - 0.613) / 2e-4)),
        ),
    ],
)
def test_what_is_supplied_stays(alpha, supply, amount):
    problem = without_mesh({"tolerance": 1e-7}, alpha=alpha, reaction=0, source=0, supply=supply, capacity=2)
    solution = app.solve(problem)
    assert worst_ratio(solution, lambda origins, offsets: amount(origins + offsets) / 2) <= 1


def test_a_supply_that_starts_infinitely_fast():
    solution = app.solve(without_mesh({"tolerance": 1e-6}, alpha=0.3, reaction=0, source=0, supply="t^-0.5"))
    assert worst_ratio(solution, lambda origins, offsets: 2 * np.sqrt(offsets)) <= 1
    with pytest.raises(app.InputError, match=r"equation.supply cannot be integrated"):
        app.solve(without_mesh(supply="1 / t"))


def test_a_supply_against_a_reaction_just_after_its_jump():
    solution = app.solve(without_mesh({"tolerance": 1e-8}, source=0, supply="H(t - 1/3)"))
    exact = lambda origins, offsets: response((origins - 1 / 3) + offsets, 0.4, 1, 0.6) / math.gamma(1.6)  # noqa: E731
    assert worst_ratio(solution, exact) <= 1


def test_a_long_signal_as_a_supply(tmp_path):
    rates = np.random.default_rng(0).uniform(0, 2, 121)
    (tmp_path / "rates.csv").write_text("".join(f"{day},{float(rate)!r}\n" for day, rate in enumerate(rates)))
    problem = app.Problem(
        equation={"alpha": 0.6, "final_time": 120, "supply": "rate(t)"},
        mesh={"shape": "point"},
        signals={"rate": {"file": tmp_path / "rates.csv"}},
        solver={"tolerance": 1e-6},
    )
    found = app.solve(problem).probes(np.arange(1, 121))[:, 0]
    assert found == pytest.approx(rates[:-1].cumsum(), abs=1e-6)


@pytest.mark.parametrize("norm", ["max", "l2"])
@pytest.mark.parametrize("strategy", ["shift", "split"])
def test_every_kind_of_supply_adds_its_amount(norm, strategy):
    equation = {"alpha": 0.6, "capacity": "1 + x", "diffusion": 0.05, "supply": "pulse(t, 0, 0.25) * 2 * y"}
    problem = on_mesh(
        equation,
        (4, 4),
        solver={"tolerance": 1e-6, "norm": norm, "strategy": strategy},
        boundary=[*CLOSED, {"on": "top", "type": "supply", "value": "3 * t"}],
        regions={"half": {"where": "x < 0.3", "supply": "(x + t)^2"}},
        points=[
            {"at": [0.41, 0.67], "supply": "H(t - 0.5)"},
            {"at": [1, 0], "supply": lambda t: 2 * (t < 0.1)},
        ],
    )
    t = np.array([0, 0.05, 0.3, 0.5, 0.75, 1])
    totals = app.solve(problem).totals(t)
    in_half = ((0.3 + t) ** 4 - t**4 - 0.3**4) / 12
    inside = 0.7 * np.minimum(t, 0.25) + in_half + np.maximum(t - 0.5, 0) + 2 * np.minimum(t, 0.1)
    assert totals["amount"] == pytest.approx(inside + 1.5 * t**2, abs=2e-6)
    assert totals["outflow_top"] == pytest.approx(-1.5 * t**2, abs=1e-9)
    assert totals["outflow_rate_top"] == pytest.approx(-3 * t, abs=1e-8)
    assert totals["flux_top"] == pytest.approx(-3 * t**1.4 / math.gamma(2.4), abs=1e-4)


def test_a_point_source_in_one_dimension():
    problem = on_mesh({"alpha": 0.5}, (7,), probes=[[0.37]], points=[{"at": 0.37, "source": 2}])
    solution = app.solve(problem.replace({"solver.tolerance": 1e-7}))

    def transform(z):
        k = z**0.25
        return 2 / z * mpmath.sinh(0.37 * k) * mpmath.sinh(0.63 * k) / (k * mpmath.sinh(k))

    assert solution.probes(0.6)[0] == pytest.approx(inverse_laplace(transform, 0.6), abs=2e-7)


@pytest.mark.parametrize("cells", [(2,), (3, 2), (2, 1, 1)])
@pytest.mark.parametrize(("alpha", "diffusion"), [(0.4, 0.01), (0.8, 1e5), (1, 1)])
def test_the_balance_closes_on_a_coarse_mesh(cells, alpha, diffusion):
    boundary = [{"on": "left", "value": "2 * pulse(t, 0.3, 0.6)"}]
    if len(cells) > 1:
        boundary += [
            {"on": "top", "type": "robin", "coefficient": diffusion, "value": f"{diffusion} * H(t - 0.5)"}
        ]
    equation = {"alpha": alpha, "diffusion": diffusion, "initial": "1 + H(x - 0.37)", "capacity": "2 - x"}
    equation["advection"] = [diffusion, *[0] * (len(cells) - 1)]
    solution = app.solve(on_mesh(equation, cells, 2, {"tolerance": 1e-5}, boundary=boundary))
    origins, offsets = np.repeat([0, 0.3, 0.6], 5), np.tile([0, 1e-20, 1e-6, 0.1, 0.3], 3)
    totals, initial = solution.totals(origins, offsets), 1.5 + 2 * 0.63 - (1 - 0.37**2) / 2
    assert totals["amount"][0] == pytest.approx(initial, rel=1e-12) and totals["mean"][0] == pytest.approx(
        1.63
    )
    assert totals["amount"] + outflow(totals) == pytest.approx(initial, abs=1.5 * solution.bound(1))


@pytest.mark.parametrize("final_time", [1, 1e12])
@pytest.mark.parametrize("lower", [(), ((0.2, 0.5),)])
def test_release_from_a_slab_to_either_side(final_time, lower):
    """Long after the slab has emptied, the flux is below the tolerance, and its sum must not drift."""
    equation = {"alpha": 0.7, "final_time": final_time, "initial": 1}
    equation["terms"] = [{"alpha": order, "weight": weight} for order, weight in lower]
    boundary = [{"on": "right", "type": "robin", "coefficient": 3}]
    solution = app.solve(on_mesh(equation, (40,), solver={"tolerance": 1e-6}, boundary=boundary))

    def flux(z, side):
        k = mpmath.sqrt(z**0.7 + sum(weight * z**order for order, weight in lower))
        b = (k * mpmath.sinh(k) + 3 * mpmath.cosh(k) - 3) / (k * mpmath.cosh(k) + 3 * mpmath.sinh(k))
        return (k * b if side == "left" else 3 * (1 - mpmath.cosh(k) + b * mpmath.sinh(k))) / z

    for t in (0.01, 1, final_time):
        totals = solution.totals(t)
        for side in ("left", "right"):
            left, rate = (inverse_laplace(lambda z, p=p, s=side: z**p * flux(z, s), t) for p in (-0.7, 0.3))
            assert totals[f"outflow_{side}"] == pytest.approx(left, rel=1e-5)
            assert t > 1 or totals[f"outflow_rate_{side}"] == pytest.approx(rate, rel=1e-3)


def test_sides_that_meet_share_their_corners_flux_rightly():
    equation = {"alpha": 1, "initial": "x + 2 * y"}
    totals = app.solve(on_mesh(equation, (2, 3), boundary=[{"on": "all", "value": "x + 2 * y"}])).totals(0.5)
    rates = [totals[f"outflow_rate_{side}"] for side in ("left", "right", "bottom", "top")]
    assert rates == pytest.approx([1, -1, 2, -2], abs=1e-8)


@pytest.mark.parametrize("key", ["reaction", "nonlinear"])
def test_a_reaction_takes_its_share_of_the_inflow(key):
    equation = {"alpha": 0.6, "capacity": 0.5, key: "4" if key == "reaction" else "4 * u"}
    boundary = [{"on": "left", "value": 1}, {"on": "right", "type": "neumann"}]
    solution = app.solve(on_mesh(equation, (20,), solver={"tolerance": 1e-6}, boundary=boundary))

    def transform(z):
        k = mpmath.sqrt(0.5 * z**0.6 + 4)
        return -k * mpmath.tanh(k) / z**1.6

    assert solution.totals(0.8)["outflow_left"] == pytest.approx(inverse_laplace(transform, 0.8), rel=1e-5)


def test_outflows_survive_a_lean_run_and_a_resumption_on_two_ranks(tmp_path):
    (tmp_path / "case.toml").write_text(
        'points = [{ at = [0.3, 0.3], supply = "pulse(t, 0, 0.4)" }]\n'
        "[equation]\nalpha = 0.7\nfinal_time = 0.5\ninitial = 1\ncapacity = 0.4\n"
        '[mesh]\nshape = "rectangle"\ncells = [5, 5]\nsymmetry = "cylindrical"\n'
        '[regions.ball]\nwhere = "x^2 + (y - 0.5)^2 < 0.16"\ninitial = 3\n'
        "[solver]\ntolerance = 1e-5\n[output]\ntimes = [0, 0.25, 0.5]\n"
    )
    longer = ("--set", "equation.final_time=1", "--set", "output.times=[0, 0.25, 1]")
    cli("run", "case.toml", "--out", "resumed", *QUIET, cwd=tmp_path)
    cli("run", "case.toml", "--out", "resumed", "--resume", *QUIET, *longer, cwd=tmp_path, ranks=2)
    cli(
        "run",
        "case.toml",
        "--out",
        "lean",
        *QUIET,
        *longer,
        "--set",
        "output.history=false",
        cwd=tmp_path,
        ranks=2,
    )
    ball = 4 / 3 * np.pi * 0.4**3
    for name in ("resumed", "lean"):
        rows = [
            {key: float(cell) for key, cell in row.items()} for row in table(tmp_path / name / "totals.csv")
        ]
        assert rows[0]["amount_ball"] == pytest.approx(1.2 * ball, rel=1e-4)
        assert rows[0]["mean_ball"] == pytest.approx(3, rel=1e-4)
        for row in rows:
            supplied = min(row["t"], 0.4)
            assert row["amount"] + outflow(row) == pytest.approx(rows[0]["amount"] + supplied, abs=1e-5)
    assert list(rows[0])[:3] == ["t", "integral", "integral_ball"] and "outflow_left" not in rows[0]


@pytest.mark.parametrize("alpha", [1, 0.6])
def test_an_inlet_lets_in_only_its_supply_once_the_advice_is_followed(alpha):
    boundary = [{"on": "left", "type": "supply", "value": 1}, {"on": "right", "type": "neumann"}]
    equation = {"alpha": alpha, "final_time": 0.2, "diffusion": 0.05, "advection": [1.5]}
    problem = on_mesh(equation, (30,), boundary=boundary)
    assert "add coefficient = 1.5," in app.solve(problem).summary["warnings"][0]
    solution = app.solve(problem.replace({"boundary[1].coefficient": 1.5}))
    totals = solution.totals(0.2)
    assert totals["outflow_left"] == pytest.approx(-0.2, abs=1e-9) and not solution.summary["warnings"]
    assert totals["amount"] + totals["outflow_right"] == pytest.approx(0.2, abs=1e-4)


@pytest.mark.parametrize("cells", [(2000,), (6, 6)])
def test_nothing_flows_long_after_equilibrium(cells):
    boundary = [{"on": "all", "type": "neumann"}, {"on": ["left", "right"], "value": 1}]
    totals = app.solve(on_mesh({"alpha": 1, "final_time": 1e8}, cells, boundary=boundary)).totals(1e8)
    assert (totals["outflow_left"], totals["outflow_right"]) == pytest.approx((-0.5, -0.5), abs=1e-4)


def test_a_rate_at_the_very_end_of_a_step_is_that_from_before():
    solution = app.solve(app.read_case("paper-powers", {"solver.space_check": False}))
    ends = np.array(
        [step.breakpoint + step.end for step in solution.steps if step.width > 1e-3] + [1 / 3, 1 / 2]
    )
    at_ends, before = (
        solution.totals(np.minimum(times, 1))["outflow_rate_left"] for times in (ends, ends - 1e-9)
    )
    assert at_ends == pytest.approx(before, rel=1e-4)
