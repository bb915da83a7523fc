"""Takes a run's steps again, with its own elements and with those one degree higher.

Both take the same steps, so their time errors cancel, and a space error far below the tolerance still shows.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from app.parallel import Resources, greatest
from app.problem.problem import Problem
from app.problem.times import Array, Times
from app.results.sub_problems import Vectors
from app.runs.coordinates import Coordinates, in_best_coordinates
from app.runs.following import follow
from app.runs.goals import Goals, Values
from app.runs.progress import Monitor
from app.runs.recorder import Recorder
from app.runs.space_check import SpaceError, of_all_species
from app.space.assembly.operators import Operators
from app.space.discretisation import Reuse
from app.space.fine_data.places import in_words, worst_point
from app.space.finite_elements import Parts
from app.space.measures.discontinuities import DirichletDiscontinuity, largest_discontinuity
from app.space.measures.distances import DistanceMeter, NodalDistance
from app.space.measures.marking import Marker
from app.space.measures.space_error import Assessor, Worst, least_allowance
from app.space.measures.thin_layers import ThinLayers
from app.space.meshes.elements import Elements
from app.space.meshes.memory import require_room
from app.stepping.collocation import value_weights
from app.stepping.engine import Engine
from app.stepping.settings import IntegrationSettings
from app.stepping.steps import Step

_PHASE = "checking the error of the mesh"
_REASON = "The same steps with elements one degree higher show the error of the mesh."
_INSIDE_A_STEP = np.array([0.0, 0.5, 1.0])
# Output times are compared in batches of this size, to keep the arrays small.
_OUTPUTS_AT_ONCE = 8
# JSON has no infinity.
_LARGEST = 1e300
# The steps' equations are solved to this share of the difference seen so far, within these of the barrier.
_OF_THE_DIFFERENCE, _TIGHTEST, _LOOSEST = 0.2, 1e-4, 1.0
# Times the barrier: what the higher degree's reduced basis is first built for.
_ROUGHLY = 5.0
_MOST_ADJOINT_SHIFTS, _MOST_ADJOINTS = 3, 6
# Of the largest error of a goal. Another's may be smaller only by chance.
_LEAST_SHARE = 0.1
# An instant is looked at closely if the difference at some nodes is this share of the largest so far.
_WORTH_A_LOOK = 0.5
# The next degree removes as little as 30 % of what a mean loses at a jump that stays.
_BESIDE_A_JUMP = 3.5


def estimate_space_error(recorder: Recorder, goal: str | None, monitor: Monitor) -> SpaceError:
    """The error of the recorder's mesh. With a `goal`, "field" or "probes", it has marks for refining."""
    monitor.phase(_PHASE, None)

    def compare(is_reduced: bool) -> SpaceError:
        with monitor.integration("mesh check", _REASON) as entry:

            def report(steps: int, total: int, time: float) -> None:
                entry.steps, entry.reached_time = steps, time
                monitor.phase(_PHASE, steps / total)

            return _compare_degrees(recorder, goal, report, is_reduced)

    return in_best_coordinates(compare)


