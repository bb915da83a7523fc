"""The policy of accepting, retrying and refusing, on attempts that are written down and never solved."""

from dataclasses import replace

import pytest

from app.problem.derivative import Derivative
from app.problem.schema import Solver
from app.results.description import Adaptation, MeshPass
from app.runs import judging_meshes
from app.runs.attempts import TIME_SHARE, Accept, Attempt, MeshPlan, Plan, Refuse, Retry
from app.runs.evidence import Evidence
from app.runs.judging import MOST_RETRIES, judge
from app.runs.judging_meshes import MeshEvidence, Obstacle
from app.runs.space_check import SpaceError
from app.space.meshes.grading import Aim
from app.stepping import failures
from app.stepping.barriers.parameters import BarrierParameters
from app.stepping.collocation import collocation
from app.stepping.settings import IntegrationSettings
from app.stepping.steps import Step, Term

TOLERANCE = 1e-4


def attempt(size=1.0, lam=0.0, bound=None, until=1.0, options=None, parameters=None, **fields):
    """Ten equal steps. A `bound` above the tolerance makes them those of a nonlinear run that outgrew it."""
    settings = IntegrationSettings(
        collocation((Derivative(0.5),), 4),
        Solver(**options or {}),
        1.0,
        [0.0],
        "normalized",
        BarrierParameters(TOLERANCE, 0.0, **parameters or {}),
        amplification=1.0,
        is_nonlinear=True,
    )
    term = Term(0.0, 0.9, 0.9 * TOLERANCE, 0.0, 1.0, False)
    is_certified = bound is None and not settings.parameters.is_estimate
    ends = [(until * k / 10, until * (k + 1) / 10) for k in range(10)]
    return Attempt(settings, [Step(term, *end, 1, lam, is_certified, bound, size) for end in ends], **fields)


def never(*arguments):
    pytest.fail("this verdict needs no further work")


def evidence(pilot=None, tight_pilot=None, absolute_tolerance=TOLERANCE, **facts):
    asked = [(lambda _, found=found: found) if found else never for found in (pilot, tight_pilot)]
    return Evidence(*asked, absolute_tolerance, **facts)


def retried(verdict):
    assert isinstance(verdict, Retry) and verdict.reason[0].isupper() and verdict.reason.endswith(".")
    return verdict.plan


def test_certified_steps_are_accepted_without_a_pilot_run():
    assert judge(attempt(), evidence()) == Accept(None, ())
    assert judge(attempt(), evidence(absolute_tolerance=None)) == Accept(None, ())


def test_the_default_tolerance_follows_a_small_solution_and_a_given_one_gets_a_warning():
    small = attempt(size=1e-6)
    plan = retried(judge(small, evidence(small, absolute_tolerance=None)))
    assert plan.parameters.tolerance == pytest.approx(1e-10, rel=0.05)
    assert (plan.retries, plan.is_new_mesh) == (1, False)
    (warning,) = judge(small, evidence(small)).warnings
    assert "above a tenth of the solution" in warning


def test_a_forced_step_and_overspent_weights_are_refused():
    forced = attempt()
    forced.steps[4:] = [replace(step, is_certified=False) for step in forced.steps[4:]]
    assert "forced at solver.min_step near t = 0.4" in str(judge(forced, evidence()).error)
    assert isinstance(judge(attempt(spent_weight=1.01), evidence()).error, failures.GrowthError)


def test_a_bound_that_outgrew_is_retried_with_room_for_the_growth():
    plan = retried(judge(attempt(lam=-2.0, bound=1e-2), evidence()))
    assert 108.9 < plan.parameters.growth < 4 * 108.9  # E_(1/2)(2), and a margin


@pytest.mark.parametrize(
    ("options", "changed"),
    [({"guarantee": "estimate"}, "is_estimate"), ({"growth": "relative"}, "is_unscaled")],
)
def test_hopeless_growth_is_refused_unless_the_user_allows_less_than_a_bound(options, changed):
    hopeless = attempt(lam=-50.0, bound=1e20)
    assert isinstance(judge(hopeless, evidence(hopeless)).error, failures.GrowthError)
    allowed = attempt(lam=-50.0, bound=1e20, options=options)
    assert getattr(retried(judge(allowed, evidence(hopeless))).parameters, changed)


def test_growth_that_the_pilot_run_does_not_meet_is_retried_for_a_bound():
    plan = retried(judge(attempt(lam=-50.0, bound=1e20), evidence(attempt(lam=-2.0))))
    assert not plan.parameters.is_estimate and 100 < plan.parameters.growth < 500


def test_a_narrow_feature_of_g_tightens_the_steps():
    plan = retried(judge(attempt(lam=-50.0, bound=1e20), evidence(narrowest_feature=lambda: 1e-6)))
    assert plan.parameters.tightening * TOLERANCE < 1e-6


def estimated(estimate, tightening=0.5, lam=-50.0, **fields):
    parameters = {"is_estimate": True, "tightening": tightening}
    return attempt(lam=lam, parameters=parameters, estimate=estimate, **fields)


