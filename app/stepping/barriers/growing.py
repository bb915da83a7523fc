"""The Mittag-Leffler barrier, for a constant lambda < 0."""

import math

from app.problem.times import Array
from app.stepping import failures
from app.stepping.barriers.premises import Premises
from app.stepping.barriers.steady import Barrier
from app.stepping.growth import MOST_GROWTH, MOST_RELATIVE_GROWTH, error_bound, growth_factor
from app.stepping.steps import Term

# Beyond this growth of the bound, half of the first term is spent on a barrier that grows with it.
_STRONG_GROWTH = 20.0
# That part stops at the tolerance, or at this share of the solution. Its only job is to clear rounding.
SURPLUS_SHARE_OF_SIZE = 1e-6


class GrowingBarrier(Barrier):
    """B = sum_k a_k (t - s_k)^-alpha / Gamma(1 - alpha), for E = sum_k a_k E_alpha(|lambda| (t - s_k)^alpha).

    The a_k are scaled so that E ends within the tolerance, unless the bound `is_relative` to its growth.
    """

    def __init__(
        self, alpha: float, final_time: float, premises: Premises, amplification: float, is_relative: bool
    ) -> None:
        super().__init__(alpha, final_time, premises, amplification)
        self.rate, self._is_relative = -premises.rate, is_relative
        self._surplus: tuple[float, float] | None = None  # its amplitude and its rate
        self._most_surplus = self._tolerance * self.rate

    def add(self, term: Term) -> None:
        self._add(term, term.amplitude if self.terms else self._spend_on_growth(term))

    def bound(self, offset: float) -> float:
        return error_bound(self._alpha, self.terms, self.terms[-1].time, offset)

    def advance(self, width: float, end_time: float, lam: float, size: float) -> None:
        self._most_surplus = max(self._most_surplus, SURPLUS_SHARE_OF_SIZE * size * self.rate)

    def _growth_after(self, time: float) -> float:
        growth = float(growth_factor(self._alpha, self.rate, self._final_time - time))
        if growth > (MOST_RELATIVE_GROWTH if self._is_relative else MOST_GROWTH):
            raise failures.linear_growth(self._alpha, self.rate, self._final_time - time)
        # Rounding must not lift the bound above the tolerance.
        return 1.0 if self._is_relative else growth * (1 + 1e-13)

    def _steady_part(self, offsets: Array, lam: float) -> float:
        if not self._surplus:
            return 0.0
        amplitude, rate = self._surplus
        elapsed = (self.terms[-1].time - self.terms[0].time) + float(offsets.min())
        return min(amplitude * float(growth_factor(self._alpha, rate, elapsed)), self._most_surplus)

    def _spend_on_growth(self, first: Term) -> float:
        """Returns the amplitude left for the decaying part.

        A solution that grows like E soon has rounding errors above any decaying barrier. With a slightly
        higher rate r', E_alpha(r' t^alpha) / C stays below E on [0, T], and has the residual
        (r' - r) E_alpha(r' t^alpha) / C to spare.
        """
        span = self._final_time - first.time
        growth = float(growth_factor(self._alpha, self.rate, span))
        if growth < _STRONG_GROWTH:
            return first.amplitude
        # A run that is extended past its horizon has used this share up.
        if first.horizon == self._final_time:
            faster = self.rate * (1 + self._alpha / max(math.log(self._alpha * growth), 1))
            excess = float(growth_factor(self._alpha, faster, span)) / growth
            self._surplus = first.amplitude / 2 * (faster - self.rate) / excess, faster
        return first.amplitude / 2
