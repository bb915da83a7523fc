"""The equation's time derivative: a weighted sum of Caputo derivatives."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.problem.times import Array

_LARGEST_LOGARITHM = 700.0


@dataclass(frozen=True)
class Derivative:
    """D^alpha + sum_i weight_i D^alpha_i, of Caputo's kind. `lower` holds the pairs (alpha_i, weight_i).

    Order 1 is the ordinary derivative, which has no memory.
    """

    alpha: float
    lower: tuple[tuple[float, float], ...] = ()
    weight: float = 1.0  # of the first term

    @cached_property
    def terms(self) -> tuple[tuple[float, float], ...]:
        """The pairs (order, weight) of all terms, starting with that of alpha."""
        return ((self.alpha, self.weight), *self.lower)

    @cached_property
    def memory(self) -> tuple[tuple[float, float], ...]:
        """The pairs (order, weight) of the terms that have a memory, which are those of order below 1."""
        return tuple(term for term in self.terms if term[0] < 1)

    def symbol_at(self, time: float) -> float:
        """The Laplace symbol sum_i weight_i s^alpha_i at s = 1 / time: the derivative's size as a rate."""
        return sum(weight * time**-order for order, weight in self.terms)

    def time_of(self, symbol: float) -> float:
        """The inverse of `symbol_at`: the time tau for which D u = symbol u grows like exp(t / tau)."""
        orders, weights = np.array(self.terms).T
        offsets = np.log(weights) - math.log(symbol)
        logarithm = float((offsets / orders).max())
        # The logarithm of the symbol is convex in that of the time, so Newton's method rises to the root.
        for _ in range(50 if self.lower else 0):
            shares = np.exp(offsets - orders * logarithm)
            logarithm += (step := math.log(shares.sum()) * shares.sum() / (orders @ shares))
            if step < 1e-15:
                break
        return math.exp(min(max(logarithm, -_LARGEST_LOGARITHM), _LARGEST_LOGARITHM))

    def kernel(self, ages: Array) -> Array:
        """sum_i weight_i ages^-alpha_i / Gamma(1 - alpha_i): the derivative of a unit jump at t = 0."""
        if len(self.memory) == 1:
            ((order, weight),) = self.memory
            return weight / math.gamma(1 - order) * ages**-order
        logarithms, total = np.log(ages), np.zeros(np.shape(ages))
        for order, weight in self.memory:
            total += weight / math.gamma(1 - order) * np.exp(-order * logarithms)
        return total

    def ramp_response[T: (float, Array)](self, ages: T) -> T:
        """The derivative of u(t) = t at t = ages: sum_i weight_i ages^(1 - alpha_i) / Gamma(2 - alpha_i)."""
        return sum(
            (weight / math.gamma(2 - order) * ages ** (1 - order) for order, weight in self.lower),
            self.weight * ages ** (1 - self.alpha) / math.gamma(2 - self.alpha),
        )


def least_symbol(derivatives: Iterable[Derivative], time: float) -> float:
    return min(derivative.symbol_at(time) for derivative in derivatives)
