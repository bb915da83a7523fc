"""Adds further Caputo terms, capacities, a symmetry and supplies to a drawn problem."""

from dataclasses import replace

from scripts.audit.chance import Chance
from scripts.audit.description import Draw


def draw_model(problem: Draw, chance: Chance) -> None:
    """At least one of them, unless alpha is 1."""
    problem.has_formula_regions = chance.happens(0.5)
    features = [_draw_terms, _draw_capacity, _draw_symmetry, _draw_supplies]
    wanted = [feature for feature in features if chance.happens(0.45)]
    if not [feature for feature in wanted if feature(problem, chance)] and problem.alpha < 1:
        _draw_terms(problem, chance)


def _draw_terms(problem: Draw, chance: Chance) -> bool:
    # The integrator cannot follow the first instants of a small order.
    least = 0.3 if problem.nonlinear and not problem.is_manufactured else 0.02
    strengths = [chance.spread(1e-2, chance.pick(3, 3, 1e3)) for _ in range(chance.pick(1, 1, 2, 4))]
    orders = [round(problem.alpha * chance.between(least, 0.97), 4) for _ in strengths]
    problem.terms = tuple(
        (order, strength * problem.final_time ** (order - problem.alpha))
        for order, strength in zip(orders, strengths, strict=True)
    )
    if sum(strengths) > 10:  # or the solution would hardly move
        problem.capacity /= sum(strengths)
    problem.traits.append(f"{len(orders)} further term(s) of strength {sum(strengths):.0e}")
    return True


def _draw_capacity(problem: Draw, chance: Chance) -> bool:
    # A small capacity speeds up any growth.
    may_grow = problem.reaction < 0 or problem.pocket or problem.nonlinear
    problem.capacity *= chance.spread(1 if may_grow else 0.03, 3 if may_grow else 30)
    is_nodal = problem.nonlinear or problem.is_black_box
    if problem.grid and not problem.is_manufactured and chance.happens(0.7):
        problem.capacity_contrast = chance.spread(1 if may_grow else 1e-4, 1e4)
        problem.has_formula_regions |= bool(is_nodal)
    if problem.dimension == 1 and not is_nodal and chance.happens(0.4):
        problem.capacity_slope = chance.spread(0.3, 30)
    problem.traits.append(f"capacity, contrast {problem.capacity_contrast:.0e}")
    return True


def _draw_symmetry(problem: Draw, chance: Chance) -> bool:
    needs_left = problem.drift and problem.left == "dirichlet"
    if problem.dimension not in (1, 2) or problem.is_manufactured or needs_left:
        return False
    problem.symmetry = chance.pick("cylindrical", *("spherical",) * (2 * (problem.dimension == 1)))
    problem.switches = [switch for switch in problem.switches if switch.shape != "boundary"]
    problem.left = "neumann"
    if not problem.switches and not problem.initial:
        problem.initial = {"one": problem.size}
    problem.traits.append(problem.symmetry)
    return True


def _draw_supplies(problem: Draw, chance: Chance) -> bool:
    if problem.is_manufactured or not problem.switches:
        return False
    # A built-in interval would move a node onto the point.
    has_point = (
        problem.grid and not problem.nonlinear and (problem.dimension > 1 or problem.grid.given_as != "shape")
    )
    per_time = problem.final_time ** (problem.alpha - 1)
    is_left_supplied = problem.left == "neumann" and chance.happens(0.7)
    for index, switch in enumerate(problem.switches):
        if switch.shape == "boundary":
            is_supply = is_left_supplied
        else:
            is_supply = chance.happens(0.7)
            if has_point and chance.happens(0.25):
                switch = replace(switch, shape="point", size=switch.size * problem.volume / 10)
        problem.switches[index] = replace(switch, size=switch.size * per_time**is_supply, is_supply=is_supply)
    words = {
        ("point " if s.shape == "point" else "") + ("supply" if s.is_supply else "source")
        for s in problem.switches
    }
    problem.traits += sorted(words - {"source"})
    return words != {"source"}
