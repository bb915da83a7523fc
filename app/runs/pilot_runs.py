"""Pilot runs: quick integrations at a loose relative accuracy, which show the solution's size and lambda."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from app.errors import ToleranceError
from app.problem import limits
from app.problem.schema import Solver
from app.runs.attempts import Attempt
from app.runs.coordinates import Coordinates
from app.runs.evidence import Evidence
from app.runs.planning import best_order
from app.runs.progress import Meter, Monitor
from app.runs.sizes import SizeMeter
from app.stepping import failures
from app.stepping.barriers.parameters import Comparison
from app.stepping.engine import Engine
from app.stepping.growth_estimate import estimate_growth
from app.stepping.settings import IntegrationSettings
from app.stepping.steps import Step

# The tolerance is so large that only the relative accuracy of the estimating barrier acts.
_LOOSELY = {"tolerance": 1e100, "is_estimate": True, "cost": 1.0, "time_share": 1.0}
_SIZE_ACCURACY, _MOST_RUNS = 0.03, 12
_HARMLESS_GROWTH = 30.0
_TIGHTENINGS, _FOR_A_BLOW_UP = (1e-3, 1e-6, 1e-9), 1e-5
# A tighter run is dropped once it takes that many times the steps of the first, plus a few.
_MORE_STEPS, _FEW_STEPS = 4, 100
_BLOW_UP = "The solution seemed to blow up, which a far tighter integration has to confirm."
_HIDDEN_GROWTH = "A mode grew from below the pilot run's errors, so another keeps its leading digits."


class PilotRuns:
    """Makes the pilot runs of one system. Their steps are not recorded. All methods are collective."""

    def __init__(
        self,
        coordinates: Coordinates,
        size_meter: SizeMeter,
        settings: IntegrationSettings,
        monitor: Monitor,
        between_steps: Callable[[], None],
    ) -> None:
        self._coordinates, self._system, self._settings = coordinates, coordinates.system, settings
        self._size_meter = size_meter
        self._monitor, self._between_steps = monitor, between_steps
        self._trusted: Attempt | None = None

    def evidence(self, absolute_tolerance: float | None) -> Evidence:
        """The system's facts for the judge, with these pilot runs to be made on demand."""
        system, g = self._system, self._system.nonlinearity
        return Evidence(
            self._trusted_run,
            partial(self._run, reason=_BLOW_UP, tightening=_FOR_A_BLOW_UP),
            absolute_tolerance,
            self._settings.options.relative_tolerance,
            lambda lam: system.comparison(lam - system.lam),
            lambda: g.narrowest if g else math.inf,
            system.sharp_rounding,
            bool(system.stages and system.iteration),
            partial(self._run, self._settings, most_runs=1) if system.iteration else None,
        )

    def _trusted_run(self, reason: str) -> Attempt:
        """A pilot run whose size can be trusted. It is made once, for the first reason that is given."""
        self._trusted = self._trusted or self._confirmed(self._run(self._settings, reason))
        return self._trusted

    def _confirmed(self, found: Attempt) -> Attempt:
        """The pilot run itself if errors hardly grow along it, and else the later of two that agree."""
        settings, comparison = self._settings, Comparison(self._settings.parameters.gain)
        expected = estimate_growth(found.steps, settings.method.derivatives, settings.final_time, comparison)
        if expected.growth < _HARMLESS_GROWTH:
            return found
        settings = settings.assuming(is_exacting=found.settings.parameters.is_exacting)
        reason = "Errors can grow along the last pilot run, so a tighter one has to confirm it."
        most_steps = _MORE_STEPS * len(found.steps) + _FEW_STEPS
        for tightening in _TIGHTENINGS:
            looser, found = found, self._run(settings, reason, tightening, most_steps)
            if isinstance(found.failure, failures.StepLimitError):
                return looser
            has_same_end = math.isclose(looser.reached_time, found.reached_time, rel_tol=_SIZE_ACCURACY)
            has_same_size = math.isclose(looser.size, found.size, rel_tol=_SIZE_ACCURACY)
            if has_same_end and (found.failure or has_same_size):
                break
        return found

    def _run(
        self,
        settings: IntegrationSettings,
        reason: str,
        tightening: float = 1.0,
        most_steps: int = limits.STEPS,
        most_runs: int = _MOST_RUNS,
    ) -> Attempt:
        """A pilot run whose error is that share of the usual one, relative to the size that it finds."""
        # The user's choices of method do not apply, as they might fail or be slow.
        options = Solver().model_copy(update={"max_step": settings.options.max_step, "max_steps": most_steps})
        settings = replace(
            settings.assuming(tightening=tightening, **_LOOSELY),
            method=settings.method.with_order(best_order(self._system)),
            options=options,
            weights="normalized",
            is_pilot=True,
            hides_jumps=settings.hides_jumps or bool(settings.switches),
        )
        for _ in range(most_runs):
            found, error = self._integrate(settings, reason)
            if isinstance(found.failure, failures.HiddenGrowthError):
                settings, reason = settings.assuming(is_exacting=True), _HIDDEN_GROWTH
                continue
            if found.failure or error <= _SIZE_ACCURACY * tightening * found.peak:
                break
            wanted = max(_SIZE_ACCURACY / 3 * tightening * found.peak, 1e-4 * error)
            settings = settings.assuming(tolerance=wanted / tightening)
            reason = "The solution is smaller than its data suggested, so its size needs a tighter pilot run."
        return found

    def _integrate(self, settings: IntegrationSettings, reason: str) -> tuple[Attempt, float]:
        """The integration, and the error that its barrier allowed; 0 if it had no residual at all."""
        engine, meter = Engine(self._system, settings), Meter([settings])
        steps, sizes, has_residual = list[Step](), list[float](), False
        with self._monitor.integration("pilot run", reason) as entry:
            try:
                for step, rows, residuals in engine.run():
                    steps.append(step)
                    sizes.append(self._size_meter.on_step(step, self._coordinates.vectors(rows)))
                    has_residual |= bool(residuals.norms.any())
                    self._monitor.step(entry, meter.after(0, step))
                    self._between_steps()
            except ToleranceError as failure:
                return Attempt(settings, steps, failure, sizes=sizes), math.inf
        return Attempt(settings, steps, sizes=sizes), engine.barrier.level if has_residual else 0.0
