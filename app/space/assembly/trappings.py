"""Where each of the equation's memories acts on one species: on its flux, or as traps."""

from collections.abc import Sequence

import numpy as np

from app.errors import InputError
from app.problem.equations import Material, Trapping
from app.problem.memory import Memory
from app.problem.times import Array
from app.space.meshes.domain import Indices
from app.space.meshes.elements import Elements


class Trappings:
    """The factors on the coefficients in each space operator, by its index, with the axes (cell, point).

    A factor is the true memory over the operator's own, which is normalised. The Caputo form has one
    operator, with the factor 1 on the flux. Construction is collective.
    """

    def __init__(
        self,
        materials: list[tuple[Material, Indices]],
        elements: Elements,
        points: Array,
        memories: Sequence[Memory],
        final_time: float,
    ) -> None:
        self.memories, self._final_time = memories, final_time
        is_cut = any(len(material.trappings) > 1 for material, _ in materials)
        shape = len(elements.cells), len(points) if is_cut else 1
        self.on_flux: dict[int, Array] = {}
        self.on_capacity: dict[int, Array] = {}  # of traps
        self.decays = np.zeros(shape)
        for material, cells in materials:
            _require_fitted_mesh(material)
            for one in material.trappings:
                share = elements.sample_scalar(one.where, points, cells) if one.where else 1.0
                self.decays[cells] += one.decay * share
                for factors, memory in ((self.on_flux, one.of_flux), (self.on_capacity, one.of_traps)):
                    if memory and (found := self._operator_of(memory)):
                        factors.setdefault(found[0], np.zeros(shape))[cells] += found[1] * share

    def of_flux(self, trapping: Trapping) -> tuple[int, float]:
        """The index of the operator that holds that flux of a mobile species, and the factor on it."""
        found = self._operator_of(trapping.of_flux)
        assert found
        return found

    def highest_shift(self, symbol: float, time: float) -> float:
        """The s for which s M + A has the thinnest layers of that time, given the derivative's symbol."""
        return symbol / min((self.memories[index].symbol_at(time) for index in self.on_flux), default=1.0)

    def flux_symbols(self, time: float) -> Array:
        """The Laplace symbol of the flux's memory at 1 / time."""
        return self._symbols(self.on_flux, time) if self.on_flux else np.ones(self.decays.shape)

    def trap_symbols(self, time: float) -> Array:
        """The Laplace symbol of the traps at 1 / time."""
        return self._symbols(self.on_capacity, time)

    def _symbols(self, factors: dict[int, Array], time: float) -> Array:
        parts = (self.memories[index].symbol_at(time) * values for index, values in factors.items())
        return sum(parts, np.zeros(self.decays.shape))

    def _operator_of(self, memory: Memory) -> tuple[int, float] | None:
        """None for the flux of an immobile species, which has no operator."""
        normalised = memory.normalised(self._final_time)
        if normalised not in self.memories:
            return None
        return self.memories.index(normalised), memory.symbol_at(self._final_time)


def _require_fitted_mesh(material: Material) -> None:
    """Raises if two memories of the flux meet inside cells, where that needs terms on their interface."""
    edge = material.trappings[0].where
    if (
        edge
        and len({one.of_flux for one in material.trappings}) > 1
        and (material.advection or material.diffusion.changes)
    ):
        raise InputError(
            f"{edge.key}: the region's edge cuts through cells, where alpha or decay cannot differ beside a "
            "drift or a diffusion that changes; use a mesh that follows the edge"
        )
