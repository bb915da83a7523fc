"""The ranges of u that the true solution cannot leave, where g has a singularity beyond them.

A constant is a subsolution if no datum and no reaction pushes u below it, and the comparison principle then
keeps u above it. Finite elements undershoot it, and so can meet a pole that the solution never comes near.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from app.errors import InputError
from app.parallel import greatest, together
from app.problem.continuation import Ranges
from app.problem.equations import Material, PointFeed
from app.problem.fields import ORIGIN, Field
from app.problem.times import Array, Times, spread_times
from app.space.assembly.operators import Operators
from app.space.assembly.singularities import nearest_singularity
from app.space.meshes.domain import Indices

# Data are sampled at so many times: if they depend on t alone, and else. g is scanned at so many places.
_MANY_TIMES, _TIMES, _PLACES = 40_000, 48, 5
# Of the way from a singularity to the data: the levels that are tried.
_SHARES = (*0.5 ** np.arange(1, 8), *0.1 ** np.arange(3, 9), 0.0)
# The values of the other species at which a level is tried, in units of their data's size.
_OTHERS = np.array([0.0, 1e-6, 1e-3, 0.1, 0.5, 1.0, 2.0, 10.0, 1e3, 1e6])
_STATES = 60
# Of the terms that make it: a push that is only rounding.
_ROUNDING = 1e-14


class SpeciesData:
    """What drives one species, sampled at the nodes. All methods are collective."""

    def __init__(self, operators: Operators, points: list[PointFeed], final_time: float) -> None:
        self._elements, self._comm, self._final_time = operators.elements, operators.comm, final_time
        self._boundaries, self._points = operators.boundaries, points
        self._regions, self._inner_points = operators.coefficients.regions, operators.coefficients.points

    @cached_property
    def extremes(self) -> dict[int, float]:
        """The least (side -1) and the greatest (side 1) of the initial and the Dirichlet values."""
        boundaries, elements = self._boundaries, self._elements
        lattice = np.concatenate([elements.reference_nodes, self._inner_points])
        initial = (elements.sample_scalar(one.initial, lattice, cells, False) for one, cells in self._regions)
        found = [values[np.isfinite(values)] for values in initial]
        for condition, facets in (*boundaries.dirichlet_facets, (None, boundaries.uncovered)):
            nodes = self._elements.nodes_on(facets)
            found += self._ends(condition.value, nodes) if condition else [np.zeros(len(nodes))]
        return {side: side * greatest(self._comm, side * np.concatenate(found)) for side in (-1, 1)}

    @property
    def size(self) -> float:
        return max(map(abs, self.extremes.values())) or 1.0

    def singularities(self, species: int, state: Array, start: float, side: int) -> list[float]:
        """Those of this species' g, from `start` towards that side along a species' axis through `state`."""
        found = []
        for material, nodes in self._materials:
            g = material.nonlinear
            if species in g.unknowns:
                places = self._places(nodes) if g.may_depend_on("xyzt") else [ORIGIN]
                times = spread_times(self._final_time, len(places))
                for index, x in enumerate(places):
                    along = partial(_along, g, x, times.only(index), state, species)
                    with suppress(InputError):  # a callable may refuse values that no solution takes
                        found.append(nearest_singularity(along, start, side * abs(state[species])))
        return [place for of_rank in self._comm.allgather(found) for place in of_rank if place is not None]

    def may_pass(self, species: int, states: Array, side: int) -> bool:
        """Whether anything pushes this species past its level, at any of the `states`, which share that."""
        level = float(states[0, species])
        if side * (self.extremes[side] - level) > 0:
            return True
        pushes = [side * point.value.values(ORIGIN, self._times([point.value])) for point in self._points]
        for material, nodes in self._materials:
            pushes += [
                side * ends for ends in (self._ends(material.supply, nodes) if material.supply else ())
            ]
            terms = [(material.source, 1.0), (material.reaction, -level), (material.nonlinear, -1.0)]
            own = states if material.nonlinear.unknowns not in ([], [species]) else states[:1]
            pushes.append(self._push(terms, nodes, own, side))
        for condition, facets in self._boundaries.natural:
            terms = [
                (condition.value, 1.0),
                *([(condition.coefficient, -level)] if condition.coefficient else []),
            ]
            pushes.append(self._push(terms, self._elements.nodes_on(facets), states[:1], side))
        return greatest(self._comm, np.fmin(np.concatenate([one.ravel() for one in pushes]), np.inf)) > 0

    @cached_property
    def _materials(self) -> list[tuple[Material, Indices]]:
        elements = self._elements
        return [
            (material, np.flatnonzero(elements.marked(elements.cell_dofs[cells].ravel())).astype(np.int32))
            for material, cells in self._regions
        ]

    def _ends(self, field: Field, nodes: Indices) -> list[Array]:
        """The least and the greatest value of a field at this rank's nodes; nothing if it has none."""
        ends = [side * self._push([(field, 1.0)], nodes, np.zeros((1, 1)), side, 0.0) for side in (-1, 1)]
        return ends if len(nodes) else []

    def _push(
        self,
        terms: list[tuple[Field, float]],
        nodes: Indices,
        states: Array,
        side: int,
        slack: float = _ROUNDING,
    ) -> Array:
        """The most that a weighted sum of fields has towards that side on this rank, as an array of one."""
        terms = [(field, side * weight) for field, weight in terms if weight and not field.is_zero]
        steady = {
            field: self._elements.at_nodes(field, nodes)[nodes] for field, _ in terms if field.needs_mesh
        }
        x, times = self._elements.nodes[:, nodes], self._times([field for field, _ in terms])
        if not any(field.may_depend_on("xyz") for field, _ in terms):
            x = x[:, :1]
        most, chunk = -math.inf, max(100_000 // max(x.shape[1], 1), 1)
        with together(self._comm):
            for state in states if x.size else ():
                for first in range(0, len(times.offsets), chunk):
                    some = times.select(slice(first, first + chunk))
                    u = np.broadcast_to(state[:, None, None], (len(state), len(some.offsets), x.shape[1]))
                    total = np.zeros(u.shape[1:])
                    for field, weight in terms:
                        values = weight * (steady[field] if field.needs_mesh else field.values(x, some, u))
                        total += values - slack * np.abs(values)
                    most = max(most, float(np.fmin(total, np.inf).max()))
        return np.array([most])

    def _times(self, fields: list[Field]) -> Times:
        """Times across the run, and between all the switches of the fields."""
        if not any(field.varies_in_time for field in fields):
            return spread_times(self._final_time, 1)
        is_cheap = all(field.is_cheap and not field.may_depend_on("xyz") for field in fields)
        ends = np.unique([0.0, *(time for field in fields for time in field.breakpoints), self._final_time])
        across = spread_times(self._final_time, _MANY_TIMES if is_cheap else _TIMES)
        return across._replace(offsets=np.union1d(across.offsets, ends[:-1] + 0.47 * np.diff(ends)))

    def _places(self, nodes: Indices) -> list[Array]:
        """A few of the nodes, from one end of the region to the other, whatever the number of ranks."""
        x = self._elements.nodes[:, nodes]
        along = np.sqrt([2, 3, 5]) @ x
        low, high = (side * greatest(self._comm, side * along) for side in (-1, 1))
        places = []
        for target in np.linspace(low, high, _PLACES) if low <= high else ():
            gaps = np.abs(along - target - 1e-9 * (high - low))
            own = (gaps.min(), x[:, gaps.argmin()].tolist()) if len(gaps) else (math.inf, [0.0] * 3)
            places.append(np.array(min(self._comm.allgather(own))[1])[:, None])
        return places


def invariant_ranges(each: Sequence[SpeciesData]) -> Ranges:
    """By species, a range that ends halfway from a level that u keeps to a singularity of g beyond it.

    A species that g is regular for has none. Of several species, only the level 0 is tried, from above.
    """
    ranges: dict[int, list[float]] = {}
    state = np.array([data.size for data in each])
    with np.errstate(all="ignore"):
        for species, data in enumerate(each):
            for side in (-1, 1) if len(each) == 1 else (-1,):
                start = data.extremes[side] if len(each) == 1 else 0.0
                found = [place for one in each for place in one.singularities(species, state, start, side)]
                if not found:
                    continue
                singularity = side * min(side * place for place in found)
                if len(each) == 1:
                    level = _kept_level(data, singularity, side)
                else:
                    level = 0.0 if species in _non_negative(each, state) else None
                if level is not None:
                    ranges.setdefault(species, [-math.inf, math.inf])[side > 0] = (level + singularity) / 2
    return {species: (low, high) for species, (low, high) in ranges.items()}


def _kept_level(data: SpeciesData, singularity: float, side: int) -> float | None:
    """A level that a single species cannot pass on its way to the singularity."""
    start = data.extremes[side]
    if side * start < 0 <= side * singularity and not data.may_pass(0, np.zeros((1, 1)), side):
        return 0.0  # which the data may well reach between their samples
    levels = [start, *(singularity + share * (start - singularity) for share in _SHARES)]
    return next((level for level in levels if not data.may_pass(0, np.array([[level]]), side)), None)


def _non_negative(each: Sequence[SpeciesData], sizes: Array) -> set[int]:
    """The species that stay >= 0, as none of them is used up once it is 0 and the others are not negative."""
    kept, random = set(range(len(each))), np.random.default_rng(0)
    while True:
        signs = np.where(
            [one in kept for one in range(len(each))], 1, random.choice([-1, 1], (_STATES, len(each)))
        )
        states = sizes * signs * random.choice(_OTHERS, signs.shape)
        faces = {one: np.where(np.arange(len(each)) == one, 0.0, states) for one in sorted(kept)}
        if not (lost := {one for one, face in faces.items() if each[one].may_pass(one, face, -1)}):
            return kept
        kept -= lost


def _along(g: Field, x: Array, time: Times, state: Array, species: int, u: Array) -> Array:
    states = np.tile(state[:, None, None], len(u))
    states[species] = u
    return g.values(np.repeat(x, len(u), axis=1), time, states)[0]
