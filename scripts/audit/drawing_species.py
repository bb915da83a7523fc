"""Draws several species and their coupling, and coefficients that change with time."""

from dataclasses import replace
from itertools import pairwise

from scripts.audit.chance import Chance
from scripts.audit.description import SHAPES, Change, Draw, Switch, Transfer

# The least order whose first instants the integrator can follow.
LEAST_INTEGRATED_ALPHA = 0.35


def draw_partners(problem: Draw, chance: Chance, count: int, has_own_orders: bool) -> None:
    """So many further species. They share the first one's mesh, regions and symmetry."""
    for _ in range(count):
        partner = replace(problem, partners=[], initial={}, switches=[], changes=[], traits=[])
        partner.reaction = problem.rate * chance.pick(0, 0, chance.spread(1e-2, 1e2))
        partner.capacity *= chance.pick(1, 1, chance.spread(0.3, 10))
        if has_own_orders:
            partner.alpha = chance.pick(1.0, *(round(chance.between(LEAST_INTEGRATED_ALPHA, 0.99), 3),) * 3)
            partner.capacity *= problem.rate / partner.rate  # keeps the pace
        if problem.grid and chance.happens(0.4):
            partner.diffusion, partner.drift, partner.left, partner.rest = 0.0, None, "neumann", "neumann"
        elif problem.grid and not problem.drift:
            partner.diffusion *= chance.spread(1e-2, 1e1)
            partner.rest = chance.pick(problem.rest, "neumann", "dirichlet")
        shapes = ("one", *SHAPES) if problem.grid else ("one",)
        if chance.happens(0.5):
            partner.initial = {chance.pick(*shapes): problem.size * chance.between(-1, 1)}
        if chance.happens(0.3):
            size = problem.size * problem.rate * chance.between(-2, 2)
            partner.switches = [
                Switch(problem.final_time * chance.between(0, 1), 0, size, chance.pick(*shapes))
            ]
        problem.partners.append(partner)
    if count:
        immobile = sum(not partner.diffusion for partner in problem.partners)
        problem.traits.append(f"{count + 1} species{' of own orders' * has_own_orders}, {immobile} immobile")


def draw_linear_coupling(problem: Draw, chance: Chance) -> None:
    kind = chance.pick("exchange", "exchange", "hub", "chain", "cycle", "signed")
    count, fastest = len(problem.species), chance.pick(10, 10, 1e3, 1e6)
    links = [(0, one) for one in range(1, count)] if kind == "hub" else list(pairwise(range(count)))
    if kind in ("exchange", "hub"):
        links += [link[::-1] for link in links]
    elif kind != "chain":
        links.append((count - 1, 0))
    for giver, taker in links:
        if kind == "signed":  # which conserves nothing, and may swing or grow
            rate = problem.rate * chance.between(-2, 2)
            problem.transfers.append(Transfer(taker, (giver,), rate))
        else:
            rate = problem.rate * chance.pick(chance.spread(0.1, 10), chance.spread(fastest / 100, fastest))
            problem.transfers += [Transfer(giver, (giver,), rate), Transfer(taker, (giver,), -rate)]
    problem.traits.append(
        f"{kind} up to {max(abs(one.rate) for one in problem.transfers) / problem.rate:.0e}"
    )


