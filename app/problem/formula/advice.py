"""Hints for error messages: what to write in place of a formula that is refused."""

import ast
import re

# Names that are close to one of ours and mean something else, or that other programs use.
FUNCTION_ADVICE = {
    "ln": "log(s)",
    "log2": "log(s) / log(2)",
    "log1p": "log(1 + s)",
    "expm1": "exp(s) - 1",
    "exp2": "2^s",
    "cbrt": "sign(s) * abs(s)^(1/3)",
    "square": "s^2",
    "sqr": "s^2 or sqrt(s)",
    "cot": "1 / tan(s)",
    "sec": "1 / cos(s)",
    "csc": "1 / sin(s)",
    "sinc": "sin(s) / s",
    "coth": "1 / tanh(s)",
    "sech": "1 / cosh(s)",
    "csch": "1 / sinh(s)",
    "erfcx": "ml(-s, 0.5)",
    "round": "floor(s + 0.5)",
    "sgn": "sign(s)",
    "clip": "min(max(s, low), high)",
    "hypot": "sqrt(a^2 + b^2)",
    "mittag_leffler": "ml(z, a, b)",
    **dict.fromkeys(("asinh", "arcsinh"), "log(s + sqrt(s^2 + 1))"),
    **dict.fromkeys(("acosh", "arccosh"), "log(s + sqrt(s^2 - 1))"),
    **dict.fromkeys(("atanh", "arctanh"), "log((1 + s) / (1 - s)) / 2"),
    **dict.fromkeys(("lgamma", "gammaln"), "log(gamma(s))"),
    **dict.fromkeys(("heaviside", "step", "unitstep"), "H(s)"),
    **dict.fromkeys(("ifelse", "conditional", "piecewise"), "where(condition, a, b)"),
}

_LOGIC = "join conditions with the words and, or"
_CONDITIONAL = "write where(condition, a, b)"
# For text that Python's parser rejects. The first match holds.
_SYNTAX_ADVICE = (
    (r"^$", "give a value, or remove the key"),
    (r"^lambda_ [\w, ]+:", "give only what follows the colon"),
    (r"&&|\|\|", _LOGIC),
    (r"\?.*:|\bif\b", _CONDITIONAL),
    (r"\|.*\|", "write abs(s) for |s|"),
    (r"<>|~=|/=", "write != for unequal"),
    (r"=<|=>", "write <= or >="),
    (r"^\w+(\([\w, ]*\))? ?=(?!=)", "give only what follows the =, or compare with =="),
    (r"(?<![<>=!])=(?!=)", "compare with =="),
    (r"[\w)]!(?!=)", "write gamma(n + 1) for n!"),
    (r"!(?!=)", "write (condition) == 0 for its opposite"),
    (r"\.[*/]", "write * / ^ without a point before them"),
    (r"\\", "write it without LaTeX, as in sin(pi*x) / 2"),
    (r"√", "write sqrt(s)"),
)
_LONGEST_QUOTED = 60


def on_syntax_error(text: str) -> str:
    found = (advice for pattern, advice in _SYNTAX_ADVICE if re.search(pattern, text))
    return next(found, "check the brackets, and write products with *")


def on_construct(syntax: ast.expr) -> str:
    """The hint for an expression that is valid Python but is not allowed in a formula."""
    match syntax:
        case ast.IfExp(test=test, body=body, orelse=orelse):
            arguments = ", ".join(map(ast.unparse, (test, body, orelse)))
            return f"write where({arguments})" if len(arguments) <= _LONGEST_QUOTED else _CONDITIONAL
        case ast.UnaryOp(op=ast.Not() | ast.Invert()):
            return f"write ({_quoted(ast.unparse(syntax.operand))}) == 0"
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            return _LOGIC
        case ast.BinOp(op=ast.FloorDiv()):
            return "write floor(a / b)"
        case ast.Attribute(attr=name) | ast.Call(func=ast.Attribute(attr=name)):
            return f"write {name} without what stands before the point"
        case ast.Call(func=ast.Name(), keywords=[_, *_]):
            return "give the arguments in order, without names, and compare with =="
        case ast.Call():
            return "write products with *"
        case ast.Subscript(value=ast.Name(id="x")):
            return "the coordinates are x, y and z"
        case ast.List(elts=[_, _, *_]) | ast.List(elts=[ast.List()]):
            return 'write a list outside the quotes, as in ["y", "-x"]'
        case ast.List() | ast.Set() | ast.Subscript():
            return "use round brackets, and write a list outside the quotes"
        case ast.Constant(value=bool()):
            return "write 1 for true and 0 for false"
    return "use numbers, names, + - * / ^, comparisons and functions"


def on_variable(text: str, variables: str) -> str:
    """The hint for a formula that uses a variable other than the allowed `variables`."""
    quoted = _quoted(" ".join(text.split()))
    if not variables:
        return "give a number, or a formula in parameters"
    if variables == "t":
        return "give a formula in t"
    if "t" in variables:
        return (
            f"move a source (but no supply) in u to nonlinear, which stands on the left: "
            f'nonlinear = "-({quoted})"; '
            'for a boundary flux that is linear in u, use type = "robin"'
        )
    return "it holds for the whole run or for its start, so put in a number for that"


def on_reaction_in_u(text: str, unknown: str) -> str:
    return f'move it to nonlinear: nonlinear = "({_quoted(" ".join(text.split()))}) * {unknown}"'


def _quoted(text: str) -> str:
    return text if len(text) <= _LONGEST_QUOTED else "..."
