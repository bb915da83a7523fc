"""One species' space error: from the difference between two degrees, and from the higher one's residual."""

from dataclasses import replace
from functools import partial

import numpy as np

from app.parallel import greatest, maximum
from app.problem.problem import Problem
from app.problem.times import Array, Times
from app.results.sub_problems import Vectors
from app.runs.flow_errors import FlowErrors
from app.runs.following import Followed
from app.runs.goal_marking import GoalErrors, GoalMarker
from app.runs.goals import Values
from app.runs.mesh_residuals import Findings
from app.runs.space_check import SpaceError
from app.space.assembly.operators import Operators
from app.space.fine_data.places import in_words, worst_point
from app.space.finite_elements import Parts
from app.space.measures.cell_geometry import cells_around
from app.space.measures.discontinuities import DirichletDiscontinuity, largest_discontinuity
from app.space.measures.distances import DistanceMeter, NodalDistance, root_sum_of_squares
from app.space.measures.marking import Marker
from app.space.measures.space_error import Assessor, Worst
from app.space.measures.thin_layers import ThinLayers
from app.stepping.collocation import value_weights
from app.stepping.settings import IntegrationSettings

_INSIDE_A_STEP = np.array([0.0, 0.5, 1.0])
# Output times are compared in batches of this size, to keep the arrays small.
_OUTPUTS_AT_ONCE = 8
# JSON has no infinity.
_LARGEST = 1e300
_MOST_ADJOINT_SHIFTS = 3
# An instant is looked at closely if the difference at some nodes is this share of the largest so far.
_WORTH_A_LOOK = 0.5
# The next degree removes as little as 30 % of what a mean loses at a jump that stays.
_BESIDE_A_JUMP = 3.5
# The error of an outflow or a rate over the two degrees' difference.
_FLOW_ALLOWANCE = 1.5
# The root mean square of a cell's error, over its height.
_MEAN_SHARE = 0.4


