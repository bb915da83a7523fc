"""Sources and boundary data, as the one right-hand side that the stepping sees."""

from collections.abc import Callable
from copy import copy

import numpy as np
from numpy.typing import NDArray

from app.parallel import Comm, together
from app.problem.fields import ORIGIN, Formula, TimeField, finite_values
from app.problem.times import Array, Times, spread_times
from app.space.assembly.nodal_loads import NodalLoad
from app.space.assembly.pulse_watches import Watch, Watches

_SAMPLES = 200


class Sum:
    """sum_j psi_j(t) vector_j, plus fields that are taken at nodes."""

    def __init__(self, comm: Comm, size: int, final_time: float) -> None:
        self._comm, self._final_time = comm, final_time
        self._factors: list[Formula] = []
        self._vectors: Array = np.empty((0, size))
        self._fields: list[tuple[TimeField, NodalLoad]] = []

    @property
    def is_empty(self) -> bool:
        return not (self._factors or self._fields)

    @property
    def is_separable(self) -> bool:
        return not self._fields

    @property
    def shape_count(self) -> int:
        return len(self._factors)

    def extents(self) -> Array:
        """Each vector times the largest magnitude of its factor."""
        sizes = [largest_factor(factor, self._final_time) for factor in self._factors]
        return np.array(sizes)[:, None] * self._vectors

    def in_coordinates(self, coordinates: Callable[[Array], Array]) -> "Sum":
        other = copy(self)
        other._vectors = coordinates(self._vectors)
        return other

    def add_product(self, factor: Formula, vector: Array) -> None:
        finite_values(factor, ORIGIN, spread_times(self._final_time, _SAMPLES))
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


def largest_factor(factor: Formula, final_time: float) -> float:
    """From samples across the run, and in each of the factor's first pieces."""
    ends = np.array([0.0, *factor.breakpoints[:_SAMPLES], final_time])
    offsets = np.concatenate([spread_times(final_time, _SAMPLES).offsets, (ends[:-1] + ends[1:]) / 2])
    return float(
        np.nan_to_num(np.abs(factor.values(ORIGIN, Times(0.0, offsets, final_time))), posinf=0).max()
    )


class Forcing:
    """The sources, with the boundary data folded in, and the lifts of the Dirichlet data."""

    def __init__(self, comm: Comm, size: int, final_time: float, norm_of_one: float) -> None:
        self.sources, self.lifts = Sum(comm, size, final_time), Sum(comm, size, final_time)
        self.watched = Watches(comm, final_time)
        self.without_lift: Callable[[Array], Array] = np.array
        self._norm_of_one = norm_of_one

    @property
    def watches(self) -> list[Watch]:
        return self.watched.active

    @property
    def is_separable(self) -> bool:
        return self.sources.is_separable and self.lifts.is_separable

    @property
    def shape_count(self) -> int:
        return self.sources.shape_count

    def in_coordinates(self, coordinates: Callable[[Array], Array], is_lift: NDArray[np.bool_]) -> "Forcing":
        """A separable forcing in a small basis, of which `is_lift` marks the lifts."""
        other = copy(self)
        other.lifts, other.sources = (part.in_coordinates(coordinates) for part in (self.lifts, self.sources))
        other.without_lift = lambda rows: np.where(is_lift, 0.0, rows)
        return other

    def source(self, times: Times, accuracy: Array) -> Array:
        return self.sources(times, accuracy / self._norm_of_one)

    def lift(self, times: Times) -> Array | None:
        return None if self.lifts.is_empty else self.lifts(times, 0.0)
