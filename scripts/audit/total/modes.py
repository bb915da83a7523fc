"""Sines and cosines on coarse meshes that share their symmetry, so that a higher degree adds nothing."""

import numpy as np

from scripts.audit.chance import Chance
from scripts.audit.description import Array
from scripts.audit.relaxation import Relaxation
from scripts.audit.total.known import Known, built_in, draw_alpha


def draw_mode(chance: Chance, dimension: int) -> Known:
    """One mode along x, as the initial value or as a source, with one or two half-waves per cell."""
    length, final_time, alpha = chance.spread(1e-4, 1e2), chance.spread(1e-2, 1e5), draw_alpha(chance)
    cells, name = chance.pick(1, 2, 3, 4, 8), chance.pick("sin", "cos")
    wave_number = np.pi * cells * chance.pick(1, 1, 2) / length
    rate = final_time**-alpha * chance.spread(1e-3, 3 if alpha == 1 else 100)
    is_initial, shape = chance.happens(0.6), f"{name}({wave_number!r} * x)"
    sides = [length, *(length / cells for _ in range(dimension - 1))]
    relaxation = Relaxation([(alpha, 1.0)], np.array([rate]))
    equation = {"alpha": alpha, "final_time": final_time, "diffusion": rate / wave_number**2}
    equation |= {"initial": shape} if is_initial else {"source": f"{rate!r} * {shape}"}
    boundary = [{"on": "all", "type": "neumann"}, *[{"on": ["left", "right"], "value": 0}] * (name == "sin")]

    def amplitude(t: float) -> float:
        return float(relaxation(np.array([t]), 0.0, is_initial)[0, 0]) * (1.0 if is_initial else rate)

    def field(x: Array, t: float) -> Array:
        return amplitude(t) * getattr(np, name)(wave_number * x[:, 0])

    mean_shape = (1 - np.cos(wave_number * length)) / (wave_number * length) * (name == "sin")
    along = np.pi / wave_number * np.array([0.5 if name == "sin" else 0.0, chance.between(0.1, 0.9)])
    return Known(
        f"mode {dimension}D, {name} on {cells} cells, by {'initial' if is_initial else 'source'}",
        {
            "equation": equation,
            "mesh": built_in(sides) | {"cells": [cells, *[1] * (dimension - 1)]},
            "boundary": boundary,
        },
        [share * final_time for share in (0.3, 0.6, 1.0)],
        field,
        lambda t: amplitude(t) * mean_shape,
        np.array([[x, *(0.37 * side for side in sides[1:])] for x in along]),
        {1: (1e-6, 1e-2), 2: (3e-4, 1e-2)}[dimension],
    )
