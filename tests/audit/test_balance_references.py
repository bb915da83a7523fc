"""The references of the balance form's audit, against known values and against each other."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import erfcx

from scripts.audit.balance.checking import audit, imbalances
from scripts.audit.balance.description import Balance
from scripts.audit.balance.drawing import draw
from scripts.audit.balance.inversion import NARROW, WIDE, Response, Start
from scripts.audit.balance.layers import Layer, Stack
from scripts.audit.balance.parts import Kinetics, Onset, Reservoir, Trap, Wall, pulse
from scripts.audit.balance.transform import Transform
from scripts.audit.description import Drift, Grid, Switch


@pytest.mark.parametrize("rule", [WIDE, NARROW])
def test_the_inversion_gives_the_mittag_leffler_function_over_many_decades(rule):
    t = np.geomspace(1e-30, 1e6, 200)
    response = Response(lambda z: (1 / (1 + z**-0.5))[:, None, None], [Start(0.0)], rule)
    assert response(t, 0 * t)[:, 0] == pytest.approx(erfcx(np.sqrt(t)), abs=1e-12)


# The expected values of the next three tests are from inversions in 30 digits.
def test_a_franz_cell():
    cell = Stack(
        [Layer(0.02, 2e-5, partition=8, alpha=0.7, decay=0.05), Layer(0.3, 0.01, decay=0.05)],
        Reservoir("donor", 0.1, initial=1),
        Reservoir("receiver", 5, sample_times=(4, 8, 24), sample_volume=1),
    )
    totals = cell.totals([4, 8, 24, 48])
    expected = [1.031388e-4, 5.781697e-4, 2.529759e-3, 3.396193e-3]
    assert totals["reservoir_receiver"] == pytest.approx(expected, rel=5e-7)
    assert totals["withdrawn_receiver"][-1] == pytest.approx(3.211067e-3, rel=5e-7)


def test_a_column_of_two_zones():
    zones = [
        Layer(0.15, 2e-3, decay=0.01, traps=(trap,))
        for trap in (Trap(0.4, 0.1), Trap(0.7, 0.2, tempering=0.05))
    ]
    column = Stack(zones, Wall("supply", pulse(0.1, 0, 1), coefficient=0.1), Wall("neumann"), drift=0.1)
    expected = [0.3013622, 0.1328533, 6.461434e-3, 2.50220e-5]
    assert column.u(0.3, [3, 5, 10, 100]) == pytest.approx(expected, rel=2e-6)


def test_a_patch_behind_a_film():
    patch = Stack([Layer(1, 0.05, initial=1, alpha=0.6)], Wall("neumann"), Wall("robin", coefficient=0.2))
    assert patch.totals([1, 5])["outflow_right"] == pytest.approx([0.1223252, 0.3160684], rel=5e-7)


def test_a_drift_that_the_contours_cannot_follow_is_refused():
    column = Stack([Layer(1, 1e-3)], Wall(value=(Onset(1),)), Wall("neumann"), drift=1)
    with pytest.raises(ArithmeticError, match="drift"):
        column.u(1, [0.5, 1])


SLOW = Kinetics(alpha=0.6, decay=0.3)
TRAPPING = Kinetics(decay=1.1, traps=(Trap(0.4, 0.7, 2.0), Trap(0.8, 0.3)))
BATH = Reservoir("bath", 0.4, 1.5, pulse(1, 0.2, 0.6), 0.3, 0.2, None, (0.5, 1.0), 0.1)
# Traps remember the error of the initial value's projection, so no wall on their side contradicts it.
ENDS = {
    "reservoirs": (BATH, replace(BATH, name="sink", initial=0, transfer=0.8, sample_times=(0.7,)), 0.0),
    "inlet": (Wall("supply", pulse(1, 0, 0.5), 0.6), Wall("robin", (Onset(0.3, 0.2, 1),), 0.5), 0.6),
    "fixed": (Wall(value=(Onset(2, 0.1, 0.5),)), Wall("neumann", (Onset(1, rate=2),)), -0.4),
}


@pytest.mark.parametrize("ends", ENDS)
@pytest.mark.parametrize(("cell", "counts"), [("interval", (16,)), ("quadrilateral", (4, 1))])
def test_the_discrete_system_converges_to_the_layers(ends, cell, counts):
    left, right, drift = ENDS[ends]
    size = len(counts)
    problem = Balance(
        seed=0,
        alpha=SLOW.alpha,
        final_time=2.0,
        grid=Grid(cell, 4, counts, (1.0,) * size, "domain", slab=(counts[0] // 2, counts[0])),
        diffusion=0.5,
        contrast=0.4,
        drift=Drift(drift, (1.0, 0.0)[:size], ((0.0,) * size,) * size) if drift else None,
        reaction=0.2,
        capacity=1.5,
        partition=3.0,
        kinetics=(SLOW, TRAPPING),
        initial={"one": 1.0},
        switches=[Switch(0.3, 0, 2.0, "part", is_supply=True)],
        walls={"left": left, "right": right},
    )
    common = {"capacity": 1.5, "reaction": 0.2, "initial": 1.0}
    first = Layer(0.5, 0.5, **common, **vars(SLOW))
    second = Layer(0.5, 0.2, partition=3.0, supply=(Onset(2.0, 0.3),), **common, **vars(TRAPPING))
    stack, transform, t = (
        Stack([first, second], left, right, drift),
        Transform(problem),
        np.array([0.5, 0.9, 2]),
    )
    found, x = Response(transform, transform.starts)(t, 0 * t), transform.systems[0].x[:, 0]
    accuracy = {"interval": 1e-5, "quadrilateral": 1e-3}[cell]
    assert found[:, : len(x)] == pytest.approx(stack.u(x, t), abs=accuracy)
    totals = dict(zip(transform.names, found[:, transform.size :].T, strict=True))
    for name, expected in stack.totals(t).items():
        assert totals[name] == pytest.approx(expected, abs=accuracy), name


@pytest.mark.parametrize("seed", [1, 2, 10, 11, 16, 18, 20, 41])
def test_the_balances_of_the_reference_close(seed):
    transform = Transform(problem := draw(seed))
    t = np.array([problem.final_time])
    values = Response(transform, transform.starts)(t, 0 * t)[:, transform.size :]
    totals = dict(zip(transform.names, values.T, strict=True))
    balances = imbalances(transform, totals, totals)
    assert balances
    for terms in balances:
        assert abs(terms.sum()) <= 1e-8 * np.abs(terms).sum()


def test_the_audit_accepts_the_caputo_form_only_where_the_two_agree():
    plain = replace(draw(29), form="caputo")
    outcome = audit(plain)
    assert 0.01 < outcome.ratio <= 1 and outcome.imbalance <= 1 and outcome.miss <= 1
    assert audit(replace(plain, reaction=1 / plain.final_time, relative_tolerance=1e-3)).is_broken
