"""The solution of the system that is discrete in space only, with its own error."""

from typing import NamedTuple

import numpy as np

from scripts.audit.balance.description import Balance
from scripts.audit.balance.inversion import NARROW, WIDE, Response
from scripts.audit.balance.transform import Transform
from scripts.audit.description import Array
from scripts.audit.reference import NoReference

# The reference's error is taken as this many times the difference of two contours, plus rounding.
_SAFETY, _ROUNDING = 3, 1e-12
# Of the tolerance, for that error.
_MOST_SHARE = 0.03


class Answer(NamedTuple):
    """At some instants. A doubt is the reference's possible error, for the unknowns in the problem's norm."""

    unknowns: Array
    doubts: Array
    totals: dict[str, Array]
    doubts_of_totals: dict[str, Array]


class InvertedSolution:
    """`tolerance` is the drawn share of the largest norm. Raises NoReference if that cannot be judged."""

    def __init__(self, problem: Balance) -> None:
        self.transform = transform = Transform(problem)
        self._responses = [Response(transform, transform.starts, rule) for rule in (WIDE, NARROW)]
        end, starts = problem.final_time, np.unique([start.time for start in transform.starts])
        origins, offsets = (
            grid.ravel() for grid in np.meshgrid(starts, end * np.r_[0, np.geomspace(1e-3, 1, 13)])
        )
        is_inside = (origins + offsets > 0) & (origins + offsets <= end)
        instants = origins[is_inside], offsets[is_inside]
        rows = np.vstack([transform.projection, self._responses[0](*instants)[:, : transform.size]])
        self._size = float(transform.norms(rows).max())
        self.tolerance = problem.relative_tolerance * self._size
        self(*instants)

    def __call__(self, origins: Array, offsets: Array) -> Answer:
        size, names = self.transform.size, self.transform.names
        values, others = (response(origins, offsets) for response in self._responses)
        errors = _SAFETY * (values - others)
        doubts = self.transform.norms(errors[:, :size]) + _ROUNDING * self._size
        if not doubts.max() < _MOST_SHARE * self.tolerance:
            raise NoReference("two contours disagree")
        totals, of_totals = (
            dict(zip(names, rows[:, size:].T, strict=True)) for rows in (values, np.abs(errors))
        )
        return Answer(values[:, :size], doubts, totals, of_totals)
