"""Layers in the balance form, each with its own order and decay, between sinks, films and reservoirs."""

from typing import Any

import numpy as np

from scripts.audit.balance.layers import Layer, Stack
from scripts.audit.balance.parts import Reservoir, Trap, Wall
from scripts.audit.balance.stating import keys_of_kinetics, keys_of_reservoir, keys_of_wall
from scripts.audit.chance import Chance
from scripts.audit.total.known import Known, along_x, built_in, draw_alpha, graded_rule


def draw_stack(chance: Chance) -> Known:
    """In 1D, with diffusion lengths down to 1e-4 of the whole."""
    length, final_time = chance.spread(1e-4, 1e2), chance.spread(1e-2, 1e5)
    edge, width = length * chance.between(0.1, 0.9), length * chance.spread(1e-4, 1)
    layers = [
        _layer(chance, edge, width, final_time, chance.pick(0, 1)),
        _layer(chance, length - edge, width * chance.spread(0.1, 10), final_time, 0.5),
    ]
    transfer = width / final_time * chance.spread(0.1, 30)
    sampled = Reservoir("bath", width * chance.spread(0.1, 100), chance.pick(0.2, 2.0))
    if chance.happens(0.5):
        sampled = Reservoir(
            "bath", sampled.volume, 2.0, sample_times=(0.2 * final_time,), sample_volume=sampled.volume / 2
        )
    filmed = Reservoir("bath", sampled.volume, 2.0, clearance=chance.pick(0, transfer), transfer=transfer)
    left = chance.pick(Wall(), Wall("robin", (), transfer), sampled, filmed)
    stack, (points, weights) = Stack(layers, left, Wall("neumann")), graded_rule([0, edge, length])
    first, second = map(_keys, layers)
    tables: dict[str, Any] = {
        "equation": {"form": "balance", "final_time": final_time, "alpha": 1},
        "regions": {
            "first": {"where": f"x < {edge!r}"} | first,
            "second": {"where": f"x > {edge!r}"} | second,
        },
        "mesh": built_in([length]),
        "boundary": [{"on": "right", "type": "neumann"}],
    }
    if isinstance(left, Wall):
        tables["boundary"].append({"on": "left"} | keys_of_wall(left))
    else:
        tables["reservoirs"] = {"bath": {"on": "left"} | keys_of_reservoir(left)}
    orders = " and ".join(f"{layer.alpha:.2g}" for layer in layers)
    return Known(
        f"balance form 1D, orders {orders}, {getattr(left, 'type', 'reservoir')}, {width / length:.0e} thin",
        tables,
        [share * final_time for share in (0.3, 0.6, 1.0)],
        along_x(stack.u),
        lambda t: float(stack.u(points, t) @ weights),
        np.array([[0.0], [min(width, edge / 2)], [edge], [length]]),
        (1e-5, 1e-2),
    )


def _layer(chance: Chance, thickness: float, width: float, final_time: float, initial: float) -> Layer:
    """A layer in which diffusion reaches that width by the final time."""
    alpha, order = max(draw_alpha(chance), 0.3), chance.between(0.2, 0.8)
    trap = Trap(order, chance.spread(0.1, 10) * final_time ** (order - 1), chance.pick(0, 3 / final_time))
    return Layer(
        thickness,
        width**2 / final_time**alpha,
        partition=chance.pick(1, chance.spread(0.1, 10)),
        initial=initial,
        alpha=alpha,
        decay=chance.pick(0, chance.spread(0.1, 3) / final_time),
        traps=(trap,) * (alpha == 1 and chance.happens(0.7)),
    )


def _keys(layer: Layer) -> dict[str, Any]:
    return keys_of_kinetics(layer) | {
        key: getattr(layer, key) for key in ("diffusion", "partition", "initial")
    }
