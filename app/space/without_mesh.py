"""The discretisation for shape = "point": one fractional ODE per species. Every rank solves it alike."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgesv

from app.errors import InputError
from app.linear_algebra import interleaved, row_maxima
from app.parallel import Comm
from app.problem.derivative import least_symbol
from app.problem.equations import Material
from app.problem.fields import ORIGIN, Field, finite_values
from app.problem.problem import Problem
from app.problem.times import Array, Times, first_instant
from app.space.assembly.forcing import Forcing
from app.space.assembly.nodal_loads import NodalLoad
from app.space.assembly.nonlinearity import Nonlinearity, Scales
from app.space.assembly.reactions import Part, Reactions
from app.space.assembly.weighted_norm import Jacobian, WeightedNorm
from app.space.discretisation import Discretisation, Systems
from app.space.meshes.numbering import point_layout
from app.space.stability.coupling import Coupling, initial_jacobians
from app.stepping.protocols import LEAK, ROUNDING, Linearisation, Mode, Slopes, System
from app.stepping.step_equations import Grouping, StepEquations


class _PointStages:
    """Solves a step's collocation equations densely, for the matrices L_i plus the slopes of g."""

    is_cheap = True

    def __init__(self, operators: Array) -> None:
        self.operators, self.local_rates = operators, np.abs(operators.sum(axis=0).diagonal())

    def solve(self, step: StepEquations, load: Array, slopes: Slopes) -> Array:
        count, each = load.shape[1], np.arange(load.shape[1])
        *remembered, instant = self.operators[:, None]
        operators = [*remembered, instant + slopes[-1].reshape(-1, count, count) if slopes else instant]
        matrix = np.zeros((step.order, count, step.order, count))
        for term, operator in zip(step.memories, operators, strict=True):
            matrix += term.at()[:, None, :, None] * operator[:, :, None, :]
        own = np.array([term.at() for term in step.derivatives])[step.grouping.of_species]
        matrix[:, each, :, each] += own
        # The species' equations can differ by many orders.
        scales = np.abs(matrix[0, each, 0, each]) + np.abs(own[:, 0, 0])
        matrix = (matrix / scales[:, None, None]).reshape(load.size, -1)
        increments = dgesv(matrix, (load / scales).ravel())[2].reshape(load.shape)
        return np.vstack([increments, self.images(increments)])

    def images(self, rows: Array) -> Array:
        return (rows @ self.operators.swapaxes(1, 2)).reshape(-1, rows.shape[1])

    def times_nodal(self, mass: Any, nodes: Any, values: Array) -> Array:
        return values[:, 0]

    def times_own_mass(self, values: Array) -> Array:
        return values[:, 0]

    def joined(self, loads: Array) -> Array:
        return interleaved(loads)

    def jacobian(self, blocks: Mapping[tuple[int, int], Array]) -> Array:
        matrices = np.zeros((len(next(iter(blocks.values()))), *self.operators.shape[1:]))
        for (row, column), slopes in blocks.items():
            matrices[:, row, column] = slopes
        return matrices


class _PointSpace:
    """The step solver and the norms for a problem without space, whose rows hold one number per species."""

    def __init__(self, stages: _PointStages, weighing: WeightedNorm) -> None:
        self._stages, self._weighing, self.row_length = stages, weighing, len(weighing.shares)

    def solve(self, step: StepEquations, load: Array, targets: Array) -> Array:
        return self._stages.solve(step, load, {})

    def norms(self, rows: Array, scales: Array) -> Array:
        return self.quick_norms(rows)

    def quick_norms(self, rows: Array) -> Array:
        norms = np.abs(rows[:, 0]) if self.row_length == 1 else self._weighing.norms(np.abs(rows.T))
        return np.fmin(norms, np.inf)

    ceilings = quick_norms

    def sizes(self, rows: Array) -> Array:
        return row_maxima(rows)


def _modes(operator: Array, grouping: Grouping, linearisation: Linearisation) -> list[Mode]:
    """All growing modes of the matrix L = `operator` plus the slope of g."""
    slope, symbols, is_moving, *_ = linearisation
    matrix = -(operator if slope is None else operator + slope) / symbols[grouping.of_species, None]
    rates, vectors = np.linalg.eig(np.nan_to_num(matrix * np.outer(is_moving, is_moving)))
    return [Mode(complex(rates[one]), np.abs(vectors[:, one])) for one in np.flatnonzero(rates.real > 0)]


def _values(field: Field, times: Times | None = None) -> Array:
    return finite_values(field, ORIGIN, times)[:, 0]


