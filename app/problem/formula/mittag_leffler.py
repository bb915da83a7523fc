"""The Mittag-Leffler function E_{a,b}(z) = sum of z^k / Gamma(a k + b), for real z.

It is the integral of e^s s^(a - b) / (s^a - z) / (2 pi i) around the negative axis and the poles s^a = z,
here on a parabola (Weideman and Trefethen, 2007). Every method suffers cancellation somewhere, so each also
returns the sum of its terms' magnitudes, and a point goes on to the next until little has cancelled.
"""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from app.problem.times import Array

type _Sum = tuple[Array, Array]  # the values, and the sums of their terms' sizes

_HARMLESS_CANCELLATION = 100.0
# Errors of truncation are below exp(-_DECAY) of the terms.
_DECAY = 42.0
# Gamma is a double up to about this argument.
_MOST_GAMMA = 165
_MOST_TERMS = 256
# The contour is sqrt(s / vertex) = 1 + iu. Poles with a real part of this root below _STRIP do not harm it.
_STRIP = 0.25
_POINTS_AT_ONCE = 1024
# Up to this many points, pymittagleffler takes less time than NumPy's calls do.
_FEW_POINTS = 24


def mittag_leffler(z: Any, a: Any, b: Any = 1.0) -> Any:
    """E_{a,b}(z) for real z, 0 < a <= 10 and |b| <= 100. It is infinite where it overflows."""
    a, b, points = float(a), float(b), np.asarray(z, dtype=float)
    values = np.full(points.shape, np.nan)
    if not (0 < a < math.inf and math.isfinite(b)):
        return values
    if 0 < points.size <= _FEW_POINTS and _is_plain_growth(points, a, b):
        from pymittagleffler import mittag_leffler as complex_valued

        values.flat = complex_valued(points.ravel().astype(complex), a, b).real
        return np.where(points == 0, 1.0, values)
    is_ordinary = np.isfinite(points) & (points != 0)
    if not is_ordinary.all():
        values[points == 0] = special.rgamma(b)
        values[points == np.inf] = np.inf
        values[points == -np.inf] = 0.0 if a < 2 else np.nan
    with np.errstate(all="ignore"):
        values[is_ordinary] = _least_cancelled(points[is_ordinary], a, b)
    return values


def _is_plain_growth(z: Array, a: float, b: float) -> bool:
    """Whether b = 1, a < 1 and z >= 0 without overflow. Elsewhere pymittagleffler can be far off."""
    return b == 1 and 1e-4 <= a < 1 and bool(z.min() >= 0 and z.max() < 700**a)


def _least_cancelled(z: Array, a: float, b: float) -> Array:
    values, sizes, pending = np.full(len(z), np.nan), np.full(len(z), np.inf), np.arange(len(z))
    for method in _methods(a, b):
        if not len(pending):
            break
        value, size = method(z[pending])
        is_better = size < sizes[pending]
        values[pending[is_better]], sizes[pending[is_better]] = value[is_better], size[is_better]
        pending = pending[~(sizes[pending] <= _HARMLESS_CANCELLATION * np.abs(values[pending]))]
    return values


def _methods(a: float, b: float) -> Iterator[Callable[[Array], _Sum]]:
    if a.is_integer() and b.is_integer():
        yield partial(_closed_form, a, b)
    yield partial(_integral, a, b, 0, 0.5)
    yield partial(_power_series, a, b)
    if a > 1:
        yield partial(_integral, a, b, 0, 0.0)  # a pole may have been close to a node
    count = 2
    while count <= _MOST_TERMS and a * (count + 1) - b < _MOST_GAMMA:
        yield partial(_integral, a, b, count, 0.5)
        count *= 2


@lru_cache(maxsize=256)
def _reciprocal_gammas(start: float, step: float, count: int) -> Array:
    """1 / Gamma(start + k step) for k < count. Exact arguments keep the digits beside the zeros."""
    values = []
    for k in range(count):
        x = Fraction(start) + k * Fraction(step)
        if x > 0:
            values.append(special.rgamma(float(x)))
        else:
            sine = (-1) ** (round(x) % 2) * math.sin(math.pi * (x - round(x)))
            values.append(sine / math.pi * special.gamma(float(1 - x)))
    return np.array(values)


def _polynomial(coefficients: Array, x: Array) -> _Sum:
    falling = coefficients[::-1]
    return np.polyval(falling, x), np.asarray(np.polyval(np.abs(falling), np.abs(x)), dtype=float)


def _power_series(a: float, b: float, z: Array) -> _Sum:
    count = max(int(min((_MOST_GAMMA - b) / a, _MOST_TERMS)), 1)
    coefficients = _reciprocal_gammas(b, a, count + 1)
    # Gamma rises beyond 2. Until then the last coefficient says nothing of those after it.
    tail = coefficients[-1] if b + a * count > 2 else max(np.abs(coefficients).max(), 2.0)
    reaches = (np.log(np.abs(coefficients[:-1])) - np.log(tail) - _DECAY) / np.arange(count, 0, -1)
    has_converged = np.log(np.abs(z)) < reaches.max()
    values, sizes = np.zeros(len(z)), np.full(len(z), np.inf)
    if has_converged.any():
        values[has_converged], sizes[has_converged] = _polynomial(coefficients, z[has_converged])
    return values, sizes


