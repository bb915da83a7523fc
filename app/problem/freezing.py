"""Frozen coefficients: those that depend on t or u, held at one time and one state."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from app.problem.equations import Coefficient, Condition, Material


class Instant(NamedTuple):
    """A time and a value of each species. The methods return data with their coefficients frozen there."""

    time: float
    state: Sequence[float]

    def coefficient(self, coefficient: Coefficient) -> Coefficient:
        return replace(coefficient, entries=tuple(entry.frozen(*self) for entry in coefficient.entries))

    def material(self, material: Material) -> Material:
        advection = material.advection and self.coefficient(material.advection)
        return replace(material, diffusion=self.coefficient(material.diffusion), advection=advection)

    def condition(self, condition: Condition) -> Condition:
        coefficient = condition.coefficient and condition.coefficient.frozen(*self)
        return replace(condition, coefficient=coefficient)
