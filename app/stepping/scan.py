"""Looks between a step's samples for what they would miss, such as a narrow pulse."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from app.problem.times import Array, Times
from app.stepping.collocation import Collocation
from app.stepping.protocols import Forcing, Watch

_WORTH_A_SAMPLE = 0.02  # of the barrier
_MOST_SWITCHES = 4
_POINTS_FOR_A_CUSP = 64


@lru_cache(maxsize=32)
def _smooth_fit(method: Collocation) -> tuple[int, Array]:
    degree = method.order + 3
    return degree, np.linalg.pinv(chebvander(2 * method.regular.theta - 1, degree))


class Scanner:
    def __init__(
        self,
        method: Collocation,
        forcing: Forcing,
        final_time: float,
        switches: Sequence[float],
        hides_jumps: bool,
    ) -> None:
        """`switches` are switching times of formulas that the stepping has not been told about."""
        self._method, self._watches, self._final_time = method, forcing.watches, final_time
        self._switches = np.array([*switches, math.inf])
        # A kink that nobody has announced gives the residual a cusp, however short the step.
        self._least_points = _POINTS_FOR_A_CUSP if hides_jumps else 0
        self.is_idle = not (self._watches or switches)

    def suspects(self, piece: Times, start: float, width: float, least_barrier: float) -> Array:
        """Fractions of the step at which to sample the residual as well."""
        first = int(self._switches.searchsorted(piece.origin + start))
        ahead = (self._switches[first : first + _MOST_SWITCHES + 1] - piece.origin - start) / width
        at = ahead[(ahead > 0) & (ahead < 1)]
        gaps = np.diff(at, append=1.0)
        suspects = [at, at + 1e-9 * gaps, at + gaps / 2]
        for watch in self._watches:
            count = max(math.ceil(watch.scan_points * width / self._final_time), self._least_points)
            if count >= 4:
                suspects.append(self._departures(watch, piece, start, width, count, least_barrier))
        return np.unique(np.concatenate(suspects))

    def _departures(
        self, watch: Watch, piece: Times, start: float, width: float, count: int, least_barrier: float
    ) -> Array:
        """In each gap between collocation points, where the data stray most from a smooth fit, up
        and down.
        """
        method = self._method
        # An irrational phase keeps the grid off the zeros of round frequencies.
        theta = (np.arange(count) + 0.381966) / count
        regular = method.regular.theta
        values = watch(piece._replace(offsets=start + width * np.concatenate([regular, theta])))
        degree, fit = _smooth_fit(method)
        departures = values[len(regular) :] - chebvander(2 * theta - 1, degree) @ (
            fit @ values[: len(regular)]
        )
        gaps = [
            (low, high) for low, high in pairwise(np.searchsorted(theta, [0, *method.points])) if high > low
        ]
        chosen = []
        for departure in (departures.max(axis=1), -departures.min(axis=1)):
            worst = [low + int(departure[low:high].argmax()) for low, high in gaps]
            chosen += [index for index in worst if departure[index] > _WORTH_A_SAMPLE * least_barrier]
        return theta[chosen]
