"""What sets the width of a layer in each cell, and what a mesh misses of such layers."""

from typing import Any, NamedTuple

import numpy as np

from app.problem.times import Array
from app.space.assembly.operators import Operators
from app.space.meshes.domain import Indices


class Medium(NamedTuple):
    """The coefficients' means, with a row per cell."""

    sizes: Array
    diffusion: Array  # as tensors
    advection: Array
    reaction: Array  # 0 where it is negative
    capacity: Array

    def uptake(self, symbol: float) -> Array:
        """The reaction, together with the derivative of a layer that has that pace."""
        return self.reaction + self.capacity * symbol

    @classmethod
    def of(cls, operators: Operators) -> "Medium":
        """Collective."""
        coefficients, elements = operators.coefficients, operators.elements
        size, cells = elements.domain.dimension, elements.cells
        diffusion = coefficients.diffusion(coefficients.points, cells).mean(axis=2).T
        advection, reaction = coefficients.advection(coefficients.points, cells), coefficients.reaction()
        is_scalar = diffusion.shape[1] == 1
        return cls(
            elements.cell_sizes,
            diffusion[:, :, None] * np.eye(size) if is_scalar else diffusion.reshape(-1, size, size),
            np.zeros((len(cells), size)) if advection is None else advection.mean(axis=2).T,
            np.zeros(len(cells)) if reaction is None else np.maximum(reaction[0].mean(axis=1), 0),
            coefficients.capacities.mean(axis=1),
        )


class Missed(NamedTuple):
    """A row per layer or peak that its cell cannot show."""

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


def thin_ratio(degree: int) -> int:
    """A cell that is so many times as wide as a layer cannot show it."""
    return (degree + 1) ** 2
