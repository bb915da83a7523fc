"""Sources and boundary data, as the one right-hand side that the stepping sees."""

import numpy as np
from numpy.typing import NDArray

from app.parallel import Comm, together
from app.problem.fields import ORIGIN, Formula, TimeField, finite_values
from app.problem.times import Array, Times
from app.space.assembly.nodal_loads import NodalLoad, RememberedMap
from app.space.assembly.pulse_watches import Watch, Watches, spread_times


class _Sum:
    """sum_j psi_j(t) vector_j, plus fields that are taken at nodes."""

    def __init__(self, comm: Comm, size: int, final_time: float) -> None:
        self._comm, self._final_time = comm, final_time
        self._factors: list[Formula] = []
        self._vectors = np.empty((0, size))
        self._fields: list[tuple[TimeField, NodalLoad]] = []

    @property
    def is_empty(self) -> bool:
        return not (self._factors or self._fields)

    def add_product(self, factor: Formula, vector: Array) -> None:
        finite_values(factor, ORIGIN, spread_times(self._final_time, 200))
        self._factors.append(factor)
        self._vectors = np.vstack([self._vectors, vector])

    def add_field(self, field: TimeField, load: NodalLoad) -> None:
        with together(self._comm):
            finite_values(field, load.x, spread_times(self._final_time, 8))
        self._fields.append((field, load))

    def __call__(self, times: Times, accuracy: Array | float) -> Array:
        factors = np.empty((len(times.offsets), len(self._factors)))
        for column, factor in enumerate(self._factors):
            factors[:, column : column + 1] = finite_values(factor, ORIGIN, times)
        total = np.dot(factors, self._vectors)
        for field, load in self._fields:
            with together(self._comm):
                values = finite_values(field, load.x, times)
            load.add_to(total, values, accuracy / len(self._fields))
        return total


class Forcing:
    def __init__(self, comm: Comm, size: int, final_time: float, norm_of_one: float) -> None:
        self.sources, self.lifts = _Sum(comm, size, final_time), _Sum(comm, size, final_time)
        self.watched = Watches(comm, final_time)
        # From Dirichlet nodes and their values to the lift.
        self.lifting: tuple[NDArray[np.int32], RememberedMap] | None = None
        self._norm_of_one = norm_of_one

    @property
    def watches(self) -> list[Watch]:
        return self.watched.active

    def source(self, times: Times, accuracy: Array) -> Array:
        return self.sources(times, accuracy / self._norm_of_one)

    def lift(self, times: Times) -> Array | None:
        return None if self.lifts.is_empty else self.lifts(times, 0.0)

    def without_lift(self, rows: Array) -> Array:
        rows = np.array(rows)
        if self.lifting:
            nodes, lifting = self.lifting
            lifting.add_to(rows, -rows[:, nodes], 0.0)
        return rows
