"""A quick slice of the audit in scripts/audit."""

import pytest

from app.stepping import collocation
from scripts.audit.checking import audit
from scripts.audit.drawing import draw

SLICE = [seed for seed in range(1, 75) if draw(seed).dimension < 2 or draw(seed).degree == 3]


@pytest.mark.parametrize("seed", SLICE)
def test_no_error_is_above_its_bound(seed):
    outcome = audit(seed)
    assert outcome.ratio is None or outcome.ratio <= 1
    if draw(seed).solver["strategy"] not in ("barrier", "classical"):
        assert outcome.refusal is None and (outcome.is_skipped or outcome.ratio is not None)


def test_the_slice_fails_when_the_sampling_is_weakened(monkeypatch):
    monkeypatch.setattr(collocation, "LEFT_SAMPLES", (0.5,))
    monkeypatch.setattr(collocation, "FIRST_STEP_SAMPLES", (0.99,))
    collocation.collocation.cache_clear()
    try:
        assert any((audit(seed).ratio or 0) > 1 for seed in SLICE)
    finally:
        collocation.collocation.cache_clear()


def test_a_cusp_that_the_stepping_is_not_told_about():
    problem = draw(878)
    assert problem.solver["strategy"] == "classical" and problem.switches[-1].power == 0.5
    assert audit(878).ratio <= 1
