"""PETSc solvers for M and for shift * M + A, direct or multigrid by the size of the problem."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from app.errors import InputError, ToleranceError
from app.linear_algebra import row_maxima
from app.parallel import Resources, maximum, owned
from app.problem.times import Array
from app.space.algebra.blocks import Blocks
from app.space.algebra.matrix import Matrix
from app.space.algebra.petsc_options import OWN_PREFIX, empty_database, in_database, unless_given
from app.space.algebra.ties import Ties
from app.space.meshes.elements import Elements
from app.space.meshes.memory import most_unknowns

# Beyond these numbers of unknowns, by dimension, a factorisation costs more than it saves.
_MOST_DIRECT = {1: np.inf, 2: 2_000_000, 3: 30_000}
# The same for PETSc's own LU, which is slower, and which every rank has to repeat whole.
_MOST_DIRECT_UNAIDED = {1: np.inf, 2: 200_000, 3: 10_000}
# On graded or unstructured 3D meshes multigrid is several times slower, so factors pay for longer, as long as
# there is so many times the least memory.
_MOST_DIRECT_IRREGULAR, _MEMORY_FOR_FACTORS = 120_000, 12
_SMALL = 3000
_FACTORISATIONS = ("lu", "cholesky")
# PETSc's test for a zero pivot is absolute, and micrometres make small entries. These are the prefixes of the
# factorisations that it may make, alone or inside other methods.
_PIVOT_OPTIONS = {
    f"{prefix}pc_factor_zeropivot": 1e-300
    for prefix in ("", "redundant_", "sub_", "mg_coarse_sub_", "mg_coarse_mg_coarse_sub_")
}
# The diagonal is strong, so no permutation (6) or scaling (8) is needed; 14 is room for pivoting, in percent.
_MUMPS = {6: 0, 8: 0, 14: 50}
# In 2D the QAMD ordering (7) is four times faster to compute than nested dissection and fills in alike, and
# its tree is shared between ranks better than AMF's. The root front is too small for ScaLAPACK (13).
_MUMPS_IN_2D = {7: 6, 13: 1}

type _Solve = Callable[[Any, Any], None]


def _direct_package() -> str | None:
    """The best parallel direct solver that this PETSc was built with."""
    return next((name for name in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(name)), None)


def prefers_direct(elements: Elements, species: int = 1) -> bool:
    """Whether a factorisation beats multigrid on these elements, by their size and the memory. Collective."""
    most = _MOST_DIRECT if _direct_package() else _MOST_DIRECT_UNAIDED
    domain, dofs = elements.domain, elements.dofs * species**1.5  # their factors fill in between them too
    if dofs <= most[domain.dimension]:
        return True
    if not _direct_package() or domain.grid_sides is not None or dofs > _MOST_DIRECT_IRREGULAR:
        return False
    return _MEMORY_FOR_FACTORS * dofs <= most_unknowns(elements.comm, domain.dimension)


class LinearSolver:
    """A PETSc KSP for one matrix, applied to rows of right-hand sides. It lives until `resources` closes.

    It reads the options under its `prefix`, so by default none of the user's. Its solutions keep any `ties`.
    """

    def __init__(
        self, mat: Any, resources: ExitStack, prefix: str = OWN_PREFIX, ties: Ties | None = None
    ) -> None:
        mat, self._ties = ties.condensed(mat, resources) if ties else mat, ties
        self.ksp, self._prefix = owned(resources, PETSc.KSP().create(mat.comm)), prefix
        self.ksp.setOptionsPrefix(prefix or None)
        self.ksp.setOperators(mat)
        self._mat, self._comm = mat, mat.comm.tompi4py()
        self._load, self._solution = (owned(resources, vector) for vector in mat.createVecs())
        # An unconverged step solve only gives a poorer search direction.
        self.must_converge = True
        # A method that cannot apply its transpose is set up again, on the transposed matrix.
        self.applies_transpose = True
        self._holds_transpose = False
        self._is_set_up = False
        self._own_options: dict[str, str] = {}
        self._resources = resources

    @cached_property
    def _transpose(self) -> Any:
        return owned(self._resources, self._mat.transpose(PETSc.Mat()))

    @property
    def is_direct(self) -> bool:
        return bool(self.ksp.getType() == "preonly")

    def use_direct(self, elements: Elements, is_symmetric: bool) -> None:
        """Factorises with MUMPS, or else SuperLU_DIST, or else PETSc's own LU."""
        self.ksp.setType("preonly")
        pc, package = self.ksp.getPC(), _direct_package()
        is_easy = self._mat.getSize()[0] < _SMALL or elements.domain.dimension == 1
        if self._comm.size == 1 and (is_easy or not package):
            pc.setType("lu")  # PETSc's own has far less overhead per solve
            pc.setFactorPivot(zeropivot=_PIVOT_OPTIONS["pc_factor_zeropivot"])
        elif package == "mumps":
            pc.setType("cholesky" if is_symmetric else "lu")
            pc.setFactorSolverType("mumps")
            pc.setFactorSetUpSolverType()
            factor = pc.getFactorMatrix()
            factor.setOptionsPrefix(self._prefix or None)
            for number, value in (_MUMPS | (_MUMPS_IN_2D if elements.domain.dimension < 3 else {})).items():
                factor.setMumpsIcntl(number, value)
            if self._mat.getBlockSize() > 1:
                # No pivoting: species of unlike size would make it delay pivots until its room runs out.
                factor.setMumpsCntl(1, 0.0)
            factor.destroy()
        elif package:
            pc.setType("lu")
            pc.setFactorSolverType(package)
            self.applies_transpose = False
        else:
            pc.setType("redundant")  # each rank factorises the whole matrix
            with in_database({"pc_type": "redundant"}, self._prefix):
                pc.setFromOptions()  # or its inner solver would not read the option for pivots
            self._own_options = {"redundant_ksp_type": "preonly", "redundant_pc_type": "lu"}

    def use_multigrid(self, elements: Elements) -> None:
        """Preconditions by p-multigrid down to degree 1, and from there by algebraic multigrid (GAMG)."""
        pc, species = self.ksp.getPC(), self._mat.getBlockSize()
        if elements.degree > 1:
            linear = fem.functionspace(elements.mesh, ("Lagrange", 1))
            with empty_database():
                interpolation = owned(self._resources, petsc.interpolation_matrix(linear, elements.space))
            interpolation.assemble()
            if species > 1:
                entries = interpolation.getValuesCSR()[2]
                blocks = {(one, one): entries for one in range(species)}
                layout = Blocks(interpolation, blocks, species)
                interpolation = owned(self._resources, layout.matrix(blocks, species))
            pc.setType("mg")
            pc.setMGLevels(2)
            pc.setMGInterpolation(1, interpolation)
            coarse, smoother = pc.getMGCoarseSolve(), pc.getMGSmoother(1)
            coarse.setOperators(owned(self._resources, self._mat.ptap(interpolation)))
            smoother.setType("chebyshev")
            smoother.getPC().setType("pbjacobi" if species > 1 else "jacobi")  # which undoes a stiff coupling
            smoother.setTolerances(max_it=2)
            pc = coarse.getPC()
        pc.setType("gamg")

    def use_half_storage(self) -> None:
        """Stores only the upper triangle of a symmetric matrix, as iterations are bound by memory traffic."""
        self._mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.ksp.setOperators(owned(self._resources, self._mat.convert("sbaij", PETSc.Mat())))

    def set_up(self) -> None:
        """Factorises the matrix, or builds the preconditioner, on the first call only."""
        if not self._is_set_up:
            pivots = _PIVOT_OPTIONS if self._prefix else unless_given(_PIVOT_OPTIONS)
            with in_database(pivots | self._own_options, self._prefix):
                self.ksp.setUp()
            self._is_set_up = True

    def __call__(self, loads: Array, reductions: Array | None = None, transposed: bool = False) -> Array:
        """The solution for each row of loads, with the matrix or with its transpose.

        An iteration stops at the relative residuals `reductions`, or else at its own tolerance.
        """
        if self._ties:
            return self._ties.spread(self._solved(self._ties.gathered(loads), reductions, transposed))
        return self._solved(loads, reductions, transposed)

    def _solved(self, loads: Array, reductions: Array | None, transposed: bool) -> Array:
        try:
            self.set_up()
            if transposed and self.applies_transpose:
                return self._solve_rows(loads, reductions, self.ksp.solveTranspose)
            if transposed != self._holds_transpose:
                self.ksp.setOperators(self._transpose if transposed else self._mat)
                self._holds_transpose = transposed
            # On several ranks a block solve has the overhead of two single ones.
            is_block = self.is_direct and len(loads) > min(self._comm.size, 2)
            # With factors that have failed it corrupts memory, where a single one reports them.
            if is_block and not self.ksp.getPC().getFailedReason():
                return self._solve_block(loads)
            return self._solve_rows(loads, reductions, self.ksp.solve)
        except PETSc.Error as error:
            raise _failure(f"PETSc error {error.ierr}") from error

    def _solve_rows(self, loads: Array, reductions: Array | None, solve: _Solve) -> Array:
        if self.is_direct:
            return np.array([self._solve(load, solve) for load in loads])
        # Squared norms must neither overflow nor underflow, whatever the user's units.
        scales = maximum(self._comm, row_maxima(loads))
        solutions, usual = np.zeros_like(loads), self.ksp.rtol
        try:
            for row in np.flatnonzero(scales):
                self.ksp.rtol = usual if reductions is None else max(min(reductions[row], 0.5), usual)
                solutions[row] = scales[row] * self._solve(loads[row] / scales[row], solve)
        finally:
            self.ksp.rtol = usual
        return solutions

    def _solve(self, load: Array, solve: _Solve) -> Array:
        self._load.array[:] = load
        solve(self._load, self._solution)
        self._check()
        return np.array(self._solution.array_r)

    def _solve_block(self, loads: Array) -> Array:
        solutions = np.empty_like(loads)
        sizes = (self._load.getSizes(), (None, len(loads)))
        with Resources() as stack:
            blocks = [
                owned(stack, PETSc.Mat().createDense(sizes, array=rows.ravel(), comm=self._mat.comm))
                for rows in (loads, solutions)
            ]
            self.ksp.matSolve(*blocks)
        self._check()
        return solutions

    def _check(self) -> None:
        reasons, reason = PETSc.KSP.ConvergedReason, self.ksp.getConvergedReason()
        if reason < 0 and (self.must_converge or reason != reasons.DIVERGED_MAX_IT):
            names = (name for name in dir(reasons) if getattr(reasons, name) == reason)
            raise _failure(next(names, str(reason)))


