"""The rational Krylov subspace (Ruhe 1984) in which steps are solved with full-order vectors."""

from collections import deque

import numpy as np
from scipy.linalg import solve_triangular

from app.linear_algebra import accumulate
from app.parallel import summed
from app.problem.times import Array
from app.space.algebra.pencil import Pencil
from app.space.solvers.galerkin import Projection, projection
from app.space.solvers.resolvents import Resolvents
from app.stepping.step_equations import StepEquations

# Vectors: for one species, for each further one, and in all.
_CAPACITY, _PER_SPECIES, _MOST_CAPACITY = 64, 32, 400
_REMEMBERED_SOLUTIONS = 5
# A direction is new if its squared length is above these shares of the vectors', and of the longest one's.
_NEW_OF_WHOLE, _NEW_OF_LONGEST = 1e-20, 1e-12


class RationalKrylovSubspace:
    """A basis W with M W and W^T M W, and for each operator L W = M^-1 A W and W^T A W, kept across steps.

    W is only roughly M-orthonormal: keeping its Gram matrix saves a second pass over the vectors.
    L W is checked against A and M, so nothing that the residual rests on depends on how W was found.
    Each vector holds one species only, so that no unit or order of one drowns another.
    """

    def __init__(self, pencil: Pencil, resolvents: Resolvents) -> None:
        self._pencil, self._resolvents, self._comm = pencil, resolvents, pencil.comm
        self.count = 0
        wanted = _CAPACITY + _PER_SPECIES * (pencil.count - 1)
        self._capacity = min(wanted, max(_MOST_CAPACITY, 20 * pencil.count))
        square, operators = (self._capacity, self._capacity), len(pencil.parts)
        self._w, self._M_w = np.empty((2, self._capacity, pencil.size))
        self._L_w = np.empty((operators, self._capacity, pencil.size))
        self._gram, self._stiffness = np.zeros(square), np.zeros((operators, *square))
        self._species = np.zeros(self._capacity, dtype=np.intp)  # of each vector
        self._projected: Projection | None = None
        self._solutions: deque[Array] = deque(maxlen=_REMEMBERED_SOLUTIONS)
        # The latest residual is orthogonal to this many vectors.
        self._orthogonal_count = 0

    def begin(self, step: StepEquations) -> None:
        self._solutions.append(np.zeros((step.order, self._capacity)))
        self._orthogonal_count = 0

    def project_on_all(self) -> None:
        """Makes the next correction project on all of W, which removes the rounding errors of the last."""
        self._orthogonal_count = 0

    def note_stall(self) -> None:
        """Does nothing: the trial step is rejected for its residual, and a shorter one may do."""

    def correct(self, step: StepEquations, residual: Array, unknowns: Array) -> None:
        """Adds the Galerkin correction for the residual to the increments Y and to their images."""
        k = self.count
        self._projected = self._projected or self._decomposed()
        first, self._orthogonal_count = self._orthogonal_count % k, k
        products = self._inner_products(residual, first) * self._is_of_derivative[:, None, first:]
        coordinates = self._projected.solve(step, products)
        self._solutions[-1][:, :k] += coordinates
        for rows, vectors in zip(np.split(unknowns, 1 + len(self._L_w)), [self._w, *self._L_w], strict=True):
            accumulate(rows, coordinates, vectors[:k])

    def enlarge(self, shifts: Array, directions: Array, powers: int) -> bool:
        shift, vectors = self._resolvents(shifts, directions, powers)
        L_w = self._resolvents.images(shift, np.concatenate([directions, vectors])[: len(vectors)], vectors)
        return self._extend(vectors, L_w) or self._extend(directions, np.zeros((len(L_w), *directions.shape)))

    @property
    def _is_of_derivative(self) -> Array:
        """A mask with the axes (derivative, vector)."""
        grouping = self._resolvents.grouping
        return grouping.of_species[self._species[: self.count]] == np.arange(len(grouping.columns))[:, None]

    def _extend(self, vectors: Array, L_w: Array) -> bool:
        """Extends W by the vectors, given a guess of L times them; overwrites both. False if none is new."""
        count = self._pencil.count
        if self.count + count * len(vectors) > self._capacity:
            self._compress()
        if count == 1:
            return self._extend_by(0, vectors, L_w)
        is_own = np.arange(self._pencil.size) % count == np.arange(count)[:, None]
        return sum(self._extend_by(one, own * vectors, own * L_w) for one, own in enumerate(is_own)) > 0

    def _extend_by(self, species: int, vectors: Array, L_w: Array) -> bool:
        pencil, old = self._pencil, self.count
        vectors, M_w, L_w = self._orthonormal_remainder(vectors, L_w)
        if not len(vectors):
            return False
        k = self.count = old + len(vectors)
        self._w[old:k], self._M_w[old:k], self._species[old:k] = vectors, M_w, species
        self._projected = None
        # Each matrix to extend, with the loads of the new vectors under it and under its transpose.
        extended = [(self._gram, M_w, M_w)]
        for index, part in enumerate(pencil.parts):
            A_w = part(vectors)
            self._L_w[index, old:k] = pencil.refined(L_w[index], vectors, A_w)
            extended.append(
                (self._stiffness[index], A_w, A_w if pencil.is_symmetric else part(vectors, True))
            )
        blocks = [M_w, *(loads for _, *both in extended[1:] for loads in both)]
        gram, *others = np.split(summed(self._comm, np.concatenate(blocks) @ self._w[:k].T), len(blocks))
        for (matrix, *_), columns, rows in zip(
            extended, [gram, *others[::2]], [gram, *others[1::2]], strict=True
        ):
            matrix[:k, old:k], matrix[old:k, :k] = columns.T, rows
        return True

    def _inner_products(self, rows: Array, first: int = 0) -> Array:
        return summed(self._comm, rows @ self._M_w[first : self.count].T)

    def _orthonormal_remainder(self, vectors: Array, L_w: Array) -> tuple[Array, Array, Array]:
        """An M-orthonormal basis of the part of `vectors` outside W, with M and the guess of L times it.

        One projection by W's Gram matrix, in place of Gram-Schmidt, and then SVQB (Stathopoulos and Wu 2002).
        """
        k, removed = self.count, np.zeros(len(vectors))
        if k:
            products = self._inner_products(vectors)
            parts = np.linalg.solve(self._gram[:k, :k], products.T).T
            accumulate(vectors, parts, self._w[:k], -1.0)
            for guesses, images in zip(L_w, self._L_w, strict=True):
                accumulate(guesses, parts, images[:k], -1.0)
            removed = np.vecdot(parts, products)
        M_w = self._pencil.mass(vectors)
        gram = summed(self._comm, M_w @ vectors.T)
        scales = np.maximum(removed + gram.diagonal(), 1e-300) ** -0.5
        scaled = np.nan_to_num(gram * np.outer(scales, scales), posinf=0, neginf=0)
        squares, directions = np.linalg.eigh(scaled)
        is_new = squares > max(_NEW_OF_WHOLE, _NEW_OF_LONGEST * squares[-1])
        change = (directions[:, is_new] / np.sqrt(squares[is_new])).T * scales
        vectors = change @ vectors
        return vectors, self._pencil.mass(vectors) if len(gram) > 1 else change @ M_w, change @ L_w

    def _gram_factors(self) -> tuple[Array, Array]:
        """The Cholesky factor of W^T M W, and its inverse, which makes W orthonormal."""
        factor = np.linalg.cholesky(self._gram[: self.count, : self.count])
        return factor, solve_triangular(factor, np.eye(self.count), lower=True, check_finite=False)

    def _decomposed(self) -> Projection:
        k, (_, inverse) = self.count, self._gram_factors()
        terms = np.array([np.eye(k), *(inverse @ self._stiffness[:, :k, :k] @ inverse.T)])
        by_derivative = self._is_of_derivative[:, None, :, None] * terms
        return projection(by_derivative, inverse, self._resolvents.grouping, self._pencil.is_symmetric)

    def _compress(self) -> None:
        """Restarts W from the leading singular vectors of the latest solutions, at most half its capacity."""
        k = self.count
        factor, inverse = self._gram_factors()
        recent = [solution[:, :k] @ factor for solution in self._solutions]
        parts, most = [], self._capacity // (2 * self._pencil.count)
        for species in range(self._pencil.count):
            own = np.flatnonzero(self._species[:k] == species)
            weighted = [rows[:, own] / max(float(np.linalg.norm(rows[:, own])), 1e-300) for rows in recent]
            main = np.linalg.svd(np.concatenate(weighted), full_matrices=False).Vh[:most]
            parts.append(main @ np.eye(k)[own])
        kept = np.concatenate(parts)
        self._species[: len(kept)] = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        change, self.count = kept @ inverse, len(kept)
        for vectors in (self._w, self._M_w, *self._L_w):
            vectors[: self.count] = change @ vectors[:k]
        for matrix in (self._gram, *self._stiffness):
            matrix[: self.count, : self.count] = change @ matrix[:k, :k] @ change.T
        for solution, rows in zip(self._solutions, recent, strict=True):
            solution[:] = 0
            solution[:, : self.count] = rows @ kept.T
        self._projected, self._orthogonal_count = None, 0
