"""Moves terms between the reaction and the nonlinear term g, to where they are solved best."""

from dataclasses import replace

from app.problem.equations import Material
from app.problem.fields import Formula, UflExpression, composed
from app.problem.formula import tree
from app.problem.formula.separate import linear_parts
from app.problem.times import Array, Times


def is_linear(material: Material) -> bool:
    """Whether g is linear in the species with steady factors, and `without_g` can take it apart."""
    g, reaction, source = material.nonlinear, material.reaction, material.source
    if g.is_zero or not isinstance(g, Formula):
        return g.is_zero and not reaction.varies_in_time
    if (parts := linear_parts(g.tree)) is None or not isinstance(reaction, Formula):
        return False
    is_steady = not any("t" in factor.variables for key, factor in parts.items() if key is not None)
    has_room = parts.get(None, tree.ZERO) == tree.ZERO or isinstance(source, Formula)
    return is_steady and has_room and not reaction.varies_in_time


def without_g(material: Material, species: int) -> Material:
    """A linear g as part of that species' reaction and source, and as its coupling to the others."""
    g, reaction, source = material.nonlinear, material.reaction, material.source
    if g.is_zero:
        return material
    assert isinstance(g, Formula) and isinstance(reaction, Formula)
    parts = linear_parts(g.tree) or {}
    own, free = (parts.pop(key, tree.ZERO) for key in (species, None))
    if free != tree.ZERO:
        assert isinstance(source, Formula)
        source = (g if source.is_zero else source).with_tree(tree.subtract(source.tree, free))
    return replace(
        material,
        nonlinear=g.with_tree(tree.ZERO),
        reaction=(g if reaction.is_zero else reaction).with_tree(tree.add(reaction.tree, own)),
        source=source,
        coupling=tuple((other, g.with_tree(part)) for other, part in parts.items() if other is not None),
    )


def with_steady_reaction(material: Material, species: int, names: tuple[str, ...]) -> Material:
    """A reaction that changes with t as part of g, which is followed along the run."""
    g, reaction = material.nonlinear, material.reaction
    if not reaction.varies_in_time:
        return material
    assert not isinstance(g, UflExpression) and not isinstance(reaction, UflExpression)
    none, named = Formula(reaction.key, tree.ZERO, 1.0), reaction if g.is_zero else g
    if isinstance(g, Formula) and isinstance(reaction, Formula):
        assert isinstance(named, Formula)
        u = tree.unknown(species if names[0] else "u")
        both = named.with_tree(tree.add(g.tree, tree.multiply(reaction.tree, u)))
        return replace(material, reaction=none, nonlinear=both)

    def values(x: Array, times: Times, u: Array) -> Array:
        return (g.values(x, times, u) + reaction.values(x, times) * u[species])[0]

    return replace(material, reaction=none, nonlinear=composed(named.key, [g, reaction], values, names))
