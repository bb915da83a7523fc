"""The system that is discrete in space only, M D U + A U = F, assembled afresh in NumPy.

DOLFINx numbers the nodes and Basix tabulates the elements. No form is compiled.
"""

from typing import Any

import basix
import numpy as np
from dolfinx import fem, mesh
from mpi4py import MPI

from scripts.audit.description import Array, Draw, Drift, Grid
from scripts.audit.meshing import PART_TAG, build_cells

_LATTICE_INTERVALS = {1: 41, 2: 17, 3: 11}


class System:
    """Dense matrices over all nodes, and a load vector for each shape."""

    def __init__(self, problem: Draw) -> None:
        self.problem = problem
        if problem.grid:
            self._assemble(problem.grid)
        else:
            self.plain_mass, self.stiffness, self.x = (
                np.eye(1),
                problem.reaction * np.eye(1),
                np.zeros((1, 3)),
            )
            self.mass, self._least_capacity = problem.capacity * self.plain_mass, problem.capacity
            self.part_mass = np.zeros((1, 1))
            self.loads, self._amounts = {"one": np.ones(1)}, {"one": self.mass[0]}
            self.on_left = self.is_fixed = np.zeros(1, dtype=bool)
        self.free = ~self.is_fixed

    @property
    def norm_of_one(self) -> float:
        return float(self.norms(np.ones((1, len(self.x))))[0])

    @property
    def initial_load(self) -> Array:
        parts = (size * self._amounts[shape] for shape, size in self.problem.initial.items())
        return sum(parts, np.zeros(len(self.x)))

    def on_free(self, matrix: Array) -> Array:
        return matrix[np.ix_(self.free, self.free)]

    def norms(self, rows: Array) -> Array:
        if self.problem.solver["norm"] == "l2" or not self.problem.grid:
            return np.sqrt(np.einsum("ti,ti->t", rows @ self.mass, rows) / self._least_capacity)
        return np.array([np.abs(row[self._dofs] @ self._inside).max() for row in rows])

    def pocket_reaction(self) -> float:
        """What the problem's pocket asks for, on top of the reaction that is assembled."""
        problem, pocket = self.problem, self.problem.pocket
        assert pocket
        shift = sum(w * (pocket.exponent / problem.final_time) ** order for order, w in problem.all_terms)
        shifted = self.on_free(self.stiffness + shift * self.mass)
        largest = np.linalg.eigvals(np.linalg.solve(shifted, self.on_free(self.part_mass))).real.max()
        return -pocket.share / float(largest) if largest > 0 else 0.0

    def _assemble(self, grid: Grid) -> None:
        problem, size = self.problem, self.problem.dimension
        domain, tags = build_cells(grid, problem.seed).distributed(MPI.COMM_SELF)
        space = fem.functionspace(domain, ("Lagrange", grid.degree))
        self.x, self._dofs = space.tabulate_dof_coordinates(), np.array(space.dofmap.list)
        self._element = space.ufl_element().basix_element
        self._geometry = domain.ufl_domain().ufl_coordinate_element().basix_element
        self._corners = domain.geometry.x[domain.geometry.dofmaps[0], :size]
        self._add_cells(grid, tags.values == PART_TAG)
        self._add_boundary(domain)
        first, centre = (
            int(np.argmin(domain.topology.original_cell_index)),
            basix.geometry(domain.basix_cell()).mean(axis=0),
        )
        self.loads["point"] = np.zeros(len(self.x))
        self.loads["point"][self._dofs[first]] = self._element.tabulate(0, centre[None])[0, 0, :, 0]
        intervals = _LATTICE_INTERVALS[size] if grid.degree > 1 else 1
        lattice = basix.create_lattice(domain.basix_cell(), intervals, basix.LatticeType.equispaced, True)
        self._inside = self._element.tabulate(0, lattice)[0, :, :, 0].T

    def _add_cells(self, grid: Grid, is_part: Array) -> None:
        problem = self.problem
        # Exact on affine cells. On the others it is the solver's rule, degree + 1 Gauss points per axis.
        points, weights = _gauss(
            self._element.cell_type, 2 * grid.degree + (3 if problem.dimension == 1 else 1)
        )
        table = self._element.tabulate(1, points)[..., 0]
        x, jacobians = self._mapped(points)
        volumes = np.abs(np.linalg.det(jacobians)) * weights * problem.density(x[..., 0])
        # Axes: cell, point, direction, basis function.
        gradients = np.linalg.inv(jacobians).swapaxes(2, 3) @ table[1:].swapaxes(0, 1)
        diffusion = problem.diffusion * np.where(is_part, problem.contrast, 1)[:, None]
        diffusion = diffusion * (1 + problem.diffusion_slope * x[..., 0] / problem.length)
        tensor = np.array(problem.tensor or np.eye(problem.dimension))
        fluxes = (diffusion * volumes)[..., None, None] * (tensor @ gradients)
        flat = (len(x), -1, table.shape[2])
        flow = gradients.reshape(flat).swapaxes(1, 2) @ fluxes.reshape(flat)
        if drift := problem.drift:
            velocity = drift.velocity(x / grid.sides)
            flow += table[0].T @ np.einsum("cp,cpi,cpib->cpb", volumes, velocity, gradients)
        capacity = problem.capacity * np.where(is_part, problem.capacity_contrast, 1)[:, None]
        capacity = capacity * (1 + problem.capacity_slope * x[..., 0] / problem.length)
        self._least_capacity = float(capacity.min())
        plain, held = (table[0].T @ (each[..., None] * table[0]) for each in (volumes, capacity * volumes))
        self.plain_mass, self.part_mass = self._summed(plain), self._summed(plain[is_part], is_part)
        self.mass = self._summed(held)
        self._is_part, self._cell_masses, self._cell_flows = is_part, held, flow
        self.stiffness = self._summed(flow) + problem.reaction * self.plain_mass
        self.stiffness += problem.part_reaction * self.part_mass
        self.loads = self._shapes(self.plain_mass, self.part_mass)
        self._amounts = self._shapes(self.mass, self._summed(held[is_part], is_part))

    def _shapes(self, mass: Array, part_mass: Array) -> dict[str, Array]:
        one, part = mass.sum(axis=1), part_mass.sum(axis=1)
        return {
            "one": one,
            "ramp": mass @ self.x[:, 0] / self.problem.length,
            "part": part,
            "signs": one - 2 * part,
        }

    def _add_boundary(self, domain: Any) -> None:
        problem, size, cell = self.problem, self.problem.dimension, self._element.cell_type
        domain.topology.create_connectivity(size - 1, size)
        facets = domain.topology.connectivity(size, size - 1).array.reshape(len(self._dofs), -1)
        is_exterior = np.isin(facets, mesh.exterior_facet_indices(domain.topology))
        masses = np.zeros((2, *self.mass.shape))  # of the left side, and of the rest
        touched = np.zeros((2, len(self.mass)), dtype=bool)
        for facet, vertices in enumerate(basix.topology(cell)[size - 1]):
            local = self._facet_masses(facet, basix.geometry(cell)[vertices])
            nodes = self._dofs[:, self._element.entity_closure_dofs[size - 1][facet]]
            is_left = (self._corners[:, vertices, 0] < 1e-12 * problem.length).all(axis=1)
            for side, cells in enumerate(is_exterior[:, facet] & np.array([is_left, ~is_left])):
                masses[side] += self._summed(local[cells], cells)
                touched[side, nodes[cells]] = True
        kinds = np.array([problem.left, problem.rest])
        self.stiffness += problem.robin * masses[kinds == "robin"].sum(axis=0)
        self.on_left, self.is_fixed = touched[0], touched[kinds == "dirichlet"].any(axis=0)
        self.loads["boundary"] = masses[0].sum(axis=1)

    def _facet_masses(self, facet: int, vertices: Array, drift: Drift | None = None) -> Array:
        """The mass matrix of that facet of each cell; with a drift, weighted by its outward speed."""
        size = self.problem.dimension
        points, areas = vertices, np.ones((len(self._dofs), 1))
        if size > 1:
            shape = basix.cell.subentity_types(self._element.cell_type)[size - 1][facet]
            on_facet, weights = _gauss(shape, 2 * self._element.degree + 1)
            edges = vertices[1:size] - vertices[0]
            points = vertices[0] + on_facet @ edges
            tangents = self._mapped(points)[1] @ edges.T
            normals = tangents[..., 0] if size == 2 else np.cross(tangents[..., 0], tangents[..., 1])
            areas = weights * np.linalg.norm(normals, axis=2)
        table = self._element.tabulate(0, points)[0, :, :, 0]
        x, jacobians = self._mapped(points)
        areas = areas * self.problem.density(x[..., 0])
        if drift and self.problem.grid:
            outward = basix.cell.facet_outward_normals(self._element.cell_type)[facet] @ np.linalg.inv(
                jacobians
            )
            outward /= np.linalg.norm(outward, axis=2, keepdims=True)
            areas = areas * (drift.velocity(x / self.problem.grid.sides) * outward).sum(axis=2)
        return table.T @ (areas[..., None] * table)

    def _mapped(self, points: Array) -> tuple[Array, Array]:
        """The positions of the reference points in each cell, and the Jacobians there."""
        table = self._geometry.tabulate(1, points)[..., 0]
        from_first = self._corners - self._corners[:, :1]  # keeps the digits of tiny cells
        return table[0] @ self._corners, np.einsum("cni,jpn->cpij", from_first, table[1:])

    def _summed(self, local: Array, cells: Array | slice = slice(None)) -> Array:
        matrix, dofs = np.zeros((len(self.x),) * 2), self._dofs[cells]
        np.add.at(matrix, (dofs[:, :, None], dofs[:, None, :]), local)
        return matrix


def _gauss(cell: basix.CellType, degree: int) -> tuple[Array, Array]:
    return basix.make_quadrature(cell, degree, basix.QuadratureType.gauss_jacobi)
