"""The cellwise coefficients that set the width of a layer, and the record of layers that a mesh misses."""

from typing import Any, NamedTuple

import numpy as np

from app.problem.times import Array
from app.space.assembly.operators import Operators
from app.space.meshes.domain import Indices


class Medium(NamedTuple):
    """Each owned cell's size and the means of the coefficients over it, with a row per cell."""

    sizes: Array
    diffusion: Array  # as tensors
    advection: Array
    reaction: Array  # 0 where it is negative
    capacity: Array

    def absorption(self, symbol: float) -> Array:
        """reaction + capacity * symbol in each cell: the equation's zero-order term in the Laplace domain."""
        return self.reaction + self.capacity * symbol

    @classmethod
    def of(cls, operators: Operators) -> "Medium":
        """Averages the operators' coefficients over the quadrature points of each cell. Collective.

        Any memories count with their symbols at the final time, as they do in A.
        """
        coefficients, elements = operators.coefficients, operators.elements
        size, cells = elements.domain.dimension, elements.cells
        memory, traps = (
            sum(factors.values(), np.zeros((len(cells), 1)))
            for factors in (operators.trappings.on_flux, operators.trappings.on_capacity)
        )
        diffusion = (memory * coefficients.diffusion(coefficients.points, cells)).mean(axis=2).T
        advection, reaction = coefficients.advection(coefficients.points, cells), coefficients.reaction()
        is_scalar = diffusion.shape[1] == 1
        return cls(
            elements.cell_sizes,
            diffusion[:, :, None] * np.eye(size) if is_scalar else diffusion.reshape(-1, size, size),
            np.zeros((len(cells), size)) if advection is None else (memory * advection).mean(axis=2).T,
            (traps * coefficients.capacities).mean(axis=1)
            + (0 if reaction is None else np.maximum(reaction[0].mean(axis=1), 0)),
            coefficients.capacities.mean(axis=1),
        )


class Missed(NamedTuple):
    """Layers and peaks of u that are too thin for their cells to show, with a row for each."""

    cells: Indices
    places: Array
    heights: Array
    widths: Array
    volumes: Array
    decays: Array  # the distance over which it falls by a factor of e
    largest_cells: Array  # the size that the data themselves allow
    sides: Any  # of the cell, on which a layer lies; -1 for a peak

    def take(self, which: Any) -> "Missed":
        return Missed(*(part[which] for part in self))

    @classmethod
    def joined(cls, each: "list[Missed]") -> "Missed":
        return cls._make(map(np.concatenate, zip(*each, strict=True)))

    def first_of_each_face(self, order: Array) -> "Missed":
        """Of the rows that share a cell and a side, only the one that is least in `order`."""
        rows = self.take(order.argsort())
        return rows.take(np.unique([rows.cells, rows.sides], axis=1, return_index=True)[1])


def thin_ratio(degree: int) -> int:
    """The ratio of cell size to a layer's decay length above which elements of this degree miss the layer."""
    return (degree + 1) ** 2
