"""Integrals of the Caputo kernel against Legendre polynomials, free of cancellation."""

import math

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi

from app.problem.times import Array

# Below this distance, in step lengths, the kernel is too close to its singularity for Gauss-Legendre.
_NEAR = 0.28
_nodes, _weights = legendre.leggauss(18)
GAUSS_NODES, GAUSS_WEIGHTS = (_nodes + 1) / 2, _weights / 2


def shifted_legendre(s: Array, order: int) -> Array:
    """P_0 .. P_{order-1} on [0, 1], along a new last axis."""
    return legendre.legvander(2 * s - 1, order - 1)


class Kernel:
    """For a step on which U' = sum_l Y_l P_l / width, the weight of each Y_l in the Caputo derivative."""

    def __init__(self, alpha: float, order: int) -> None:
        self.alpha, self.order = alpha, order
        self.factor = 1 / math.gamma(1 - alpha)
        self._nodes, self._weights = self._jacobi(-alpha)
        # Point masses at the Gauss nodes that stand in for U' on a distant step.
        self.masses = GAUSS_WEIGHTS[:, None] * shifted_legendre(GAUSS_NODES, order)
        self._far = self.factor * self.masses
        self._near = self._near_polynomials()

    def within(self, theta: Array) -> Array:
        """On a step of unit width, at the fractions theta of it."""
        values = shifted_legendre(theta[:, None] * self._nodes, self.order)
        return theta[:, None] ** (1 - self.alpha) * (self._weights @ values)

    def after(self, distances: Array, widths: Array) -> Array:
        """At distances (time, step) after the steps' ends; the result has axes (time, step, l)."""
        reach = distances[..., None] + widths[:, None] * (1 - GAUSS_NODES)
        weights = (reach.reshape(-1, len(GAUSS_NODES)) ** -self.alpha @ self._far).reshape(
            *distances.shape, -1
        )
        rows, steps = np.nonzero(distances < _NEAR * widths)
        if len(rows):
            width = widths[steps, None]
            d = distances[rows, steps, None] / width
            whole, excess, difference = d ** np.arange(self.order) @ self._near
            # (1 + d)^b whole - d^b excess, where both grow like 1 / b as alpha nears 1.
            b = 1 - self.alpha
            grown, shrunk = np.expm1(b * np.log1p(d)), np.where(d > 0, np.expm1(b * np.log(d + 5e-324)), -1)
            weights[rows, steps] = (difference + grown * whole - shrunk * excess) * width**-self.alpha
        return weights

    def _near_polynomials(self) -> Array:
        """Gauss-Jacobi rules over [0, 1 + d] and [1, 1 + d] are exact, and polynomials in d.

        Their difference has a rule of its own, with one more power of 1 - s in the weight.
        """
        whole, excess, difference = polynomials = np.empty((3, self.order, self.order))
        nodes, weights = self._jacobi(1 - self.alpha)
        series = np.eye(self.order)
        for power in range(self.order):
            moments, at_end = self._weights * self._nodes**power, series.sum(axis=0)
            whole[power] = legendre.legval(2 * self._nodes - 1, series) @ moments
            excess[power] = at_end * moments.sum()
            quotients = (legendre.legval(2 * nodes - 1, series) - at_end[:, None]) / (1 - nodes)
            difference[power] = quotients @ (weights * nodes**power)
            series = legendre.legder(series, scl=2) / (power + 1)
        return polynomials

    def _jacobi(self, exponent: float) -> tuple[Array, Array]:
        """For the weight (1 - s)^exponent / Gamma(1 - alpha) on [0, 1]."""
        nodes, weights = roots_jacobi(self.order + 1, exponent, 0)
        return (nodes + 1) / 2, weights * (self.factor / (1 + exponent) / weights.sum())
