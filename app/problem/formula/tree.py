"""The formula tree, and constructors that fold constants exactly.

Constants are fractions, so `3*t - 1` and `t - 1/3` switch at the same double. Whatever is affine in t
becomes one node, slope * (t - root), which is evaluated from a breakpoint and an offset.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import special

from app.problem.formula.mittag_leffler import mittag_leffler

_TRIGONOMETRIC = ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh")
SMOOTH: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in (*_TRIGONOMETRIC, "exp", "log", "log10", "sqrt")},
    "erf": special.erf,
    "erfc": special.erfc,
    "gamma": special.gamma,
    "ml": mittag_leffler,
    "pow": lambda base, exponent: base**exponent,
}
SWITCHES: dict[str, Callable[..., Any]] = {
    "H": lambda s: np.heaviside(s, 1.0),
    "positive": lambda s: np.heaviside(s, 0.0),
    "floor": np.floor,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
}
FUNCTIONS = SMOOTH | SWITCHES
_EXACT_BITS = 512


@dataclass(frozen=True, slots=True)
class Node:
    """A formula tree. `op` is const, undefined, variable, time, add, mul, signal or a name in FUNCTIONS."""

    op: str
    args: tuple["Node", ...] = ()
    value: Any = None
    variables: frozenset[str] = field(default=frozenset(), compare=False, repr=False)
    size: int = field(default=1, compare=False, repr=False)
    depth: int = field(default=1, compare=False, repr=False)
    # Made of H and constants alone. Where a gate is 0, it hides an undefined cofactor.
    is_gate: bool = field(default=False, compare=False, repr=False)

    @property
    def is_switch(self) -> bool:
        return self.op in SWITCHES or self.op == "signal"

    @property
    def is_step(self) -> bool:
        """Whether the operation is piecewise constant, like H and floor, unlike abs, min and max."""
        return self.op in ("H", "positive", "floor") or (self.op == "signal" and self.value.hold == "step")

    @property
    def is_mixed(self) -> bool:
        """Whether the expression depends both on t and on a coordinate or the solution."""
        return "t" in self.variables and len(self.variables) > 1

    def walk(self) -> Iterator["Node"]:
        pending = [self]
        while pending:
            node = pending.pop()
            yield node
            pending.extend(node.args)


def undefined(reason: str | None = None) -> Node:
    return Node("undefined", value=reason)


def exact(number: float | Fraction) -> Fraction:
    """The number as a fraction. A float is read as the decimal that prints it, so 0.1 is 1/10."""
    return Fraction(repr(float(number))) if isinstance(number, float) else Fraction(number)


def constant(number: float | Fraction) -> Node:
    try:
        if not math.isfinite(number):
            return undefined()
    except OverflowError:
        return undefined()
    value = exact(number)
    if value.denominator.bit_length() > _EXACT_BITS:
        value = Fraction(float(value))
    return Node("const", value=value, is_gate=True)


ZERO, ONE, MINUS_ONE = constant(0), constant(1), constant(-1)


def variable(name: str) -> Node:
    if name == "t":
        return _affine(Fraction(1), Fraction(0))
    return Node("variable", value=name, variables=frozenset(name))


def unknown(name: str | int) -> Node:
    """The node of a variable that counts as u: a species by its index, or a result of a run by its name."""
    return Node("variable", value=name, variables=frozenset("u"))


def unknowns_in(formula: Node) -> dict[str | int, int]:
    """Maps the name of each unknown in the formula to its species' index, which is 0 for a plain u."""
    names = {node.value for node in formula.walk() if node.op == "variable" and "u" in node.variables}
    return {name: name if isinstance(name, int) else 0 for name in names}


