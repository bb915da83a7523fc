"""Time as a pair: a breakpoint and an offset from it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[np.floating[Any]]


class Times(NamedTuple):
    """The instants origin + offsets, inside the piece (origin, end].

    The first step after a jump can be 1e-100 long, and one double cannot hold 1/3 + 1e-100.
    """

    origin: float
    offsets: Array
    end: float = math.inf

    def since(self, instant: float) -> Array:
        """The differences t - instant, which are exactly the offsets when the instant is the origin."""
        return (self.origin - instant) + self.offsets

    def inside(self) -> Array:
        """The absolute times, clipped to lie strictly inside (origin, end), and so never on a jump."""
        first, last = math.nextafter(self.origin, math.inf), math.nextafter(self.end, -math.inf)
        return np.maximum(np.minimum(self.origin + self.offsets, last), first)

    def select(self, which: NDArray[np.bool_] | slice) -> "Times":
        return Times(self.origin, self.offsets[which], self.end)

    def only(self, index: int) -> "Times":
        return self.select(slice(index, index + 1))


def single_time(t: float | None) -> Times | None:
    return None if t is None else Times(0.0, np.array([t]))


def spread_times(final_time: float, count: int) -> Times:
    """`count` evenly spaced times in (0, T) that avoid round numbers, where formulas tend to be singular."""
    return Times(0.0, final_time * (np.arange(count) + 0.381966) / max(count, 1), final_time)


def first_instant(final_time: float) -> Times:
    """The single time 1e-30 T, at which data have their limits from the right at t = 0."""
    return Times(0.0, np.array([1e-30 * final_time]))


def snapped(times: Sequence[float], landmarks: Sequence[float]) -> list[float]:
    """Each time, or the one of the sorted landmarks that it differs from only by rounding.

    So 0.3333333333333334 means a jump at 1/3, and 0.1 * 7 a sample at 0.7.
    """
    given, known = np.array(times, dtype=float), np.array([*landmarks, np.inf])
    nearest = known[known.searchsorted(given * (1 - 1e-15))]
    return list(map(float, np.where(nearest <= given * (1 + 1e-15), nearest, given)))
