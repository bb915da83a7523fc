"""Interval arithmetic on a formula in x, y and z, to tell where it may hide something from samples.

Each part of the formula gets a range and a roughness: how far it may be from a polynomial of modest degree.
A switch is rough where it can flip, and a smooth function where its argument sweeps through many of the
function's own widths. A loose range alone thus raises no suspicion.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from app.problem.formula import tree
from app.problem.formula.tree import FUNCTIONS, Node
from app.problem.times import Array

# A function is wholly rough once its argument sweeps through this many of its widths. Below that, the
# roughness falls with this power, as the error of the usual quadrature rules does.
_ROUGH_SWEEP, _SMOOTHING_POWER = 8.0, 6
# Whole powers up to this are polynomials of modest degree. Higher ones can be narrow peaks.
MODEST_POWER = 8
# Keeps a loose range of exp finite, so that only poles are infinite.
_LARGEST_EXPONENT = 300.0
# Functions with no rule of their own are sampled at so many points of their argument's range.
_SAMPLES = 9
# Sets per block, so that a long sum needs little memory.
_BLOCK = 8192


class Enclosure(NamedTuple):
    """A formula's range and roughness (its possible distance from a polynomial) on each of n convex sets."""

    low: Any
    high: Any
    roughness: Any
    # The values at the points that span the sets, where it is linear; NaN or None elsewhere.
    linear: Any = None


def enclose(formula: Node, hulls: Array) -> tuple[Enclosure, Array]:
    """A formula's enclosure and cuts on the convex hulls of points with the axes (coordinate, point, set).

    A cut is a linear function, given at those points, on whose zeros a switch flips. It is NaN for a set
    that has none.
    """
    parts, cuts = np.empty((3, hulls.shape[2])), np.empty(hulls.shape[1:])
    for first in range(0, hulls.shape[2], _BLOCK):
        block = slice(first, first + _BLOCK)
        evaluator = _IntervalEvaluator(hulls[..., block])
        with np.errstate(all="ignore"):
            parts[0, block], parts[1, block], parts[2, block], _ = evaluator.enclosure(formula)
        cuts[:, block] = evaluator.cuts
    return Enclosure(*parts), cuts


def frozen(formula: Node, t: float, u: float | Sequence[float]) -> Node:
    """The formula in x, y and z that results from fixing t and u. u is one value, or one per species."""
    if not formula.variables & {"t", "u"}:
        return formula
    if formula.op == "time":
        slope, root = formula.value
        return tree.constant(slope * (Fraction(t) - root))
    if formula.op == "variable":
        return tree.constant(u[tree.unknowns_in(formula)[formula.value]] if isinstance(u, Sequence) else u)
    return tree.rebuild(formula, [frozen(arg, t, u) for arg in formula.args])


