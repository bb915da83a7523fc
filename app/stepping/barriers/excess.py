"""The scalar equation for what a negative lambda adds to the error bound."""

import math

import numpy as np

from app.problem.derivative import Derivative
from app.stepping.history import History
from app.stepping.kernel import Kernel

# The L1 method falls short most on one step from rest, by Gamma(1 + alpha) Gamma(2 - alpha) >= pi / 4.
_SAFETY = 4 / math.pi
_LEAST_SUBSTEPS, _MOST_SUBSTEPS = 4, 1000
_MOST_CUTS = 80
# Errors grow like exp(|lambda|^(1 / alpha) t). A substep covers at most this much of that exponent.
_EXPONENT_PER_SUBSTEP = 0.05
_HISTORY_ACCURACY = 1e-6
# Stands for a W that has outgrown any use.
RUNAWAY = 1e200


class Excess:
    """W, where D W + lambda W = source and W(0) = 0, with lambda and the source constant on each step.

    It is solved by the L1 method, which is monotone and errs upwards wherever W is convex.
    """

    def __init__(self, derivative: Derivative) -> None:
        self._derivative = derivative
        self._history = History(Kernel(derivative, 1), 1, merge_every=16)
        self._elapsed = 0.0  # since W left 0
        self._last = 0.0, 0.0  # substep and lambda
        self.value = self.peak = 0.0

    def advance(self, width: float, lam: float, source: float) -> float:
        """Moves past a step, and returns the most that W is on it, with room for the method's error."""
        if not (self.peak or source):
            return 0.0
        count = self._substeps(width, lam)
        if count > _MOST_SUBSTEPS or not self.value < RUNAWAY:
            self.value = self.peak = RUNAWAY
            return RUNAWAY
        largest = self.value
        for substep in self._graded(width, count, lam):
            load = np.array([[source - lam * self.value]])
            self._history.subtract_from(load, np.array([substep]))
            increment = float(load[0, 0]) / (self._derivative.ramp_response(substep) / substep + lam)
            self.value += increment
            largest = max(largest, self.value)
            self._elapsed += substep
            self._history.append(np.array([[increment]]), substep, abs(increment), self._allowed)
        self.peak = max(self.peak, largest)
        return min(_SAFETY * largest, RUNAWAY)

    def _substeps(self, width: float, lam: float) -> int:
        if lam >= 0:
            return _LEAST_SUBSTEPS
        exponent = min(width / self._derivative.time_of(-lam), 1e40)
        return max(math.ceil(exponent / _EXPONENT_PER_SUBSTEP), _LEAST_SUBSTEPS)

    def _graded(self, width: float, count: int, lam: float) -> list[float]:
        """Equal substeps, the first of them cut ever finer: W's memory can lift it briefly there."""
        substep, (last_substep, last_lam) = width / count, self._last
        self._last = substep, lam
        if not self.peak:
            return [substep] * count
        # That rebound follows a stiff decay, and takes a small part of the decay's own length.
        is_released = last_lam > self._derivative.pace(last_substep) and lam < last_lam / 2
        ratio, finest = (1.3, last_substep / 16) if is_released else (2.0, last_substep / 2)
        cuts = min(max(math.ceil((math.log(substep) - math.log(finest)) / math.log(ratio)), 0), _MOST_CUTS)
        ends = substep * ratio ** np.arange(-cuts, 1.0)
        return [*np.diff(ends, prepend=0.0).tolist(), *[substep] * (count - 1)]

    def _allowed(self, age: float) -> float:
        return _HISTORY_ACCURACY * self.value * (age / (self._elapsed + age)) ** self._derivative.alpha
