"""Judges a pass over the whole time: it stands, it is redone under other premises, or the run is refused."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from app.errors import ToleranceError
from app.runs.attempts import Attempt, is_hopeless
from app.runs.pilot_runs import pilot, pilot_run
from app.runs.tolerances import Tolerances
from app.stepping import failures
from app.stepping.barriers.parameters import Comparison
from app.stepping.growth import MOST_GROWTH
from app.stepping.growth_estimate import GrowthEstimate, estimate_growth
from app.stepping.protocols import System
from app.stepping.settings import IntegrationSettings
from app.stepping.steps import Step

_GROWTH_MARGIN = 2.0
# The bound has to stay this far inside a narrow feature of g, or the slope beyond it would count.
_FEATURE_SHARE = 0.25
_LEAST_TIGHTENING = 1e-8
# A new estimating pass aims at this share of the tolerance, and is at most this much tighter than the last.
_AIM, _SHARPEST_FACTOR = 0.3, 1e-3
# A solution that needs this factor or more is a sensitive one.
_SENSITIVE = 1e-2
# A blow-up is real if a run this much tighter meets it at the same time, to this share.
_CONFIRMING_TIGHTENING, _SAME_TIME = 1e-5, 0.05


class Reviser:
    """Knows what the user allows: tolerances, a growing bound, an estimate. All methods are collective."""

    def __init__(
        self,
        system: System,
        settings: IntegrationSettings,
        tolerance: float | None,
        between_steps: Callable[[], None],
    ) -> None:
        """`tolerance` is the absolute one that was given, if any."""
        self._system, self._between_steps = system, between_steps
        self._pilot = cache(partial(pilot, system, settings, between_steps))
        self.tolerances = Tolerances(
            tolerance, settings.options.relative_tolerance, self._pilot, system.sharp_rounding
        )

    def next_settings(self, done: Attempt) -> IntegrationSettings | None:
        """None if the pass stands. Raises if no further pass can help."""
        if done.failure:
            return self._after_failure(done)
        settings = done.settings.assuming(tolerance=self.tolerances.after(done))
        if done.has_outgrown:
            return self._for_growth(settings, done)
        if settings.parameters != done.settings.parameters:
            return settings
        if done.estimate is not None and done.estimate > settings.parameters.time_tolerance:
            factor = _AIM * settings.parameters.time_tolerance / done.estimate
            return self._tightened(settings, max(factor, _SHARPEST_FACTOR))
        return None

    def _for_growth(self, settings: IntegrationSettings, done: Attempt) -> IntegrationSettings:
        """The next course after a pass whose bound has outgrown its radius."""
        parameters, nonlinearity = settings.parameters, self._system.nonlinearity
        narrowest = nonlinearity.narrowest if nonlinearity else math.inf
        comparison, estimated = self._foreseen(settings, done.steps)
        if estimated.growth > MOST_GROWTH:
            if parameters.tolerance < done.settings.parameters.tolerance / 2:
                return settings  # whose smaller radius may keep clear of the steep slopes
            inside = _FEATURE_SHARE * narrowest / parameters.time_tolerance
            if _LEAST_TIGHTENING < inside < parameters.tightening / 2 and not estimated.is_sudden:
                return settings.assuming(tightening=inside)
            # A loose pass can miss the growth of a small seed, and stay in an unstable state.
            is_stuck = done.steps[-1].lam + parameters.gain < 0 and narrowest == math.inf
            if is_stuck and parameters.growth_ends is None and not self._pilot().failure:
                scouted = self._foreseen(settings, self._pilot().steps)
                if parameters.growth < scouted[1].growth <= MOST_GROWTH:
                    comparison, estimated = scouted
        if estimated.growth > MOST_GROWTH or parameters.is_unscaled:
            return self._out_of_reach(settings, self._growth_error(done, estimated))
        least = parameters.growth if comparison.gain == parameters.gain else 1.0
        growth = _GROWTH_MARGIN * max(estimated.growth, least)
        return settings.assuming(**comparison._asdict(), growth=growth, growth_ends=estimated.ends)

    def _foreseen(
        self, settings: IntegrationSettings, steps: list[Step]
    ) -> tuple[Comparison, GrowthEstimate]:
        """With the comparison function in use, or the one for the typical slope of g if that is better."""
        typical = np.average([step.lam for step in steps], weights=[step.width for step in steps])
        current = Comparison(settings.parameters.gain, settings.parameters.cost)
        choices = dict.fromkeys([current, self._system.comparison(float(typical) - self._system.lam)])
        options = [
            (one, estimate_growth(steps, settings.method.derivatives, settings.final_time, one))
            for one in choices
        ]
        return min(options, key=lambda option: option[0].cost * option[1].growth)

    @staticmethod
    def _growth_error(done: Attempt, estimated: GrowthEstimate) -> ToleranceError:
        lowest = min(step.lam for step in done.steps)
        return failures.followed_growth(
            lowest, estimated.modest_until, estimated.is_sudden, bool(done.settings.parameters.weighing)
        )

    def _out_of_reach(self, settings: IntegrationSettings, otherwise: ToleranceError) -> IntegrationSettings:
        """What the user allows where no bound within the tolerance can be had."""
        may_grow = settings.options.growth == "relative" and isinstance(otherwise, failures.GrowthError)
        if may_grow and settings.follows_lambda and not settings.parameters.is_unscaled:
            return settings.assuming(is_unscaled=True, growth=1.0, growth_ends=None)
        if settings.options.guarantee != "estimate":
            raise otherwise
        return replace(settings, parameters=settings.parameters.estimating())

    def _may_solve_better(self, settings: IntegrationSettings) -> bool:
        stages = self._system.stages
        return stages is not None and not (stages.is_cheap or settings.parameters.is_exacting)

    def _tightened(self, settings: IntegrationSettings, factor: float) -> IntegrationSettings:
        # So sensitive a solution feeds on the errors of its solves, as the tail of a travelling front does.
        if factor <= _SENSITIVE and self._may_solve_better(settings):
            return settings.assuming(is_exacting=True)
        if settings.parameters.tightening <= _LEAST_TIGHTENING:
            raise failures.no_agreement()
        return settings.assuming(tightening=max(factor * settings.parameters.tightening, _LEAST_TIGHTENING))

    def _after_failure(self, failed: Attempt) -> IntegrationSettings:
        settings, is_estimate = failed.settings, failed.settings.parameters.is_estimate
        if isinstance(failed.failure, failures.BlowUpError) and not self._blows_up(failed):
            if is_estimate and settings.is_nonlinear:
                return self._tightened(settings, _SENSITIVE)
            if failed.has_outgrown:
                return self._for_growth(settings, failed)
            # A large jump in the data lifts the solution just as suddenly.
            failed = replace(failed, failure=failures.below_rounding(failed.reached_time, failed.size))
        failure = failed.failure
        has_stalled = isinstance(failure, failures.PrecisionError)
        if has_stalled and (raised := self.tolerances.raised_after(failed)):
            return settings.assuming(tolerance=raised)
        has_run_away = any(is_hopeless(settings, step) for step in failed.steps)
        if has_run_away and (has_stalled or isinstance(failure, failures.OutgrownError)):
            return self._for_growth(settings, failed)
        explained = self.tolerances.with_remedy(failed)
        may_be_steep = settings.is_nonlinear and isinstance(explained, failures.PrecisionError)
        if not is_estimate and (may_be_steep or isinstance(explained, failures.GrowthError)):
            return self._out_of_reach(settings, explained)
        if may_be_steep and self._may_solve_better(settings):
            return settings.assuming(is_exacting=True)
        raise explained

    def _blows_up(self, failed: Attempt) -> bool:
        """Whether the solution really does so. An error that an instability magnifies looks the same."""
        tighter = pilot_run(self._system, failed.settings, self._between_steps, _CONFIRMING_TIGHTENING)
        is_then = math.isclose(tighter.reached_time, failed.reached_time, rel_tol=_SAME_TIME)
        return bool(tighter.failure) and is_then
