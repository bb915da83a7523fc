"""The scalar equation for what a negative lambda adds to the error bound."""

import math

import numpy as np

from app.stepping.history import History
from app.stepping.kernel import Kernel

# The L1 method falls short most on one step from rest, by Gamma(1 + alpha) Gamma(2 - alpha) >= pi / 4.
_SAFETY = 4 / math.pi
_LEAST_SUBSTEPS, _MOST_SUBSTEPS = 4, 1000
_MOST_HALVINGS = 40
# Errors grow like exp(|lambda|^(1 / alpha) t). A substep covers at most this much of that exponent.
_EXPONENT_PER_SUBSTEP = 0.05
_HISTORY_ACCURACY = 1e-6
# Stands for a W that has outgrown any use.
RUNAWAY = 1e200


class Excess:
    """W, where D^alpha W + lambda W = source and W(0) = 0, with lambda and the source constant on each step.

    It is solved by the L1 method, which is monotone and errs upwards wherever W is convex.
    """

    def __init__(self, alpha: float) -> None:
        self._alpha = alpha
        self._history = History(Kernel(alpha, 1), 1, merge_every=16)
        self._elapsed = 0.0  # since W left 0
        self.value = self.peak = self._last_substep = 0.0

    def advance(self, width: float, lam: float, source: float) -> float:
        """Moves past a step, and returns the most that W is on it, with room for the method's error."""
        if not (self.peak or source):
            return 0.0
        count = self._substeps(width, lam)
        if count > _MOST_SUBSTEPS or not self.value < RUNAWAY:
            self.value = self.peak = RUNAWAY
            return RUNAWAY
        largest = self.value
        for substep in self._graded(width, count):
            load = np.array([[source - lam * self.value]])
            self._history.subtract_from(load, np.array([substep]))
            increment = float(load[0, 0]) / (substep**-self._alpha / math.gamma(2 - self._alpha) + lam)
            self.value += increment
            largest = max(largest, self.value)
            self._elapsed += substep
            self._history.append(np.array([[increment]]), substep, abs(increment), self._allowed)
        self.peak = max(self.peak, largest)
        return min(_SAFETY * largest, RUNAWAY)

    def _substeps(self, width: float, lam: float) -> int:
        if lam >= 0:
            return _LEAST_SUBSTEPS
        exponent = math.exp(min(math.log(width) + math.log(-lam) / self._alpha, 100))
        return max(math.ceil(exponent / _EXPONENT_PER_SUBSTEP), _LEAST_SUBSTEPS)

    def _graded(self, width: float, count: int) -> list[float]:
        """Equal substeps, the first of them halved again and again: W's memory can lift it briefly there."""
        substep = width / count
        halvings = (
            max(math.ceil(math.log2(substep) - math.log2(self._last_substep)) + 1, 0) if self.peak else 0
        )
        halvings, self._last_substep = min(halvings, _MOST_HALVINGS), substep
        return [
            substep / 2**halvings,
            *(substep / 2**k for k in range(halvings, 0, -1)),
            *[substep] * (count - 1),
        ]

    def _allowed(self, age: float) -> float:
        return _HISTORY_ACCURACY * self.value * (age / (self._elapsed + age)) ** self._alpha
