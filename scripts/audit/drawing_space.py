"""Draws meshes, coefficients and boundary conditions.

Coefficients are linear on each cell, so on affine cells any exact quadrature gives the same system.
"""

import math

import numpy as np

from scripts.audit.chance import Chance
from scripts.audit.description import DIMENSIONS, Draw, Drift, Grid, Pocket

_CELL_COUNTS = {1: (2, 4, 8, 16, 20, 30), 2: (2, 3, 4, 6, 8), 3: (2, 3, 4, 5)}
_MOST_GRADING = {1: 1e4, 2: 1e3, 3: 1e3}
# Cutting simplices into quadrilaterals or hexahedra gives about this many times the nodes per axis.
_CUT_REFINEMENT = {"quadrilateral": 2.5, "hexahedron": 3.0}


def draw_grid(problem: Draw, chance: Chance, dimension: int, most_nodes: int, least_degree: int = 1) -> None:
    length = chance.pick(1.0, chance.spread(1e-6, 1e3))
    stretch = chance.pick(1, 1, 3, 100)
    sides = (length, *(length * chance.spread(1 / stretch, stretch**0.5) for _ in range(dimension - 1)))
    if max(sides) > 5 * min(sides):
        problem.traits.append("stretched")
    given_as = chance.pick("shape", "shape", "domain", "domain", "domain", "file")
    cell, pattern, gradings, shear = (
        ("interval", "triangle", "tetrahedron")[dimension - 1],
        "regular",
        [],
        0.0,
    )
    layout = chance.pick("slab", "slab", "stripes")
    if given_as != "shape":
        cell = chance.pick(*(name for name, size in DIMENSIONS.items() if size == dimension))
        pattern = chance.pick("regular", "regular", "distorted", "unstructured")
        if cell in _CUT_REFINEMENT and pattern == "unstructured" and most_nodes < 5**dimension:
            pattern = "distorted"
        if pattern != "regular":
            problem.traits.append(pattern)
        if chance.happens(0.5):
            steepest = chance.spread(3, _MOST_GRADING[dimension])
            gradings = [steepest ** chance.pick(1, -1, *(0,) * bool(axis)) for axis in range(dimension)]
            problem.traits.append(f"graded {steepest:.0e}")
        if dimension > 1 and chance.happens(0.2):
            shear = chance.between(-1.5, 1.5)
            problem.traits.append("sheared")
        layout = chance.pick(layout, layout, layout, "inclusion", "scattered")
    degree = chance.pick(*((1, 2, 3, 3, 4) if dimension < 3 else (1, 1, 1, 2, 2, 3, 3, 4)))
    counts = [chance.pick(*_CELL_COUNTS[dimension]) for _ in range(dimension)]
    refinement = _CUT_REFINEMENT.get(cell, 1.0) if pattern == "unstructured" else 1.0
    degree = _shrink(counts, max(degree, least_degree), refinement, most_nodes)
    cut = 1 + chance.below(counts[0] - 1)
    slab = chance.pick((0, cut), (cut, counts[0]), (chance.below(cut), cut))
    problem.grid = Grid(
        cell, degree, tuple(counts), sides, given_as, pattern, tuple(gradings), shear, layout, slab
    )


def _shrink(counts: list[int], degree: int, refinement: float, most_nodes: int) -> int:
    """Lowers the counts, and then the degree, which it returns, until there are few enough nodes."""
    while math.prod(degree * refinement * count + 1 for count in counts) > most_nodes:
        if max(counts) > 2:
            counts[counts.index(max(counts))] -= 1
        elif degree * refinement > 2 and 2 in counts[1:]:
            counts[counts.index(2, 1)] = 1
        elif degree > 1:
            degree -= 1
        else:
            break
    if degree * refinement == 1:  # or else no node is off the boundary
        counts[:] = [max(count, 2) for count in counts]
    return degree


def draw_operator(problem: Draw, chance: Chance) -> None:
    """Any diffusion, drift and boundary conditions, and maybe a large reaction in the part."""
    ordinary = chance.spread(1e-2, 1e1)
    settling = chance.pick(chance.spread(1e-4, 1e2), ordinary, ordinary, chance.spread(1e2, 1e7))
    draw_diffusion(problem, chance, settling)
    least_diffusion = draw_tensor(problem, chance) * problem.diffusion
    if chance.happens(0.3):
        _set_contrast(problem, chance.spread(3, 1e6) ** chance.pick(-1, 1))
        # The faster material keeps the drawn pace.
        problem.diffusion /= max(problem.contrast, 1)
        least_diffusion /= max(problem.contrast, 1 / problem.contrast)
    if chance.happens(0.15):
        problem.part_reaction = problem.rate * chance.spread(1, 1e6)
        problem.traits.append("large reaction in a part")
    draw_boundaries(problem, chance)
    if chance.happens(0.3):
        _draw_drift(problem, chance, least_diffusion)


