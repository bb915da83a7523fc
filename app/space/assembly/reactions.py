"""The term g(x, t, u) of each species, taken at the nodes. Its slopes are difference quotients."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from app.linear_algebra import by_species, interleaved
from app.parallel import Comm, together
from app.problem.fields import Field, finite_values
from app.problem.times import Array, Times
from app.space.assembly.nodal_loads import NodalLoad
from app.space.assembly.weighted_norm import Jacobian
from app.stepping.newton import LEAST_DIFFERENCE

# Shares of the radius at which g is compared. A radius that is wide beside u may hold several turns of g.
_PROBES = (-1, -0.25, 0, 0.25, 1)
_WIDE_PROBES = (-1, -0.6, -0.25, -0.1, -0.02, 0, 0.02, 0.1, 0.25, 0.6, 1)
_WIDE = 0.05


class Part(NamedTuple):
    """The nonlinear term g of one species on one subdomain, with the map from its nodal values to M^-1 F."""

    species: int
    field: Field
    load: NodalLoad

    def per_capacity(self, times: Times, states: Array) -> Array:
        return self.load.per_capacity(self.field.values(self.load.x, times, states))


class Reactions:
    """Evaluates g and its Jacobians. `regions` holds the `Part` of each species on each subdomain.

    *States* are values of u with the axes (species, time, node).
    """

    def __init__(self, comm: Comm, regions: list[list[Part]], count: int, size: int) -> None:
        self._comm, self.regions, self.count = comm, regions, count
        self.parts = [part for region in regions for part in region if not part.field.is_zero]
        self._regions_at_nodes = np.zeros(size)
        for first, *_ in regions:
            self._regions_at_nodes[first.load.nodes] += 1

    @property
    def pairs(self) -> set[tuple[int, int]]:
        """The pairs (i, j) of species for which g_i depends on u_j: the Jacobian's pattern of blocks."""
        return {(part.species, other) for part in self.parts for other in part.field.unknowns}

    def values(self, times: Times, u: Array, accuracy: Array) -> Array:
        """M^-1 times the load of g(u), with the axes (species, time, node), to `accuracy` at the nodes."""
        states = by_species(u, self.count)
        total = np.zeros(states.shape)
        for species, field, load in self.parts:
            with together(self._comm):
                values = field.values(load.x, times, states[..., load.nodes])
            load.add_to(total[species], values, accuracy / len(self.regions))
        return total

    def loads(self, times: Times, u: Array) -> Array:
        """The load of g(u), with the axes (species, time, node)."""
        states = by_species(u, self.count)
        total = np.zeros(states.shape)
        for part in self.parts:
            values, nodes = np.zeros(states.shape[1:]), part.load.nodes
            with together(self._comm):
                values[:, nodes] = part.per_capacity(times, states[..., nodes])
            total[part.species] += part.load.mass(values)
        return total

    def require_finite(self, times: Times, u: Array) -> None:
        with together(self._comm):
            for _, field, load in self.parts:
                finite_values(field, load.x, times, by_species(u, self.count)[..., load.nodes])

    def at_nodes(self, times: Times, u: Array) -> Array:
        states = by_species(u, self.count)
        total = np.zeros(states.shape)
        with together(self._comm):
            for part in self.parts:
                nodes = part.load.nodes
                total[part.species][:, nodes] += part.per_capacity(times, states[..., nodes])
        return interleaved(total / np.maximum(self._regions_at_nodes, 1))

    def jacobians(self, times: Times, u: Array, radii: Array) -> list[Jacobian]:
        """The Jacobian of g / capacity per subdomain, by forward differences no shorter than `radii`."""
        found: list[Jacobian] = []
        with together(self._comm):
            for region in self.regions:
                states = by_species(u, self.count)[..., region[0].load.nodes]
                steps = LEAST_DIFFERENCE * np.abs(states) + radii[:, None, None]
                found.append(_quotients(region, times, states, steps))
        return found

    def jacobians_around(self, times: Times, u: Array, radii: Array) -> Iterator[Jacobian]:
        """Jacobians that span the difference quotients of g within the radii of u, as far as g is smooth.

        They are taken along each species' axis. Nothing here communicates.
        """
        for region in self.regions:
            states = by_species(u, self.count)[..., region[0].load.nodes]
            steps = np.maximum(LEAST_DIFFERENCE * np.abs(states), radii[:, None, None])
            if self.count == 1:
                yield from _along_one_axis(region[0], times, states, steps)
                continue
            yield (middle := _quotients(region, times, states, steps))
            for species in sorted({other for _, other in middle}):
                felt = [part for part in region if species in part.field.unknowns]
                for side in (-1, 1):
                    moved, inwards = states.copy(), steps.copy()
                    moved[species] += side * steps[species]
                    inwards[species] *= -side
                    yield middle | _quotients(felt, times, moved, inwards)


def _quotients(parts: list[Part], times: Times, states: Array, steps: Array) -> dict[tuple[int, int], Array]:
    quotients, moved = {}, states.copy()
    for part in (part for part in parts if part.field.unknowns):
        here = part.per_capacity(times, states)
        for other in part.field.unknowns:
            moved[other] += steps[other]
            rise = part.per_capacity(times, moved) - here
            quotients[part.species, other] = rise / (moved[other] - states[other])
            moved[other] = states[other]
    return quotients


def _along_one_axis(part: Part, times: Times, states: Array, steps: Array) -> Iterator[Jacobian]:
    """For a single species, the least difference quotient of g in each of several intervals of u +- steps."""
    is_wide = steps.max(initial=0.0) > _WIDE * np.abs(states).max(initial=0.0)
    shares = _WIDE_PROBES if is_wide else _PROBES
    values = (part.per_capacity(times, states + share * steps) for share in shares)
    for (before, after), (low, high) in zip(pairwise(values), pairwise(shares), strict=True):
        yield {(0, 0): np.fmin.reduce((after - before) / steps[0], axis=None, initial=np.inf) / (high - low)}
