"""Draws the problems. Data are polynomials or constant on cells, so any exact quadrature gives one system."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

SHAPES = ("one", "ramp", "half", "stripes")


@dataclass(frozen=True)
class Switch:
    """size * H(t - time) * ((t - time) / T)^power, as a source of that shape or as data on the left side."""

    time: float
    power: float
    size: float
    shape: str  # one of SHAPES, or "boundary"


@dataclass
class Draw:
    seed: int
    alpha: float
    final_time: float
    dimension: int
    degree: int = 3
    cells: int = 2
    length: float = 1.0
    diffusion: float = 1.0  # times 1 + x / length
    anisotropy: float = 0.0  # the off-diagonal share
    advection: float = 0.0  # along x
    reaction: float = 0.0
    left: str = "dirichlet"
    rest: str = "dirichlet"
    robin: float = 0.0
    initial: tuple[float, str] = (0.0, "one")
    switches: list[Switch] = field(default_factory=list)
    is_black_box: bool = False
    # The nonlinear term is cubic * (u^3 / size^2 - u), and the solution is then manufactured.
    cubic: float = 0.0
    size: float = 1.0
    relative_tolerance: float = 1e-4
    solver: dict[str, Any] = field(default_factory=dict)


def draw(seed: int) -> Draw:
    random = np.random.default_rng(seed)

    def pick(*choices: Any) -> Any:
        return choices[random.integers(len(choices))]

    def spread(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    alpha = pick(0.05, 0.99, *(round(float(random.uniform(0.05, 0.99)), 3),) * 6)
    problem = Draw(
        seed, alpha, pick(1.0, spread(1e-6, 1e9), spread(1e-6, 1e9)), pick(0, 0, 1, 1, 1, 1, 2, 2, 3)
    )
    rate = problem.final_time**-alpha
    problem.size = pick(1.0, spread(1e-9, 1e9))
    problem.reaction = rate * pick(0, 0, spread(1e-2, 1e4), -(spread(0.05, 8) ** alpha))
    if problem.dimension:
        _draw_space(problem, pick, spread)
    stiffness = max(rate, problem.reaction, problem.diffusion / problem.length**2 * bool(problem.dimension))
    problem.initial = (problem.size * pick(0, 0, 1, -0.5), pick(*SHAPES) if problem.dimension else "one")
    for time in _draw_times(problem.final_time, random, pick, spread):
        shape = pick(*SHAPES, "boundary", "boundary") if problem.dimension else "one"
        unit = stiffness
        if shape == "boundary":
            unit = (
                1.0 if problem.left == "dirichlet" else (stiffness * problem.diffusion) ** 0.5 + problem.robin
            )
        size = problem.size * unit * pick(-1, 1) * spread(0.05, 2)
        problem.switches.append(Switch(time, pick(0, 0, 0, 0, 0.1, 0.5, 1, 2), size, shape))
    _draw_solver(problem, random, pick)
    if problem.dimension <= 1 and random.random() < 0.15:
        _make_nonlinear(problem, rate * spread(0.1, 4) ** alpha)
    elif random.random() < 0.2:
        _make_black_box(problem, pick)
    return problem


def _draw_space(problem: Draw, pick: Any, spread: Any) -> None:
    dimension = problem.dimension
    problem.degree = pick(1, 2, 3, 3, 3, 4) if dimension < 3 else pick(1, 2, 3)
    problem.cells = {1: pick(2, 4, 8, 16, 30), 2: pick(2, 4, 4), 3: 2}[dimension]
    problem.length = pick(1.0, spread(1e-6, 1e3))
    settled = pick(spread(1e-4, 1e2), spread(1e-2, 1e1), spread(1e-2, 1e1), spread(1e2, 1e7))
    problem.diffusion = settled * problem.length**2 * problem.final_time**-problem.alpha
    problem.anisotropy = pick(0, 0, 0.45) if dimension > 1 else 0
    problem.advection = (
        pick(0, 0, 0, spread(0.1, 20), -spread(0.1, 20), spread(20, 1000))
        * problem.diffusion
        / problem.length
    )
    problem.left, problem.rest = (pick("dirichlet", "dirichlet", "neumann", "robin") for _ in range(2))
    problem.robin = spread(0.01, 100) * problem.diffusion / problem.length


def _draw_times(final_time: float, random: np.random.Generator, pick: Any, spread: Any) -> list[float]:
    times = [0.0] if random.random() < 0.7 else []
    for _ in range(pick(1, 1, 2, 3, 4)):
        anywhere, tiny = float(random.uniform(0.02, 0.98)), spread(1e-14, 1e-3)
        clustered = times[-1] / final_time + tiny if times else anywhere
        times.append(final_time * min(pick(*(anywhere,) * 5, clustered, clustered, tiny, 1 - tiny, 1.0), 1.0))
    return times


def _draw_solver(problem: Draw, random: np.random.Generator, pick: Any) -> None:
    order = pick(1, 2, 3, 4, 5, 6, 7, 8, "auto")
    pace = problem.diffusion / problem.length**2 + 10 * abs(problem.advection) / problem.length
    if pace * problem.final_time**problem.alpha > 30 and order in (1, 2):
        order += 2  # on stiff problems the lowest orders take 100,000 steps
    most_digits = {1: 2.5, 2: 4, 3: 5.5, 4: 6.5, 5: 8}.get(order, 9)
    problem.relative_tolerance = 10 ** -float(random.uniform(1.5, most_digits))
    problem.solver = {
        "order": order,
        "norm": pick("max", "max", "l2"),
        "strategy": pick(*("shift",) * 15, "split", "split", "split", "barrier", "classical"),
        "controller": "search"
        if problem.relative_tolerance > 1e-5 and random.random() < 0.15
        else "predictive",
        "weights": pick("normalized", "normalized", "unit", "geometric"),
        "growth": pick("mittag-leffler", "mittag-leffler", "relative"),
        "space_check": False,
    }
    is_mild = -problem.reaction * problem.final_time**problem.alpha < 0.7 and 0.3 < problem.alpha < 0.7
    if is_mild and problem.solver["weights"] != "geometric" and random.random() < 0.5:
        problem.solver["growth"] = "restart"


def _make_nonlinear(problem: Draw, cubic: float) -> None:
    problem.cubic, problem.degree, problem.advection = cubic, max(problem.degree, 2), 0.0
    problem.reaction, problem.left, problem.rest = max(problem.reaction, 0.0), "dirichlet", "dirichlet"
    problem.initial = (problem.initial[0], "one")
    problem.switches = [
        Switch(s.time, s.power, problem.size * np.sign(s.size) / 2, "one") for s in problem.switches
    ]
    problem.solver["strategy"] = "shift"
    if problem.solver["growth"] == "restart":
        problem.solver["growth"] = "mittag-leffler"


def _make_black_box(problem: Draw, pick: Any) -> None:
    if pick(True, False):
        problem.solver["breakpoints"] = "detect"
        return
    # A callable is taken at the nodes, in absolute time: polynomials and plain jumps survive that exactly.
    problem.is_black_box = True
    smooth = {"half": "ramp", "stripes": "one"}
    problem.switches = [Switch(s.time, 0, s.size, smooth.get(s.shape, s.shape)) for s in problem.switches]
