"""The rational Krylov subspace (Ruhe 1984) in which steps are solved with full-order vectors."""

from collections import deque

import numpy as np
from scipy.linalg import solve_triangular

from app.linear_algebra import accumulate
from app.parallel import summed
from app.problem.times import Array
from app.space.algebra.pencil import Pencil
from app.space.solvers.galerkin import MixedOperator, ProjectedOperator
from app.space.solvers.resolvents import Resolvents
from app.space.solvers.slopes import Slope
from app.stepping.collocation import StepEquations

# Vectors: for one species, for each further one, and in all.
_CAPACITY, _PER_SPECIES, _MOST_CAPACITY = 64, 32, 400
# The resolvents take in the Jacobian once a solve needs so many of them, but at most once in so many.
_TOO_MANY, _WORTH_A_FACTORISATION = 6, 40
_REMEMBERED_SOLUTIONS = 5
# A direction is new if its squared length is above these shares of the vectors', and of the longest one's.
_NEW_OF_WHOLE, _NEW_OF_LONGEST = 1e-20, 1e-12


class RationalKrylovSubspace:
    """A basis W with M W, L W = M^-1 A W, W^T M W and W^T A W, kept across stages, trials and steps.

    W is only roughly M-orthonormal: keeping its Gram matrix saves a second pass over the vectors.
    L W is checked against A and M, so nothing that the residual rests on depends on how W was found.
    Each vector holds one species only, so that no unit or order of one drowns another.
    """

    def __init__(self, pencil: Pencil, resolvents: Resolvents, slope: Slope) -> None:
        self._pencil, self._resolvents, self._slope, self._comm = pencil, resolvents, slope, pencil.comm
        self.count = 0
        wanted = _CAPACITY + _PER_SPECIES * (pencil.count - 1)
        self._capacity = min(wanted, max(_MOST_CAPACITY, 20 * pencil.count))
        self._w, self._M_w, self._L_w = np.empty((3, self._capacity, pencil.size))
        self._gram, self._stiffness, self._reaction = np.zeros((3, self._capacity, self._capacity))
        self._species = np.zeros(self._capacity, dtype=np.intp)  # of each vector
        self.times_slope = slope.functions
        self._taken: Array | None = None  # the latest slope
        self._projected: ProjectedOperator | MixedOperator | None = None
        self._solutions: deque[Array] = deque(maxlen=_REMEMBERED_SOLUTIONS)
        # The latest residual is orthogonal to this many vectors.
        self._orthogonal_count = 0
        # Enlargements: in this solve, and since the resolvents last took in a Jacobian.
        self._in_this_solve, self._since_jacobian = 0, _WORTH_A_FACTORISATION

    def begin(self, step: StepEquations, slope: Array | None) -> None:
        """Starts the solve of a step whose operator is L + slope, and projects the slope on W."""
        self._solutions.append(np.zeros((step.order, self._capacity)))
        self._orthogonal_count = self._in_this_solve = 0
        if slope is not None and not self._has_taken(slope):
            self._slope.take(slope)
            self._taken, self._projected, k = slope, None, self.count
            if self._slope.matrix:
                self._reaction[:k, :k] = summed(self._comm, self._w[:k] @ self._slope.loads(self._w[:k]).T)
            else:
                self._reaction[:k, :k] = self._inner_products(self.times_slope(self._w[:k])).T

    def project_on_all(self) -> None:
        """Makes the next correction project on all of W, which removes the rounding errors of the last."""
        self._orthogonal_count = 0

    def note_stall(self) -> None:
        """Does nothing: the trial step is rejected for its residual, and a shorter one may do."""

    def correct(self, step: StepEquations, residual: Array, increments: Array, L_y: Array) -> None:
        """Adds the Galerkin correction for the residual to the increments Y and to L Y."""
        k = self.count
        self._projected = self._projected or self._decomposed(step)
        first, self._orthogonal_count = self._orthogonal_count % k, k
        coordinates = self._projected.solve(step, self._inner_products(residual, first))
        self._solutions[-1][:, :k] += coordinates
        accumulate(increments, coordinates, self._w[:k])
        accumulate(L_y, coordinates, self._L_w[:k])

    def enlarge(self, shifts: Array, directions: Array, powers: int) -> bool:
        self._in_this_solve, self._since_jacobian = self._in_this_solve + 1, self._since_jacobian + 1
        if not self._slope.matrix:
            trace = float(np.trace(self._reaction[: self.count, : self.count]))
            shifts = shifts + max(trace, 0.0) / max(self.count, 1)
        elif self._in_this_solve >= _TOO_MANY and self._since_jacobian >= _WORTH_A_FACTORISATION:
            self._resolvents.include_jacobian(self._slope.matrix)
            self._since_jacobian = 0
        shift, vectors = self._resolvents(shifts, directions, powers)
        sources = np.concatenate([directions, vectors])[: len(vectors)]
        L_w = self._resolvents.grouping.by_column(shift) * (sources - vectors)
        return self._extend(vectors, L_w) or self._extend(directions, np.zeros_like(directions))

    def _has_taken(self, slope: Array) -> bool:
        """Whether `slope` is the Jacobian matrix that is already projected on W. Collective."""
        if self._taken is None or not self._slope.matrix:
            return False
        return not self._comm.allreduce(not np.array_equal(slope, self._taken))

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
        A_w = pencil.stiffness(vectors)
        self._w[old:k], self._M_w[old:k], self._species[old:k] = vectors, M_w, species
        self._L_w[old:k] = pencil.refined(L_w, vectors, A_w)
        self._projected = None
        blocks = [M_w, A_w, A_w if pencil.is_symmetric else pencil.stiffness(vectors, True)]
        if self._taken is not None:
            blocks += [self._slope.loads(vectors), self._slope.transposed_loads(vectors, M_w)]
        products = summed(self._comm, np.concatenate(blocks) @ self._w[:k].T)
        gram, columns, rows, *reaction = np.split(products, len(blocks))
        self._gram[:k, old:k], self._gram[old:k, :k] = gram.T, gram
        self._stiffness[:k, old:k], self._stiffness[old:k, :k] = columns.T, rows
        if reaction:
            self._reaction[:k, old:k], self._reaction[old:k, :k] = reaction[0].T, reaction[1]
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
            accumulate(L_w, parts, self._L_w[:k], -1.0)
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

    def _decomposed(self, step: StepEquations) -> ProjectedOperator | MixedOperator:
        k = self.count
        _, inverse = self._gram_factors()
        operator = inverse @ (self._stiffness[:k, :k] + self._reaction[:k, :k]) @ inverse.T
        if len(step.parts) > 1:
            return MixedOperator(operator, inverse, step.grouping.of_species[self._species[:k]])
        projected = ProjectedOperator.of(operator, self._pencil.is_symmetric and self._taken is None)
        return projected._replace(to_schur=projected.to_schur @ inverse)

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
        for vectors in (self._w, self._M_w, self._L_w):
            vectors[: self.count] = change @ vectors[:k]
        for matrix in (self._gram, self._stiffness, self._reaction):
            matrix[: self.count, : self.count] = change @ matrix[:k, :k] @ change.T
        for solution, rows in zip(self._solutions, recent, strict=True):
            solution[:] = 0
            solution[:, : self.count] = rows @ kept.T
        self._projected, self._orthogonal_count = None, 0
