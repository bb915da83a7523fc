import mpmath
import numpy as np
import pytest

from app.problem.memory import Memory, Power
from app.stepping.history import History
from app.stepping.tempered_kernel import kernel_of

MEMORIES = [
    Memory((Power(0.3),), decay=1e-3),
    Memory((Power(0.9),), decay=3.0),
    Memory((Power(0.5, 2.0, 40.0), Power(0.2, 0.5)), decay=500.0),
    Memory((Power(0.7, 1.0, 0.3),), decay=20.0, is_content=True),
]


def response(memory, degree, t):
    """k * P(t) for the Legendre polynomial of [0, 1], continued for ever, from the Laplace symbol."""

    def transform(z):
        p = z + memory.decay
        symbol = sum(w * ((p + theta) ** order - theta**order) for order, w, theta in memory.powers)
        of_polynomial = sum(slope / z ** (n + 1) for n, slope in enumerate(degree))
        return symbol / (p if memory.is_content else z) * of_polynomial

    return mpmath.invertlaplace(transform, t) if t else 0


def slopes(degree, at):
    polynomial = np.polynomial.Legendre.basis(degree, domain=[0, 1])
    return [round(polynomial.deriv(n)(at)) for n in range(degree + 1)]


@pytest.mark.parametrize("memory", MEMORIES)
def test_weights_inside_a_step_and_after_it(memory):
    kernel, times = kernel_of(memory, 8), np.array([1e-9, 0.37, 1.0, 1.001, 1.25, 3.0])
    weights = np.vstack([kernel.on_step(times[:3], 1.0), kernel.after(times[3:, None] - 1, np.ones(1))[:, 0]])
    with mpmath.workdps(24):
        for degree in (0, 7):
            exact = [
                response(memory, slopes(degree, 0), t) - response(memory, slopes(degree, 1), max(t - 1, 0))
                for t in map(mpmath.mpf, times)
            ]
            assert weights[:, degree] == pytest.approx(np.array(exact, float), abs=1e-10 * weights[2, 0])


@pytest.mark.parametrize("memory", MEMORIES[:3])
def test_the_history_stays_within_the_error_of_the_power_law(memory):
    random, kernel = np.random.default_rng(1), kernel_of(memory, 4)
    widths = np.tile(np.r_[0, np.geomspace(1e-12, 0.1, 20)], 5)
    increments, history = random.normal(size=(len(widths), 4, 1)), History(kernel, 1, merge_every=5)
    for width, rows in zip(widths, increments, strict=True):
        history.append(rows, width, np.abs(rows).sum(), lambda age: 1e-4)
    ahead, compressed = np.array([1e-14, 1e-3, 1.0]), np.zeros((3, 1))
    reported = history.subtract_from(compressed, ahead)
    ages = np.append(np.cumsum(widths[:0:-1])[::-1], 0)
    direct = np.einsum("tsl,sl->t", kernel.after(ahead[:, None] + ages, widths), increments[..., 0])
    errors = np.abs(direct + compressed[:, 0])
    assert np.all(errors <= reported + 1e-13 * np.abs(direct).max()) and errors.max() > 0