class _IntervalEvaluator:
    """Evaluates a tree in interval arithmetic on convex sets, and records a cut for each set in `cuts`."""

    def __init__(self, hulls: Array) -> None:
        self._hulls = hulls
        self.cuts = np.full(hulls.shape[1:], np.nan)

    def enclosure(self, node: Node) -> Enclosure:
        args = [self.enclosure(arg) for arg in node.args]
        match node.op:
            case "const" | "undefined":
                value = np.float64(node.value if node.op == "const" else 0)
                return Enclosure(value, value, 0.0, value)
            case "variable":
                values = self._hulls["xyz".index(node.value)]
                return Enclosure(values.min(axis=0), values.max(axis=0), 0.0, values)
            case "add":
                return _sum(args)
            case "mul":
                return reduce(_product, args)
            case "H" | "positive" | "floor":
                return self._step(node.op, args[0])
            case "abs":
                return self._absolute(args[0])
            case "max":
                return self._greater(*args)
            case "min":
                return _negated(self._greater(*map(_negated, args)))
            case "signal":
                return self._signal(node.value, args[0])
            case "pow" if node.args[1].op == "const":
                return _power(args[0], float(node.args[1].value))
            case "pow":
                return _smooth("exp", _product(args[1], _smooth("log", args[0])))
            case "atan2":
                return _angle(*args)
            case "ml":
                return _sampled(lambda z: FUNCTIONS["ml"](z, args[1].low, args[2].low), args[0])
        return _smooth(node.op, args[0])

    def _note_cut(self, trigger: Enclosure, level: Any, flips: Any) -> None:
        if np.ndim(trigger.linear) == 2 and np.any(flips):
            self.cuts = np.where(flips & np.isnan(self.cuts[0]), trigger.linear - level, self.cuts)

    def _step(self, op: str, argument: Enclosure) -> Enclosure:
        low, high = FUNCTIONS[op](argument.low), FUNCTIONS[op](argument.high)
        self._note_cut(argument, np.ceil((low + high) / 2) if op == "floor" else 0.0, low < high)
        return Enclosure(low, high, high - low)

    def _absolute(self, argument: Enclosure) -> Enclosure:
        low, high, roughness, linear = argument
        flips = (low < 0) & (high > 0)
        self._note_cut(argument, 0.0, flips)
        if linear is not None:
            linear = np.where(flips, np.nan, np.abs(linear))
        kink = np.where(flips, np.minimum(-low, high), 0.0)
        return Enclosure(*_magnitudes(argument), roughness + kink, linear)

    def _greater(self, first: Enclosure, second: Enclosure) -> Enclosure:
        lead = _sum([first, _negated(second)])
        flips, is_first = (lead.low < 0) & (lead.high > 0), lead.low >= 0
        self._note_cut(lead, 0.0, flips)
        low, high = np.maximum(first.low, second.low), np.maximum(first.high, second.high)
        roughness = np.where(flips, high - low, np.where(is_first, first.roughness, second.roughness))
        linear = None
        if lead.linear is not None:
            linear = np.where(flips, np.nan, np.where(is_first, first.linear, second.linear))
        return Enclosure(low, high, roughness, linear)

    def _signal(self, signal: Any, argument: Enclosure) -> Enclosure:
        knots, values = signal.series.times, signal.series.values
        ends = np.clip(np.atleast_1d(argument.low, argument.high), knots[0], knots[-1])
        first, last = np.searchsorted(knots, ends, side="right")
        flips = first < last
        self._note_cut(argument, knots[np.minimum((first + last) // 2, len(knots) - 1)], flips)
        low, high = np.sort(signal(ends), axis=0)
        spans, padded = np.column_stack([first, last]).ravel(), np.append(values, 0.0)
        low = np.where(flips, np.minimum(low, np.minimum.reduceat(padded, spans)[::2]), low)
        high = np.where(flips, np.maximum(high, np.maximum.reduceat(padded, spans)[::2]), high)
        return _composed(low, high, argument, np.where(flips, np.inf, 0.0))


def _magnitudes(part: Enclosure) -> tuple[Any, Any]:
    """The least and the greatest absolute value in each of the enclosure's ranges."""
    return np.maximum(np.maximum(part.low, -part.high), 0.0), np.maximum(-part.low, part.high)


def _negated(part: Enclosure) -> Enclosure:
    return Enclosure(-part.high, -part.low, part.roughness, None if part.linear is None else -part.linear)


def _sum(terms: list[Enclosure]) -> Enclosure:
    low, high, roughness = (sum(term[index] for term in terms) for index in range(3))
    if any(term.linear is None for term in terms):
        return Enclosure(np.fmax(low, -np.inf), np.fmin(high, np.inf), roughness)
    linear: Any = sum(term.linear for term in terms)
    if sum(np.ndim(term.linear) == 2 for term in terms) > 1:
        low, high = np.fmax(low, linear.min(axis=0)), np.fmin(high, linear.max(axis=0))
    return Enclosure(low, high, roughness, linear)


def _times(first: Any, second: Any) -> Any:
    """The elementwise product with 0 * inf = 0, since a switch that is off hides an infinite cofactor."""
    product = first * second
    return np.where(np.isnan(product), 0.0, product)


def _product(first: Enclosure, second: Enclosure) -> Enclosure:
    if np.ndim(first.low) == 0 and first.low == first.high != 0:
        factor = first.low
        low, high = (second.low, second.high) if factor > 0 else (second.high, second.low)
        linear = None if second.linear is None else factor * second.linear
        return Enclosure(factor * low, factor * high, abs(factor) * second.roughness, linear)
    corners = [_times(one, other) for one in first[:2] for other in second[:2]]
    roughness = _times(first.roughness, _magnitudes(second)[1])
    roughness = roughness + _times(second.roughness, _magnitudes(first)[1])
    return Enclosure(reduce(np.minimum, corners), reduce(np.maximum, corners), roughness)


def _composed(low: Any, high: Any, argument: Enclosure, sweep: Any) -> Enclosure:
    """The enclosure of f(argument), given f's range and how many of f's own widths the argument spans."""
    low, high = np.fmax(low, -np.inf), np.fmin(high, np.inf)
    share = np.fmin(sweep / _ROUGH_SWEEP, 1.0) ** _SMOOTHING_POWER
    if np.any(argument.roughness):
        inherited = np.fmin(argument.roughness / (argument.high - argument.low), 1.0)
        share = np.maximum(share, np.where(argument.roughness > 0, inherited, 0.0))
    return Enclosure(low, high, _times(high - low, share))


def _near_singularity(argument: Enclosure, distance: Any) -> Any:
    """The argument's range in widths of a function, taken as a quarter of the distance to its singularity."""
    return 4 * (argument.high - argument.low) / distance


def _power(base: Enclosure, exponent: float) -> Enclosure:
    is_whole = exponent.is_integer()
    least, greatest = _magnitudes(base)
    if is_whole and exponent % 2:
        ends = base.low**exponent, base.high**exponent
        has_pole = (least == 0) & (exponent < 0)
        low = np.where(has_pole & (base.low < 0), -np.inf, np.minimum(*ends))
        high = np.where(has_pole, np.inf, np.maximum(*ends))
    else:
        if not is_whole:  # undefined below 0, where a gate has to hide it
            least, greatest = np.maximum(base.low, 0.0), np.maximum(base.high, 0.0)
        low, high = (least**exponent, greatest**exponent)[:: 1 if exponent > 0 else -1]
    if is_whole and 0 <= exponent <= MODEST_POWER:
        return _composed(low, high, base, 0.0)
    return _composed(low, high, base, _near_singularity(base, least) * max(abs(exponent) / 4, 1.0))


def _smooth(name: str, argument: Enclosure) -> Enclosure:
    function, (low, high) = FUNCTIONS[name], argument[:2]
    width, (least, greatest) = high - low, _magnitudes(argument)
    match name:
        case "sqrt":
            return _power(argument, 0.5)
        case "sin" | "cos":
            ends, crest = (function(low), function(high)), np.pi / 2 * (name == "sin")
            top = np.where(_meets(argument, crest, 2 * np.pi), 1.0, np.maximum(*ends))
            bottom = np.where(_meets(argument, crest + np.pi, 2 * np.pi), -1.0, np.minimum(*ends))
            return _composed(bottom, top, argument, width)
        case "tan":
            return _product(_smooth("sin", argument), _power(_smooth("cos", argument), -1.0))
        case "gamma":
            return _gamma(argument)
        case "exp" | "sinh" | "cosh":
            ends = (least, greatest) if name == "cosh" else (low, high)
            floor = -np.inf if name == "exp" else -_LARGEST_EXPONENT
            bottom, top = (function(np.clip(end, floor, _LARGEST_EXPONENT)) for end in ends)
            return _composed(bottom, top, argument, width)
        case "log" | "log10":
            low, high = np.maximum(low, 0.0), np.maximum(high, 0.0)
            sweep = _near_singularity(argument, low)
        case "asin" | "acos":
            low, high = np.clip(low, -1, 1), np.clip(high, -1, 1)
            sweep = _near_singularity(argument, np.maximum(1 - greatest, 0.0))
        case "atan":
            sweep = _near_singularity(argument, 1 + least)
        case _:  # tanh, erf and erfc, which turn within half a unit
            sweep = 2 * width
    ends = function(low), function(high)
    return _composed(np.minimum(*ends), np.maximum(*ends), argument, sweep)


def _meets(argument: Enclosure, phase: float, period: float) -> Any:
    return np.floor((argument.high - phase) / period) >= np.ceil((argument.low - phase) / period)


def _sampled(function: Callable[[Array], Array], argument: Enclosure) -> Enclosure:
    """Encloses by samples a function that varies on the scale 1 near 0, and more slowly where it decays."""
    values = function(np.sinh(np.linspace(np.arcsinh(argument.low), np.arcsinh(argument.high), _SAMPLES)))
    sweep = _near_singularity(argument, 1 + np.maximum(-argument.high, 0.0))
    return _composed(values.min(axis=0), values.max(axis=0), argument, sweep)


def _gamma(argument: Enclosure) -> Enclosure:
    low, high, roughness, _ = _sampled(FUNCTIONS["gamma"], argument)
    has_pole = (argument.low <= 0) & _meets(argument, 0.0, 1.0)
    low, high = np.where(has_pole, -np.inf, low), np.where(has_pole, np.inf, high)
    return Enclosure(low, high, np.where(has_pole, np.inf, roughness))


def _angle(y: Enclosure, x: Enclosure) -> Enclosure:
    corners = [np.arctan2(one, other) for one in y[:2] for other in x[:2]]
    jumps = (x.low < 0) & (y.low < 0) & (y.high >= 0)
    low = np.where(jumps, -np.pi, reduce(np.minimum, corners))
    high = np.where(jumps, np.pi, reduce(np.maximum, corners))
    both = Enclosure(x.low + y.low, x.high + y.high, x.roughness + y.roughness)
    distance = np.hypot(_magnitudes(x)[0], _magnitudes(y)[0])
    return _composed(low, high, both, np.where(jumps, np.inf, _near_singularity(both, distance) / 2))
