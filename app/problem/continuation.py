"""Continues the nonlinear term g past a range of u, so that no singularity beyond that range is met."""

from collections.abc import Mapping, Sequence

import numpy as np

from app.problem.fields import Field
from app.problem.times import Array, Times

# By species: the least and the greatest value at which g is taken as it is stated.
type Ranges = Mapping[int, tuple[float, float]]


class Continued(Field):
    """g within the ranges, and outside them its image in the nearest point e: 2 g(e) - g(2 e - u).

    That has the same value and slope at e, needs no derivative, and keeps any sum that several g conserve.
    """

    def __init__(self, stated: Field, ranges: Ranges) -> None:
        self._stated, self._ranges = stated, {one: ranges[one] for one in stated.unknowns if one in ranges}
        self.key, self.varies_in_time, self.breakpoints = (
            stated.key,
            stated.varies_in_time,
            stated.breakpoints,
        )
        self.is_piecewise_constant, self.is_cheap = stated.is_piecewise_constant, stated.is_cheap
        self.has_local_time = stated.has_local_time

    @property
    def unknowns(self) -> list[int]:
        return self._stated.unknowns

    @property
    def hides_jumps(self) -> bool:
        return self._stated.hides_jumps

    def may_depend_on(self, variables: str) -> bool:
        return self._stated.may_depend_on(variables)

    def parts_in_u(self, species: int) -> Sequence[Field]:
        return [continued(part, self._ranges) for part in self._stated.parts_in_u(species)]

    def fingerprint(self, until: float) -> str:
        return self._stated.fingerprint(until)

    def values(self, x: Array, times: Times | None = None, u: Array | None = None) -> Array:
        assert u is not None
        nearest = self._clipped(u)
        values = self._stated.values(x, times, nearest)
        is_outside = (nearest != u).any(axis=tuple(range(u.ndim - 1)))
        if is_outside.any():
            image = self._clipped(2 * nearest[..., is_outside] - u[..., is_outside])
            values[:, is_outside] += values[:, is_outside] - self._stated.values(
                x[:, is_outside], times, image
            )
        return values

    def _clipped(self, u: Array) -> Array:
        clipped = u.copy()
        for species, ends in self._ranges.items():
            own = clipped[species] if u.ndim == 3 else clipped
            np.clip(own, *ends, out=own)
        return clipped


def continued(g: Field, ranges: Ranges) -> Field:
    """g itself if no species that it depends on has a range, and else its continuation."""
    return Continued(g, ranges) if ranges.keys() & set(g.unknowns) else g
