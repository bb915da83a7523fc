"""Turns text into a formula tree. Python's parser reads the syntax; nothing is ever executed."""

import ast
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from itertools import pairwise
from numbers import Real
from typing import Any

from app.errors import InputError, suggestion
from app.problem import limits
from app.problem.formula import advice, tree
from app.problem.formula.tree import ONE, Node, add, call, constant, divide, multiply, negate, subtract

_PASTED = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "‑": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/", "^": "**"}
    | {"≤": "<=", "≥": ">=", "π": "pi", "α": "alpha", "²": "**2", "³": "**3", "\u200b": "", "\ufeff": ""}
)
_NUMBERS = {"pi": constant(math.pi), "e": constant(math.e)}
VARIABLES = ("x", "y", "z", "t", "u")
RESERVED = frozenset((*VARIABLES, *_NUMBERS, "alpha"))


def _is_zero(value: Node) -> Node:
    return multiply(call("H", value), call("H", negate(value)))


def is_true(value: Node) -> Node:
    if value.op in ("H", "positive") or (value.op == "mul" and all(is_true(a) is a for a in value.args)):
        return value
    return subtract(ONE, _is_zero(value))


def where(condition: Node, then: Node, otherwise: Node) -> Node:
    gate = is_true(condition)
    return add(multiply(gate, then), multiply(subtract(ONE, gate), otherwise))


def _mod(value: Node, period: Node) -> Node:
    return subtract(value, multiply(period, call("floor", divide(value, period))))


def _pulse(t: Node, on: Node, off: Node) -> Node:
    return multiply(call("H", subtract(t, on)), call("positive", subtract(off, t)))


def _mittag_leffler(z: Node, a: Node, b: Node = ONE) -> Node:
    if a.op != "const" or b.op != "const" or not 0 < a.value <= 10 or abs(b.value) > 100:
        raise InputError("ml(z, a, b) needs constants 0 < a <= 10 and |b| <= 100")
    return call("ml", z, a, b)


_COMPARISONS: dict[type, Callable[[Node], Node]] = {  # of left - right
    ast.Gt: partial(call, "positive"),
    ast.GtE: partial(call, "H"),
    ast.Lt: lambda difference: call("positive", negate(difference)),
    ast.LtE: lambda difference: call("H", negate(difference)),
    ast.Eq: _is_zero,
    ast.NotEq: lambda difference: subtract(ONE, _is_zero(difference)),
}
_MANY = 1000
_CALLS: dict[str, tuple[int, int, Callable[..., Node]]] = {  # least and most arguments
    name: (1, 1, partial(call, name)) for name in tree.FUNCTIONS if name != "positive"
} | {
    "atan2": (2, 2, partial(call, "atan2")),
    "pow": (2, 2, partial(call, "pow")),
    "min": (2, _MANY, lambda *args: reduce(partial(call, "min"), args)),
    "max": (2, _MANY, lambda *args: reduce(partial(call, "max"), args)),
    "ml": (2, 3, _mittag_leffler),
    "mod": (2, 2, _mod),
    "ceil": (1, 1, lambda value: negate(call("floor", negate(value)))),
    "sign": (1, 1, lambda value: subtract(call("positive", value), call("positive", negate(value)))),
    "where": (3, 3, where),
    "pulse": (3, 3, _pulse),
}
CALLABLE_NAMES = frozenset(_CALLS)


def _builtin(value: Any) -> Any:
    """Converts NumPy's numbers and other reals to float, and leaves all else as it is."""
    return float(value) if isinstance(value, Real) and not isinstance(value, int | float) else value


def _identifier(name: str) -> str:
    """A name as Python's parser will report it. `lambda`, a keyword and common parameter, is `lambda_`."""
    return "lambda_" if name == "lambda" else unicodedata.normalize("NFKC", name.translate(_PASTED))


