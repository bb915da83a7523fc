"""Cheap scalar views of the data, in which the stepping looks for narrow pulses."""

from collections.abc import Callable

import numpy as np

from app.parallel import Comm, greatest, together
from app.problem.fields import ORIGIN, Formula, PythonFunction, TimeField
from app.problem.times import Array, Times
from app.space.nodal import NodalLoad

# Four scan points across a pulse of width 1e-4 T. Python is called time by time, so it gets fewer.
_FORMULA_SCAN, _CALLABLE_SCAN = 40_000, 2_000
_WATCHED_POINTS = 24


class Watch:
    def __init__(self, comm: Comm, final_time: float) -> None:
        self._comm, self._final_time = comm, final_time
        self._views: list[Callable[[Times], Array]] = []
        self.scan_points = 0

    def __call__(self, times: Times) -> Array:
        with together(self._comm):
            values = np.concatenate([view(times) for view in self._views], axis=1)
        # The samples that this leads to will name what is not finite.
        values = np.nan_to_num(values, nan=1e200, posinf=1e200, neginf=-1e200)
        if self._comm.size > 1 and self.scan_points == _CALLABLE_SCAN:
            self._comm.Bcast(values)  # all ranks must choose the same samples, whatever the user's code does
        return values

    def add_factor(self, factor: Formula, gain: float) -> None:
        if not factor.is_piecewise_constant:
            self._views.append(lambda times: gain * factor.values(ORIGIN, times))
            self.scan_points = self.scan_points or _FORMULA_SCAN

    def add_field(self, field: TimeField, load: NodalLoad, u: float | None = None) -> None:
        """Watches it at a few nodes. Its parts in t alone show a pulse that misses those nodes."""
        if not field.varies_in_time or field.is_piecewise_constant:
            return

        def values(x: Array, times: Times) -> Array:
            if u is None:
                return field.values(x, times)
            return np.nan_to_num(field.values(x, times, np.full((len(times.offsets), x.shape[1]), u)))

        x, gain = self._spread(load.x), load.gain
        if x.size:
            self._views.append(lambda times: gain * values(x, times))
            self.scan_points = (
                _CALLABLE_SCAN if isinstance(field, PythonFunction) else self.scan_points or _FORMULA_SCAN
            )
        for part in field.time_parts():
            grid = spread_times(self._final_time, _FORMULA_SCAN)
            series = np.nan_to_num(part.values(ORIGIN, grid)[:, 0], posinf=0, neginf=0)
            extremes = Times(0.0, grid.offsets[[series.argmin(), series.argmax()]])
            size = greatest(self._comm, np.abs(np.nan_to_num(values(load.x, extremes), posinf=0, neginf=0)))
            if size > 0 and series.max() > series.min():
                self.add_factor(part, gain * size / float(np.ptp(series)))

    def _spread(self, x: Array) -> Array:
        def some(points: Array) -> Array:
            count = points.shape[1]
            return points[:, np.unique(np.linspace(0, count - 1, min(_WATCHED_POINTS, count)).astype(int))]

        return some(np.concatenate(self._comm.allgather(some(x)), axis=1))


def spread_times(final_time: float, count: int) -> Times:
    """Times across (0, T) that avoid round numbers, where formulas like to be singular."""
    return Times(0.0, final_time * (np.arange(count) + 0.381966) / count, final_time)
