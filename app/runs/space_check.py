"""Estimates the space error, by comparison with elements one degree higher."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from app.parallel import Resources
from app.problem.problem import Problem
from app.problem.times import Array, Times
from app.runs.coordinates import Coordinates, in_best_coordinates
from app.space.discretisation import Discretisation
from app.stepping.barriers.steady import Barrier
from app.stepping.collocation import value_weights
from app.stepping.course import Course
from app.stepping.engine import Engine
from app.stepping.scan import Scanner
from app.stepping.steps import Step
from app.stepping.trial import Front

AUTO_LIMIT = 20_000
_INSIDE_A_STEP = (0.0, 0.5, 1.0)
# Output times are compared in batches of this size, to keep the arrays small.
_OUTPUTS_AT_ONCE = 8
# JSON has no infinity.
_LARGEST = 1e300


@dataclass(frozen=True)
class SpaceError:
    """The rate and the place are those at the output times, if there are any after 0."""

    at_any_time: float
    at_outputs: float | None
    rate: float  # the power of the cell size with which it falls
    place: list[float]  # where it is largest
    of_geometry: float | None  # what straight cells on a curved boundary add
    thin_layer: dict[str, Any] | None  # the worst that both degrees miss

    def as_summary(self) -> dict[str, Any]:
        return {
            "space_error_estimate": self.at_any_time,
            "space_error_at_outputs": self.at_outputs,
            "space_error_rate": self.rate,
            "space_error_place": self.place,
            "geometry_error_estimate": self.of_geometry,
            "thin_layer": self.thin_layer,
        }


def is_wanted(problem: Problem, discretisation: Discretisation) -> bool:
    choice = problem.case.solver.space_check
    is_chosen = discretisation.layout.dofs <= AUTO_LIMIT if choice == "auto" else choice
    return bool(is_chosen and discretisation.operators)


def estimate(
    problem: Problem, discretisation: Discretisation, course: Course, steps: list[Step]
) -> SpaceError:
    """From the largest difference at any time, and at the output times after 0.

    Both spaces take the same steps, so their time errors cancel, and a space error far below the tolerance
    still shows.
    """
    return in_best_coordinates(partial(_estimate, problem, discretisation, course, steps))


def _estimate(
    problem: Problem, discretisation: Discretisation, course: Course, steps: list[Step], is_small: bool
) -> SpaceError:
    from app.space.finite_elements import build_loads, build_operators, build_resolvents, build_systems
    from app.space.measures.distances import DistanceMeter
    from app.space.measures.space_error import Assessor, Worst
    from app.space.measures.thin_layers import ThinLayers
    from app.space.meshes.elements import Elements
    from app.space.meshes.memory import require_room

    coarse, own = discretisation.elements, Coordinates(discretisation.systems, is_small)
    if course.options.strategy == "split":  # its sub-problems have a time mesh each
        steps = [accepted.step for accepted in Engine(own.system, course).run()]
    size = coarse.domain.dimension
    require_room(coarse.comm, int(coarse.dofs * (1 + 1 / coarse.degree) ** size), size)
    with Resources() as resources:
        rich = Elements(coarse.domain, coarse.degree + 1)
        operators = build_operators(problem, rich, resources, warns=False)
        meter, barrier = DistanceMeter(operators, course.options.norm), _barrier(course)
        parts = build_loads(problem, operators), build_resolvents(problem, operators)
        higher = Coordinates(build_systems(problem, operators, *parts, like=own.system), is_small)
        higher.prepare(course)
        no_scan = partial(
            Scanner, course.method, final_time=course.final_time, switches=(), hides_jumps=False
        )
        fronts = [
            (each, Front(each.system, course.method, barrier, no_scan(each.system.forcing)))
            for each in (own, higher)
        ]
        ends = dict(pairwise([*sorted({step.breakpoint for step in steps}), course.final_time]))
        outputs = np.array(problem.output_times)
        assert discretisation.operators
        assessor = Assessor(discretisation.operators, meter, course.options.norm)
        anywhen, at_outputs = Worst(assessor), Worst(assessor)
        layers = ThinLayers(discretisation.operators, rich, meter, course)
        for step, following in zip(steps, [*steps[1:], None], strict=True):
            if step.start == 0:
                barrier.add(step.term)
            piece = Times(step.breakpoint, np.empty(0), ends[step.breakpoint])
            # The steps' equations need solving only to well below the difference seen so far.
            share = min(max(0.05 * (at_outputs.least or anywhen.error) / barrier.level, 1e-4), 0.15)
            with np.errstate(all="ignore"):
                low, high = (each.vectors(front.follow(piece, step, share)) for each, front in fronts)
            barrier.advance(step.width, step.breakpoint + step.end, step.lam, step.size)
            is_last = following is None or following.start == 0
            fractions = _output_fractions(outputs, step, piece.end, is_last)
            batches = [(anywhen, np.array(_INSIDE_A_STEP))] + [
                (at_outputs, fractions[first : first + _OUTPUTS_AT_ONCE])
                for first in range(0, len(fractions), _OUTPUTS_AT_ONCE)
            ]
            for worst, theta in batches:
                weights = value_weights(theta, course.method.order)
                with np.errstate(all="ignore"):
                    values = meter.values(rich, high.combined(weights))
                    differences = values - meter.values(coarse, low.combined(weights))
                    times = piece._replace(offsets=step.start + theta * step.width)
                    worst.add(times, values, differences)
                    if worst is at_outputs or not (following or outputs.any()):
                        layers.add(times, values, differences)
        has_outputs = bool((outputs > 0).any())
        peak, judged = anywhen.conclusion(), (at_outputs if has_outputs else anywhen).conclusion()
        layer = layers.conclusion()
    return SpaceError(
        min(max(peak.error, judged.error), _LARGEST),
        min(judged.error, _LARGEST) if has_outputs else None,
        judged.rate,
        judged.place,
        None if judged.of_geometry is None else min(judged.of_geometry, _LARGEST),
        layer._asdict() if layer else None,
    )


def _barrier(course: Course) -> Barrier:
    """What the steps' equations are solved to. An estimate's own barrier would need the engine."""
    if course.premises.is_estimate:
        return Barrier(course.method.derivative, course.final_time, course.premises)
    return course.barrier()


def _output_fractions(outputs: Array, step: Step, piece_end: float, is_last: bool) -> Array:
    """Where the output times lie in the step. One on a breakpoint belongs to the step before."""
    offsets = outputs - step.breakpoint
    is_inside = (offsets > step.start) & (outputs <= piece_end) & ((offsets <= step.end) | is_last)
    return np.minimum((offsets[is_inside] - step.start) / step.width, 1.0)
