"""A problem with its exact answer, and what the families of those share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scripts.audit.chance import Chance
from scripts.audit.description import Array

SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))

type Exact = Callable[[Array, float], Array]  # at points of shape (n, dimension), and a time


@dataclass(frozen=True)
class Known:
    kind: str
    tables: dict[str, Any]  # for app.Problem, without the solver's and the output's
    times: list[float]
    field: Exact
    mean: Callable[[float], float] | None
    places: Array  # where the solution is about its largest, and where probes are of interest
    tolerances: tuple[float, float]  # the range that is affordable, as shares of the solution
    has_finite_field: bool = True  # that a mesh can afford to resolve
    bound: Exact | None = None  # the species "bound", if there is one; `field` is then "free"
    rate: Callable[[float], float] | None = None  # of the outflow on the left


def draw_alpha(chance: Chance) -> float:
    return chance.pick(1.0, 0.5, chance.between(0.1, 0.95), chance.between(0.1, 0.95))


def built_in(sides: Sequence[float]) -> dict[str, Any]:
    return {"shape": ("interval", "rectangle", "box")[len(sides) - 1], "upper": list(sides)}


def graded_rule(breaks: Sequence[float]) -> tuple[Array, Array]:
    """Points and weights for the mean between the outer breaks, of a function with layers at all of them."""
    ends, halves = np.unique(breaks), np.r_[0, np.geomspace(1e-7, 0.5, 24)]
    edges = np.unique(ends[:-1, None] + np.diff(ends)[:, None] * np.r_[halves, 1 - halves])
    x, weights = np.polynomial.legendre.leggauss(8)
    widths = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + widths * (1 + x)).ravel(), (widths * weights).ravel() / np.ptp(ends)


def distinct(x: Array) -> tuple[Array, Array]:
    """The few values that a coordinate has on a refined grid, and which of them each entry is."""
    _, first, inverse = np.unique(np.round(x / np.abs(x).max(), 14), return_index=True, return_inverse=True)
    return x[first], inverse


def along_x(profile: Callable[[Array, float], Array]) -> Exact:
    """The field that depends on x and t alone, as that profile does."""

    def field(points: Array, t: float) -> Array:
        values, inverse = distinct(points[:, 0])
        return profile(values, t)[inverse]

    return field
