"""Turns a supply q, an amount per unit time, into the equivalent source J^(1 - alpha) q."""

import math
from functools import partial
from itertools import pairwise

import numpy as np

from app.errors import InputError
from app.linear_algebra import row_maxima
from app.problem import limits
from app.problem.derivative import Derivative
from app.problem.fields import Field, finite_values
from app.problem.times import Array, Times, spread_times
from app.space.assembly.pulse_watches import COARSE_SCAN, FINE_SCAN, VALUES_AT_ONCE
from app.stepping.detection import locate_jump
from app.stepping.kernel import shifted_legendre
from app.stepping.piecewise import COEFFICIENTS, FIT, FIT_NODES, FractionalIntegral, Piecewise, tail

# Of the supply's size: the tail of a polynomial that is good, and of one that has stopped improving.
_ACCURACY, _NOISE = 1e-11, 1e-8
# Scanned values may stray from a polynomial by this many times its tail, or the accuracy.
_STRAY = 100
# Of the size times a time: an amount that rounding of t can move, and one that no run can notice.
_ROUNDED_AMOUNT, _NO_AMOUNT = 1e-16, 1e-30
_SHORTEST = 1e-290
_MOST_FINE_VALUES = 20_000_000
_RANK_ACCURACY = 1e-13


class Supplied:
    """The fractional integral J^(1 - alpha) of a supply at fixed points x. Nothing here communicates.

    The supply is replaced by polynomials that agree with it to about 12 digits, which are integrated exactly.
    `breakpoints` includes the jumps that were found in fitting them.
    """

    def __init__(self, supply: Field, x: Array, alpha: float, final_time: float) -> None:
        self.key, self._count = supply.key, x.shape[1]
        fitted = _Polynomials(supply, x, final_time)
        self._basis, function = fitted.basis, fitted.function()
        self._integral = FractionalIntegral(function, Derivative(alpha))
        self.breakpoints: list[float] = np.unique(function.origins)[1:].tolist()

    def values(self, x: Array, times: Times | None = None, u: Array | None = None) -> Array:
        assert times is not None and x.shape[1] == self._count
        return self._integral(times.origin, times.offsets) @ self._basis


