"""Looks between a step's samples for what they would miss, such as a narrow pulse."""

import math
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from app.problem.times import Array, Times
from app.stepping.collocation import Collocation
from app.stepping.protocols import Forcing

_WORTH_A_SAMPLE = 0.02  # of the barrier
_MOST_SWITCHES = 4


@lru_cache(maxsize=32)
def _smooth_fit(method: Collocation) -> tuple[int, Array]:
    degree = method.order + 3
    return degree, np.linalg.pinv(chebvander(2 * method.regular.theta - 1, degree))


class Scanner:
    def __init__(
        self, method: Collocation, forcing: Forcing, final_time: float, switches: list[float]
    ) -> None:
        """`switches` are switching times of formulas that the stepping has not been told about."""
        self._method, self._forcing = method, forcing
        self._spacing = final_time / forcing.scan_points if forcing.scan_points else math.inf
        self._switches = np.array([*switches, math.inf])
        self.is_idle = not (forcing.scan_points or switches)

    def suspects(self, piece: Times, start: float, width: float, least_barrier: float) -> Array:
        """Fractions of the step at which to sample the residual as well."""
        first = int(self._switches.searchsorted(piece.origin + start))
        ahead = (self._switches[first : first + _MOST_SWITCHES + 1] - piece.origin - start) / width
        edges = np.append(ahead[(ahead > 0) & (ahead < 1)], 1.0)
        between = (edges[:-1] + edges[1:]) / 2
        if width < 4 * self._spacing:
            return between
        return np.concatenate([between, self._departures(piece, start, width, least_barrier)])

    def _departures(self, piece: Times, start: float, width: float, least_barrier: float) -> Array:
        """In each gap between collocation points, where the data stray most from a smooth fit."""
        method = self._method
        count = math.ceil(width / self._spacing)
        # An irrational phase keeps the grid off the zeros of round frequencies.
        theta = (np.arange(count) + 0.381966) / count
        regular = method.regular.theta
        values = self._forcing.watched(
            piece._replace(offsets=start + width * np.concatenate([regular, theta]))
        )
        degree, fit = _smooth_fit(method)
        smooth = chebvander(2 * theta - 1, degree) @ (fit @ values[: len(regular)])
        departure = np.abs(values[len(regular) :] - smooth).max(axis=1)
        edges = np.searchsorted(theta, [0, *method.points])
        worst = [low + int(departure[low:high].argmax()) for low, high in pairwise(edges) if high > low]
        return theta[[index for index in worst if departure[index] > _WORTH_A_SAMPLE * least_barrier]]