def _asymptotic_terms(a: float, b: float, count: int, z: Array) -> _Sum:
    """The sum of -z^-k / Gamma(b - a k) for k = 1..count. The rest is E_{a, b - count a}(z) / z^count."""
    return _polynomial(np.append(0.0, -_reciprocal_gammas(b, -a, count + 1)[1:]), 1 / z)


def _closed_form(a: float, b: float, z: Array) -> _Sum:
    """E_{a,b}(z) for whole a and b, as a finite expansion plus residues, since there is no branch cut."""
    values, sizes = _with_residues(a, b, z, _asymptotic_terms(a, b, max(math.ceil(b / a) - 1, 0), z), None)
    return values, np.where(np.abs(z) < 1, np.inf, sizes)  # there an overflow would be a false one


class _Parabola:
    """The trapezoidal rule on the upper half of s = vertex (1 + iu)^2, at u = (k + offset) step."""

    def __init__(self, a: float, b: float, offset: float) -> None:
        self._vertex = max(1.0, b - a / 2)  # the saddle of the integrand, where least cancels
        self._step = 2 * math.pi * (1 - _STRIP) / (_DECAY - 2 * math.log(_STRIP) * max(b, 0))
        self._sign = 1.0 if offset else -1.0
        roots = 1 + 1j * self._step * (np.arange(400) + offset)
        s = self._vertex * roots**2
        exponents = s + (a - b) * np.log(s)
        is_kept = exponents.real > np.maximum.accumulate(exponents.real) - _DECAY
        self._weights = (2 * self._step * self._vertex / math.pi * roots * np.exp(exponents))[is_kept]
        self._weights[0] /= 1 if offset else 2
        self._powers_less_one = np.expm1(a * np.log(s[is_kept]))  # for small a, s^a is close to 1

    def integrate(self, z: Array) -> _Sum:
        values, sizes = np.empty((2, len(z)))
        for start in range(0, len(z), _POINTS_AT_ONCE):
            block = slice(start, start + _POINTS_AT_ONCE)
            terms = self._weights / (self._powers_less_one - (z[block, None] - 1))
            values[block], sizes[block] = terms.real.sum(axis=1), np.abs(terms.view(float)).sum(axis=1)
        return values, sizes

    def share(self, radii: Array, angle: float) -> NDArray[np.complex128]:
        """The share of the residues at s = radii e^(i angle) that the rule misses: 1 far right, 0 left."""
        roots = np.sqrt(np.minimum(radii, 1e300) / self._vertex) * np.exp(0.5j * angle)
        shares = 1 / (1 + self._sign * np.exp(2 * math.pi / self._step * (1 - roots)))
        return np.where(roots.real > _STRIP, shares, 0)


_parabola = lru_cache(maxsize=256)(_Parabola)


def _integral(a: float, b: float, count: int, offset: float, z: Array) -> _Sum:
    """E_{a,b}(z) from `count` asymptotic terms, and the contour integral with its residues for the rest."""
    parabola = _parabola(a, b - count * a, offset)
    values, sizes = parabola.integrate(z)
    if count:
        terms, term_sizes = _asymptotic_terms(a, b, count, z)
        values, sizes = terms + values / z**count, term_sizes + sizes / np.abs(z) ** count
    return _with_residues(a, b, z, (values, sizes), parabola)


def _with_residues(a: float, b: float, z: Array, rest: _Sum, parabola: _Parabola | None) -> _Sum:
    """`rest` plus e^s s^(1 - b) / a for each pole s = |z|^(1/a) e^(i pi n / a), with n odd for negative z."""
    values, sizes = rest
    for n in range(int(a) + 1):
        rows = np.flatnonzero(z < 0 if n % 2 else z > 0)
        rows = rows[~np.isinf(values[rows])]  # the first pole is the largest
        if not len(rows):
            continue
        degrees, radii = 180 * n / a, np.minimum(np.abs(z[rows]) ** (1 / a), np.finfo(float).max)
        # In degrees, right angles are exact.
        turn = (1 - b) * degrees
        rotation = complex(special.cosdg(turn), special.sindg(turn))
        phases = np.exp(1j * radii * special.sindg(degrees)) * rotation
        shares = phases * parabola.share(radii, math.radians(degrees)) if parabola else phases
        conjugates = 2 if 0 < n < a else 1
        logs = radii * special.cosdg(degrees) + (1 - b) * np.log(radii)
        logs += np.log(conjugates / a * np.abs(shares))
        residues = np.where(shares == 0, 0.0, np.exp(logs))
        values[rows] += residues * np.cos(np.angle(shares))
        sizes[rows] = np.where(np.isinf(residues), np.finfo(float).max, sizes[rows] + residues)
    return values, sizes
