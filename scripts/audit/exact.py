"""The exact solution of the system that is discrete in space only, by its eigenvectors.

Imports nothing of ours.
"""

import math
from typing import Any

import basix
import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from numpy.typing import NDArray
from pymittagleffler import mittag_leffler

from scripts.audit.drawing import Draw

type Array = NDArray[Any]


class System:
    """M, A and the loads, assembled afresh from plain UFL."""

    def __init__(self, problem: Draw) -> None:
        self.problem = problem
        if not problem.dimension:
            self.mass, self.stiffness, self.x = np.eye(1), problem.reaction * np.eye(1), np.zeros((1, 3))
            self.loads, self.inside = {"one": np.ones(1)}, np.eye(1)
            self.on_left = self.is_fixed = np.zeros(1, dtype=bool)
            return
        size, length = problem.dimension, problem.length
        grid = _grid(problem)
        space = fem.functionspace(grid, ("Lagrange", problem.degree))
        self.x = space.tabulate_dof_coordinates()
        u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(grid)[0]

        def constant(value: Any) -> Any:
            return fem.Constant(grid, np.array(value, dtype=float))

        def matrix(form: Any) -> Array:
            return fem.assemble_matrix(fem.form(form)).to_dense()

        ramp = x / constant(length)
        tensor = constant(problem.diffusion * (problem.anisotropy + (1 - problem.anisotropy) * np.eye(size)))
        flow = (1 + ramp) * ufl.inner(tensor * ufl.grad(u), ufl.grad(v)) + constant(problem.advection) * u.dx(
            0
        ) * v
        self.mass = matrix(u * v * ufl.dx)
        left = matrix(ufl.conditional(ramp < 1e-9, 1, 0) * u * v * ufl.ds)
        rest = matrix(u * v * ufl.ds) - left
        self.stiffness = matrix(flow * ufl.dx) + problem.reaction * self.mass
        self.stiffness += problem.robin * (
            (problem.left == "robin") * left + (problem.rest == "robin") * rest
        )
        self.on_left, on_rest = (np.diag(part) > 1e-9 * np.diag(part).max() for part in (left, rest))
        self.is_fixed = self.on_left & (problem.left == "dirichlet") | on_rest & (problem.rest == "dirichlet")
        self.loads = {
            "one": self.mass.sum(1),
            "ramp": self.mass @ self.x[:, 0] / length,
            "boundary": left.sum(1),
        }
        cellwise = fem.Function(fem.functionspace(grid, ("DG", 0)))
        middle = cellwise.function_space.tabulate_dof_coordinates()[:, 0] / length
        for name, values in (("half", middle > 0.5), ("stripes", (-1) ** np.floor(problem.cells * middle))):
            cellwise.x.array[:] = values
            self.loads[name] = fem.assemble_vector(fem.form(cellwise * v * ufl.dx)).array.copy()
        lattice = basix.create_lattice(
            grid.basix_cell(), (41, 17, 11)[size - 1], basix.LatticeType.equispaced, True
        )
        self.inside = space.ufl_element().basix_element.tabulate(0, lattice)[0, :, :, 0].T
        self._cell_dofs = np.array(space.dofmap.list)

    def norms(self, rows: Array) -> Array:
        if self.problem.solver["norm"] == "l2" or not self.problem.dimension:
            return np.sqrt(np.einsum("ti,ti->t", rows @ self.mass, rows))
        return np.array([np.abs(row[self._cell_dofs] @ self.inside).max() for row in rows])


def _grid(problem: Draw) -> Any:
    size, options = problem.dimension, {"ghost_mode": mesh.GhostMode.none}
    if size == 1:
        return mesh.create_interval(MPI.COMM_SELF, problem.cells, [0, problem.length], **options)
    create = mesh.create_rectangle if size == 2 else mesh.create_box
    return create(
        MPI.COMM_SELF, [np.zeros(size), np.full(size, problem.length)], [problem.cells] * size, **options
    )


class Exact:
    def __init__(self, system: System) -> None:
        self._system, self._problem = system, system.problem
        self._free = free = ~system.is_fixed
        mass, stiffness = system.mass[np.ix_(free, free)], system.stiffness[np.ix_(free, free)]
        factor = np.linalg.cholesky(mass)
        operator = np.linalg.solve(factor, np.linalg.solve(factor, stiffness).T).T
        self.rates: Array
        self.rates, modes = (
            scipy.linalg.eig(operator) if self._problem.advection else np.linalg.eigh(operator)
        )
        self._modes = np.linalg.solve(factor.T, modes)
        self._to_modes = np.linalg.solve(modes, np.linalg.inv(factor))
        slowest = max(np.abs(self.rates).min(), self._problem.final_time**-self._problem.alpha)
        # The relative error to expect of this solution.
        self.accuracy = np.linalg.cond(modes) * (1e-13 + 2e-16 * np.abs(self.rates).max() / slowest)

    def __call__(self, origins: Array, offsets: Array) -> Array:
        """A row per instant origin + offset."""
        problem, system, free, alpha = self._problem, self._system, self._free, self._problem.alpha
        if problem.cubic:
            return self._manufactured(origins, offsets)
        u = np.zeros((len(origins), len(free)))
        size, shape = problem.initial
        if size:
            u[:, free] += self._response(origins + offsets, 0, size * system.loads[shape])
        for switch in problem.switches:
            elapsed = (origins - switch.time) + offsets
            is_on, power = elapsed > 0, switch.power
            size = switch.size * problem.final_time**-power
            load, part = system.loads[switch.shape], np.zeros((is_on.sum(), len(free)))
            if switch.shape == "boundary" and problem.left == "dirichlet":
                # The boundary nodes act through A and, by their own fractional derivative, through M.
                load = -system.stiffness @ system.on_left
                part[:, free] = math.gamma(power + 1) * self._response(
                    elapsed[is_on], power, -system.mass @ system.on_left
                )
                part[:, system.on_left] = elapsed[is_on, None] ** power
            part[:, free] += math.gamma(power + 1) * self._response(elapsed[is_on], power + alpha, load)
            u[is_on] += size * part
        return u

    def _response(self, elapsed: Array, power: float, load: Array) -> Array:
        """t^power E_{alpha, power + 1}(-t^alpha M^-1 A) M^-1 load."""
        z = -np.outer(elapsed**self._problem.alpha, self.rates).astype(complex)
        if not z.size:
            return np.zeros(z.shape)
        factors = np.reshape(mittag_leffler(z.ravel(), self._problem.alpha, power + 1.0), z.shape)
        return (
            elapsed[:, None] ** power * ((factors * (self._to_modes @ load[self._free])) @ self._modes.T).real
        )

    def _manufactured(self, origins: Array, offsets: Array) -> Array:
        problem = self._problem
        v = np.full(len(origins), float(problem.initial[0]))
        for switch in problem.switches:
            elapsed = np.maximum((origins - switch.time) + offsets, 0) / problem.final_time
            v += switch.size * elapsed ** (switch.power + problem.alpha)
        x = self._system.x[:, 0] / problem.length
        return np.outer(v, 4 * x * (1 - x) if problem.dimension else 1)
