"""Follows g along a step's solution, between the samples of the residual."""

import math

import numpy as np
from numpy.typing import NDArray

from app.parallel import Comm, maximum, together
from app.problem.fields import ORIGIN, Formula, TimeField
from app.problem.times import Array, spread_times
from app.space.assembly.narrow_features import PLAIN_SHARE, Features
from app.space.assembly.nodal_loads import NodalLoad
from app.space.assembly.pulse_watches import COARSE_SCAN, FINE_NODES, FINE_SCAN, VALUES_AT_ONCE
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


class ReactionScan:
    """For one region's g. It scans a step as finely as the narrow features of g in u and in t require."""

    def __init__(self, comm: Comm, field: TimeField, load: NodalLoad, final_time: float) -> None:
        self._comm, self._field, self._load, self._final_time = comm, field, load, final_time
        is_formula = isinstance(field, Formula)
        self._points_in_time = 0
        if field.varies_in_time and not field.is_piecewise_constant:
            is_cheap = is_formula and comm.allreduce(load.x.shape[1]) <= FINE_NODES
            self._points_in_time = FINE_SCAN if is_cheap else COARSE_SCAN
        self._is_uniform = isinstance(field, Formula) and field.tree.variables <= {"u"}
        self._features = [Features(self._profiles)]
        # A formula's parts in u alone show a feature that acts only at some places or times.
        if isinstance(field, Formula) and not self._is_uniform:
            self._features += [Features(_Profile(part)) for part in field.parts_in_u()]
        self.narrowest = math.inf

    def __call__(self, path: Path, radius: float, barrier: float) -> tuple[Array, float]:
        """Fractions of the step to sample as well, and the least slope of the features near the solution."""
        rows = path.rows[:, self._load.nodes]
        with together(self._comm):
            spacing, is_near, slope = self._nearby_features(path, rows, radius, barrier)
        # No polynomial of the step is steeper than 1, or larger.
        speeds = np.abs(rows[1:]).sum(axis=0)
        plain = float(speeds.max(initial=0.0)) / (PLAIN_SHARE * max(self._features[0].span, radius))
        fine = float(speeds[is_near].max(initial=0.0)) / spacing
        plain, fine, sharpness, fall = maximum(self._comm, np.array([plain, fine, 1 / spacing, -slope]))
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

    def _nearby_features(
        self, path: Path, rows: Array, radius: float, barrier: float
    ) -> tuple[float, NDArray[np.bool_], float]:
        """On this rank: the spacing that they need, the nodes that meet them, and their least slope."""
        spacing, is_near, slope = math.inf, np.zeros(rows.shape[1], dtype=bool), math.inf
        if not rows.size:
            return spacing, is_near, slope
        u = path.method.regular.value @ rows
        low, high = np.minimum(u.min(axis=0), rows[0]) - radius, u.max(axis=0) + radius
        least_barrier = min(barrier, radius * path.method.derivative.pace(self._final_time))
        for features in self._features:
            negligible = (
                _NEGLIGIBLE * least_barrier / self._load.gain if features is self._features[0] else 0.0
            )
            features.cover(float(low.min()), float(high.max()), _LEAST_RADII * radius, negligible)
            for zone in features.zones:
                if (meets := (low <= zone.high) & (high >= zone.low)).any():
                    is_near |= meets
                    spacing = min(spacing, zone.spacing)
                    ends = np.maximum(low[meets], zone.low), np.minimum(high[meets], zone.high)
                    slope = min(slope, self._least_slope(path, meets, *ends, zone.spacing))
        return spacing, is_near, slope

    def _least_slope(
        self, path: Path, nodes: NDArray[np.bool_], low: Array, high: Array, spacing: float
    ) -> float:
        """Of g / capacity at each of the nodes, between its two values of u."""
        x, scales = self._load.x[:, nodes], self._load.per_capacity(np.ones(len(low)), nodes)
        if self._is_uniform and np.ptp(scales) == 0:
            x, low, high = x[:, :1], low.min(keepdims=True), high.max(keepdims=True)
        count = min(math.ceil(float((high - low).max()) / spacing) + 2, _MOST_POINTS)
        lowest, width = math.inf, max(VALUES_AT_ONCE // count, 1)
        for theta in (0.0, 0.5, 1.0) if self._field.varies_in_time else (1.0,):
            for first in range(0, len(low), width):
                some = slice(first, first + width)
                u = np.linspace(low[some], high[some], count)
                times = path.times(np.array([theta]))
                g = self._field.values(np.tile(x[:, some], count), times, u.reshape(1, -1)).reshape(u.shape)
                slopes = scales[: len(low)][some] * np.diff(g, axis=0) / np.diff(u, axis=0)
                lowest = min(lowest, float(np.fmin.reduce(slopes, axis=None, initial=np.inf)))
        return lowest

    def _departures(
        self, path: Path, rows: Array, nodes: NDArray[np.bool_], count: float, barrier: float
    ) -> Array:
        grid = ScanGrid(path.method, min(math.ceil(count), _MOST_POINTS))
        times, weights = path.times(grid.theta), value_weights(grid.theta, path.method.order)
        x, rows = self._load.x[:, nodes], rows[:, nodes]
        departures = grid.departures(np.empty((len(grid.theta), 0)))
        width = max(VALUES_AT_ONCE // len(grid.theta), 1)
        with together(self._comm):
            for first in range(0, x.shape[1], width):
                some = slice(first, first + width)
                values = self._field.values(x[:, some], times, weights @ rows[:, some])
                values = np.nan_to_num(values, nan=1e200, posinf=1e200, neginf=-1e200)
                departures = np.maximum(departures, grid.departures(values))
        return grid.worst(maximum(self._comm, departures), barrier / self._load.gain)

    def _profiles(self, u: Array) -> Array:
        """g at those values, for a few of this rank's nodes, each at another time."""
        x, count = self._load.x, 1 if self._is_uniform else _PROFILES
        by_position = np.argsort(x.sum(axis=0))
        nodes = by_position[np.linspace(0, len(by_position) - 1, count).astype(int)]
        times = spread_times(self._final_time, count)
        profiles = [
            self._field.values(
                np.repeat(x[:, [node]], len(u), axis=1), times.select(slice(i, i + 1)), u[None]
            )[0]
            for i, node in enumerate(nodes)
        ]
        is_same = all(np.array_equal(profile, profiles[0], equal_nan=True) for profile in profiles[1:])
        return np.array(profiles[:1] if is_same else profiles)


class _Profile:
    """A formula in u alone, as a function of an array."""

    def __init__(self, formula: Formula) -> None:
        self._formula = formula

    def __call__(self, u: Array) -> Array:
        return self._formula.values(np.broadcast_to(ORIGIN, (3, len(u))), None, u[None])
