"""Locates a jump in data that can only be evaluated, which sharpens the paper's section 4."""

import math
from collections.abc import Callable

import numpy as np

from app.problem.times import Array, Times

_CELLS = 16


def locate_jump(
    data: Callable[[Times], Array],
    norms: Callable[[Array], Array],
    window: tuple[float, float],
    piece_end: float,
    least_size: float,
) -> float | None:
    """The time of a jump of at least that size in the window, to adjacent doubles, if there is one.

    Third differences point at a jump at any scale, and fade quickly on zooming into anything smooth.
    """

    def sample(times: Array) -> Array:
        origin = math.nextafter(float(times[0]), -math.inf)
        return data(Times(origin, times - origin, piece_end))

    low, high = window
    while high - low > 2 * _CELLS * math.ulp(high):
        times = np.linspace(low, high, _CELLS + 1)
        roughness = norms(np.diff(sample(times), n=3, axis=0))
        peak = int(roughness.argmax())
        if roughness[peak] < least_size:
            return None
        low, high = float(times[max(peak - 1, 0)]), float(times[min(peak + 4, _CELLS)])
    doubles = [low]
    while doubles[-1] < high:
        doubles.append(math.nextafter(doubles[-1], math.inf))
    if len(doubles) < 2:
        return None
    changes = norms(np.diff(sample(np.array(doubles)), axis=0))
    peak = int(changes.argmax())
    # Data that are merely steep, or rounded, change alike from each double to the next.
    if changes[peak] < least_size or (len(changes) > 2 and changes[peak] < 2 * np.median(changes)):
        return None
    # Either double is right. The rounder one is what the user wrote, whichever side they made continuous.
    return min(doubles[peak + 1], doubles[peak], key=lambda time: len(repr(time)))
