"""Functions of time as polynomials on consecutive intervals, and their fractional integrals."""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from app.problem.derivative import Derivative
from app.problem.memory import Memory
from app.problem.times import Array
from app.stepping.kernel import GAUSS_NODES, PANEL_NODES, Kernel, panel_shares, shifted_legendre
from app.stepping.tempered_kernel import kernel_of

COEFFICIENTS = 12
FIT_NODES = (legendre.leggauss(COEFFICIENTS)[0] + 1) / 2
# From values at those fractions of an interval to the coefficients.
FIT = np.linalg.inv(shifted_legendre(FIT_NODES, COEFFICIENTS))
_SLOPES = np.vstack([legendre.legder(np.eye(COEFFICIENTS), scl=2), np.zeros(COEFFICIENTS)])
AT_ENDS = shifted_legendre(np.array([0.0, 1.0]), COEFFICIENTS)
# From so many of its widths away, a panel stands for its intervals to 13 digits.
_FAR = 3.0
_FEWEST_IN_A_PANEL, _MERGED_AT_ONCE = 4, 500


def tail(coefficients: Array) -> float:
    """The size of the last two coefficients, which is well above the error of the fit as a rule."""
    return float(np.abs(coefficients[-2:]).max(initial=0.0))


class Piecewise(NamedTuple):
    """A function of time that is a polynomial on each interval from origin + start to origin + end.

    The coefficients are those of Legendre polynomials, with the axes (interval, degree, column).
    """

    origins: Array
    starts: Array
    ends: Array
    coefficients: Array


@lru_cache(maxsize=32)
def _kernel(derivative: Derivative | Memory) -> Kernel:
    return kernel_of(derivative, COEFFICIENTS)


class FractionalIntegral:
    """The convolution k * f of a kernel and a piecewise polynomial, or its rate of change, at any time.

    For a `Derivative` that is sum_i weight_i J^(1 - alpha_i) f. Unlike the `History`, it can be asked in any
    order: distant intervals are merged into panels on a binary tree.
    """

    def __init__(self, function: Piecewise, derivative: Derivative | Memory, as_rate: bool = False) -> None:
        self._origins, self._starts, self._ends, self._coefficients = function
        self._widths, self._kernel, self._as_rate = self._ends - self._starts, _kernel(derivative), as_rate
        self._count = self._coefficients.shape[2]
        self._panel, self._past = cache(self._merged), lru_cache(maxsize=8)(self._before)
        self._ends_after = lru_cache(maxsize=2)(lambda origin: (self._origins - origin) + self._ends)

    def __call__(self, origin: float, offsets: Array) -> Array:
        """The values, with a row per instant origin + offset. The end of an interval belongs to it."""
        # Rounding must not put a plain time just past an end, where a rate is infinite.
        inside = offsets - 2 * np.spacing(offsets) * (origin == 0)
        intervals = np.minimum(self._ends_after(origin).searchsorted(inside), len(self._ends) - 1)
        into = ((origin - self._origins[intervals]) + offsets) - self._starts[intervals]
        into = np.clip(into, 1e-307, self._widths[intervals])
        values = np.empty((len(offsets), self._count))
        for interval in set(intervals.tolist()):
            values[intervals == interval] = self._inside(interval, into[intervals == interval])
        return values

    def _increments(self, intervals: Any) -> Array:
        """The increments Y of the integrand on those intervals. They are not kept, as a run has many."""
        coefficients = self._coefficients[intervals]
        return _SLOPES @ coefficients if self._as_rate else self._widths[intervals, None, None] * coefficients

    def _jumps(self, intervals: Any) -> Array:
        """The function's jumps at the starts of those intervals for a rate, and else zeros."""
        before = (intervals > 0)[:, None] * (AT_ENDS[1] @ self._coefficients[intervals - 1])
        return self._as_rate * (AT_ENDS[0] @ self._coefficients[intervals] - before)

    def _inside(self, interval: int, into: Array) -> Array:
        kernel, width = self._kernel, self._widths[interval]
        values = kernel.on_step(into / width, width) @ self._increments(interval)
        if not kernel.derivative.memory:
            return values
        near, gaps, ages, masses = self._past(interval)
        weights = kernel.after(into[:, None] + gaps, self._widths[near])
        values += np.tensordot(weights, self._increments(near), 2)
        return values + kernel.values(into[:, None] + ages) @ masses

    def _gaps(self, earlier: Any, origin: float, offset: float) -> Array:
        """The times from the ends of the `earlier` intervals to origin + offset."""
        return np.maximum(((origin - self._origins[earlier]) - self._ends[earlier]) + offset, 0.0)

    def _before(self, interval: int) -> tuple[Any, Array, Array, Array]:
        """The past of an interval: near intervals, their gaps, and ages and point masses for the rest."""
        start = self._origins[interval], self._starts[interval]
        listed: list[int] = []
        ages: list[Array] = [np.empty(0)]
        masses: list[Array] = [np.empty((0, self._count))]
        pending = [(0, 1 << interval.bit_length())]
        while pending:
            first, stop = pending.pop()
            if stop - first < _FEWEST_IN_A_PANEL or first >= interval:
                listed += range(first, min(stop, interval))
            elif stop <= interval and (gap := self._gaps(stop - 1, *start)) >= _FAR * self._span(first, stop):
                ages.append(gap + self._span(first, stop) * PANEL_NODES)
                masses.append(self._panel(first, stop))
            else:
                pending += [(first, (first + stop) // 2), ((first + stop) // 2, stop)]
        near = np.array(listed, dtype=int)
        gaps = self._gaps(near, *start)
        if self._as_rate:
            ages.append(np.append(gaps + self._widths[near], 0.0))
            masses.append(self._jumps(np.append(near, interval)))
        return near, gaps, np.concatenate(ages), np.concatenate(masses)

    def _span(self, first: int, stop: int) -> float:
        return float(self._gaps(first, self._origins[stop - 1], self._ends[stop - 1]) + self._widths[first])

    def _merged(self, first: int, stop: int) -> Array:
        """The masses at the nodes of a panel over those intervals."""
        end = (self._origins[stop - 1], self._ends[stop - 1])
        total = np.zeros((len(PANEL_NODES), self._count))
        for members in np.array_split(np.arange(first, stop), 1 + (stop - first) // _MERGED_AT_ONCE):
            into = self._widths[members, None] * np.append(1 - GAUSS_NODES, 1.0)
            ages = self._gaps(members, *end)[:, None] + into
            masses = np.concatenate(
                [self._kernel.masses @ self._increments(members), self._jumps(members)[:, None]], axis=1
            )
            total += panel_shares(ages.ravel() / self._span(first, stop)) @ masses.reshape(ages.size, -1)
        return total
