"""Finds narrow features of the nonlinear term g along u: bumps and dips that ordinary samples would miss."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from app.errors import InputError
from app.problem.times import Array

# Two points across a feature of 1e-4 of the range.
_POINTS_PER_RANGE = 20_000
# Wider features than this share of the range are met by a plain scan of the step.
PLAIN_SHARE = 0.01
# A kink, a jump or a cusp gives fourth differences at most this much above those beside it.
_HIDDEN = 10.0
# A feature shows as hidden from a stride of 4 to 8 widths on, and needs two samples per width.
_SAMPLES_PER_STRIDE = 16
_FINEST_PHASES = 8

type Profiles = Callable[[Array], Array]


class Zone(NamedTuple):
    """A range of u in which g has narrow features, and a spacing of samples that resolves them."""

    low: float
    high: float
    spacing: float


class FeatureScan:
    """Scans g for narrow features, ahead of the values of u reached so far, and lists `zones`. Rank-local."""

    def __init__(self, profiles: Profiles) -> None:
        """`profiles(u)` gives g at the values u, with a row for each of a few places and times."""
        self._profiles = profiles
        self._scanned: tuple[float, float] | None = None
        self._low, self._high = math.inf, -math.inf
        self.zones: list[Zone] = []

    def cover(self, low: float, high: float, least_span: float, negligible: float) -> None:
        """Extends the scan to include low <= u <= high. Features no higher than `negligible` are ignored."""
        self._low, self._high = min(self._low, low), max(self._high, high)
        span = max(self._high - self._low, least_span, 1e-8 * max(abs(low), abs(high)))
        first, last = self._scanned or (math.inf, -math.inf)
        if first <= low and high <= last:
            return
        try:
            wanted = (low - span if low < first else first, high + span if high > last else last)
            self._scan(wanted, span, 40 * PLAIN_SHARE * span, negligible)
        except InputError:  # a callable may refuse values that no solution takes
            self._scan((min(low, first), max(high, last)), span, 0.0, negligible)

    def _scan(self, wanted: tuple[float, float], span: float, margin: float, negligible: float) -> None:
        stretches = [wanted]
        if self._scanned and margin:
            stretches = [(wanted[0], self._scanned[0]), (self._scanned[1], wanted[1])]
        for low, high in stretches:
            if high > low:
                count = math.ceil(_POINTS_PER_RANGE * (high - low + 2 * margin) / span)
                u = np.linspace(low - margin, high + margin, count + 1)
                with np.errstate(all="ignore"):
                    self.zones += _zones(u, self._profiles(u), negligible)
        self._scanned = wanted


def _zones(u: Array, profiles: Array, negligible: float) -> list[Zone]:
    found = [zone for profile in profiles for zone in _hidden(u, profile, negligible)]
    if not found or len(profiles) == 1:
        return found
    # What moves with x or t may lie between, or beside, the places where it was seen.
    low, high = min(zone.low for zone in found), max(zone.high for zone in found)
    return [Zone(1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low, min(zone.spacing for zone in found))]


def _hidden(u: Array, g: Array, negligible: float) -> list[Zone]:
    """The zones in which a fourth difference of g(u) far exceeds those on a grid shifted by half a stride."""
    zones: list[Zone] = []
    stride, spacing = 2, float(u[1] - u[0])
    noise = negligible + 1e-13 * float(np.abs(g[np.isfinite(g)]).max(initial=0.0))
    while stride < 8 * PLAIN_SHARE * _POINTS_PER_RANGE and 8 * stride < len(u):
        skip = max(stride // _FINEST_PHASES, 1)
        values, step = g[::skip], stride // skip
        differences = values
        for _ in range(4):
            differences = differences[step:] - differences[:-step]
        differences, half = np.abs(differences), step // 2
        beside = np.maximum(differences[:-step], differences[step:])
        beside = np.maximum(beside[: -2 * step], beside[2 * step :]).clip(min=beside[step:-step])
        middle = slice(3 * half, 3 * half + len(beside))
        level = np.abs(values[2 * step :][middle])
        places = u[::skip][2 * step :][middle][differences[middle] > _HIDDEN * beside + noise + 1e-9 * level]
        for zone in zones:
            places = places[(places < zone.low) | (places > zone.high)]
        width = stride * spacing
        for group in np.split(places, np.flatnonzero(np.diff(places) > 2 * width) + 1) if len(places) else ():
            zones.append(Zone(group[0] - width, group[-1] + width, width / _SAMPLES_PER_STRIDE))
        stride *= 2
    return zones
