"""A step's equations, projected on a small space."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import schur
from scipy.linalg.lapack import dtrsyl

from app.problem.times import Array
from app.stepping.collocation import StepMatrices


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

    def solve(self, matrices: StepMatrices, scale: float, products: Array) -> Array:
        """Y, where scale * D Y + V L Y = load. `products` are the load's with the space's last vectors."""
        time_triangular, time_unitary, time_inverse = matrices.decoupled
        load = time_inverse @ products @ self.to_schur[:, -products.shape[1] :].T
        solution, factor, _ = dtrsyl(time_triangular, self.triangular / scale, load / scale, tranb="T")
        return time_unitary @ (solution / factor) @ self.to_schur

    def resolvents(self, shifts: Array, products: Array) -> Array:
        """(shift + L)^-1 load, for a shift per row."""
        solution, factor, _ = dtrsyl(np.diag(shifts), self.triangular, products @ self.to_schur.T, tranb="T")
        return solution / factor @ self.to_schur
