"""The balance form against Laplace inversion, closed forms and manufactured solutions."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.special import erfcx

import app
from scripts.audit.balance.layers import Layer, Stack
from scripts.audit.balance.parts import Onset, Reservoir, Wall
from tests.answers import inverse_laplace, on_mesh

CLOSED = [{"on": "all", "type": "neumann"}]


def case(name, overrides=None):
    return app.read_case(Path(__file__).with_name("cases") / f"{name}.toml", overrides or {})


def balance(equation, *arguments, **tables):
    return app.solve(on_mesh({"form": "balance"} | equation, *arguments, **tables))


def accounted(totals):
    outflows = (values for name, values in totals.items() if "outflow_" in name and "_rate_" not in name)
    return totals["amount"] + totals["trapped"] + totals["decayed"] + sum(outflows)


def test_a_sealed_patch_takes_nothing_back():
    solution = app.solve(case("patch"))
    totals = solution.totals([1, 5, 100])
    assert totals["outflow_right"] == pytest.approx([0.1223252, 0.3160684, 0.3160684], abs=1e-6)
    assert accounted(totals) == pytest.approx(1, abs=1e-6)
    assert solution.summary["time_error_bound"] is None and solution.bound(1) == math.inf
    assert solution.summary["time_error_estimate"] < 1e-5 and "from the residual" in str(solution)


def test_a_cooled_slab_goes_on_releasing_with_a_bound():
    solution = app.solve(case("cooling"))
    assert solution.probes([1, 2, 10])[:, 0] == pytest.approx([0.238418, 0.220986, 0.149428], abs=2e-6)
    totals = solution.totals([1.001, 2, 10])
    assert (totals["flux_left"] > 0).all() and accounted(totals) == pytest.approx(2 / math.pi, abs=1e-6)
    assert solution.bound(10) <= 1e-5 and not solution.summary["warnings"]


def test_zones_with_their_own_traps():
    solution = app.solve(case("zones", {"mesh.cells": [24], "solver.space_check": False}))
    right = [0.3013622, 0.1328533, 6.461434e-3, 2.50220e-5]
    assert solution.probes([3, 5, 10, 100])[:, 0] == pytest.approx(right, abs=1e-6)
    totals = solution.totals(100)
    assert totals["outflow_left"] == pytest.approx(-0.1, abs=1e-7) and abs(accounted(totals)) < 1e-7


@pytest.mark.parametrize("norm", ["max", "l2"])
def test_the_forms_agree_on_transport_and_supplies(norm):
    walls = [{"on": "left", "value": "sqrt(t) + H(t - 0.4)"}, {"on": "right", "type": "supply", "value": 1}]
    equation = {"alpha": 0.4, "initial": "x", "supply": "pulse(t, 0.2, 0.7)", "diffusion": "1 + x"}
    tables = {"solver": {"tolerance": 1e-5, "norm": norm}, "boundary": walls, "probes": [[0.3]]}
    first, second = app.solve(on_mesh(equation, **tables)), balance(equation, **tables)
    times = [1e-9, 0.1, 0.4, 0.400001, 1]
    assert second.probes(times) == pytest.approx(first.probes(times), abs=2e-5)
    assert second.totals(times)["outflow_left"] == pytest.approx(
        first.totals(times)["outflow_left"], abs=2e-5
    )
    assert second.bound(1) <= 1e-5


def test_decay_has_its_ordinary_rate_whatever_alpha_is():
    equation = {"alpha": 0.5, "decay": 0.1, "final_time": 24, "initial": "1 + cos(pi * x)"}
    solution = balance(equation, boundary=CLOSED, probes=[[0]], solver={"tolerance": 1e-6})
    totals = solution.totals(24)
    assert (totals["amount"], totals["decayed"]) == pytest.approx(
        (math.exp(-2.4), 1 - math.exp(-2.4)), abs=1e-6
    )
    assert solution.probes(24)[0] == pytest.approx(
        math.exp(-2.4) * (1 + erfcx(math.pi**2 * 24**0.5)), abs=1e-6
    )


def test_traps_on_a_point():
    equation = {"form": "balance", "alpha": 1, "final_time": 5, "initial": 1, "supply": 1, "decay": 0.5}
    equation |= {"reaction": 2, "terms": [{"alpha": 0.6, "weight": 3, "tempering": 0.2}]}
    solution = app.solve(app.Problem(equation=equation, mesh={"shape": "point"}, solver={"tolerance": 1e-7}))

    def transform(z):
        p = z + 0.5
        rate = p + 3 * ((p + 0.2) ** 0.6 - 0.2**0.6)
        return (rate / p + 1 / z) / (rate + 2)

    for t in (1e-3, 5):
        assert abs(solution.probes(t)[0] - inverse_laplace(transform, t)) <= solution.bound(t) <= 1e-7


@pytest.mark.parametrize("form", ["caputo", "balance"])
def test_a_partition_holds_more_at_the_same_concentration(form):
    regions = {"fat": {"where": "x < 0.5", "partition": 8, "initial": 1}}
    equation = {"form": form, "alpha": 0.7, "diffusion": lambda x: 1 + 0 * x[0]}
    solution = app.solve(on_mesh(equation, (16,), regions=regions, boundary=CLOSED, probes=[[0.1], [0.9]]))
    layers = [Layer(0.5, 1, partition=8, initial=1, alpha=0.7), Layer(0.5, 1, alpha=0.7)]
    right = Stack(layers, Wall("neumann"), Wall("neumann")).u([0.1, 0.9], 0.5)
    assert solution.probes(0.5) == pytest.approx(right, abs=1e-4)
    assert solution.totals(0.5)["amount"] == pytest.approx(4)


def test_the_whole_flux_is_continuous_between_two_orders():
    walls = [
        {"on": "left", "type": "supply", "value": 1, "coefficient": 2},
        {"on": "right", "type": "neumann"},
    ]
    tables = {
        "regions": {"slow": {"where": "x > 0.5", "alpha": 0.5}},
        "boundary": walls,
        "probes": [[0.4], [0.9]],
    }
    layers = [Layer(0.5, 0.5, alpha=0.9), Layer(0.5, 0.5, alpha=0.5)]
    right = Stack(layers, Wall("supply", (Onset(1),), 2), Wall("neumann"), drift=2)
    # The same drift as a function of t takes the path of coefficients that change.
    for drift in (2, lambda x, t: np.full((1, x.shape[1]), 1.0 + (t > -1))):
        solution = balance({"alpha": 0.9, "final_time": 3, "diffusion": 0.5, "advection": drift}, **tables)
        assert solution.probes(3) == pytest.approx(right.u([0.4, 0.9], 3), abs=1e-4)
        assert solution.totals(3)["outflow_right"] == pytest.approx(
            right.totals(3)["outflow_right"], abs=1e-4
        )


@pytest.mark.parametrize(
    ("diffusion", "of_flux", "cells"),
    [
        ("exp(x * t)", "exp(x * t) * (2 * x * t + 2)", (4,)),
        ("1 + u", "2 + 6 * t * x**2", (4,)),
        ("1 + u", "2 + 6 * t * x**2", (4, 4)),
    ],
)
def test_coefficients_in_t_and_u_act_on_the_flux_with_its_memory(diffusion, of_flux, cells):
    # u = t x^2 has w = t^alpha / gamma(1 + alpha) x^2.
    supply = f"x**2 + (t * x**2)**2 - t**0.6 / {math.gamma(1.6)} * ({of_flux})"
    equation = {
        "alpha": 0.6,
        "diffusion": diffusion,
        "nonlinear": "u**2",
        "supply": supply,
        "exact": "t * x**2",
    }
    solution = balance(equation, cells, degree=4, boundary=[{"on": "all", "value": "t * x**2"}])
    assert solution.summary["max_error"] < 1e-5
    rate = -2 / math.gamma(1.6) * (2 if "u" in diffusion else math.e)
    assert solution.totals(1)["outflow_rate_right"] == pytest.approx(rate, rel=1e-3)


def test_species_of_different_orders_exchange_at_ordinary_rates():
    species = {
        "a": {"alpha": 0.4, "initial": "1 + cos(pi * x)", "nonlinear": "2 * a - b"},
        "b": {"alpha": 0.9, "nonlinear": "b - 2 * a"},
    }
    solution = balance({}, species=species, boundary=CLOSED, solver={"tolerance": 1e-5}, probes=[[0]])

    def of_the_wave(z):
        first, second = z + z**0.6 * math.pi**2 + 2, z + z**0.1 * math.pi**2 + 1
        return second / (first * second - 2)

    mean = (1 + 2 * math.exp(-3)) / 3
    assert solution.totals(1)["a.amount"] == pytest.approx(mean, abs=1e-5)
    assert solution.probes(1, species="a")[0] == pytest.approx(
        mean + inverse_laplace(of_the_wave, 1), abs=1e-5
    )


def test_an_edge_inside_cells_gives_each_part_its_own_decay():
    regions = {"hot": {"where": "x + y < 0.7", "decay": 2.0}}
    solution = balance({"alpha": 1, "initial": 1, "diffusion": 1e4}, (8, 8), regions=regions, boundary=CLOSED)
    assert solution.totals(1)["amount"] == pytest.approx(math.exp(-2 * 0.245), rel=0.02)


def test_a_loss_that_drives_u_below_zero_gets_a_warning():
    equation, tables = {"alpha": 0.3, "initial": "1 + cos(pi * x)"}, {"boundary": CLOSED, "probes": [[1]]}
    solution = balance(equation | {"reaction": 5}, **tables)
    right = math.exp(-5) - inverse_laplace(lambda z: 1 / (z + 5 + math.pi**2 * z**0.7), 1)
    assert solution.probes(1)[0] == pytest.approx(right, abs=1e-4) and right < -0.03
    assert "use decay" in solution.summary["warnings"][0]
    assert not balance(equation | {"decay": 5}, **tables).summary["warnings"]


def test_a_clearance_in_t_and_a_supply():
    pump = {"on": "right", "volume": 2, "transfer": 0.5, "supply": 0.3, "clearance": lambda t: 1.5 + 0 * t}
    solution = balance({"alpha": 0.6, "initial": 1}, boundary=CLOSED, reservoirs={"bath": pump})
    bath = Reservoir("bath", 2, supply=(Onset(0.3),), clearance=1.5, transfer=0.5)
    totals = solution.totals(1)
    for name, value in Stack([Layer(1, 1, initial=1, alpha=0.6)], Wall("neumann"), bath).totals(1).items():
        assert totals[name] == pytest.approx(value, abs=1e-4), name


def test_a_drift_carries_its_load_into_a_reservoir():
    walls = [{"on": "left", "type": "supply", "value": 0.5, "coefficient": 0.5}]
    outlet = {"on": "right", "volume": 0.3, "clearance": 0.5}
    equation = {"alpha": 1, "final_time": 40, "diffusion": 0.1, "advection": [0.5]}
    totals = balance(equation, boundary=walls, reservoirs={"outlet": outlet}).totals(40)
    assert totals["reservoir_outlet"] == pytest.approx(1, abs=1e-4)
    assert totals["withdrawn_outlet"] == pytest.approx(20 - 1.3, abs=1e-3)
