"""Usage, from the top folder: [mpirun -n N] python -m scripts.audit.total [options]"""

import sys
from statistics import median

from scripts.audit.running import audit_seeds
from scripts.audit.total.checking import Outcome, audit

_LEAST_SHARE_WITHIN, _MOST_RATIO, _LEAST_MEDIAN = 0.99, 2.0, 0.1
_MOST_SHARE_REFUSED = _MOST_SHARE_WARNED = 0.02


def _log_line(outcome: Outcome) -> str:
    cost = f"unknowns {list(outcome.passes)}, {outcome.seconds:.1f} s, {outcome.ranks} rank(s)"
    result = f"ratio {outcome.ratio:.3g}" if outcome.failure is None else outcome.failure
    warning = f" | needless warning: {outcome.needless_warning}" * bool(outcome.needless_warning)
    return f"seed {outcome.seed} | {outcome.kind} | {cost} | {result}{warning}"


def _report(outcomes: list[Outcome]) -> bool:
    """Prints the findings, and returns whether they are good enough."""
    ratios = [one.ratio for one in outcomes if one.ratio is not None]
    within = sum(ratio <= 1 for ratio in ratios)
    print(f"{len(outcomes)} drawn, {sum(one.ranks > 1 for one in outcomes)} on several ranks together")
    warned = sum(bool(one.needless_warning) for one in outcomes)
    print(f"{len(ratios)} solved, {within} within the tolerance, {warned} with a needless warning")
    if ratios:
        print(f"error / tolerance is at worst {max(ratios):.3g}, median {median(ratios):.3g}")
    for outcome in outcomes:
        if outcome.ratio is None or outcome.ratio > 1 or outcome.needless_warning:
            print(f"  {_log_line(outcome)}")
    return (
        within >= _LEAST_SHARE_WITHIN * len(ratios)
        and len(outcomes) - len(ratios) <= _MOST_SHARE_REFUSED * len(outcomes)
        and warned <= _MOST_SHARE_WARNED * len(outcomes)
        and max(ratios) <= _MOST_RATIO
        and median(ratios) >= _LEAST_MEDIAN
        and not any(outcome.is_crash for outcome in outcomes)
    )


if outcomes := audit_seeds(__doc__, 1360, audit, _log_line):
    sys.exit(not _report(outcomes))
