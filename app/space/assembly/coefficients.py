"""The equation's coefficients as UFL functions.

They are evaluated at quadrature points, region by region. The forms then do not depend on the formulas, so
they compile once for all cases, and each value is checked exactly where it is used.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem

from app.errors import InputError
from app.parallel import least, together
from app.problem.fields import Field, PythonFunction
from app.problem.problem import Coefficient, Material
from app.problem.times import Array
from app.space.meshes.domain import Indices
from app.space.meshes.elements import Elements, quadrature

_EXTRA_QUADRATURE = {1: 3, 2: 1, 3: 0}


class Coefficients:
    """Sampled values have the axes (component, cell, point)."""

    def __init__(self, default: Material, by_region: dict[str, Material], elements: Elements) -> None:
        self._elements = elements
        self._dimension = elements.domain.dimension
        rule = quadrature(
            elements.mesh.basix_cell(), 2 * elements.degree + _EXTRA_QUADRATURE[self._dimension]
        )
        self.rule = rule
        self.points, self._weights = rule
        self._spaces: dict[tuple[int, ...], Any] = {}
        materials = [default, *by_region.values()]
        owner = np.zeros(len(elements.cells), dtype=int)
        for index, name in enumerate(by_region, 1):
            owner[elements.domain.cells(f"regions.{name}", name)] = index
        self.regions: list[tuple[Material, Indices]] = [
            (material, elements.cells[owner == index])
            for index, material in enumerate(materials)
            if elements.comm.allreduce(int((owner == index).sum()))
        ]

    def diffusion(self, points: Array, cells: Indices) -> Array:
        """One component if it is scalar everywhere, else d * d. Only the given cells are filled."""
        size = self._dimension
        blocks = self._blocks(lambda material: material.diffusion, (size, size), points, cells)
        if all(len(values) == 1 for _, values in blocks):
            return self._joined(blocks, 1, points)
        identity = np.eye(size).reshape(-1, 1, 1)
        return self._joined(
            [(at, v * identity if len(v) == 1 else v) for at, v in blocks], size * size, points
        )

    def advection(self, points: Array, cells: Indices) -> Array | None:
        blocks = self._blocks(lambda material: material.advection, (self._dimension,), points, cells)
        return self._joined(blocks, self._dimension, points) if blocks else None

    def reaction(self) -> Array | None:
        blocks = [
            (cells, self._elements.sample_scalar(material.reaction, self.points, cells))
            for material, cells in self.regions
            if not material.reaction.is_zero
        ]
        return self._joined(blocks, 1, self.points) if blocks else None

    def least_reaction(self, reaction: Array | None) -> float:
        """At quadrature points and nodes: a reaction that varies is usually least at the boundary."""
        if reaction is None:
            return 0.0
        elements = self._elements
        lowest = [reaction.min(initial=np.inf)]
        for material, cells in self.regions:
            nodal = elements.sample_scalar(
                material.reaction, elements.reference_nodes, cells, must_be_finite=False
            )
            lowest.append(nodal[np.isfinite(nodal)].min(initial=np.inf))
        return least(elements.comm, np.array(lowest))

    def least_diffusion(self, diffusion: Array) -> Array:
        """The least eigenvalue at each quadrature point, which has to be positive."""
        size, eigenvalues = self._dimension, diffusion[0]
        if len(diffusion) > 1:
            tensors = np.moveaxis(diffusion.reshape(size, size, *diffusion.shape[1:]), (0, 1), (2, 3))
            eigenvalues = np.linalg.eigvalsh(tensors + tensors.swapaxes(2, 3))[..., 0] / 2
        with together(self._elements.comm):
            for material, cells in self.regions:
                if len(cells) and (values := eigenvalues[cells]).min() <= 0:
                    x = self._elements.positions(self.points, cells)[:size, values.argmin()]
                    raise InputError(
                        f"{material.diffusion.key}: not positive definite at x = "
                        f"({', '.join(f'{c:g}' for c in x)}), "
                        f"where its least eigenvalue is {values.min():g}; make it positive everywhere"
                    )
        return eigenvalues

    def function(self, values: Array, shape: tuple[int, ...] = ()) -> Any:
        if shape not in self._spaces:
            cell = self._elements.mesh.basix_cell()
            element = basix.ufl.quadrature_element(cell, shape, points=self.points, weights=self._weights)
            self._spaces[shape] = fem.functionspace(self._elements.mesh, element)
        return cellwise_function(self._spaces[shape], values)

    def on_cells(self, cells: Indices, values: Array | float) -> Any:
        """A scalar function that is 0 outside the cells."""
        return self.function(self._joined([(cells, values)], 1, self.points))

    def _joined(self, blocks: list[tuple[Indices, Any]], components: int, points: Array) -> Array:
        values = np.zeros((components, len(self._elements.cells), len(points)))
        for cells, block in blocks:
            values[:, cells] = block
        return values

    def _blocks(
        self,
        pick: Callable[[Material], Coefficient | None],
        shape: tuple[int, ...],
        points: Array,
        cells: Indices,
    ) -> list[tuple[Indices, Array]]:
        blocks = []
        for material, region in self.regions:
            if coefficient := pick(material):
                here = region if cells is self._elements.cells else np.intersect1d(region, cells)
                blocks.append((here, self._sampled(coefficient, shape, points, here)))
        return blocks

    def _sampled(
        self, coefficient: Coefficient, shape: tuple[int, ...], points: Array, cells: Indices
    ) -> Array:
        elements = self._elements
        if coefficient.shape is not None:
            return np.array([elements.sample_scalar(entry, points, cells) for entry in coefficient.entries])
        (field,) = entries(coefficient, shape)
        values = elements.sample(field, points, cells)
        # A rank without cells has not called the function, and learns its shape from the others.
        components = max(elements.comm.allgather(len(values)))
        if components != np.prod(shape) and not (components == 1 and len(shape) == 2):
            raise InputError(f"{coefficient.key}: has {components} component(s); give it the shape {shape}")
        return np.broadcast_to(values, (components, *values.shape[1:]))


def entries(coefficient: Coefficient | None, shape: tuple[int, ...]) -> tuple[Field, ...]:
    """Its fields. A callable that gives the whole coefficient may return that shape."""
    if coefficient is None:
        return ()
    first = coefficient.entries[0]
    if coefficient.shape is None and isinstance(first, PythonFunction):
        return (replace(first, shape=shape),)
    return coefficient.entries


def cellwise_function(space: Any, values: Array) -> Any:
    """A function of a discontinuous space, from values with the axes (component, owned cell, node)."""
    function = fem.Function(space)
    dofs = space.dofmap.list[: values.shape[1]]
    function.x.array.reshape(-1, len(values))[dofs] = np.moveaxis(values, 0, 2)
    return function