class Comparison:
    """Gathers the differences between the two degrees for one species, step by step. Collective."""

    def __init__(
        self,
        problem: Problem,
        species: int,
        own: Operators,
        rich: Parts,
        settings: IntegrationSettings,
        goal: str | None,
        has_goals: bool,
        least_allowance: float,
    ) -> None:
        """With `has_goals`, the probes and totals are judged, as the field's error says little of them."""
        self._problem, self._settings, self._goal, self._coarse = problem, settings, goal, own.elements
        self._species, self._rich, self._has_goals, self._own = species, rich, has_goals, own
        self._is_l2, self._derivative = settings.options.norm == "l2", problem.species[species].derivative
        self._meter = DistanceMeter(rich.operators[species], settings.options.norm)
        self._least_allowance = least_allowance
        # The height of an even error that has the tolerance as its norm.
        self._height = settings.parameters.tolerance / (own.l2_norm_of_one if self._is_l2 else 1.0)
        assessor = Assessor(own, self._meter, settings.options.norm, least_allowance)
        self._at_nodes, self._largest = NodalDistance(own.elements, rich.elements), 0.0
        self._anywhen, self._at_outputs = Worst(assessor), Worst(assessor)
        self._layers = ThinLayers(own, self._derivative, settings)
        self._marker = Marker(own, rich.elements, self._meter, assessor) if goal else None
        outputs = [t for t in problem.output_times if t > 0]
        self._has_outputs, self.outputs = bool(outputs or goal), np.array(outputs or [settings.final_time])
        self._discontinuity: DirichletDiscontinuity | None = None
        self._around_probes = cells_around(own.elements, problem.case.output.probes)

    @property
    def least(self) -> float:
        """The smallest difference between the degrees that would still change the result."""
        return self._at_outputs.least or self._anywhen.error

    def add(self, followed: Followed, low: Vectors, high: Vectors) -> None:
        """Compares this species' vectors of the two degrees on the next step."""
        if self._has_goals and followed.is_last and not self._discontinuity:
            middle = followed.times(np.array([0.5]))
            self._discontinuity = largest_discontinuity(self._coarse, self._own.boundaries, middle)
        weights = value_weights(_INSIDE_A_STEP, self._settings.method.order)
        rows = high.combined(weights)
        sizes = self._at_nodes(low.combined(weights), rows)
        self._largest = max(self._largest, float(sizes.max()))
        theta = _INSIDE_A_STEP[~(sizes < _WORTH_A_LOOK * self._largest) | self._is_l2]
        if len(theta):
            times, _, values, differences = self._compared(followed, theta, low, high)
            self._anywhen.add(times, values, differences)
        if self._marker:
            self._marker.add_step(followed.step.width, rows[1:2])
        fractions = followed.fractions_at(self.outputs)
        for first in range(0, len(fractions), _OUTPUTS_AT_ONCE):
            theta = fractions[first : first + _OUTPUTS_AT_ONCE]
            times, rows, values, differences = self._compared(followed, theta, low, high)
            self._layers.add_peaks(times, differences)
            if self._has_outputs:
                self._at_outputs.add(times, values, differences)
            if self._marker:
                self._marker.add_outputs(times.since(0.0), rows, values)

    def _compared(
        self, followed: Followed, theta: Array, low: Vectors, high: Vectors
    ) -> tuple[Times, Array, Array, Array]:
        """The times theta of a step, the higher degree's rows and values, and the differences in value."""
        weights = value_weights(theta, self._settings.method.order)
        rows = high.combined(weights)
        values = self._meter.values(self._rich.elements, rows)
        differences = values - self._meter.values(self._coarse, low.combined(weights))
        return followed.times(theta), rows, values, differences

    def conclusion(self, columns: list[Values], residual: Findings, size: float) -> SpaceError:
        """This species' space error, given both degrees' `columns` if any were taken, and the size of u."""
        for layers in residual.thin:
            self._layers.add(layers)
        found = self._of_field(residual)
        if self._goal == "field":
            found = self._marked_for_field(found, residual)
        if not columns:
            return found
        flows, errors = self._of_columns(columns[0], columns[1], residual, size)
        allowance, near_probes = self._least_allowance, errors.near_probes
        if self._goal == "probes":
            found, allowance = self._marked_for_goals(found, errors)
        elif self._has_goals and not self._goal:
            allowance = _BESIDE_A_JUMP if self._problem.jumping_species else allowance
            worst = max(allowance * errors.differences.max(), near_probes.max(initial=0))
            found = replace(found, at_probes=float(worst))
        of_u = allowance * errors.differences[: columns[0].of_u.shape[1]]
        of_u[: len(near_probes)] = np.maximum(of_u[: len(near_probes)], near_probes)
        in_time = self._height * self._settings.parameters.time_share
        totals = _finite(np.r_[of_u + in_time, flows.with_time_error(in_time).max(axis=0)])
        warnings = flows.warnings(self._height, in_time)
        if self._discontinuity and self._goal and not errors.is_judged.all():
            warnings.insert(0, _infinite_outflow(self._discontinuity))
        by_column = dict(zip(columns[0].names, totals.tolist(), strict=True))
        return replace(found, by_column=by_column, warnings=warnings)

    def _of_columns(
        self, low: Values, high: Values, residual: Findings, size: float
    ) -> tuple[FlowErrors, GoalErrors]:
        """The errors of the outflows and rates in their own units, and of all columns in units of u."""
        flows = FlowErrors.of(low, high, self.outputs, residual, self._derivative, _FLOW_ALLOWANCE)
        observables = self._rich.measured[self._species].observables
        outflows = (high.outflows - low.outflows) / observables.volume
        differences = _finite(np.abs(np.hstack([high.of_u - low.of_u, outflows])).max(axis=0))
        is_judged = np.ones(len(differences), dtype=bool)
        if self._discontinuity and observables.outflows:  # what flows between the two values is infinite
            is_fixed = observables.outflows.is_fixed
            is_judged[-len(is_fixed) :], flows.errors[:, np.tile(is_fixed, 2)] = ~is_fixed, 0
        tolerance = self._settings.parameters.tolerance
        of_flows = tolerance * flows.excess(self._height, size / tolerance * self._height)
        # Outflows and rates are cheap to resolve only in 1D. Elsewhere a warning names them.
        of_flows *= self._coarse.domain.dimension == 1
        near_probes = self._near_probes(residual)
        return flows, GoalErrors(differences * is_judged, of_flows, near_probes, residual.errors, is_judged)

    def _of_field(self, residual: Findings) -> SpaceError:
        """The field's error: that which the two degrees show, or that of the residual if it is larger."""
        peak, comm, indicated = self._anywhen.conclusion(), self._coarse.comm, self._in_norm(residual.errors)
        judged = self._at_outputs.conclusion() if self._has_outputs else peak
        total = root_sum_of_squares(comm, indicated) if self._is_l2 else greatest(comm, indicated)
        if total > judged.error and judged.rate:
            judged = judged._replace(error=total, place=self._place_of(indicated))
        layer = self._layers.conclusion()
        return SpaceError(
            min(max(peak.error, judged.error), _LARGEST),
            min(judged.error, _LARGEST) if self._has_outputs else None,
            judged.rate,
            judged.place,
            None if judged.of_geometry is None else min(judged.of_geometry, _LARGEST),
            layer._asdict() if layer else None,
            None,
            [],
        )

    def _near_probes(self, residual: Findings) -> Array:
        """For each probe, the error in the cells that hold it, which both degrees may share at the probe."""
        heights = np.maximum(residual.errors, residual.inside_cells)
        for layers in [*residual.thin, *filter(None, [self._layers.missed])]:
            np.maximum.at(heights, layers.cells, np.nan_to_num(layers.heights))
        nearby = np.array([heights[cells].max(initial=0.0) for cells in self._around_probes])
        return maximum(self._coarse.comm, nearby)

    def _marked_for_field(self, found: SpaceError, residual: Findings) -> SpaceError:
        assert self._marker and found.at_outputs is not None
        by_cell, misplaced = self._marker.misplaced_jumps()
        error = max(found.at_outputs, 0.0 if self._is_l2 else misplaced, greatest(self._coarse.comm, by_cell))
        judged = max(error, found.thin_layer["error"] if found.thin_layer else 0.0)
        indicated, sources = self._in_norm(residual.errors), self._problem.point_sources
        marks, aim = self._marker.for_field(error, indicated, self._layers.missed, sources, self._is_l2)
        return replace(found, at_outputs=error, judged=judged, with_flows=judged, marks=marks, aim=aim)

    def _marked_for_goals(self, found: SpaceError, errors: GoalErrors) -> tuple[SpaceError, float]:
        """The error and the marks for the probes and totals, and the allowance on the degrees' difference."""
        assert self._marker
        first, last = [
            self._own.trappings.highest_shift(self._derivative.symbol_at(t), t)
            for t in self.outputs[[0, -1]].tolist()
        ]
        shifts = np.geomspace(first, last, _MOST_ADJOINT_SHIFTS).tolist()
        observables = self._rich.measured[self._species].observables
        marker = GoalMarker(
            self._coarse,
            self._marker,
            partial(self._rich.species[self._species].duals, observables, shifts),
            self._problem.case.output.probes,
            self._around_probes,
            self._problem.point_sources,
            self._layers.missed,
            self._settings.parameters.tolerance,
        )
        marks, aim, error, with_flows, allowance = marker.marked(
            errors, self._least_allowance, found.thin_layer is not None
        )
        place = self._place_of(np.where(np.isfinite(marks.sizes), np.inf, marks.errors))
        found = replace(found, place=place, thin_layer=None, at_probes=error, judged=error)
        return replace(found, with_flows=with_flows, marks=marks, aim=aim), allowance

    def _in_norm(self, heights: Array) -> Array:
        """The norm in each cell of an error with that height."""
        return self._meter.cell_norms(heights[None, :, None])[0] * (_MEAN_SHARE if self._is_l2 else 1.0)

    def _place_of(self, by_cell: Array) -> list[float]:
        """The centre of the cell with the largest value."""
        centres = self._coarse.centres(self._coarse.cells)[: self._coarse.domain.dimension]
        return worst_point(self._coarse.comm, centres, by_cell)


def _finite(errors: Array) -> Array:
    return np.nan_to_num(errors, nan=_LARGEST, posinf=_LARGEST)


def _infinite_outflow(jump: DirichletDiscontinuity) -> str:
    return (
        f"The Dirichlet values jump at {in_words(jump.place)}, and the true flow between them is infinite. "
        "So the tolerance does not cover the outflows through boundaries with fixed values."
    )
