"""The discretisation for shape = "point": one fractional ODE per species. Every rank solves it alike."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgesv

from app.errors import InputError
from app.linear_algebra import row_maxima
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
from app.space.solvers.galerkin import dense_equations
from app.space.stability.coupling import Coupling, initial_jacobians
from app.stepping.collocation import Grouping, StepEquations
from app.stepping.protocols import LEAK, ROUNDING, Linearisation, Mode, System


class _PointStages:
    """Solves a step's collocation equations densely, for the matrix L = `operator` plus the slopes of g."""

    is_cheap = True

    def __init__(self, operator: Array) -> None:
        self._operator, self.local_rates = operator, np.abs(operator.diagonal())

    def solve(self, step: StepEquations, load: Array, slopes: Array | None) -> tuple[Array, Array]:
        slopes = np.zeros((1,) * (3 if len(self._operator) > 1 else 2)) if slopes is None else slopes
        if len(self._operator) == 1:  # which is mostly the overhead of the calls
            ((matrices, scale),) = step.parts
            increments = dgesv(scale * matrices.derivative + (self._operator + slopes) * step.value, load)[2]
        else:
            matrix, scales = dense_equations(step, self._operator + slopes, step.grouping.of_species)
            increments = dgesv(matrix, (load / scales).ravel())[2].reshape(load.shape)
        return increments, increments @ self._operator.T

    def times_nodal(self, mass: Any, nodes: Any, values: Array) -> Array:
        return values[:, 0]

    def jacobian(self, blocks: Mapping[tuple[int, int], Array]) -> Array:
        matrices = np.zeros((len(next(iter(blocks.values()))), *self._operator.shape))
        for (row, column), slopes in blocks.items():
            matrices[:, row, column] = slopes
        return matrices


class _PointSpace:
    """The step solver and the norms for a problem without space, whose rows hold one number per species."""

    def __init__(self, stages: _PointStages, weighing: WeightedNorm) -> None:
        self._stages, self._weighing, self.row_length = stages, weighing, len(weighing.shares)

    def solve(
        self, step: StepEquations, load: Array, targets: Array, slope: Array | None
    ) -> tuple[Array, Array]:
        return self._stages.solve(step, load, None if slope is None else slope[None])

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


def discretise_point(problem: Problem, comm: Comm) -> Discretisation:
    problem.check_dimension(0)
    count, final_time = len(problem.species), problem.final_time
    materials = [problem.as_solved(one.material, index) for index, one in enumerate(problem.species)]
    parts = [Part(index, one.nonlinear, _load(one)) for index, one in enumerate(materials)]
    operator = np.zeros((count, count))
    for (index, _, load), material in zip(parts, materials, strict=True):
        for other, factor in ((index, material.reaction), *material.coupling):
            operator[index, other] = load.per_capacity(_values(factor))[0]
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
    weighing, stages, nonlinearity = coupling.weighted_norm, _PointStages(operator), None
    lam = float(rates.min()) if reactions.parts or count == 1 else coupling.least_rate(weighing)
    if reactions.parts:
        scales = Scales(1.0, weighing, rates - lam, has_space=False)
        nonlinearity = Nonlinearity(comm, reactions, {}, stages, scales, final_time)
    each = [
        _forcing(comm, material, part.load, species.derivative.alpha, final_time)
        for material, part, species in zip(materials, parts, problem.species, strict=True)
    ]
    forcing = each[0].of_all_species(each, weighing)
    slowest = least_symbol(problem.derivatives, final_time) + max(lam, 0.0)
    rounding = ROUNDING + (count > 1) * LEAK * float(np.abs(operator).max()) / slowest
    grouping = Grouping([problem.derivatives.index(one.derivative) for one in problem.species], 1)
    system = System(
        _PointSpace(stages, weighing),
        forcing,
        nonlinearity,
        stages,
        initial,
        operator @ initial,
        lam,
        rounding=rounding,
        sharp_rounding=lambda: rounding,
        found_jumps=sorted(forcing.found_jumps),
        grouping=grouping,
        weighing=str(weighing),
        modes=partial(_modes, operator, grouping),
        renewed=lambda L_u, u: operator @ u,
    )

    def errors(rows: Array, times: Times) -> Array:
        known = [(index, one.exact) for index, one in enumerate(materials) if one.exact]
        return np.abs([rows[:, index] - _values(exact, times) for index, exact in known]).max(axis=0)

    return Discretisation(Systems(system), point_layout(comm).of_species(count), np.array, count, errors)
