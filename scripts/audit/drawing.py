"""Draws a problem from its seed."""

from dataclasses import replace

from scripts.audit.chance import Chance
from scripts.audit.description import SHAPES, Draw, Switch
from scripts.audit.drawing_models import draw_model
from scripts.audit.drawing_nonlinear import draw_manufactured, draw_narrow, draw_non_monotone
from scripts.audit.drawing_space import draw_grid, draw_operator, draw_pocket, draw_stiff_walls
from scripts.audit.drawing_species import (
    LEAST_INTEGRATED_ALPHA,
    draw_changes,
    draw_exchange_by_region,
    draw_linear_coupling,
    draw_mass_action,
    draw_partners,
    draw_units,
)

# One slow problem must not stall the run. It is refused instead.
_MOST_STEPS = 5000
_MOST_NODES = 350
# Problems that grow far beyond 1e6, which it is right to solve and right to refuse.
_RUNAWAY_SHARE = 0.004
# From this seed on, each problem has alpha = 1, further terms, a capacity, a symmetry or a supply.
FIRST_WITH_MODELS = 900
# From this seed on, each problem has several species or a coefficient that changes.
FIRST_WITH_SPECIES = 4000
# From this seed on, species differ in their units.
_FIRST_WITH_UNITS = 5000
# From this seed on, each even seed is an exchange between species that differs by region.
_FIRST_WITH_REGIONAL_EXCHANGE = 5300
_MOST_INTEGRATED_NODES = 36


def draw(seed: int) -> Draw:
    chance = Chance(seed)
    is_runaway = chance.happens(_RUNAWAY_SHARE)
    shares = {_draw_linear: 11, _draw_with_stiff_walls: 2, _draw_with_pocket: 2, _draw_nonlinear: 5}
    family = chance.pick(*(family for family, share in shares.items() for _ in range(share)))
    problem = Draw(
        seed,
        alpha=chance.pick(0.05, 0.99, *(round(chance.between(0.05, 0.99), 3),) * 6),
        final_time=chance.pick(1.0, *(chance.spread(1e-6, 1e9),) * 2),
        size=chance.pick(1.0, chance.spread(1e-9, 1e9)),
    )
    has_model = seed >= FIRST_WITH_MODELS
    if has_model and chance.happens(0.3):
        problem.alpha = chance.pick(1.0, 1.0, 1.0, 1.0, 0.9999)
    if seed >= _FIRST_WITH_REGIONAL_EXCHANGE and seed % 2 == 0:
        _draw_regional_exchange(problem, chance)
        return problem
    if seed >= FIRST_WITH_SPECIES:
        _draw_coupled_or_changing(problem, chance)
        if seed >= _FIRST_WITH_UNITS and problem.partners:
            draw_units(problem, chance)
        return problem
    if is_runaway:
        _draw_with_pocket(problem, chance, is_runaway=True)
    else:
        family(problem, chance)
    if has_model:
        draw_model(problem, chance)
    return problem


def _draw_linear(problem: Draw, chance: Chance) -> None:
    problem.reaction = problem.rate * chance.pick(
        0, 0, chance.spread(1e-2, 1e4), -(chance.spread(0.05, 11) ** problem.alpha)
    )
    if problem.reaction < 0:
        problem.traits.append("negative reaction")
    if dimension := chance.pick(0, 0, 1, 1, 1, 1, 2, 2, 2, 3, 3):
        draw_grid(problem, chance, dimension, _MOST_NODES)
        draw_operator(problem, chance)
    _draw_data(problem, chance)
    _draw_solver(problem, chance)
    is_mild = -problem.reaction < 0.7 * problem.rate and 0.3 < problem.alpha < 0.7
    if is_mild and problem.solver["weights"] != "geometric" and chance.happens(0.3):
        problem.solver["growth"] = "restart"
    if chance.happens(0.2):
        _hide_breakpoints(problem, chance)


