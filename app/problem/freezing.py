"""Coefficients that change, held at one instant and one state."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from app.problem.equations import Coefficient, Condition, Material
from app.problem.fields import Field, Formula, PythonFunction, changes
from app.problem.formula.intervals import frozen
from app.problem.times import Array


class Instant(NamedTuple):
    """A time, and a value of each species."""

    time: float
    state: Sequence[float]

    def field(self, field: Field) -> Field:
        if not changes(field):
            return field
        if isinstance(field, Formula):
            return field.with_tree(frozen(field.tree, self.time, self.state))
        assert isinstance(field, PythonFunction)

        def function(x: Array) -> Array:
            each = np.repeat(np.array(self.state, dtype=float)[:, None], x.shape[1], axis=1)
            u = dict(zip(field.species, each, strict=False)) if any(field.species) else each[0]
            return field.function(x, self.time, *[u] * bool(field.species))

        return PythonFunction(field.key, function, False, field.shape)

    def coefficient(self, coefficient: Coefficient) -> Coefficient:
        return replace(coefficient, entries=tuple(map(self.field, coefficient.entries)))

    def material(self, material: Material) -> Material:
        advection = material.advection and self.coefficient(material.advection)
        return replace(material, diffusion=self.coefficient(material.diffusion), advection=advection)

    def condition(self, condition: Condition) -> Condition:
        return replace(condition, coefficient=condition.coefficient and self.field(condition.coefficient))