def _load(material: Material) -> NodalLoad:
    capacity = _values(material.capacity) if material.capacity else np.ones(1)
    if material.capacity and capacity[0] <= 0:
        raise InputError(f"{material.capacity.key}: is {capacity[0]:g}; make it positive")
    no_nodes = np.empty(0, dtype=np.intp)
    return NodalLoad(ORIGIN, slice(None), no_nodes, None, capacities=capacity, least_capacity=capacity[0])


def _forcing(comm: Comm, material: Material, load: NodalLoad, alpha: float, final_time: float) -> Forcing:
    forcing = Forcing(comm, 1, alpha, final_time, 1.0)
    for field, is_supply in ((material.source, False), (material.supply, True)):
        products, remainder = field.separated() if field else ([], None)
        for shape, factor in products:
            forcing.add_product(factor, load.per_capacity(_values(shape)), is_supply)
        if remainder is not None:
            forcing.add_field(remainder, load, is_supply)
    forcing.watched.add_time_parts(material.nonlinear)
    return forcing


def _operators(problem: Problem, instant: Array) -> Array:
    """The matrix of each of the problem's memories: traps, and then the one that has none."""
    operators = np.array([instant * memory.is_instant for memory in problem.memories])
    for index, species in enumerate(problem.species):
        if traps := species.material.trappings[0].of_traps:
            operator = problem.memories.index(traps.normalised(problem.final_time))
            operators[operator, index, index] = traps.symbol_at(problem.final_time)
    return operators


def discretise_point(problem: Problem, comm: Comm) -> Discretisation:
    problem.check_dimension(0)
    count, final_time = len(problem.species), problem.final_time
    materials = [problem.as_solved(one.material, index) for index, one in enumerate(problem.species)]
    parts = [Part(index, one.nonlinear, _load(one)) for index, one in enumerate(materials)]
    operator = np.zeros((count, count))
    for (index, _, load), material in zip(parts, materials, strict=True):
        for other, factor in ((index, material.reaction), *material.coupling):
            operator[index, other] = load.per_capacity(_values(factor))[0]
        operator[index, index] += material.trappings[0].decay
    initial = np.concatenate([_values(material.initial) for material in materials])
    reactions, rates = Reactions(comm, [parts], count, 1), operator.diagonal()
    entries = np.argwhere(operator).tolist()
    jacobians: list[Jacobian] = [{(row, column): operator[row, column] for row, column in entries}]
    if reactions.parts and count > 1:
        size = float(np.abs(initial).max())
        jacobians = initial_jacobians(reactions, initial[None], first_instant(final_time), size)
    coupling = Coupling(
        comm, jacobians, rates * bool(reactions.parts), problem.derivatives, final_time, has_space=False
    )
    weighing, stages, nonlinearity = coupling.weighted_norm, _PointStages(_operators(problem, operator)), None
    lam = float(rates.min()) if reactions.parts or count == 1 else coupling.least_rate(weighing)
    most_lam = np.inf if problem.is_papers_equation else 0.0
    if reactions.parts:
        scales = Scales(1.0, weighing, rates - lam, has_space=False)
        nonlinearity = Nonlinearity(comm, reactions, {}, stages, scales, final_time)
    each = [
        _forcing(comm, material, part.load, species.derivative.alpha, final_time)
        for material, part, species in zip(materials, parts, problem.species, strict=True)
    ]
    forcing = each[0].of_all_species(each, weighing)
    for memory, traps in zip(problem.memories, stages.operators, strict=True):
        if not memory.is_instant:
            forcing.add_initial_of_traps(memory, traps @ initial)
    slowest = least_symbol(problem.derivatives, final_time) + max(lam, 0.0)
    rounding = ROUNDING + (count > 1) * LEAK * float(np.abs(operator).max()) / slowest
    grouping = Grouping([problem.derivatives.index(one.derivative) for one in problem.species], 1)
    system = System(
        _PointSpace(stages, weighing),
        forcing,
        nonlinearity,
        stages,
        initial,
        stages.images(initial[None]),
        min(lam, most_lam),
        rounding=rounding,
        sharp_rounding=lambda: rounding,
        found_jumps=sorted(forcing.found_jumps),
        grouping=grouping,
        weighing=str(weighing),
        modes=partial(_modes, operator, grouping),
        renewed=lambda L_u, u: operator @ u,
        images=stages.images,
        most_lam=most_lam,
    )

    def errors(rows: Array, times: Times) -> Array:
        known = [(index, one.exact) for index, one in enumerate(materials) if one.exact]
        return np.abs([rows[:, index] - _values(exact, times) for index, exact in known]).max(axis=0)

    return Discretisation(Systems(system), point_layout(comm).of_species(count), np.array, count, errors)
