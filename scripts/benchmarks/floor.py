"""The cost of one stationary solve: the unit in which a whole run's time is judged."""

from itertools import count
from time import perf_counter
from typing import Any

from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI

from scripts.benchmarks.cases import case_forms

_MUMPS_LU = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "ksp_error_if_not_converged": True,
}
# Options can outlive their problem, so each call needs a prefix of its own.
_CALLS = count()


def stationary_solve(dimension: int, cells: int, options: dict[str, Any] | None = None) -> float:
    """Seconds for mesh, space, assembly, LU and solve, with every source on.

    `options` are further PETSc options, such as {"mat_mumps_icntl_7": 2}. Call it once on a
    small mesh first, so that compiling the forms is not timed.
    """
    comm = MPI.COMM_WORLD
    comm.Barrier()
    start = perf_counter()
    forms = case_forms(dimension, cells, comm)
    problem = LinearProblem(
        forms.operator,
        sum(forms.loads),
        bcs=[forms.boundary_condition],
        petsc_options_prefix=f"floor{next(_CALLS)}_",
        petsc_options=_MUMPS_LU | (options or {}),
    )
    problem.solve()
    return float(comm.allreduce(perf_counter() - start, op=MPI.MAX))
