"""How errors grow under a constant negative lambda."""

import math
from collections.abc import Sequence

import numpy as np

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


def growth_factor(alpha: float, rate: float, elapsed: Array | float) -> Array:
    """E_alpha(rate * elapsed^alpha), or 1 for a rate that is not positive."""
    z = rate * np.asarray(elapsed, dtype=float) ** alpha
    if rate <= 0:
        return np.ones_like(z)
    is_finite = z < _LARGEST_EXPONENT**alpha
    return np.where(is_finite, mittag_leffler(np.where(is_finite, z, 0), alpha), np.inf)


def time_of_modest_growth(alpha: float, rate: float) -> float:
    """About when `growth_factor` reaches MODEST_GROWTH, from E_alpha(z) = exp(z^(1/alpha)) / alpha."""
    return math.exp(math.log(max(math.log(alpha * MODEST_GROWTH), 1)) - math.log(rate) / alpha)


def error_bound(alpha: float, terms: Sequence[Term], origin: float, offset: float) -> float:
    """E at origin + offset, from the terms that have begun by then."""
    elapsed = np.maximum([(origin - term.time) + offset for term in terms], 0.0)
    return math.fsum(growth_factor(alpha, terms[0].rate, elapsed) * [term.amplitude for term in terms])


def usable_residual(alpha: float, final_time: float, lam: float) -> float:
    """The barrier near the final time, per unit of tolerance: the figure by which two lambdas compare."""
    return (max(lam, 0.0) + final_time**-alpha) / float(growth_factor(alpha, -lam, final_time))
