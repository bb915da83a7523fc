"""Judges an attempt's time error: accept it, retry under other barrier parameters, or refuse the run."""

import math
from dataclasses import replace

import numpy as np

from app.errors import ToleranceError
from app.runs import tolerances
from app.runs.attempts import Accept, Attempt, Refuse, Retry, Verdict, has_run_away, may_give_up_bound
from app.runs.evidence import Evidence
from app.stepping import failures
from app.stepping.barriers.parameters import BarrierParameters, Comparison
from app.stepping.growth import MOST_GROWTH
from app.stepping.growth_estimate import GrowthEstimate, estimate_growth
from app.stepping.steps import Step

MOST_RETRIES = 15
_GROWTH_MARGIN = 2.0
# The bound has to stay this far inside a narrow feature of g, or the slope beyond it would count.
_FEATURE_SHARE = 0.25
_LEAST_TIGHTENING = 1e-8
# A new estimating attempt aims at this share of the tolerance, and is at most this much tighter.
_AIM, _SHARPEST_FACTOR = 0.3, 1e-3
# A solution that needs this factor or more is a sensitive one.
_SENSITIVE = 1e-2
# A blow-up is real if a far tighter run meets it at the same time, to this share.
_SAME_TIME = 0.05
_HOPELESS = "Errors could grow too much for a bound within the tolerance, so the error is estimated."
_EXACTLY = "so each step is now solved to rounding error, and keeps the leading digits of a small solution."


def judge(attempt: Attempt, evidence: Evidence) -> Verdict:
    """Accepts only an attempt that reached the final time with every step certified, or with an estimate."""
    verdict = _judge_failed(attempt, evidence) if attempt.failure else _judge_finished(attempt, evidence)
    if isinstance(verdict, Retry) and verdict.plan.retries > MOST_RETRIES:
        return Refuse(failures.attempts_exhausted())
    return verdict


def _judge_finished(attempt: Attempt, evidence: Evidence) -> Verdict:
    settings, options = attempt.settings, attempt.settings.options
    parameters = replace(settings.parameters, tolerance=tolerances.fitting_size(attempt, evidence))
    if attempt.has_outgrown:
        return _judge_growth(attempt, parameters, evidence)
    if parameters != settings.parameters:
        return attempt.retry(parameters, _smaller_than_assumed(parameters))
    if parameters.is_estimate and not attempt.plan.is_settled and (bounded := _with_bound(attempt, evidence)):
        return bounded
    if attempt.estimate is not None and attempt.estimate > parameters.time_tolerance:
        cause = f"The estimated time error, {attempt.estimate:.2g}, was above {parameters.time_tolerance:.2g}"
        factor = max(_AIM * parameters.time_tolerance / attempt.estimate, _SHARPEST_FACTOR)
        return _tighten(attempt, factor, cause, evidence)
    if not parameters.is_estimate:
        if forced := next((step for step in attempt.steps if not step.is_certified), None):
            return Refuse(failures.forced_step(forced.breakpoint + forced.start, options.strategy))
        if options.weights == "normalized" and attempt.spent_weight > 1:
            return Refuse(failures.restarts_exhausted(settings.final_time))
    return Accept(attempt.estimate, tuple(tolerances.warnings(attempt, evidence)))


