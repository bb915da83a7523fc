"""Finds the times at which a formula jumps or has a kink, and its smooth form between them."""

import math
from bisect import bisect_right
from collections.abc import Callable
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np

from app.errors import InputError
from app.problem import limits
from app.problem.formula import tree
from app.problem.formula.evaluate import evaluate
from app.problem.formula.tree import Node, constant, exact
from app.problem.times import Array, Times

_SCAN_POINTS = 100_000
_ZOOMED_EXTREMA = 2000


def smooth_pieces(formula: Node, final_time: float) -> tuple[list[float], list[Node]]:
    """The switching times in (0, T), and the switch-free formula before, between and after them."""
    switches = _Switches(final_time)
    times: list[float] = []
    pieces = [switches.branch_after(formula, 0.0)]
    for time in switches.times(formula):
        piece = switches.branch_after(formula, time)
        if piece != pieces[-1]:
            times.append(time)
            pieces.append(piece)
    return times, pieces


def _check_count(count: float) -> None:
    if not count <= limits.BREAKPOINTS:
        raise InputError(
            f"it switches more than {limits.BREAKPOINTS:,} times; shorten final_time or switch less often"
        )


def _follows_time(node: Node) -> bool:
    return node.is_switch and node.variables == {"t"}


def _trigger(node: Node, args: list[Node]) -> Node:
    return tree.subtract(*args) if node.op in ("min", "max") else args[0]


def _state(node: Node, trigger: Any) -> Any:
    """A label of the branch that a switch takes at the given values of its trigger; -0.5 where undefined."""
    if node.op == "floor":
        state = np.floor(trigger)
    elif node.op == "signal":
        state = np.searchsorted(node.value.series.times, trigger, side="right")
    else:
        state = trigger > 0 if node.op == "positive" else trigger >= 0
    return np.where(np.isnan(trigger), -0.5, state)


class _Switches:
    """The switching times of each part of one formula, and its branches between them."""

    def __init__(self, final_time: float) -> None:
        self._final_time = final_time
        self._times: dict[int, list[float]] = {}
        self._latest: dict[int, tuple[int, Node]] = {}

    def times(self, node: Node) -> list[float]:
        if id(node) not in self._times:
            found = {time for arg in node.args for time in self.times(arg)}
            if _follows_time(node):
                for start, end in pairwise([0.0, *sorted(found), self._final_time]):
                    trigger = _trigger(node, [self.branch_after(arg, start) for arg in node.args])
                    found.update(t for t in self._crossings(node, trigger, start, end) if start < t < end)
                    _check_count(len(found))
            _check_count(len(found))
            self._times[id(node)] = sorted(found)
        return self._times[id(node)]

    def branch_after(self, node: Node, after: float) -> Node:
        """The node with each switch in time replaced by the branch that holds just after `after`."""
        if not node.args or "t" not in node.variables:
            return node
        times = self.times(node)
        index = bisect_right(times, after)
        latest = self._latest.get(id(node))
        if latest is None or latest[0] != index:
            args = [self.branch_after(arg, after) for arg in node.args]
            if _follows_time(node) and any(arg.variables for arg in args):
                start = times[index - 1] if index else 0.0
                end = times[index] if index < len(times) else self._final_time
                result = _branch_taken(node, args, start, end)
            else:
                result = tree.rebuild(node, args)
            latest = self._latest[id(node)] = index, result
        return latest[1]

    def _crossings(self, node: Node, trigger: Node, start: float, end: float) -> list[float]:
        if not trigger.variables:
            return []
        if trigger.op == "time":
            return _affine_crossings(node, trigger, start, end)
        count = 9 + int(_SCAN_POINTS * (end - start) / self._final_time)

        def values(t: Array) -> Array:
            return np.broadcast_to(evaluate(trigger, Times(0.0, t), {}), t.shape)

        # The ends themselves may sit on a root, which would pass for a switch one rounding error away.
        margin = min(8 * math.ulp(end), (end - start) / 4)
        grid = _with_extrema(values, np.linspace(start + margin, end - margin, count))
        return _state_changes(lambda t: _state(node, values(t)), grid)


def _affine_crossings(node: Node, trigger: Node, start: float, end: float) -> list[float]:
    slope, root = trigger.value
    low, high = sorted(slope * (Fraction(t) - root) for t in (start, end))
    levels: list[Fraction] = [Fraction(0)]
    if node.op == "floor":
        _check_count(high - low)
        levels = [Fraction(n) for n in range(math.ceil(low), math.floor(high) + 1)]
    elif node.op == "signal":
        rows = node.value.series.times
        levels = [exact(float(t)) for t in rows[(rows >= float(low)) & (rows <= float(high))]]
    return [float(root + level / slope) for level in levels]


def _with_extrema(values: Callable[[Array], Array], grid: Array) -> Array:
    """The grid plus the extrema of `values`, near which two close crossings could hide between points."""
    with np.errstate(invalid="ignore"):
        direction = np.sign(np.diff(values(grid)))
    turns = np.flatnonzero((direction[:-1] != 0) & (direction[:-1] != direction[1:]))[:_ZOOMED_EXTREMA]
    low, high, sign = grid[turns], grid[turns + 2], direction[turns, None]
    rows = np.arange(len(turns))
    for _ in range(12 if len(turns) else 0):
        window = np.linspace(low, high, 17, axis=1)
        peak = np.clip(np.argmax(np.nan_to_num(sign * values(window), nan=-np.inf), axis=1), 1, 15)
        low, high = window[rows, peak - 1], window[rows, peak + 1]
    return np.union1d(grid, (low + high) / 2)


def _state_changes(state: Callable[[Array], Array], grid: Array) -> list[float]:
    """The first doubles at which `state` takes a new value, found by bisecting all grid cells at once."""
    low, high = grid[:-1], grid[1:]
    found: list[float] = []
    while len(low):
        changes = state(low) != state(high)
        low, high = low[changes], high[changes]
        _check_count(len(low))
        middle = low + (high - low) / 2
        adjacent = (middle <= low) | (middle >= high)
        found += high[adjacent].tolist()
        low, middle, high = low[~adjacent], middle[~adjacent], high[~adjacent]
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
    found.sort()
    # Rounding can make the state flicker at a root.
    return [t for before, t in pairwise([-math.inf, *found]) if t - before > 64 * math.ulp(t)]


def _branch_taken(node: Node, args: list[Node], start: float, end: float) -> Node:
    # Not the midpoint: symmetric formulas touch their threshold there.
    probe = Times(start, np.array([0.4703 * (end - start)]))
    trigger = float(np.ravel(evaluate(_trigger(node, args), probe, {}))[0])
    if not math.isfinite(trigger):
        return tree.undefined()
    match node.op:
        case "abs":
            return args[0] if trigger >= 0 else tree.negate(args[0])
        case "min" | "max":
            return args[0] if (trigger >= 0) == (node.op == "max") else args[1]
        case "signal":
            return _signal_row(node.value, args[0], trigger)
    return tree.call(node.op, constant(trigger))


def _signal_row(signal: Any, argument: Node, time: float) -> Node:
    times, values = signal.series.times, signal.series.values
    row = int(np.searchsorted(times, time, side="right")) - 1
    if signal.hold == "step" or not 0 <= row < len(times) - 1:
        return tree.read_signal(signal, constant(time))
    t0, t1, v0, v1 = (exact(float(number)) for number in (*times[row : row + 2], *values[row : row + 2]))
    rise = tree.multiply(constant((v1 - v0) / (t1 - t0)), tree.subtract(argument, constant(t0)))
    return tree.add(constant(v0), rise)