class _Polynomials:
    """A piecewise polynomial fit in t of a supply, by bisection, as coordinates in the rows of `basis`."""

    def __init__(self, supply: Field, x: Array, final_time: float) -> None:
        self._supply, self._values, self._final_time = supply, partial(finite_values, supply, x), final_time
        self._rows_at_once = max(VALUES_AT_ONCE // max(x.shape[1], 1), 16)
        is_cheap = supply.is_cheap and FINE_SCAN * x.shape[1] <= _MOST_FINE_VALUES
        is_flat = supply.is_piecewise_constant or not supply.varies_in_time
        scan_points = 0 if is_flat else FINE_SCAN if is_cheap else COARSE_SCAN
        self._scan = spread_times(final_time, scan_points).offsets
        self._size = float(np.abs(self._values(spread_times(final_time, 16))).max(initial=0.0))
        self.basis: Array = np.empty((0, x.shape[1]))
        self._intervals: list[tuple[float, float, float, Array]] = []
        self._pieces = list(pairwise([0.0, *supply.breakpoints, final_time]))[::-1]
        while self._pieces:
            origin, end = self._pieces.pop()
            self._fit(Times(origin, np.empty(0), end))

    def function(self) -> Piecewise:
        coefficients = np.zeros((len(self._intervals), COEFFICIENTS, len(self.basis)))
        for padded, (*_, coordinates) in zip(coefficients, self._intervals, strict=True):
            padded[:, : coordinates.shape[1]] = coordinates
        origins, starts, ends = np.array([interval[:3] for interval in self._intervals]).T
        return Piecewise(origins, starts, ends, coefficients)

    def _fit(self, piece: Times) -> None:
        pending = [(0.0, piece.end - piece.origin, math.inf)]
        while pending:
            start, end, coarser_tail = pending.pop()
            values = self._values(piece._replace(offsets=start + (end - start) * FIT_NODES))
            coefficients = FIT @ values
            if self._is_good(piece, start, end, coefficients, coarser_tail):
                self._keep(piece.origin, start, end, coefficients)
            elif (jump := self._jump(piece, start, end)) is not None:
                self._pieces.append((jump, piece.end))
                piece = piece._replace(end=jump)
                pending = [(start, jump - piece.origin, math.inf)] * (jump - piece.origin > start)
            elif end - start < _SHORTEST or len(self._intervals) > 2 * limits.BREAKPOINTS:
                raise InputError(
                    f"{self._supply.key} cannot be integrated near t = {piece.origin + start:.9g}: it is "
                    "noisy, or supplies an infinite amount; smooth or limit it"
                )
            else:
                middle, left = (start + end) / 2, tail(coefficients)
                pending += [(middle, end, left), (start, middle, left)]

    def _is_good(self, piece: Times, start: float, end: float, coefficients: Array, coarser: float) -> bool:
        error, width, local = tail(coefficients), end - start, float(np.abs(coefficients).max(initial=0.0))
        # An infinite onset must not set the scale for all that follows.
        self._size = max(self._size, local * min(width * FINE_SCAN / self._final_time, 1.0))
        size = max(self._size, local)
        if not (error <= _ACCURACY * size or coarser / 4 <= error <= _NOISE * size):
            stray = error
        elif (stray := self._stray(piece, start, end, coefficients)) <= _STRAY * max(error, _ACCURACY * size):
            return True
        latest = end + piece.origin * self._supply.hides_jumps
        return stray * width <= self._size * max(_ROUNDED_AMOUNT * latest, _NO_AMOUNT * self._final_time)

    def _stray(self, piece: Times, start: float, end: float, coefficients: Array) -> float:
        """The largest difference between the supply and the polynomial at the interval's scanned times."""
        first, stop = self._scan.searchsorted([piece.origin + start, piece.origin + end], side="right")
        offsets = self._scan[first:stop] - piece.origin
        if self._supply.hides_jumps:
            offsets = np.append(offsets, [max(start, 1e-14 * end), end])
        largest = 0.0
        for index in range(0, len(offsets), self._rows_at_once):
            some = np.clip(offsets[index : index + self._rows_at_once], start, end)
            fitted = shifted_legendre((some - start) / (end - start), COEFFICIENTS) @ coefficients
            largest = max(largest, np.abs(self._values(piece._replace(offsets=some)) - fitted).max(initial=0))
        return largest

    def _jump(self, piece: Times, start: float, end: float) -> float | None:
        if not self._supply.hides_jumps:
            return None
        low, high = piece.origin + max(start, 1e-3 * end), piece.origin + end
        low = max(low - 2 * math.ulp(low), math.nextafter(piece.origin, math.inf))
        high = min(high + 2 * math.ulp(high), math.nextafter(piece.end, -math.inf))
        least = max(_NOISE * self._size, 1e-300)
        time = locate_jump(self._values, row_maxima, (low, high), piece.end, least)
        return time if time is not None and piece.origin < time < piece.end else None

    def _keep(self, origin: float, start: float, end: float, coefficients: Array) -> None:
        """Stores an interval's polynomial. `basis` grows by the truncated SVD of the part that it lacks."""
        least = _RANK_ACCURACY * np.linalg.norm(coefficients)
        rest = coefficients - coefficients @ self.basis.T @ self.basis
        if np.linalg.norm(rest) > least:
            _, sizes, directions = np.linalg.svd(rest, full_matrices=False)
            added = directions[sizes > least]
            added = np.linalg.qr((added - added @ self.basis.T @ self.basis).T)[0].T
            self.basis = np.vstack([self.basis, added])
        self._intervals.append((origin, start, end, coefficients @ self.basis.T))
