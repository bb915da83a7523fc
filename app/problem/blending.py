"""Joins the data of two regions into one piecewise field, for the cells that their interface cuts."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from app.errors import InputError
from app.problem.equations import Coefficient, Material, Trapping
from app.problem.fields import Field, Formula, composed
from app.problem.formula.parse import where
from app.problem.formula.tree import ONE, ZERO
from app.problem.times import Array, Times


def blended_material(
    condition: Formula, inside: Material, outside: Material, dimension: int, names: tuple[str, ...]
) -> Material:
    """The material that is `inside` where the condition holds, else `outside`. `names` lists all species."""
    changes: dict[str, Any] = {"where": None}
    for name in (field.name for field in fields(Material) if field.name != "where"):
        first, second = getattr(inside, name), getattr(outside, name)
        if first is second:
            continue
        if name in ("diffusion", "advection"):
            shape = (dimension,) * (2 if name == "diffusion" else 1)
            changes[name] = _blended_coefficient(condition, [first, second], shape, names)
        elif name == "trappings":
            changes[name] = _blended_trappings(condition, first, second)
        elif name == "exact" and None in (first, second):
            changes[name] = None
        else:
            default = condition.with_tree(ONE if name == "capacity" else ZERO)
            changes[name] = blended(condition, first or default, second or default, names)
    return replace(inside, **changes)


def blended(condition: Formula, inside: Field, outside: Field, names: tuple[str, ...] = ()) -> Field:
    """The field where(condition, inside, outside): a formula if both are formulas, else a callable."""
    if (first := inside.formula) and (second := outside.formula):
        is_inherited = first.key.startswith(("equation", "species")) or first.key == condition.key
        return (second if is_inherited else first).with_tree(where(condition.tree, first.tree, second.tree))
    sides = [_without_ufl(condition, side) for side in (inside, outside)]
    return _chosen(condition, inside.key, [[side] for side in sides], (), names)


def _blended_trappings(
    condition: Formula, inside: tuple[Trapping, ...], outside: tuple[Trapping, ...]
) -> tuple[Trapping, ...]:
    def part(trapping: Trapping, is_inside: bool) -> Trapping:
        sides = (trapping.where.tree if trapping.where else ONE, ZERO)
        return trapping._replace(
            where=condition.with_tree(where(condition.tree, *sides[:: 1 if is_inside else -1]))
        )

    if inside == outside:
        return inside
    return (*(part(one, True) for one in inside), *(part(one, False) for one in outside))


def _blended_coefficient(
    condition: Formula, pair: list[Coefficient | None], shape: tuple[int, ...], names: tuple[str, ...]
) -> Coefficient:
    zero = condition.with_tree(ZERO)
    key = next(side.key for side in pair if side)
    sides = [side.entries if side else (zero,) * shape[0] for side in pair]
    if any(side and side.shape is None for side in pair):
        plain = [[_without_ufl(condition, entry) for entry in side] for side in sides]
        return Coefficient(key, (_chosen(condition, key, plain, shape, names),), None)
    if len(sides[0]) != len(sides[1]):
        diagonal = np.eye(shape[0], dtype=bool).ravel()
        sides = [one if len(one) > 1 else tuple(one[0] if on else zero for on in diagonal) for one in sides]
    entries = tuple(blended(condition, first, second, names) for first, second in zip(*sides, strict=True))
    return Coefficient(key, entries, () if len(entries) == 1 else shape)


def _chosen(
    condition: Formula, key: str, sides: list[list[Field]], shape: tuple[int, ...], names: tuple[str, ...]
) -> Field:
    """A callable with the entries sides[0] where the condition holds, and sides[1] elsewhere."""

    def of_side(side: list[Field], x: Array, times: Times | None, u: Array | None) -> Array:
        if len(side) == 1:
            side = [side[0].with_shape(shape)]
        rows = np.concatenate([entry.values(x, times, u) for entry in side])
        if len(rows) == 1 and len(shape) == 2:
            rows = np.eye(shape[0]).reshape(-1, 1) * rows
        return rows.reshape(*shape, -1)

    def values(x: Array, times: Times | None, u: Array | None) -> Array:
        return np.where(condition.values(x)[0] != 0, *(of_side(side, x, times, u) for side in sides))

    entries = [entry for side in sides for entry in side]
    takes_u = any(entry.unknowns for entry in entries)
    return composed(key, entries, values, names * takes_u).with_shape(shape)


def _without_ufl(condition: Formula, field: Field) -> Field:
    if field.needs_mesh:
        raise InputError(
            f"{condition.key}: the region's edge cuts through cells, where {field.key} cannot be UFL; "
            "put the condition into the expression with ufl.conditional, or give it as a formula"
        )
    return field
