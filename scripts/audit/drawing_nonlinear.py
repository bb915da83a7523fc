"""Draws nonlinear terms, with data that lead the solution to where they matter."""

from scripts.audit.chance import Chance
from scripts.audit.description import Draw, NonlinearTerm, Switch
from scripts.audit.drawing_space import draw_boundaries, draw_diffusion, draw_grid


def draw_manufactured(problem: Draw, chance: Chance) -> None:
    """For any alpha and tolerance. The switches are left to the caller."""
    if chance.happens(0.6):
        draw_grid(problem, chance, 1, 130, least_degree=2)
        draw_diffusion(problem, chance, chance.spread(1e-4, 1e4))
    problem.is_manufactured = True
    problem.reaction = problem.rate * chance.pick(0, chance.spread(1e-2, 1e4))
    problem.initial = {"one": problem.size * chance.pick(0, 1, -0.5)}
    profile = chance.pick("bistable", "sine")
    problem.nonlinear = NonlinearTerm(profile, problem.rate * chance.spread(0.1, 8) ** problem.alpha)
    problem.traits.append(f"manufactured {profile}")


def draw_non_monotone(problem: Draw, chance: Chance) -> None:
    """Over a short run anything may happen. A long one is closed, and led to a stable state."""
    problem.alpha = max(problem.alpha, round(chance.between(0.25, 0.6), 3))
    profile, is_long = chance.pick("logistic", "bistable", "sine", "spell"), chance.happens(0.5)
    if dimension := chance.pick(0, 0, 0, 1, 1, 1, 2, 3):
        _draw_small_space(problem, chance, dimension, 27, is_closed=is_long)
    duration = chance.spread(10, 1000) if is_long else chance.spread(0.5, 10)  # in the term's own time
    rate = problem.rate * duration**problem.alpha
    centre, width = 0.0, 1.0
    if profile == "logistic":
        start, push = chance.spread(0.01, 1.5), chance.between(0, 0.5)
    elif profile == "spell":
        centre, width = chance.between(0.1, 0.9), min(chance.between(0.5, 4) / duration, 0.2)
        start, push = chance.between(0.1, 1), chance.between(0.02, 0.5)
    else:
        start = chance.pick(-1, 1) * chance.spread(0.02, 1.2)
        # The term can hold back 0.385 if bistable, and 1 / pi if a sine. Beyond that u leaves its well.
        is_held = chance.happens(0.5) or (profile == "sine" and is_long)
        push = chance.pick(-1, 1) * (chance.between(0, 0.2) if is_held else chance.between(0.5, 1.5))
    problem.nonlinear = NonlinearTerm(profile, rate, centre, width, chance.happens(0.2))
    problem.initial = {"one": start * problem.size}
    if dimension:
        problem.initial["ramp"] = start * problem.size * chance.between(-0.5, 0.3 if is_long else 1)
    if chance.happens(0.6):
        time = problem.final_time * chance.pick(0.0, chance.between(0.3, 0.9))
        problem.switches = [Switch(time, 0, push * rate * problem.size, "one")]
    problem.traits.append(f"{profile} for {duration:.0e}")


def draw_narrow(problem: Draw, chance: Chance) -> None:
    """A steady source drives u over a range of about its size, with a bump or a dip of g on the way."""
    # Behind a bump u leaps within (width / height)^(1 / alpha), which for small alpha is ill-conditioned.
    problem.alpha = max(problem.alpha, round(chance.between(0.5, 0.8), 3))
    if dimension := chance.pick(0, 0, 0, 0, 0, 1, 1, 2):
        _draw_small_space(problem, chance, dimension, 10, is_closed=chance.happens(0.5))
    sign, start = chance.pick(1, 1, -1), chance.pick(0, 0, chance.between(-1, 1))
    height, words = chance.pick(
        (chance.between(1.2, 4), "narrow barrier"),
        (chance.between(0.05, 0.7), "narrow bump"),
        (-chance.spread(0.05, 2), "narrow dip"),
    )
    centre, width = start + sign * chance.between(0.1, 0.8), chance.spread(1e-3, 5e-2)
    problem.nonlinear = NonlinearTerm(
        chance.pick("gaussian", "gaussian", "lorentzian"),
        sign * height * problem.rate,
        centre,
        width,
        chance.happens(0.2),
    )
    problem.initial = {"one": start * problem.size}
    time = problem.final_time * chance.pick(0.0, 0.0, chance.between(0.02, 0.3))
    problem.switches = [Switch(time, 0, sign * problem.rate * problem.size, "one")]
    problem.traits.append(f"{words} {width:.0e}")


def _draw_small_space(
    problem: Draw, chance: Chance, dimension: int, most_nodes: int, is_closed: bool
) -> None:
    draw_grid(problem, chance, dimension, most_nodes)
    draw_diffusion(problem, chance, chance.spread(1e-3, 3 if is_closed else 0.3))
    if is_closed:
        problem.left = problem.rest = "neumann"
    else:
        draw_boundaries(problem, chance)