class Scope:
    """The names that formulas may use. Definitions may refer to each other, in any order."""

    def __init__(self, definitions: Mapping[str, Any], species: Sequence[str] = ()) -> None:
        self._definitions = {_identifier(name): _builtin(value) for name, value in definitions.items()}
        self.species = species
        variables = VARIABLES[:-1] if species else VARIABLES
        self._resolved = _NUMBERS | {name: tree.variable(name) for name in variables}
        self._resolved |= {_identifier(name): tree.unknown(index) for index, name in enumerate(species)}
        self._resolving: list[str] = []
        self._signals: dict[str, Any] = {}

    def add_signal(self, name: str, signal: Any) -> None:
        self._signals[_identifier(name)] = signal

    def with_alpha(self, alpha: float) -> "Scope":
        """A copy of the scope in which `alpha` has the given value, for a species of its own order."""
        return self._sibling(self._definitions | {"alpha": alpha}, self.species)

    def with_results(self, names: list[str]) -> "Scope":
        """A copy of the scope without species, in which any of `names` that is undefined is an unknown."""
        other = self._sibling(self._definitions, ())
        results = {_identifier(name): tree.unknown(name) for name in names if name not in self._definitions}
        other._resolved = results | other._resolved
        return other

    def _sibling(self, definitions: Mapping[str, Any], species: Sequence[str]) -> "Scope":
        other = Scope(definitions, species)
        for name, signal in self._signals.items():
            other.add_signal(name, signal)
        return other

    def parse(self, value: str | float, variables: str) -> Node:
        """The tree of a number or a formula, which may depend on the given variables only."""
        node = self._parse(value := _builtin(value))
        if stray := sorted(node.variables - set(variables)):
            allowed = f"only on {', '.join(variables)}" if variables else "on no variable"
            remedy = advice.on_variable(str(value), variables)
            used = "a species" if stray[0] == "u" and self.species else stray[0]
            raise InputError(f"{_short(value)} uses {used}, but may depend {allowed} here; {remedy}")
        for part in node.walk():
            if part.op == "undefined":
                overflow = f"{_short(value)} is not finite; look for an overflow or a division by 0"
                raise InputError(part.value or overflow)
        return node

    def _parse(self, value: str | float) -> Node:
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise InputError(f"expected a number or a formula in quotes, not {_short(value)}")
        if not isinstance(value, str):
            return constant(value)
        try:
            return self._convert(_syntax(value), 0)
        except (RecursionError, MemoryError):
            raise InputError("the formula is too long or nested too deeply; simplify it") from None

    def _name(self, name: str) -> Node:
        if name in self._resolved:
            return self._resolved[name]
        if name in self._resolving:
            raise InputError(f"{name} is defined in terms of itself; give one of the names a number")
        if name not in self._definitions:
            if name == "u":
                raise InputError(f"a case with species has no u; write {' or '.join(self.species)}")
            if name in self._signals:
                raise InputError(f"{name} is a signal; write {name}(t)")
            if name in _CALLS:
                raise InputError(f"{name} is a function; write {name}(...), or define it in [parameters]")
            hint = suggestion(name, self._resolved | self._definitions)
            raise InputError(f"unknown name {name!r} (define names in [parameters]); {hint}")
        self._resolving.append(name)
        try:
            self._resolved[name] = self._parse(self._definitions[name])
        finally:
            self._resolving.pop()
        return self._resolved[name]

    def _convert(self, syntax: ast.expr, nesting: int) -> Node:
        if nesting > limits.FORMULA_NESTING:
            raise InputError(f"the formula is nested more than {limits.FORMULA_NESTING} deep; simplify it")
        node = self._operation(syntax, partial(self._convert, nesting=nesting + 1))
        if node.size > limits.FORMULA_NODES or node.depth > 2 * limits.FORMULA_NESTING:
            raise InputError("the formula is too large once its names are written out; simplify it")
        return node

    def _operation(self, syntax: ast.expr, convert: Callable[[ast.expr], Node]) -> Node:
        match syntax:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return constant(number)
            case ast.Name(id=name):
                return self._name(name)
            case ast.Attribute(value=ast.Name(id=species), attr=result) if any(
                name.startswith(f"{species}.") for name in self._resolved
            ):
                return self._name(f"{species}.{result}")
            case ast.UnaryOp(op=ast.USub()):
                return negate(convert(syntax.operand))
            case ast.UnaryOp(op=ast.UAdd()):
                return convert(syntax.operand)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return add(*_chain(syntax, ast.Add, ast.Sub, convert))
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                return multiply(*_chain(syntax, ast.Mult, ast.Div, convert))
            case ast.BinOp(op=ast.Pow()):
                return call("pow", convert(syntax.left), convert(syntax.right))
            case ast.BinOp(op=ast.Mod()):
                return _mod(convert(syntax.left), convert(syntax.right))
            case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
                sides = [convert(side) for side in (syntax.left, *syntax.comparators)]
                pairs = zip(ops, pairwise(sides), strict=True)
                return multiply(*(_COMPARISONS[type(op)](subtract(*pair)) for op, pair in pairs))
            case ast.BoolOp(op=ast.And()):
                return multiply(*(is_true(convert(value)) for value in syntax.values))
            case ast.BoolOp(op=ast.Or()):
                return call("positive", add(*(is_true(convert(value)) for value in syntax.values)))
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(name, [convert(arg) for arg in syntax.args])
            case ast.Tuple():
                raise InputError(
                    "a comma stands outside a function call; write decimals with a point, "
                    'and a list outside the quotes, as in ["y", "-x"]'
                )
        remedy = advice.on_construct(syntax)
        raise InputError(f"{_short(ast.unparse(syntax))} is not allowed in a formula; {remedy}")

    def _call(self, name: str, args: list[Node]) -> Node:
        if name in self._signals:
            least, most, build = 1, 1, partial(tree.read_signal, self._signals[name])
        elif name in _CALLS:
            least, most, build = _CALLS[name]  # type: ignore[assignment]
        elif name in self._definitions or name in self._resolved:
            raise InputError(f"{name} is not a function; write {name} alone, or {name} * (...) for a product")
        else:
            instead = advice.FUNCTION_ADVICE.get(name.lower())
            hint = f"write {instead}" if instead else suggestion(name, [*_CALLS, *self._signals])
            raise InputError(f"unknown function {name!r}; {hint}")
        if not least <= len(args) <= most:
            count = str(least) if least == most else f"{least} to {most}"
            hint = "; write log(s) / log(base)" if (name, len(args)) == ("log", 2) else ""
            raise InputError(f"{name} takes {count} argument(s), not {len(args)}{hint}")
        return build(*args)


