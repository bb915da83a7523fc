"""Scans the nonlinear term g along a step's solution, for what the samples of the residual would miss."""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from app.linear_algebra import by_species
from app.parallel import Comm, maximum, together
from app.problem.fields import ORIGIN, Field
from app.problem.times import Array, spread_times
from app.space.assembly.narrow_features import PLAIN_SHARE, FeatureScan
from app.space.assembly.pulse_watches import COARSE_SCAN, FINE_NODES, FINE_SCAN, VALUES_AT_ONCE
from app.space.assembly.reactions import Part
from app.stepping.collocation import value_weights
from app.stepping.protocols import Path
from app.stepping.scan import POINTS_FOR_A_CUSP, ScanGrid

# Places and times at which a g that depends on them is scanned along u.
_PROFILES = 5
_MOST_POINTS = 200_000
# The range of u counts as at least this many radii, so that a run from rest starts with a useful scan.
_LEAST_RADII = 100
# Of the barrier: what a feature may add to the residual unseen.
_NEGLIGIBLE = 1e-3

type Mask = NDArray[np.bool_]


class ReactionScan:
    """Scans one part of g over a step, as finely as its narrow features in u and in t require.

    With several species, it finds features in u only in a formula's parts that depend on a single species.
    """

    def __init__(self, comm: Comm, part: Part, unit_radii: Array, final_time: float) -> None:
        """`unit_radii` turn a radius in the norm into one for each species."""
        self._comm, (self._species, field, load), self._final_time = comm, part, final_time
        self._field, self._load, self._unit_radii = field, load, unit_radii
        self._points_in_time = 0
        if field.varies_in_time and not field.is_piecewise_constant:
            is_cheap = field.is_cheap and comm.allreduce(load.x.shape[1]) <= FINE_NODES
            self._points_in_time = FINE_SCAN if is_cheap else COARSE_SCAN
        is_alone = len(unit_radii) == 1
        self._is_uniform = is_alone and not field.may_depend_on("xyzt")
        self._whole = FeatureScan(self._profiles) if is_alone else None
        self._features = [(0, self._whole)] if self._whole else []
        # A formula's parts in u alone show a feature that acts only at some places or times.
        if not self._is_uniform:
            parts = [(one, part) for one in field.unknowns for part in field.parts_in_u(one)]
            self._features += [(one, FeatureScan(partial(_profile, part))) for one, part in parts]
        self._low, self._high = np.full((2, len(unit_radii)), np.inf) * [[1], [-1]]  # of each species so far
        self.narrowest = math.inf  # as a norm

    def __call__(self, path: Path, radius: float, barrier: float) -> tuple[Array, float]:
        """Fractions of the step to sample as well, and the least slope of the features near the solution."""
        rows = by_species(path.rows, len(self._unit_radii))[..., self._load.nodes]
        radii = radius * self._unit_radii
        with together(self._comm):
            spacings, is_near, slope = self._nearby(path, rows, radii, barrier)
        # No polynomial of the step is steeper than 1, or larger.
        speeds = np.abs(rows[:, 1:]).sum(axis=1)
        spans = speeds.max(axis=1, initial=0.0) / (PLAIN_SHARE * np.maximum(self._high - self._low, radii))
        plain = spans[self._field.unknowns].max(initial=0.0)
        fine = (speeds[:, is_near].max(axis=1, initial=0.0) / spacings).max()
        sharpness = (self._unit_radii / spacings).max()
        plain, fine, sharpness, fall = maximum(self._comm, np.array([plain, fine, sharpness, -slope]))
        self.narrowest = min(self.narrowest, 1 / sharpness) if sharpness else self.narrowest
        regular = len(path.method.regular.theta)
        count = max(self._points_in_time * path.width / self._final_time, plain if plain > regular / 2 else 0)
        count = max(count, POINTS_FOR_A_CUSP if self._field.hides_jumps else 0)
        suspects: list[Array] = [np.empty(0)]
        if count >= 4:
            suspects.append(self._departures(path, rows, np.ones_like(is_near), count, barrier))
        if fine > max(count, 4):
            suspects.append(self._departures(path, rows, is_near, fine, barrier))
        return np.concatenate(suspects), -float(fall)

    def _nearby(self, path: Path, rows: Array, radii: Array, barrier: float) -> tuple[Array, Mask, float]:
        """For features of g near the solution on this rank: spacing by species, nodes, and least slope."""
        spacings, is_near, slope = np.full(len(rows), np.inf), np.zeros(rows.shape[2], dtype=bool), math.inf
        if not rows.size:
            return spacings, is_near, slope
        u = path.method.regular.value @ rows
        lows, highs = np.minimum(u.min(axis=1), rows[:, 0]) - radii[:, None], u.max(axis=1) + radii[:, None]
        self._low = np.minimum(self._low, lows.min(axis=1))
        self._high = np.maximum(self._high, highs.max(axis=1))
        for species, features in self._features:
            low, high, radius = lows[species], highs[species], float(radii[species])
            least_barrier = min(barrier, radius * path.method.least_symbol(self._final_time))
            negligible = _NEGLIGIBLE * least_barrier / self._load.gain if features is self._whole else 0.0
            features.cover(float(low.min()), float(high.max()), _LEAST_RADII * radius, negligible)
            for zone in features.zones:
                if (meets := (low <= zone.high) & (high >= zone.low)).any():
                    is_near |= meets
                    spacings[species] = min(spacings[species], zone.spacing)
                    ends = np.maximum(low[meets], zone.low), np.minimum(high[meets], zone.high)
                    slope = min(slope, self._least_slope(path, rows, meets, species, ends, zone.spacing))
        return spacings, is_near, slope

    def _least_slope(
        self, path: Path, rows: Array, nodes: Mask, species: int, ends: tuple[Array, Array], spacing: float
    ) -> float:
        """The least d(g / capacity)/du at the nodes for a species between `ends`; -|slope| if not g's own."""
        (low, high), x = ends, self._load.x[:, nodes]
        scales = self._load.per_capacity(np.ones(len(low)), nodes)
        if self._is_uniform and np.ptp(scales) == 0:
            x, low, high = x[:, :1], low.min(keepdims=True), high.max(keepdims=True)
        count = min(math.ceil(float((high - low).max()) / spacing) + 2, _MOST_POINTS)
        lowest, width = math.inf, max(VALUES_AT_ONCE // count, 1)
        is_steady = not self._field.varies_in_time and len(rows) == 1
        for theta in np.array([[1.0]] if is_steady else [[0.0], [0.5], [1.0]]):
            others = (value_weights(theta, path.method.order) @ rows[..., nodes])[..., : len(low)]
            for first in range(0, len(low), width):
                some = slice(first, first + width)
                u, states = np.linspace(low[some], high[some], count), np.tile(others[..., some], count)
                states[species] = u.ravel()
                g = self._field.values(np.tile(x[:, some], count), path.times(theta), states).reshape(u.shape)
                slopes = scales[: len(low)][some] * np.diff(g, axis=0) / np.diff(u, axis=0)
                if species != self._species:
                    slopes = -np.abs(slopes) * (self._unit_radii[species] / self._unit_radii[self._species])
                lowest = min(lowest, float(np.fmin.reduce(slopes, axis=None, initial=np.inf)))
        return lowest

    def _departures(self, path: Path, rows: Array, nodes: Mask, count: float, barrier: float) -> Array:
        grid = ScanGrid(path.method, min(math.ceil(count), _MOST_POINTS))
        times, weights = path.times(grid.theta), value_weights(grid.theta, path.method.order)
        x, rows = self._load.x[:, nodes], rows[..., nodes]
        departures = grid.departures(np.empty((len(grid.theta), 0)))
        width = max(VALUES_AT_ONCE // len(grid.theta), 1)
        with together(self._comm):
            for first in range(0, x.shape[1], width):
                some = slice(first, first + width)
                values = self._field.values(x[:, some], times, weights @ rows[..., some])
                values = np.nan_to_num(values, nan=1e200, posinf=1e200, neginf=-1e200)
                departures = np.maximum(departures, grid.departures(values))
        return grid.worst(maximum(self._comm, departures), barrier / self._load.gain)

    def _profiles(self, u: Array) -> Array:
        """g at the values u, with a row for each of a few of this rank's nodes, each at another time."""
        x, count = self._load.x, 1 if self._is_uniform else _PROFILES
        by_position = np.argsort(x.sum(axis=0))
        nodes = by_position[np.linspace(0, len(by_position) - 1, count).astype(int)]
        times = spread_times(self._final_time, count)
        profiles = [
            self._field.values(np.repeat(x[:, [node]], len(u), axis=1), times.only(i), u[None])[0]
            for i, node in enumerate(nodes)
        ]
        is_same = all(np.array_equal(profile, profiles[0], equal_nan=True) for profile in profiles[1:])
        return np.array(profiles[:1] if is_same else profiles)


def _profile(part: Field, u: Array) -> Array:
    """The values at u of a function of u alone, as one row."""
    return part.values(np.broadcast_to(ORIGIN, (3, len(u))), None, u[None])
