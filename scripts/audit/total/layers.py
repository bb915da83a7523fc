"""Layered media, whose solution depends on x alone. Its Laplace transform is exponential in each layer."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from scripts.audit.chance import Chance
from scripts.audit.description import Array
from scripts.audit.relaxation import CONTOUR, CONTOUR_WEIGHTS
from scripts.audit.total.known import SIDES, Known, along_x, built_in, draw_alpha, graded_rule

# Beyond these two together, the transform grows too fast along the contour.
_MILD_PECLET, _MILD_ALPHA = 8.0, 0.55
# By dimension: the thinnest layer of the solution or the medium, as a share of the length.
_THINNEST = {1: 3e-4, 2: 2e-2, 3: 0.12}


@dataclass(frozen=True)
class Layers:
    """The arrays have an entry per layer. At each end, a u + b (outward) diffusion u' = value."""

    terms: tuple[tuple[float, float], ...]  # orders and weights
    edges: Array
    diffusion: Array
    capacity: Array
    reaction: Array
    drift: float
    ends: tuple[tuple[float, float], ...]
    initial: Array
    supply: Array
    supplied: tuple[float, float]  # from when to when
    left_value: float
    left_from: float
    left_until: float = np.inf
    binding: tuple[float, float] = (0.0, 0.0)  # the rates to and from an immobile species
    gives: str = "u"  # or "bound", that species, or "rate", that of the outflow towards smaller x

    def __call__(self, x: Array, t: float) -> Array:
        alpha, none = self.terms[0][0], np.zeros(len(self.initial))
        u = self._inverted(x, t, lambda z, s: (self.capacity * self.initial * s / z, 0.0))
        for sign, time in ((1, self.left_from), (-1, self.left_until)):
            u += sign * self._inverted(x, t - time, lambda z, s: (none, self.left_value / z))
        for sign, time in zip((1, -1), self.supplied, strict=True):
            u += sign * self._inverted(x, t - time, lambda z, s: (self.supply * z ** (alpha - 2), 0.0))
        return u

    def _inverted(self, x: Array, t: float, data: Any) -> Array:
        u = np.zeros(len(x))
        for node, weight in zip(CONTOUR, CONTOUR_WEIGHTS, strict=True):
            if t > 0 and node.imag > 0:
                s = sum(factor * (node / t) ** order for order, factor in self.terms)
                gain = {"bound": self.binding[0] / (s + self.binding[1]), "rate": node / t / s}.get(
                    self.gives, 1
                )
                u += 2 * (weight / t * gain * self._transform(x, s, *data(node / t, s))).real
        return u

    def _transform(self, x: Array, s: complex, loads: Array, value: complex) -> Array:
        uptake = self.capacity * s + self.reaction + self.binding[0] * s / (s + self.binding[1])
        count = len(loads)
        root, level = np.sqrt(self.drift**2 + 4 * self.diffusion * uptake), loads / uptake
        rates = (self.drift + np.outer(root, [1, -1])) / (2 * self.diffusion[:, None])
        anchors = np.column_stack([self.edges[1:], self.edges[:-1]])

        def at(layer: int, edge: int) -> Array:
            """u and diffusion u' there, by the amplitudes and then the constant."""
            rows, waves = np.zeros((2, 2 * count + 1), complex), slice(2 * layer, 2 * layer + 2)
            rows[0, waves] = np.exp(rates[layer] * (self.edges[edge] - anchors[layer]))
            rows[1, waves], rows[0, -1] = self.diffusion[layer] * rates[layer] * rows[0, waves], level[layer]
            return rows

        joints = [at(layer - 1, layer) - at(layer, layer) for layer in range(1, count)]
        outer = [np.multiply(self.ends[0], [1, -1]) @ at(0, 0), self.ends[1] @ at(count - 1, count)]
        rows = np.vstack([*outer, *joints])
        rows[0, -1] -= value
        rows /= np.abs(rows[:, :-1]).max(axis=1, keepdims=True)
        amplitudes = np.linalg.solve(rows[:, :-1], -rows[:, -1]).reshape(count, 2)
        own = np.clip(np.searchsorted(self.edges, x) - 1, 0, count - 1)
        waves = amplitudes[own] * np.exp(rates[own] * (x[:, None] - anchors[own]))
        if self.gives == "rate":
            return self.diffusion[own] * (rates[own] * waves).sum(axis=1)
        return level[own] + waves.sum(axis=1)


