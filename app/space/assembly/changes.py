"""Coefficients that depend on t or u, and their differences from the frozen coefficients that A holds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from app.errors import InputError
from app.parallel import greatest, least, together
from app.problem.equations import Coefficient, Condition, Material, Species
from app.problem.fields import Formula, require_finite
from app.problem.freezing import Instant
from app.problem.times import Array, Times, spread_times
from app.space.assembly.coefficients import least_eigenvalues
from app.space.assembly.point_sets import PointSet
from app.space.fine_data.places import in_words
from app.space.meshes.domain import Indices
from app.space.meshes.elements import Elements

# Coefficients are surveyed at so many times, in as many of their pieces, and at so many places per rank.
_TIMES, _PLACES = 64, 64
_MOST_EXTREMES = 6


@dataclass(frozen=True)
class Change:
    """A coefficient that depends on t or u, on the cells or facets `where`. Robin's has no `frozen` part."""

    kind: Literal["diffusion", "advection", "robin"]
    stated: Coefficient
    frozen: Coefficient | None
    where: Indices
    # The index of the operator that it changes, if that has a memory, and the factor on it there.
    operator: int | None = None
    factor: float = 1.0
    # Of the cells `where`: the sides through which a drift hands u to the next material.
    sides: Indices | None = None

    def shape(self, dimension: int) -> tuple[int, ...]:
        return (dimension,) * ("robin", "advection", "diffusion").index(self.kind)


def changes_of_material(material: Material, cells: Indices, instant: Instant) -> Iterator[Change]:
    if material.diffusion.changes:
        yield Change("diffusion", material.diffusion, instant.coefficient(material.diffusion), cells)
    if material.advection and material.advection.changes:
        yield Change("advection", material.advection, instant.coefficient(material.advection), cells)


def changes_of_condition(condition: Condition, facets: Indices) -> Iterator[Change]:
    if (field := condition.coefficient) and field.varies_in_time:
        yield Change("robin", Coefficient(field.key, (field,), ()), None, facets)


def sampled_coefficient(
    data: Coefficient, shape: tuple[int, ...], x: Array, times: Times, states: Array
) -> Array:
    """Values with the axes (component, time, point), for states that broadcast to (species, time, point)."""
    count, fields = len(times.offsets), data.fields(shape)
    states = np.broadcast_to(states, (len(states), count, x.shape[1]))
    if data.shape is None:  # one callable gives all components, at one time per call
        return np.stack([fields[0].values(x, times.only(i), states[:, i, None]) for i in range(count)], 1)
    return np.array([np.broadcast_to(field.values(x, times, states), states.shape[1:]) for field in fields])


