"""The time kernel through which a space operator acts: none, that of a flux with memory, or that of traps."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import gammainc

from app.problem.derivative import Derivative
from app.problem.times import Array

# Kummer's series is faster than the incomplete gamma function, up to about this argument.
_SERIES_UP_TO = 1.0
# The arguments up to which its first 1, 2, ... terms give it to rounding.
_REACH_OF_TERMS = np.array([(1e-17 * math.factorial(count)) ** (1 / count) for count in range(1, 22)])


@lru_cache(maxsize=64)
def _taylor_coefficients(order: float) -> Array:
    """Those of 1F1(-order; 1 - order; -x) / Gamma(1 - order)."""
    counts = range(len(_REACH_OF_TERMS))
    return np.array([(-1) ** n * order / (order - n) / math.factorial(n) for n in counts]) / math.gamma(
        1 - order
    )


class Power(NamedTuple):
    """The term weight * ((p + tempering)^order - tempering^order) of a Laplace symbol, where 0^0 is 0."""

    order: float
    weight: float = 1.0
    tempering: float = 0.0

    @property
    def offset(self) -> float:
        return self.tempering**self.order if self.tempering else 0.0


@dataclass(frozen=True)
class Memory:
    """The operator u -> k * du, for a u that is 0 before t = 0. Its symbol is the sum of the `powers`.

    They are taken at p = z + decay. One power of order 1 - alpha is the Riemann-Liouville derivative in a
    flux, which decay tempers (Sokolov, Schmidt and Sagues 2006). Every such k is completely monotone.
    """

    powers: tuple[Power, ...]
    decay: float = 0.0
    # With the further factor z / p. Then k * u is what traps hold now, and not all that they have taken up.
    is_content: bool = False

    @property
    def is_instant(self) -> bool:
        """Whether k is constant, so that the operator acts on the present u alone."""
        return not any(power.order for power in self.powers)

    @property
    def is_tempered(self) -> bool:
        return bool(self.decay or any(power.tempering for power in self.powers))

    @cached_property
    def power_law(self) -> Derivative:
        """The kernel without decay and tempering. Each derivative of it is at least as large as that of k."""
        (order, weight), *lower = sorted((power[:2] for power in self.powers), reverse=True)
        return Derivative(order, tuple(lower), weight)

    def symbol_at(self, time: float) -> float:
        """The Laplace symbol at z = 1 / time."""
        rate, total = 1 / time + self.decay, 0.0
        for order, weight, tempering in self.powers:
            if tempering:
                total += weight * tempering**order * math.expm1(order * math.log1p(rate / tempering))
            else:
                total += weight * rate**order
        return total

    def normalised(self, time: float) -> "Memory":
        """The memory over its symbol at 1 / time."""
        symbol = self.symbol_at(time)
        return replace(self, powers=tuple(one._replace(weight=one.weight / symbol) for one in self.powers))

    def kernel(self, ages: Array) -> Array:
        """k at those ages."""
        parts = (ages**-one.order * self.singular(one, ages) + self.smooth(one, ages) for one in self.powers)
        return sum(parts, np.zeros(np.shape(ages)))

    def singular(self, power: Power, ages: Array) -> Array:
        """The entire function F for which that power's kernel is F / age^order + `smooth`."""
        order, weight, tempering = power
        x = (tempering + self.decay * (not self.is_content)) * ages
        if (largest := float(x.max(initial=0.0))) < _SERIES_UP_TO:
            count = int(np.searchsorted(_REACH_OF_TERMS, largest)) + 1
            values = weight * polyval(x, _taylor_coefficients(order)[:count])
        else:
            values = weight * (np.exp(-x) / math.gamma(1 - order) + x**order * gammainc(1 - order, x))
        return values * np.exp(-self.decay * ages) if self.is_content else values

    def smooth(self, power: Power, ages: Array) -> Array | float:
        return -power.weight * power.offset * (np.exp(-self.decay * ages) if self.is_content else 1.0)

    def limit(self, power: Power) -> float:
        """The value to which that power's kernel falls, at the rate decay + tempering."""
        order, weight, tempering = power
        return 0.0 if self.is_content else weight * ((self.decay + tempering) ** order - power.offset)


INSTANT = Memory((Power(0.0),))


def of_flux(alpha: float, decay: float) -> Memory:
    """The memory of w = exp(-decay t) D^(1 - alpha) (exp(decay t) u), whose gradient drives the flux."""
    return INSTANT if alpha == 1 else Memory((Power(1 - alpha),), decay)