def _judge_failed(attempt: Attempt, evidence: Evidence) -> Verdict:
    settings, parameters = attempt.settings, attempt.settings.parameters
    if isinstance(attempt.failure, failures.HopelessError):
        return attempt.retry(parameters.estimating(), _HOPELESS)
    if isinstance(attempt.failure, failures.HiddenGrowthError):
        reason = f"A mode grew from far below the tolerance, {_EXACTLY}"
        return attempt.retry(replace(parameters, is_exacting=True), reason)
    if isinstance(attempt.failure, failures.BlowUpError) and not _really_blows_up(attempt, evidence):
        if parameters.is_estimate and settings.is_nonlinear:
            return _tighten(attempt, _SENSITIVE, "A tighter pilot run did not meet the blow-up", evidence)
        if attempt.has_outgrown:
            return _judge_growth(attempt, parameters, evidence)
        # A large jump in the data lifts the solution just as suddenly.
        attempt = replace(attempt, failure=failures.below_rounding(attempt.reached_time, attempt.peak))
    has_stalled = isinstance(attempt.failure, failures.PrecisionError)
    if has_stalled and (looser := tolerances.loosened(attempt, evidence)):
        reason = f"The steps stalled, and the solution's size allows a tolerance of {looser:.2g}."
        return attempt.retry(replace(parameters, tolerance=looser), reason, has_loosened=True)
    may_have_run_away = has_stalled or isinstance(attempt.failure, failures.OutgrownError)
    if may_have_run_away and any(has_run_away(settings, step) for step in attempt.steps):
        return _judge_growth(attempt, parameters, evidence)
    error = tolerances.with_remedy(attempt, evidence)
    may_be_steep = settings.is_nonlinear and isinstance(error, failures.PrecisionError)
    if not parameters.is_estimate and (may_be_steep or isinstance(error, failures.GrowthError)):
        return _without_bound(attempt, parameters, error)
    # An estimate also stalls where its own errors have grown, and have taken the solution astray.
    may_be_astray = may_be_steep or (has_stalled and parameters.is_estimate and settings.is_nonlinear)
    if may_be_astray and evidence.can_solve_exactly and not parameters.is_exacting:
        return attempt.retry(replace(parameters, is_exacting=True), f"The steps stalled, {_EXACTLY}")
    return Refuse(error)


def _judge_growth(attempt: Attempt, parameters: BarrierParameters, evidence: Evidence) -> Verdict:
    """The verdict on an attempt whose bound outgrew the tolerance. `parameters` have the next tolerance."""
    comparison, expected = _least_growth(attempt, attempt.steps, evidence)
    if expected.growth > MOST_GROWTH:
        if parameters.tolerance < attempt.settings.parameters.tolerance / 2:
            # The smaller radius may keep clear of the steep slopes.
            return attempt.retry(parameters, _smaller_than_assumed(parameters))
        narrowest = evidence.narrowest_feature()
        inside = _FEATURE_SHARE * narrowest / parameters.time_tolerance
        if _LEAST_TIGHTENING < inside < parameters.tightening / 2 and not expected.is_sudden:
            reason = "The nonlinear term has a feature narrower than the tolerance, so the steps tighten."
            return attempt.retry(replace(parameters, tightening=inside), reason)
        is_unstable = attempt.steps[-1].lam + parameters.gain < 0 and narrowest == math.inf
        if is_unstable and parameters.growth_ends is None and not attempt.plan.is_settled:
            # A loose attempt can miss the growth of a small seed, and stay in an unstable state.
            if may_give_up_bound(attempt.settings):  # the estimate shows that too
                return attempt.retry(parameters.estimating(), _HOPELESS)
            reason = "Errors could grow hugely, so a quick run checks whether the solution settles."
            if not (pilot := evidence.pilot(reason)).failure:
                along_pilot = _least_growth(attempt, pilot.steps, evidence)
                if parameters.growth < along_pilot[1].growth <= MOST_GROWTH:
                    comparison, expected = along_pilot
    if expected.growth > MOST_GROWTH or parameters.is_unscaled:
        lowest, has_species = min(step.lam for step in attempt.steps), bool(parameters.weighing)
        error = failures.followed_growth(lowest, expected.modest_until, expected.is_sudden, has_species)
        return _without_bound(attempt, parameters, error)
    least = parameters.growth if comparison.gain == parameters.gain else 1.0
    growth = _GROWTH_MARGIN * max(expected.growth, least)
    return attempt.retry(
        replace(parameters, **comparison._asdict(), growth=growth, growth_ends=expected.ends),
        f"Errors can grow along the solution, so the steps now allow for a factor of {growth:.2g}.",
    )


