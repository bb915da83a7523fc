"""Looks between a step's samples for what they would miss, such as a narrow pulse."""

import math
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from app.problem.times import Array, Times, spread_times
from app.stepping.collocation import Collocation
from app.stepping.protocols import Forcing, Watch
from app.stepping.settings import IntegrationSettings

_WORTH_A_SAMPLE = 0.02  # of the barrier
_MOST_SWITCHES = 4
POINTS_FOR_A_CUSP = 64


@lru_cache(maxsize=32)
def _smooth_fit(method: Collocation) -> tuple[int, Array]:
    degree = method.order + 3
    return degree, np.linalg.pinv(chebvander(2 * method.regular.theta - 1, degree))


class ScanGrid:
    """A dense grid on a step, as fractions `theta`: the regular samples, then `count` equally spaced ones."""

    def __init__(self, method: Collocation, count: int) -> None:
        self._method = method
        self._dense = spread_times(1.0, count).offsets
        self.theta = np.concatenate([method.regular.theta, self._dense])
        degree, self._fit = _smooth_fit(method)
        self._polynomials = chebvander(2 * self._dense - 1, degree)

    def departures(self, values: Array) -> Array:
        """How far any column strays from a smooth fit to its regular samples: a row up, and a row down."""
        regular = self._fit.shape[1]
        strays = values[regular:] - self._polynomials @ (self._fit @ values[:regular])
        return np.array([strays.max(axis=1, initial=0.0), -strays.min(axis=1, initial=0.0)])

    def worst(self, departures: Array, least_barrier: float) -> Array:
        """In each gap between collocation points, the fractions with the largest departures that matter."""
        edges = np.searchsorted(self._dense, [0, *self._method.points])
        chosen = []
        for departure in departures:
            worst = [low + int(departure[low:high].argmax()) for low, high in pairwise(edges) if high > low]
            chosen += [index for index in worst if departure[index] > _WORTH_A_SAMPLE * least_barrier]
        return self._dense[chosen]


class Scanner:
    """Finds the instants in a step at which the data call for more samples of the residual."""

    def __init__(self, settings: IntegrationSettings, forcing: Forcing) -> None:
        method, switches = settings.method, settings.switches
        self._method, self._watches, self._final_time = method, forcing.watches, settings.final_time
        self._switches = np.array([*switches, math.inf])
        # A kink that nobody has announced gives the residual a cusp, however short the step.
        self._least_points = POINTS_FOR_A_CUSP if settings.hides_jumps else 0
        # A grid of so few points is no finer than the residual's own samples.
        self._sampled_points = 1 / float(np.diff(np.sort(method.regular.theta), prepend=0.0).max())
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
            if count > self._sampled_points:
                suspects.append(self._departures(watch, piece, start, width, count, least_barrier))
        return np.unique(np.concatenate(suspects))

    def _departures(
        self, watch: Watch, piece: Times, start: float, width: float, count: int, least_barrier: float
    ) -> Array:
        grid = ScanGrid(self._method, count)
        departures = grid.departures(watch(piece._replace(offsets=start + width * grid.theta)))
        return grid.worst(departures, least_barrier)
