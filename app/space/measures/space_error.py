"""From the difference between two degrees to the space error, and the rate at which that falls.

For a smooth solution the higher degree is far better, and the difference is the error. At a singularity it
is only a little better, so the difference is a part of the error, which the singularity's exponent gives.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from app.parallel import greatest, maximum, summed
from app.problem.times import Array, Times
from app.space.assembly.operators import Operators
from app.space.fine_data.places import worst_point
from app.space.measures.corners import find_corners
from app.space.measures.discontinuities import largest_discontinuity
from app.space.measures.distances import DistanceMeter

# A solution need not have the singularity that a corner allows. It has it if the difference varies more
# within the corner's cells than within those whose exponent is clearly higher. Below an exponent of 1 that is
# the rule, and a little more will do. Above, it must be this much more for each order that is lost.
_A_LITTLE_MORE, _MORE_PER_ORDER, _CLEARLY_HIGHER = 1.1, 0.7, 0.3
# At a singularity the error falls with the degree so many times as fast as with the cell size. The limit is
# 2; this fits the degrees 1 to 4 on an L-shape and at a change of boundary type.
_GAIN_OF_DEGREE = 2.4
# From this exponent on, the difference is close to the error.
_MILD = 3.0
# Exponents are rounded to this, and raised to it, so that there are few classes of cells.
_EXPONENT_STEP = 1 / 30
# A singularity sets the rate if it has this share of the error.
_DECISIVE = 0.5
# While the difference is this share of the solution's range, a layer is not resolved, and on the way to
# resolving it the error falls at only about that share of the full rate.
_UNRESOLVED, _EARLY_RATE = 0.05, 0.6
# In L2, a singularity spreads an error that is this many times that in its own cells.
_POLLUTION = 4.0
# Over the allowance for a jump at a node in 1D, for other cells and for what is left of higher orders.
_MARGIN_AT_NODES = 1.2


def least_allowance(species: Sequence[Operators]) -> float:
    """The least factor from the two degrees' difference to the error: 1, unless nodal data jump. Collective.

    A node on a jump misplaces its share of the cell, 1 / (p (p + 1)), of which the next degree keeps most.
    """
    if any(one.data_checks.has_abrupt_nodal_data() for one in species):
        return _MARGIN_AT_NODES * (species[0].elements.degree + 2) / 2
    return 1.0


class Conclusion(NamedTuple):
    """The largest space error of a run, its convergence rate and place, and the error of the geometry."""

    error: float
    rate: float  # 0 if refining does not help
    place: list[float]
    of_geometry: float | None


class Assessor:
    """Estimates the space error from the difference between two degrees. Every method is collective.

    `operators` have the lower degree. Values and differences are the meter's samples (time, cell, point).
    """

    def __init__(self, operators: Operators, meter: DistanceMeter, norm: str, least_allowance: float) -> None:
        self._least_allowance = least_allowance
        self._operators, self._meter, self._is_l2 = operators, meter, norm == "l2"
        self._elements, self._comm = operators.elements, operators.comm
        self._corners = find_corners(operators.elements, operators.coefficients, operators.boundaries)
        self.corner_exponents = self._corners.exponents
        exponents = np.minimum(self.corner_exponents.min(axis=1), operators.data_checks.rates)
        self.exponents = np.maximum(np.round(exponents / _EXPONENT_STEP), 1) * _EXPONENT_STEP
        self._smooth_rate = self._elements.degree + 1.0
        mine = set(self.exponents[self.exponents < self._smooth_rate].tolist())
        self._classes = sorted(set().union(*self._comm.allgather(mine)))

    def errors(self, values: Array, differences: Array) -> tuple[Array, Array]:
        """The space error and its convergence rate in h at each time, from samples of u and differences."""
        plain = self._meter.norms(differences)
        peaks = maximum(self._comm, np.abs(differences).max(axis=(1, 2), initial=0))
        early_rate = max(_EARLY_RATE * self._smooth_rate, 2.0)
        rates = np.where(peaks > _UNRESOLVED * self._ranges(values), early_rate, self._smooth_rate)
        if not self._classes:
            return self._least_allowance * plain, rates
        sizes, variations = self._meter.cell_norms(differences), np.ptp(differences, axis=2)
        parts = []
        for exponent in self._classes:
            here, elsewhere = self.exponents == exponent, self.exponents > exponent + _CLEARLY_HIGHER
            groups = variations[:, here], variations[:, elsewhere], sizes[:, here]
            own, others, size = maximum(self._comm, np.array([one.max(axis=1, initial=-1) for one in groups]))
            if self._is_l2:
                squares = summed(self._comm, (sizes[:, here] ** 2).sum(axis=1))
                size = np.minimum(_POLLUTION * np.sqrt(squares), plain)
            lead = _A_LITTLE_MORE if exponent < 1 else 1 + _MORE_PER_ORDER * (self._smooth_rate - exponent)
            is_singular = np.where(others < 0, exponent < 1, own > lead * others)
            parts.append(np.where(is_singular, size * self.allowance(exponent), 0.0))
        errors = np.max([plain, *parts], axis=0)
        for exponent, part in zip(self._classes, parts, strict=True):
            rates = np.where(part > _DECISIVE * errors, np.minimum(rates, self._rate(exponent)), rates)
        return np.maximum(errors, self._least_allowance * plain), rates

    def _ranges(self, values: Array) -> Array:
        extremes = np.array([(sign * values).max(axis=(1, 2), initial=-np.inf) for sign in (1, -1)])
        return maximum(self._comm, extremes).sum(axis=0)

    def _rate(self, exponent: float) -> float:
        if not self._is_l2:
            return exponent
        return min(2 * exponent, exponent + self._elements.domain.dimension / 2, self._smooth_rate)

    def allowance(self, exponent: float) -> float:
        """The ratio of the error to the two degrees' difference, at a singularity like r^exponent."""
        if exponent >= _MILD:
            return 1.0
        degree = self._elements.degree
        return 1 / (1 - (degree / (degree + 1)) ** (_GAIN_OF_DEGREE * self._rate(exponent)))

    def located(
        self, error: float, rate: float, instant: Times, differences: Array
    ) -> tuple[float, float, list[float]]:
        """The error, rate and place at one instant, corrected for poles and Dirichlet discontinuities."""
        elements, sizes = self._elements, np.nan_to_num(np.abs(differences))
        worst = elements.cells[np.argsort(sizes.max(axis=1))[-1:]]
        x = self._meter.positions(worst)[: elements.domain.dimension]
        place = worst_point(self._comm, x, sizes[worst].ravel())
        decisive = _DECISIVE * greatest(self._comm, sizes)
        if not self._is_l2 and greatest(self._comm, sizes[self._operators.data_checks.has_pole]) > decisive:
            rate = 0.0
        discontinuity = largest_discontinuity(elements, self._operators.boundaries, instant)
        if discontinuity and discontinuity.size > decisive:
            if self._is_l2:
                return error * self.allowance(0.5), min(rate, 1.0), discontinuity.place
            return max(error, discontinuity.size), 0.0, discontinuity.place
        return error, rate, place

    def geometry_errors(self, values: Array) -> Array | None:
        """A rough error at each time from straight facets on a curved boundary; None if there are none."""
        comm, elements, corners = self._comm, self._elements, self._corners
        cells = np.flatnonzero(corners.gaps)
        if not comm.allreduce(len(cells)):
            return None
        beside = values[:, cells]
        shifts = np.ptp(beside, axis=2) * (corners.gaps / elements.cell_sizes)[cells]
        shifts += np.abs(beside).max(axis=2) * corners.flux_defects[cells]
        # At an insulated boundary the slope is 0, but the volume that it holds is wrong all the same.
        spread = self._ranges(values) * greatest(comm, corners.gaps) / elements.domain.diameter
        errors = np.maximum(maximum(comm, shifts.max(axis=1, initial=0)), spread)
        return errors * self._meter.norms(np.ones((1, *values.shape[1:])))


class Worst:
    """Tracks the largest and the least space error over the instants that are passed to `add`."""

    def __init__(self, assessor: Assessor) -> None:
        self._assessor = assessor
        self.error = 0.0
        self.least: float | None = None
        self._of_geometry: float | None = None
        self._then: tuple[float, Times, Array] | None = None

    def add(self, times: Times, values: Array, differences: Array) -> None:
        """Records more instants, from samples of u and of the two degrees' difference (time, cell, point)."""
        errors, rates = self._assessor.errors(values, differences)
        errors = np.nan_to_num(errors, nan=np.inf)
        self.least = min(float(errors.min()), np.inf if self.least is None else self.least)
        index = int(errors.argmax())
        if self._then is None or errors[index] > self.error:
            self.error = float(errors[index])
            self._then = float(rates[index]), times.select(slice(index, index + 1)), differences[index]
        if (shifts := self._assessor.geometry_errors(values)) is not None:
            self._of_geometry = max(self._of_geometry or 0.0, float(np.nan_to_num(shifts).max()))

    def conclusion(self) -> Conclusion:
        assert self._then is not None
        return Conclusion(*self._assessor.located(self.error, *self._then), self._of_geometry)
