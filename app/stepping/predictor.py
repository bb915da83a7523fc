"""The first guess for a nonlinear step, from a polynomial that is known on it or just before it."""

import numpy as np

from app.problem.times import Array
from app.stepping.collocation import Collocation, value_weights


class Predictor:
    """Holds U on one step of the present piece, and continues it past that step along its mean slope."""

    def __init__(self, method: Collocation) -> None:
        self._method, self._start, self._width = method, 0.0, 0.0
        self._increments: Array | None = None

    def take(self, start: float, width: float, increments: Array) -> None:
        """Remembers the step from that offset. Its increments may be of any order."""
        self._start, self._width, self._increments = start, width, increments

    def forget(self) -> None:
        self._increments = None

    def __call__(self, start: float, width: float) -> Array | None:
        """A guess of the increments on the step from that offset; None if nothing is known."""
        if self._increments is None:
            return None
        theta = (start - self._start + width * np.r_[0, self._method.points]) / self._width
        weights = value_weights(np.minimum(theta, 1.0), len(self._increments))[:, 1:]
        weights[:, 0] = theta
        return self._method.from_values @ (weights[1:] - weights[0]) @ self._increments
