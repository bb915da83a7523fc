"""Continuous collocation at the right Radau points, and the times at which its residual is sampled.

On a step, U(theta) = U(0) + sum_l Y_l int_0^theta P_l. The unknowns Y are increments, so tiny steps lose no
digits. Order 1 is the L1 method.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import schur
from scipy.special import roots_jacobi

from app.linear_algebra import accumulate
from app.problem.derivative import Derivative, least_symbol
from app.problem.times import Array
from app.stepping.kernel import Kernel, shifted_legendre

# The residual peaks left of the first collocation point, the further left the higher alpha and the order.
LEFT_SAMPLES = (0.78, 0.57, 0.39, 0.24, 0.12, 0.04, 0.004)
GAP_SAMPLES = (0.25, 0.5, 0.75)
# On a piece's first step, residual / barrier is a smooth function of theta^alpha: these are its values.
FIRST_STEP_SAMPLES = (0.93, 0.85, 0.76, 0.66, 0.55, 0.43, 0.3, 0.18, 0.08, 0.02, 1e-4, 1e-30)


type Columns = slice | NDArray[np.intp]


def value_weights(theta: Array, order: int) -> Array:
    """The matrix, of shape (theta, order + 1), that takes (U(0), Y) to U at fractions theta of a step."""
    p = shifted_legendre(theta, order + 1)
    higher = (p[:, 2:] - p[:, :-2]) / (4 * np.arange(1, order) + 2)
    return np.column_stack([np.ones_like(theta), theta, higher])


@dataclass(frozen=True)
class Sampling:
    """Fractions of a step, with the collocation points first, and what the unknowns contribute there."""

    theta: Array
    derivatives: Array  # of each term, on a step of unit width
    value: Array

    def joined(self, other: "Sampling") -> "Sampling":
        return Sampling(
            np.concatenate([self.theta, other.theta]),
            np.concatenate([self.derivatives, other.derivatives], axis=1),
            np.concatenate([self.value, other.value]),
        )


class StepMatrices:
    """D and V of scale * D Y + V L Y = load, which holds at the collocation points.

    `shares` are those of the derivative's terms in the scale, and the first of them is the samples' `first`.
    """

    def __init__(self, regular: Sampling, first: int, shares: Array) -> None:
        self._first, self._shares, self.order = first, shares, regular.derivatives.shape[2]
        self.derivative = self.derivative_at(regular)[: self.order]
        self.value = regular.value[: self.order, 1:].copy()

    def derivative_at(self, sampling: Sampling) -> Array:
        """The matrix that takes Y to the derivative at the samples, over the scale."""
        if len(self._shares) == 1:
            return sampling.derivatives[self._first]
        terms = sampling.derivatives[self._first : self._first + len(self._shares)]
        return (self._shares @ terms.reshape(len(terms), -1)).reshape(-1, self.order)

    @cached_property
    def decoupled(self) -> tuple[Array, Array, Array]:
        """T, Q and Q^T V^-1, for the real Schur form V^-1 D = Q T Q^T."""
        inverse = np.linalg.inv(self.value)
        triangular, unitary = schur(inverse @ self.derivative, check_finite=False)
        return triangular, unitary, unitary.T @ inverse

    @cached_property
    def typical_shift(self) -> float:
        """The geometric mean of the eigenvalues of V^-1 D."""
        return float(abs(np.linalg.det(self.derivative) / np.linalg.det(self.value)) ** (1 / self.order))


class Grouping:
    """Which of the distinct derivatives each species has, and so which columns of a row each acts on."""

    def __init__(self, of_species: Sequence[int] = (0,), nodes: int = 0) -> None:
        self.of_species = np.array(of_species, dtype=np.intp)
        self.of_columns = np.tile(self.of_species, nodes)
        self.columns = [self._columns(derivative) for derivative in range(max(of_species) + 1)]

    def by_column(self, values: Array) -> Array:
        """Spreads values, one per derivative along the last axis, over the columns; one broadcasts."""
        return values if len(self.columns) == 1 else values[..., self.of_columns]

    def _columns(self, derivative: int) -> Columns:
        """The columns that the derivative acts on, as a slice where one will do, since that is faster."""
        species = np.flatnonzero(self.of_species == derivative)
        if len(species) == len(self.of_species):
            return slice(None)
        if len(species) == 1:
            return slice(int(species[0]), None, len(self.of_species))
        return np.flatnonzero(self.of_columns == derivative)


class StepEquations:
    """The collocation equations' left side, scale * D Y + V L Y, with a scale and a D for each derivative."""

    def __init__(self, parts: list[tuple[StepMatrices, float]], grouping: Grouping) -> None:
        self.parts, self.grouping = parts, grouping
        self.order, self.value = parts[0][0].order, parts[0][0].value
        # By derivative: how many times a solve's targets its residual may be, as its barrier is higher.
        self.slack: Array = np.ones(len(parts))

    @property
    def shifts(self) -> Array:
        """A typical eigenvalue of scale * V^-1 D, for each distinct derivative."""
        return np.array([scale * matrices.typical_shift for matrices, scale in self.parts])

    def subtract_from(self, out: Array, unknowns: Array, sampling: Sampling | None = None) -> None:
        """Subtracts the left side from `out`, at the collocation points or at the times of a sampling.

        `unknowns` has the rows Y and L Y; with a sampling, the rows Y, L U(0) and L Y.
        """
        value = sampling.value if sampling else self.value
        blocks = [
            scale * (one.derivative_at(sampling) if sampling else one.derivative) for one, scale in self.parts
        ]
        if len(blocks) == 1:
            return accumulate(out, np.concatenate([blocks[0], value], axis=1), unknowns, -1.0)
        for block, columns in zip(blocks, self.grouping.columns, strict=True):
            out[:, columns] -= block @ np.ascontiguousarray(unknowns[: self.order, columns])
        return accumulate(out, value, unknowns[self.order :], -1.0)


