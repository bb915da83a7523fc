"""For long rows: a small space W in which steps are solved, kept across stages, trials and steps."""

import numpy as np
from scipy.linalg import solve_triangular

from app.linear_algebra import accumulate
from app.parallel import summed
from app.problem.times import Array
from app.space.assembly.operators import Operators
from app.space.solvers.galerkin import ProjectedOperator
from app.space.solvers.resolvents import Resolvents
from app.stepping.collocation import StepMatrices

CAPACITY = 64
_REMEMBERED_SOLUTIONS = 5


class SearchSpace:
    """W, M W, Z = M^-1 A W, and the small matrices W^T M W and W^T A W.

    W is only roughly M-orthonormal: keeping its Gram matrix saves a second pass over the vectors.
    Z is checked against A and M, so nothing that the residual rests on depends on how W was found.
    """

    def __init__(self, operators: Operators, resolvents: Resolvents) -> None:
        self._operators, self._resolvents, self._comm = operators, resolvents, operators.comm
        self.count = 0
        self._w, self._massed, self._z = np.empty((3, CAPACITY, operators.elements.size))
        self._gram, self._stiffness, self._reaction = np.zeros((3, CAPACITY, CAPACITY))
        self._slope: Array | None = None
        self._schur: ProjectedOperator | None = None
        self._solutions: list[Array] = []
        # The latest residual is orthogonal to this many vectors.
        self._satisfied = 0

    @property
    def typical_slope(self) -> float:
        return float(np.trace(self._reaction[: self.count, : self.count])) / max(self.count, 1)

    def begin(self, order: int, slope: Array | None) -> None:
        """Starts a new system, whose operator is L + slope."""
        self._solutions = [*self._solutions[1 - _REMEMBERED_SOLUTIONS :], np.zeros((order, CAPACITY))]
        self._satisfied = 0
        if slope is not None:
            self._slope, self._schur, k = slope, None, self.count
            self._reaction[:k, :k] = self._inner_products(slope * self._w[:k]).T

    def distrust(self) -> None:
        """Makes the next correction project on all of W again, which removes the last one's
        rounding errors.
        """
        self._satisfied = 0

    def give_up(self) -> None:
        """The trial is rejected for its residual, and a shorter one may do."""

    def correct(
        self, matrices: StepMatrices, scale: float, residual: Array, increments: Array, operated: Array
    ) -> None:
        """Adds the Galerkin correction for that residual to Y and to L Y."""
        k = self.count
        self._schur = self._schur or self._decomposed()
        first, self._satisfied = self._satisfied % k, k
        coordinates = self._schur.solve(matrices, scale, self._inner_products(residual, first))
        self._solutions[-1][:, :k] += coordinates
        accumulate(increments, coordinates, self._w[:k])
        accumulate(operated, coordinates, self._z[:k])

    def enlarge(self, shift: float, directions: Array, powers: int) -> bool:
        shift, vectors = self._resolvents(shift, directions, powers)
        operated = shift * (np.concatenate([directions, vectors])[: len(vectors)] - vectors)
        return self._extend(vectors, operated) or self._extend(directions, np.zeros_like(directions))

    def _extend(self, vectors: Array, operated: Array) -> bool:
        """Adds what is new in the vectors, given a guess of L times them. Overwrites both."""
        if self.count + len(vectors) > CAPACITY:
            self._compress()
        operators, old = self._operators, self.count
        vectors, massed, operated = self._new_part(vectors, operated)
        if not len(vectors):
            return False
        k = self.count = old + len(vectors)
        stiffened = operators.stiffness(vectors)
        self._w[old:k], self._massed[old:k] = vectors, massed
        self._z[old:k] = operators.refined(operated, vectors, stiffened)
        self._schur = None
        blocks = [
            massed,
            stiffened,
            stiffened if operators.is_symmetric else operators.stiffness(vectors, True),
        ]
        if self._slope is not None:
            blocks += [operators.mass(self._slope * vectors), self._slope * massed]
        products = summed(self._comm, np.concatenate(blocks) @ self._w[:k].T)
        gram, columns, rows, *reaction = np.split(products, len(blocks))
        self._gram[:k, old:k], self._gram[old:k, :k] = gram.T, gram
        self._stiffness[:k, old:k], self._stiffness[old:k, :k] = columns.T, rows
        if reaction:
            self._reaction[:k, old:k], self._reaction[old:k, :k] = reaction[0].T, reaction[1]
        return True

    def _inner_products(self, rows: Array, first: int = 0) -> Array:
        return summed(self._comm, rows @ self._massed[first : self.count].T)

    def _new_part(self, vectors: Array, operated: Array) -> tuple[Array, Array, Array]:
        """An orthonormal basis of what W lacks, with M times it and the guess of L times it."""
        k, removed = self.count, np.zeros(len(vectors))
        if k:
            products = self._inner_products(vectors)
            parts = np.linalg.solve(self._gram[:k, :k], products.T).T
            accumulate(vectors, parts, self._w[:k], -1.0)
            accumulate(operated, parts, self._z[:k], -1.0)
            removed = np.vecdot(parts, products)
        massed = self._operators.mass(vectors)
        gram = summed(self._comm, massed @ vectors.T)
        scales = np.maximum(removed + gram.diagonal(), 1e-300) ** -0.5
        squares, directions = np.linalg.eigh(
            np.nan_to_num(gram * np.outer(scales, scales), posinf=0, neginf=0)
        )
        is_new = squares > max(1e-20, 1e-12 * squares[-1])
        change = (directions[:, is_new] / np.sqrt(squares[is_new])).T * scales
        vectors = change @ vectors
        return vectors, self._operators.mass(vectors) if len(gram) > 1 else change @ massed, change @ operated

    def _orthonormal(self) -> tuple[Array, Array]:
        """The Cholesky factor of the Gram matrix, and its inverse, which makes W orthonormal."""
        factor = np.linalg.cholesky(self._gram[: self.count, : self.count])
        return factor, solve_triangular(factor, np.eye(self.count), lower=True, check_finite=False)

    def _decomposed(self) -> ProjectedOperator:
        k = self.count
        _, inverse = self._orthonormal()
        operator = inverse @ (self._stiffness[:k, :k] + self._reaction[:k, :k]) @ inverse.T
        projected = ProjectedOperator.of(operator, self._operators.is_symmetric and self._slope is None)
        return projected._replace(to_schur=projected.to_schur @ inverse)

    def _compress(self) -> None:
        """Keeps what the latest solutions used most. The history holds whole vectors, and is not affected."""
        k = self.count
        factor, inverse = self._orthonormal()
        recent = [solution[:, :k] @ factor for solution in self._solutions]
        weighted = np.concatenate([rows / max(float(np.linalg.norm(rows)), 1e-300) for rows in recent])
        kept = np.linalg.svd(weighted, full_matrices=False)[2][: CAPACITY // 2]
        change, self.count = kept @ inverse, len(kept)
        for vectors in (self._w, self._massed, self._z):
            vectors[: self.count] = change @ vectors[:k]
        for matrix in (self._gram, self._stiffness, self._reaction):
            matrix[: self.count, : self.count] = change @ matrix[:k, :k] @ change.T
        for solution, rows in zip(self._solutions, recent, strict=True):
            solution[:] = 0
            solution[:, : self.count] = rows @ kept.T
        self._schur, self._satisfied = None, 0
