"""The Galerkin projection of a step on a reduced basis's trial space W. Solutions are coordinates in W."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from app.problem.times import Array
from app.space.solvers.galerkin import ProjectedOperator
from app.stepping.collocation import Grouping, StepEquations


class OneDerivative:
    """The projected equations where all species share one derivative, solved through a Schur form."""

    def __init__(self, trials: Array, L_w: Array, is_symmetric: bool) -> None:
        self._trials, self._projected = trials, ProjectedOperator.of(trials @ L_w.T, is_symmetric)

    def solve(self, step: StepEquations, load: Array) -> Array:
        """Y, where scale * D Y + V L Y = load."""
        return self._projected.solve(step, load @ self._trials.T)

    def resolvents(self, shifts: Array, loads: Array) -> Array:
        """(shift + L)^-1 load, with a row of shifts by derivative for each load."""
        return self._projected.resolvents(shifts[:, 0], loads @ self._trials.T)


class SeveralDerivatives:
    """The projected equations where each derivative acts on its own part of every vector of W, solved by LU.

    Each derivative's equations are weighted, as on short steps the highest order would drown the others.
    """

    def __init__(self, trials: Array, L_w: Array, grouping: Grouping) -> None:
        self._trials, self._grouping = trials, grouping
        self._shares, self._operators = (
            np.array([trials[:, own] @ rows[:, own].T for own in grouping.columns]) for rows in (trials, L_w)
        )
        self._typical_rate = float(np.median(np.abs(self._operators.sum(axis=0).diagonal())))
        self._factorised: tuple[StepEquations, Any] | None = None

    def solve(self, step: StepEquations, load: Array) -> Array:
        weights = self._weights(step.shifts)
        if not self._factorised or self._factorised[0] is not step:
            parts = zip(weights, step.parts, strict=True)
            in_time = [weight * scale * one.derivative for weight, (one, scale) in parts]
            in_space = [*self._shares, np.tensordot(weights, self._operators, 1)]
            blocks = np.tensordot(np.array([*in_time, step.value]), np.array(in_space), (0, 0))
            matrix = blocks.transpose(1, 3, 0, 2).reshape(step.order * len(self._trials), -1)
            self._factorised = step, dgetrf(matrix.T, overwrite_a=True)[:2]
        products = self._products(load, weights)
        return dgetrs(*self._factorised[1], products.ravel())[0].reshape(products.shape)

    def resolvents(self, shifts: Array, loads: Array) -> Array:
        distinct, which = np.unique(shifts, axis=0, return_inverse=True)
        solutions = self._products(loads, self._weights(shifts))
        for index, (own, weights) in enumerate(zip(distinct, self._weights(distinct), strict=True)):
            matrix = np.tensordot(weights, self._operators, 1) + np.tensordot(weights * own, self._shares, 1)
            solutions[which == index] = dgetrs(*dgetrf(matrix)[:2], solutions[which == index].T)[0].T
        return solutions

    def _weights(self, shifts: Array) -> Array:
        return 1 / (shifts + self._typical_rate)

    def _products(self, loads: Array, weights: Array) -> Array:
        return (loads * self._grouping.by_column(weights)) @ self._trials.T
