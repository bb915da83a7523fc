import math

import mpmath
import numpy as np
import pytest
from scipy import special

from app.problem.formula.tree import mittag_leffler


def series(z, a, b):
    radius = abs(z) ** (1 / a)
    with mpmath.workdps(int(50 + 0.9 * radius)):
        total, power, argument = mpmath.mpf(0), mpmath.mpf(1), mpmath.mpf(b)
        while True:
            term = power * mpmath.rgamma(argument)
            total, power, argument = total + term, power * z, argument + a
            if argument > radius + 3 + a and abs(term) <= 1e-25 * abs(total):
                return float(total)


def expansion(z, a, b):
    """For large |z|^(1/a): the residues, and the asymptotic series."""
    with mpmath.workdps(60):
        z, a, b = map(mpmath.mpf, (z, a, b))
        total = -mpmath.fsum(mpmath.rgamma(b - a * k) / z**k for k in range(1, 40))
        for n in range(-10, 11):
            if -a < n <= a and n % 2 == (z < 0):
                log = (mpmath.log(abs(z)) + 1j * mpmath.pi * n) / a
                total += mpmath.exp(mpmath.exp(log) + (1 - b) * log).real / a
        return float(total)


@pytest.mark.parametrize(
    ("z", "a", "b", "value"), [(0, 3, 1, 1), (0, 1, 2, 1), (0, 0.5, -2, 0), (0.01, 0.5, 15, 1.150069e-11)]
)
def test_at_and_near_zero(z, a, b, value):
    assert mittag_leffler(z, a, b) == pytest.approx(value, rel=1e-4 * z, abs=0)


@pytest.mark.parametrize("a", [0.3, 0.5, 0.9, 1 - 1e-9, 1, 1 + 1e-12, 1.3, 2, 2.001, 3, 4.7, 10])
def test_against_the_series(a):
    sizes = np.array([1e-40, 1e-5, 0.6, *np.array([1.1, 4, 17, 130 if a >= 1 else 60 * a]) ** a])
    z = np.concatenate([sizes, -sizes])
    for b in (-100, -37.3, -2, 0, a, 1, 2 + 1e-9, 15, 95):
        expected = [series(point, a, b) for point in z.tolist()]
        # Beside the zeros of 1 / Gamma, the last digit of a moves the value as much.
        allowed = 1e-8 if b == -100 and 0 < abs(a - 1) < 1e-4 else 1e-11
        assert mittag_leffler(z, a, b) == pytest.approx(expected, rel=allowed, abs=1e-300), b


@pytest.mark.parametrize("a", [1e-3, 0.05, 0.5, 0.999, 1, 1.5, 1.99])
def test_far_along_the_negative_axis(a):
    z = -np.array([1e7, 1e30, 1e140, 1e308])
    for b in (-99.5, -3, a, 1, 2, 100):
        expected = [expansion(point, a, b) for point in z.tolist()]
        assert mittag_leffler(z, a, b) == pytest.approx(expected, rel=1e-11, abs=1e-300), b


@pytest.mark.parametrize(("a", "b"), [(1e-6, 1), (0.002, 0.002), (0.01, 7), (0.01, -2.5)])
def test_small_orders_against_the_laplace_transform(a, b):
    def inverse(z):
        with mpmath.workdps(40):
            order = mpmath.mpf(a)
            return float(
                mpmath.invertlaplace(lambda s: s ** (order - b) / (s**order - z), 1, method="talbot")
            )

    z = [-3.0, -1.001, -1.0, -0.9, 0.9, 1.0, 2**a]
    assert mittag_leffler(z, a, b) == pytest.approx(list(map(inverse, z)), rel=1e-11, abs=0)


@pytest.mark.parametrize("a", [0.001, 0.1, 0.4, 0.5, 0.99])
def test_growth_is_the_same_one_point_at_a_time(a):
    z = np.concatenate([[0, 1e-200, 1e-9], np.geomspace(1e-3, 600, 60) ** a])
    values = mittag_leffler(z, a)
    assert [float(mittag_leffler(point, a)) for point in z] == pytest.approx(values, rel=1e-12)
    assert values[-1] == pytest.approx(expansion(z[-1], a, 1), rel=1e-11) and values[0] == 1


def test_closed_forms_on_a_large_array():
    x = np.linspace(0.01, 700, 3000).reshape(3, -1)
    assert mittag_leffler(-x, 1) == pytest.approx(np.exp(-x), rel=1e-12, abs=0)
    assert mittag_leffler(-x, 0.5) == pytest.approx(special.erfcx(x), rel=1e-13, abs=0)
    assert mittag_leffler(-(x**2), 2) == pytest.approx(np.cos(x), abs=1e-12)


@pytest.mark.parametrize("a", [1e-3, 0.5, 1, 2, 3, 9.5])
@pytest.mark.parametrize("b", [-100, 1, 2.5, 100])
def test_overflow_is_infinite(a, b):
    assert (mittag_leffler([1e40, 1e308, math.inf], a, b) == math.inf).all()
    values = mittag_leffler([-1e40, -1e308], a, b)
    assert (np.isinf(values) if a > 2 else ~np.isnan(values)).all()
    assert np.isnan(mittag_leffler(math.nan, a, b))