def draw_exchange_by_region(problem: Draw, chance: Chance) -> None:
    """Transfers that keep the amount, with other rates and capacities in the part than in the rest."""
    kind, count = chance.pick("exchange", "exchange", "hub", "chain", "cycle"), len(problem.species)
    links = [(0, one) for one in range(1, count)] if kind == "hub" else list(pairwise(range(count)))
    if kind in ("exchange", "hub"):
        links += [link[::-1] for link in links]
    elif kind == "cycle":
        links.append((count - 1, 0))
    problem.has_formula_regions, has_own_rates = chance.happens(0.5), chance.happens(0.75)
    for one in problem.species:
        one.has_formula_regions = problem.has_formula_regions
        one.capacity, one.capacity_contrast = chance.spread(0.1, 10), chance.pick(1, chance.spread(1e-2, 1e2))
    for giver, taker in links:
        rate = problem.rate * chance.spread(1, 1e4)
        contrast = chance.pick(0, 1, *(chance.spread(1e-3, 1e2),) * 4) if has_own_rates else 1
        problem.transfers += [
            Transfer(giver, (giver,), rate, contrast),
            Transfer(taker, (giver,), -rate, contrast),
        ]
    problem.traits.append(f"{kind} by region, with {'rates' if has_own_rates else 'capacities'} of its own")


def draw_mass_action(problem: Draw, chance: Chance) -> None:
    """The first two species react, and make the last or grow on each other. All stay positive."""
    last = len(problem.partners)
    kind = chance.pick("binding", "epidemic") if last > 1 else chance.pick("epidemic", "predation", "dimers")
    rate, back = problem.rate * chance.spread(0.3, 4), problem.rate * chance.spread(0.1, 2)
    problem.transfers = [
        Transfer(*one)
        for one in {
            "binding": [
                *((row, (0, 1), rate * sign) for row, sign in ((0, 1), (1, 1), (last, -1))),
                *((row, (last,), back * sign) for row, sign in ((0, -1), (1, -1), (last, 1))),
            ],
            "epidemic": [
                (0, (0, 1), rate),
                (1, (0, 1), -rate),
                (1, (1,), back),
                (last, (1,), -back * (last > 1)),
            ],
            "predation": [(0, (0,), -back), (0, (0, 1), rate), (1, (0, 1), -rate), (1, (1,), back)],
            "dimers": [(0, (0, 0), 2 * rate), (1, (0, 0), -rate), (0, (1,), -2 * back), (1, (1,), back)],
        }[kind]
    ]
    for one in problem.species:
        one.initial = {"one": problem.size * chance.between(0.2, 1)}
        one.switches = [
            replace(s, size=problem.size * problem.rate * chance.between(0, 1), shape="one", is_supply=False)
            for s in one.switches
        ]
    problem.traits.append(kind)


def draw_units(problem: Draw, chance: Chance) -> None:
    """Makes traces of some species, which drive the others by rates that are as much larger."""
    largest = chance.pick(*problem.species)
    for one in problem.species:
        if one is not largest:
            one.unit = chance.pick(chance.spread(1e-4, 1), chance.spread(1e-14, 1e-4))
    problem.traits.append(f"units down to {min(one.unit for one in problem.species):.0e}")


def draw_changes(problem: Draw, chance: Chance) -> None:
    """Of the first species' coefficients."""
    names = ["reaction"]
    if problem.grid:
        names += [chance.pick("diffusion", "diffusion", "diffusion_slope")] * 3
        names += ["robin"] * 3 * ("robin" in (problem.left, problem.rest)) + ["speed"] * 3 * bool(
            problem.drift
        )
    for name in sorted({chance.pick(*names) for _ in range(2)}):
        factor = chance.spread(1e-2, 1e2)
        amount = {
            "reaction": problem.rate * chance.pick(chance.spread(0.1, 1e3), -chance.between(0.1, 1.5)),
            "diffusion": problem.diffusion * (factor - 1),
            "diffusion_slope": chance.spread(0.3, 30),
            "robin": problem.robin * (factor - 1),
            "speed": problem.drift.speed * chance.between(-2, 1) if problem.drift else 0.0,
        }[name]
        course = chance.pick("jump", "jump", "pulse", "ramp", "wave")
        start = problem.final_time * chance.between(0.02, 0.8)
        length = problem.final_time * (
            chance.spread(1e-4, 0.2) if course == "pulse" else chance.spread(0.3, 2)
        )
        problem.changes.append(Change(name, amount, course, start, length))
        problem.traits.append(f"{name} {course}")
