"""The benchmark problems in UFL, on the unit square and cube with u = 0 on the boundary."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from numpy.typing import NDArray

# Of pulses-2d and the scalar problem: one more source switches on at each breakpoint.
ALPHA = 0.4
BREAKPOINTS = (0.0, 1 / 3, 1 / 2, 3 / 4)
FINAL_TIME = 1.0
PIECE_LENGTHS = np.diff([*BREAKPOINTS, FINAL_TIME])

DEGREE = 3
_LOAD_QUADRATURE_DEGREE = 10
_SOURCE_CENTRES: dict[int, list[tuple[float, ...]]] = {
    2: [(0.3, 0.3), (0.7, 0.4), (0.5, 0.7), (0.4, 0.5)],
    3: [(0.4, 0.4, 0.5), (0.6, 0.6, 0.4)],
}
_SOURCE_SHARPNESS = {2: 50, 3: 30}


@dataclass(frozen=True)
class Forms:
    """pulses-2d (whose operator is also that of moving-2d) or pulses-3d, with a load for each source."""

    space: Any
    boundary_condition: Any
    mass: Any
    operator: Any
    loads: list[Any]


@dataclass(frozen=True)
class System:
    """M D^alpha U + A U + M g(U) = load, with identity rows on a Dirichlet boundary."""

    mass: Any
    operator: Any
    load: Callable[[int, float], NDArray[np.float64]]  # on that piece between breakpoints, at that time
    coordinates: NDArray[np.float64]
    space: Any  # keeps alive the communicator that the matrices borrow from the mesh
    alpha: float = ALPHA
    breakpoints: Sequence[float] = BREAKPOINTS
    final_time: float = FINAL_TIME
    g: Callable[[NDArray[np.float64]], NDArray[np.float64]] | None = None
    linearised: Any = None  # gives A plus the Jacobian of M g, at a state

    @property
    def piece_lengths(self) -> NDArray[np.float64]:
        return np.diff([*self.breakpoints, self.final_time])


def case_forms(dimension: int, cells: int, comm: MPI.Comm) -> Forms:
    if dimension == 2:
        domain = mesh.create_unit_square(comm, cells, cells)
    else:
        domain = mesh.create_unit_cube(comm, cells, cells, cells)
    space = fem.functionspace(domain, ("Lagrange", DEGREE))
    domain.topology.create_connectivity(dimension - 1, dimension)
    boundary = fem.locate_dofs_topological(space, dimension - 1, mesh.exterior_facet_indices(domain.topology))

    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)
    diffusion = 0.1 * (1 + x[0] * x[1] * (x[2] if dimension == 3 else 1))
    operator = diffusion * ufl.dot(ufl.grad(u), ufl.grad(v))
    if dimension == 2:
        operator += 0.5 * u.dx(0) * v
    separations = [x - ufl.as_vector(centre) for centre in _SOURCE_CENTRES[dimension]]
    sources = [5 * ufl.exp(-_SOURCE_SHARPNESS[dimension] * ufl.dot(r, r)) for r in separations]
    load_measure = ufl.dx(degree=_LOAD_QUADRATURE_DEGREE)
    return Forms(
        space=space,
        boundary_condition=fem.dirichletbc(0.0, boundary, space),
        mass=u * v * ufl.dx,
        operator=operator * ufl.dx,
        loads=[source * v * load_measure for source in sources],
    )


def pulses_system(cells: int) -> System:
    """pulses-2d, assembled on this rank alone."""
    forms = case_forms(2, cells, MPI.COMM_SELF)
    mass, operator = (
        petsc.assemble_matrix(fem.form(form), bcs=[forms.boundary_condition])
        for form in (forms.mass, forms.operator)
    )
    mass.assemble()
    operator.assemble()
    loads = np.array([fem.assemble_vector(fem.form(load)).array for load in forms.loads])
    for load in loads:
        forms.boundary_condition.set(load)
    by_piece, coordinates = np.cumsum(loads, axis=0), forms.space.tabulate_dof_coordinates()[:, :2]
    return System(mass, operator, lambda piece, t: by_piece[piece], coordinates, forms.space)


def moving_system(cells: int) -> System:
    """moving-2d, with its source interpolated at the nodes."""
    system = pulses_system(cells)
    u, v, (x, y) = (
        ufl.TrialFunction(system.space),
        ufl.TestFunction(system.space),
        system.coordinates.T.copy(),
    )
    whole_mass = fem.assemble_matrix(fem.form(u * v * ufl.dx)).to_scipy()
    is_inside = np.minimum(np.minimum(x, 1 - x), np.minimum(y, 1 - y)) > 1e-12

    def load(piece: int, t: float) -> NDArray[np.float64]:
        squares = (x - (0.5 + 0.25 * np.cos(2 * np.pi * t))) ** 2 + (
            y - (0.5 + 0.25 * np.sin(2 * np.pi * t))
        ) ** 2
        return np.asarray(5 * (1 + piece) * is_inside * (whole_mass @ np.exp(-50 * squares)))

    return replace(system, load=load)
