"""A small space W in which steps are solved, kept across stages, trials and steps."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, schur, solve_triangular
from scipy.linalg.lapack import dtrsyl

from app.linear_algebra import accumulate
from app.parallel import summed
from app.problem.times import Array
from app.space.operators import Operators
from app.stepping.collocation import Collocation

CAPACITY = 64
_REMEMBERED_SOLUTIONS = 5


class SearchSpace:
    """W, Z = M^-1 A W, and the small matrices W^T M W and W^T A W.

    W is only roughly M-orthonormal: keeping its Gram matrix saves a second pass over the vectors.
    Z comes from a solve with M, so nothing that the residual rests on depends on how W was found.
    """

    def __init__(self, operators: Operators) -> None:
        self._operators, self._comm = operators, operators.comm
        self.count = 0
        self._w, self._z = np.empty((2, CAPACITY, operators.elements.size))
        self._gram, self._stiffness, self._reaction = np.zeros((3, CAPACITY, CAPACITY))
        self._slope: Array | None = None
        self._schur: tuple[Array, Array] | None = None
        self._solutions: list[Array] = []

    @property
    def typical_slope(self) -> float:
        return float(np.trace(self._reaction[: self.count, : self.count])) / max(self.count, 1)

    def begin(self, order: int, slope: Array | None) -> None:
        """Starts a new system, whose operator is L + slope."""
        self._solutions = [*self._solutions[1 - _REMEMBERED_SOLUTIONS :], np.zeros((order, CAPACITY))]
        if slope is not None:
            self._slope, self._schur, k = slope, None, self.count
            self._reaction[:k, :k] = self._projected(self._operators.mass(slope * self._w[:k])).T

    def correct(
        self, method: Collocation, scale: float, residual: Array, increments: Array, operated: Array
    ) -> None:
        """Adds the Galerkin correction for that residual to Y and to L Y."""
        k = self.count
        triangular, to_schur = self._schur = self._schur or self._decomposed()
        time_triangular, time_unitary, time_inverse = method.decoupled
        load = time_inverse @ self._projected(self._operators.mass(residual)) @ to_schur.T
        solution, factor, _ = dtrsyl(time_triangular, triangular / scale, load / scale, tranb="T")
        coordinates = time_unitary @ (solution / factor) @ to_schur
        self._solutions[-1][:, :k] += coordinates
        accumulate(increments, coordinates, self._w[:k])
        accumulate(operated, coordinates, self._z[:k])

    def extend(self, vectors: Array) -> bool:
        """Adds what is new in the vectors, which it overwrites. Returns whether anything was."""
        if self.count + len(vectors) > CAPACITY:
            self._compress()
        vectors = self._new_part(vectors)
        if not len(vectors):
            return False
        operators, old, k = self._operators, self.count, self.count + len(vectors)
        massed, stiffened = operators.mass(vectors), operators.stiffness(vectors)
        self._w[old:k], self._z[old:k] = vectors, operators.as_functions(stiffened)
        self.count, self._schur = k, None
        blocks = [
            massed,
            stiffened,
            stiffened if operators.is_symmetric else operators.stiffness(vectors, True),
        ]
        if self._slope is not None:
            blocks += [operators.mass(self._slope * vectors), self._slope * massed]
        gram, columns, rows, *reaction = np.split(self._projected(np.concatenate(blocks)), len(blocks))
        self._gram[:k, old:k], self._gram[old:k, :k] = gram.T, gram
        self._stiffness[:k, old:k], self._stiffness[old:k, :k] = columns.T, rows
        if reaction:
            self._reaction[:k, old:k], self._reaction[old:k, :k] = reaction[0].T, reaction[1]
        return True

    def _projected(self, loads: Array) -> Array:
        return summed(self._comm, loads @ self._w[: self.count].T)

    def _new_part(self, vectors: Array) -> Array:
        k, mass = self.count, self._operators.mass
        massed = mass(vectors)
        products = summed(self._comm, np.column_stack([massed @ self._w[:k].T, np.vecdot(massed, vectors)]))
        if k:
            parts = cho_solve(cho_factor(self._gram[:k, :k]), products[:, :k].T, check_finite=False).T
            accumulate(vectors, parts, self._w[:k], -1.0)
        scales = np.maximum(products[:, k], 1e-300) ** -0.5
        gram = summed(self._comm, mass(vectors) @ vectors.T) * np.outer(scales, scales)
        if not np.isfinite(gram).all():
            return vectors[:0]
        squares, directions = np.linalg.eigh(gram)
        is_new = squares > max(1e-20, 1e-12 * squares[-1])
        return (directions[:, is_new] / np.sqrt(squares[is_new])).T * scales @ vectors

    def _orthonormal(self) -> tuple[Array, Array]:
        """The Cholesky factor of the Gram matrix, and its inverse, which makes W orthonormal."""
        factor = np.linalg.cholesky(self._gram[: self.count, : self.count])
        return factor, solve_triangular(factor, np.eye(self.count), lower=True, check_finite=False)

    def _decomposed(self) -> tuple[Array, Array]:
        k = self.count
        _, inverse = self._orthonormal()
        operator = inverse @ (self._stiffness[:k, :k] + self._reaction[:k, :k]) @ inverse.T
        if self._operators.is_symmetric and self._slope is None:
            eigenvalues, unitary = np.linalg.eigh(operator)
            return np.diag(eigenvalues), unitary.T @ inverse
        triangular, unitary = schur(operator, check_finite=False)
        return triangular, unitary.T @ inverse

    def _compress(self) -> None:
        """Keeps what the latest solutions used most. The history holds whole vectors, and is not affected."""
        k = self.count
        factor, inverse = self._orthonormal()
        recent = [solution[:, :k] @ factor for solution in self._solutions]
        weighted = np.concatenate([rows / max(float(np.linalg.norm(rows)), 1e-300) for rows in recent])
        kept = np.linalg.svd(weighted, full_matrices=False)[2][: CAPACITY // 2]
        change, self.count = kept @ inverse, len(kept)
        for vectors in (self._w, self._z):
            vectors[: self.count] = change @ vectors[:k]
        for matrix in (self._gram, self._stiffness, self._reaction):
            matrix[: self.count, : self.count] = change @ matrix[:k, :k] @ change.T
        for solution, rows in zip(self._solutions, recent, strict=True):
            solution[:] = 0
            solution[:, : self.count] = rows @ kept.T
        self._schur = None
