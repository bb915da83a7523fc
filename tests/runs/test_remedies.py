"""Each remedy that a refusal names is followed, and has to succeed."""

import re

import numpy as np
import pytest

import app
from app.problem.overrides import parse_value
from tests.answers import fault, on_mesh, without_mesh

NO_FLUX = [{"on": "all", "type": "neumann"}]
GROWING = {"reaction": -1, "source": 0, "initial": 1}
# The problem, a part of its message, and the remedies that the message gives only in words.
REFUSALS = {
    "rounding": (lambda: without_mesh({"tolerance": 1e-18}), "below the rounding", []),
    "rounding, relative": (lambda: without_mesh({"relative_tolerance": 1e-17}), "below the rounding", []),
    "large units": (lambda: fault("large-units", {"solver.tolerance": 1e-4}), "below the rounding", []),
    "closed for ages": (
        lambda: on_mesh({"alpha": 0.9, "final_time": 1e10, "initial": "x"}, [20], boundary=NO_FLUX),
        "below the rounding",
        [],
    ),
    "underflow": (lambda: without_mesh(alpha=0.005), "would underflow", [{"equation.alpha": 0.05}]),
    "unbounded start": (
        lambda: without_mesh(source="t**-0.9"),
        "unbounded there",
        [{"equation.source": "min(t**-0.9, 1e3)"}],
    ),
    "barrier": (lambda: without_mesh({"strategy": "barrier"}, alpha=0.1), "limit of double precision", []),
    "classical": (lambda: without_mesh({"strategy": "classical"}), "limit of double precision", []),
    "forced": (lambda: without_mesh({"min_step": 1e-6}), "voids the bound", [{"solver.min_step": None}]),
    "steps": (
        lambda: without_mesh({"order": 2, "max_steps": 200}),
        "more than 200 steps",
        [{"solver.order": 8}, {"solver.tolerance": 1e-2}, {"solver.max_steps": 5000}],
    ),
    "restarts": (lambda: without_mesh({"growth": "restart"}, final_time=10, **GROWING), "ever more", []),
    "growth": (lambda: without_mesh(final_time=60, **GROWING), "lets errors grow", []),
    "growth beyond all": (lambda: without_mesh(reaction=-50), "over 1e260", []),
    "growth that rounding spoils": (
        lambda: fault("allen-cahn-long", {"equation.final_time": 22}),
        "more accurate than double precision",
        [],
    ),
    "pocket": (lambda: fault("unstable-pocket"), "lets errors grow", []),
    "Allen-Cahn": (lambda: fault("allen-cahn-long"), "no bound is within reach", []),
    "blow-up": (lambda: without_mesh(reaction=0, source=0, nonlinear="-u**2", initial=1), "blows up", []),
    "pole in the source": (lambda: without_mesh(source="1 / (0.4321 - t)"), "unbounded", []),
    "domain of g": (
        lambda: without_mesh(source=-1, initial=0.5, nonlinear="sqrt(u)"),
        "sqrt(max(u, 0))",
        [{"equation.nonlinear": "sqrt(max(u, 0))"}, {"equation.final_time": 1e-3}],
    ),
    "pole in g": (
        lambda: on_mesh(
            {"nonlinear": "u / (0.1 + u)", "supply": -1e-3}, boundary=[{"on": "left", "value": 1}]
        ),
        "guard",
        [{"equation.nonlinear": "max(u, 0) / (0.1 + max(u, 0))"}],
    ),
    "dead core": (
        lambda: on_mesh(
            {"alpha": 0.9, "nonlinear": "50 * sqrt(max(u, 0))"}, [60], boundary=[{"on": "left", "value": 1}]
        ),
        "infinitely steep",
        [],
    ),
    "jump in g": (lambda: without_mesh(reaction=0, source=1, nonlinear="2 * H(u - 0.3)"), "jumps", []),
    "unresolved inflow": (
        lambda: on_mesh(
            {"diffusion": 1e-2, "advection": [5], "source": 1},
            [8],
            boundary=[{"on": "left", "type": "neumann"}],
        ),
        "does not resolve",
        [],
    ),
}


def stated_remedies(kind, message, problem):
    """Those with a key and a value. One that stands after an "if" is for another case."""
    plain = (
        re.split(r", or, if |in the nonlinear term, guard", message)[0] if "jump in" not in kind else message
    )
    remedies = [
        {key: parse_value(value)}
        for key, value in re.findall(r'set (solver\.\w+) = ("[^"]*"|[\d.e+-]+)', plain)
    ]
    remedies += [{"equation.final_time": float(t)} for t in re.findall(r"final_time to ([\d.e+-]+)", plain)]
    remedies += [
        {"mesh.cells": [int(n) * problem.case.mesh.cells[0]]} for n in re.findall(r"(\d+) times finer", plain)
    ]
    removed = dict.fromkeys(re.findall(r"and remove (solver\.\w+)", plain))
    return [remedy | removed for remedy in remedies]


@pytest.mark.parametrize("kind", REFUSALS)
def test_every_remedy_works(kind):
    build, words, in_words = REFUSALS[kind]
    with pytest.raises(app.ToleranceError, match=re.escape(words)) as refusal:
        app.solve(problem := build())
    remedies = stated_remedies(kind, str(refusal.value), problem) + in_words
    assert remedies
    for remedy in remedies:
        solution = app.solve(problem.replace(remedy))
        assert solution.summary["status"] == "ok" and np.isfinite(solution.steps[-1].size), remedy


def test_the_warning_about_a_bound_that_says_little():
    problem = app.read_case("paper-growth", {"solver": {"growth": "relative"}, "equation.final_time": 14})
    assert "says little" in app.solve(problem).summary["warnings"][0]
    advised = app.solve(problem.replace({"solver": {"guarantee": "estimate"}})).summary
    assert advised["warnings"] == [] and advised["max_error"] <= 1e-4
