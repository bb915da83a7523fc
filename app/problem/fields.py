"""Data of the problem as functions of x, t and u: a formula, a Python callable or a UFL expression."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from hashlib import sha256
from itertools import product
from typing import Any, Protocol

import numpy as np

from app.errors import InputError
from app.problem.formula.evaluate import Program
from app.problem.formula.intervals import frozen
from app.problem.formula.separate import linear_parts, separate
from app.problem.formula.switches import smooth_pieces
from app.problem.formula.tree import ONE, ZERO, Node, constant, degree_in_u, multiply, rebuild, unknowns_in
from app.problem.times import Array, Times, single_time

# Values per block: the temporaries of a formula then stay in the processor's cache.
_BLOCK, _LEAST_WIDTH = 16_384, 1024
ORIGIN = np.zeros((3, 1))


type PlaneFinder = Callable[[Node, str, float, float], list[float]]


class Field(ABC):
    """A function of x, t and u. The defaults suit a steady black box; subclasses override what they know."""

    key: str  # in the case, for messages
    varies_in_time = False
    breakpoints: Sequence[float] = ()  # the times at which it is known to jump or have a kink
    is_zero = False
    is_piecewise_constant = False  # in t
    is_scalar = False  # known to be, before it is evaluated
    is_cheap = False  # to evaluate at many times at once
    has_local_time = True  # resolves offsets from a breakpoint that are below the rounding error of t
    needs_mesh = False  # DOLFINx evaluates its `expression` cell by cell, and it has no `values`
    expression: Any = None

    @property
    def formula(self) -> "Formula | None":
        """The field as a formula, for algebra and interval arithmetic on its tree; None for a black box."""
        return None

    @property
    def unknowns(self) -> list[int]:
        """The indices of the species that the field depends on."""
        return []

    @property
    def changes(self) -> bool:
        """Whether the field depends on t or on the solution."""
        return self.varies_in_time or bool(self.unknowns)

    @property
    def hides_jumps(self) -> bool:
        """Whether the field may jump at times that are not among its `breakpoints`."""
        return self.varies_in_time

    @property
    def may_jump_in_space(self) -> bool:
        """False only if the field is known to be continuous in x, y and z."""
        return True

    @property
    def separates_u_from_x(self) -> bool:
        """Whether u and the coordinates are known to meet only in sums and products."""
        return False

    @property
    def is_polynomial_in_u(self) -> bool:
        """Whether the field is known to be a polynomial in the species, of a degree up to 4."""
        return False

    def may_depend_on(self, variables: str) -> bool:
        """False only if the field is known to be free of all the given variables, such as "xyz"."""
        return True

    def may_equal(self, other: "Field") -> bool:
        """False only if the two fields are known to be written differently."""
        return not (self.formula and other.formula) or self.formula.tree == other.formula.tree

    def values(self, x: Array, times: Times | None = None, u: Array | None = None) -> Array:
        """The values at the points x, of shape (3, n), with a row per time and a column per point.

        u has the axes (species, time, point), or is without the first to stand for all species.
        """
        raise TypeError(f"{self.key} can be evaluated only on a mesh")

    @abstractmethod
    def fingerprint(self, until: float) -> str:
        """A text that is equal for fields that agree up to the time `until`, to compare on resuming."""

    def separated(self) -> tuple[list[tuple["Field", "Formula"]], "Field | None"]:
        """The pairs (phi, psi) and the remainder r, or None, in field = sum phi(x) psi(t) + r(x, t)."""
        return ([], self) if self.varies_in_time else ([(self, Formula(self.key, ONE, 1.0))], None)

    def time_parts(self) -> list["Formula"]:
        """The largest known subexpressions that depend on t alone, and not linearly."""
        return []

    def parts_in_u(self, species: int) -> Sequence["Field"]:
        """The largest known subexpressions that depend on the given species alone, and not linearly."""
        return []

    def planes(self, find: PlaneFinder, axis: str, low: float, high: float, most: int) -> list[float]:
        """The switches that `find` locates in (low, high) on an axis; none if there are over `most`."""
        return []

    def frozen(self, time: float, state: Sequence[float]) -> "Field":
        """The steady field that results from fixing t, and u at one value per species."""
        return self

    def scaled(self, factor: float) -> "Field":
        """The field times a number."""
        raise TypeError(f"{self.key} is not a coefficient")

    def with_shape(self, shape: tuple[int, ...]) -> "Field":
        """The field, allowed to return a vector or matrix of the given shape if it is a callable."""
        return self


class Formula(Field):
    """A field given by a formula tree. It knows its switching times, and has its left-hand value at each."""

    is_scalar = is_cheap = True

    def __init__(self, key: str, tree: Node, final_time: float) -> None:
        self.key = key
        self.tree = tree
        self._final_time = final_time
        try:
            self.breakpoints, self._pieces = smooth_pieces(tree, final_time)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        self.varies_in_time, self.is_zero = "t" in tree.variables, tree == ZERO
        self.is_piecewise_constant = not any("t" in piece.variables for piece in self._pieces)
        self._switches, self._programs = np.array(self.breakpoints), dict[int, Program]()
        self._unknowns = unknowns_in(tree) if "u" in tree.variables else {}
        for piece in self._pieces:
            for node in piece.walk():
                if node.op == "undefined" and node.value:
                    raise InputError(node.value)

    @property
    def formula(self) -> "Formula":
        return self

    @property
    def unknowns(self) -> list[int]:
        return sorted(self._unknowns.values())

    @property
    def hides_jumps(self) -> bool:
        return any(node.is_switch and node.is_mixed for node in self.tree.walk())

    @property
    def may_jump_in_space(self) -> bool:
        return any(node.is_step and node.variables & set("xyz") for node in self.tree.walk())

    @property
    def separates_u_from_x(self) -> bool:
        mixed = (node for node in self.tree.walk() if "u" in node.variables and node.variables & set("xyz"))
        return all(node.op in ("add", "mul") for node in mixed)

    @property
    def is_polynomial_in_u(self) -> bool:
        return degree_in_u(self.tree) <= 4

    def may_depend_on(self, variables: str) -> bool:
        return not self.tree.variables.isdisjoint(variables)

    def values(self, x: Array, times: Times | None = None, u: Array | None = None) -> Array:
        if times is None or len(self._pieces) == 1:
            return self._tabulate(0, x, times, u)
        first = int(self._switches.searchsorted(times.origin, side="right"))
        last = int(self._switches.searchsorted(times.end))
        if last <= first:
            return self._tabulate(first, x, times, u)
        piece_of = first + np.searchsorted(self._switches[first:last] - times.origin, times.offsets)
        values = np.empty((len(times.offsets), x.shape[1]))
        for index in np.unique(piece_of):
            rows = piece_of == index
            states = None if u is None else u[..., rows, :]
            values[rows] = self._tabulate(int(index), x, times.select(rows), states)
        return values

    def separated(self) -> tuple[list[tuple[Field, "Formula"]], Field | None]:
        products, remainder = separate(self.tree)
        rest = None if remainder == ZERO else self.with_tree(remainder)
        return [(self.with_tree(phi), self.with_tree(psi)) for phi, psi in products], rest

    def time_parts(self) -> list["Formula"]:
        parts: dict[Node, None] = {}
        pending = [self.tree]
        while pending:
            node = pending.pop()
            if node.variables == {"t"} and node.op != "time":
                parts[node] = None
            elif "t" in node.variables:
                pending.extend(node.args)
        return [self.with_tree(part) for part in parts]

    def parts_in_u(self, species: int) -> list["Formula"]:
        def is_own(node: Node) -> bool:
            return node.variables == {"u"} and set(unknowns_in(node).values()) == {species}

        parts: dict[Node, None] = dict.fromkeys([self.tree] * is_own(self.tree))
        pending = [self.tree] * (not parts)
        while pending:
            node = pending.pop()
            own = list(filter(is_own, node.args))
            parts |= dict.fromkeys([rebuild(node, own)] if own and node.op in ("add", "mul") else own)
            pending.extend(arg for arg in node.args if "u" in arg.variables and arg not in own)
        return [self.with_tree(part) for part in parts if linear_parts(part) is None]

    def planes(self, find: PlaneFinder, axis: str, low: float, high: float, most: int) -> list[float]:
        try:
            places = find(self.tree, axis, low, high)
        except InputError:  # too many even to list
            return []
        return places if len(places) <= most else []

    def frozen(self, time: float, state: Sequence[float]) -> "Formula":
        return self.with_tree(frozen(self.tree, time, state))

    def fingerprint(self, until: float) -> str:
        count = int(self._switches.searchsorted(until))
        text = repr(([f"{t:.12e}" for t in self.breakpoints[:count]], self._pieces[: count + 1]))
        return sha256(text.encode()).hexdigest()

    def scaled(self, factor: float) -> "Formula":
        return self.with_tree(multiply(constant(factor), self.tree))

    def with_tree(self, tree: Node) -> "Formula":
        """A formula with the given tree, and with this one's key and final time."""
        return self if tree == self.tree else Formula(self.key, tree, self._final_time)

    def _tabulate(self, piece: int, x: Array, times: Times | None, u: Array | None) -> Array:
        """The values of the formula on that piece of time, block by block."""
        values = np.empty((1 if times is None else len(times.offsets), x.shape[1]))
        if (tree := self._pieces[piece]).op == "const":
            values.fill(tree.value)
            return values
        program = self._programs[piece] = self._programs.get(piece) or Program(tree)
        width = max(_BLOCK // max(len(values), 1), _LEAST_WIDTH)
        height = _BLOCK // max(min(width, x.shape[1]), 1)
        for top, left in product(range(0, len(values), height), range(0, x.shape[1], width)):
            rows, block = slice(top, top + height), slice(left, left + width)
            variables: dict[str | int, Array] = {"x": x[0, block], "y": x[1, block], "z": x[2, block]}
            for name, species in self._unknowns.items():
                assert u is not None
                own = u[species] if u.ndim == 3 else u
                variables[name] = own[rows if len(own) > 1 else slice(None), block]
            column = times and Times(times.origin, times.offsets[rows, None], times.end)
            values[rows, block] = program(column, variables)
        return values


@dataclass(frozen=True)
class PythonFunction(Field):
    """A callable f(x), f(x, t) or g(x, t, u), with x of shape (3, n) and t strictly between breakpoints.

    With named species, u is a dictionary. A vector or matrix `shape` is evaluated at one time only.
    """

    key: str
    function: Callable[..., Any]
    varies_in_time: bool
    shape: tuple[int, ...] = ()
    species: tuple[str, ...] = ()  # the names of all, if it takes u
    factor: float = 1.0  # on what it returns
    has_local_time = False

    @property
    def unknowns(self) -> list[int]:
        return list(range(len(self.species)))

    def values(self, x: Array, times: Times | None = None, u: Array | None = None) -> Array:
        count = x.shape[1]
        if times is None or not self.varies_in_time:
            return self._call(x).reshape(-1, count) if count else np.empty((1, 0))
        if not count:
            return np.empty((len(times.offsets), 0))
        rows = [self._call(x, t, *self._state(u, row)) for row, t in enumerate(times.inside().tolist())]
        return np.array(rows).reshape(-1, count)

    def _state(self, u: Array | None, row: int) -> tuple[Any, ...]:
        if not self.species:
            return ()
        assert u is not None
        each = np.array(np.broadcast_to(u[..., row, :], (len(self.species), u.shape[-1])))
        return (dict(zip(self.species, each, strict=True)) if self.species[0] else each[0],)

    def frozen(self, time: float, state: Sequence[float]) -> Field:
        def function(x: Array) -> Array:
            each = np.repeat(np.array(state, dtype=float)[:, None], x.shape[1], axis=1)
            u = dict(zip(self.species, each, strict=False)) if any(self.species) else each[0]
            return self.function(x, time, *[u] * bool(self.species))

        return replace(self, function=function, varies_in_time=False, species=()) if self.changes else self

    def scaled(self, factor: float) -> Field:
        return replace(self, factor=factor * self.factor)

    def with_shape(self, shape: tuple[int, ...]) -> Field:
        return replace(self, shape=shape)

    def fingerprint(self, until: float) -> str:
        return "python " + getattr(self.function, "__qualname__", type(self.function).__name__)

    def _call(self, x: Array, *others: Any) -> Array:
        try:
            with np.errstate(all="ignore"):
                returned = self.function(x.copy(), *others)
                result = None if _holds_ufl_field(returned) else np.asarray(returned, dtype=float)
        except Exception as error:
            raise InputError(f"{self.key}: the function raised {type(error).__name__}: {error}") from error
        if result is None:
            raise InputError(
                f"{self.key}: the function returned UFL; return plain numbers for the points x, or give "
                "steady UFL in place of the function"
            )
        count, result = x.shape[1], result if self.factor == 1 else self.factor * result
        if result.shape in ((), (count,)):
            return np.broadcast_to(result, (count,))
        if self.shape and result.shape == (*self.shape, count):
            return result
        expected = (*self.shape, count)
        raise InputError(f"{self.key}: the function returned shape {result.shape}; return {expected}")


def _holds_ufl_field(value: Any) -> bool:
    """Whether the value is or contains UFL other than one constant. Making numbers of it may never end."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(hasattr(entry, "ufl_shape") for entry in value.flat)
    if isinstance(value, list | tuple):
        return any(map(_holds_ufl_field, value))
    if operands := getattr(value, "ufl_operands", None):
        return _holds_ufl_field(operands)
    return hasattr(value, "ufl_function_space") or (operands == () and not value.is_cellwise_constant())


@dataclass(frozen=True, eq=False)
class UflExpression(Field):
    """A steady field given as a UFL expression or DOLFINx function on the user's own mesh."""

    key: str
    expression: Any
    needs_mesh = True

    def fingerprint(self, until: float) -> str:
        return "ufl"

    def scaled(self, factor: float) -> Field:
        return UflExpression(self.key, factor * self.expression)


class Evaluable(Protocol):
    """What can be evaluated like a `Field`, with a row per time and a column per point."""

    @property
    def key(self) -> str: ...

    @property
    def breakpoints(self) -> Sequence[float]: ...

    def values(self, x: Array, times: Times | None = None, u: Array | None = None) -> Array: ...


def formulas_among(fields: Iterable[Field | None]) -> list[Formula]:
    return [field.formula for field in fields if field and field.formula]


def composed(
    key: str, parts: Sequence[Field], combine: Callable[..., Array], species: tuple[str, ...] = ()
) -> PythonFunction:
    """Wraps combine(x, times, u) as a callable field. It is steady if `parts` are and no species is named."""

    def function(x: Array, t: float | None = None, u: Any = None) -> Array:
        states = None if u is None else np.array(list(u.values()) if isinstance(u, dict) else [u])[:, None]
        return combine(x, single_time(t), states)

    return PythonFunction(key, function, bool(species) or any(part.changes for part in parts), (), species)


def require_finite(key: str, values: Array, x: Array, times: Times | None = None) -> None:
    """Raises an InputError naming the key, place and time if any of values[time, point] is not finite."""
    if np.isfinite(values.sum()):
        return
    row, column = np.unravel_index(np.argmax(np.nan_to_num(np.abs(values), nan=np.inf)), values.shape)
    places = [] if x is ORIGIN else ["x = (" + ", ".join(f"{c:g}" for c in x[:, column]) + ")"]
    if times is not None:
        places.append(f"t = {times.origin + times.offsets[row]:.9g}")
    where = " at " + ", ".join(places) if places else ""
    raise InputError(f"{key} is not finite{where}; bound it, or switch it off there with H or where")


def finite_values(field: Evaluable, x: Array, times: Times | None, u: Array | None = None) -> Array:
    values = field.values(x, times, u)
    require_finite(field.key, values, x, times)
    return values
