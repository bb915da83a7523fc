"""The term g(x, t, u), taken at the nodes. Difference quotients serve formulas and callables alike."""

import math
from itertools import pairwise

import numpy as np

from app.parallel import Comm, least, together
from app.problem.fields import TimeField, finite_values
from app.problem.times import Array, Times
from app.space.assembly.nodal_loads import NodalLoad
from app.space.assembly.reaction_scan import ReactionScan
from app.stepping.newton import LEAST_DIFFERENCE
from app.stepping.protocols import Path

# Shares of the radius at which g is compared. A radius that is wide beside u may hold several turns of g.
_PROBES = (-1, -0.25, 0, 0.25, 1)
_WIDE_PROBES = (-1, -0.6, -0.25, -0.1, -0.02, 0, 0.02, 0.1, 0.25, 0.6, 1)
_WIDE = 0.05


class Nonlinearity:
    """g in each region, for the stepping. Radii and accuracies come in the units of the norm."""

    def __init__(
        self,
        comm: Comm,
        parts: list[tuple[TimeField, NodalLoad]],
        size: int,
        final_time: float,
        norm_of_one: float,
    ) -> None:
        """One part per region."""
        self._comm, self._parts, self.norm_of_one = comm, parts, norm_of_one
        self._regions_at_nodes = np.zeros(size)
        for _, load in parts:
            self._regions_at_nodes[load.nodes] += 1
        self._scans = [
            ReactionScan(comm, field, load, final_time) for field, load in parts if not field.is_zero
        ]

    @property
    def narrowest(self) -> float:
        return self.norm_of_one * min((scan.narrowest for scan in self._scans), default=math.inf)

    def values(self, times: Times, u: Array, accuracy: Array) -> Array:
        total = np.zeros_like(u)
        for field, load in self._parts:
            with together(self._comm):
                values = field.values(load.x, times, u[:, load.nodes])
            load.add_to(total, values, accuracy / (self.norm_of_one * len(self._parts)))
        return total

    def require_finite(self, times: Times, u: Array) -> None:
        with together(self._comm):
            for field, load in self._parts:
                finite_values(field, load.x, times, u[:, load.nodes])

    def at_nodes(self, times: Times, u: Array) -> Array:
        total = np.zeros_like(u)
        with together(self._comm):
            for field, load in self._parts:
                total[:, load.nodes] += load.per_capacity(field.values(load.x, times, u[:, load.nodes]))
        return total / self._regions_at_nodes

    def least_slope(self, times: Times, u: Array, radius: float) -> float:
        lowest = []
        with together(self._comm):
            for field, load in self._parts:
                here = u[:, load.nodes]
                step = np.maximum(LEAST_DIFFERENCE * np.abs(here), radius / self.norm_of_one)
                is_wide = step.max(initial=0.0) > _WIDE * np.abs(here).max(initial=0.0)
                shares = _WIDE_PROBES if is_wide else _PROBES
                values = (
                    load.per_capacity(field.values(load.x, times, here + share * step)) for share in shares
                )
                for (before, after), share in zip(pairwise(values), np.diff(shares), strict=True):
                    # Outside its domain g is NaN, and no solution goes there.
                    lowest.append(np.fmin.reduce((after - before) / step, axis=None, initial=np.inf) / share)
        found = least(self._comm, np.array(lowest))
        return found if found < np.inf else 0.0

    def between_samples(self, path: Path, radius: float, barrier: float) -> tuple[Array, float]:
        found = [scan(path, radius / self.norm_of_one, barrier / self.norm_of_one) for scan in self._scans]
        suspects = np.unique(np.concatenate([np.empty(0), *(theta for theta, _ in found)]))
        return suspects, min((slope for _, slope in found), default=math.inf)
