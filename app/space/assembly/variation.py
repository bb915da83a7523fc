"""The term (A(t, u) - A) u of one species: what its changing coefficients add to the frozen matrix A."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from app.errors import InputError
from app.parallel import summed, together
from app.problem.equations import Material
from app.problem.fields import ORIGIN, Field, finite_values
from app.problem.freezing import Instant
from app.problem.times import Array, Times, spread_times
from app.space.algebra.matrix import Matrix
from app.space.assembly.changes import (
    Change,
    SampledChange,
    changes_of_condition,
    changes_of_material,
    product,
    some_places,
    survey_times,
)
from app.space.assembly.interfaces import inner_border
from app.space.assembly.operators import Operators
from app.space.assembly.point_sets import PointSet
from app.space.assembly.pulse_watches import COARSE_SCAN, Watches
from app.space.assembly.reservoirs import clearances
from app.space.fine_data.resolution import COEFFICIENT, CONDUCTANCE
from app.space.fine_data.sampling import is_featureless
from app.space.meshes.domain import Indices
from app.stepping.newton import LEAST_DIFFERENCE
from app.stepping.protocols import Convolutions

_VALUES_AT_ONCE = 2_000_000


class _Product(NamedTuple):
    """A change (factor(t) - frozen) * matrix of an operator; None stands for the one without a memory."""

    factor: Field
    frozen: float
    matrix: Matrix
    operator: int | None


def changes_of(
    operators: Operators, materials: list[tuple[Material, Indices]], instant: Instant
) -> list[Change]:
    """The changes of one species' coefficients, from the values at which its operators are frozen."""
    memories, changes = operators.trappings.memories, list[Change]()

    def placed(change: Change, index: int, factor: float) -> Change:
        return replace(change, operator=None if memories[index].is_instant else index, factor=factor)

    for material, cells in materials:
        for change in changes_of_material(material, cells, instant):
            changes.append(placed(change, *operators.trappings.of_flux(material.trappings[0])))
            if change.kind == "advection" and operators.feeds_a_reservoir:
                raise InputError(
                    f"{change.stated.key}: crosses the wall of a reservoir, where it has to be steady"
                )
            if change.kind == "advection" and operators.is_conservative and len(materials) > 1:
                where, sides = inner_border(operators.elements, cells)
                changes.append(replace(changes[-1], where=where, sides=sides))
    for condition, facets in operators.boundaries.natural:
        for change in changes_of_condition(condition, facets):
            for index, factor, own in operators.of_coefficient(condition, facets):
                changes.append(placed(replace(change, where=own), index, factor))
    return changes


