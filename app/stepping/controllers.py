"""Ways to choose a step. Each tries lengths through `attempt` and returns an acceptable trial.

`attempt` rounds the length, and raises once it is too short. So each rejection has to shrink the length that
was asked for, or rounding could repeat one trial for ever.
"""

import math
from collections.abc import Callable
from itertools import count
from typing import Protocol

from app.stepping.trial import Trial

type TryWidth = Callable[[float], Trial]


class Controller(Protocol):
    """Chooses the length of each step."""

    def first_step(self, attempt: TryWidth, limit: float, guess: Callable[[], float]) -> Trial:
        """An acceptable first step of a piece, at most `limit` long. `guess` estimates its width."""

    def next_step(self, attempt: TryWidth, limit: float, offset: float, last_width: float) -> Trial:
        """An acceptable step from that offset after the breakpoint, at most `limit` long."""


class Search:
    """Algorithm 1's inner loop: scale the step by Q until the outcome changes, and keep the last good one."""

    def __init__(self, alpha: float, q: float) -> None:
        self._q = q
        self._first_factor = max(2 ** min(2 / alpha, 60), q)

    def first_step(self, attempt: TryWidth, limit: float, guess: Callable[[], float]) -> Trial:
        factor = self._first_factor
        best = self._search(attempt, limit, attempt(limit), factor)
        while factor > self._q:
            factor = max(math.sqrt(factor), self._q)
            best = self._search(attempt, limit, best, factor)
        return best

    def next_step(self, attempt: TryWidth, limit: float, offset: float, last_width: float) -> Trial:
        return self._search(attempt, limit, attempt(min(last_width, limit)), self._q)

    @staticmethod
    def _search(attempt: TryWidth, limit: float, trial: Trial, factor: float) -> Trial:
        width = trial.width
        if not trial.is_acceptable:
            while not trial.is_acceptable:
                width /= factor
                trial = attempt(width)
            return trial
        while width < limit and not trial.is_forced:
            width = min(width * factor, limit)
            if not (longer := attempt(width)).is_acceptable:
                break
            trial = longer
        return trial


# The ratio of residual to barrier that steps aim at. A first step is predicted well, and can aim higher.
_TARGET, _FIRST_TARGET = 0.7, 0.85
_MOST_CLOSENESS = 0.75
# A first step stands once its ratio is this high, or it is within this factor of the longest that could.
_GOOD_RATIO, _GOOD_FACTOR, _FIRST_TRIES = 0.6, 4, 4
# A rejected first step shrinks by at least the one factor, and after an overflow by the other.
_FIRST_SHRINK, _OVERFLOW_SHRINK = 0.8, 1e-3
# A step is stretched this much to reach a breakpoint. Within the next factor, two share the way instead.
_STRETCH, _SLIVER, _LARGER_HALF = 1.03, 1.5, 0.6
# After a rejection: the least factor on the closeness, and the most on the width, at first and later.
_LEAST_SHRINK, _MOST_SHRINK, _MOST_LATER_SHRINK = 0.2, 0.95, 0.6
_LEAST_RATIO = 1e-4  # below it a ratio is noise, and says nothing of K
_MOST_WIDENING = 50


def _closeness(width: float, offset: float) -> float:
    """A step's nearness to the singularity at its breakpoint: 1 / rho of the Bernstein ellipse through it."""
    growth = width / offset
    return growth / (1 + math.sqrt(1 + growth)) ** 2


def _width(closeness: float, offset: float) -> float:
    """The width of the step at that offset with that closeness: the inverse of `_closeness`."""
    closeness = min(closeness, _MOST_CLOSENESS)
    return offset * 4 * closeness / (1 - closeness) ** 2