def survey_times(coefficients: Sequence[Coefficient], final_time: float, count: int = _TIMES) -> Times:
    """Sample times: `count` across the run, and up to as many between the coefficients' breakpoints."""
    jumps = {time for one in coefficients for entry in one.entries for time in entry.breakpoints}
    ends = np.array([0.0, *sorted(jumps), final_time])
    inside = (ends[:-1] + 0.47 * np.diff(ends))[:: 1 + len(ends) // count]
    return Times(0.0, np.union1d(spread_times(final_time, count).offsets, inside), final_time)


def some_places(x: Array) -> Array:
    return x[:, :: 1 + x.shape[1] // _PLACES]


def extreme_times(
    species: Species, elements: Elements, state: Sequence[float], final_time: float
) -> list[float]:
    """The times at which coefficients are least, greatest and most uneven; that of least diffusion first."""
    size, comm, found = elements.domain.dimension, elements.comm, list[int]()
    x = some_places(elements.centres(elements.cells))
    changes = [
        one
        for material in species.materials
        for one in changes_of_material(material, elements.cells, Instant(0.0, state))
    ]
    changes += [
        one for condition in species.conditions for one in changes_of_condition(condition, elements.cells)
    ]
    changes.sort(key=lambda one: one.kind != "diffusion")
    times = survey_times([change.stated for change in changes], final_time)
    for change in changes:
        with together(comm):
            values = sampled_coefficient(
                change.stated, change.shape(size), x, times, np.array(state)[:, None, None]
            )
        values = np.nan_to_num(values, posinf=0, neginf=0)
        sizes = least_eigenvalues(values) if change.kind == "diffusion" else np.abs(values).max(axis=0)
        low = np.array([least(comm, row[row > 0]) for row in sizes])
        high = np.array([greatest(comm, np.abs(row)) for row in values.swapaxes(0, 1)])
        found += [int(one.argmax()) for one in (-low, high, high / low)]
    return times.offsets[list(dict.fromkeys(found))[:_MOST_EXTREMES] or [0]].tolist()


class SampledChange:
    """A changing coefficient at this rank's quadrature points, as (cell, point, component, time)."""

    def __init__(self, change: Change, points: PointSet, dimension: int) -> None:
        self.change, self.points, self._dimension = change, points, dimension
        self._shape = change.shape(dimension)

    @property
    def test(self) -> Array:
        """The test functions in the coefficient's form: gradients for a diffusion, and otherwise values."""
        return self.points.gradients if self.change.kind == "diffusion" else self.points.values

    @property
    def trial(self) -> Array:
        if self.change.sides is not None:
            return self.points.carried
        return self.points.values if self.change.kind == "robin" else self.points.gradients

    def states(self, rows: Array) -> Array:
        """u with the axes (species, time, point), from nodal rows with ghosts; 0 for species not needed."""
        states = np.zeros((*rows.shape[:2], self.points.x.shape[1] if self.change.stated.unknowns else 1))
        for species in self.change.stated.unknowns:
            at_points = self.points.applied(self.points.values, rows[species])
            states[species] = at_points.reshape(-1, rows.shape[1]).T
        return states

    def __call__(self, times: Times, states: Array) -> Array:
        """The coefficient minus its frozen value, with the axes (cell, point, component, time)."""
        values = self.stated_at(self.points.x, times, states)
        if not self.change.stated.unknowns:
            for component in values:
                require_finite(self.change.stated.key, component, self.points.x, times)
        return self.by_cell(self.change.factor * (values - self._frozen))

    def stated_at(self, x: Array, times: Times, states: Array) -> Array:
        """The coefficient itself at any points x, with the axes (component, time, point)."""
        return sampled_coefficient(self.change.stated, self._shape, x, times, states)

    def by_cell(self, values: Array) -> Array:
        """Rearranges values from the axes (component, time, point) to (cell, point, component, time)."""
        return values.transpose(2, 0, 1).reshape(*self.points.weights.shape, *values.shape[:2])

    def products(self) -> list[tuple[Formula, Array]] | None:
        """The pairs (psi, phi) in coefficient = sum psi(t) phi(x), phi by cell; None if there are none."""
        entries, found = self.change.stated.entries, dict[object, tuple[Formula, Array]]()
        for component, entry in enumerate(entries):
            if not entry.formula or entry.unknowns or (parts := entry.separated())[1]:
                return None
            for shape, factor in parts[0]:
                zeros = np.zeros((len(entries), 1, self.points.x.shape[1]))
                _, values = found.setdefault(factor.tree, (factor, zeros))
                values[component] += shape.values(self.points.x)
        return [(factor, self.by_cell(self.change.factor * values)) for factor, values in found.values()]

    def require_positive(self, times: Times, states: Array, x: Array, allows_zero: bool) -> None:
        """Raises an InputError if at x a diffusion is < 0 (or 0, unless allowed), or a Robin term < 0."""
        change = self.change
        if change.kind == "advection" or not x.size:
            return
        lowest = least_eigenvalues(np.nan_to_num(self.stated_at(x, times, states), nan=1.0))
        if lowest.min() > 0 or (lowest.min() == 0 and (allows_zero or change.kind == "robin")):
            return
        row = int((lowest.min(axis=1) <= min(0.0, np.nextafter(lowest.min(), 0) / 1e9)).argmax())
        column = int(lowest[row].argmin())
        remedy = "the bound needs it to be >= 0" if change.kind == "robin" else "keep it positive"
        if unknowns := change.stated.unknowns:
            values = ", ".join(f"{states[species, row, column]:.3g}" for species in unknowns)
            remedy += (
                f" where the solution is {values}; for a slight undershoot, write max(u, 0) for the unknown u"
            )
        raise InputError(
            f"{change.stated.key}: falls to {lowest[row, column]:.3g} at t = {times.since(0.0)[row]:.6g}, "
            f"{in_words(x[: self._dimension, column].tolist())}; {remedy}"
        )

    @cached_property
    def _frozen(self) -> Array | float:
        if self.change.frozen is None:
            return 0.0
        any_time, any_state = Times(0.0, np.ones(1)), np.zeros((1, 1, 1))
        return sampled_coefficient(self.change.frozen, self._shape, self.points.x, any_time, any_state)


def product(coefficient: Array, vectors: Array) -> Array:
    """Multiplies vectors by a scalar, row vector or matrix. Both have axes (cell, point, component, any)."""
    if coefficient.shape[2] == 1:
        return coefficient * vectors
    cells, points, components, count = coefficient.shape
    size = vectors.shape[2]
    matrices = coefficient.reshape(cells, points, components // size, size, count)
    return (matrices * vectors[:, :, None]).sum(axis=3)