class Collocation:
    """The matrices and samples of one order, for the species' distinct derivatives, least alpha first."""

    def __init__(self, derivatives: tuple[Derivative, ...], order: int) -> None:
        self.derivatives, self.order, self.alpha = derivatives, order, derivatives[0].alpha
        self.kernels = [Kernel(derivative, order) for derivative in derivatives]
        inner = (roots_jacobi(order - 1, 1, 0)[0] + 1) / 2 if order > 1 else np.empty(0)
        self.points = points = np.append(inner, 1.0)
        gaps = points[:-1, None] + np.diff(points)[:, None] * np.array(GAP_SAMPLES)
        left = points[0] * np.array(LEFT_SAMPLES)
        # The barrier may fall steeply at the very end, when lambda is negative.
        self.regular = self.sampling(np.concatenate([points, left, gaps.ravel(), [0.995]]))
        deep = np.maximum(points[0] * self.first_step_fractions(np.array(FIRST_STEP_SAMPLES)), 1e-300)
        self.first = self.regular.joined(self.sampling(np.unique(deep)))
        self._firsts = np.cumsum([0, *(len(derivative.terms) for derivative in derivatives[:-1])]).tolist()
        self._leading = [StepMatrices(self.regular, first, np.ones(1)) for first in self._firsts]

    def sampling(self, theta: Array) -> Sampling:
        derivatives = np.concatenate([kernel.within(theta) for kernel in self.kernels])
        return Sampling(theta, derivatives, value_weights(theta, self.order))

    def first_step_fractions(self, powers: Array) -> Array:
        """The fractions theta for which theta^alpha is one of `powers`, for the order alpha of any term."""
        return np.unique([powers ** (1 / alpha) for one in self.derivatives for alpha, _ in one.terms])

    def least_symbol(self, time: float) -> float:
        return least_symbol(self.derivatives, time)

    def on_step(self, width: float, grouping: Grouping) -> StepEquations:
        parts = []
        for derivative, first, matrices in zip(self.derivatives, self._firsts, self._leading, strict=True):
            scale = derivative.symbol_at(width)
            if derivative.lower:
                shares = [weight * width**-alpha / scale for alpha, weight in derivative.terms]
                matrices = StepMatrices(self.regular, first, np.array(shares))
            parts.append((matrices, scale))
        return StepEquations(parts, grouping)

    @cached_property
    def fit(self) -> Array:
        """The matrix that takes values at the regular samples to (U(0), Y), by least squares."""
        return np.linalg.pinv(self.regular.value)

    @cached_property
    def inner_nodes(self) -> Array:
        """order + 1 Chebyshev nodes on (0, 1), which keep clear of both ends of a step."""
        return (1 - np.cos(np.pi * (np.arange(self.order + 1) + 0.5) / (self.order + 1))) / 2

    @cached_property
    def interpolation(self) -> Array:
        """The matrix that takes values at the inner nodes to (U(0), Y)."""
        return np.linalg.inv(value_weights(self.inner_nodes, self.order))

    @cached_property
    def jump_responses(self) -> list[float]:
        """For each derivative, the peak of theta^alpha |residual| on a short step after a unit jump in f."""
        peaks = []
        for derivative, matrices in zip(self.derivatives, self._leading, strict=True):
            increments = np.linalg.solve(matrices.derivative, np.ones(self.order))
            residual = 1 - matrices.derivative_at(self.first) @ increments
            peaks.append(float(np.max(np.abs(residual) * self.first.theta**derivative.alpha)))
        return peaks


collocation = lru_cache(maxsize=32)(Collocation)
