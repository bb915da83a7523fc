"""The Galerkin projection of a step's collocation equations on a subspace, solved by dense methods."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import schur
from scipy.linalg.lapack import dgetrf, dgetrs, dtrsyl

from app.problem.times import Array
from app.stepping.collocation import StepEquations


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
        """Y with scale * D Y + V L Y = load, from the load's inner products with the last basis vectors."""
        ((matrices, scale),) = step.parts
        time_triangular, time_unitary, time_inverse = matrices.decoupled
        load = time_inverse @ products @ self.to_schur[:, -products.shape[1] :].T
        solution, factor, _ = dtrsyl(time_triangular, self.triangular / scale, load / scale, tranb="T")
        return time_unitary @ (solution / factor) @ self.to_schur

    def resolvents(self, shifts: Array, products: Array) -> Array:
        """(shift + L)^-1 load with a shift per row, from the loads' inner products with the basis."""
        solution, factor, _ = dtrsyl(np.diag(shifts), self.triangular, products @ self.to_schur.T, tranb="T")
        return solution / factor @ self.to_schur


class MixedOperator:
    """Solves a projected step by dense LU, where basis vectors of different orders rule out a Schur form."""

    def __init__(self, operator: Array, to_orthonormal: Array, derivatives: NDArray[np.intp]) -> None:
        """`operator` is L in orthonormal coordinates, and `derivatives` has each vector's derivative."""
        self._operator, self._to_orthonormal, self._derivatives = operator, to_orthonormal, derivatives
        self._factorised: tuple[StepEquations, Array, Any] | None = None

    def solve(self, step: StepEquations, products: Array) -> Array:
        if not self._factorised or self._factorised[0] is not step:
            matrix, scales = dense_equations(step, self._operator[None], self._derivatives)
            self._factorised = step, scales, dgetrf(matrix)[:2]
        _, scales, factors = self._factorised
        load = products @ self._to_orthonormal[:, -products.shape[1] :].T / scales
        return dgetrs(*factors, load.ravel())[0].reshape(load.shape) @ self._to_orthonormal


def dense_equations(
    step: StepEquations, operators: Array, derivatives: NDArray[np.intp]
) -> tuple[Array, Array]:
    """The matrix of scale * D Y + V L Y for the flattened Y, from one L or one per collocation point.

    Each unknown's equations are divided by a scale, returned too, as they can differ by many orders.
    """
    each = np.arange(len(derivatives))
    blocks = np.array([scale * one.derivative for one, scale in step.parts])
    matrix = step.value[:, None, :, None] * operators[:, :, None, :]
    matrix[:, each, :, each] += blocks[derivatives]
    scales = np.abs(matrix[0, each, 0, each]) + np.abs(blocks[derivatives, 0, 0])
    return (matrix / scales[:, None, None]).reshape(step.order * len(each), -1), scales