def _compare_degrees(
    recorder: Recorder, goal: str | None, report: Callable[[int, int, float], None], is_reduced: bool
) -> SpaceError:
    problem, own = recorder.problem, recorder.discretisation
    settings, steps = recorder.settings, recorder.steps
    lower = Coordinates(own.systems, is_reduced)
    if settings.options.strategy == "split":  # its sub-problems have a time mesh each
        settings = replace(settings, options=settings.options.model_copy(update={"strategy": "shift"}))
        steps = [accepted.step for accepted in Engine(lower.system, settings).run()]
    coarse, size = own.elements, own.elements.domain.dimension
    require_room(coarse.comm, int(own.layout.dofs * (1 + 1 / coarse.degree) ** size), size)
    with Resources() as resources:
        elements, count = Elements(coarse.domain, coarse.degree + 1), len(problem.species)
        rich = Parts(problem, elements, resources, Reuse(lam=own.systems.full.lam, warns=False))
        has_goals = goal == "probes" or bool(problem.singular_point(size) or problem.jumping_species)
        both = (own, rich.discretisation()) if has_goals else ()
        goals = [Goals(one, settings, problem.species) for one in both]
        allowance = least_allowance(own.operators)
        comparisons = [
            _Comparison(problem, index, own.operators[index], rich, settings, goal, has_goals, allowance)
            for index in range(count)
        ]
        higher = Coordinates(rich.systems, is_reduced)
        higher.prepare(settings, _ROUGHLY)

        def share(level: float) -> float:
            if goal:  # only the tolerance matters, and the barrier is far below it
                return _LOOSEST
            wanted = _OF_THE_DIFFERENCE * max(one.least for one in comparisons) / level
            return min(max(wanted, _TIGHTEST), _LOOSEST)

        pairs = zip(*(follow(each, settings, steps, share) for each in (lower, higher)), strict=True)
        for number, (low, high) in enumerate(pairs, 1):
            report(number, len(steps), low.step.breakpoint + low.step.end)
            with np.errstate(all="ignore"):
                for of_degree, followed in zip(goals, (low, high), strict=False):
                    of_degree.add(followed.step, followed.vectors)
                lows, highs = (one.vectors.by_species(count) for one in (low, high))
                for comparison, *vectors in zip(comparisons, lows, highs, strict=True):
                    comparison.add(low.step, low.piece, low.is_last, *vectors)
        values = [one.at(comparisons[0].outputs) for one in goals]
        found = [
            one.conclusion([of_degree[index] for of_degree in values])
            for index, one in enumerate(comparisons)
        ]
        return of_all_species(coarse.comm, found, goal == "probes")


def _infinite_outflow(jump: DirichletDiscontinuity) -> str:
    return (
        f"The Dirichlet values jump at {in_words(jump.place)}, and the true flow between them is infinite. "
        "So the tolerance does not cover the outflows through boundaries with fixed values."
    )


