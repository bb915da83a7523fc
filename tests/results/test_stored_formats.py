"""Results that a release has stored open in every later one. Never regenerate these folders."""

from pathlib import Path

import pytest

import app
from tests.answers import PAPER_VALUES


def test_format_1():
    solution = app.load(Path(__file__).with_name("format-1"))
    bound = solution.bound(1)
    assert bound == solution.summary["time_error_bound"] == pytest.approx(0.04)
    assert solution.probes([0.25, 0.500001, 1])[:, 0] == pytest.approx(PAPER_VALUES["paper-jumps"], abs=bound)
    assert solution.function(1).x.array.max() == pytest.approx(solution.probes(1)[0], abs=1e-12)
    assert len(solution.residuals) == solution.summary["steps"]
