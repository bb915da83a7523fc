"""Draws a problem in the balance form from its seed."""

from dataclasses import replace

from scripts.audit.balance.description import Balance
from scripts.audit.balance.drawing_walls import draw_course, draw_reservoirs, draw_walls
from scripts.audit.balance.parts import Fading, Kinetics, Trap, Wall
from scripts.audit.chance import Chance
from scripts.audit.description import SHAPES, Switch, Transfer
from scripts.audit.drawing_space import draw_diffusion, draw_flow, draw_grid, draw_tensor

# One slow problem must not stall the run. It is refused instead.
_MOST_STEPS = 5000
# By dimension, for all species together. The reference makes some thousand dense solves.
_MOST_NODES = {1: 64, 2: 100, 3: 125}
_MOST_GRADING = 30.0
# Beyond it, the transform has poles that the contours do not enclose.
_MOST_PECLET = 12.0
# From this seed on, coefficients change with t. Their reference costs 20 times as much, and has 7 digits.
FIRST_FADING = 10_000


def draw(seed: int) -> Balance:
    """One in ten is *plain*: it has nothing in which the two forms differ."""
    chance = Chance(seed)
    is_fading = seed >= FIRST_FADING
    is_plain = chance.happens(0.1) and not is_fading
    dimension = chance.pick(*(0,) * (not is_plain), *(1,) * 10, 2, 2, 2, 3, 3)
    has_drift = dimension > 0 and not (is_plain or is_fading) and chance.happens(0.25)
    has_partner = not is_plain and chance.happens(0.15)
    problem = Balance(
        seed,
        alpha=_draw_alpha(chance),
        final_time=chance.pick(1.0, *(chance.spread(1e-6, 1e9),) * 2),
        size=chance.pick(1.0, chance.spread(1e-9, 1e9)),
        has_formula_regions=True,
        traits=["plain"] * is_plain,
    )
    problem.kinetics = (Kinetics(alpha=problem.alpha),) * 2
    # One speed has other units in regions of other orders, so it matters in both only if T is near 1.
    if has_drift and chance.happens(0.6):
        problem.final_time = chance.spread(0.1, 10)
    if dimension:
        most_nodes = _MOST_NODES[dimension] // (1 + (has_partner or is_fading))
        _draw_mesh(problem, chance, dimension, most_nodes, not has_drift)
    if not is_plain:
        _draw_kinetics(problem, chance)
        _draw_losses_and_partition(problem, chance)
    _draw_capacity(problem, chance)
    if dimension:
        _draw_transport(problem, chance, has_drift)
        draw_walls(problem, chance, is_plain)
        if not is_plain and chance.happens(0.5):
            draw_reservoirs(problem, chance)
    _draw_data(problem, chance, is_plain)
    _draw_solver(problem, chance)
    if has_partner:
        _draw_partner(problem, chance)
    if is_fading:
        _draw_fading(problem, chance)
    return problem


def _draw_fading(problem: Balance, chance: Chance) -> None:
    def share() -> float:
        return float(chance.pick(1, -1) * chance.between(0.05, 0.35))

    rate = chance.spread(0.3, 100) / problem.final_time
    problem.fading = Fading(rate, *chance.pick((share(), 0.0), (0.0, share()), *((share(), share()),) * 2))
    problem.relative_tolerance = max(problem.relative_tolerance, 10 ** -chance.between(3, 5))
    changing = ["diffusion"] * bool(problem.fading.of_diffusion) + ["rates"] * bool(problem.fading.of_rates)
    problem.traits.append(f"fading {' and '.join(changing)}")


def _draw_alpha(chance: Chance) -> float:
    return chance.pick(0.1, 1.0, 1.0, 1.0, *(round(chance.between(0.1, 0.99), 3),) * 6)


def _draw_mesh(problem: Balance, chance: Chance, dimension: int, most_nodes: int, may_turn: bool) -> None:
    draw_grid(problem, chance, dimension, most_nodes)
    assert problem.grid
    # A sheared side has no name by which a reservoir could take it.
    gradings = tuple(min(max(one, 1 / _MOST_GRADING), _MOST_GRADING) for one in problem.grid.gradings)
    problem.grid = replace(problem.grid, shear=0.0, gradings=gradings)
    problem.traits = [trait.split()[0] for trait in problem.traits if trait != "sheared"]
    if may_turn and dimension < 3 and chance.happens(0.25):
        problem.symmetry = chance.pick("cylindrical", *("spherical",) * (2 * (dimension == 1)))
        problem.traits.append(problem.symmetry)


def _draw_kinetics(problem: Balance, chance: Chance) -> None:
    end = problem.final_time

    def decay() -> float:
        return chance.pick(0.0, 0.0, chance.spread(1e-6, 0.1), *(chance.spread(0.1, 1e3),) * 2) / end

    def traps(alpha: float) -> tuple[Trap, ...]:
        orders = [round(chance.between(0.05, 0.95), 3) for _ in range(chance.pick(0, 1, 1, 2) * (alpha == 1))]
        return tuple(
            Trap(
                order,
                chance.spread(1e-2, 30) * end ** (order - 1),
                chance.pick(0.0, chance.spread(1e-2, 1e3)) / end,
            )
            for order in orders
        )

    part = rest = Kinetics(alpha=problem.alpha, decay=decay(), traps=traps(problem.alpha))
    if problem.grid and chance.happens(0.6):
        alpha = chance.pick(problem.alpha, _draw_alpha(chance), _draw_alpha(chance))
        part = Kinetics(alpha=alpha, decay=chance.pick(rest.decay, decay()), traps=traps(alpha))
    problem.kinetics = (rest, part)
    if fastest := max(rest.decay, part.decay):
        problem.traits.append(f"decay {fastest * end:.0e}" + " by region" * (rest.decay != part.decay))
    if every := rest.traps + part.traps:
        tempered = "tempered " * any(trap.tempering for trap in every)
        problem.traits.append(f"{tempered}traps" + " by region" * (rest.traps != part.traps))


