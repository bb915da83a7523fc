"""The Galerkin projection of a step's collocation equations on a subspace, solved by dense methods.

Loads are given by their *products* with the last vectors of the subspace, with the axes (derivative, row,
vector): the species of each derivative by themselves.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import schur
from scipy.linalg.lapack import dgesv, dgetrf, dgetrs, dtrsyl

from app.problem.times import Array
from app.stepping.step_equations import Grouping, StepEquations, decoupled, triangularising

# A sweep gains a digit as a rule. What too few leave shows in the residual, and a shorter step is tried.
_MOST_SWEEPS, _CONVERGED = 40, 1e-14


class ProjectedOperator(NamedTuple):
    """The real Schur form of the projected L, for solving Sylvester equations (Bartels and Stewart 1972).

    `to_schur` maps the subspace's coordinates to those of the Schur vectors.
    """

    triangular: Array
    to_schur: Array

    @classmethod
    def of(cls, operator: Array, is_symmetric: bool) -> "ProjectedOperator":
        """Decomposes the matrix of L in orthonormal coordinates. A symmetric one gets a diagonal form."""
        if is_symmetric:
            eigenvalues, unitary = np.linalg.eigh(operator)
            return cls(np.diag(eigenvalues), unitary.T)
        triangular, unitary = schur(operator, check_finite=False)
        return cls(triangular, unitary.T)

    def solve(self, step: StepEquations, products: Array) -> Array:
        """The coordinates of Y, for one derivative and one operator."""
        (derivative,), (memory,) = step.derivatives, step.memories
        time_triangular, time_unitary, time_inverse = decoupled(derivative.unit, memory.unit)
        load = time_inverse @ products[0] @ self.to_schur[:, -products.shape[2] :].T / derivative.scale
        operator = self.triangular * (memory.scale / derivative.scale)
        solution, factor, _ = dtrsyl(time_triangular, operator, load, tranb="T")
        return time_unitary @ (solution / factor) @ self.to_schur

    def resolvents(self, shifts: Array, products: Array) -> Array:
        """The coordinates of (shift + L)^-1 load, with a row of one shift for each load."""
        load = products[0] @ self.to_schur.T
        solution, factor, _ = dtrsyl(np.diag(shifts[:, 0]), self.triangular, load, tranb="T")
        return solution / factor @ self.to_schur


class _Sweeps:
    """Solves sum_j T_j Y S_j^T = load, with the LU factors of the diagonal blocks alone."""

    def __init__(self, in_time: Array, in_space: Array, value: Array) -> None:
        """The first axis of the T_j and the S_j is j. `value` takes Y to the values at the points."""
        self._unitary, blocks = triangularising(tuple(value[:, 0].tolist()))
        self._to_increments, size = np.linalg.solve(value, self._unitary), in_space.shape[1]
        in_time = self._unitary.T @ in_time @ self._to_increments
        self._in_space, self._blocks = in_space.reshape(-1, size).T, list[tuple[slice, Array, Any]]()
        for rows in reversed(blocks):
            matrix = np.tensordot(in_time[:, rows, rows], in_space, (0, 0)).transpose(1, 3, 0, 2)
            factors = dgetrf(matrix.reshape(-1, (rows.stop - rows.start) * size).T, overwrite_a=True)[:2]
            self._blocks.append(
                (rows, in_time[:, rows].transpose(1, 2, 0).reshape(rows.stop - rows.start, -1), factors)
            )

    def __call__(self, load: Array) -> Array:
        load = self._unitary.T @ load
        values, images = np.zeros_like(load), np.zeros((len(load), self._in_space.shape[1]))
        by_term, changes = images.reshape(-1, load.shape[1]), [np.inf] * 2
        for _ in range(_MOST_SWEEPS):
            before = values.copy()
            for rows, in_time, factors in self._blocks:
                residual = load[rows] - in_time @ by_term
                values[rows] += dgetrs(*factors, residual.ravel())[0].reshape(residual.shape)
                np.matmul(values[rows], self._in_space, out=images[rows])
            changes.append(np.abs(values - before).max())
            if not _CONVERGED * np.abs(values).max() < changes[-1] < changes[-3]:  # or rounding is reached
                break
        return self._to_increments @ values


class ProjectedSum:
    """Solves for any sum of terms, by block Gauss-Seidel sweeps in a basis where time is nearly triangular.

    Each derivative's equations are weighted, as on short steps the highest order would drown the others.
    """

    def __init__(self, terms: Array, to_orthonormal: Array, grouping: Grouping) -> None:
        """`terms` has, for the species of each derivative, the projections of 1 and of each operator.

        Its axes are (derivative, term, vector, vector), in the coordinates that `to_orthonormal` leads to.
        """
        self._terms, self._to_orthonormal, self._grouping = terms, to_orthonormal, grouping
        self._typical_rate = float(np.median(np.abs(terms[:, 1:].sum(axis=(0, 1)).diagonal())))
        self._factorised: tuple[StepEquations, _Sweeps] | None = None

    def solve(self, step: StepEquations, products: Array) -> Array:
        """The coordinates of Y."""
        weights = 1 / (step.rates + self._typical_rate)
        if not self._factorised or self._factorised[0] is not step:
            in_time = [weight * term.at() for weight, term in zip(weights, step.derivatives, strict=True)]
            in_time += [weights[0] * term.at() for term in step.memories]
            in_space = [*self._terms[:, 0], *np.tensordot(weights / weights[0], self._terms[:, 1:], 1)]
            self._factorised = step, _Sweeps(np.array(in_time), np.array(in_space), step.value)
        load = np.tensordot(weights, products, 1) @ self._to_orthonormal[:, -products.shape[2] :].T
        return self._factorised[1](load) @ self._to_orthonormal

    def resolvents(self, shifts: Array, products: Array) -> Array:
        """The coordinates of the solutions for the symbols of a row of `shifts` per load."""
        distinct, which = np.unique(shifts, axis=0, return_inverse=True)
        own, factors = self._grouping.factors(distinct)
        weights = 1 / (own + self._typical_rate)
        by_term = np.concatenate([(weights * own)[..., None], weights[..., None] * factors[:, None]], axis=2)
        loads = np.einsum("ld,dlv->lv", weights[which], products) @ self._to_orthonormal.T
        for index, matrix in enumerate(np.tensordot(by_term, self._terms, 2)):
            loads[which == index] = dgesv(matrix, loads[which == index].T)[2].T
        return loads @ self._to_orthonormal


type Projection = ProjectedOperator | ProjectedSum


def projection(terms: Array, to_orthonormal: Array, grouping: Grouping, is_symmetric: bool) -> Projection:
    """The fastest solver for the projected `terms`, which are as for `ProjectedSum`."""
    if terms.shape[:2] != (1, 2):
        return ProjectedSum(terms, to_orthonormal, grouping)
    projected = ProjectedOperator.of(terms[0, 1], is_symmetric)
    return projected._replace(to_schur=projected.to_schur @ to_orthonormal)