class Predictive:
    """A controller that models residual / barrier as K closeness^power, with K from the last two steps."""

    def __init__(self, alpha: float, order: int) -> None:
        self._alpha, self._order = alpha, order
        self._power = order + 1 - alpha / 2
        self._second_closeness = 0.15 + 0.06 * order
        self._seen: list[tuple[float, float]] = []  # log(offset) and log(K) on this piece

    def first_step(self, attempt: TryWidth, limit: float, guess: Callable[[], float]) -> Trial:
        self._seen = []
        width = guess()
        # After a jump the ratio grows like width^alpha; with no jump to speak of, faster.
        power = self._alpha if width < limit else 1 + self._alpha
        best, too_long, previous = None, math.inf, None
        for tries in count():
            trial = attempt(min(width, limit))
            power = self._first_power(previous, trial) or power
            previous = trial
            ratio = min(max(trial.ratio, 1e-300), 1e300)
            factor = math.exp(min(math.log(_FIRST_TARGET / ratio) / power, 200))
            if trial.is_acceptable:
                best = trial
                if width >= limit or factor < _GOOD_FACTOR or trial.ratio > _GOOD_RATIO or trial.is_forced:
                    break
            else:
                too_long = trial.width
                factor = min(factor, _FIRST_SHRINK) if math.isfinite(trial.ratio) else _OVERFLOW_SHRINK
            if best and (tries >= _FIRST_TRIES or too_long < _GOOD_FACTOR * best.width):
                break
            width = (trial.width if trial.is_acceptable else min(width, trial.width)) * factor
            if best and not 1.5 * best.width < width < too_long / 1.2:
                width = math.sqrt(best.width) * math.sqrt(too_long)
        assert best is not None
        return best

    def _first_power(self, previous: Trial | None, trial: Trial) -> float | None:
        if previous is None or previous.width == trial.width:
            return None
        if not all(1e-200 < one.ratio < 1e200 for one in (previous, trial)):
            return None
        rise = math.log(trial.ratio) - math.log(previous.ratio)
        secant = rise / (math.log(trial.width) - math.log(previous.width))
        return min(max(secant, self._alpha / 3), self._order + 2)

    def next_step(self, attempt: TryWidth, limit: float, offset: float, last_width: float) -> Trial:
        width = self._predicted(offset, last_width)
        if limit <= _STRETCH * width:
            width = limit
        elif limit < _SLIVER * width:
            width = _LARGER_HALF * limit
        rejections, log_k_rejected = 0, -math.inf
        while not (trial := attempt(width)).is_acceptable:
            rejections, log_k_rejected = rejections + 1, self._log_k(trial)
            shrink = max((_TARGET / trial.ratio) ** (1 / self._power), _LEAST_SHRINK)
            # A second rejection means that the model does not hold here.
            most = width * (_MOST_SHRINK if rejections == 1 else _MOST_LATER_SHRINK)
            width = min(_width(_closeness(trial.width, offset) * shrink, offset), most)
        # What has spoilt a longer trial still lies ahead, so the next step is no longer than this one.
        unused = math.log(_TARGET / min(max(trial.ratio, _LEAST_RATIO), _TARGET))
        log_k = min(max(log_k_rejected, self._log_k(trial)), self._log_k(trial) + unused)
        if not self._seen and width < limit:
            self._second_closeness = math.exp((math.log(0.6 * _TARGET) - log_k) / self._power)
        self._seen = [*self._seen[-1:], (math.log(offset), log_k)]
        return trial

    def _log_k(self, trial: Trial) -> float:
        closeness = _closeness(trial.width, trial.start)
        return math.log(max(trial.ratio, _LEAST_RATIO)) - self._power * math.log(closeness)

    def _predicted(self, offset: float, last_width: float) -> float:
        if not self._seen:
            # After a resumed or capped step, the last width is the better clue.
            return min(_width(self._second_closeness, offset), _MOST_WIDENING * last_width)
        log_offset, log_k = self._seen[-1]
        trend = self._alpha
        if len(self._seen) == 2 and log_offset > self._seen[0][0]:
            trend = (log_k - self._seen[0][1]) / (log_offset - self._seen[0][0])
        # K rarely falls for long, and a rise that is extrapolated too far only costs a short step.
        change = min(max(trend * (math.log(offset) - log_offset), 0.0), 0.7 * self._power)
        return _width(math.exp((math.log(_TARGET) - log_k - change) / self._power), offset)