class _Comparison:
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
        self._least_allowance = least_allowance
        self._problem, self._settings, self._goal, self._coarse = problem, settings, goal, own.elements
        self._species, self._rich, self._has_goals = species, rich, has_goals
        self._is_l2, self._derivative = settings.options.norm == "l2", problem.species[species].derivative
        self._meter = DistanceMeter(rich.operators[species], settings.options.norm)
        assessor = Assessor(own, self._meter, settings.options.norm, least_allowance)
        self._at_nodes, self._largest = NodalDistance(own.elements, rich.elements), 0.0
        self._anywhen, self._at_outputs = Worst(assessor), Worst(assessor)
        self._layers = ThinLayers(own, rich.elements, self._meter, self._derivative, settings)
        self._marker = Marker(own, rich.elements, self._meter, assessor) if goal else None
        outputs = [t for t in problem.output_times if t > 0]
        self._has_outputs, self.outputs = bool(outputs or goal), np.array(outputs or [settings.final_time])
        self._boundaries, self._by_goal = own.boundaries, np.zeros(0)
        self._discontinuity: DirichletDiscontinuity | None = None

    @property
    def least(self) -> float:
        """The smallest difference between the degrees that would still change the result."""
        return self._at_outputs.least or self._anywhen.error

    def add(self, step: Step, piece: Times, is_last: bool, low: Vectors, high: Vectors) -> None:
        if self._has_goals and is_last and not self._discontinuity:
            middle = piece._replace(offsets=np.array([step.start + step.width / 2]))
            self._discontinuity = largest_discontinuity(self._coarse, self._boundaries, middle)
        weights = value_weights(_INSIDE_A_STEP, self._settings.method.order)
        rows = high.combined(weights)
        sizes = self._at_nodes(low.combined(weights), rows)
        self._largest = max(self._largest, float(sizes.max()))
        theta = _INSIDE_A_STEP[~(sizes < _WORTH_A_LOOK * self._largest) | self._is_l2]
        if len(theta):
            times, _, values, differences = self._compared(step, piece, theta, low, high)
            self._anywhen.add(times, values, differences)
        if self._marker:
            self._marker.add_step(step.width, rows[1:2])
        # An output time on a breakpoint belongs to the step before.
        offsets = self.outputs - step.breakpoint
        is_inside = (offsets > step.start) & (self.outputs <= piece.end) & ((offsets <= step.end) | is_last)
        fractions = np.minimum((offsets[is_inside] - step.start) / step.width, 1.0)
        for first in range(0, len(fractions), _OUTPUTS_AT_ONCE):
            theta = fractions[first : first + _OUTPUTS_AT_ONCE]
            times, rows, values, differences = self._compared(step, piece, theta, low, high)
            self._layers.add(times, values, differences)
            if self._has_outputs:
                self._at_outputs.add(times, values, differences)
            if self._marker:
                self._marker.add_outputs(times.since(0.0), rows, values)

    def _compared(
        self, step: Step, piece: Times, theta: Array, low: Vectors, high: Vectors
    ) -> tuple[Times, Array, Array, Array]:
        """The times theta of a step, the higher degree's rows and values, and the differences in value."""
        weights = value_weights(theta, self._settings.method.order)
        rows = high.combined(weights)
        values = self._meter.values(self._rich.elements, rows)
        differences = values - self._meter.values(self._coarse, low.combined(weights))
        return piece._replace(offsets=step.start + theta * step.width), rows, values, differences

    def conclusion(self, goals: list[Values]) -> SpaceError:
        """This species' space error. `goals` has both degrees' probes and outflows, if any were taken."""
        peak = self._anywhen.conclusion()
        judged = self._at_outputs.conclusion() if self._has_outputs else peak
        layer = self._layers.conclusion()
        at_probes = None
        if goals:
            of_u, outflows = (np.abs(high - low).max(axis=0) for low, high in zip(*goals, strict=True))
            if self._discontinuity and (own := self._rich.measured[self._species].observables.outflows):
                outflows[own.is_fixed] = 0  # what flows between the two values is infinite
            self._by_goal = np.nan_to_num(np.r_[of_u, outflows], nan=_LARGEST, posinf=_LARGEST)
            at_probes = float(self._by_goal.max())
            if not self._marker:  # which has an allowance of its own
                at_probes *= _BESIDE_A_JUMP if self._problem.jumping_species else self._least_allowance
        found = SpaceError(
            min(max(peak.error, judged.error), _LARGEST),
            min(judged.error, _LARGEST) if self._has_outputs else None,
            judged.rate,
            judged.place,
            None if judged.of_geometry is None else min(judged.of_geometry, _LARGEST),
            layer._asdict() if layer else None,
            at_probes,
            [_infinite_outflow(self._discontinuity)] if self._discontinuity else [],
        )
        return self._marked(found, self._marker) if self._marker else found

    def _marked(self, found: SpaceError, marker: Marker) -> SpaceError:
        assert found.at_outputs is not None
        sources, missed = self._problem.point_sources, self._layers.missed
        by_cell, misplaced = marker.misplaced_jumps()
        worst = greatest(self._coarse.comm, by_cell)
        if self._goal == "field":
            error = max(found.at_outputs, 0.0 if self._is_l2 else misplaced, worst)
            judged = max(error, found.thin_layer["error"] if found.thin_layer else 0.0)
            marks, aim = marker.for_field(error, missed, sources, self._is_l2)
            return replace(found, at_outputs=error, judged=judged, marks=marks, aim=aim)
        assert found.at_probes is not None
        first, last = [self._derivative.symbol_at(t) for t in self.outputs[[0, -1]].tolist()]
        shares = np.maximum(self._by_goal / max(found.at_probes, 1e-300), _LEAST_SHARE)
        # The worst goals get an adjoint problem each, and the rest share one.
        groups = np.minimum(np.argsort(np.argsort(-shares)), _MOST_ADJOINTS - 1)
        weights = shares * (groups == np.unique(groups)[:, None])
        observables = self._rich.measured[self._species].observables
        shifts = np.geomspace(first, last, _MOST_ADJOINT_SHIFTS).tolist()
        duals = self._rich.species[self._species].duals(observables, shifts, weights)
        places = [*sources, *self._problem.case.output.probes]
        marks, aim, allowance = marker.for_goals(duals, weights.max(axis=1), missed, places)
        error, coarse = max(allowance, self._least_allowance) * found.at_probes + misplaced, self._coarse
        if misplaced > error / 3:
            marks.is_forced[by_cell > _LEAST_SHARE * worst] = True
        middles = coarse.positions(coarse.reference_nodes.mean(axis=0, keepdims=True), coarse.cells)
        place = worst_point(coarse.comm, middles[: coarse.domain.dimension], marks.errors)
        return replace(
            found, place=place, thin_layer=None, at_probes=error, judged=error, marks=marks, aim=aim
        )
