"""Takes a run's steps again, with its own elements and with those one degree higher.

Both take the same steps, so their time errors cancel, and a space error far below the tolerance still shows.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from app.parallel import Resources
from app.runs.attempts import TIME_SHARE
from app.runs.comparison import Comparison
from app.runs.coordinates import Coordinates, in_best_coordinates
from app.runs.following import follow
from app.runs.goals import Goals
from app.runs.mesh_residuals import MeshResiduals
from app.runs.progress import Monitor
from app.runs.recorder import Recorder
from app.runs.space_check import SpaceError, of_all_species
from app.space.discretisation import Reuse
from app.space.finite_elements import Parts
from app.space.measures.space_error import least_allowance
from app.space.meshes.elements import Elements
from app.space.meshes.memory import require_room
from app.stepping.engine import Engine

_PHASE = "checking the error of the mesh"
_REASON = "The same steps with elements one degree higher show the error of the mesh."
# The steps' equations are solved to this share of the difference seen so far, within these of the barrier.
_OF_THE_DIFFERENCE, _TIGHTEST, _LOOSEST = 0.2, 1e-4, 1.0
# Times the barrier: what the higher degree's reduced basis is first built for.
_ROUGHLY = 5.0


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
        elements, count = (
            Elements(coarse.domain, coarse.degree + 1, len(coarse.reservoirs)),
            len(problem.species),
        )
        reuse = Reuse(lam=own.systems.full.lam, warns=False, has_outflows=own.has_outflows)
        rich = Parts(problem, elements, resources, reuse)
        has_goals = goal == "probes" or bool(problem.singular_point(size) or problem.jumping_species)
        # A pass that cannot be the last needs no errors of the columns for their own sake.
        has_columns = has_goals or not goal or settings.parameters.time_share <= TIME_SHARE
        both = (own, rich.discretisation()) if has_columns else ()
        goals = [Goals(one, settings, problem) for one in both]
        allowance = least_allowance(own.operators)
        comparisons = [
            Comparison(problem, index, own.operators[index], rich, settings, goal, has_goals, allowance)
            for index in range(count)
        ]
        outputs, breakpoints = comparisons[0].outputs, sorted({step.breakpoint for step in steps})
        residuals = MeshResiduals(problem, rich, outputs, breakpoints, settings.method)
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
                residuals.add(high)
                lows, highs = (one.vectors.by_species(count) for one in (low, high))
                for comparison, *vectors in zip(comparisons, lows, highs, strict=True):
                    comparison.add(low, *vectors)
        with np.errstate(all="ignore"):
            residuals.finish()
            values, peak = [one.at(outputs) for one in goals], max(step.size for step in steps)
            found = [
                one.conclusion([of_degree[index] for of_degree in values], residuals.findings[index], peak)
                for index, one in enumerate(comparisons)
            ]
        return of_all_species(coarse.comm, found, goal == "probes")