def draw_layers(chance: Chance, dimension: int) -> Known:
    length, final_time, thinnest = chance.spread(1e-4, 1e2), chance.spread(1e-2, 1e5), _THINNEST[dimension]
    alpha, count = draw_alpha(chance), chance.pick(1, 2, 3, 3, 4)
    peclet = chance.spread(1, min(0.5 / thinnest, 300)) if chance.happens(0.35) else 0.0
    alpha = min(alpha, _MILD_ALPHA) if peclet > _MILD_PECLET else alpha
    beta, pace = chance.between(0.1, 0.9) * alpha, final_time**-alpha
    terms = ((alpha, 1.0), (beta, final_time ** (beta - alpha)))[: 1 + chance.happens(0.2)]
    widths = np.array([chance.spread(chance.pick(2 * thinnest, 0.3), 1) for _ in range(count)])
    least = pace * length**2 * chance.spread(8 * thinnest**2, 0.3)
    contrast = chance.pick(1, 10, 1e3, 1e5) if count > 1 else 1

    def each(*choices: float) -> Array:
        return np.array([chance.pick(*choices) for _ in range(count)], dtype=float)

    cause, start = chance.pick("initial", "supply", "boundary", "all"), chance.pick(0, 0.13) * final_time
    one_layer = np.eye(count)[widths.argmin()]
    walls = [(1.0, 0.0), (0.0, 1.0), (least / length * chance.spread(0.1, 1e3), 1.0)]
    left = walls[0] if peclet or count == 1 else chance.pick(*walls)
    layers = Layers(
        terms,
        length * np.r_[0, widths.cumsum()] / widths.sum(),
        least * each(1, contrast),
        each(1, 1, 4) if chance.happens(0.3) else each(1),
        pace * each(0, 0, 3),
        peclet * least / length,
        (left, chance.pick(walls[0], *walls)),
        np.maximum(one_layer, each(0, 0.5)) * (cause in ("initial", "all")),
        one_layer / final_time * (cause in ("supply", "all")),
        (start, chance.pick(0.35, 2) * final_time),
        (left[0] or least / length) * (cause in ("boundary", "all")),
        start,
    )
    sides = [length, *(length * chance.between(0.15, 0.6) for _ in range(dimension - 1))]
    by_formula = chance.happens(0.4)
    points, weights = graded_rule(layers.edges.tolist())
    along = np.r_[(layers.edges[1:] + layers.edges[:-1]) / 2, 0.02 * length, 0.97 * length]

    return Known(
        f"layers {dimension}D, {count} of contrast {contrast:g}, Péclet {peclet:.0f}, by {cause}"
        + ", in formulas" * by_formula,
        stated(layers, sides, final_time, by_formula),
        [share * final_time for share in (0.3, 0.6, 1.0)],
        along_x(layers),
        (lambda t: float(layers(points, t) @ weights)),
        np.array([[x, *(0.37 * side for side in sides[1:])] for x in along]),
        {1: (1e-7, 1e-3), 2: (3e-5, 3e-3), 3: (5e-4, 5e-3)}[dimension],
    )


def stated(layers: Layers, sides: list[float], final_time: float, by_formula: bool) -> dict[str, Any]:
    """By formula, no cell face is put on the jumps: of the data, and in 1D of the coefficients too."""
    edges, pulse = layers.edges.tolist(), "pulse(t, {}, {})".format(*layers.supplied)
    inside = [f"(x >= {a} and x <= {b})" for a, b in pairwise(edges)]
    equation: dict[str, Any] = {"alpha": layers.terms[0][0], "final_time": final_time}
    equation["terms"] = [{"alpha": order, "weight": weight} for order, weight in layers.terms[1:]]
    equation["advection"] = [layers.drift] + [0] * (len(sides) - 1) if layers.drift else None
    regions: dict[str, Any] = {}
    for key in ("diffusion", "capacity", "reaction", "initial", "supply"):
        values, factor = getattr(layers, key).tolist(), f" * {pulse}" * (key == "supply")
        if len(set(values)) == 1 or (by_formula and (len(sides) == 1 or key in ("initial", "supply"))):
            formula = repr(values[0])
            for edge, before, value in zip(edges[1:], values, values[1:], strict=False):
                formula = formula if value == before else f"where(x < {edge}, {formula}, {value})"
            equation[key] = formula + factor
            continue
        for number, (where, value) in enumerate(zip(inside, values, strict=True)):
            regions.setdefault(f"layer{number}", {"where": where})[key] = f"{value}{factor}"
    boundary: list[dict[str, Any]] = [{"on": "all", "type": "neumann"}]
    for side, (a, b) in zip(SIDES[0], layers.ends, strict=True):
        kind = {"type": "robin", "coefficient": a} if a and b else {"type": "neumann" if b else "dirichlet"}
        switch = f"H(t - {layers.left_from})" + f" * (t < {layers.left_until})" * (layers.left_until < np.inf)
        value = f"{layers.left_value} * {switch}" if side == "left" else 0
        boundary.append({"on": side, "value": value, **kind})
    return {"equation": equation, "mesh": built_in(sides), "regions": regions, "boundary": boundary}
