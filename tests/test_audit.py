"""A quick slice of the audit in scripts/audit, and checks of its references."""

from dataclasses import replace

import mpmath
import numpy as np
import pytest

from app.stepping import collocation
from scripts.audit.balance import checking as balance
from scripts.audit.balance import drawing as balance_drawing
from scripts.audit.checking import audit, reference_of
from scripts.audit.description import Draw, Grid, NonlinearTerm, Switch
from scripts.audit.drawing import draw
from scripts.audit.estimates import checking as estimates
from scripts.audit.relaxation import Relaxation
from scripts.audit.total import checking as total
from scripts.audit.total.patches import random_time
from tests.answers import ml, response
from tests.processes import ROOT, finish, script, start

SLICE = [1, 2, 5, 6, 9, 12, 13, 14, 17, 18, 19, 20, 22, 23, 29, 30, 31, 35, 36, 41]
HARD_SEEDS = {
    "runaway pocket": [416, 688],
    "narrow": [230, 312, 361],
    "Robin": [62, 560, 619],
    "bistable": [275],
    "own orders": [4004, 4013, 4015],
    "exchange": [4007, 4014],
    "jump": [4003, 4010, 5008],
    "by region": [5316, 5348],
    "units": [5002, 5005, 5099],
}


@pytest.mark.parametrize("seed", SLICE)
def test_no_error_is_above_its_bound(seed):
    outcome = audit(draw(seed))
    assert outcome.ratio is not None and outcome.ratio <= 1
    assert outcome.refusal is None or outcome.problem.solver["strategy"] in ("barrier", "classical")


@pytest.mark.parametrize(("kind", "seed"), [(kind, seed) for kind in HARD_SEEDS for seed in HARD_SEEDS[kind]])
def test_the_hardest_kinds_keep_their_bound(kind, seed):
    problem = draw(seed)
    assert kind in problem.kind
    outcome = audit(problem)
    assert not outcome.is_broken and not outcome.skipped_for
    assert outcome.refusal is None or kind == "runaway pocket"


def test_two_ranks_solve_some_seeds_together_and_share_out_the_rest(tmp_path):
    log = tmp_path / "audit.log"
    result = finish(start(["-m", "scripts.audit", "--seeds", "88,120,2,29", "--log", log], ROOT, ranks=2))
    assert result.returncode == 0, result.stdout + result.stderr
    assert "4 run, 2 of them on several ranks together\n4 compared" in result.stdout
    assert "0 of 4 were refused: 0.00 %" in result.stdout
    assert len(log.read_text().splitlines()) == 4


def test_species_of_unlike_size_are_factorised_on_two_ranks_and_a_failure_is_reported(tmp_path):
    code = """
        from mpi4py import MPI
        from scripts.audit.checking import audit
        from scripts.audit.drawing import draw

        outcome = audit(problem := draw(5040), MPI.COMM_WORLD)
        assert outcome.refusal is None and outcome.ratio <= 1
        problem.solver["petsc"] = {"mat_mumps_cntl_1": 0.01}  # pivots, for which it has no room
        assert "a linear solve failed" in audit(problem, MPI.COMM_WORLD).refusal
    """
    script(code, tmp_path, ranks=2)


@pytest.mark.parametrize("seed", [299, 581, 2809, 2960, 3674, 3716])
def test_the_balance_closes_where_far_more_flows_through_than_the_body_holds(seed):
    assert audit(draw(seed)).imbalance <= 1


@pytest.mark.parametrize(
    "seed", [0, 2, 4, 9, 40, 48, 64, 72, 120, 128, 144, 152, 301, 318, 336, 361, 369, 370, 10000]
)
def test_the_total_error_meets_the_tolerance(seed):
    assert 0.01 < total.audit(seed).ratio <= 1


@pytest.mark.parametrize("seed", [11, 16, 5076, 5196])
def test_an_estimate_meets_the_tolerance(seed):
    outcome = estimates.audit(seed)
    assert outcome.is_estimate and outcome.ratio <= 1


@pytest.mark.parametrize("seed", [1, 69, 88, 208, 10003])
def test_the_balance_form_keeps_its_claim_and_its_amounts(seed):
    outcome = balance.audit(balance_drawing.draw(seed))
    assert outcome.ratio is not None and not outcome.is_broken
    assert outcome.refusal is None and outcome.crash is None


