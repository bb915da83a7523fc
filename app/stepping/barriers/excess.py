"""The scalar equation for what a negative lambda adds to the error bound."""

import math
from collections.abc import Sequence
from functools import partial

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

    It is solved by the L1 method, which is monotone and errs upwards wherever W is convex. With several
    derivatives, it rises as the most demanding of them asks.
    """

    def __init__(self, derivatives: Sequence[Derivative]) -> None:
        self._histories = {one: History(Kernel(one, 1), 1, merge_every=16) for one in derivatives}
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
            increment = max(self._increment(one, substep, lam, source) for one in self._histories)
            self.value += increment
            largest = max(largest, self.value)
            self._elapsed += substep
            for one, history in self._histories.items():
                history.append(np.array([[increment]]), substep, abs(increment), partial(self._allowed, one))
        self.peak = max(self.peak, largest)
        return min(_SAFETY * largest, RUNAWAY)

    def _increment(self, derivative: Derivative, substep: float, lam: float, source: float) -> float:
        load = np.array([[source - lam * self.value]])
        self._histories[derivative].subtract_from(load, np.array([substep]))
        return float(load[0, 0]) / (derivative.ramp_response(substep) / substep + lam)

    def _substeps(self, width: float, lam: float) -> int:
        if lam >= 0:
            return _LEAST_SUBSTEPS
        exponent = min(width / min(one.time_of(-lam) for one in self._histories), 1e40)
        return max(math.ceil(exponent / _EXPONENT_PER_SUBSTEP), _LEAST_SUBSTEPS)

    def _graded(self, width: float, count: int, lam: float) -> list[float]:
        """The widths of `count` equal substeps, the first cut ever finer: W's memory can lift it there."""
        substep, (last_substep, last_lam) = width / count, self._last
        self._last = substep, lam
        if not self.peak:
            return [substep] * count
        # That rebound follows a stiff decay, and takes a small part of the decay's own length.
        is_released = (
            any(last_lam > one.symbol_at(last_substep) for one in self._histories) and lam < last_lam / 2
        )
        ratio, finest = (1.3, last_substep / 16) if is_released else (2.0, last_substep / 2)
        cuts = min(max(math.ceil((math.log(substep) - math.log(finest)) / math.log(ratio)), 0), _MOST_CUTS)
        ends = substep * ratio ** np.arange(-cuts, 1.0)
        return [*np.diff(ends, prepend=0.0).tolist(), *[substep] * (count - 1)]

    def _allowed(self, derivative: Derivative, age: float) -> float:
        return _HISTORY_ACCURACY * self.value * (age / (self._elapsed + age)) ** derivative.alpha
