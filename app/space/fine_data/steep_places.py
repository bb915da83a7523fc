"""Finds where 1D coefficients jump or are steep, and where nodal data have a kink."""

import numpy as np

from app.problem.equations import Material
from app.problem.fields import Field
from app.problem.formula.planes import kink_planes
from app.problem.times import Array
from app.space.fine_data.simplices import in_space

_SAMPLES, _ZOOMS = 400_001, 45
# A change by this share from one sample to the next is steep.
_STEEP = 2e-3
_MOST_PLACES = 400


def steep_places(materials: list[Material], low: float, high: float) -> Array:
    """The jumps of 1D coefficients, the ends of their steep stretches, and the kinks of nodal data."""
    places: list[Array] = []
    for material in materials:
        drift = material.advection.entries if material.advection else ()
        for field in filter(None, (*material.diffusion.entries, material.capacity)):
            places.append(_along(field, low, high, is_positive=True))
        places += [_along(field, low, high, is_positive=False) for field in (material.reaction, *drift)]
        for field in material.nodal_data:
            places.append(np.array(field.planes(kink_planes, "x", float(low), float(high), _MOST_PLACES)))
    return np.unique(np.concatenate(places))


def _along(field: Field, low: float, high: float, is_positive: bool) -> Array:
    """A field's jumps and the ends of steep stretches, relative to its value if positive, else its peak."""
    if field.needs_mesh or field.changes:
        return np.empty(0)

    def values(x: Array) -> Array:
        return np.nan_to_num(field.values(in_space(x[None]))[0], posinf=0, neginf=0)

    x = np.linspace(low, high, _SAMPLES)[1:-1]
    samples = values(x)
    sizes = np.minimum(samples[1:], samples[:-1]) if is_positive else np.abs(samples).max()
    is_steep = np.abs(np.diff(samples)) > _STEEP * np.abs(sizes)
    first, last = np.flatnonzero(np.diff(is_steep, prepend=False, append=False)).reshape(-1, 2).T
    if not 0 < len(first) <= _MOST_PLACES:
        return np.empty(0)
    is_jump = last == first + 1
    left, right, middle = x[first], x[last], (samples[first] + samples[last]) / 2
    stretches = left[~is_jump], right[~is_jump]
    for _ in range(_ZOOMS):
        between = (left + right) / 2
        is_before = (values(between) < middle) == (samples[first] < middle)
        left, right = np.where(is_before, between, left), np.where(is_before, right, between)
    return np.concatenate([right[is_jump], *stretches])
