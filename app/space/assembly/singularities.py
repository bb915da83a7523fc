"""Finds the nearest singularity of a function along a ray: a pole, or the end of the function's domain."""

from collections.abc import Callable

import numpy as np

from app.problem.times import Array

# From the start, in units of the data's size.
_DISTANCES = np.geomspace(1e-15, 1e6, 600)
# Each zoom narrows a bracket eight times.
_POINTS, _ZOOMS, _ZOOMS_ON_A_POLE = 17, 18, 12
_MOST_SUSPECTS = 6
# Towards a pole, second differences grow by this factor at least. At a jump they stay, and elsewhere fall.
_POLE = 1e4
# Of the function's size, on the spot or that far from the start: a second difference that may be rounding.
_NOISE, _FAR = 1e-10, 0.01


def nearest_singularity(function: Callable[[Array], Array], start: float, scale: float) -> float | None:
    """The first pole or last finite place from `start`, in the direction of `scale`, if there is one."""
    u = start + scale * np.append(0.0, _DISTANCES)
    if start * scale < 0:  # roots and logarithms end at 0 exactly
        u = np.append(u, 0.0)
    u = np.unique(u)[:: 1 if scale > 0 else -1]
    values = function(u)
    count = int(np.append(np.isfinite(values), False).argmin())
    bends = np.concatenate([[0.0], np.abs(np.diff(values[:count], 2)), [0.0]])
    is_peak = bends[1:-1] >= np.maximum(bends[:-2], bends[2:])
    sizes = np.abs(values[:count])
    typical = np.median(sizes[np.abs(u[:count] - start) > _FAR * abs(scale)][:_POINTS].tolist() or [0.0])
    is_peak &= bends[1:-1] > _NOISE * np.maximum(sizes[1:-1], typical)
    for index in np.flatnonzero(is_peak)[:_MOST_SUSPECTS] + 1:
        bracket = u[max(index - 2, 0)], u[min(index + 2, count - 1)]
        if (pole := _pole(function, *bracket, _POLE * bends[index])) is not None:
            return pole
    return _last_finite(function, u[count - 1], u[count]) if 0 < count < len(u) else None


def _pole(function: Callable[[Array], Array], first: float, last: float, high: float) -> float | None:
    """The place in the bracket at which second differences end above `high`, however near one looks."""
    for _ in range(_ZOOMS_ON_A_POLE):
        u = np.linspace(first, last, 2 * _POINTS - 1)
        bends = np.fmin(np.abs(np.diff(function(u), 2)), np.inf)
        index = int(bends.argmax()) + 1
        if bends.max() == np.inf or bends.max() < high / _POLE**2:
            break
        first, last = u[max(index - 2, 0)], u[min(index + 2, len(u) - 1)]
    return float(u[index]) if bends.max() > high else None


def _last_finite(function: Callable[[Array], Array], finite: float, beyond: float) -> float:
    for _ in range(_ZOOMS):
        u = np.linspace(finite, beyond, _POINTS)
        index = max(int(np.isfinite(function(u)).argmin()), 1)
        finite, beyond = u[index - 1], u[index]
    return float(finite)
