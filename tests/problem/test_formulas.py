import math
from contextlib import suppress

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.errors import InputError
from app.problem.fields import Formula
from app.problem.formula.parse import Scope
from app.problem.times import Times


def formula(text, final_time=1.0, **parameters):
    return Formula("source", Scope(parameters).parse(text, "xyzt"), final_time)


def at(text, t=0.5, x=0.25, origin=0.0, **parameters):
    field = text if isinstance(text, Formula) else formula(text, **parameters)
    return field.values(np.array([[x], [0.0], [0.0]]), Times(origin, np.array([t])))[0, 0]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2^3^2", 512),
        ("-2^2", -4),
        ("1 + 2*x^2", 1.125),
        ("6 / 2 / 3 * t", 0.5),
        ("−π × x", -math.pi / 4),
        ("x²", 0.0625),
        ("gamma(5) * gamma", 6),
        ("lambda * half", 1),
        ("min(3, x, t) + max(x, t)", 0.75),
        ("mod(-t, 2) + floor(-x) + ceil(x)", 1.5),
        ("where(0 < x < t, 1, log(-x))", 1),
        ("where(x > 1 or t == 0.7, sqrt(-x), 2)", 2),
        ("H(x - 1) * sqrt(x - 1) / x", 0),
        ("H(t - 0.6) * log(t - 0.6)", 0),
        ("pulse(t, 0.4, 0.6) + pulse(x, 0.25, 0.3) + pulse(x, 0, 0.25)", 2),
        ("ml(-t, 0.5)", math.exp(0.25) * math.erfc(0.5)),
        ("ml(t, 1, 2)", math.expm1(0.5) / 0.5),
    ],
)
def test_values(text, value):
    assert at(text, gamma=0.25, half="1 / lambda", **{"lambda": 2}) == pytest.approx(value, rel=1e-13)


@pytest.mark.parametrize(
    ("z", "a", "b"), [(-0.7, 0.05, 1.05), (-3, 0.4, 1.4), (-30, 0.99, 2.1), (2.5, 0.4, 1)]
)
def test_mittag_leffler_matches_its_series(z, a, b):
    with mpmath.workdps(80):
        series = mpmath.fsum(mpmath.mpf(z) ** k * mpmath.rgamma(mpmath.mpf(a) * k + b) for k in range(1500))
    assert at(f"ml({z} + 0*t, {a}, {b})") == pytest.approx(float(series), rel=1e-12)


@pytest.mark.parametrize(
    ("text", "breakpoints"),
    [
        ("H(t) + H(t - 1/3) + H(3*t - 1) + H(t - 1) + H(t - 2)", [1 / 3]),
        ("pulse(t, 0.1 + 0.2, 0.5) * sin(x)", [0.3, 0.5]),
        ("where(t < 0.25, x, 1) * (t >= 0.125)", [0.125, 0.25]),
        ("mod(t, 0.3) + H(t - 0.9)", [0.3, 0.6, 0.9]),
        ("1 - mod(floor(4*t), 2)", [0.25, 0.5, 0.75]),
        ("abs(t - 0.5) + min(t, 0.2) + max(x, 0.1)", [0.2, 0.5]),
        ("abs(t - 0.5) < 1e-12", [0.5 - 1e-12, 0.5 + 1e-12]),
        ("H(t - 0.7) * floor(5*t)", [0.7, 0.8]),
        ("exp(-100*(2*t - 1)**2) + H(x - 0.5)", []),
    ],
)
def test_breakpoints_are_the_nearest_doubles(text, breakpoints):
    assert formula(text).breakpoints == breakpoints


def test_breakpoints_of_curved_conditions():
    assert formula("H(sin(4*pi*t))").breakpoints == pytest.approx([0.25, 0.5, 0.75], abs=1e-15)
    narrow = formula("H(1e-16 - (t - 0.123456789)**2)").breakpoints
    assert narrow == pytest.approx([0.123456779, 0.123456799], abs=1e-15)


def test_time_is_local_to_a_breakpoint():
    assert at("H(t - 1/3) * (t - 1/3)**0.01", t=1e-200, origin=1 / 3) == pytest.approx(0.01)
    assert at("mod(t, 0.1)", t=1e-200, origin=0.3) == 1e-200
    assert at("H(t - 1/3)", t=1 / 3) == 0  # the end of the piece before


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('true')",
        "x.real",
        "[x][0]",
        "(lambda: 1)()",
        "'text'",
        "x if t else 1",
        "sin(x=1)",
        "open('f')",
        "(y := 1)",
        "1j",
        "x # + 1",
        "9**9**9**9",
        "1/0",
        "(" * 500 + "x" + ")" * 500,
        "-" * 5000 + "x",
        "x" + "+x" * 60_000,
        "floor(1e12 * t)",
        "ml(x, t)",
    ],
    ids=lambda text: text[:20],
)
def test_refused(text):
    with pytest.raises(InputError):
        formula(text)


def test_names_cannot_multiply_without_limit():
    doubling = {f"a{n + 1}": f"sin(a{n}) + cos(a{n})" for n in range(40)}
    with pytest.raises(InputError, match="too large"):
        formula("a40", a0="x", **doubling)
    with pytest.raises(InputError, match="itself"):
        formula("a", a="b", b="a")


def test_a_long_sum_is_not_a_deep_one():
    assert at("+".join(f"H(t - {n}/600)" for n in range(600)), t=0.5001) == 301


def _combined(parts):
    pair = st.tuples(parts, parts)
    return st.one_of(
        *(
            pair.map(lambda ab, form=form: form.format(*ab))
            for form in ("({} + {})", "({} - {})", "({} * {})")
        ),
        *(pair.map(lambda ab, name=name: f"{name}({ab[0]}, {ab[1]})") for name in ("min", "max")),
        *(parts.map(f"{name}({{}})".format) for name in ("sin", "abs", "tanh")),
        *(parts.map(f"{name}({{}} - 0.31)".format) for name in ("H", "floor")),
    )


EXPRESSIONS = st.recursive(st.sampled_from(["x", "t", "2", "0.7", "(3*t)"]), _combined, max_leaves=9)
PYTHON = {"sin": math.sin, "tanh": math.tanh, "floor": math.floor, "H": lambda s: float(s >= 0)}


@settings(max_examples=150)
@given(EXPRESSIONS, st.integers(0, 1000))
def test_formulas_and_their_separation_agree_with_python(text, seed):
    x, t = np.random.default_rng(seed).uniform(0, 1, 2).tolist()
    expected = pytest.approx(eval(text, PYTHON | {"x": x, "t": t}), rel=1e-9, abs=1e-9)
    field = formula(text)
    assert at(field, t, x) == expected
    products, remainder = field.separated()
    assert (
        sum(at(phi, t, x) * at(psi, t, x) for phi, psi in products)
        + (at(remainder, t, x) if remainder else 0)
        == expected
    )


@settings(max_examples=400)
@given(st.text("xt019.e+-*/^(), <=Hsinmodπ_'[]\\\n\0", max_size=14) | st.text(max_size=8))
def test_any_text_is_a_formula_or_a_clear_refusal(text):
    with suppress(InputError):
        assert isinstance(at(text), float)