def _with_bound(estimated: Attempt, evidence: Evidence) -> Retry | None:
    """A try for a bound after all, if the estimated solution has settled, against the forecast."""
    comparison, expected = _least_growth(estimated, estimated.steps, evidence)
    if (growth := _GROWTH_MARGIN * expected.growth) > MOST_GROWTH:
        return None
    parameters = replace(estimated.settings.parameters, is_estimate=False, is_exacting=False, tightening=1.0)
    return estimated.retry(
        replace(parameters, **comparison._asdict(), growth=growth, growth_ends=expected.ends),
        f"Errors stop growing, so a bound is within reach if the steps allow for a factor of {growth:.2g}.",
        is_settled=True,
    )


def _least_growth(
    attempt: Attempt, steps: list[Step], evidence: Evidence
) -> tuple[Comparison, GrowthEstimate]:
    """The better comparison function for the steps, of that in use and that for their typical lambda."""
    settings = attempt.settings
    typical = np.average([step.lam for step in steps], weights=[step.width for step in steps])
    parameters = settings.parameters  # those of an estimate have the gain without its cost
    in_use = Comparison() if parameters.is_estimate else Comparison(parameters.gain, parameters.cost)
    choices = {
        one: estimate_growth(steps, settings.method.derivatives, settings.final_time, one)
        for one in dict.fromkeys([in_use, evidence.comparison(float(typical))])
    }
    return min(choices.items(), key=lambda choice: choice[0].cost * choice[1].growth)


def _without_bound(attempt: Attempt, parameters: BarrierParameters, error: ToleranceError) -> Verdict:
    """What the user allows where no bound within the tolerance can be had; else the refusal with `error`."""
    options, cause = (
        attempt.settings.options,
        "Errors could grow too much to be certified within the tolerance",
    )
    may_grow = options.growth == "relative" and isinstance(error, failures.GrowthError)
    if may_grow and attempt.settings.follows_lambda and not parameters.is_unscaled:
        unscaled = replace(parameters, is_unscaled=True, growth=1.0, growth_ends=None)
        return attempt.retry(unscaled, f"{cause}, so the bound is left to grow.")
    if options.guarantee == "estimate":
        reason = f"{cause}, so the error is now estimated."
        return attempt.retry(parameters.estimating(), reason, is_settled=True)
    return Refuse(error)


def _tighten(attempt: Attempt, factor: float, cause: str, evidence: Evidence) -> Verdict:
    """The verdict on an estimating attempt that has to be more accurate by that factor."""
    parameters = attempt.settings.parameters
    # So sensitive a solution feeds on the errors of its solves, as the tail of a travelling front does.
    if factor <= _SENSITIVE and evidence.can_solve_exactly and not parameters.is_exacting:
        return attempt.retry(replace(parameters, is_exacting=True), f"{cause}, {_EXACTLY}")
    if parameters.tightening <= _LEAST_TIGHTENING:
        return Refuse(failures.no_agreement())
    tighter = replace(parameters, tightening=max(factor * parameters.tightening, _LEAST_TIGHTENING))
    tighter = replace(tighter, is_exacting=parameters.is_exacting or factor <= _SENSITIVE)
    return attempt.retry(tighter, f"{cause}, so the steps are now held to a tighter barrier.")


def _really_blows_up(attempt: Attempt, evidence: Evidence) -> bool:
    """Whether a tighter run fails at the same time. An error that an instability magnifies does not."""
    tighter = evidence.tight_pilot(attempt.settings)
    is_then = math.isclose(tighter.reached_time, attempt.reached_time, rel_tol=_SAME_TIME)
    return bool(tighter.failure) and is_then


def _smaller_than_assumed(parameters: BarrierParameters) -> str:
    return f"The solution turned out small, so the tolerance is lowered to {parameters.tolerance:.2g}."
