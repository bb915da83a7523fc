"""The trapezoidal product rule for small fractional systems, which shares nothing with the solver."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from scripts.audit.description import Array


def integrate(
    alpha: float,
    times: Array,
    start: Any,
    rate: Callable[[float, Array], Any],
    jacobian: Callable[[float, Array], Any],
    value: Callable[[Array], Any] = lambda v: v,
    value_slope: Callable[[Array], Any] = np.ones_like,
) -> Array:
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
