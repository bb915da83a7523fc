"""The term g(x, t, u), taken at the nodes. Difference quotients serve formulas and callables alike."""

import math

import numpy as np

from app.parallel import Comm, least, together
from app.problem.fields import TimeField, finite_values
from app.problem.times import Array, Times
from app.space.nodal import NodalLoad
from app.space.reaction_scan import ReactionScan
from app.stepping.protocols import Path

# A difference step below this share of u would be lost in rounding.
_LEAST_STEP = 1e-7


class Nonlinearity:
    """g in each region, for the stepping. Radii and accuracies come in the units of the norm."""

    def __init__(
        self, comm: Comm, parts: list[tuple[TimeField, NodalLoad]], final_time: float, norm_of_one: float
    ) -> None:
        """One part per region."""
        self._comm, self._parts, self._norm_of_one = comm, parts, norm_of_one
        self._scans = [
            ReactionScan(comm, field, load, final_time) for field, load in parts if not field.is_zero
        ]

    @property
    def narrowest(self) -> float:
        return self._norm_of_one * min((scan.narrowest for scan in self._scans), default=math.inf)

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

    def slopes(self, times: Times, u: Array, radius: float) -> Array:
        slopes, regions = np.zeros_like(u), np.zeros(u.shape[1])
        with together(self._comm):
            for field, load in self._parts:
                here = u[:, load.nodes]
                step = _LEAST_STEP * np.abs(here) + 1e-3 * radius / self._norm_of_one
                rise = field.values(load.x, times, here + step) - field.values(load.x, times, here)
                slopes[:, load.nodes] += np.nan_to_num(rise / step, posinf=0, neginf=0)
                regions[load.nodes] += 1
        return slopes / np.maximum(regions, 1)

    def least_slope(self, times: Times, u: Array, radius: float) -> float:
        lowest = []
        with together(self._comm):
            for field, load in self._parts:
                here = u[:, load.nodes]
                step = np.maximum(_LEAST_STEP * np.abs(here), radius / self._norm_of_one)
                values = [
                    field.values(load.x, times, here + share * step) for share in (-1, -0.25, 0, 0.25, 1)
                ]
                for before, after, share in zip(values, values[1:], (0.75, 0.25, 0.25, 0.75), strict=False):
                    # Outside its domain g is NaN, and no solution goes there.
                    lowest.append(np.fmin.reduce((after - before) / step, axis=None, initial=np.inf) / share)
        found = least(self._comm, np.array(lowest))
        return found if found < np.inf else 0.0

    def between_samples(self, path: Path, radius: float, barrier: float) -> tuple[Array, float]:
        found = [scan(path, radius / self._norm_of_one, barrier / self._norm_of_one) for scan in self._scans]
        suspects = np.unique(np.concatenate([np.empty(0), *(theta for theta, _ in found)]))
        return suspects, min((slope for _, slope in found), default=math.inf)