def _failure(reason: str) -> ToleranceError:
    return ToleranceError(
        f"a linear solve failed ({reason}); remove any PETSc options, or set solver.petsc = "
        '{ksp_type = "preonly", pc_type = "lu"}, and check the coefficients and the mesh'
    )


def mass_solver(
    mass: Matrix, elements: Elements, resources: ExitStack, is_busy: bool, ties: Ties | None
) -> LinearSolver:
    """A solver for M, to rounding. It takes no options from the user, as the bound rests on its accuracy."""
    solver = LinearSolver(mass.mat, resources, ties=ties)
    # M is well conditioned, and most solves with it only polish a good guess, unless it `is_busy`.
    if elements.dofs < _SMALL or elements.domain.dimension == 1 or (is_busy and prefers_direct(elements)):
        solver.use_direct(elements, is_symmetric=True)
    else:
        solver.use_half_storage()
        solver.ksp.setType("cg")
        solver.ksp.getPC().setType("jacobi")
        solver.ksp.setTolerances(rtol=1e-14, atol=0, max_it=2000)
    return solver


def step_solver(
    mat: Any,
    elements: Elements,
    is_symmetric: bool,
    options: Mapping[str, Any],
    resources: ExitStack,
    is_trusted: bool = False,
    ties: Ties | None = None,
) -> LinearSolver:
    """A solver for shift * M + A: direct, or Krylov with multigrid, or as the user's PETSc `options` say.

    One that `is_trusted` follows those and PETSC_OPTIONS only in whether to factorise.
    """
    prefix, pivots = "", unless_given(_PIVOT_OPTIONS)
    if is_trusted:
        with in_database(options) as database:
            pc_type = database.getString("pc_type", "")
        options = {"pc_type": pc_type} if pc_type in _FACTORISATIONS else {}
        prefix, pivots = OWN_PREFIX, _PIVOT_OPTIONS
    solver = LinearSolver(mat, resources, prefix, ties)
    solver.must_converge = False
    ksp = solver.ksp
    with in_database(pivots, prefix), in_database(options, prefix) as database:
        pc_type = database.getString("pc_type", "")
        if pc_type in _FACTORISATIONS or (not pc_type and prefers_direct(elements, mat.getBlockSize())):
            if database.hasName("pc_factor_mat_solver_type"):
                ksp.setType("preonly")
                pc_type = pc_type or "lu"
            else:
                solver.use_direct(elements, is_symmetric and pc_type != "lu")
                pc_type = ksp.getPC().getType()  # this PETSc may have no plain "lu" for several ranks
        else:
            ksp.setType("cg" if is_symmetric else "gmres")
            ksp.setTolerances(rtol=1e-3, atol=0, max_it=200)
            if not pc_type:
                solver.use_multigrid(elements)
                if is_symmetric and elements.degree > 1 and mat.getBlockSize() == 1:
                    solver.use_half_storage()
        chosen = database.getAll().keys() - _PIVOT_OPTIONS.keys()
        if any("pc_" in name or name.endswith("ksp_type") for name in chosen):
            solver.applies_transpose = False  # not every method that a user may choose does
        try:
            with in_database({"pc_type": pc_type} if pc_type else {}, prefix):
                ksp.setFromOptions()
        except PETSc.Error as error:
            raise InputError(
                "solver.petsc: PETSc rejects these options, or those in PETSC_OPTIONS; check their values"
            ) from error
        try:
            solver.set_up()
        except PETSc.Error as error:
            raise _failure(f"PETSc error {error.ierr}") from error
    return solver
