"""Evaluates a formula tree on arrays."""

import operator
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np

from app.problem.formula.tree import FUNCTIONS, Node
from app.problem.times import Times

# The places of the arguments among a program's values.
_TIMES, _VARIABLES = 0, 1


class Program:
    """A formula as a list of operations, in which equal subexpressions are evaluated once."""

    def __init__(self, tree: Node) -> None:
        self._start: list[Any] = [None, None]  # the arguments, the constants, and None for each result
        # Each with the place of its result, of its operands, and of the values that are not needed after it.
        self._operations: list[tuple[int, Callable[..., Any], tuple[int, ...], list[int]]] = []
        self._places: dict[tuple[Node, int], int] = {}
        self._result = self._place_of(tree, _TIMES)
        last_users = {place: spent for _, _, operands, spent in self._operations for place in operands}
        for place, spent in last_users.items():
            spent.append(place)

    def __call__(self, times: Times | None, variables: Mapping[Any, Any]) -> Any:
        """The value, broadcast over `times.offsets` and the variables' arrays; NaN where it is undefined."""
        values = [times, variables, *self._start[2:]]
        with np.errstate(all="ignore"):
            for result, function, operands, spent in self._operations:
                values[result] = function(*[values[place] for place in operands])
                for place in spent:  # whose memory is still in the cache for the next result
                    values[place] = None
        return values[self._result]

    def _place_of(self, node: Node, clock: int) -> int:
        """Where the node's value will be, for the times at the place `clock`."""
        key = node, clock if "t" in node.variables else _TIMES
        if key not in self._places:
            self._places[key] = self._compiled(node, clock)
        return self._places[key]

    def _compiled(self, node: Node, clock: int) -> int:
        if node.op in ("const", "undefined"):
            self._start.append(np.float64(node.value if node.op == "const" else np.nan))
            return len(self._start) - 1
        if node.op == "variable":
            return self._emit(operator.itemgetter(node.value), _VARIABLES)
        if node.op == "time":
            return self._emit(partial(_time, float(node.value[0]), float(node.value[1])), clock)
        if node.is_mixed and node.is_switch:
            clock = self._emit(_as_doubles, clock)
        if node.op in ("add", "mul"):
            return self._folded(node, clock)
        operands = [self._place_of(arg, clock) for arg in node.args]
        # NumPy's general power is slow for negative bases, and u**3 is the commonest reaction.
        if node.op == "pow" and node.args[1].op == "const" and (power := node.args[1].value) in (2, 3, 4):
            square = self._emit(np.square, operands[0])
            return (
                square if power == 2 else self._emit(operator.mul, square, (operands[0], square)[power > 3])
            )
        if node.op == "signal":
            return self._emit(node.value, *operands)
        return self._emit(operator.pow if node.op == "pow" else FUNCTIONS[node.op], *operands)

    def _folded(self, node: Node, clock: int) -> int:
        """A sum or a product. Small operands come first, so that few operations run on large arrays."""
        args = sorted(node.args, key=lambda arg: ("u" in arg.variables or arg.is_mixed, len(arg.variables)))
        function = operator.add if node.op == "add" else operator.mul
        place = reduce(partial(self._emit, function), (self._place_of(arg, clock) for arg in args))
        for gate in (arg for arg in args if node.op == "mul" and arg.is_gate and arg.op != "const"):
            place = self._emit(_gated, place, self._place_of(gate, clock))
        return place

    def _emit(self, function: Callable[..., Any], *operands: int) -> int:
        self._operations.append((len(self._start), function, operands, []))
        self._start.append(None)
        return len(self._start) - 1


def evaluate(node: Node, times: Times | None, variables: Mapping[Any, Any]) -> Any:
    """The value of a formula that is needed only once; see `Program`."""
    return Program(node)(times, variables)


def _time(slope: float, root: float, times: Times) -> Any:
    return slope * times.since(root)


def _as_doubles(times: Times) -> Times:
    """A moving front passes each node at a time that is detected as a double, so it has to switch at one."""
    return Times(0.0, times.inside())


def _gated(product: Any, gate: Any) -> Any:
    return product if np.all(gate) else np.where(gate == 0, 0.0, product)