def _chain(syntax: ast.expr, plain: type, inverse: type, convert: Callable[[ast.expr], Node]) -> list[Node]:
    """The operands of a + b - c + ... or a * b / c * ..., without recursion: a long sum is not a deep one."""
    operands, invert = [], negate if inverse is ast.Sub else partial(divide, ONE)
    while isinstance(syntax, ast.BinOp) and isinstance(syntax.op, (plain, inverse)):
        operand = convert(syntax.right)
        operands.append(invert(operand) if isinstance(syntax.op, inverse) else operand)
        syntax = syntax.left
    return [convert(syntax), *reversed(operands)]


def _syntax(text: str) -> ast.expr:
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(f"the formula has over {limits.FORMULA_CHARACTERS:,} characters; use a signal table")
    if re.search("[²³][²³\\d]", text):
        raise InputError(f"cannot read the superscripts in {_short(text)}; write the power with ^")
    cleaned = re.sub(r"\blambda\b", "lambda_", " ".join(text.translate(_PASTED).split()))
    if "#" in cleaned:
        raise InputError("a formula cannot hold a # comment; put it after the closing quote")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(cleaned, mode="eval").body
    except (SyntaxError, ValueError) as error:
        reason = getattr(error, "msg", str(error)).partition(". ")[0]
        remedy = advice.on_syntax_error(cleaned)
        raise InputError(f"cannot read the formula {_short(text)}: {reason}; {remedy}") from None


def _short(value: Any) -> str:
    text = repr(" ".join(value.split()) if isinstance(value, str) else value)
    return text if len(text) <= 70 else text[:66] + "..."
