"""A quick run at a loose relative accuracy, which shows the solution's size and lambda along it."""

import math
from collections.abc import Callable
from dataclasses import replace

from app.errors import ToleranceError
from app.problem import limits
from app.problem.schema import Solver
from app.runs.attempts import Attempt
from app.runs.planning import best_order
from app.stepping import failures
from app.stepping.barriers.parameters import Comparison
from app.stepping.collocation import collocation
from app.stepping.engine import Engine
from app.stepping.growth_estimate import estimate_growth
from app.stepping.protocols import System
from app.stepping.settings import IntegrationSettings
from app.stepping.steps import Step

# So large that only the relative accuracy of the estimating barrier acts.
_NO_TOLERANCE = 1e100
# Data such as a rough initial value overstate the solution, and the run is then repeated more tightly.
_SIZE_ACCURACY, _MOST_RUNS = 0.03, 12
_HARMLESS_GROWTH = 30.0
_TIGHTENINGS = (1e-3, 1e-6, 1e-9)
# A tighter run is dropped once it takes that many times the steps of the first, plus a few.
_MORE_STEPS, _FEW_STEPS = 4, 100


def pilot(system: System, settings: IntegrationSettings, between_steps: Callable[[], None]) -> Attempt:
    """A scouting run whose size can be trusted. Where errors grow, that takes two runs that agree."""
    found = pilot_run(system, settings, between_steps)
    comparison = Comparison(settings.parameters.gain)
    if (
        estimate_growth(found.steps, settings.method.derivatives, settings.final_time, comparison).growth
        < _HARMLESS_GROWTH
    ):
        return found
    most_steps = _MORE_STEPS * len(found.steps) + _FEW_STEPS
    for tightening in _TIGHTENINGS:
        looser, found = found, pilot_run(system, settings, between_steps, tightening, most_steps)
        if isinstance(found.failure, failures.StepLimitError):
            return looser
        has_same_end = math.isclose(looser.reached_time, found.reached_time, rel_tol=_SIZE_ACCURACY)
        if has_same_end and (found.failure or math.isclose(looser.size, found.size, rel_tol=_SIZE_ACCURACY)):
            break
    return found


def pilot_run(
    system: System,
    settings: IntegrationSettings,
    between_steps: Callable[[], None],
    tightening: float = 1.0,
    most_steps: int = limits.STEPS,
) -> Attempt:
    """Nothing is recorded. The user's choices of method do not apply, as they might fail or be slow."""
    settings = replace(
        settings.assuming(
            tolerance=_NO_TOLERANCE, tightening=tightening, is_estimate=True, cost=1.0, time_share=1.0
        ),
        method=collocation(settings.method.derivatives, best_order(system.space.row_length)),
        options=Solver().model_copy(update={"max_step": settings.options.max_step, "max_steps": most_steps}),
        weights="normalized",
        is_pilot=True,
        hides_jumps=settings.hides_jumps or bool(settings.switches),
    )
    for _ in range(_MOST_RUNS):
        engine, steps, has_residual = Engine(system, settings), list[Step](), False
        try:
            for accepted in engine.run():
                steps.append(accepted.step)
                has_residual |= bool(accepted.residuals.norms.any())
                between_steps()
        except ToleranceError as failure:
            return Attempt(settings, steps, failure)
        found = Attempt(settings, steps, None)
        if not has_residual or engine.level <= _SIZE_ACCURACY * tightening * found.size:
            break
        wanted = max(_SIZE_ACCURACY / 3 * tightening * found.size, 1e-4 * engine.level)
        settings = settings.assuming(tolerance=wanted / tightening)
    return found