def test_a_hopeless_forecast_leads_to_an_estimate_and_back_only_if_the_solution_settles():
    plan = retried(judge(attempt(lam=-50.0, bound=1.0, failure=failures.HopelessError()), evidence()))
    assert plan.parameters.is_estimate and not plan.is_settled
    again = retried(judge(estimated(9e-5, lam=-1.0, plan=plan), evidence()))
    assert again.is_settled and not again.parameters.is_estimate and again.parameters.growth > 5
    assert judge(estimated(9e-5, lam=-1.0, plan=again), evidence()) == Accept(9e-5, ())


def test_an_estimate_stands_within_the_tolerance_and_is_tightened_until_that_is_useless():
    assert judge(estimated(9e-5), evidence()) == Accept(9e-5, ())
    assert retried(judge(estimated(3e-4), evidence())).parameters.tightening == pytest.approx(0.05)
    assert retried(judge(estimated(1.0), evidence(can_solve_exactly=True))).parameters.is_exacting
    assert "too sensitive" in str(judge(estimated(3e-4, tightening=1e-8), evidence()).error)


def test_retries_come_to_an_end():
    assert isinstance(judge(estimated(3e-4, plan=Plan(retries=MOST_RETRIES - 1)), evidence()), Retry)
    assert isinstance(judge(estimated(3e-4, plan=Plan(retries=MOST_RETRIES)), evidence()), Refuse)


def test_a_blow_up_is_reported_only_if_a_tighter_run_meets_it_too():
    failed = estimated(None, until=0.5, failure=failures.blow_up(0.5, 1e9, True))
    assert judge(failed, evidence(tight_pilot=failed)) == Refuse(failed.failure)
    assert retried(judge(failed, evidence(tight_pilot=attempt()))).parameters.tightening < 0.01


def test_the_default_tolerance_is_loosened_once_for_a_huge_solution():
    stalled = attempt(size=1e12, until=0.1, failure=failures.below_rounding(0.1, 1e12))
    facts = evidence(attempt(size=1e12), absolute_tolerance=None)
    plan = retried(judge(stalled, facts))
    assert plan.parameters.tolerance == pytest.approx(1e8, rel=0.05)
    assert "set solver.tolerance = 1" in str(judge(replace(stalled, plan=plan), facts).error)


def test_the_kind_of_a_failure_decides_and_its_words_do_not():
    options = {"guarantee": "estimate"}
    assert isinstance(judge(attempt(options=options, failure=failures.GrowthError("")), evidence()), Retry)
    alike = failures.ToleranceError(str(failures.attempts_exhausted()))
    assert judge(attempt(options=options, failure=alike), evidence()) == Refuse(alike)


MESH, FINER = (MeshPlan(name, Adaptation("field", "", [], [])) for name in ("coarse", "finer"))
AT_THE_LIMIT = Obstacle("there is a limit", is_max_unknowns=True)


def judge_mesh(error, finer=FINER, time_share=TIME_SHARE, rate=4.0, **facts):
    found = SpaceError(
        error, error, rate, [0.5], None, None, None, [], {}, error, error, "marks", Aim(1.0, 1.0, 1.0, 1.0)
    )
    mesh = MESH.after_pass(MeshPass(100, error, time_share * TOLERANCE), TOLERANCE)
    parameters = BarrierParameters(TOLERANCE, 0.0, time_share=time_share)
    facts = MeshEvidence(2, lambda marks, aim: finer, never, lambda: finer, **facts)
    return judging_meshes.judge(mesh, parameters, found, 1.0, facts)


def test_a_mesh_stands_only_with_tight_steps_and_when_it_sees_the_data():
    assert judge_mesh(6e-5) == Accept()
    again = retried(judge_mesh(6e-5, time_share=5.0)).mesh
    assert (again.domain, again.time_share) == ("coarse", TIME_SHARE)
    assert retried(judge_mesh(6e-5, is_blind=True)).mesh.domain == "finer"
    assert "too narrow" in str(judge_mesh(6e-5, AT_THE_LIMIT, is_blind=True).error)


def test_a_pass_that_cannot_be_the_last_gets_loose_steps():
    assert retried(judge_mesh(1e-3)).mesh == FINER
    assert retried(judge_mesh(10.0)).mesh.time_share > 1


def test_a_jump_in_the_dirichlet_values_turns_the_goal_to_the_probes():
    adaptation = retried(judge_mesh(0.1, rate=0.0)).mesh.adaptation
    assert adaptation.goal == "probes" and "x = (0.5)" in adaptation.warnings[0]


def test_at_a_limit_the_mesh_stands_if_the_total_error_does():
    assert judge_mesh(8e-5, AT_THE_LIMIT) == Accept()
    assert "raise that limit" in str(judge_mesh(9e-5, AT_THE_LIMIT).error)
    assert "raise that limit" not in str(judge_mesh(9e-5, Obstacle("not mesh.max_unknowns")).error)


def test_a_failure_is_blamed_on_the_mesh_only_with_cause_and_not_for_ever():
    failure, facts = failures.GrowthError(""), MeshEvidence(2, never, lambda: FINER, never, is_nonlinear=True)
    assert judging_meshes.after_failure(MESH, facts, failure) == Refuse(failure)
    assert (
        retried(judging_meshes.after_failure(MESH, facts._replace(dimension=1), failure)).mesh.failures == 1
    )
    coarse = facts._replace(is_too_coarse=True)
    assert retried(judging_meshes.after_failure(replace(MESH, failures=2), coarse, failure))
    assert judging_meshes.after_failure(replace(MESH, failures=3), coarse, failure) == Refuse(failure)
