"""Draws problems in which a small error can decide the outcome: regrowth, seeds, fronts and oscillations."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import erf, expit, logit

from scripts.audit.chance import Chance
from scripts.audit.description import Array
from scripts.audit.estimates.description import Draw, Species


class Course(NamedTuple):
    """A rate of growth in t, whose integral falls to -depth and then rises to above 0."""

    name: str
    formula: str
    integral: Callable[[Array], Array]
    final_time: float
    depth: float
    jumps: tuple[float, ...] = ()


def _course(chance: Chance, depth: float, gain: float) -> Course:
    """A decline by exp(-depth), and a growth by exp(depth + gain), on any scale of time."""
    name, rate = chance.pick("switch", "switch", "ramp", "seasons", "spell"), chance.spread(1e-3, 1e3)
    if name == "switch":
        fall = rate * chance.spread(0.5, 30)
        turn = depth / fall
        return Course(
            name,
            f"where(t < {turn}, {-fall}, {rate})",
            lambda t: rate * np.maximum(t - turn, 0) - fall * np.minimum(t, turn),
            turn + (depth + gain) / rate,
            depth,
            (turn,),
        )
    if name == "ramp":
        turn = 2 * depth / rate
        end = turn * (1 + math.sqrt(1 + gain / depth))
        return Course(name, f"{rate} * (t / {turn} - 1)", lambda t: rate * t * (t / turn / 2 - 1), end, depth)
    if name == "seasons":
        pace = 2 * rate / depth
        end = 2 * math.pi / pace * chance.between(1, 2.2)
        formula = f"{-rate} * sin({pace} * t)"
        return Course(name, formula, lambda t: rate / pace * (np.cos(pace * t) - 1), end, depth)
    width, middle, fall = chance.spread(0.005, 0.05) / rate, 0.8 / rate, depth * rate / 0.8
    rise = depth + min(gain, 3)
    return Course(
        name,
        f"({rise / (width * math.sqrt(math.pi))} * exp(-((t - {middle}) / {width})**2) - {fall})",
        lambda t: rise * (1 + erf((t - middle) / width)) / 2 - fall * t,
        1 / rate,
        depth,
    )


def _regrowth(chance: Chance, tolerance: float) -> Draw:
    """A logistic population that nearly dies out, or nearly fills up, before the rate changes its sign."""
    is_filling, start = chance.happens(0.2), chance.between(0.1, 0.9)
    depth = chance.between(6, 15) if is_filling else chance.spread(10, 100)
    course, sign = _course(chance, depth, chance.spread(1, 60)), -1 if is_filling else 1
    return Draw(
        f"regrowth, {course.name}" + ", from full" * is_filling,
        1.0,
        course.final_time,
        {"u": Species(str(start), f"{-sign} * {course.formula} * u * (1 - u)")},
        tolerance,
        jumps=course.jumps,
        exact=lambda t: expit(logit(start) + sign * course.integral(t))[:, None],
    )


def _regrowth_in_space(chance: Chance, tolerance: float) -> Draw:
    """The same with diffusion, or a linear problem whose reaction and diffusion change."""
    is_linear, cells = chance.happens(0.5), chance.pick(*[(6 + chance.below(14),)] * 5, (10, 10))
    course = _course(
        chance, chance.spread(10, 50), chance.between(0, 2) if is_linear else chance.spread(1, 40)
    )
    diffusion, end = chance.spread(0.01, 1) / course.final_time, course.final_time
    species = Species("0.2 + 0.6 * x", f"-{course.formula} * u * (1 - u)", str(diffusion))
    if is_linear:
        species = Species(species.initial, "0", f"{diffusion} * (1 + t / {end})", f"-{course.formula}")
    kind = f"regrowth in {len(cells)}D, {course.name}" + ", linear" * is_linear
    least = math.exp(-course.depth) * 1e-6
    return Draw(kind, 1.0, end, {"u": species}, tolerance, cells, jumps=course.jumps, least_size=least)


def _second_wave(chance: Chance, tolerance: float) -> Draw:
    """An epidemic that is suppressed for a while, or prey that its predator nearly wipes out."""
    cells = chance.pick((), (), (4 + chance.below(6),))
    slope, diffusion = " * (1 + x / 4)" * bool(cells), str(chance.spread(1e-3, 0.1))
    if chance.happens(0.5):
        lifted, contact = chance.between(15, 60), chance.between(2, 4)
        infection = f"where(t < {lifted}, 0.1, {contact}) * healthy * ill"
        species = {
            "healthy": Species("0.9", f"{infection} - 0.02 * (1 - healthy)", diffusion),
            "ill": Species(f"0.05{slope}", f"ill - {infection}", diffusion),
        }
        end = lifted * (1 + 1 / (contact - 1)) + chance.between(5, 30)
        return Draw("second wave", 1.0, end, species, tolerance, cells, jumps=(lifted,), least_size=1e-30)
    hunters = chance.between(8, 35)
    species = {
        "prey": Species(f"1{slope}", "prey * (hunters - 1)", diffusion),
        "hunters": Species(str(hunters), "hunters * (1 - prey)", diffusion),
    }
    end = hunters + chance.between(5, 12)
    return Draw("predation", 1.0, end, species, 10 * tolerance, cells, least_size=1e-20)


def _seed(chance: Chance, tolerance: float) -> Draw:
    """A tiny seed of an instability, alone or beside a species that is large."""
    alpha, exponent = chance.pick(1.0, chance.between(0.5, 1)), chance.between(10, 30)
    end, seed = exponent + chance.between(2, 15), math.exp(-exponent)
    species = {"u": Species(str(seed), "u**3 - u")}
    if chance.happens(0.6):
        species = {
            "host": Species("2", "host - 1 + guest"),
            "guest": Species(str(seed), "guest * (guest - 1)"),
        }
    return Draw("seed", alpha, end, species, max(tolerance, 1e-4), least_size=seed)


def _front(chance: Chance, tolerance: float) -> Draw:
    """A front that invades an unstable state, or one between two stable states."""
    alpha, cells = chance.pick(1.0, 1.0, chance.between(0.6, 1)), 24 + chance.below(24)
    tolerance, length = max(tolerance, 1e-4 if alpha == 1 else 1e-3), cells * chance.between(0.4, 0.7)
    start = f"max(1 - x / {4 * length / cells}, 0)"
    if chance.happens(0.5):
        species = {"u": Species(start, "u * (u - 1)", "1")}
        end = chance.between(25, 50)
        return Draw("front, Fisher-KPP", alpha, end, species, tolerance, (cells,), length, least_size=1e-12)
    start = f"min(max({2 * cells // 3} - x / {length / cells}, -1), 1)"
    species = {"u": Species(start, f"(u**2 - 1) * (u + {chance.between(-0.2, 0.2)})", "0.5")}
    end = chance.between(30, 100 if alpha == 1 else 50)
    return Draw("front, Allen-Cahn", alpha, end, species, tolerance, (cells,), length)


def _oscillation(chance: Chance, tolerance: float) -> Draw:
    """A limit cycle, which is reached from afar or from very near the unstable state inside it."""
    alpha, distance = (
        chance.pick(1.0, 1.0, chance.between(0.85, 1)),
        chance.pick(0.5, chance.spread(1e-8, 1e-3)),
    )
    end = chance.between(20, 50 if alpha == 1 else 30)
    tolerance = max(tolerance, 1e-5 if alpha == 1 else 3e-3)
    if chance.happens(0.5):
        feed = chance.between(2.6, 3.6)
        species = {
            "p": Species(str(1 + distance), f"({feed} + 1) * p - 1 - p**2 * q"),
            "q": Species(str(feed), f"p**2 * q - {feed} * p"),
        }
        return Draw("oscillation, Brusselator", alpha, end, species, tolerance)
    gain = chance.between(0.8, 2.5)
    species = {"p": Species(str(distance), f"{gain} * (p**3 / 3 - p) + q"), "q": Species("0", "-p")}
    return Draw("oscillation, van der Pol", alpha, end, species, tolerance, least_size=distance)


_FAMILIES = (_regrowth, _regrowth_in_space, _second_wave, _front, _oscillation, _regrowth, _seed)


def draw(seed: int) -> Draw:
    chance = Chance(seed)
    drawn = _FAMILIES[seed % len(_FAMILIES)](chance, chance.spread(1e-6, 3e-3))
    return replace(drawn, solver={"order": chance.pick(5, 6, 7)}) if chance.happens(0.2) else drawn
