"""Sources with narrow ramps in x, stated so that they are taken at the nodes, between closed walls."""

from dataclasses import dataclass
from math import gamma
from typing import Any

import numpy as np

from scripts.audit.chance import Chance
from scripts.audit.description import Array
from scripts.audit.relaxation import CONTOUR, CONTOUR_WEIGHTS
from scripts.audit.total.known import Known, along_x, built_in, draw_alpha

# By dimension: the narrowest ramp, as a share of the length.
_NARROWEST = {1: 1e-5, 2: 1e-3}


@dataclass(frozen=True)
class Ramps:
    """From `start` on, the source is linear between the kinks, and level beyond the outer ones."""

    alpha: float
    diffusion: float
    length: float
    kinks: Array
    heights: Array
    start: float

    def __call__(self, x: Array, t: float) -> Array:
        if (t := t - self.start) <= 0:
            return np.zeros(len(x))
        bends = np.diff(np.r_[0, np.diff(self.heights) / np.diff(self.kinks), 0])
        apart, mirrored = np.abs(x[:, None] - self.kinks), x[:, None] + self.kinks
        distances = np.array([apart, mirrored, 2 * self.length - apart, 2 * self.length - mirrored])
        u = np.zeros(len(x))
        for node, weight in zip(CONTOUR, CONTOUR_WEIGHTS, strict=True):
            if node.imag > 0:
                s = (node / t) ** self.alpha
                rate = np.sqrt(s / self.diffusion)
                images = np.exp(-rate * distances).sum(axis=0) / (
                    -2 * rate * np.expm1(-2 * rate * self.length)
                )
                u += (
                    2 * (weight / (node * s) * (np.interp(x, self.kinks, self.heights) + images @ bends)).real
                )
        return u

    def mean(self, t: float) -> float:
        x = np.r_[0, self.kinks, self.length]
        source = np.trapezoid(np.interp(x, self.kinks, self.heights), x) / self.length
        return float(source * max(t - self.start, 0) ** self.alpha / gamma(1 + self.alpha))

    def formula(self) -> str:
        rises = zip(self.kinks, np.diff(self.kinks), np.diff(self.heights), strict=False)
        ramps = [f"{rise} * min(max((x - {low}) / {width}, 0), 1)" for low, width, rise in rises if rise]
        return f"({' + '.join([str(self.heights[0]), *ramps])}) * H(t - {self.start})"


def draw_ramps(chance: Chance, dimension: int) -> Known:
    length, final_time, alpha = chance.spread(1e-4, 1e2), chance.spread(1e-2, 1e5), draw_alpha(chance)
    shape, heights = chance.pick(
        ("step", [0, 1]), ("small step", [1, 1.3]), ("hat", [0, 1, 0]), ("plateau", [0, 1, 1, 0.2])
    )
    widths = [chance.spread(_NARROWEST[dimension], 0.05) for _ in heights[1:]]
    ramps = Ramps(
        alpha,
        length**2 / final_time**alpha * chance.spread(1e-3, 1),
        length,
        length * np.cumsum([chance.between(0.1, 0.75), *widths]),
        np.array(heights) / final_time**alpha,
        chance.pick(0, 0.13) * final_time,
    )
    # The last factors are 1 in doubles, and keep the formula from being a profile times a signal.
    key, formula = chance.pick(
        ("source", f"{ramps.formula()} * (1 + 1e-30 * sin(x * t / {length * final_time}))"),
        ("nonlinear", f"-{ramps.formula()} * (1 + 1e-30 * u^2)"),
    )
    sides = [length, *(length * chance.between(0.15, 0.6) for _ in range(dimension - 1))]
    tables: dict[str, Any] = {
        "equation": {"alpha": alpha, "final_time": final_time, "diffusion": ramps.diffusion, key: formula},
        "mesh": built_in(sides),
        "boundary": [{"on": "all", "type": "neumann"}],
    }

    return Known(
        f"ramps {dimension}D, a {shape} {min(widths):.1g} wide, as {key}",
        tables,
        [share * final_time for share in (0.3, 0.6, 1.0)],
        along_x(ramps),
        ramps.mean,
        np.array([[x, *(0.37 * side for side in sides[1:])] for x in (*ramps.kinks, 0.97 * length)]),
        {1: (1e-7, 1e-4), 2: (1e-5, 1e-3)}[dimension],
    )
