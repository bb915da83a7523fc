"""A step's equations, projected on a small space."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import schur
from scipy.linalg.lapack import dgetrf, dgetrs, dtrsyl

from app.problem.times import Array
from app.stepping.collocation import StepEquations


class ProjectedOperator(NamedTuple):
    """The real Schur form of L in a small space. `to_schur` leads there from that space's coordinates."""

    triangular: Array
    to_schur: Array

    @classmethod
    def of(cls, operator: Array, is_symmetric: bool) -> "ProjectedOperator":
        """From the matrix of L in orthonormal coordinates."""
        if is_symmetric:
            eigenvalues, unitary = np.linalg.eigh(operator)
            return cls(np.diag(eigenvalues), unitary.T)
        triangular, unitary = schur(operator, check_finite=False)
        return cls(triangular, unitary.T)

    def solve(self, step: StepEquations, products: Array) -> Array:
        """Y, where scale * D Y + V L Y = load. `products` are the load's with the space's last vectors."""
        ((matrices, scale),) = step.parts
        time_triangular, time_unitary, time_inverse = matrices.decoupled
        load = time_inverse @ products @ self.to_schur[:, -products.shape[1] :].T
        solution, factor, _ = dtrsyl(time_triangular, self.triangular / scale, load / scale, tranb="T")
        return time_unitary @ (solution / factor) @ self.to_schur

    def resolvents(self, shifts: Array, products: Array) -> Array:
        """(shift + L)^-1 load, for a shift per row."""
        solution, factor, _ = dtrsyl(np.diag(shifts), self.triangular, products @ self.to_schur.T, tranb="T")
        return solution / factor @ self.to_schur


class MixedOperator:
    """The same where the vectors of the space belong to different derivatives, which leaves no Schur form."""

    def __init__(self, operator: Array, to_orthonormal: Array, derivatives: NDArray[np.intp]) -> None:
        """L in orthonormal coordinates; the way there; and the number of each vector's derivative."""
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
    """The matrix for the flattened Y, given L for all collocation points or for each.

    Each unknown's equations are divided by a scale, which is returned too. Those can differ by many orders.
    """
    each = np.arange(len(derivatives))
    blocks = np.array([scale * one.derivative for one, scale in step.parts])
    matrix = step.value[:, None, :, None] * operators[:, :, None, :]
    matrix[:, each, :, each] += blocks[derivatives]
    scales = np.abs(matrix[0, each, 0, each]) + np.abs(blocks[derivatives, 0, 0])
    return (matrix / scales[:, None, None]).reshape(step.order * len(each), -1), scales
