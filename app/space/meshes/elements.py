"""The Lagrange space, and the evaluation of data and coefficient vectors on its cells."""

import math
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import common, cpp, fem, la
from numpy.typing import NDArray

from app.errors import InputError
from app.parallel import Comm, together
from app.problem.fields import Field, require_finite
from app.problem.times import Array
from app.space import form_cache
from app.space.meshes.carrying import carried
from app.space.meshes.domain import Domain, Indices
from app.space.meshes.halo import Halo

_TAG = 7302  # of MPI messages
_WARP = basix.LatticeSimplexMethod.warp

type Rule = tuple[Array, Array]  # of quadrature: the points on a reference cell, and the weights


def quadrature(cell: basix.CellType, degree: int) -> Rule:
    """A rule with positive weights. Basix's defaults have negative ones, which rough data would expose."""
    is_simplex = cell in (basix.CellType.triangle, basix.CellType.tetrahedron)
    rule = basix.QuadratureType.xiao_gimbutas if is_simplex else basix.QuadratureType.gauss_jacobi
    return basix.make_quadrature(cell, degree, rule)


def _with_further_nodes(space: Any, count: int) -> Any:
    """The space with so many more nodes, which the last rank owns and all others have as ghosts."""
    comm, dofmap, old = space.mesh.comm, space.dofmap, space.dofmap.index_map
    ghosts, owners, dofs, size = old.ghosts, old.owners, dofmap.list, old.size_local
    if comm.rank == comm.size - 1:
        dofs, size = np.where(dofs < size, dofs, dofs + count), size + count
    else:
        ghosts = np.r_[ghosts, old.size_global + np.arange(count)]
        owners = np.r_[owners, np.full(count, comm.size - 1)]
    index_map = common.IndexMap(comm, size, ghosts.astype(np.int64), owners.astype(np.int32), _TAG)
    by_cell = cpp.graph.AdjacencyList_int32(np.ascontiguousarray(dofs, dtype=np.int32))
    extended = cpp.fem.DofMap(dofmap.dof_layout, index_map, 1, by_cell, 1)
    compiled = space._cpp_object
    return fem.FunctionSpace(
        space.mesh, space.ufl_element(), type(compiled)(compiled.mesh, compiled.element, extended)
    )


