"""A patch, a peak or a point that spreads in a box, by subordination to ordinary diffusion.

With α = 1 the solution is a product of sums of mirror images. Otherwise it is the mean of that over a random
time, whose distribution follows from its Laplace transform in t.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import mpmath
import numpy as np
from scipy.special import erf

from scripts.audit.chance import Chance
from scripts.audit.description import Array
from scripts.audit.total.known import SIDES, Known, built_in, distinct, graded_rule

_IMAGES = range(-4, 5)
_ALPHAS = (0.2, 0.35, 0.5, 0.65, 0.8, 1.0)
# By dimension: the smallest patch, and the least distance that it spreads, as shares of the box.
_SMALLEST, _SHORTEST = {1: 1e-4, 2: 3e-3, 3: 0.04}, {1: 1e-3, 2: 0.02, 3: 0.15}


@cache
def random_time(alpha: float) -> tuple[Array, Array, Array]:
    """Times over t^α; the weights of a mean over the random time; and those of an integral up to it."""
    x, weights = np.polynomial.legendre.leggauss(8)
    edges = np.r_[0, np.geomspace(1e-13, 0.25, 22)[:-1], np.geomspace(0.25, 1, 4)]
    if alpha < 1:  # up to where the density is exp(-25)
        edges = np.r_[edges[:-1], np.geomspace(1, (25 / (1 - alpha)) ** (1 - alpha) / alpha**alpha, 9)]
    widths = np.diff(edges)[:, None] / 2
    times, weights = (edges[:-1, None] + widths * (1 + x)).ravel(), (widths * weights).ravel()
    if alpha == 1:
        return np.r_[times, 1], np.r_[0 * weights, 1], np.r_[weights, 0]
    with mpmath.workdps(50):  # Wright's series cancel
        order = mpmath.mpf(alpha)
        density, tail = (
            [mpmath.rgamma(1 - order * (k + shift)) / mpmath.factorial(k) for k in range(500, -1, -1)]
            for shift in (1, 0)
        )
        values = [[float(mpmath.polyval(series, -time)) for time in times] for series in (density, tail)]
    return times, weights * values[0], weights * values[1]


@dataclass(frozen=True)
class Patch:
    """The arrays have an entry per axis. The box begins at 0."""

    alpha: float
    sides: Array
    diffusion: Array
    reaction: float
    walls: Array  # the sign of the image in the lower and the upper wall: -1 for u = 0, and 1 for no flux
    shape: str  # "box", "peak" or "point"
    centre: Array
    radii: Array
    source_times: tuple[float, float] | None  # from when to when; else the patch is the initial value

    def __call__(self, x: Array, t: float) -> Array:
        axes, u = [distinct(column) for column in x.T], np.zeros(len(x))
        for times, weights in self._rules(t):
            factors = [self._along(axis, values, times) for axis, (values, _) in enumerate(axes)]
            for index in np.flatnonzero(weights):
                parts = [factor[index][inverse] for factor, (_, inverse) in zip(factors, axes, strict=True)]
                u += weights[index] * np.prod(parts, axis=0)
        return u

    def mean(self, t: float) -> float:
        rules = [
            graded_rule(np.clip([0, middle - radius, middle + radius, side], 0, side).tolist())
            for middle, radius, side in zip(self.centre, self.radii, self.sides, strict=True)
        ]
        return sum(
            weights @ np.prod([self._along(axis, x, times) @ w for axis, (x, w) in enumerate(rules)], axis=0)
            for times, weights in self._rules(t)
        )

    def _rules(self, t: float) -> list[tuple[Array, Array]]:
        times, of_mean, of_integral = random_time(self.alpha)
        rules = [(times * t**self.alpha, of_mean)]
        if self.source_times:
            scales = [max(t - time, 0) ** self.alpha for time in self.source_times]
            signed = zip((1, -1), scales, strict=True)
            rules = [(times * scale, sign * scale * of_integral) for sign, scale in signed if scale]
        return [(times, weights * np.exp(-self.reaction * times)) for times, weights in rules]

    def _along(self, axis: int, x: Array, times: Array) -> Array:
        """Ordinary diffusion in one direction, with a row per time."""
        side, middle, radius, (lower, upper) = (
            a[axis] for a in (self.sides, self.centre, self.radii, self.walls)
        )
        spread = np.sqrt(4 * self.diffusion[axis] * times[:, None] + (self.shape == "peak") * radius**2)
        u = np.zeros((len(times), len(x)))
        for k in _IMAGES:
            for sign, place in ((1, 2 * k * side + middle), (lower, 2 * k * side - middle)):
                rows = spread[:, 0] * 6 + radius > max(-place, place - side)
                gap, width = x - place, spread[rows]
                if self.shape == "box":
                    image = (erf((gap + radius) / width) - erf((gap - radius) / width)) / 2
                else:
                    image = np.exp(-((gap / width) ** 2)) / width * (radius or np.pi**-0.5)
                u[rows] += sign * (lower * upper) ** abs(k) * image
        return u


def draw_patch(chance: Chance, dimension: int) -> Known:
    length, final_time, alpha = chance.spread(1e-4, 1e2), chance.spread(1e-2, 1e5), chance.pick(*_ALPHAS)
    sides = length * np.array([1, *(chance.between(0.5, 1) for _ in range(dimension - 1))])
    shape, pace = chance.pick("box", "box", "peak", "peak", "point", "all"), final_time**-alpha
    is_source = shape == "point" or chance.happens(0.5)
    reach = chance.spread(_SHORTEST[dimension], 0.3)
    radius = (
        0.0 if shape == "point" else chance.spread(_SMALLEST[dimension], 0.05 if shape == "peak" else 0.25)
    )
    centre, radii = sides * [chance.between(0.28, 0.72) for _ in sides], sides * radius
    walls = np.array([[chance.pick(-1, 1), chance.pick(-1, 1)] for _ in sides])
    if shape == "all":  # it contradicts the walls
        centre, radii, walls[:, 0] = sides / 2, sides / 2, -1
    start = chance.pick(0, 0.13) * final_time
    patch = Patch(
        alpha,
        sides,
        pace * (reach * sides) ** 2 * [chance.pick(1, 1, 0.4) for _ in sides],
        pace * chance.pick(0, 0, 2),
        walls,
        "box" if shape == "all" else shape,
        centre,
        radii,
        (start, chance.pick(0.35, 2) * final_time) if is_source else None,
    )
    beside = centre + np.outer([0.5, -1.0], sides * min(reach + radius, 0.25)) * [1, 0.6, -0.3][:dimension]
    cause = "source" if is_source else "initial value"
    return Known(
        f"patch {dimension}D, {shape} of radius {radius:.2g} as {cause}, reach {reach:.2g}",
        _stated(patch, final_time, shape == "box" and chance.happens(0.4), shape == "all"),
        [share * final_time for share in (0.3, 0.6, 1.0)],
        patch,
        patch.mean,
        beside if shape == "point" else np.vstack([centre, beside]),
        {1: (1e-7, 1e-3), 2: (1e-4, 1e-2), 3: (3e-3, 3e-2)}[dimension],
        has_finite_field=shape != "point",
    )


def _stated(patch: Patch, final_time: float, is_region: bool, is_everywhere: bool) -> dict[str, Any]:
    gaps = [f"(({x} - {c}) / {r})" for x, c, r in zip("xyz", patch.centre, patch.radii, strict=False)]
    inside = "(" + " and ".join(f"abs{gap} < 1" for gap in gaps) + ")"
    shape = "exp(-" + " - ".join(f"{gap}^2" for gap in gaps) + ")" if patch.shape == "peak" else inside
    shape = "1" if is_region or is_everywhere else shape
    pulse = "pulse(t, {}, {})".format(*patch.source_times) if patch.source_times else None
    data = {"source": f"{shape} * {pulse}"} if pulse else {"initial": shape}
    equation = {"alpha": patch.alpha, "final_time": final_time, "reaction": patch.reaction}
    tables: dict[str, Any] = {
        "equation": equation | {"diffusion": np.diag(patch.diffusion).tolist()},
        "mesh": built_in(patch.sides.tolist()),
        "boundary": [
            {"on": name, "type": "neumann"}
            for names, signs in zip(SIDES, patch.walls, strict=False)
            for name, sign in zip(names, signs, strict=True)
            if sign > 0
        ],
    }
    if patch.shape == "point":
        return tables | {"points": [{"at": patch.centre.tolist(), "source": pulse}]}
    if is_region:
        return tables | {"regions": {"patch": {"where": inside, **data}}}
    return tables | {"equation": tables["equation"] | data}
