"""Builds of PETSc with fewer direct solvers, in small units."""

import pytest

from tests.processes import script

# On a square of side 1e-6 with diffusion 1e-18, u = t^alpha x(1 - x) y(1 - y) in units of the side.
SOLVES = """
    from mpi4py import MPI
    from petsc4py import PETSc

    import app
    from app.space.algebra import linear_solvers

    X, Y = "(1e6*x * (1 - 1e6*x))", "(1e6*y * (1 - 1e6*y))"
    problem = app.Problem(
        equation={
            "alpha": 0.5,
            "final_time": 1,
            "diffusion": 1e-18,
            "source": f"gamma(1 + alpha) * {X} * {Y} + 2e-6 * t**alpha * ({X} + {Y})",
        },
        mesh={"shape": "rectangle", "upper": [1e-6, 1e-6], "cells": [4, 4], "degree": 4},
        solver={"space_check": False, "norm": "l2", "tolerance": 1e-11},
        output={"probes": [[5e-7, 5e-7]]},
    )
    used = set()
    set_up = linear_solvers.LinearSolver.set_up

    def record(solver):
        set_up(solver)
        pc = solver.ksp.getPC()
        used.add(pc.getFactorSolverType() if pc.getType() in ("lu", "cholesky") else pc.getType())

    def check(overrides, expected):
        used.clear()
        solution = app.solve(problem.replace(overrides))
        assert abs(solution.probes(1)[0] - 1 / 16) < 1e-4, (package, overrides, solution.probes(1))
        assert used - {"jacobi"} == expected, (package, overrides, used)

    linear_solvers.LinearSolver.set_up = record
    linear_solvers._SMALL = 0
    own = "petsc" if MPI.COMM_WORLD.size == 1 else "redundant"
    for package in [*filter(PETSc.Sys.hasExternalPackage, ("mumps", "superlu_dist")), None]:
        linear_solvers._direct_package = lambda: package
        check({}, {package or own})
        try:
            diverging = {"ksp_type": "richardson", "pc_type": "none", "ksp_richardson_scale": 1e40}
            app.solve(problem.replace({"solver.petsc": diverging}))
        except app.ToleranceError as error:
            assert 'solver.petsc = {ksp_type = "preonly", pc_type = "lu"}' in str(error), error
        else:
            raise AssertionError("it should have failed")
        check({"solver.petsc": {"ksp_type": "preonly", "pc_type": "lu"}}, {package or own})
    linear_solvers._MOST_DIRECT_UNAIDED[2] = 0
    check({}, {"mg"})
    check({"solver.petsc": {"pc_type": "cholesky"}}, {"mg", own})
    if MPI.COMM_WORLD.rank == 0:
        print("solved")
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_every_build_solves_a_small_square_and_the_advice_on_a_failed_solve_works(tmp_path, ranks):
    assert script(SOLVES, tmp_path, ranks).stdout == "solved\n"
