"""Evaluates a formula tree on arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from app.problem.formula.tree import FUNCTIONS, Node
from app.problem.times import Times


def evaluate(node: Node, times: Times | None, variables: Mapping[Any, Any]) -> Any:
    """The formula's value, broadcast over `times.offsets` and the variables' arrays; NaN where undefined."""
    if node.op == "const":
        return np.float64(node.value)
    with np.errstate(all="ignore"):
        return _value(node, times, variables)


def _value(node: Node, times: Times | None, variables: Mapping[Any, Any]) -> Any:
    op = node.op
    if op == "const":
        return np.float64(node.value)
    if op == "variable":
        return variables[node.value]
    if op == "time":
        assert times is not None
        slope, root = node.value
        return float(slope) * times.since(float(root))
    if op == "undefined":
        return np.float64(np.nan)
    if times and node.is_mixed and node.is_switch:
        # A moving front passes each node at a time that is detected as a double, so it has to switch at one.
        times = Times(0.0, times.inside())
    values = [_value(arg, times, variables) for arg in node.args]
    if op == "add":
        values.sort(key=np.size)  # small operands first, so that few operations run on large arrays
        return sum(values[1:], values[0])
    if op == "mul":
        return _product(node, values)
    if op == "signal":
        return node.value(values[0])
    if op == "pow" and node.args[1].op == "const":
        base, exponent = values[0], float(values[1])
        # NumPy's general power is slow for negative bases, and u**3 is the commonest reaction.
        return base * base * base if exponent == 3 else base**exponent
    return FUNCTIONS[op](*values)


def _product(node: Node, values: list[Any]) -> Any:
    product, *others = sorted(values, key=np.size)
    for value in others:
        product = product * value
    for factor, value in zip(node.args, values, strict=True):
        if factor.is_gate and factor.op != "const" and not np.all(value):
            product = np.where(value == 0, 0.0, product)
    return product
