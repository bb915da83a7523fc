"""The equation's coefficients as UFL functions.

They are evaluated at quadrature points, region by region. The forms then do not depend on the formulas, so
they compile once for all cases, and each value is checked exactly where it is used.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem

from app.errors import InputError
from app.parallel import least, together
from app.problem.equations import Coefficient, Material
from app.problem.fields import Field
from app.problem.memory import Memory
from app.problem.times import Array
from app.space.assembly.regions import Regions
from app.space.assembly.trappings import Trappings
from app.space.meshes.domain import Indices
from app.space.meshes.elements import Elements, quadrature

_EXTRA_QUADRATURE = {1: 3, 2: 1, 3: 0}

type _Pick[T] = Callable[[Material], T | None]


class Coefficients:
    """Samples one species' coefficients over its regions, with the axes (component, cell, point)."""

    def __init__(
        self,
        regions: Regions,
        elements: Elements,
        is_mobile: bool,
        memories: Sequence[Memory],
        final_time: float,
    ) -> None:
        self._elements, self.is_mobile = elements, is_mobile
        self._dimension = elements.domain.dimension
        degree = 2 * elements.degree + _EXTRA_QUADRATURE[self._dimension]
        self.rule = quadrature(elements.mesh.basix_cell(), degree)
        self.points, self._weights = self.rule
        self._spaces: dict[tuple[int, ...], Any] = {}
        self.regions, self.named = regions.materials, regions.named
        self.has_capacity = any(material.capacity for material, _ in self.regions)
        # With the axes (cell, point).
        self.capacities = self._capacities(self.points if self.has_capacity else self.points[:1])
        self.trappings = Trappings(self.regions, elements, self.points, memories, final_time)

    def _capacities(self, points: Array) -> Array:
        elements = self._elements
        values = np.ones((len(elements.cells), len(points)))
        for material, cells in self.regions:
            if material.capacity:
                values[cells] = elements.sample_scalar(material.capacity, points, cells)
                self._require_positive(material.capacity.key, values, points, cells, "not positive")
        return values

    def _require_positive(self, key: str, values: Array, points: Array, cells: Indices, fault: str) -> None:
        with together(self._elements.comm):
            if len(cells) and (here := values[cells]).min() <= 0:
                x = self._elements.positions(points, cells)[: self._dimension, here.argmin()]
                what = "its least eigenvalue" if "definite" in fault else "it"
                raise InputError(
                    f"{key}: {fault} at x = ({', '.join(f'{c:g}' for c in x)}), "
                    f"where {what} is {here.min():g}; make it positive everywhere"
                )

    def diffusion(self, points: Array, cells: Indices) -> Array:
        """The diffusion at reference points of the cells, 0 elsewhere: 1 component if scalar, else d * d."""
        size = self._dimension
        blocks = self._blocks(lambda material: material.diffusion, (size, size), points, cells)
        if all(len(values) == 1 for _, values in blocks):
            return self._joined(blocks, 1, points)
        identity = np.eye(size).reshape(-1, 1, 1)
        tensors = [(at, values * identity if len(values) == 1 else values) for at, values in blocks]
        return self._joined(tensors, size * size, points)

    def advection(self, points: Array, cells: Indices) -> Array | None:
        blocks = self._blocks(lambda material: material.advection, (self._dimension,), points, cells)
        return self._joined(blocks, self._dimension, points) if blocks else None

    def reaction(self) -> Array | None:
        """The factor on u of the reaction and the decay; None if there is neither."""
        decays = any(one.decay for material, _ in self.regions for one in material.trappings)
        if not decays and all(material.reaction.is_zero for material, _ in self.regions):
            return None
        reaction = self._scalar(lambda material: material.reaction, self.points)
        return reaction + self.capacities * self.trappings.decays

    @property
    def coupled_species(self) -> set[int]:
        return {other for material, _ in self.regions for other, _ in material.coupling}

    def coupling(self, species: int) -> Array:
        """The factor of another species in this one's equation, at the quadrature points."""
        return self._scalar(lambda material: dict(material.coupling).get(species), self.points)

    def rates(self) -> Array:
        """reaction / capacity at the quadrature points, with the axes (cell, point)."""
        reaction = self.reaction()
        return (0.0 if reaction is None else reaction[0]) / self.capacities

    def rates_anywhere(self, species: int | None = None) -> Array:
        """reaction / capacity, or a species' coupling / capacity, at each cell's quadrature points and nodes.

        The nodes matter since a rate is usually extreme at the boundary. Where it is infinite it is NaN.
        """

        def pick(material: Material) -> Field | None:
            return material.reaction if species is None else dict(material.coupling).get(species)

        nodes = self._elements.reference_nodes
        nodal = self._scalar(pick, nodes, must_be_finite=False)[0] / self._capacities(nodes)
        inner = self._scalar(pick, self.points)[0] / self.capacities
        decays = self.trappings.decays.min(axis=1, keepdims=True) * (species is None)
        return np.hstack([inner, np.where(np.isinf(nodal), np.nan, nodal)]) + decays

    def capacities_anywhere(self) -> Array:
        """The capacity at the places of `rates_anywhere`."""
        return np.hstack([self._capacities(self.points), self._capacities(self._elements.reference_nodes)])

    def least_rate(self) -> float:
        return least(self._elements.comm, np.fmin.reduce(self.rates_anywhere(), axis=None, initial=np.inf))

    def _scalar(self, pick: _Pick[Field], points: Array, must_be_finite: bool = True) -> Array:
        blocks = [
            (cells, self._elements.sample_scalar(field, points, cells, must_be_finite))
            for material, cells in self.regions
            if (field := pick(material)) and not field.is_zero
        ]
        return self._joined(blocks, 1, points)

    def least_diffusion(self, diffusion: Array) -> Array:
        """The diffusion's least eigenvalue at each quadrature point. Raises if <= 0 for a mobile species."""
        eigenvalues = least_eigenvalues(diffusion)
        for material, cells in self.regions if self.is_mobile else ():
            key = material.diffusion.key
            self._require_positive(key, eigenvalues, self.points, cells, "not positive definite")
        return eigenvalues

    def function(self, values: Array, shape: tuple[int, ...] = ()) -> Any:
        if shape not in self._spaces:
            cell = self._elements.mesh.basix_cell()
            element = basix.ufl.quadrature_element(cell, shape, points=self.points, weights=self._weights)
            self._spaces[shape] = fem.functionspace(self._elements.mesh, element)
        return cellwise_function(self._spaces[shape], values)

    def on_cells(self, cells: Indices, values: Array | float) -> Any:
        """A scalar quadrature function with the given values in the cells, and 0 in all others."""
        return self.function(self._joined([(cells, values)], 1, self.points))

    def _joined(self, blocks: list[tuple[Indices, Any]], components: int, points: Array) -> Array:
        values = np.zeros((components, len(self._elements.cells), len(points)))
        for cells, block in blocks:
            values[:, cells] = block
        return values

    def _blocks(
        self, pick: _Pick[Coefficient], shape: tuple[int, ...], points: Array, cells: Indices
    ) -> list[tuple[Indices, Array]]:
        blocks = []
        for material, region in self.regions:
            if coefficient := pick(material):
                here = region if cells is self._elements.cells else np.intersect1d(region, cells)
                blocks.append((here, self._sampled(coefficient, shape, points, here)))
        return blocks

    def _sampled(self, data: Coefficient, shape: tuple[int, ...], points: Array, cells: Indices) -> Array:
        if data.shape is not None:
            return np.array([self._elements.sample_scalar(entry, points, cells) for entry in data.entries])
        values = self._elements.sample(data.fields(shape)[0], points, cells)
        # A rank without cells has not called the function, and learns its shape from the others.
        components = max(self._elements.comm.allgather(len(values)))
        if components != np.prod(shape) and not (components == 1 and len(shape) == 2):
            raise InputError(f"{data.key}: has {components} component(s); give it the shape {shape}")
        return np.broadcast_to(values, (components, *values.shape[1:]))


def least_eigenvalues(diffusion: Array) -> Array:
    """The least eigenvalues of the symmetric parts of tensors whose 1 or d * d entries lie along axis 0."""
    size = math.isqrt(len(diffusion))
    if size == 1:
        return diffusion[0]
    tensors = np.moveaxis(diffusion.reshape(size, size, *diffusion.shape[1:]), (0, 1), (-2, -1))
    return np.linalg.eigvalsh(tensors + tensors.swapaxes(-2, -1))[..., 0] / 2


def cellwise_function(space: Any, values: Array) -> Any:
    """A function of a discontinuous space, from values with the axes (component, owned cell, node)."""
    function = fem.Function(space)
    dofs = space.dofmap.list[: values.shape[1]]
    function.x.array.reshape(-1, len(values))[dofs] = np.moveaxis(values, 0, 2)
    return function
