"""No space at all: the equation for one number. Every rank solves it alike."""

import numpy as np
from scipy.linalg.lapack import dgesv

from app.errors import InputError
from app.parallel import Comm
from app.problem.fields import ORIGIN, Field, TimeField, UflExpression, finite_values
from app.problem.problem import Problem
from app.problem.times import Array, Times
from app.space.assembly.forcing import Forcing
from app.space.assembly.nodal_loads import NodalLoad
from app.space.discretisation import Discretisation, Systems
from app.space.meshes.numbering import point_layout
from app.stepping.collocation import StepMatrices
from app.stepping.protocols import System


class _PointStages:
    """A step's equations for one number."""

    is_cheap = True

    def __init__(self, reaction: float) -> None:
        self._reaction = reaction
        self.local_rates: Array = np.array([abs(reaction)])

    def solve(self, matrices: StepMatrices, scale: float, load: Array, slopes: Array) -> tuple[Array, Array]:
        increments = dgesv(scale * matrices.derivative + (self._reaction + slopes) * matrices.value, load)[2]
        return increments, self._reaction * increments


class _PointSpace:
    """Rows of one number, whose every norm is its magnitude."""

    row_length = 1

    def __init__(self, stages: _PointStages) -> None:
        self._stages = stages

    def solve(
        self, matrices: StepMatrices, scale: float, load: Array, targets: Array, slope: Array | None
    ) -> tuple[Array, Array]:
        return self._stages.solve(matrices, scale, load, np.zeros(1) if slope is None else slope)

    def norms(self, rows: Array, scales: Array) -> Array:
        return self.quick_norms(rows)

    def quick_norms(self, rows: Array) -> Array:
        return np.fmin(np.abs(rows[:, 0]), np.inf)

    sizes = ceilings = quick_norms


def _plain(field: Field | None) -> TimeField:
    assert field is not None and not isinstance(field, UflExpression)  # UFL needs a mesh
    return field


def _values(field: Field | None, times: Times | None = None) -> Array:
    return finite_values(_plain(field), ORIGIN, times)[:, 0]


def discretise_point(problem: Problem, comm: Comm) -> Discretisation:
    problem.check_dimension(0)
    material = problem.material
    capacity = _values(material.capacity) if material.capacity else np.ones(1)
    if material.capacity and capacity[0] <= 0:
        raise InputError(f"{material.capacity.key}: is {capacity[0]:g}; make it positive")
    load = NodalLoad(
        ORIGIN, slice(None), np.empty(0, dtype=np.intp), None, capacities=capacity, least_capacity=capacity[0]
    )
    forcing = Forcing(comm, 1, problem.alpha, problem.final_time, 1.0)
    for field, is_supply in ((material.source, False), (material.supply, True)):
        products, remainder = field.separated() if field else ([], None)
        for shape, factor in products:
            forcing.add_product(factor, _values(shape) / capacity, is_supply)
        if remainder is not None:
            forcing.add_field(remainder, load, is_supply)
    parts = [] if material.nonlinear.is_zero else [(_plain(material.nonlinear), load)]
    rate, initial = float(_values(material.reaction)[0] / capacity[0]), _values(material.initial)
    stages, nonlinearity = _PointStages(rate), forcing.with_nonlinear_term(parts)
    system = System(
        _PointSpace(stages),
        forcing,
        nonlinearity,
        stages,
        initial,
        rate * initial,
        rate,
        found_jumps=sorted(forcing.found_jumps),
    )
    return Discretisation(
        Systems(system),
        point_layout(comm),
        observe=np.array,
        prescribed=lambda times: None,
        probe_count=1,
        total_names=[],
        errors=lambda rows, times: np.abs(rows[:, 0] - _values(material.exact, times)),
    )