def degree_in_u(node: Node) -> float:
    """The formula's degree as a polynomial in the species; infinite if it is none."""
    if "u" not in node.variables or node.op == "variable":
        return "u" in node.variables
    degrees = [degree_in_u(arg) for arg in node.args]
    if node.op == "pow" and node.args[1].op == "const" and node.args[1].value in range(1, 100):
        return degrees[0] * int(node.args[1].value)
    return {"add": max(degrees), "mul": sum(degrees)}.get(node.op, math.inf)


def _affine(slope: Fraction, intercept: Fraction) -> Node:
    if slope == 0:
        return constant(intercept)
    parts = constant(slope), constant(-intercept / slope)
    if any(part.op == "undefined" for part in parts):
        return undefined()
    return Node("time", value=(parts[0].value, parts[1].value), variables=frozenset("t"))


def _branch(op: str, args: list[Node] | tuple[Node, ...], value: Any = None) -> Node:
    variables = frozenset[str]().union(*(arg.variables for arg in args))
    size, depth = 1 + sum(arg.size for arg in args), 1 + max(arg.depth for arg in args)
    is_gate = op in ("H", "positive") or (op in ("add", "mul") and all(arg.is_gate for arg in args))
    return Node(op, tuple(args), value, variables, size, depth, is_gate)


def _flattened(op: str, nodes: tuple[Node, ...]) -> Iterator[Node]:
    for node in nodes:
        yield from node.args if node.op == op else (node,)


def add(*terms: Node) -> Node:
    slope = intercept = Fraction(0)
    rest = []
    for term in _flattened("add", terms):
        if term.op == "const":
            if term.value:
                intercept += term.value
        elif term.op == "time":
            slope += term.value[0]
            intercept -= term.value[0] * term.value[1]
        else:
            rest.append(term)
    if slope or intercept or not rest:
        rest.append(_affine(slope, intercept))
    return rest[0] if len(rest) == 1 else _branch("add", rest)


def multiply(*factors: Node) -> Node:
    scale = Fraction(1)
    rest = []
    for factor in _flattened("mul", factors):
        if factor.op == "const":
            scale *= factor.value
        else:
            rest.append(factor)
    if scale == 0 or not rest:
        return constant(scale)
    if len(rest) == 1 and rest[0].op == "time":
        slope, root = rest[0].value
        return _affine(scale * slope, -scale * slope * root)
    if scale != 1:
        rest.insert(0, constant(scale))
    return rest[0] if len(rest) == 1 else _branch("mul", rest)


def negate(node: Node) -> Node:
    return multiply(MINUS_ONE, node)


def subtract(left: Node, right: Node) -> Node:
    return add(left, negate(right))


def divide(left: Node, right: Node) -> Node:
    return multiply(left, call("pow", right, MINUS_ONE))


def call(name: str, *args: Node) -> Node:
    if name == "pow" and args[1] == ONE:
        return args[0]
    if any(arg.op != "const" for arg in args):
        return _branch(name, args)
    values = [arg.value for arg in args]
    if name == "pow" and values[0] and values[1].denominator == 1 and abs(values[1]) <= 64:
        return constant(values[0] ** values[1])
    if name in ("floor", "abs", "min", "max"):
        exactly: dict[str, Callable[..., Any]] = {"floor": math.floor, "abs": abs, "min": min, "max": max}
        return constant(exactly[name](*values))
    with np.errstate(all="ignore"):
        return constant(float(FUNCTIONS[name](*(np.float64(value) for value in values))))


def read_signal(signal: Any, argument: Node) -> Node:
    if argument.op != "const":
        return _branch("signal", (argument,), signal)
    time = float(argument.value)
    value = float(signal(np.float64(time)))
    return undefined(signal.describe_gap(time)) if math.isnan(value) else constant(value)


def rebuild(node: Node, args: list[Node]) -> Node:
    """The node's operation applied to new arguments, with constants folded."""
    if node.op == "add":
        return add(*args)
    if node.op == "mul":
        return multiply(*args)
    if node.op == "signal":
        return read_signal(node.value, args[0])
    return call(node.op, *args)
