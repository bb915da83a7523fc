"""The matrix pencil (A, M) of stiffness and mass, which defines the operator L = M^-1 A."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from copy import copy
from functools import cached_property
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from app.linear_algebra import by_species, row_maxima
from app.parallel import greatest, least, maximum, summed
from app.problem.times import Array
from app.space.algebra.blocks import Pair
from app.space.algebra.linear_solvers import LinearSolver, mass_solver
from app.space.algebra.matrix import Matrix
from app.space.algebra.ties import any_ties
from app.space.meshes.domain import Indices
from app.space.meshes.elements import Elements

# Relative rounding errors of a load, and of a product with A in units of its diagonal.
_ROUNDING_OF_LOAD, _ROUNDING_OF_PRODUCT = 1e-14, 1e-15
# The most that rounding leaves of A w - M z at a node, in units of the diagonal's share of the two.
_ROUNDING_AT_A_NODE = 4e-15
_SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class Traits(NamedTuple):
    """What is known of the stiffness matrix A without any solve: its symmetry, and two rates."""

    is_symmetric: bool
    least_rate: float  # of the reactions, per capacity
    diffusive_rate: float  # roughly, of relaxation to the Dirichlet values; 0 if there are none


class Pencil:
    """The matrices M and A of one species, or of `count` species that alternate node by node.

    `mass` and `stiffness` act on functions that vanish at the `fixed` (Dirichlet) nodes; `whole_*` on any.
    A is the sum of the `parts`, one for each of the equation's memories.
    """

    def __init__(
        self,
        elements: Elements,
        mass: Matrix,
        parts: list[Matrix],
        fixed: Indices,
        tied: tuple[Indices, Indices],
        traits: Traits,
        resources: ExitStack,
    ) -> None:
        """`tied` has the slaves and the masters of any `Ties`, which all solves and all rows keep."""
        self.elements, self.comm, self.resources = elements, elements.comm, resources
        stiffness = parts[0].copy() if len(parts) > 1 else parts[0]
        for part in parts[1:]:
            stiffness.mat.axpy(1.0, part.mat, _SAME_PATTERN)
        self.whole_mass, self.whole_stiffness, self.whole_parts, self.fixed = mass, stiffness, parts, fixed
        self.is_symmetric, self.least_rate, self.diffusive_rate = traits
        self.size, self.dofs = map(int, mass.mat.getSizes()[0])
        self.count = self.dofs // elements.dofs
        self.tied, self.ties = tied, any_ties(self.comm, stiffness.mat, *tied, resources)
        self.mass_diagonal = self._diagonal(mass)
        # Weighted by the capacity, as M is.
        self.volume = float(summed(self.comm, mass(np.ones((1, self.size))).sum(axis=1))[0])
        self.mass = mass.copy()
        self.mass.decouple(fixed, greatest(self.comm, self.mass_diagonal))
        self.local_rates: Array = self._diagonal(stiffness) / self.mass_diagonal
        # No eigenvalue of (A, M) is far above this.
        self.largest_eigenvalue = 4 * greatest(self.comm, self.local_rates)
        # The same if all cells are alike, but a few tiny ones do not count.
        traces = np.array([self.local_rates @ self.mass_diagonal, self.mass_diagonal.sum()])
        stiff, heavy = summed(self.comm, traces)
        self.typical_eigenvalue = min(self.largest_eigenvalue, 100 * float(stiff / heavy))
        self._softest = least(self.comm, self.local_rates)
        self.stiffness = self._on_free_nodes(stiffness)
        self.parts = [self._on_free_nodes(part) for part in parts] if len(parts) > 1 else [self.stiffness]
        self._solves_mass_often = len(parts) > 1

    def _diagonal(self, matrix: Matrix) -> Array:
        diagonal = np.abs(matrix.diagonal())
        return self.ties.gathered_diagonal(diagonal) if self.ties else diagonal

    def _on_free_nodes(self, whole: Matrix) -> Matrix:
        matrix = whole.copy() if self.comm.allreduce(len(self.fixed)) else whole
        matrix.decouple(self.fixed, 0.0)
        return matrix

    @property
    def padded_mass(self) -> Matrix:
        """M with explicit zeros, so that it has the sparsity pattern of A."""
        return self.mass

    def plus(self, entries: Array) -> "Pencil":
        """A pencil for solves alone, whose one operator has those entries added, as `jacobian` gives them."""
        other, added = copy(self), self.stiffness.empty_like()
        added.set_entries(entries)
        noise = np.random.default_rng(self.comm.rank).normal(size=(1, self.size))
        skew = greatest(self.comm, np.abs(added(noise) - added(noise, transposed=True)))
        other.is_symmetric &= skew <= _ROUNDING_OF_LOAD * greatest(self.comm, np.abs(entries))
        added.mat.axpy(1.0, self.stiffness.mat, _SAME_PATTERN)
        other.stiffness, other.parts = added, [added]
        other.local_rates = self._diagonal(added) / self.mass_diagonal
        other.largest_eigenvalue = 4 * greatest(self.comm, other.local_rates)
        return other

    def shifted(self, shifts: float | Array, weights: Sequence[float] | Array = (1.0,)) -> Any:
        """A new PETSc matrix shifts * M + A, for one shift or one per unknown. The caller destroys it.

        Several `weights` are those of the parts of A.
        """
        mat = self.padded_mass.mat.copy()
        factors = mat.createVecLeft()
        factors.array[:] = shifts
        mat.diagonalScale(factors)
        factors.destroy()
        for weight, part in zip(weights, self.parts if len(weights) > 1 else [self.stiffness], strict=True):
            mat.axpy(weight, part.mat, _SAME_PATTERN)
        return mat

    def jacobian(self, blocks: Mapping[Pair, Array]) -> Array:
        """A Jacobian's entries in the pattern of A, 0 at Dirichlet nodes, from its blocks; a row per time."""
        return blocks[0, 0] * self._free_entries

    def joined(self, loads: Array) -> Array:
        """The rows of loads, from those with the axes (species, row, node)."""
        return loads[0]

    def times_own_mass(self, values: Array) -> Array:
        """The CSR entries of M diag(v), for each row v of `values`."""
        return self.times_nodal(self.mass, slice(None), values)

    def times_nodal(self, mass: Any, nodes: Indices | slice, values: Array) -> Array:
        """The CSR entries of mass @ diag(v), for each row v of `values` at `nodes`, and 0 at other nodes."""
        whole = np.zeros((len(values), self.elements.size))
        whole[:, nodes] = values
        return mass.entries * self.elements.halo.extended(whole).take(self._local_columns, axis=1)

    @cached_property
    def _local_columns(self) -> Indices:
        return self.elements.index_map.global_to_local(self._own_pattern.pattern[1].astype(np.int64))

    @property
    def _own_pattern(self) -> Matrix:
        """A matrix with the sparsity pattern of a single species."""
        return self.whole_mass

    @cached_property
    def _free_entries(self) -> Array:
        """A mask on the entries of A: 0 in the rows and columns of the Dirichlet nodes, and else 1."""
        ones = self.stiffness.empty_like()
        ones.set_entries(np.ones(len(ones.pattern[1])))
        ones.decouple(self.fixed, 0.0)
        return ones.entries

    @cached_property
    def mass_digest(self) -> bytes:
        """A hash of M and the Dirichlet nodes, over all ranks."""
        return self._digest(self.fixed.tobytes() + self.tied[0].tobytes(), self.whole_mass)

    @cached_property
    def digest(self) -> bytes:
        """A hash of M, A and the Dirichlet nodes, over all ranks."""
        return self._digest(self.mass_digest, self.stiffness)

    def _digest(self, start: bytes, matrix: Matrix) -> bytes:
        digest = sha256(start)
        for array in matrix.mat.getValuesCSR():
            digest.update(array)
        return b"".join(self.comm.allgather(digest.digest()))

    def expect_many_mass_solves(self) -> None:
        """Makes later solves with M use a factorisation, if one is affordable."""
        self._solves_mass_often = True
        self.__dict__.pop("_mass_solver", None)

    @cached_property
    def _mass_solver(self) -> LinearSolver:
        return mass_solver(self.mass, self.elements, self.resources, self._solves_mass_often, self.ties)

    def solve_mass(self, loads: Array, reductions: Array | None) -> Array:
        """M^-1 loads, for loads that vanish at the Dirichlet nodes, to relative residuals `reductions`."""
        return self._mass_solver(loads, reductions)

    def as_functions(self, loads: Array, reductions: Array | None = None) -> Array:
        """M^-1 F for each load F, with 0 at the Dirichlet nodes; to rounding, or to relative `reductions`."""
        loads = loads.copy()
        loads[:, self.fixed] = 0
        return self.solve_mass(loads, reductions)

    def tied_up(self, rows: Array) -> Array:
        """The rows with each slave at exactly its master's value."""
        return self.ties.spread(rows) if self.ties else rows

    def images(self, rows: Array) -> Array:
        """M^-1 times each part of A times the rows, part by part."""
        return self.as_functions(np.concatenate([part(rows) for part in self.parts]))

    def defects(self, loads: Array, functions: Array | None = None) -> Array:
        """loads - M functions, with 0 at the Dirichlet nodes, and with the slaves' at their masters."""
        defects = loads.copy() if functions is None else loads - self.mass(functions)
        defects[:, self.fixed] = 0
        return self.ties.gathered(defects) if self.ties else defects

    def nodal_rounding(self, of_vector: Array, of_image: Array) -> Array:
        """A bound on the rounding error of (A w - M z) / diag(M) at each node, from max |w| and max |z|."""
        return _ROUNDING_AT_A_NODE * (of_vector * self.local_rates + of_image)

    def refined(self, guesses: Array, vectors: Array, loads: Array) -> Array:
        """Improves `guesses` of M^-1 loads in place, to the rounding level of loads = A vectors."""
        guesses[:, self.fixed] = 0  # no defect would show a trace there, so it could grow
        guesses[:] = self.tied_up(guesses)
        defects = self.defects(loads, guesses)
        rows = np.array([defects / self.mass_diagonal, loads / self.mass_diagonal, vectors])
        # By species, with the axes (species, row): one may be far smaller than another, and matter as much.
        parts = np.array([by_species(each, self.count) for each in rows]) if self.count > 1 else rows[:, None]
        defect, load, vector = np.sqrt(summed(self.comm, np.vecdot(parts, parts)))
        allowed = _ROUNDING_OF_LOAD * load + _ROUNDING_OF_PRODUCT * self._softest * vector
        if (is_poor := ~(defect <= allowed).all(axis=0)).any():
            is_useless = ~(defect <= load + allowed).all(axis=0)
            guesses[is_useless], defects[is_useless] = 0, loads[is_useless]
            defect[:, is_useless] = load[:, is_useless]
            reductions = np.divide(allowed, defect, out=np.ones_like(defect), where=defect > 0).min(axis=0)
            guesses[is_poor] += self.solve_mass(defects[is_poor], reductions[is_poor])
        return guesses

    def mended(self, guess: Array, vector: Array) -> Array:
        """Corrects a guess of M^-1 A vector, only at the nodes where its defect is more than rounding.

        In tiny cells, the rounding errors of a fresh product would be a residual that no step can remove.
        """
        guess = guess.copy()
        guess[self.fixed] = 0
        defect = self.defects(self.stiffness(vector[None]), guess[None])[0]
        per_species = (by_species(row[None], self.count)[:, 0] for row in (vector, guess))
        peaks = [maximum(self.comm, row_maxima(rows)) for rows in per_species]
        rounding = self.nodal_rounding(*np.tile(peaks, self.elements.size)) * self.mass_diagonal
        return guess + self.as_functions(np.where(np.abs(defect) > rounding, defect, 0.0)[None])[0]

    def lifted(self, boundary_values: Array) -> Array:
        """The extension that is M-orthogonal to the interior functions, so its time derivative drops out."""
        return boundary_values - self.as_functions(self.whole_mass(boundary_values))
