"""The term (A(t, u) - A) u of one species: what its changing coefficients add to the frozen matrix A."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from app.parallel import summed, together
from app.problem.fields import ORIGIN, Formula, finite_values
from app.problem.freezing import Instant
from app.problem.times import Array, Times
from app.space.algebra.matrix import Matrix
from app.space.assembly.changes import Change, SampledChange, product, some_places, survey_times
from app.space.assembly.operators import Operators
from app.space.assembly.point_sets import PointSet
from app.space.assembly.pulse_watches import COARSE_SCAN, Watches
from app.space.fine_data.resolution import COEFFICIENT, CONDUCTANCE
from app.space.fine_data.sampling import is_featureless
from app.stepping.newton import LEAST_DIFFERENCE

_VALUES_AT_ONCE = 2_000_000


class Variation:
    """Evaluates (A(t, u) - A) u and its Jacobian for states (species, time, owned node). Always collective.

    A product of a function of x and one of t gets a matrix. All else is integrated afresh at each time.
    """

    def __init__(
        self, operators: Operators, species: int, changes: list[Change], instant: Instant, final_time: float
    ) -> None:
        """`operators` were assembled with the coefficients frozen at `instant`."""
        self._operators, self._elements, self._comm = operators, operators.elements, operators.comm
        self.changes, self._species, self._state = changes, species, np.array(instant.state)[:, None, None]
        self._dimension = self._elements.domain.dimension
        self._each = [SampledChange(one, self._points(one), self._dimension) for one in changes]
        self._survey(final_time)
        self._products: list[tuple[Formula, float, Matrix]] = []  # with each factor's frozen value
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
                self._products.append((factor, held, matrix))

    @property
    def unknowns(self) -> set[int]:
        """The indices of the species that the term depends on, including its own."""
        return {self._species}.union(*(one.stated.unknowns for one in self.changes))

    def watch(self, watches: Watches) -> None:
        """Adds the time-dependent coefficients to the watches, which search them for short pulses."""
        for field in (entry for one in self.changes for entry in one.stated.entries):
            watches.add_time_parts(field)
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
        return summed(self._comm, sums) / self._sizes

    def loads(self, times: Times, states: Array) -> Array:
        """The load vectors (A(t, u) - A) u, with a row per time. They include the Dirichlet nodes."""
        u, elements = np.ascontiguousarray(states[self._species]), self._elements
        loads = np.zeros(u.shape)
        for factor, held, matrix in self._products:
            if (factors := finite_values(factor, ORIGIN, times) - held).any():
                loads += factors * matrix(u)
        if self._others:
            rows, shares = self.extended(states), np.zeros((len(u), elements.size_with_ghosts))
            with together(self._comm):
                for one, some in self._in_chunks(self._others, len(u)):
                    coefficient = one(times.select(some), one.states(rows[:, some]))
                    acted_on = one.points.applied(one.trial, rows[self._species, some])
                    shares[some] += one.points.tested(one.test, product(coefficient, acted_on))
            loads += [elements.owned_sum(row) for row in shares]
        return loads

    def functions(self, times: Times, states: Array) -> Array:
        """M^-1 times the loads; NaN for a trial that has overflowed or left a coefficient's domain."""
        loads = self.loads(times, states)
        if not np.isfinite(summed(self._comm, np.abs(loads).sum(keepdims=True))).all():
            return np.full(loads.shape, np.nan)
        return self._operators.as_functions(loads)

    def jacobians(self, times: Times, states: Array, radii: Array) -> dict[int, Array]:
        """The matrix entries of d loads / d u_j for each species j, with a row per time."""
        count, width = len(times.offsets), len(self._scratch.pattern[1])
        found: dict[int, Array] = {other: np.zeros((count, width)) for other in self.unknowns}
        for factor, held, matrix in self._products:
            found[self._species] += (factor.values(ORIGIN, times) - held) * matrix.entries
        rows = self.extended(states) if self._others else states
        for one in self._others:
            for row in range(count):
                with together(self._comm):
                    tables = self._linearised(one, times.only(row), rows[:, row : row + 1], radii)
                for other, table in tables.items():
                    self._scratch.set_from_cells(one.points.dofs, one.points.blocks(one.test, table))
                    found[other][row] += self._scratch.entries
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

    def _linearised(self, one: SampledChange, time: Times, rows: Array, radii: Array) -> dict[int, Array]:
        """For each species j, the table of d(coefficient * trial(u)) / d u_j, by difference quotients."""
        states = one.states(rows)
        coefficient = one(time, states)
        tables = {self._species: product(coefficient, one.trial)}
        for other in one.change.stated.unknowns:
            moved = states.copy()
            moved[other] += LEAST_DIFFERENCE * np.abs(states[other]) + radii[other]
            slopes = (one(time, moved) - coefficient) / one.by_cell((moved - states)[other, None])
            change = product(slopes, one.points.applied(one.trial, rows[self._species])) * one.points.values
            tables[other] = tables.get(other, 0) + change
        return tables

    def _points(self, change: Change) -> PointSet:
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
        self._sizes = np.maximum(summed(self._comm, np.array(sizes, dtype=float)), 1e-300)
        size = self._dimension
        for change in (one for one in self.changes if one.kind != "robin"):
            for index, field in enumerate(change.stated.fields(change.shape(size))):
                use = CONDUCTANCE if change.kind == "diffusion" and not index % (size + 1) else COEFFICIENT
                self._operators.data_checks.inspect_cells(field, change.where, use, bool(field.unknowns))

    @staticmethod
    def _in_chunks(each: list[SampledChange], count: int) -> Iterator[tuple[SampledChange, slice]]:
        for one in each:
            length = max(_VALUES_AT_ONCE // max(one.points.x.size, 1), 1)
            yield from ((one, slice(first, first + length)) for first in range(0, count, length))
