"""The nonlinear benchmark problems: their case files, and the same systems as a user would assemble them."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from scripts.benchmarks.cases import System

type Vector = NDArray[np.float64]


def case_file(name: str) -> str:
    return str(Path(__file__).with_name("problems") / f"{name}.toml")


def drops_system() -> System:
    return _closed_square(
        (-1, 1), 50, [0.02**2], 0.7, 100, lambda u: u * u * u - u, lambda u: [[3 * u * u - 1]]
    )


def turing_system() -> System:
    kappa, a, b = 100, 0.1305, 0.7695

    def g(u: Vector) -> Vector:
        p, q = np.split(u, 2)
        made = p * p * q
        return -kappa * np.concatenate([a - p + made, b - made])

    def slopes(u: Vector) -> list[list[Vector]]:
        p, q = np.split(u, 2)
        by_p, by_q = 2 * kappa * p * q, kappa * p * p
        return [[kappa - by_p, -by_q], [by_p, by_q]]

    return _closed_square((0, 1), 16, [0.05, 1], 0.8, 1, g, slopes)


def _closed_square(
    sides: tuple[float, float],
    cells: int,
    diffusions: Sequence[float],
    alpha: float,
    final_time: float,
    g: Callable[[Vector], Vector],
    slopes: Callable[[Vector], list[list[Vector]]],
) -> System:
    """Quadratic elements with no flux through the walls, and one species after the other."""
    domain = mesh.create_rectangle(MPI.COMM_SELF, [(side, side) for side in sides], [cells, cells])
    space = fem.functionspace(domain, ("Lagrange", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    own_mass, laplacian = (_as_scipy(form * ufl.dx) for form in (u * v, ufl.dot(ufl.grad(u), ufl.grad(v))))
    mass = sparse.block_diag([own_mass] * len(diffusions), format="csr")
    operator = sparse.block_diag([diffusion * laplacian for diffusion in diffusions], format="csr")

    def linearised(state: Vector) -> Any:
        jacobian = sparse.block_array([[sparse.diags_array(one) for one in row] for row in slopes(state)])
        return _as_petsc(operator + mass @ jacobian)

    coordinates, no_load = space.tabulate_dof_coordinates()[:, :2], np.zeros(mass.shape[0])
    matrices = _as_petsc(mass), _as_petsc(operator)
    return System(
        *matrices, lambda piece, t: no_load, coordinates, space, alpha, (0.0,), final_time, g, linearised
    )


def _as_scipy(form: Any) -> sparse.csr_array:
    matrix = petsc.assemble_matrix(fem.form(form))
    matrix.assemble()
    return sparse.csr_array(matrix.getValuesCSR()[::-1])


def _as_petsc(matrix: Any) -> Any:
    matrix = sparse.csr_array(matrix).sorted_indices()
    csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=MPI.COMM_SELF)
