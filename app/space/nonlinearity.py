"""The term g(x, t, u), taken at the nodes. Difference quotients serve formulas and callables alike."""

import numpy as np

from app.parallel import Comm, least, together
from app.problem.fields import TimeField, finite_values
from app.problem.times import Array, Times
from app.space.nodal import NodalLoad


class Nonlinearity:
    def __init__(
        self,
        comm: Comm,
        parts: list[tuple[TimeField, NodalLoad]],
        tolerance: float,
        norm_of_one: float,
        reach: float,
    ) -> None:
        """One part per region. `reach` is the largest nodal value that a function of norm 1 can have."""
        self._comm, self._parts = comm, parts
        self._tolerance, self._norm_of_one, self._reach = tolerance, norm_of_one, reach

    def values(self, times: Times, u: Array, accuracy: Array) -> Array:
        total = np.zeros_like(u)
        for field, load in self._parts:
            with together(self._comm):
                values = field.values(load.x, times, u[:, load.nodes])
            load.add_to(total, values, accuracy / (self._norm_of_one * len(self._parts)))
        return total

    def require_finite(self, times: Times, u: Array) -> None:
        with together(self._comm):
            for field, load in self._parts:
                finite_values(field, load.x, times, u[:, load.nodes])

    def slope(self, times: Times, u: Array) -> Array:
        slope, regions = np.zeros((2, u.shape[1]))
        with together(self._comm):
            for field, load in self._parts:
                here = u[:, load.nodes]
                step = 1e-7 * np.abs(here) + 1e-3 * self._tolerance
                rise = field.values(load.x, times, here + step) - field.values(load.x, times, here)
                slope[load.nodes] += np.nan_to_num(rise / step, posinf=0, neginf=0)[0]
                regions[load.nodes] += 1
        return slope / np.maximum(regions, 1)

    def least_slope(self, times: Times, u: Array, radius: float) -> float:
        lowest = []
        with together(self._comm):
            for field, load in self._parts:
                here = u[:, load.nodes]
                # A shorter step would be lost in rounding.
                step = np.maximum(1e-7 * np.abs(here), radius * self._reach)
                values = [
                    field.values(load.x, times, here + share * step) for share in (-1, -0.25, 0, 0.25, 1)
                ]
                for before, after, share in zip(values, values[1:], (0.75, 0.25, 0.25, 0.75), strict=False):
                    # Outside its domain g is NaN, and no solution goes there.
                    lowest.append(np.fmin.reduce((after - before) / step, axis=None, initial=np.inf) / share)
        found = least(self._comm, np.array(lowest))
        return found if found < np.inf else 0.0