def _draw_with_stiff_walls(problem: Draw, chance: Chance) -> None:
    """Elements magnify most in 2D and 3D beside stiff walls, and errors near the bound at small alpha."""
    problem.alpha = round(chance.between(0.05, 0.3), 3)
    draw_grid(problem, chance, chance.pick(2, 3, 3, 3), _MOST_NODES // 2)
    draw_stiff_walls(problem, chance)
    # The short steps that rough data or a tight tolerance force would end before the walls act.
    for time in _draw_times(problem.final_time, chance)[:2]:
        size = problem.size * problem.rate * chance.pick(-1, 1) * chance.spread(0.3, 2)
        problem.switches.append(Switch(time, 0, size, chance.pick("one", "one", "one", *SHAPES)))
    _draw_solver(problem, chance, most_digits=4)


def _draw_with_pocket(problem: Draw, chance: Chance, is_runaway: bool = False) -> None:
    if is_runaway:
        problem.alpha = round(chance.between(0.9, 0.99), 3)
    draw_grid(problem, chance, chance.pick(1, 1, 1, 2, 2, 3), _MOST_NODES)
    draw_pocket(problem, chance, is_runaway)
    _draw_data(problem, chance)
    _draw_solver(problem, chance)


def _draw_nonlinear(problem: Draw, chance: Chance) -> None:
    chance.pick(draw_manufactured, *(draw_non_monotone, draw_narrow) * 2)(problem, chance)
    if problem.is_manufactured:
        problem.switches = [
            Switch(time, _draw_power(chance), problem.size * chance.pick(-0.5, 0.5), "one")
            for time in _draw_times(problem.final_time, chance)
        ]
    # The integrator costs too much beyond 6 digits.
    _draw_solver(problem, chance, most_digits=9 if problem.is_manufactured else 6)
    if problem.solver["strategy"] == "split":  # which is for linear problems
        problem.solver["strategy"] = "shift"


def _draw_coupled_or_changing(problem: Draw, chance: Chance) -> None:
    kind = chance.pick("modal", "modal", "modal", "orders", "orders", "mass action", *("changing",) * 3)
    partners = {
        "modal": chance.pick(1, 1, 1, 2, 3, 9),
        "changing": chance.pick(0, 0, 0, 1),
    }.get(kind, chance.pick(1, 1, 2))
    is_modal, dimension = kind == "modal", chance.pick(0, 0, 1, 1, 1, 1, 2, 2, 3)
    if not is_modal:
        problem.alpha = max(problem.alpha, round(chance.between(LEAST_INTEGRATED_ALPHA, 0.6), 3))
    problem.reaction = problem.rate * chance.pick(0, 0, chance.spread(1e-2, 1e2))
    if dimension:
        draw_grid(
            problem,
            chance,
            dimension,
            (_MOST_NODES if is_modal else _MOST_INTEGRATED_NODES) // (partners + 1),
        )
        draw_operator(problem, chance)
    _draw_data(problem, chance)
    if not is_modal and problem.left == "dirichlet":  # the integrator knows only the value 0
        problem.switches = [s for s in problem.switches if s.shape != "boundary"]
        problem.initial = problem.initial or {"one": problem.size}
    if is_modal and chance.happens(0.4):
        draw_model(problem, chance)
    draw_partners(problem, chance, partners, kind == "orders" or (not is_modal and chance.happens(0.3)))
    if kind == "mass action":
        draw_mass_action(problem, chance)
    elif partners:
        draw_linear_coupling(problem, chance)
    if kind == "changing":
        draw_changes(problem, chance)
    _draw_solver(problem, chance, most_digits=8 if is_modal else 6)
    if problem.solver["strategy"] == "split" and not problem.is_modal:
        problem.solver["strategy"] = "shift"
    for partner in problem.partners:
        partner.solver = problem.solver


def _draw_regional_exchange(problem: Draw, chance: Chance) -> None:
    partners = chance.pick(1, 1, 1, 2, 3)
    draw_grid(problem, chance, chance.pick(1, 1, 1, 1, 2, 2, 3), _MOST_NODES // (partners + 1))
    draw_operator(problem, chance)
    _draw_data(problem, chance)
    draw_partners(problem, chance, partners, has_own_orders=False)
    draw_exchange_by_region(problem, chance)
    if chance.happens(0.25):
        draw_units(problem, chance)
    _draw_solver(problem, chance, most_digits=6)
    for partner in problem.partners:
        partner.solver = problem.solver


def _draw_data(problem: Draw, chance: Chance) -> None:
    stiffness = max(problem.rate, problem.reaction)
    if grid := problem.grid:
        across = problem.length if problem.rest == "neumann" else min(grid.sides)
        stiffness = max(stiffness, problem.diffusion * min(problem.contrast, 1) / across**2)
    if size := chance.pick(0, 0, 1, -0.5):
        problem.initial = {chance.pick(*SHAPES) if grid else "one": size * problem.size}
    for time in _draw_times(problem.final_time, chance):
        shape = chance.pick("one", *SHAPES, "boundary", "boundary") if grid else "one"
        unit = stiffness
        if shape == "boundary":
            flux = (stiffness * problem.diffusion) ** 0.5
            unit = {"dirichlet": 1.0, "neumann": flux, "robin": flux + problem.robin}[problem.left]
        size = problem.size * unit * chance.pick(-1, 1) * chance.spread(0.05, 2)
        problem.switches.append(Switch(time, _draw_power(chance), size, shape))


def _draw_power(chance: Chance) -> float:
    return chance.pick(0, 0, 0, 0, 0.1, 0.5, 1, 2)


def _draw_times(final_time: float, chance: Chance) -> list[float]:
    times = [0.0] if chance.happens(0.7) else []
    for _ in range(chance.pick(1, 1, 2, 3, 4) - (bool(times) and chance.happens(0.5))):
        anywhere, tiny = chance.between(0.02, 0.98), chance.spread(1e-14, 1e-3)
        clustered = times[-1] / final_time + tiny if times else anywhere
        fraction = chance.pick(*(anywhere,) * 5, clustered, clustered, tiny, 1 - tiny, 1.0)
        times.append(final_time * min(fraction, 1.0))
    return times


def _draw_solver(problem: Draw, chance: Chance, most_digits: float = 9) -> None:
    order = chance.pick(1, 2, 3, 4, 5, 6, 7, 8, "auto", "auto")
    if order in (1, 2) and _needs_many_steps(problem):
        order += 2  # the lowest orders would take 100,000 steps
    most_digits = min(most_digits, {1: 2.5, 2: 4, 3: 5.5, 4: 6.5, 5: 8}.get(order, 9))
    problem.relative_tolerance = 10 ** -chance.between(1.5, most_digits)
    is_searched = problem.relative_tolerance > 1e-5 and chance.happens(0.15)
    problem.solver = {
        "order": order,
        "norm": chance.pick("max", "max", "max", "l2"),
        "strategy": chance.pick(*("shift",) * 15, "split", "split", "split", "barrier", "classical"),
        "controller": "search" if is_searched else "predictive",
        "weights": chance.pick("normalized", "normalized", "unit", "geometric"),
        "growth": chance.pick("mittag-leffler", "mittag-leffler", "relative"),
        "space_check": False,
        "max_steps": _MOST_STEPS,
    }


def _needs_many_steps(problem: Draw) -> bool:
    """Whether it is stiff, grows, or is smoothed little by the memory."""
    if problem.alpha > 0.8 or problem.robin * problem.length > 1e3 * problem.diffusion:
        return True
    if problem.partners or problem.changes:
        return True
    if problem.nonlinear or problem.pocket or -problem.reaction > 2**problem.alpha * problem.rate:
        return True
    if not problem.grid:
        return False
    side = min(problem.grid.sides)
    pace = problem.diffusion * max(problem.contrast, 1) / side**2 + problem.part_reaction
    pace += 10 * abs(problem.drift.speed) / side if problem.drift else 0
    return pace > 30 * problem.rate


def _hide_breakpoints(problem: Draw, chance: Chance) -> None:
    if chance.happens(0.5):
        problem.solver["breakpoints"] = "detect"
        problem.traits.append("detected breakpoints")
        return
    # A callable is taken at the nodes, in absolute time: polynomials and plain jumps survive that exactly.
    problem.is_black_box = True
    problem.traits.append("callable data")
    smooth = {"part": "ramp", "signs": "one"}
    problem.switches = [replace(s, power=0, shape=smooth.get(s.shape, s.shape)) for s in problem.switches]
