"""No space at all: D^alpha u + reaction u + nonlinear = source for one number. Every rank solves it alike."""

import numpy as np
from scipy.linalg.lapack import dgesv

from app.parallel import Comm
from app.problem.fields import ORIGIN, Field, TimeField, UflExpression, finite_values
from app.problem.problem import Problem
from app.problem.times import Array, Times
from app.space.assembly.forcing import Forcing
from app.space.assembly.nodal_loads import NodalLoad
from app.space.assembly.nonlinearity import Nonlinearity
from app.space.discretisation import Discretisation, Systems
from app.space.meshes.numbering import point_layout
from app.stepping.collocation import Collocation
from app.stepping.protocols import System


class _PointStages:
    """A step's equations for one number."""

    is_cheap = True

    def __init__(self, reaction: float) -> None:
        self._reaction = reaction
        self.local_rates: Array = np.array([abs(reaction)])

    def solve(self, method: Collocation, scale: float, load: Array, slopes: Array) -> tuple[Array, Array]:
        increments = dgesv(scale * method.derivative + (self._reaction + slopes) * method.value, load)[2]
        return increments, self._reaction * increments


class _PointSpace:
    """Rows of one number, whose every norm is its magnitude."""

    row_length = 1

    def __init__(self, stages: _PointStages) -> None:
        self._stages = stages

    def solve(
        self, method: Collocation, scale: float, load: Array, targets: Array, slope: Array | None
    ) -> tuple[Array, Array]:
        return self._stages.solve(method, scale, load, np.zeros(1) if slope is None else slope)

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
    load = NodalLoad(ORIGIN, slice(None), np.empty(0, dtype=np.intp), None)
    forcing = Forcing(comm, 1, problem.final_time, 1.0)
    products, remainder = material.source.separated()
    for shape, factor in products:
        forcing.sources.add_product(factor, _values(shape))
        forcing.watched.add_factor(factor, abs(float(_values(shape)[0])))
    if remainder is not None:
        forcing.sources.add_field(remainder, load)
        forcing.watched.add_field(remainder, load)
    nonlinearity = None
    if not material.nonlinear.is_zero:
        nonlinear = _plain(material.nonlinear)
        nonlinearity = Nonlinearity(comm, [(nonlinear, load)], 1, problem.final_time, 1.0)
        forcing.watched.add_time_parts(nonlinear)
    reaction, initial = float(_values(material.reaction)[0]), _values(material.initial)
    stages = _PointStages(reaction)
    system = System(_PointSpace(stages), forcing, nonlinearity, stages, initial, reaction * initial, reaction)
    return Discretisation(
        Systems(system),
        point_layout(comm),
        observe=np.array,
        prescribed=lambda times: None,
        probe_count=1,
        total_names=[],
        errors=lambda rows, times: np.abs(rows[:, 0] - _values(material.exact, times)),
    )
