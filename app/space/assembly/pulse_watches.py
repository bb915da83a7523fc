"""Cheap scalar views of the data, in which the stepping looks for narrow pulses."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from app.parallel import Comm, greatest, summed, together
from app.problem.fields import ORIGIN, Field, Formula
from app.problem.times import Array, Times, spread_times
from app.space.assembly.nodal_loads import NodalLoad

# The fine scan puts four points across a pulse of width 1e-4 T. It is affordable for formulas at a few
# thousand nodes; the coarse scan covers every node, and callables.
FINE_SCAN, COARSE_SCAN = 40_000, 2_000
FINE_NODES, _FEW_PLACES = 2500, 250
_SUMS = 8
_ANY_DEPARTURE = 1e100
VALUES_AT_ONCE = 500_000

type View = Callable[[Times], Array]
type Values = Callable[[Array, Times], Array]


class Watch:
    """Scalar functions of time (views of the data) that share one scan of `scan_points` times per run."""

    def __init__(self, scan_points: int) -> None:
        self.scan_points = scan_points
        self.views: list[View] = []

    def __call__(self, times: Times) -> Array:
        values = np.concatenate([view(times) for view in self.views], axis=1)
        # The samples that this leads to will name what is not finite.
        return np.nan_to_num(values, nan=1e200, posinf=1e200, neginf=-1e200)


class Watches:
    """The scans for pulses in one forcing: a fine one, a coarse one, and those of g and the coefficients."""

    def __init__(self, comm: Comm, final_time: float) -> None:
        self._comm, self._final_time = comm, final_time
        self._fine, self._coarse = Watch(FINE_SCAN), Watch(COARSE_SCAN)
        self._parts: list[Watch] = []

    @property
    def active(self) -> list[Watch]:
        return [watch for watch in (self._fine, self._coarse, *self._parts) if watch.views]

    def add_factor(self, factor: Field, gain: float) -> None:
        if not factor.is_piecewise_constant:
            watch = self._fine if factor.is_cheap else self._coarse
            watch.views.append(lambda times: gain * factor.values(ORIGIN, times))

    def add_all(self, other: "Watches", gain: float) -> None:
        for watch in other.active:
            self._add_watch(watch.scan_points, watch, gain)

    def add_time_parts(self, field: Field) -> None:
        """Watches the parts in t of g or a coefficient. Their effect depends on u, so any pulse counts."""
        for part in field.time_parts():
            if not part.is_piecewise_constant:
                self._add_watch(FINE_SCAN, partial(part.values, ORIGIN), _ANY_DEPARTURE)

    def add_hidden(self, values: Values, x: Array, is_cheap: bool) -> None:
        """Watches a coefficient at some of the points x, for pulses that no part in t alone shows."""
        count, order = self._comm.allreduce(x.shape[1]), np.random.default_rng(0).permutation(x.shape[1])
        for scan_points, most in ((COARSE_SCAN, FINE_NODES), (FINE_SCAN, _FEW_PLACES))[: 1 + is_cheap]:
            some = x[:, order[:: math.ceil(count / most) or 1]]
            self._add_watch(scan_points, self._random_sums(values, some, 1.0), _ANY_DEPARTURE)

    def _add_watch(self, scan_points: int, view: View, gain: float) -> None:
        self._parts.append(Watch(scan_points))
        self._parts[-1].views.append(lambda times: gain * view(times))

    def add_field(self, field: Field, load: NodalLoad, gain: float) -> None:
        if not field.varies_in_time or field.is_piecewise_constant:
            return
        count, gain = load.x.shape[1], gain * load.gain
        stride = math.ceil(self._comm.allreduce(count) / FINE_NODES) or 1
        if not field.is_cheap or stride > 1:
            self._coarse.views.append(self._random_sums(field.values, load.x, gain))
        if field.is_cheap:
            some = np.random.default_rng(0).permutation(count)[::stride]
            self._fine.views.append(self._random_sums(field.values, load.x[:, some], gain))
            # Its parts in t alone show a pulse that misses those nodes.
            for part in field.time_parts() if stride > 1 else ():
                self._add_part(part, field.values, load.x, gain)

    def _random_sums(self, values: Values, x: Array, gain: float) -> View:
        """A view of a few randomly weighted sums over the points x, which show a pulse at any one point."""
        random, count = np.random.default_rng(self._comm.rank), x.shape[1]
        weights = np.zeros((count, _SUMS))
        sizes = gain * random.uniform(0.5, 1.5, count) * random.choice([-1, 1], count)
        weights[np.arange(count), np.arange(count) % _SUMS] = sizes
        rows = max(VALUES_AT_ONCE // max(count, 1), 16)

        def view(times: Times) -> Array:
            chunks = (times.select(slice(i, i + rows)) for i in range(0, len(times.offsets), rows))
            with together(self._comm):
                sums = np.concatenate([values(x, chunk) @ weights for chunk in chunks])
            return summed(self._comm, sums)

        return view

    def _add_part(self, part: Formula, values: Values, x: Array, gain: float) -> None:
        grid = spread_times(self._final_time, FINE_SCAN)
        series = np.nan_to_num(part.values(ORIGIN, grid)[:, 0], posinf=0, neginf=0)
        extremes = Times(0.0, grid.offsets[[series.argmin(), series.argmax()]])
        size = greatest(self._comm, np.abs(np.nan_to_num(values(x, extremes), posinf=0, neginf=0)))
        if size > 0 and np.ptp(series) > 0:
            self.add_factor(part, gain * size / float(np.ptp(series)))
