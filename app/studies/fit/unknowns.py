"""The parameters that a fit varies, and the scaled coordinates in which the search moves them."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.errors import InputError, suggestion
from app.problem.overrides import looked_up
from app.problem.problem import Problem
from app.problem.times import Array

# Of a range that includes 0: below this share of it, a number is varied linearly.
_LINEAR_SHARE = 1e-3
# In the logarithm: a standard error that says nothing.
VAST = 3.0
_NOT_OF_THE_MODEL = ("solver", "fit", "mesh.cells", "mesh.degree", "mesh.max_unknowns", "equation.final_time")

type Flags = NDArray[np.bool_]  # one for each unknown


@dataclass(frozen=True)
class Unknown:
    """A fitted parameter. Its scaled coordinate z is log(value) for a positive range, else a scaled asinh.

    That asinh depends on the start, and only helps the search across the range. So a *step* from z follows
    its tangent, and is linear in the value. Derivatives, Gauss-Newton steps and intervals are taken in steps.
    """

    name: str
    key: str  # dotted
    low: float
    high: float
    start: float

    @property
    def _unit(self) -> float:
        return max(abs(self.start), _LINEAR_SHARE * (self.high - self.low))

    def on_scale(self, value: float) -> float:
        return math.log(value) if self.low > 0 else math.asinh(value / self._unit)

    def value(self, z: float) -> float:
        """The parameter's value at the scaled coordinate z, clipped to its range with exact ends."""
        if not self.on_scale(self.low) < z < self.on_scale(self.high):
            return self.low if z <= self.on_scale(self.low) else self.high
        return min(max(math.exp(z) if self.low > 0 else self._unit * math.sinh(z), self.low), self.high)

    def slope(self, z: float) -> float:
        return math.exp(z) if self.low > 0 else self._unit * math.cosh(z)

    def room(self, z: float) -> tuple[float, float]:
        """The steps from z to the two ends of the range."""
        if self.low > 0:
            return self.on_scale(self.low) - z, self.on_scale(self.high) - z
        return (self.low - self.value(z)) / self.slope(z), (self.high - self.value(z)) / self.slope(z)

    def moved(self, z: float, step: float) -> float:
        """The scaled coordinate after that step from z, or at the end of the range if that comes first."""
        down, up = self.room(z)
        if not down < step < up:
            return self.on_scale(self.low if step <= down else self.high)
        return z + step if self.low > 0 or not step else self.on_scale(self.value(z) + step * self.slope(z))

    def vast(self, z: float) -> float:
        """The standard error that says nothing, as a step from z: a factor of 20, or the whole range."""
        return VAST if self.low > 0 else (self.high - self.low) / self.slope(z)


class Unknowns:
    """All the fitted parameters. A *point*, like `low`, `high` and `start`, is an array of their scaled z."""

    def __init__(self, problem: Problem, ranges: Mapping[str, list[float]]) -> None:
        self.each = [_unknown(problem, name, *ends) for name, ends in ranges.items()]
        if len({one.key for one in self.each}) < len(self.each):
            raise InputError("fit.vary: two names stand for the same number; remove one")
        scaled = [[one.on_scale(value) for value in (one.low, one.high, one.start)] for one in self.each]
        self.low, self.high, self.start = np.array(scaled).T

    def __len__(self) -> int:
        return len(self.each)

    def overrides(self, point: Array) -> dict[str, float]:
        return {one.key: one.value(z) for one, z in zip(self.each, point.tolist(), strict=True)}

    def by_name(self, point: Array) -> dict[str, float]:
        return {one.name: one.value(z) for one, z in zip(self.each, point.tolist(), strict=True)}

    def room(self, point: Array) -> Array:
        """Two rows: the steps from the point to the lower, and to the upper ends of the ranges."""
        return np.array([one.room(z) for one, z in zip(self.each, point.tolist(), strict=True)]).T

    def moved(self, point: Array, step: Array) -> Array:
        return np.array([one.moved(*at) for one, *at in zip(self.each, point, step, strict=True)])

    def vast(self, point: Array) -> Array:
        return np.array([one.vast(z) for one, z in zip(self.each, point.tolist(), strict=True)])

    def used_in(self, content: Any, parameters: Mapping[str, Any]) -> Flags:
        """For each unknown, whether it is a key of the case or a parameter that formulas in `content` use."""
        words, used = set(_words(content)), set[str]()
        while new := (words & parameters.keys()) - used:
            used |= new
            words |= set(_words([parameters[name] for name in new]))
        names = [one.key.removeprefix("parameters.") for one in self.each]
        return np.array([name in used or name == one.key for name, one in zip(names, self.each, strict=True)])


def _words(content: Any) -> Iterator[str]:
    """Every word in the strings of nested tables that could be a name in a formula, without any ² or ³."""
    if isinstance(content, str):
        yield from re.findall(r"[^\W\d²³][^\W²³]*", content)
    elif isinstance(content, dict | list):
        for item in content.values() if isinstance(content, dict) else content:
            yield from _words(item)


def _unknown(problem: Problem, name: str, low: float, high: float) -> Unknown:
    parameters, where = problem.case.parameters, f"fit.vary.{name}"
    if name == "alpha":
        key = "equation.alpha"
    elif "." in name:
        key = name
    elif name in parameters:
        key = f"parameters.{name}"
    else:
        hint = suggestion(name, [*parameters, "equation.alpha"])
        raise InputError(f"{where}: is neither in [parameters] nor a dotted key; {hint}")
    if key.startswith(_NOT_OF_THE_MODEL):
        raise InputError(f"{where}: is no part of the model, and cannot be fitted; remove it")
    if not low < high:
        raise InputError(f"{where}: the range must be [least, greatest], not [{low:g}, {high:g}]")
    if (given := looked_up(problem.tables, key)) is None:
        raise InputError(
            f"{where}: the case does not give {key}; check the name, or give it a starting value"
        )
    try:
        start = float(problem.scope.parse(given, "").value)
    except InputError:
        raise InputError(f"{where}: {key} is not one number; put a parameter in it, and vary that") from None
    if not low <= start <= high:
        raise InputError(
            f"{where}: the start, {start:g}, is outside the range [{low:g}, {high:g}]; change either"
        )
    for end in (low, high) if key.endswith(".alpha") else ():
        if not 0 <= end <= 1:
            raise InputError(f"{where}: {end:g} is out of range; only 0 < alpha <= 1 is supported")
    return Unknown(name, key, low, high, start)
