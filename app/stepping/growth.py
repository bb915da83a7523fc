"""How errors grow under a constant negative lambda."""

import math
from collections.abc import Sequence

import numpy as np

from app.problem.derivative import Derivative
from app.problem.formula.tree import mittag_leffler
from app.problem.times import Array
from app.stepping.steps import Term

# A barrier that is scaled down by more than this lies below the rounding error of double precision.
MOST_GROWTH = 1e12
# For a bound that is allowed to grow.
MOST_RELATIVE_GROWTH = 1e100
# A growth that costs few steps, and seldom meets rounding errors.
MODEST_GROWTH = 1e4
# A tolerance or a bound above this share of the solution says little about it.
USEFUL_SHARE = 0.1
_LARGEST_EXPONENT = 600


def growth_factor(derivative: Derivative, rate: float, elapsed: Array | float) -> Array:
    """E_alpha(rate * elapsed^alpha), or 1 for a rate that is not positive.

    With several terms it is the least of some bounds on the solution of D u = rate * u, u(0) = 1. Each term
    alone lets u grow faster. And u is the residue at the pole of its Laplace transform, less a positive
    integral.
    """
    elapsed = np.asarray(elapsed, dtype=float)
    if rate <= 0:
        return np.ones_like(elapsed)
    bounds = []
    for alpha, weight in derivative.terms:
        z = rate / weight * elapsed**alpha
        is_finite = z < _LARGEST_EXPONENT**alpha
        bounds.append(np.where(is_finite, mittag_leffler(np.where(is_finite, z, 0), alpha), np.inf))
    if derivative.lower:
        time = derivative.time_of(rate)
        with np.errstate(over="ignore"):
            bounds.append(np.exp(elapsed / time) / acting_order(derivative, time))
    return np.min(bounds, axis=0)


def largest_growth(derivatives: Sequence[Derivative], rate: float, elapsed: float) -> float:
    return max(float(growth_factor(derivative, rate, elapsed)) for derivative in derivatives)


def acting_order(derivative: Derivative, time: float) -> float:
    """The mean of the derivative's orders, weighted by their terms' shares of its symbol at 1 / time."""
    weighted = sum(alpha * weight * time**-alpha for alpha, weight in derivative.terms)
    return weighted / derivative.symbol_at(time)


def time_of_modest_growth(derivative: Derivative, rate: float) -> float:
    """About when `growth_factor` reaches MODEST_GROWTH, from E_alpha(z) = exp(z^(1/alpha)) / alpha."""
    time = derivative.time_of(rate)
    return time * max(math.log(acting_order(derivative, time) * MODEST_GROWTH), 1)


def error_bound(derivative: Derivative, terms: Sequence[Term], origin: float, offset: float) -> float:
    """The bound sum_k a_k E_alpha(rate (t - s_k)^alpha) at t = origin + offset, from those terms."""
    elapsed = np.maximum([(origin - term.time) + offset for term in terms], 0.0)
    return math.fsum(growth_factor(derivative, terms[0].rate, elapsed) * [term.amplitude for term in terms])


def usable_residual(derivative: Derivative, final_time: float, lam: float) -> float:
    """The barrier near the final time, per unit of tolerance: the figure by which two lambdas compare."""
    growth = float(growth_factor(derivative, -lam, final_time))
    return (max(lam, 0.0) + derivative.symbol_at(final_time)) / growth