@pytest.mark.parametrize("alpha", [0.2, 0.8, 1.0])
def test_the_random_time_gives_the_mittag_leffler_function(alpha):
    times, of_mean, of_integral = random_time(alpha)
    assert of_mean @ np.exp(-3 * times) == pytest.approx(ml(-3.0, alpha), abs=1e-9)
    assert of_integral @ np.exp(-3 * times) == pytest.approx(response(1.0, alpha, 3), abs=1e-9)


def test_the_slice_fails_when_the_sampling_is_weakened(monkeypatch):
    monkeypatch.setattr(collocation, "LEFT_SAMPLES", (0.5,))
    monkeypatch.setattr(collocation, "FIRST_STEP_SAMPLES", (0.99,))
    collocation.collocation.cache_clear()
    try:
        assert any(audit(draw(seed)).is_broken for seed in SLICE)
    finally:
        collocation.collocation.cache_clear()


def test_a_cusp_that_the_stepping_is_not_told_about():
    problem = Draw(
        seed=878,
        alpha=0.05,
        final_time=4.821319548775321e-05,
        initial={"one": -0.5},
        switches=[
            Switch(0.0, 0, 0.33060224873453714, "one"),
            Switch(4.150660594940474e-05, 0.5, 0.22557419905674694, "one"),
        ],
        relative_tolerance=0.030167610014214797,
        solver={"order": 2, "norm": "max", "strategy": "classical", "growth": "relative"},
    )
    assert audit(problem).ratio <= 1


@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.99])
@pytest.mark.parametrize("beta", [1, 2.3, 3.99])
def test_the_mittag_leffler_function_agrees_with_its_series(alpha, beta):
    sizes = np.array([0, 1e-12, 2e-3, 1, 4, 20]) ** alpha
    with mpmath.workdps(40):
        series = [mpmath.rgamma(mpmath.mpf(alpha) * k + beta) for k in range(int(100 / alpha), -1, -1)]
        for z in (sizes, -sizes, sizes * np.exp(1.5j * alpha)):
            expected = [complex(mpmath.polyval(series, complex(one))) for one in z]
            assert Relaxation([(alpha, 1.0)], -z)(np.ones(1), beta - 1, is_held=True)[0] == pytest.approx(
                expected, rel=1e-11, abs=1e-13
            )


@pytest.mark.parametrize("rate", [-3.0, 0.0, 40.0, 2 + 6j, -1 + 2j])
def test_the_response_of_several_terms_agrees_with_an_inversion_in_many_digits(rate):
    def transform(z):
        return 1 / z / (z + 2 * z**0.6 + 0.5 * z**0.1 + rate)

    times = np.array([1e-6, 0.3, 2.0])
    with mpmath.workdps(30):
        expected = [
            float(
                mpmath.invertlaplace(
                    lambda z: (transform(z) + transform(z.conjugate()).conjugate()) / 2, t, degree=90
                )
            )
            for t in times
        ]
    found = Relaxation([(1.0, 1.0), (0.6, 2.0), (0.1, 0.5)], np.array([rate]))(times, 0)[:, 0]
    assert found.real == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("model", [{}, {"alpha": 1.0}, {"terms": ((0.2, 0.7),), "capacity": 2.0}])
def test_the_integrator_agrees_with_the_modes_on_a_linear_problem(model):
    linear = Draw(
        seed=0,
        alpha=0.4,
        final_time=3.0,
        grid=Grid("interval", 2, (4,), (1.0,)),
        diffusion=0.1,
        reaction=-1.0,
        left="neumann",
        initial={"ramp": 1.0},
        switches=[Switch(1.0, 0, 1.0, "part")],
        relative_tolerance=1e-6,
        solver={"norm": "max", "growth": "mittag-leffler"},
    )
    linear = replace(linear, **model)
    nonlinear = replace(linear, nonlinear=NonlinearTerm("sine", rate=0.0))
    origins, offsets = np.repeat([0.0, 1.0], 30), np.tile(np.geomspace(1e-20, 2, 30), 2)
    modal, integrated = (reference_of(problem)[1](origins, offsets)[0] for problem in (linear, nonlinear))
    assert np.abs(modal - integrated).max() < 2e-8
