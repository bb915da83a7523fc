"""The barrier for a lambda that changes along the run, or is negative for species of different orders."""

import math
from collections.abc import Sequence

from app.problem.derivative import Derivative, least_symbol
from app.problem.times import Array
from app.stepping.barriers.excess import Excess
from app.stepping.barriers.growing import SURPLUS_SHARE_OF_SIZE
from app.stepping.barriers.parameters import BarrierParameters
from app.stepping.barriers.steady import Barrier
from app.stepping.growth import USEFUL_SHARE, acting_order, largest_growth
from app.stepping.steps import Term

# Of |lambda| W and of W / T^alpha, times alpha. A growth G then becomes about 1.1 G^1.02.
_SURPLUS_OF_LAMBDA, _SURPLUS_OF_TIME = 0.02, 0.1
# Once growth is over, W is held at this share of its peak, which buys back most of the tolerance.
_HELD_SHARE = 0.7
# A bound that may pass the tolerance is assumed to stay within this factor of its peak so far.
_REACH = 8.0


class FollowingBarrier(Barrier):
    """With S = sum_k a_k phi(t - s_k), B = D S + max(lambda, 0) S + surplus, which buys E = S + W, where

        D W + lambda W = max(-lambda, 0) S + surplus,  W(0) = 0.

    The a_k are scaled down by the growth that the parameters expect. lambda holds only within `radius` of
    the computed solution, so the steps have a bound as long as E stays within that, and stays useful.
    """

    def __init__(
        self,
        derivatives: Sequence[Derivative],
        final_time: float,
        parameters: BarrierParameters,
        amplification: float,
        is_normalized: bool,
    ) -> None:
        super().__init__(derivatives, final_time, parameters, amplification)
        self._is_normalized = is_normalized
        self._may_pass_tolerance = parameters.is_unscaled
        self._excess = Excess(derivatives)
        self._symbol = least_symbol(derivatives, final_time)
        self._order = acting_order(derivatives[0], final_time)
        self._weights = self._size = 0.0
        self._held: float | None = None
        self._holds = True

    @property
    def radius(self) -> float:
        if self._may_pass_tolerance and self._holds:
            return max(self._allowed, _REACH * (self.level + self._excess.peak))
        return self._allowed

    @property
    def holds(self) -> bool:
        return self._holds

    def add(self, term: Term) -> None:
        super().add(term)
        self._weights += term.weight
        # Terms that were scaled for the growth up to an earlier final time grow on after it.
        self._may_pass_tolerance |= term.horizon < self._final_time and self.parameters.growth > 1

    def bound(self, offset: float) -> float:
        return self.level + self._excess.value

    def width_ratio(self, width: float, lam: float) -> float:
        if not (self._may_pass_tolerance and self._holds):
            return 0.0
        rate = -(1 + _SURPLUS_OF_LAMBDA) * (lam + self.parameters.gain)
        return min(largest_growth(self._derivatives, rate, width) / (_REACH / 2), 1e6)

    def advance(self, width: float, end_time: float, lam: float, size: float) -> float:
        lam, radius = lam + self.parameters.gain, self.radius
        source = self.level * max(-lam, 0.0) + self._surplus(lam, math.inf)
        bound = self.level + self._excess.advance(width, lam, source)
        self._size = max(self._size, size)
        self._holds &= bound <= min(radius, max(self._allowed, USEFUL_SHARE * self._size)) * (1 + 1e-12)
        if self._held is None and self._is_calm(end_time):
            self._held = _HELD_SHARE * self._excess.peak
        return bound

    @property
    def _allowed(self) -> float:
        return self._tolerance * (1.0 if self._is_normalized else self._weights)

    def _is_calm(self, time: float) -> bool:
        return self.parameters.growth_ends is not None and time >= self.parameters.growth_ends

    def _growth_after(self, time: float) -> float:
        return 1.0 if self._is_calm(time) else self.parameters.growth

    def _extra(self, offsets: Array, lam: float) -> float:
        # A barrier that followed a runaway W would let through any solution at all.
        most = max(self._tolerance, SURPLUS_SHARE_OF_SIZE * self._size)
        return self._surplus(lam, most)

    def _surplus(self, lam: float, most: float) -> float:
        """The part of B that grows with W, up to `most`, to stay above the rounding errors of a growing u."""
        rate = self._order * (_SURPLUS_OF_LAMBDA * abs(lam) + _SURPLUS_OF_TIME * self._symbol)
        return rate * min(self._excess.value, most) + max(lam, 0.0) * min(self._held or 0.0, most)
