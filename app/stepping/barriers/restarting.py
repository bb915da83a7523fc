"""The barrier for a constant lambda < 0 of the paper's section 5."""

import math

import numpy as np

from app.problem.times import Array
from app.stepping.barriers.steady import Barrier

_BISECTIONS = 48


class RestartingBarrier(Barrier):
    """Equation (5) with its negative lambda, and with a new term just before B would reach 0."""

    @property
    def _depth(self) -> float:
        """How low B may fall, over |lambda| E. It is higher for tight tolerances, to stay above rounding."""
        return min(max(2e-5, 2e-11 / self._tolerance), 0.1)

    def allowed_in_history(self, derivative: int, elapsed: float) -> float:
        return self._depth * super().allowed_in_history(derivative, elapsed)

    def runs_out(self, length: float) -> float | None:
        lam = self.parameters.lam
        least = -self.parameters.rate * self.level * self._depth

        def is_positive(offset: float) -> bool:
            return bool(self.at(np.array([offset]), lam)[0] > least)

        if is_positive(length):
            return None
        low, high = math.log(1e-300), math.log(length)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if is_positive(math.exp(middle)) else (low, middle)
        return math.exp(low)

    def _extra(self, offsets: Array, lam: float) -> float:
        return self._total * self.parameters.rate
