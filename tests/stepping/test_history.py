import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.problem.derivative import Derivative
from app.stepping.barriers.parameters import BarrierParameters
from app.stepping.barriers.steady import Barrier
from app.stepping.history import History
from app.stepping.kernel import Kernel


def exact_weight(alpha, degree, distance, upper=1):
    """The integral of (upper + distance - s)^-alpha P_degree(s) over (0, upper), term by term."""
    with mpmath.workdps(60 + 9 * max(0, int(math.log10(distance or 1)))):
        alpha, near = mpmath.mpf(alpha), mpmath.mpf(distance)
        far, total = near + upper, 0
        for k in range(degree + 1):
            coefficient = (-1) ** (degree + k) * math.comb(degree, k) * math.comb(degree + k, k)
            for j in range(k + 1):
                power = j + 1 - alpha
                total += (
                    coefficient
                    * math.comb(k, j)
                    * far ** (k - j)
                    * (-1) ** j
                    * (far**power - near**power)
                    / power
                )
        return float(total / mpmath.gamma(1 - alpha))


@settings(max_examples=60)
@given(
    st.floats(0.01, 0.99),
    st.just(0.0) | st.floats(0.01, 2) | st.floats(-100, 100).map(lambda power: 10**power),
)
def test_weights_at_any_distance(alpha, distance):
    weights = Kernel(Derivative(alpha), 8).after(np.array([[distance]]), np.ones(1))[0, 0]
    exact = [exact_weight(alpha, degree, distance) for degree in range(8)]
    assert weights == pytest.approx(exact, abs=2e-11 * exact[0])
    assert weights[:3] == pytest.approx(exact[:3], abs=2e-13 * exact[0])


@given(st.floats(0.01, 0.99), st.floats(1e-9, 1))
def test_weights_within_the_step(alpha, theta):
    exact = [exact_weight(alpha, degree, 0, theta) for degree in range(8)]
    assert Kernel(Derivative(alpha), 8).within(np.array([theta]))[0, 0] == pytest.approx(
        exact, abs=1e-12 * exact[0]
    )


@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.99])
@pytest.mark.parametrize("allowed", [1e-5, 1e-11])
def test_compression_stays_within_the_error_that_it_reports(alpha, allowed):
    random, kernel = np.random.default_rng(1), Kernel(Derivative(alpha), 4)
    widths = np.tile(np.geomspace(1e-60, 1, 60), 25)
    increments = random.normal(size=(len(widths), 4, 1)) * widths[:, None, None] ** alpha
    history = History(kernel, 1, merge_every=5)
    for width, rows in zip(widths, increments, strict=True):
        history.append(rows, width, np.abs(rows).sum(), lambda age: allowed)
    ahead, compressed = np.array([1e-70, 1e-3, 1.0, 1e3]), np.zeros((4, 1))
    reported = history.subtract_from(compressed, ahead)
    ages = np.append(np.cumsum(widths[:0:-1])[::-1], 0)
    direct = np.einsum("tsl,sl->t", kernel.after(ahead[:, None] + ages, widths), increments[..., 0])
    assert np.all(np.abs(direct + compressed[:, 0]) <= reported + 1e-13 * np.abs(direct).max())
    assert reported.max() < 30 * allowed
    assert len(history._steps.rows) + len(history._panels.rows) < 4 * len(widths) / 10


def test_the_barrier_merges_old_terms_without_ever_rising():
    barrier, offsets = (
        Barrier([Derivative(0.4)], 3000.0, BarrierParameters(1.0, 0.0)),
        np.array([1e-9, 0.5, 100.0]),
    )
    for time in range(3000):
        barrier.add(barrier.term(float(time), 1.0, False))
    exact = ((offsets[:, None] + np.arange(3000)) ** -0.4).sum(axis=1) / math.gamma(0.6)
    assert np.all((0.99 * exact < barrier.at(offsets, 0.0)) & (barrier.at(offsets, 0.0) <= exact))
    assert len(barrier._ages) < 70
