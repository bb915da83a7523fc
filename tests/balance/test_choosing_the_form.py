"""Errors and warnings that keep a user from solving the wrong equation."""

import pytest

import app
from tests.answers import on_mesh

BALANCE = {"form": "balance"}
TRAP = {"alpha": 0.3, "weight": 1}
BATH = {"on": "right", "volume": 1}


def bath(**keys):
    return {"reservoirs": {"bath": BATH | keys}}


@pytest.mark.parametrize(
    ("equation", "tables", "words"),
    [
        ({"decay": 1}, {}, 'equation.decay: needs form = "balance"'),
        ({"terms": [TRAP | {"tempering": 1}]}, {}, r"terms\[1\].tempering: needs form"),
        ({}, {"regions": {"a": {"where": "x < 0.5", "alpha": 0.3}}}, "regions.a.alpha: needs form"),
        ({}, bath(), "reservoirs.bath: needs form"),
        (BALANCE | {"terms": [TRAP]}, {}, "equation.terms: .* traps need alpha = 1"),
        (
            BALANCE | {"alpha": 1, "terms": [TRAP]},
            {"regions": {"a": {"where": "x < 0.5", "alpha": 0.5}}},
            "regions.a.alpha is 0.5",
        ),
        (BALANCE | {"alpha": 1, "terms": [TRAP | {"alpha": 1}]}, {}, "must be below 1"),
        (BALANCE | {"decay": -1}, {}, "equation.decay: must be greater than or equal to 0"),
        (
            BALANCE,
            {"regions": {"a": {"where": "x < 0.5", "partition": 0}}},
            "partition: must be greater than",
        ),
        (BALANCE, bath(volume=-1), "reservoirs.bath.volume: must be greater than"),
        (BALANCE, bath(transfer=-1), "reservoirs.bath.transfer: must be greater than"),
        (BALANCE, bath(clearance=-1), "reservoirs.bath.clearance: falls to -1"),
        (BALANCE, bath(clearance="0.5 - t"), "reservoirs.bath.clearance: falls to"),
        (BALANCE, bath(sampling={"times": [0.5], "volume": 2}), "more than the reservoir's volume"),
        (BALANCE, bath(sampling={"times": [0], "volume": 1}), "list times after 0"),
        (BALANCE, bath(sampling={"time": [1], "volume": 1}), "sampling has times and volume"),
        (BALANCE, bath(on="top"), "reservoirs.bath.on: "),
        (BALANCE, bath(species="a"), "there is no species 'a'"),
        (
            BALANCE,
            bath() | {"boundary": [{"on": "right", "value": 1}]},
            r"has a condition already, from boundary\[1\]",
        ),
        (BALANCE, {"reservoirs": {"a": BATH, "b": BATH}}, "has a condition already, from reservoirs.a"),
        (BALANCE, {"solver": {"strategy": "split"}}, "for the Caputo form only"),
        (BALANCE | {"reaction": 1}, {"solver": {"guarantee": "bound"}}, 'no theorem .* solver.norm = "l2"'),
    ],
)
def test_bad_input(equation, tables, words):
    with pytest.raises(app.InputError, match=words):
        app.solve(on_mesh(equation, (4,), **tables))


@pytest.mark.parametrize(
    ("equation", "warns", "remarks"),
    [
        ({"diffusion": "1 + t"}, True, False),
        ({"diffusion": "1 + t", "alpha": 1}, False, False),
        ({"diffusion": "1 + t", "form": "caputo"}, False, False),
        ({"diffusion": "1 + t", "exact": 0}, False, False),
        ({"reaction": 1}, False, True),
        ({"reaction": 1, "form": "caputo"}, False, False),
    ],
)
def test_the_caputo_form_says_where_it_differs_unless_it_was_chosen(equation, warns, remarks):
    solution = app.solve(on_mesh(equation, (2,), solver={"tolerance": 1e-2}))
    assert any('equation.form = "balance"' in one for one in solution.summary["warnings"]) == warns
    assert ("This is the Caputo form" in str(solution)) == remarks


def test_a_species_may_still_be_named_like_a_new_key():
    tables = {"species": {"decay": {}}, "regions": {"a": {"where": "x < 0.5", "decay": {"initial": 2}}}}
    solution = app.solve(on_mesh({}, (4,), boundary=[{"on": "all", "type": "neumann"}], **tables))
    assert solution.totals(1)["decay.amount"] == pytest.approx(1)
