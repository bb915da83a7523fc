"""Moves terms between the reaction and the nonlinear term g, to where they are solved best."""

from dataclasses import replace

from app.problem.equations import Material
from app.problem.fields import Formula, composed, formulas_among
from app.problem.formula import tree
from app.problem.formula.separate import linear_parts
from app.problem.times import Array, Times


def is_linear(material: Material) -> bool:
    """Whether the reaction is steady and g is linear with steady factors, so that `without_g` applies."""
    g, reaction = material.nonlinear, material.reaction
    if g.is_zero or reaction.varies_in_time:
        return not reaction.varies_in_time
    if not (g.formula and reaction.formula) or (parts := linear_parts(g.formula.tree)) is None:
        return False
    is_steady = not any("t" in factor.variables for key, factor in parts.items() if key is not None)
    return is_steady and (parts.get(None, tree.ZERO) == tree.ZERO or material.source.formula is not None)


def without_g(material: Material, species: int) -> Material:
    """The material with its linear g moved into the reaction, the source and the coupling of species."""
    if material.nonlinear.is_zero:
        return material
    g, reaction = formulas_among([material.nonlinear, material.reaction])
    source = material.source
    parts = linear_parts(g.tree) or {}
    own, free = (parts.pop(key, tree.ZERO) for key in (species, None))
    if free != tree.ZERO:
        (source,) = formulas_among([source])
        source = (g if source.is_zero else source).with_tree(tree.subtract(source.tree, free))
    return replace(
        material,
        nonlinear=g.with_tree(tree.ZERO),
        reaction=(g if reaction.is_zero else reaction).with_tree(tree.add(reaction.tree, own)),
        source=source,
        coupling=tuple((other, g.with_tree(part)) for other, part in parts.items() if other is not None),
    )


def with_steady_reaction(material: Material, species: int, names: tuple[str, ...]) -> Material:
    """The material with a time-dependent reaction c moved into the nonlinear term, as g + c u."""
    g, reaction = material.nonlinear, material.reaction
    if not reaction.varies_in_time:
        return material
    none, named = Formula(reaction.key, tree.ZERO, 1.0), reaction if g.is_zero else g
    if g.formula and reaction.formula and named.formula:
        u = tree.unknown(species if names[0] else "u")
        both = tree.add(g.formula.tree, tree.multiply(reaction.formula.tree, u))
        return replace(material, reaction=none, nonlinear=named.formula.with_tree(both))

    def values(x: Array, times: Times, u: Array) -> Array:
        return (g.values(x, times, u) + reaction.values(x, times) * u[species])[0]

    return replace(material, reaction=none, nonlinear=composed(named.key, [g, reaction], values, names))
