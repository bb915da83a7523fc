"""The paper's barrier for a constant lambda < 0."""

import math

import numpy as np

from app.problem.times import Array
from app.stepping.barriers.steady import Barrier

_BISECTIONS = 48


class RestartingBarrier(Barrier):
    """The generalized barrier with its negative steady part, and a new term just before it reaches 0."""

    @property
    def _depth(self) -> float:
        """How far B may fall, relative to |lambda| E. Tight tolerances stop early, above rounding errors."""
        return min(max(2e-5, 2e-11 / self._tolerance), 0.1)

    def allowed_in_history(self, alpha: float, elapsed: float, age: float) -> float:
        return self._depth * super().allowed_in_history(alpha, elapsed, age)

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