class Elements:
    """Continuous Lagrange elements of one degree on a domain. `size` counts the owned nodes.

    Each of the `reservoirs` has one more node, which belongs to no cell. Those come last of all.
    """

    def __init__(self, domain: Domain, degree: int, reservoirs: int = 0) -> None:
        self.domain, self.degree, self.mesh = domain, degree, domain.mesh
        self.comm: Comm = domain.comm
        self.space = self._on_cells = fem.functionspace(self.mesh, ("Lagrange", degree))
        if reservoirs:
            self.space = _with_further_nodes(self._on_cells, reservoirs)
        self.index_map = self.space.dofmap.index_map
        self.size: int = self.index_map.size_local
        self.size_with_ghosts: int = self.size + self.index_map.num_ghosts
        self.dofs: int = self.index_map.size_global
        # Their global and their local numbers. Every rank has them, if only as ghosts.
        self.reservoirs = np.arange(self.dofs - reservoirs, self.dofs)
        self.reservoir_nodes: Indices = self.index_map.global_to_local(self.reservoirs)
        self.cells = np.arange(self.mesh.topology.index_map(domain.dimension).size_local, dtype=np.int32)
        self.cell_dofs: Indices = self.space.dofmap.list[: len(self.cells)]
        self.halo = Halo(self.comm, self.index_map)
        self._element = self.space.ufl_element().basix_element
        self.reference_nodes: Array = self._element.points
        self.reference_centre: Array = self.reference_nodes.mean(axis=0, keepdims=True)
        self._carried: dict[Field, Any] = {}

    @cached_property
    def nodes(self) -> Array:
        """The coordinates of the owned nodes, with shape (3, n)."""
        return self.snapped(np.ascontiguousarray(self.space.tabulate_dof_coordinates()[: self.size].T))

    @property
    def cell_sizes(self) -> Array:
        """The longest side of each owned cell's bounding box."""
        return np.ptp(self.mesh.geometry.x[self.mesh.geometry.dofmaps[0][self.cells]], axis=1).max(axis=1)

    def lattice(self, intervals: int) -> Array:
        return basix.create_lattice(self.mesh.basix_cell(), intervals, basix.LatticeType.gll, True, _WARP)

    def basis(self, reference: Array) -> Array:
        """The value of each basis function (rows) at each reference point (columns)."""
        return np.ascontiguousarray(self._element.tabulate(0, reference)[0, :, :, 0].T)

    def positions(self, reference: Array, cells: Indices) -> Array:
        """The reference points mapped into each of the cells, cell by cell, with shape (3, n)."""
        shape_functions = self.geometry_basis(0, reference)[0].T
        corners, axes = self.mesh.geometry.dofmaps[0][cells], self.mesh.geometry.x.T
        return self.snapped(np.array([(x[corners] @ shape_functions).ravel() for x in axes]))

    def centres(self, cells: Indices) -> Array:
        return self.positions(self.reference_centre, cells)

    def volumes(self, reference: Array, weights: Array, cells: Indices) -> Array:
        """A rule's weights with the axes (cell, point), including the Jacobian and any radial weight."""
        x = self.mesh.geometry.x[self.mesh.geometry.dofmaps[0][cells], : self.domain.dimension]
        jacobians = np.einsum("cni,jpn->cpij", x, self.geometry_basis(1, reference)[1:], optimize=True)
        volumes = np.abs(np.linalg.det(jacobians)) * weights
        if self.domain.symmetry:
            volumes *= self.domain.density(self.positions(reference, cells)).reshape(volumes.shape)
        return volumes

    def sample(self, field: Field, reference: Array, cells: Indices, must_be_finite: bool = True) -> Array:
        """A steady field at the reference points, with axes (component, cell, point). Collective."""
        x = self.positions(reference, cells)
        compiled = self._compiled(field, reference) if field.needs_mesh else None
        with together(self.comm):
            if compiled is not None:
                components = math.prod(field.expression.ufl_shape)
                values = compiled.eval(self.mesh, cells).reshape(x.shape[1], components).T
            else:
                values = field.values(x)
            if must_be_finite:
                require_finite(field.key, values, x)
        return values.reshape(len(values), len(cells), len(reference))

    def sample_scalar(
        self, field: Field, reference: Array, cells: Indices, must_be_finite: bool = True
    ) -> Array:
        if field.needs_mesh and field.expression.ufl_shape:
            raise InputError(f"{field.key}: must be a scalar, not of shape {field.expression.ufl_shape}")
        return self.sample(field, reference, cells, must_be_finite)[0]

    def at_nodes(self, field: Field, nodes: Indices) -> Array:
        """A vector with a steady field's values at the given owned nodes, and 0 elsewhere. Collective."""
        values = np.zeros(self.size_with_ghosts)
        if field.needs_mesh:
            cells = np.arange(len(self.space.dofmap.list), dtype=np.int32)
            everywhere = values.copy()
            everywhere[self.space.dofmap.list] = self.sample_scalar(field, self.reference_nodes, cells, False)
            values[nodes] = everywhere[nodes]
        with together(self.comm):
            if not field.needs_mesh:
                values[nodes] = field.values(self.nodes[:, nodes])[0]
            require_finite(field.key, values[None, : self.size], self.nodes)
        return values[: self.size]

    def marked(self, local_dofs: Indices) -> NDArray[np.bool_]:
        """A mask of the owned nodes that any rank lists in its `local_dofs`, ghosts included. Collective."""
        marks = np.zeros(self.size_with_ghosts)
        marks[local_dofs] = 1
        return self.owned_sum(marks) > 0

    def owned_sum(self, shares: Array) -> Array:
        """Adds each rank's ghost entries to their owners, and returns the owned entries. Collective."""
        if self.comm.size == 1:
            return np.array(shares, dtype=float)
        vector = la.vector(self.index_map)
        vector.array[:] = shares
        vector.scatter_reverse(la.InsertMode.add)
        return np.array(vector.array[: self.size])

    @cached_property
    def density(self) -> Any:
        """The radial weight that mesh.symmetry puts into every integral, as UFL; 1 without a symmetry."""
        return self.domain.density(ufl.SpatialCoordinate(self.mesh))

    def nodes_on(self, facets: Indices) -> Indices:
        local = fem.locate_dofs_topological(self.space, self.domain.dimension - 1, facets, remote=False)
        return np.flatnonzero(self.marked(local)).astype(np.int32)

    def at_reservoir(self, number: int) -> Array:
        """The row that is 1 at the node of that reservoir, and 0 at all others."""
        return np.asarray(np.arange(self.size) == self.reservoir_nodes[number], dtype=float)

    def function(self, vector: Array) -> Any:
        """The DOLFINx function of a row of coefficients, without the reservoirs."""
        function, size = fem.Function(self._on_cells, name="u"), self._on_cells.dofmap.index_map.size_local
        function.x.array[:size] = vector[:size]
        function.x.scatter_forward()
        return function

    def _compiled(self, field: Field, reference: Array) -> Any:
        expression, origin = field.expression, self.domain.origin
        if origin and ufl.domain.extract_domains(expression) == (origin.ufl_domain(),):
            if field not in self._carried:
                self._carried[field] = carried(expression, self.mesh, 1e-9 * self.domain.diameter)
            expression = self._carried[field]
        if any(domain != self.mesh.ufl_domain() for domain in ufl.domain.extract_domains(expression)):
            raise InputError(
                f"{field.key}: this UFL expression lives on another mesh; build it on mesh.domain"
            )
        return form_cache.expression(self.comm, expression, reference, field.key)

    def geometry_basis(self, derivatives: int, reference: Array) -> Array:
        element = self.mesh.ufl_domain().ufl_coordinate_element().basix_element
        return element.tabulate(derivatives, reference)[..., 0]

    def snapped(self, x: Array) -> Array:
        """Moves points within rounding of the bounding box onto it, in place, so that sqrt(x) is defined."""
        for values, low, high in zip(x, self.domain.lower, self.domain.upper, strict=False):
            near = 2e-15 * max(abs(low), abs(high))
            values[np.abs(values - low) <= near] = low
            values[np.abs(values - high) <= near] = high
        return x