def draw_pocket(problem: Draw, chance: Chance, is_runaway: bool) -> None:
    """A part with a negative reaction, mostly in slower surroundings. Its true growth is drawn."""
    if is_runaway:
        problem.pocket, words = Pocket(1.0, chance.between(100, 220)), "runaway pocket"
    elif chance.happens(0.6):
        # The growth is about exp(exponent) / alpha.
        problem.pocket, words = (
            Pocket(1.0, chance.between(1, math.log(1e6 * problem.alpha))),
            "unstable pocket",
        )
    else:
        problem.pocket, words = Pocket(chance.between(0.05, 0.9), 0.01), "stable pocket"
    problem.traits.append(words)
    # Faster diffusion in the part would need a reaction that balances it to many digits.
    assert problem.grid
    thinness = (min(problem.grid.sides) / problem.length) ** 2
    if is_runaway or chance.happens(0.7):
        # A runaway part is well mixed, and its surroundings hardly change, which hides it best.
        inside = chance.spread(10, 100) if is_runaway else chance.spread(0.3, 30)
        outside = chance.spread(1e-4, 5e-4) if is_runaway else chance.spread(3e-5, 1e-1)
        draw_diffusion(problem, chance, thinness * outside)
        _set_contrast(problem, inside / outside)
        if is_runaway or chance.happens(0.5):
            problem.reaction = problem.rate * chance.spread(0.015, 0.05 if is_runaway else 1)
    else:
        draw_diffusion(problem, chance, thinness * chance.spread(1e-2, 30))
    draw_boundaries(problem, chance)


def draw_stiff_walls(problem: Draw, chance: Chance) -> None:
    """A Robin condition all round that is nearly Dirichlet's."""
    draw_diffusion(problem, chance, chance.spread(3e-3, 1))
    draw_tensor(problem, chance)
    problem.left = problem.rest = "robin"
    _set_robin(problem, chance.spread(1e5, 1e8))


def draw_diffusion(problem: Draw, chance: Chance, settling: float) -> None:
    """`settling` is diffusion * T^alpha / length^2."""
    problem.diffusion = settling * problem.length**2 * problem.rate
    problem.diffusion_slope = chance.pick(0.0, 1.0)


def draw_boundaries(problem: Draw, chance: Chance) -> None:
    problem.left, problem.rest = (chance.pick("dirichlet", "neumann", "robin") for _ in range(2))
    if "robin" in (problem.left, problem.rest):
        _set_robin(problem, chance.pick(chance.spread(0.01, 100), chance.spread(100, 1e8)))


def _set_robin(problem: Draw, biot: float) -> None:
    problem.robin = biot * problem.diffusion / problem.length
    problem.traits.append(f"Robin {biot:.0e}")


def _set_contrast(problem: Draw, contrast: float) -> None:
    problem.contrast = contrast
    problem.traits.append(f"contrast {contrast:.0e}")


def draw_tensor(problem: Draw, chance: Chance) -> float:
    """Returns the tensor's least eigenvalue. Its largest is 1."""
    size = problem.dimension
    if size == 1 or chance.happens(0.7):
        return 1.0
    least = 1 / chance.spread(2, 1e4)
    axis = np.array([chance.between(-1, 1) for _ in range(size)])
    axis = chance.pick(axis / np.linalg.norm(axis), np.eye(size)[chance.below(size)])
    along = np.outer(axis, axis)
    fibres, layers = least * np.eye(size) + (1 - least) * along, np.eye(size) - (1 - least) * along
    problem.tensor = tuple(map(tuple, chance.pick(fibres, layers).tolist()))
    problem.traits.append(f"anisotropy {1 / least:.0e}")
    return least


def draw_flow(problem: Draw, chance: Chance, peclet: float, least_diffusion: float) -> str:
    """Sets a drift of that Péclet number, and returns its kind."""
    assert problem.grid
    size = problem.dimension
    flow = chance.pick("uniform", "speeding", "stagnating", *("shearing", "turning") * (size > 1))
    direction, gradient = np.eye(size)[0], np.zeros((size, size))
    if flow == "speeding":
        direction[0] = chance.between(0, 0.7)
        gradient[0, 0] = 1 - direction[0]
    elif flow == "stagnating":
        gradient[0, 0] = -2
    elif flow == "shearing":
        gradient[0, 1] = -1
    elif flow == "turning":
        direction[1], gradient[0, 1], gradient[1, 0] = -1, -2, 2
    speed = chance.pick(1, 1, -1) * peclet * least_diffusion / max(problem.grid.sides)
    problem.drift = Drift(speed, tuple(direction.tolist()), tuple(map(tuple, gradient.tolist())))
    problem.traits.append(f"{flow} drift {peclet:.0e}")
    return flow


def _draw_drift(problem: Draw, chance: Chance, least_diffusion: float) -> None:
    peclet = chance.pick(*(chance.spread(0.1, 20),) * 2, chance.spread(20, 1000))
    flow = draw_flow(problem, chance, peclet, least_diffusion)
    assert problem.grid and problem.drift
    # A model with a strong drift mostly says what flows in.
    if peclet > 20 and chance.happens(0.75):
        problem.left = "dirichlet"
        if problem.drift.speed < 0 or flow in ("stagnating", "turning") or problem.grid.shear:
            problem.rest = "dirichlet"
        if "robin" not in (problem.left, problem.rest):
            problem.traits = [trait for trait in problem.traits if not trait.startswith("Robin")]
