"""The Mittag-Leffler barrier, for a constant lambda < 0."""

import math
from collections.abc import Sequence

from app.problem.derivative import Derivative
from app.problem.times import Array
from app.stepping import failures
from app.stepping.barriers.parameters import BarrierParameters
from app.stepping.barriers.steady import Barrier
from app.stepping.growth import MOST_GROWTH, MOST_RELATIVE_GROWTH, error_bound, growth_factor
from app.stepping.steps import Term

# Beyond this growth of the bound, half of the first term is spent on a barrier that grows with it.
STRONG_GROWTH = 20.0
# That part stops at the tolerance, or at this share of the solution. Its only job is to clear rounding.
SURPLUS_SHARE_OF_SIZE = 1e-6


class GrowingBarrier(Barrier):
    """B = sum_k a_k D phi(t - s_k), for E = sum_k a_k E_alpha(|lambda| (t - s_k)^alpha).

    The a_k are scaled so that E ends within the tolerance, unless the bound `is_relative` to its growth.
    """

    def __init__(
        self,
        derivatives: Sequence[Derivative],
        final_time: float,
        parameters: BarrierParameters,
        amplification: float,
        is_relative: bool,
    ) -> None:
        super().__init__(derivatives, final_time, parameters, amplification)
        (self._derivative,) = derivatives
        self.rate, self._is_relative = -parameters.rate, is_relative
        self._surplus: tuple[float, float] | None = None  # its logarithm at the start, and its exponent
        self._most_surplus = self._tolerance * self.rate

    def add(self, term: Term) -> None:
        self._add(term, term.amplitude if self.terms else self._spend_on_growth(term))

    def bound(self, offset: float) -> float:
        return error_bound(self._derivative, self.terms, self.terms[-1].time, offset)

    def advance(self, width: float, end_time: float, lam: float, size: float) -> None:
        self._most_surplus = max(self._most_surplus, SURPLUS_SHARE_OF_SIZE * size * self.rate)

    def _growth_after(self, time: float) -> float:
        growth = float(growth_factor(self._derivative, self.rate, self._final_time - time))
        if growth > (MOST_RELATIVE_GROWTH if self._is_relative else MOST_GROWTH):
            raise failures.linear_growth(self._derivative, self.rate, self._final_time - time)
        # Rounding must not lift the bound above the tolerance.
        return 1.0 if self._is_relative else growth * (1 + 1e-13)

    def _extra(self, offsets: Array, lam: float) -> float:
        if not self._surplus:
            return 0.0
        logarithm, exponent = self._surplus
        elapsed = (self.terms[-1].time - self.terms[0].time) + float(offsets.min())
        return min(math.exp(logarithm + exponent * elapsed), self._most_surplus)

    def _spend_on_growth(self, first: Term) -> float:
        """Spends half of the first term on a growing part of B if needed, and returns the amplitude left.

        A solution that grows like E soon has rounding errors above any decaying barrier. E is at least
        exp(z t), where symbol(z) = r. So W = exp((z + 1 / T) t - 1) stays below E on [0, T], and has the
        residual (symbol(z + 1 / T) - r) W to spare.
        """
        derivative, span = self._derivative, self._final_time - first.time
        if float(growth_factor(derivative, self.rate, span)) < STRONG_GROWTH:
            return first.amplitude
        # A run that is extended past its horizon has used this share up.
        if first.horizon == self._final_time:
            exponent = 1 / derivative.time_of(self.rate) + 1 / span
            spare = derivative.symbol_at(1 / exponent) - self.rate
            self._surplus = math.log(first.amplitude / 2) + math.log(spare) - 1, exponent
        return first.amplitude / 2
