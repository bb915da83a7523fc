"""The terms of one species' equation that act through a memory, cell by cell."""

from dataclasses import replace

import numpy as np

from app.problem.times import Array, Times
from app.space.assembly.interfaces import inner_border
from app.space.assembly.operators import Operators
from app.space.meshes.whole import sides_of


class Remembered:
    """Evaluates the flux's w and the traps, from each operator's w at the nodes with their ghosts.

    In the Caputo form the former is u, and the latter are 0. Construction is collective.
    """

    def __init__(self, operators: Operators, initial_values: Array) -> None:
        """`initial_values` are those of u at the quadrature points."""
        self._trappings, self._initial_values = operators.trappings, initial_values
        elements, memories = operators.elements, operators.trappings.memories
        self._cell_dofs = elements.cell_dofs
        self._on_flux = {
            index: factor.mean(axis=1, keepdims=True) for index, factor in self._trappings.on_flux.items()
        }
        self.has_memory = np.zeros(len(elements.cells), dtype=bool)
        for index, factor in (*self._on_flux.items(), *self._trappings.on_capacity.items()):
            self.has_memory |= factor.any(axis=1) & (not memories[index].is_instant)
        # The mask, (cell, side), of the faces where the drift counts in the flux that is continuous.
        self.on_interfaces = np.zeros(
            (len(elements.cells), len(sides_of(elements.mesh.topology.cell_name())))
        )
        for material, cells in operators.coefficients.regions if operators.is_conservative else ():
            if material.advection:
                self.on_interfaces[inner_border(elements, cells)] = 1

    def of_flux(self, u: Array, w: dict[int, Array]) -> Array:
        """The function whose gradient drives the flux, as (cell, basis function)."""
        parts = (factor * w.get(index, u)[self._cell_dofs] for index, factor in self._on_flux.items())
        return sum(parts, np.zeros(self._cell_dofs.shape))

    def flux_symbols(self, age: float) -> Array:
        """The Laplace symbol of the flux's memory at 1 / age, as a column."""
        return self._trappings.flux_symbols(age).mean(axis=1, keepdims=True)

    def trap_symbols(self, age: float) -> Array:
        return self._trappings.trap_symbols(age).mean(axis=1)

    def uptake(self, instant: Times, w: dict[int, Array], at_points: Array) -> Array | float:
        """The traps' term per capacity, at the points at which `at_points` has the basis functions."""
        total: Array | float = 0.0
        for index, factor in self._trappings.on_capacity.items():
            of_initial = replace(self._trappings.memories[index], is_content=True).kernel(instant.since(0.0))
            total = total + factor * (
                w[index][self._cell_dofs] @ at_points - of_initial * self._initial_values
            )
        return total
