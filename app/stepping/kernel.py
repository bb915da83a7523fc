"""Integrals of the Caputo kernel against Legendre polynomials, free of cancellation."""

import math

import numpy as np
from numpy.polynomial import legendre
from numpy.polynomial.chebyshev import chebvander
from scipy.special import roots_jacobi

from app.problem.derivative import Derivative
from app.problem.times import Array

# Below this distance, in step lengths, the kernel is too close to its singularity for Gauss-Legendre.
_NEAR = 0.28
_nodes, _weights = legendre.leggauss(18)
GAUSS_NODES, GAUSS_WEIGHTS = (_nodes + 1) / 2, _weights / 2
_PANEL_SIZE = 12
_CHEBYSHEV = np.cos(np.pi * (np.arange(_PANEL_SIZE) + 0.5) / _PANEL_SIZE)
_TO_LAGRANGE = np.linalg.inv(chebvander(_CHEBYSHEV, _PANEL_SIZE - 1))
PANEL_NODES = (_CHEBYSHEV + 1) / 2


def panel_shares(fractions: Array) -> Array:
    """How point masses at those fractions of a panel (columns) are shared among its nodes (rows)."""
    angles = np.arccos(np.clip(2 * fractions - 1, -1, 1))
    return (np.cos(angles[:, None] * np.arange(_PANEL_SIZE)) @ _TO_LAGRANGE).T


def shifted_legendre(s: Array, order: int) -> Array:
    """The Legendre polynomials P_0 .. P_{order-1} of [0, 1] at s, along a new last axis."""
    return legendre.legvander(2 * s - 1, order - 1)


class Kernel:
    """For a step on which U' = sum_l Y_l P_l / width, the weight of each Y_l in the derivative."""

    def __init__(self, derivative: Derivative, order: int) -> None:
        self.derivative, self.order = derivative, order
        # Point masses at the Gauss nodes that stand in for U' on a distant step.
        self.masses = GAUSS_WEIGHTS[:, None] * shifted_legendre(GAUSS_NODES, order)
        self._rules = {alpha: _jacobi(order, alpha, -alpha) for alpha, _ in derivative.memory}
        self._alphas, self._weights = np.reshape(derivative.memory, (-1, 2)).T[:, :, None, None]
        near = [self._near_polynomials(alpha) for alpha, _ in derivative.memory]
        self._near = np.reshape(near, (-1, 3, order, order)).swapaxes(0, 1)

    def values(self, ages: Array) -> Array:
        """The kernel itself at those ages."""
        return self.derivative.kernel(ages)

    def on_step(self, theta: Array, width: float) -> Array:
        """The weights of Y at fractions of a step of that width; axes (theta, l)."""
        scales = [weight * width**-alpha for alpha, weight in self.derivative.terms]
        return np.tensordot(scales, self.within(theta), 1)

    def within(self, theta: Array) -> Array:
        """The weights of Y in each unweighted term, at fractions of a unit step; axes (term, theta, l)."""
        return np.array([self._within(alpha, theta) for alpha, _ in self.derivative.terms])

    def after(self, distances: Array, widths: Array) -> Array:
        """The weights of Y at distances (time, step) past the ends of earlier steps; axes (time, step, l)."""
        reach = distances[..., None] + widths[:, None] * (1 - GAUSS_NODES)
        weights = self.values(reach.reshape(-1, len(GAUSS_NODES))) @ self.masses
        weights = weights.reshape(*distances.shape, self.order)
        rows, steps = np.nonzero(distances < _NEAR * widths)
        if len(rows):
            weights[rows, steps] = self._just_after(distances[rows, steps] / widths[steps], widths[steps])
        return weights

    def _just_after(self, distances: Array, widths: Array) -> Array:
        """The weights of Y at small distances, in units of its width, past the end of each step."""
        d, width = distances[:, None], widths[:, None]
        whole, excess, difference = d ** np.arange(self.order) @ self._near
        # (1 + d)^b whole - d^b excess, where both grow like 1 / b as alpha nears 1.
        b = 1 - self._alphas
        grown, shrunk = np.expm1(b * np.log1p(d)), np.where(d > 0, np.expm1(b * np.log(d + 5e-324)), -1)
        by_term = (difference + grown * whole - shrunk * excess) * (self._weights * width**-self._alphas)
        return by_term.sum(axis=0)

    def _within(self, alpha: float, theta: Array) -> Array:
        if alpha == 1:
            return shifted_legendre(theta, self.order)
        nodes, weights = self._rules[alpha]
        return theta[:, None] ** (1 - alpha) * (
            weights @ shifted_legendre(theta[:, None] * nodes, self.order)
        )

    def _near_polynomials(self, alpha: float) -> Array:
        """The kernel's moments at a small distance d past a step, as polynomials in d.

        They are Gauss-Jacobi rules over [0, 1 + d] and [1, 1 + d], which are exact, and their difference.
        That has a rule of its own, with one more power of 1 - s in the weight.
        """
        whole, excess, difference = polynomials = np.empty((3, self.order, self.order))
        own_nodes, own_weights = self._rules[alpha]
        nodes, weights = _jacobi(self.order, alpha, 1 - alpha)
        series = np.eye(self.order)
        for power in range(self.order):
            moments, at_end = own_weights * own_nodes**power, series.sum(axis=0)
            whole[power] = legendre.legval(2 * own_nodes - 1, series) @ moments
            excess[power] = at_end * moments.sum()
            quotients = (legendre.legval(2 * nodes - 1, series) - at_end[:, None]) / (1 - nodes)
            difference[power] = quotients @ (weights * nodes**power)
            series = legendre.legder(series, scl=2) / (power + 1)
        return polynomials


def _jacobi(order: int, alpha: float, exponent: float) -> tuple[Array, Array]:
    """Gauss-Jacobi nodes and weights for the weight (1 - s)^exponent / Gamma(1 - alpha) on [0, 1]."""
    nodes, weights = roots_jacobi(order + 1, exponent, 0)
    return (nodes + 1) / 2, weights / (math.gamma(1 - alpha) * (1 + exponent) * weights.sum())
