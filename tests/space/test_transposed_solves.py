"""Solves with the transposed matrix, by every kind of solver."""

import pytest

from tests.processes import script

SOLVES = """
    from mpi4py import MPI
    import numpy as np
    import ufl
    from petsc4py import PETSc

    import app
    from app.parallel import Resources, greatest
    from app.space.algebra import linear_solvers
    from app.space.finite_elements import domain_of
    from app.space.meshes.elements import Elements
    from app.space.algebra.matrix import Matrix

    comm = MPI.COMM_WORLD
    mesh = {"shape": "rectangle", "cells": [8, 8]}
    problem = app.Problem(equation={"alpha": 0.5, "final_time": 1}, mesh=mesh)
    elements = Elements(domain_of(problem, comm), 2)
    u, v = ufl.TrialFunction(elements.space), ufl.TestFunction(elements.space)
    symmetric = (u * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    loads = np.random.default_rng(comm.rank).normal(size=(3, elements.size))

    def check(name, matrix, solver):
        solver.ksp.setTolerances(rtol=1e-11, max_it=2000)
        for transposed in (True, False, True, True, False):
            defect = matrix(solver(loads, transposed=transposed), transposed) - loads
            assert greatest(comm, np.abs(defect)) < 1e-6, (name, transposed)

    # How many unknowns count as small, how many are solved directly, and the options.
    kinds = {
        "small": (1e9, 1e9, {}),
        "direct": (0, 1e9, {}),
        "multigrid": (0, 0, {}),
        "gamg": (0, 0, {"pc_type": "gamg"}),
        "forward sweeps": (0, 0, {"ksp_type": "gmres", "ksp_gmres_restart": 300, "pc_type": "sor",
                                  "pc_sor_local_forward": True}),
    }
    if PETSc.Sys.hasExternalPackage("superlu_dist"):
        kinds["superlu"] = (1e9, 1e9, {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"})
        kinds["superlu_dist"] = kinds["direct"]
    kinds["unaided"] = kinds["direct"]
    for name, (linear_solvers._SMALL, linear_solvers._MOST_DIRECT[2], options) in kinds.items():
        if name in ("superlu_dist", "unaided"):
            linear_solvers._direct_package = lambda: None if name == "unaided" else name
        for form, is_symmetric in ((symmetric, True), (symmetric + 3 * u.dx(0) * v * ufl.dx, False)):
            with Resources() as resources:
                matrix = Matrix.assemble(form, resources)
                solver = linear_solvers.step_solver(matrix.mat, elements, is_symmetric, options, resources)
                check((name, is_symmetric), matrix, solver)
        with Resources() as resources:
            mass = Matrix.assemble(u * v * ufl.dx, resources)
            check((name, "mass"), mass, linear_solvers.mass_solver(mass, elements, resources, False, None))
    if comm.rank == 0:
        print("solved")
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_transposed_and_plain_solves_alternate(tmp_path, ranks):
    assert script(SOLVES, tmp_path, ranks).stdout == "solved\n"
