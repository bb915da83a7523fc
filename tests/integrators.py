"""References for nonlinear problems: the trapezoidal product rule, and linear elements."""

import math

import numpy as np


def linear_elements(cells, length=1.0):
    """The nodes, M and A of -u'' with free ends."""
    h, ends = length / cells, np.r_[0.5, np.ones(cells - 1), 0.5]
    beside = np.eye(cells + 1, k=1) + np.eye(cells + 1, k=-1)
    return (
        np.linspace(0, length, cells + 1),
        h * (4 * np.diag(ends) + beside) / 6,
        (2 * np.diag(ends) - beside) / h,
    )


def integrate(alpha, times, start, rate, jacobian, value=lambda v: v, value_slope=np.ones_like):
    """u at the times, where D^alpha u = rate(t, v) and u = value(v). Newton's method works on v."""
    v = np.array(start, dtype=float)
    values, rates = np.zeros((2, len(times), len(v)))
    values[0], rates[0] = value(v), rate(0.0, v)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    nodes, weights, widths = (nodes + 1) / 2, weights / (2 * math.gamma(alpha)), np.diff(times)
    for n in range(1, len(times)):
        kernel = (times[n] - times[: n - 1, None] - widths[: n - 1, None] * nodes) ** (alpha - 1)
        kernel *= widths[: n - 1, None] * weights
        own = widths[n - 1] ** alpha / math.gamma(alpha + 2)
        known = values[0] + kernel @ (1 - nodes) @ rates[: n - 1] + kernel @ nodes @ rates[1:n]
        known += alpha * own * rates[n - 1]
        for _ in range(200):
            change = np.linalg.solve(
                np.diag(value_slope(v)) - own * jacobian(times[n], v),
                known + own * rate(times[n], v) - value(v),
            )
            v = v + change
            if np.abs(change).max() < 1e-12 * np.abs(v).max():
                break
        else:
            raise AssertionError(f"no convergence at t = {times[n]}")
        values[n], rates[n] = value(v), rate(times[n], v)
    return values


def extrapolated(alpha, final_time, count, grading, start, rate, jacobian):
    """Times and values, from two meshes. The rule is of second order."""
    times = final_time * np.linspace(0, 1, 2 * count + 1) ** grading
    fine, coarse = (integrate(alpha, mesh, start, rate, jacobian) for mesh in (times, times[::2]))
    return times[::2], fine[::2] + (fine[::2] - coarse) / 3


def on_a_point(alpha, final_time, start, rate, count=600, grading=3):
    """For a scalar D^alpha u = rate(t, u), which has to take complex values."""
    times, values = extrapolated(
        alpha,
        final_time,
        count,
        grading,
        [start],
        rate,
        lambda t, u: np.diag(rate(t, u + 1e-30j).imag / 1e-30),
    )
    return times, values[:, 0]
