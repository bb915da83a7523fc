"""PETSc options may change how a step is found, and nothing that the bound rests on."""

from mpi4py import MPI

from app.parallel import Resources
from app.space.discretise import discretise
from app.space.solvers.resolvents import Resolvents
from tests.answers import on_mesh
from tests.processes import script

# u = t^alpha x(1 - x) y(1 - y), which the elements hold exactly.
SPOILT = """
    import os
    os.environ["PETSC_OPTIONS"] = "-mat_mumps_cntl_4 1e-3 -mat_type sbaij -mat_ignore_lower_triangular"
    from mpi4py import MPI
    import app
    from petsc4py import PETSc

    X, Y = "x * (1 - x)", "y * (1 - y)"
    source = f"gamma(1 + alpha) * {X} * {Y} + 2 * t**alpha * ({X} + {Y})"
    problem = app.Problem(
        equation={"alpha": 0.5, "final_time": 1, "source": source},
        mesh={"shape": "rectangle", "cells": [4, 4], "degree": 4},
        solver={"space_check": False},
        output={"probes": [[0.5, 0.5]]},
    )
    given, solution = PETSc.Options().getAll(), app.solve(problem)
    assert abs(solution.probes(1)[0] - 1 / 16) <= solution.bound(1) <= 1e-4
    assert PETSc.Options().getAll() == given
"""


def test_static_pivots_and_another_type_of_matrix_on_two_ranks(tmp_path):
    script(SPOILT, tmp_path, ranks=2)


def test_a_poor_solver_changes_neither_lambda_nor_the_amplification():
    def constants(options):
        problem = on_mesh({"source": 1, "advection": 300, "diffusion": "1 + 9*x"}, solver={"petsc": options})
        with Resources() as resources:
            system = discretise(problem, MPI.COMM_SELF, resources).systems.full
            return system.lam, system.amplification

    assert constants({"ksp_type": "richardson", "pc_type": "jacobi", "ksp_max_it": 1}) == constants({})


def test_a_kept_solver_destroys_the_transpose_that_it_makes_later():
    with Resources() as resources:
        space = discretise(on_mesh({"source": 1, "advection": 1}), MPI.COMM_SELF, resources)
        _, solver = next(Resolvents(space.operators[0], [1.0], {}).by_rising_shift())
        transpose = solver._transpose
        assert transpose.handle
    assert not transpose.handle
