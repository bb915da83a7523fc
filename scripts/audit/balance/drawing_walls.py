"""Draws walls, reservoirs, and their data in time."""

from scripts.audit.balance.description import Balance
from scripts.audit.balance.parts import Course, Onset, Reservoir, Wall, pulse
from scripts.audit.chance import Chance


def draw_course(
    chance: Chance, end: float, size: float, is_amount: bool = False, may_fade: bool = True
) -> Course:
    """A step, a pulse or a smooth rise. If it `is_amount`, a short pulse is higher, so that it matters."""
    start = chance.pick(0.0, end * chance.between(0.02, 0.8))
    size *= chance.pick(1, 1, 1, -1) * chance.spread(0.2, 2)
    kind = chance.pick("step", "pulse", "pulse", "power", *("saturating",) * may_fade)
    if kind == "pulse":
        share = chance.pick(chance.between(0.02, 0.19), chance.spread(1e-5, 0.02))
        return pulse(size / share**0.7 if is_amount else size, start, start + share * end)
    if kind == "saturating":
        return Onset(size, start), Onset(-size, start, rate=chance.spread(1, 100) / end)
    power = chance.pick(0.5, 1, 2) if kind == "power" else 0
    return (Onset(size / end**power, start, power),)


def draw_walls(problem: Balance, chance: Chance, is_plain: bool) -> None:
    """Only the left and right walls have data, so that no node has two values."""
    kinds = ("dirichlet", "dirichlet", "neumann", "supply", *("robin",) * (not is_plain))
    lateral = chance.pick("neumann", "neumann", *kinds)
    for side in problem.sides:
        kind, inflow = chance.pick(*kinds) if side in ("left", "right") else lateral, _inflow(problem, side)
        if inflow is None:  # somewhere
            kind = "dirichlet"
        elif inflow:
            kind = chance.pick("supply", "supply", "supply", "dirichlet", kind)
        coefficient = {"robin": _draw_transfer(problem, chance), "supply": inflow or 0.0}.get(kind, 0.0)
        value: Course = ()
        # In the Caputo form, a Neumann value is no supply.
        if side in ("left", "right") and not (is_plain and kind == "neumann") and chance.happens(0.5):
            unit = {"dirichlet": 1.0, "robin": coefficient}.get(kind, _speed(problem))
            is_amount = kind in ("neumann", "supply")
            value = draw_course(chance, problem.final_time, problem.size * unit, is_amount)
        problem.walls[side] = Wall(kind, value, coefficient)
    walls = [wall for wall in problem.walls.values() if isinstance(wall, Wall)]
    words = {"inlet" if wall.type == "supply" and wall.coefficient else wall.type for wall in walls}
    problem.traits.append("/".join(sorted(words)))


def draw_reservoirs(problem: Balance, chance: Chance) -> None:
    """On walls that do not meet each other, and that no drift crosses."""
    assert problem.grid
    choices = [["right"], ["left"], ["left", "right"], ["left", "right"], ["top"]]
    if problem.drift:
        is_along_x = not any(problem.drift.direction[1:]) and not any(map(any, problem.drift.gradient[1:]))
        choices = [["top"]] * is_along_x
    if not (choices := [sides for sides in choices if set(sides) <= set(problem.sides)]):
        return
    for side in chance.pick(*choices):
        across = problem.grid.sides[1] if side == "top" else problem.length
        reservoir = _draw_reservoir(problem, chance, f"at_{side}", across)
        problem.walls[side] = reservoir
        words = ["tied" if reservoir.transfer is None else "film"]
        words += ["sampled"] * bool(reservoir.sample_times) + ["cleared"] * bool(reservoir.clearance)
        problem.traits.append(f"{' '.join(words)} reservoir")


def _draw_reservoir(problem: Balance, chance: Chance, name: str, across: float) -> Reservoir:
    end, volume = problem.final_time, problem.volume * problem.capacity * chance.spread(1e-2, 1e2)
    samples = sorted(end * chance.between(0.01, 0.99) for _ in range(chance.pick(0, 0, 1, 2, 3)))
    supply = draw_course(chance, end, problem.size * volume / end, is_amount=True)
    return Reservoir(
        name,
        volume,
        initial=chance.pick(0.0, problem.size),
        supply=chance.pick((), (), supply),
        clearance=chance.pick(0.0, 0.0, chance.spread(1e-2, 1e3)) * volume / end,
        decay=chance.pick(0.0, 0.0, 0.0, chance.spread(1e-2, 1e2)) / end,
        transfer=chance.pick(None, _draw_transfer(problem, chance) * across / problem.length),
        sample_times=tuple(samples),
        sample_volume=volume * chance.pick(1.0, *(chance.between(0.02, 0.9),) * 3) if samples else 0.0,
    )


def _speed(problem: Balance) -> float:
    """The flux that changes u near a wall by about 1 during the run."""
    depth = min(
        (problem.diffusion * problem.capacity / problem.rate) ** 0.5, problem.length * problem.capacity
    )
    return float(depth / problem.final_time)


def _draw_transfer(problem: Balance, chance: Chance) -> float:
    return _speed(problem) * chance.pick(chance.spread(0.03, 30), chance.spread(0.03, 1e5))


def _inflow(problem: Balance, side: str) -> float | None:
    """The speed at which the drift enters there, or None if that differs along the side."""
    drift = problem.drift
    if not drift:
        return 0.0
    if any(
        row[axis] for number, row in enumerate(drift.gradient) for axis in range(len(row)) if axis != number
    ):
        is_crossed = side in ("left", "right") or (side in ("bottom", "top") and any(drift.gradient[1]))
        return None if is_crossed else 0.0
    inward = {"left": drift.direction[0], "right": -drift.direction[0] - drift.gradient[0][0]}.get(side, 0.0)
    return max(drift.speed * inward, 0.0)
