"""Enclosures hold every value, and call rough only what is."""

import numpy as np
import pytest

from app.problem.formula.evaluate import evaluate
from app.problem.formula.intervals import enclose
from app.problem.formula.parse import Scope

OF_ONE = "sin cos tan asin acos atan sinh cosh tanh exp log log10 sqrt erf erfc abs floor ceil sign H"
OTHERS = [
    *("x**2 - x*y", "x**3", "1/x", "x**-2", "x**1.5", "abs(x)**y", "atan2(y, x)", "mod(x, 0.3)", "x**40"),
    *("min(x, y, 0.2)", "max(x*y, x - y)", "where(x > y, sqrt(x - y), -1)", "abs(abs(x - y) - 0.5) < 0.1"),
]


def triangles(count=2000):
    """Of many sizes, with the axes (coordinate, corner, triangle)."""
    random = np.random.default_rng(0)
    sizes = 10 ** random.uniform(-3, 0.5, count)
    return random.uniform(-2, 2, (2, 1, count)) + sizes * random.normal(size=(2, 3, count))


@pytest.mark.parametrize("text", [f"{name}(2*x - y)" for name in OF_ONE.split()] + OTHERS)
def test_an_enclosure_holds_the_values(text):
    formula, corners = Scope({}).parse(text, "xy"), triangles()
    x, y = np.random.default_rng(1).dirichlet([0.5] * 3, 50) @ corners
    values = evaluate(formula, None, {"x": x, "y": y})
    enclosure, _ = enclose(formula, corners)
    slack = 1e-9 * np.abs(values)
    assert not ((values < enclosure.low - slack) | (values > enclosure.high + slack)).any()
    assert not np.isnan(enclosure[:3]).any()


def test_a_polynomial_is_nowhere_rough():
    assert not enclose(Scope({}).parse("x * (1 - x) * (y - 0.3)**4", "xy"), triangles())[0].roughness.any()


def test_a_flat_jump_gives_its_plane():
    x, y = corners = triangles()
    enclosure, cuts = enclose(Scope({}).parse("3 * (x + y > 1)", "xy"), corners)
    is_crossed = ((x + y).min(axis=0) < 1) & ((x + y).max(axis=0) > 1)
    assert np.array_equal(enclosure.roughness, 3.0 * is_crossed)
    assert cuts[:, is_crossed] == pytest.approx((x + y - 1)[:, is_crossed])
