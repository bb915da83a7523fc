"""Continuous collocation at the right Radau points, and the times at which its residual is sampled.

On a step, U(theta) = U(0) + sum_l Y_l int_0^theta P_l. The unknowns Y are increments, so tiny steps lose no
digits. Order 1 is the L1 method.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import schur
from scipy.special import roots_jacobi

from app.problem.derivative import Derivative
from app.problem.times import Array
from app.stepping.kernel import Kernel, shifted_legendre

# The residual peaks left of the first collocation point, the further left the higher alpha and the order.
LEFT_SAMPLES = (0.78, 0.57, 0.39, 0.24, 0.12, 0.04, 0.004)
GAP_SAMPLES = (0.25, 0.5, 0.75)
# On a piece's first step, residual / barrier is a smooth function of theta^alpha: these are its values.
FIRST_STEP_SAMPLES = (0.93, 0.85, 0.76, 0.66, 0.55, 0.43, 0.3, 0.18, 0.08, 0.02, 1e-4, 1e-30)


def value_weights(theta: Array, order: int) -> Array:
    """Columns for U(0), then for each Y_l."""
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

    `shares` are those of the derivative's terms in the scale.
    """

    def __init__(self, regular: Sampling, shares: Array) -> None:
        self._shares, self.order = shares, regular.derivatives.shape[2]
        self.derivative = self.derivative_at(regular)[: self.order]
        self.value = regular.value[: self.order, 1:].copy()

    def derivative_at(self, sampling: Sampling) -> Array:
        """The rows of D at any samples."""
        if len(self._shares) == 1:
            return sampling.derivatives[0]
        return (self._shares @ sampling.derivatives.reshape(len(self._shares), -1)).reshape(-1, self.order)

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


class Collocation:
    """The method of one order for one derivative."""

    def __init__(self, derivative: Derivative, order: int) -> None:
        self.derivative, self.order = derivative, order
        self.kernel = Kernel(derivative, order)
        inner = (roots_jacobi(order - 1, 1, 0)[0] + 1) / 2 if order > 1 else np.empty(0)
        self.points = points = np.append(inner, 1.0)
        gaps = points[:-1, None] + np.diff(points)[:, None] * np.array(GAP_SAMPLES)
        left = points[0] * np.array(LEFT_SAMPLES)
        # The barrier may fall steeply at the very end, when lambda is negative.
        self.regular = self.sampling(np.concatenate([points, left, gaps.ravel(), [0.995]]))
        deep = np.maximum(points[0] * self.first_step_fractions(np.array(FIRST_STEP_SAMPLES)), 1e-300)
        self.first = self.regular.joined(self.sampling(np.unique(deep)))
        self._leading = StepMatrices(self.regular, np.eye(len(derivative.terms))[0])

    def sampling(self, theta: Array) -> Sampling:
        return Sampling(theta, self.kernel.within(theta), value_weights(theta, self.order))

    def first_step_fractions(self, powers: Array) -> Array:
        """The theta for which theta^alpha has those values, for the order alpha of any term."""
        return np.unique([powers ** (1 / alpha) for alpha, _ in self.derivative.terms])

    def on_step(self, width: float) -> tuple[StepMatrices, float]:
        """The matrices and the scale for a step of that length."""
        scale = self.derivative.pace(width)
        if not self.derivative.lower:
            return self._leading, scale
        shares = [weight * width**-alpha / scale for alpha, weight in self.derivative.terms]
        return StepMatrices(self.regular, np.array(shares)), scale

    @cached_property
    def fit(self) -> Array:
        """From values at the regular samples to (U(0), Y), by least squares."""
        return np.linalg.pinv(self.regular.value)

    @cached_property
    def inner_nodes(self) -> Array:
        """Chebyshev nodes, which keep clear of both ends of a step."""
        return (1 - np.cos(np.pi * (np.arange(self.order + 1) + 0.5) / (self.order + 1))) / 2

    @cached_property
    def interpolation(self) -> Array:
        """From values at the inner nodes to (U(0), Y)."""
        return np.linalg.inv(value_weights(self.inner_nodes, self.order))

    @cached_property
    def jump_response(self) -> float:
        """The peak of residual / barrier(end of step) on a short first step after a unit jump."""
        increments = np.linalg.solve(self._leading.derivative, np.ones(self.order))
        residual = 1 - self.first.derivatives[0] @ increments
        return float(np.max(np.abs(residual) * self.first.theta**self.derivative.alpha))


collocation = lru_cache(maxsize=32)(Collocation)
