"""Usage, from the top folder: [mpirun -n N] python -m scripts.audit.estimates [options]"""

import sys
from statistics import median

from scripts.audit.estimates.checking import Outcome, audit
from scripts.audit.estimates.drawing import draw
from scripts.audit.running import audit_seeds

_LEAST_SHARE_WITHIN, _MOST_RATIO, _MOST_SHARE_REFUSED = 0.99, 2.0, 0.02


def _log_line(outcome: Outcome) -> str:
    cost = f"{outcome.steps} steps, {outcome.seconds:.1f} s, {outcome.ranks} rank(s)"
    result = outcome.remark or f"{'estimate' if outcome.is_estimate else 'bound'}, ratio {outcome.ratio:.3g}"
    return f"seed {outcome.seed} | {outcome.kind} | {cost} | {result}"


def _report(outcomes: list[Outcome]) -> bool:
    """Prints the findings, and returns whether they are good enough."""
    run = [one for one in outcomes if one.has_reference]
    ratios = [one.ratio for one in run if one.ratio is not None]
    within, refused = sum(ratio <= 1 for ratio in ratios), len(run) - len(ratios)
    print(f"{len(outcomes)} drawn, {len(outcomes) - len(run)} without a reference to judge by")
    print(f"{len(run)} run, {sum(one.ranks > 1 for one in run)} of them on several ranks together")
    print(f"{len(ratios)} solved, {sum(one.is_estimate for one in run)} with an estimate; {refused} refused")
    if ratios:
        print(f"{within} within the tolerance")
        print(f"error / tolerance is at worst {max(ratios):.3g}, median {median(ratios):.3g}")
    for outcome in outcomes:
        if outcome.ratio is None or outcome.ratio > 1:
            print(f"  {_log_line(outcome)}")
    return (
        refused < _MOST_SHARE_REFUSED * len(run)
        and within >= _LEAST_SHARE_WITHIN * len(ratios)
        and max(ratios) <= _MOST_RATIO
        and not any(outcome.is_crash for outcome in outcomes)
    )


if outcomes := audit_seeds(__doc__, 300, audit, _log_line, lambda seed: bool(draw(seed).cells)):
    sys.exit(not _report(outcomes))
