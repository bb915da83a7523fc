"""Sources and boundary data, as the one right-hand side that the stepping sees."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.linear_algebra import by_species, interleaved, of_one_species
from app.parallel import Comm, greatest, together
from app.problem.fields import ORIGIN, Field, finite_values
from app.problem.memory import Memory
from app.problem.times import Array, Times, spread_times
from app.space.assembly.nodal_loads import NodalLoad
from app.space.assembly.pulse_watches import Watch, Watches
from app.space.assembly.supplies import Supplied
from app.space.assembly.weighted_norm import WeightedNorm

_SAMPLES = 200


class _KernelOfTime(NamedTuple):
    """The kernel of a memory, as a function of the time since 0."""

    memory: Memory
    key: str = "terms"
    breakpoints: tuple[float, ...] = ()

    def values(self, x: Array, times: Times | None = None, u: Array | None = None) -> Array:
        assert times is not None
        return self.memory.kernel(times.since(0.0))[:, None]


# Data as they act on the equation: as stated, or integrated if they are a supply.
type Acting = Field | Supplied | _KernelOfTime
# Adds to its first argument the rows for those values, to that accuracy; see `NodalLoad`.
type Adder = Callable[[Array, Array, Array | float], None]


class Sum:
    """A vector function of time: sum_j psi_j(t) vector_j, plus inseparable fields interpolated at nodes."""

    def __init__(self, comm: Comm, size: int, final_time: float) -> None:
        self._comm, self._final_time = comm, final_time
        self.factors: list[Acting] = []
        self.vectors: Array = np.empty((0, size))
        self.fields: list[tuple[Acting, Array, Adder]] = []  # each with its points

    def extents(self) -> Array:
        """The rows max_t |psi_j(t)| vector_j: each product at its largest during the run."""
        sizes = [largest_factor(factor, self._final_time) for factor in self.factors]
        return np.array(sizes)[:, None] * self.vectors

    def in_coordinates(self, coordinates: Callable[[Array], Array]) -> "Sum":
        other = copy(self)
        other.vectors = coordinates(self.vectors)
        return other

    def add_product(self, factor: Acting, vector: Array) -> None:
        finite_values(factor, ORIGIN, spread_times(self._final_time, _SAMPLES))
        self.factors.append(factor)
        self.vectors = np.vstack([self.vectors, vector])

    def add_field(self, field: Acting, load: NodalLoad) -> None:
        with together(self._comm):
            finite_values(field, load.x, spread_times(self._final_time, 8))
        self.fields.append((field, load.x, load.add_to))

    def add_mapped(self, other: "Sum", mapping: Callable[[Array], Array]) -> None:
        """Adds the function t -> mapping(other(t)), for a linear mapping of rows."""

        def add(add_own: Adder, out: Array, values: Array, accuracy: Array | float) -> None:
            own = np.zeros((len(out), other.vectors.shape[1]))
            add_own(own, values, accuracy)
            out += mapping(own)

        if other.factors:
            self.factors += other.factors
            self.vectors = np.vstack([self.vectors, mapping(other.vectors)])
        self.fields += [(field, x, partial(add, add_own)) for field, x, add_own in other.fields]

    def __call__(self, times: Times, accuracy: Array | float) -> Array:
        factors = np.empty((len(times.offsets), len(self.factors)))
        for column, factor in enumerate(self.factors):
            factors[:, column : column + 1] = finite_values(factor, ORIGIN, times)
        total = np.dot(factors, self.vectors)
        for field, x, add_to in self.fields:
            with together(self._comm):
                values = finite_values(field, x, times)
            add_to(total, values, accuracy / len(self.fields))
        return total


def largest_factor(factor: Acting, final_time: float) -> float:
    """Estimates max |factor(t)| on (0, T), from samples across the run and between its first breakpoints."""
    ends = np.array([0.0, *factor.breakpoints[:_SAMPLES], final_time])
    offsets = np.concatenate([spread_times(final_time, _SAMPLES).offsets, (ends[:-1] + ends[1:]) / 2])
    values = factor.values(ORIGIN, Times(0.0, offsets, final_time))
    return float(np.nan_to_num(np.abs(values), posinf=0).max())


class Forcing:
    """The sources, with the boundary data folded in, and the lifts of the Dirichlet data."""

    def __init__(self, comm: Comm, size: int, alpha: float, final_time: float, norm_of_one: float) -> None:
        self._comm, self._size, self._alpha, self._final_time = comm, size, alpha, final_time
        self.sources, self.lifts = Sum(comm, size, final_time), Sum(comm, size, final_time)
        self.images: list[Sum] = []  # of the lifts, under each operator that has a memory
        self.watched = Watches(comm, final_time)
        self.without_lift: Callable[[Array], Array] = np.array
        self._norm_of_one = norm_of_one
        self.found_jumps: set[float] = set()  # in supplies

    def new_sum(self) -> Sum:
        return Sum(self._comm, self._size, self._final_time)

    def add_product(
        self, factor: Field, vector: Array, is_supply: bool = False, to: Sum | None = None
    ) -> Acting:
        """Adds the source factor(t) * vector. Returns the factor, or its J^(1 - alpha) for a supply."""
        acting, gain = self._acting(factor, ORIGIN, is_supply)
        (to or self.sources).add_product(acting, vector)
        self.watched.add_factor(factor, gain * self._norm_of_one * greatest(self._comm, np.abs(vector)))
        return acting

    def add_field(
        self, field: Field, load: NodalLoad, is_supply: bool = False, to: Sum | None = None
    ) -> Acting:
        """Adds a source interpolated at nodes. Returns the field, or its J^(1 - alpha) for a supply."""
        acting, gain = self._acting(field, load.x, is_supply)
        (to or self.sources).add_field(acting, load)
        self.watched.add_field(field, load, gain)
        return acting

    def add_initial_of_traps(self, memory: Memory, vector: Array) -> None:
        """Adds what turns the traps' k * du, with u = 0 before the start, into a Caputo derivative."""
        self.sources.add_product(_KernelOfTime(replace(memory, is_content=True)), vector)

    def of_all_species(self, each: list["Forcing"], weighing: WeightedNorm) -> "Forcing":
        """Interleaves the forcings of `each` species. The caller adds the coupling between their lifts."""
        if (count := len(each)) == 1:
            return self
        norm_of_one = self._norm_of_one * weighing.of_ones
        joined = Forcing(self._comm, count * self._size, self._alpha, self._final_time, norm_of_one)
        for species, (own, share) in enumerate(zip(each, weighing.shares, strict=True)):
            placed = partial(of_one_species, species=species, count=count)
            joined.sources.add_mapped(own.sources, placed)
            joined.lifts.add_mapped(own.lifts, placed)
            joined.images += [joined.new_sum() for _ in own.images[len(joined.images) :]]
            for images, own_images in zip(joined.images, own.images, strict=True):
                images.add_mapped(own_images, placed)
            joined.watched.add_all(own.watched, 1 / share)
            joined.found_jumps |= own.found_jumps
        joined.without_lift = lambda rows: interleaved(
            [own.without_lift(part) for own, part in zip(each, by_species(rows, count), strict=True)]
        )
        return joined

    def _acting(self, data: Field, x: Array, is_supply: bool) -> tuple[Acting, float]:
        """The data, or J^(1 - alpha) of a supply, and a bound on the factor by which that magnifies them."""
        if not is_supply or self._alpha == 1:
            return data, 1.0
        with together(self._comm):
            supplied = Supplied(data, x, self._alpha, self._final_time)
        self.found_jumps.update(*self._comm.allgather(set(supplied.breakpoints) - set(data.breakpoints)))
        return supplied, self._final_time ** (1 - self._alpha) / math.gamma(2 - self._alpha)

    @property
    def watches(self) -> list[Watch]:
        return self.watched.active

    @property
    def is_separable(self) -> bool:
        return not (self.sources.fields or self.lifts.fields)

    @property
    def shape_count(self) -> int:
        return sum(len(one.factors) for one in (self.sources, *self.images))

    def in_coordinates(self, coordinates: Callable[[Array], Array], is_lift: NDArray[np.bool_]) -> "Forcing":
        """A separable forcing in the coordinates of a reduced basis, whose lift vectors `is_lift` marks."""
        other = copy(self)
        other.lifts, other.sources = (part.in_coordinates(coordinates) for part in (self.lifts, self.sources))
        other.images = [one.in_coordinates(coordinates) for one in self.images]
        other.without_lift = lambda rows: np.where(is_lift, 0.0, rows)
        return other

    def source(self, times: Times, accuracy: Array) -> Array:
        return self.sources(times, accuracy / self._norm_of_one)

    def lift(self, times: Times) -> Array | None:
        return self.lifts(times, 0.0) if self.lifts.factors or self.lifts.fields else None

    def lift_images(self, times: Times) -> list[Array]:
        return [images(times, 0.0) for images in self.images]