def _draw_losses_and_partition(problem: Balance, chance: Chance) -> None:
    if chance.happens(0.2):
        problem.reaction = chance.spread(1e-2, 1e2) / problem.final_time
        problem.traits.append("reaction")
    if problem.grid and chance.happens(0.1):
        problem.part_reaction = chance.spread(1e-1, 1e3) / problem.final_time
        problem.traits.append("reaction in a part")
    if problem.grid and chance.happens(0.3):
        problem.partition = chance.spread(0.03, 100)
        problem.traits.append(f"partition {problem.partition:.0e}")


def _draw_capacity(problem: Balance, chance: Chance) -> None:
    if chance.happens(0.4):
        problem.capacity = chance.spread(0.1, 10)
        problem.capacity_contrast = chance.pick(1.0, chance.spread(1e-2, 1e2)) if problem.grid else 1.0
        problem.traits.append(f"capacity, contrast {problem.capacity_contrast:.0e}")


def _draw_transport(problem: Balance, chance: Chance, has_drift: bool) -> None:
    assert problem.grid
    thinness = (min(problem.grid.sides) / problem.length) ** 2
    draw_diffusion(problem, chance, thinness * chance.pick(chance.spread(1e-2, 10), chance.spread(1e-4, 1e3)))
    least = draw_tensor(problem, chance) * problem.diffusion
    # The part keeps the pace of the rest, whatever its order.
    problem.contrast = problem.final_time ** (problem.alpha - problem.kinetics[1].alpha)
    if chance.happens(0.4):
        contrast = chance.spread(1e-3, 1e2)
        problem.contrast *= contrast
        problem.traits.append(f"contrast {contrast:.0e}")
    if has_drift:
        peclet = chance.spread(0.3, min(_MOST_PECLET, 2 * problem.grid.counts[0] * problem.grid.degree))
        draw_flow(problem, chance, peclet, least * min(problem.contrast * problem.partition, 1))


def _draw_data(problem: Balance, chance: Chance, is_plain: bool) -> None:
    grid, end = problem.grid, problem.final_time
    shapes = ["one", *SHAPES] if grid else ["one"]
    if chance.happens(0.55):
        problem.initial = {chance.pick(*shapes): problem.size * chance.pick(1, 1, -0.5)}
    # A built-in interval would move a node onto the point.
    if grid and (problem.dimension > 1 or grid.given_as != "shape"):
        shapes += ["point"] * 3
    is_fed = any(
        wall.value if isinstance(wall, Wall) else wall.initial or wall.supply
        for wall in problem.walls.values()
    )
    if chance.happens(0.35) or not (problem.initial or is_fed):
        shape, is_supply = chance.pick(*shapes), is_plain or chance.happens(0.8)
        size = problem.size * problem.capacity / end * (problem.volume / 10 if shape == "point" else 1)
        for onset in draw_course(chance, end, size, is_amount=True, may_fade=False):
            problem.switches.append(
                Switch(onset.time, onset.power, onset.size * end**onset.power, shape, is_supply)
            )
        problem.traits.append("point " * (shape == "point") + ("supply" if is_supply else "source"))


def _draw_solver(problem: Balance, chance: Chance) -> None:
    problem.relative_tolerance = 10 ** -chance.between(2, 7)
    lowest = 3 if problem.relative_tolerance > 1e-3 else 4 if problem.relative_tolerance > 1e-5 else 6
    problem.solver = {
        "order": chance.pick("auto", "auto", lowest + chance.below(9 - lowest)),
        "norm": chance.pick("max", "max", "l2"),
        "space_check": False,
        "max_steps": _MOST_STEPS,
    }


def _draw_partner(problem: Balance, chance: Chance) -> None:
    """A second species of its own order, in an exchange that keeps the amount."""
    end = problem.final_time
    partner = replace(problem, alpha=_draw_alpha(chance), drift=None, initial={}, switches=[], traits=[])
    _draw_kinetics(partner, chance)
    partner.capacity *= chance.pick(1, chance.spread(0.3, 10))
    partner.capacity_contrast = 1.0
    partner.reaction = partner.part_reaction = partner.diffusion = 0.0
    partner.walls, partner.tensor, partner.contrast = {}, None, 1.0
    if problem.grid and chance.happens(0.6):
        _draw_transport(partner, chance, has_drift=False)
        partner.walls = {side: Wall(chance.pick("neumann", "neumann", "dirichlet")) for side in problem.sides}
    if chance.happens(0.5):
        partner.initial = {
            chance.pick(*SHAPES) if problem.grid else "one": problem.size * chance.between(0, 1)
        }
    contrast, transfers = chance.pick(1.0, chance.spread(1e-2, 10)) if problem.grid else 1.0, []
    for giver, taker in ((0, 1), (1, 0))[: chance.pick(1, 2, 2, 2)]:
        rate = chance.pick(chance.spread(0.1, 10), chance.spread(10, 1e3)) / end
        transfers += [Transfer(giver, (giver,), rate, contrast), Transfer(taker, (giver,), -rate, contrast)]
    problem.partners, problem.transfers = [partner], transfers
    alphas = " and ".join(dict.fromkeys(str(one.alpha) for one in partner.kinetics))
    problem.traits.append(f"exchange with a species of alpha {alphas}" + " at rest" * (not partner.walls))
