"""The left side of one step's equations: a sum of terms, each a matrix in time and an operator in space.

The first terms are the time derivatives of the species, on Y itself. The others are the space operators L_i,
each through its `Memory`. The Caputo form has one, L, with no memory.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import schur

from app.linear_algebra import accumulate
from app.problem.times import Array

type Columns = slice | NDArray[np.intp]


@dataclass(frozen=True)
class Sampling:
    """Fractions of a step, with the collocation points first, and what the unknowns contribute there."""

    theta: Array
    derivatives: Array  # of each power law, on a step of unit width
    value: Array

    def joined(self, other: "Sampling") -> "Sampling":
        return Sampling(
            np.concatenate([self.theta, other.theta]),
            np.concatenate([self.derivatives, other.derivatives], axis=1),
            np.concatenate([self.value, other.value]),
        )


class TimeMatrix:
    """Takes the increments Y to a time kernel's convolution with them: `at` a sampling, or at the points."""

    def __init__(self, at: Callable[[Sampling], Array], regular: Sampling) -> None:
        self.at, self._order = at, regular.value.shape[1] - 1
        self._value = regular.value[: self._order, 1:]
        self.at_points = at(regular)[: self._order]

    @cached_property
    def typical(self) -> float:
        """The geometric mean of its eigenvalues, as it acts on the values at the collocation points."""
        return float(abs(np.linalg.det(self.at_points) / np.linalg.det(self._value)) ** (1 / self._order))

    @cached_property
    def on_values_inverse(self) -> Array:
        """The inverse of the matrix that acts on the changes of U at the collocation points."""
        return self._value @ np.linalg.inv(self.at_points)


class StepTerm(NamedTuple):
    """A term's matrix in time is `scale` * `unit`. For a single power law, only the scale has the width."""

    unit: TimeMatrix
    scale: float
    is_instant: bool = False  # whether it gives just the change of U

    def at(self, sampling: Sampling | None = None) -> Array:
        """The matrix at the times of the sampling, or by default at the collocation points."""
        return self.scale * (self.unit.at(sampling) if sampling else self.unit.at_points)

    @property
    def symbol(self) -> float:
        """The Laplace symbol that is typical of the step."""
        return self.scale * self.unit.typical


@lru_cache(maxsize=16)
def decoupled(derivative: TimeMatrix, memory: TimeMatrix) -> tuple[Array, Array, Array]:
    """T, Q and Q^T V^-1, for the real Schur form V^-1 D = Q T Q^T of the two matrices D and V."""
    inverse = np.linalg.inv(memory.at_points)
    triangular, unitary = schur(inverse @ derivative.at_points, check_finite=False)
    return triangular, unitary, unitary.T @ inverse


@cache
def triangularising(points: tuple[float, ...]) -> tuple[Array, list[slice]]:
    """The real Schur vectors of d/dt on the values at those collocation points, and its diagonal blocks.

    The matrices of all time kernels are nearly block triangular in that basis too.
    """
    theta, powers = np.array(points)[:, None], np.arange(1, len(points) + 1)
    triangular, unitary = schur(powers * theta ** (powers - 1) @ np.linalg.inv(theta**powers))
    ends = [0, *(np.flatnonzero(triangular.diagonal(-1) == 0) + 1).tolist(), len(points)]
    return unitary, [slice(*pair) for pair in pairwise(ends)]


class Grouping:
    """Which of the distinct derivatives each species has, and so which columns of a row each acts on."""

    def __init__(self, of_species: Sequence[int] = (0,), nodes: int = 0) -> None:
        self.of_species = np.array(of_species, dtype=np.intp)
        self.of_columns = np.tile(self.of_species, nodes)
        self.columns = [self._columns(derivative) for derivative in range(max(of_species) + 1)]

    def by_column(self, values: Array) -> Array:
        """Spreads values, one per derivative along the last axis, over the columns; one broadcasts."""
        return values if len(self.columns) == 1 else values[..., self.of_columns]

    def applied(self, matrices: Iterable[Array], rows: Array) -> Array:
        """Each derivative's matrix in time, times that derivative's columns of the rows."""
        first, *others = matrices
        products = first @ rows
        for matrix, columns in zip(others, self.columns[1:], strict=True):
            products[:, columns] = matrix @ np.ascontiguousarray(rows[:, columns])
        return products

    def factors(self, shifts: Array) -> tuple[Array, Array]:
        """From `StepEquations.shifts` along the last axis: the factor on each derivative and each L_i.

        That on the first operator is 1.
        """
        ratios = shifts.reshape(*shifts.shape[:-1], len(self.columns), -1)
        first, others = ratios[..., 0, :1], ratios[..., 0, 1:]
        return ratios[..., 0], np.concatenate([np.ones_like(first), first / others], axis=-1)

    def _columns(self, derivative: int) -> Columns:
        """The columns that the derivative acts on, as a slice where one will do, since that is faster."""
        species = np.flatnonzero(self.of_species == derivative)
        if len(species) == len(self.of_species):
            return slice(None)
        if len(species) == 1:
            return slice(int(species[0]), None, len(self.of_species))
        return np.flatnonzero(self.of_columns == derivative)


class StepEquations:
    """sum_d D_d P_d Y + sum_i V_i L_i Y, where P_d picks the species that have the derivative D_d.

    The *unknowns* are the rows Y, and then their *images* L_i Y under each operator in turn.
    """

    def __init__(
        self, derivatives: list[StepTerm], memories: list[StepTerm], value: Array, grouping: Grouping
    ) -> None:
        """`value` takes Y to the change of U at the collocation points."""
        self.derivatives, self.memories, self.grouping = derivatives, memories, grouping
        self.order, self.value = len(value), value
        # By derivative: how many times a solve's targets its residual may be, as its barrier is higher.
        self.slack: Array = np.ones(len(derivatives))

    @cached_property
    def from_values(self) -> Array:
        """The inverse of `value`."""
        return np.linalg.inv(self.value)

    @property
    def rates(self) -> Array:
        """The typical symbol of each distinct derivative."""
        return np.array([term.symbol for term in self.derivatives])

    @property
    def shifts(self) -> Array:
        """The typical symbol of each derivative over that of each memory, derivative by derivative."""
        return np.array([one.symbol / memory.symbol for one in self.derivatives for memory in self.memories])

    def moved(self, u: Array, w: Mapping[int, Array], increments: Array) -> tuple[Array, Mapping[int, Array]]:
        """u, and its convolution w with each memory, at the collocation points once Y is added to them."""
        convolved = {index: rows + self.memories[index].at() @ increments for index, rows in w.items()}
        return u + self.value @ increments, convolved

    def subtract_from(self, out: Array, unknowns: Array, sampling: Sampling | None = None) -> None:
        """Subtracts the left side from `out`, at the collocation points or at the times of a sampling.

        With a sampling, the unknowns are followed by a row that is subtracted at every time.
        """
        on_images = [term.at(sampling) for term in self.memories]
        on_images += [sampling.value[:, :1]] if sampling else []
        if len(self.derivatives) == 1:
            return accumulate(out, np.hstack([self.derivatives[0].at(sampling), *on_images]), unknowns, -1.0)
        for term, columns in zip(self.derivatives, self.grouping.columns, strict=True):
            out[:, columns] -= term.at(sampling) @ np.ascontiguousarray(unknowns[: self.order, columns])
        return accumulate(out, np.hstack(on_images), unknowns[self.order :], -1.0)