class Variation:
    """Evaluates (A(t, u) - A) u and its Jacobian for states (species, time, owned node). Always collective.

    A product of a function of x and one of t gets a matrix. All else is integrated afresh at each time.
    An operator with a memory acts on its w, with a row per time, if that is given.
    """

    def __init__(
        self, operators: Operators, species: int, changes: list[Change], instant: Instant, final_time: float
    ) -> None:
        """`operators` were assembled with the coefficients frozen at `instant`."""
        self._operators, self._elements, self._comm = operators, operators.elements, operators.comm
        self.changes, self._species, self._state = changes, species, np.array(instant.state)[:, None, None]
        self._dimension = self._elements.domain.dimension
        self._each = [SampledChange(one, self._points(one), self._dimension) for one in changes]
        self.cleared = [one for one, _ in operators.boundaries.reservoirs if one.clearance.varies_in_time]
        self.remembered = {one.operator for one in changes if one.operator is not None}
        self._survey(final_time)
        self._products: list[_Product] = []
        self._others, self._scratch = list[SampledChange](), operators.whole_mass.empty_like()
        then = Times(0.0, np.array([instant.time]), final_time)
        for one in self._each:
            if (products := one.products()) is None:
                self._others.append(one)
            for factor, coefficient in products or ():
                matrix = operators.whole_mass.empty_like()
                blocks = one.points.blocks(one.test, product(coefficient, one.trial))
                matrix.set_from_cells(one.points.dofs, blocks)
                held = float(factor.values(ORIGIN, then)[0, 0]) if one.change.frozen else 0.0
                self._products.append(_Product(factor, held, matrix, one.change.operator))
        for reservoir in self.cleared:
            operators.border.add_to_diagonal(
                matrix := operators.whole_mass.empty_like(), reservoir.number, 1.0
            )
            self._products.append(_Product(reservoir.clearance, 0.0, matrix, None))

    @property
    def unknowns(self) -> set[int]:
        """The indices of the species that the term depends on, including its own."""
        return {self._species}.union(*(one.stated.unknowns for one in self.changes))

    @property
    def is_piecewise_constant(self) -> bool:
        """Whether the coefficients are free of u, and change only at their breakpoints."""
        fields = [entry for one in self.changes for entry in one.stated.entries]
        fields += [reservoir.clearance for reservoir in self.cleared]
        return all(
            not one.unknowns and (one.is_piecewise_constant or not one.varies_in_time) for one in fields
        )

    def watch(self, watches: Watches) -> None:
        """Adds the time-dependent coefficients to the watches, which search them for short pulses."""
        for field in (entry for one in self.changes for entry in one.stated.entries):
            watches.add_time_parts(field)
        for reservoir in self.cleared:
            watches.add_factor(reservoir.clearance, 1 / reservoir.volume)
            watches.add_time_parts(reservoir.clearance)
        for one in (one for one in self._timed if one in self._others):
            entries = one.change.stated.entries
            if any(entry.may_depend_on("t") and entry.may_depend_on("xyz") for entry in entries):
                is_cheap = all(entry.is_cheap for entry in entries)
                watches.add_hidden(partial(self._summed_components, one), one.points.x, is_cheap)

    def samples(self, times: Times) -> Array:
        """A column per time-dependent coefficient: its sum at some places, scaled to about 1 at most."""
        sums = np.zeros((len(times.offsets), len(self._timed)))
        with together(self._comm):
            for column, one in enumerate(self._timed):
                values = one.stated_at(some_places(one.points.x), times, self._state)
                sums[:, column] = np.linspace(1, 0.5, len(values)) @ values.sum(axis=2)
        return (
            np.column_stack([summed(self._comm, sums), *(clearances(one, times) for one in self.cleared)])
            / self._sizes
        )

    def loads(self, times: Times, states: Array, w: Convolutions) -> Array:
        """The load vectors (A(t, u) - A) u, with a row per time. They include the Dirichlet nodes."""
        u, elements = np.ascontiguousarray(states[self._species]), self._elements
        loads, operands = np.zeros(u.shape), dict[int | None, Array](w.items())
        for factor, frozen, matrix, operator in self._products:
            if (factors := finite_values(factor, ORIGIN, times) - frozen).any():
                loads += factors * matrix(operands.get(operator, u))
        if self._others:
            rows, shares = self.extended(states), np.zeros((len(u), elements.size_with_ghosts))
            acted_on = self.operands(rows, w)
            with together(self._comm):
                for one, some in self._in_chunks(self._others, len(u)):
                    coefficient = one(times.select(some), one.states(rows[:, some]))
                    trial = one.points.applied(one.trial, acted_on[one.change.operator][some])
                    shares[some] += one.points.tested(one.test, product(coefficient, trial))
            loads += [elements.owned_sum(row) for row in shares]
        return loads

    def operands(self, rows: Array, w: Convolutions) -> dict[int | None, Array]:
        """What each operator acts on, with ghosts, given the `extended` states as `rows`."""
        remembered = {
            index: self._elements.halo.extended(w[index]) for index in sorted(self.remembered & w.keys())
        }
        return dict.fromkeys([None, *self.remembered], rows[self._species]) | remembered

    def functions(self, times: Times, states: Array, w: Convolutions) -> Array:
        """M^-1 times the loads; NaN for a trial that has overflowed or left a coefficient's domain."""
        loads = self.loads(times, states, w)
        if not np.isfinite(summed(self._comm, np.abs(loads).sum(keepdims=True))).all():
            return np.full(loads.shape, np.nan)
        return self._operators.as_functions(loads)

    def jacobians(
        self, times: Times, states: Array, radii: Array, w: Convolutions
    ) -> dict[tuple[int, int], Array]:
        """The matrix entries of the loads' derivatives, with a row per time, by operator and species.

        The operator -1 stands for the derivative with respect to u, and any other for that to its w.
        """
        count, width = len(times.offsets), len(self._scratch.pattern[1])
        keys = [(-1, other) for other in self.unknowns] + [
            (index, self._species) for index in self.remembered & w.keys()
        ]
        found: dict[tuple[int, int], Array] = {key: np.zeros((count, width)) for key in keys}

        def own(operator: int | None) -> tuple[int, int]:
            return operator if operator is not None and operator in w else -1, self._species

        for factor, frozen, matrix, operator in self._products:
            found[own(operator)] += (factor.values(ORIGIN, times) - frozen) * matrix.entries
        rows = self.extended(states) if self._others else states
        operands = self.operands(rows, w) if self._others else {}
        for one in self._others:
            for row in range(count):
                time, now = times.only(row), slice(row, row + 1)
                with together(self._comm):
                    of_operand, tables = self._linearised(
                        one, time, rows[:, now], operands[one.change.operator][now], radii
                    )
                by_key = {(-1, other): table for other, table in tables.items()}
                by_key[own(one.change.operator)] = by_key.get(own(one.change.operator), 0) + of_operand
                for key, table in by_key.items():
                    self._scratch.set_from_cells(one.points.dofs, one.points.blocks(one.test, table))
                    found[key][row] += self._scratch.entries
        return found

    def require_positive(self, times: Times, states: Array) -> None:
        rows = self.extended(states)
        with together(self._comm):
            for one, some in self._in_chunks(self._each, len(times.offsets)):
                stated, own_states = one.change.stated, one.states(rows[:, some])
                is_uniform = not stated.unknowns and all(map(is_featureless, stated.entries))
                x = one.points.x[:, :1] if is_uniform else one.points.x
                one.require_positive(times.select(some), own_states, x, allows_zero=not stated.unknowns)

    def extended(self, states: Array) -> Array:
        """The states with the values at ghost nodes appended along the last axis."""
        count, times, size = states.shape
        rows = self._elements.halo.extended(states.reshape(count * times, size))
        return rows.reshape(count, times, rows.shape[1])

    def _linearised(
        self, one: SampledChange, time: Times, rows: Array, operand: Array, radii: Array
    ) -> tuple[Array, dict[int, Array]]:
        """The tables of the derivatives of coefficient * trial(operand): by that, and by each species."""
        states, tables = one.states(rows), dict[int, Array]()
        coefficient = one(time, states)
        for other in one.change.stated.unknowns:
            moved = states.copy()
            moved[other] += LEAST_DIFFERENCE * np.abs(states[other]) + radii[other]
            slopes = (one(time, moved) - coefficient) / one.by_cell((moved - states)[other, None])
            tables[other] = product(slopes, one.points.applied(one.trial, operand)) * one.points.values
        return product(coefficient, one.trial), tables

    def _points(self, change: Change) -> PointSet:
        if change.sides is not None:
            return PointSet.on_sides(self._elements, change.where, change.sides)
        if change.kind == "robin":
            return PointSet.on_facets(self._elements, change.where)
        return PointSet(self._elements, change.where, self._operators.coefficients.rule)

    def _summed_components(self, one: SampledChange, x: Array, times: Times) -> Array:
        values = one.stated_at(x, times, self._state)
        return np.tensordot(np.sqrt(np.arange(2, 2 + len(values))), values, 1)

    def _survey(self, final_time: float) -> None:
        """Refuses coefficients that are not positive, warns of those the mesh misses, and records sizes."""
        self._timed = [one for one in self._each if one.change.stated.varies_in_time]
        times, sizes = survey_times([one.stated for one in self.changes], final_time, COARSE_SCAN // 4), []
        with together(self._comm):
            for one in self._timed:
                x = some_places(one.points.x)
                if not one.change.stated.unknowns:
                    one.require_positive(times, self._state, x, allows_zero=False)
                magnitudes = np.nan_to_num(np.abs(one.stated_at(x, times, self._state)), posinf=0)
                sizes.append(magnitudes.sum(axis=2).max())
        of_clearances = [
            clearances(one, spread_times(final_time, COARSE_SCAN)).max() + one.volume / final_time
            for one in self.cleared
        ]
        self._sizes = np.maximum(
            np.r_[summed(self._comm, np.array(sizes, dtype=float)), of_clearances], 1e-300
        )
        size = self._dimension
        for change in (one for one in self.changes if one.kind != "robin" and one.sides is None):
            for index, field in enumerate(change.stated.fields(change.shape(size))):
                use = CONDUCTANCE if change.kind == "diffusion" and not index % (size + 1) else COEFFICIENT
                self._operators.data_checks.inspect_cells(field, change.where, use, bool(field.unknowns))

    @staticmethod
    def _in_chunks(each: list[SampledChange], count: int) -> Iterator[tuple[SampledChange, slice]]:
        for one in each:
            length = max(_VALUES_AT_ONCE // max(one.points.x.size, 1), 1)
            yield from ((one, slice(first, first + length)) for first in range(0, count, length))
