"""Reads from a formula in x, y and z where it switches on a plane across one axis."""

from collections.abc import Iterable, Iterator
from itertools import islice, pairwise

from app.problem.formula import tree
from app.problem.formula.switches import smooth_pieces
from app.problem.formula.tree import Node

_MOST_ALTERNATIVES = 200
# Of the side: closer kinks are one, since a cell between them would gather rounding errors.
_SAME_KINK = 2e-8


def switching_planes(condition: Node, axis: str, low: float, high: float) -> list[float]:
    """The positions in (low, high) of the planes across the axis on which the condition may jump."""
    found: set[float] = set()
    pending = [condition]
    while pending:
        node = pending.pop()
        if axis not in node.variables:
            continue
        if node.variables != {axis}:
            pending += node.args
        # The rows of a table are too many to be planes. Those at which a condition on it turns are found.
        if (node.is_step and node.op != "signal") or (node.is_gate and node.variables == {axis}):
            for gate in islice(_alternatives(node), _MOST_ALTERNATIVES):
                if gate.variables == {axis}:
                    found.update(_switching_offsets(gate, low, high))
        elif node.variables == {axis}:
            pending += node.args
    return [low + offset for offset in sorted(found)]


def kink_planes(formula: Node, axis: str, low: float, high: float) -> list[float]:
    """The positions in (low, high) at which a part in the coordinate `axis` alone has a kink or a jump."""
    parts = {node for node in formula.walk() if node.is_switch and node.variables == {axis}}
    found = {offset for part in parts for offset in _switching_offsets(part, low, high)}
    near = _SAME_KINK * (high - low)
    return [low + offset for before, offset in pairwise([0.0, *sorted(found)]) if offset - before > near]


def _switching_offsets(part: Node, low: float, high: float) -> Iterable[float]:
    """The distances from `low` at which a formula in one coordinate switches, up to `high`."""
    along = tree.add(tree.variable("t"), tree.constant(low))
    return smooth_pieces(_substituted(part, along), high - low)[0]


def _alternatives(node: Node) -> Iterator[Node]:
    """The node with a min or max of several coordinates replaced by each of its arguments."""
    if len(node.variables) < 2:
        yield node
    elif node.op in ("min", "max"):
        for arg in node.args:
            yield from _alternatives(arg)
    elif len(varying := [arg for arg in node.args if arg.variables]) == 1:
        for choice in _alternatives(varying[0]):
            yield tree.rebuild(node, [choice if arg.variables else arg for arg in node.args])


def _substituted(node: Node, coordinate: Node) -> Node:
    if node.op == "variable":
        return coordinate
    return tree.rebuild(node, [_substituted(arg, coordinate) for arg in node.args]) if node.args else node
