"""The lower end of the spectrum of the pencil (A, M), by shift-and-invert Lanczos and Arnoldi methods."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from app.errors import ToleranceError
from app.linear_algebra import orthogonalise
from app.parallel import Resources, greatest, owned, summed
from app.problem.times import Array
from app.space.algebra.linear_solvers import LinearSolver, prefers_direct
from app.space.algebra.pencil import Pencil
from app.space.assembly.operators import Operators
from app.space.solvers.resolvents import solve_accurately

_KRYLOV_STEPS = 60
_LANCZOS_RESTARTS = 30
_FEW_UNKNOWNS = 3000
_CONVERGED = 1e-6  # the relative residual of a Ritz value that counts as an eigenvalue
_LEAST_OF_A_MODE = 1e-3  # of the resolvent's least eigenvalue, as the diagonal of A suggests it
_BREAKDOWN = 1e-13  # the relative remainder at which a Krylov subspace counts as invariant


def least_eigenvalue(operators: Operators) -> float:
    """lambda in L2: the least eigenvalue of (A + A^T) / 2 against M, from below, by Lanczos (1950)."""
    scales, elements = operators.scales, operators.elements
    certain = scales.least_reaction - scales.drift_rate
    if not _has_unknowns(operators):
        return certain
    gap = scales.least_diffusion / elements.domain.diameter**2
    gap += 1e-9 * abs(scales.least_reaction) + 1e-12 * operators.largest_eigenvalue
    # A shift close below the eigenvalue separates it from the next. Most drifts do not lower it.
    shift = scales.least_reaction - gap
    if scales.drift_rate and not eigenvalues_exceed(operators, shift):
        shift = certain - gap
    with Resources() as resources:
        solver = LinearSolver(_shifted(operators, shift, resources), resources)
        if prefers_direct(elements):
            solver.use_direct(elements, is_symmetric=True)
        else:
            _use_multigrid_cg(solver, operators)
        value, error = _largest_ritz_value(operators, solver)
    rounding = 2e-16 * operators.largest_eigenvalue
    return max(shift + 1 / (value * (1 + 1e-9) + error) - rounding, certain)


def eigenvalues_exceed(operators: Operators, shift: float) -> bool:
    """Whether all eigenvalues of (A + A^T) / 2 against M are above `shift`.

    Conjugate gradients from a random start cannot converge without meeting any negative curvature there is.
    """
    load = np.random.default_rng(operators.comm.rank).normal(size=(1, operators.elements.size))
    with Resources() as resources:
        mat = _shifted(operators, shift, resources)
        diagonal = owned(resources, mat.getDiagonal())
        if diagonal.min()[1] <= 0:
            return False
        solver = LinearSolver(mat, resources)
        if operators.elements.dofs < _FEW_UNKNOWNS:
            solver.ksp.setType("cg")
            solver.ksp.getPC().setType("jacobi")
            solver.ksp.setTolerances(rtol=1e-11, atol=0, max_it=20 * _FEW_UNKNOWNS)
        else:
            _use_multigrid_cg(solver, operators)
        try:
            solver(load * np.sqrt(diagonal.array_r))
        except ToleranceError:
            return False
    return True


def _has_unknowns(pencil: Pencil) -> bool:
    return bool(pencil.dofs > pencil.comm.allreduce(len(pencil.fixed)))


def _use_multigrid_cg(solver: LinearSolver, operators: Operators) -> None:
    solver.ksp.setType("cg")
    solver.ksp.setTolerances(rtol=1e-11, atol=0)
    solver.use_multigrid(operators.elements)


def _shifted(operators: Operators, shift: float, resources: ExitStack) -> Any:
    mat = owned(resources, operators.stiffness.mat.copy())
    mat.axpy(1.0, owned(resources, mat.transpose(PETSc.Mat())))
    mat.scale(0.5)
    mat.axpy(-shift, operators.mass.mat)
    # The decoupled Dirichlet rows only have to be positive.
    fixed = operators.boundaries.fixed + mat.getOwnershipRange()[0]
    diagonal = operators.largest_eigenvalue * greatest(operators.comm, operators.mass_diagonal)
    mat.zeroRowsColumns(fixed, diagonal)
    return mat


def least_real_part(pencil: Pencil, resolvents: Iterable[tuple[float, LinearSolver]]) -> float:
    """The least real part of the eigenvalues of (A, M) that Arnoldi (1951) finds, from solvers of s M + A.

    An eigenvalue to the left of the others is the outermost of some resolvent, and so is found first.
    """
    start = np.random.default_rng(pencil.comm.rank).normal(size=pencil.size)
    start = pencil.tied_up(start[None] / np.sqrt(pencil.mass_diagonal))[0]
    lowest = np.inf
    for shift, solver in resolvents if _has_unknowns(pencil) else ():
        *_, (_, projected, length) = _arnoldi(pencil, solver, start)
        values, vectors = np.linalg.eig(projected)
        errors = length * np.abs(vectors[-1]) / np.abs(values) + 1e-13
        rates = (1 / values).real - shift + errors / np.abs(values)
        # Where rounding has parted tied nodes, the resolvent has an eigenvalue of 0 that stands for no mode.
        is_mode = np.abs(values) * (shift + pencil.largest_eigenvalue) > _LEAST_OF_A_MODE
        lowest = min(lowest, rates[is_mode & (errors < _CONVERGED)].min(initial=np.inf))
    return float(lowest)


def _largest_ritz_value(operators: Operators, inverse: LinearSolver) -> tuple[float, float]:
    """The largest Ritz value of a symmetric `inverse` times M, and a distance that holds an eigenvalue."""
    # The lowest mode has one sign, so a positive start cannot miss it.
    vector = 1 + 0.1 * np.sin(1e3 * operators.elements.nodes.sum(axis=0) / operators.elements.domain.diameter)
    for _ in range(_LANCZOS_RESTARTS):
        for basis, projected, length in _arnoldi(operators, inverse, vector):  # noqa: B007
            values, vectors = np.linalg.eigh(projected, UPLO="U")
            if (error := length * abs(vectors[-1, -1])) <= 1e-8 * values[-1]:
                return float(values[-1]), float(error)
        vector = vectors[:, -1] @ basis
    if error <= 1e-3 * values[-1]:
        return float(values[-1]), float(error)
    raise ToleranceError('the least eigenvalue of the operator did not converge; set solver.norm = "max"')


def _arnoldi(pencil: Pencil, inverse: LinearSolver, start: Array) -> Iterator[tuple[Array, Array, float]]:
    """Arnoldi on inverse * M in the M inner product. Yields (basis, Hessenberg matrix, remainder's norm)."""
    comm, mass, fixed = pencil.comm, pencil.mass, pencil.fixed
    basis, projected = np.empty((_KRYLOV_STEPS, len(start))), np.zeros((_KRYLOV_STEPS + 1, _KRYLOV_STEPS))
    vector = start.copy()
    vector[fixed] = 0
    length = _length(pencil, vector)

    def inner_products(function: Array) -> Array:
        return summed(comm, basis[: k + 1] @ mass(function[None])[0])

    for k in range(_KRYLOV_STEPS):
        basis[k] = vector / length
        vector = solve_accurately(inverse, mass(basis[k : k + 1]))[0]
        vector[fixed] = 0
        orthogonalise(vector, basis[: k + 1], inner_products, projected[: k + 1, k])
        length = projected[k + 1, k] = _length(pencil, vector)
        yield basis[: k + 1], projected[: k + 1, : k + 1], length
        if length <= _BREAKDOWN * np.abs(projected[: k + 1, k]).max():
            return


def _length(pencil: Pencil, vector: Any) -> float:
    return float(np.sqrt(abs(summed(pencil.comm, pencil.mass(vector[None]) @ vector)[0])))
