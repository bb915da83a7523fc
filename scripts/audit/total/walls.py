"""Layers far thinner than any first mesh, at walls and contrasts: with probes on them, rates and binding."""

from dataclasses import replace
from typing import Any

import numpy as np

from scripts.audit.chance import Chance
from scripts.audit.description import Array
from scripts.audit.total.known import Known, along_x, draw_alpha, graded_rule
from scripts.audit.total.layers import Layers, stated


def draw_walls(chance: Chance, dimension: int) -> Known:
    """Beyond 1D only the probes are affordable, and the layers are less thin."""
    length, final_time, alpha = chance.spread(1e-4, 1e2), chance.spread(1e-2, 1e5), draw_alpha(chance)
    width = length * chance.spread({1: 1e-6, 2: 1e-4, 3: 1e-3}[dimension], 3e-2)
    symbol, count = final_time**-alpha, chance.pick(1, 1, 2) if dimension == 1 else 1
    diffusion, conductance = symbol * width**2, symbol * width
    # A layer at a fixed value takes much of the mean with it, so that one has to be resolved everywhere.
    wall = chance.pick(*["fixed"] * (dimension == 1), "robin", "robin", "flux")
    transfer = conductance * chance.spread(1e-2, 30 if dimension == 1 else 1)
    cause, start = chance.pick("initial", "boundary"), chance.pick(0, 0.13) * final_time
    cause = "boundary" if wall == "flux" else cause
    ends = {"fixed": (1.0, 0.0), "robin": (transfer, 1.0), "flux": (0.0, 1.0)}[wall]
    has_binding = dimension == 1 and chance.happens(0.35)
    layers = Layers(
        ((alpha, 1.0),),
        length * np.array([0, chance.between(0.3, 0.7), 1] if count == 2 else [0, 1.0]),
        diffusion * np.array([1, chance.pick(1e2, 1e4)][:count], dtype=float),
        np.ones(count),
        symbol * np.full(count, chance.pick(0, 0, 3)),
        0.0,
        (ends, (0.0, 1.0)),
        np.array([1, 0.5][:count]) * (cause == "initial"),
        np.zeros(count),
        (0.0, final_time),
        (ends[0] or conductance) * (cause == "boundary"),
        start,
        left_until=chance.pick(np.inf, 0.2 * final_time),
        binding=(symbol * chance.spread(0.1, 30), symbol * chance.pick(0, 0.3, 3)) if has_binding else (0, 0),
    )
    sides = [length, *(length * chance.between(0.15, 0.6) for _ in range(dimension - 1))]
    along = [0.0, width * chance.spread(0.3, 3), *layers.edges[1:-1], 0.8 * length]
    along = chance.pick(along, along, along[1:]) if wall != "fixed" else along[1:]
    points, weights = graded_rule(layers.edges.tolist())
    tables, bound = stated(layers, sides, final_time, by_formula=False), replace(layers, gives="bound")

    def rate(t: float) -> float:
        return float(replace(layers, gives="rate")(np.zeros(1), t)[0] * np.prod(sides[1:]))

    def mean(t: float) -> float:
        return float(layers(points, t) @ weights)

    places: Array = np.array([[x, *(0.37 * side for side in sides[1:])] for x in along])
    return Known(
        f"walls {dimension}D, {wall}, {width / length:.0e} thin, by {cause}" + ", binding" * has_binding,
        _with_binding(tables, *layers.binding) if has_binding else tables,
        [share * final_time for share in (0.3, 0.6, 1.0)],
        along_x(layers),
        mean,
        places,
        {1: (1e-6, 1e-2), 2: (1e-3, 3e-2), 3: (1e-2, 1e-1)}[dimension],
        has_finite_field=dimension == 1,
        bound=along_x(bound) if has_binding else None,
        rate=None if wall == "flux" else rate,
    )


def _with_binding(tables: dict[str, Any], on: float, off: float) -> dict[str, Any]:
    """The same tables for a mobile species "free", beside an immobile one, "bound", that starts empty."""
    own = dict(tables["equation"])
    shared = {key: own.pop(key) for key in ("alpha", "final_time")}
    exchange = f"{on} * free - {off} * bound"
    free = {key: value for key, value in own.items() if value} | {"nonlinear": exchange}
    regions = {
        name: {"where": keys["where"], "free": {key: keys[key] for key in keys.keys() - {"where"}}}
        for name, keys in tables["regions"].items()
    }
    species = {"free": free, "bound": {"diffusion": 0, "nonlinear": f"-({exchange})"}}
    return tables | {"equation": shared, "species": species, "regions": regions}
