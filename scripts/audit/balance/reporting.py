"""Puts the outcomes of the balance form's audit into words."""

from statistics import median

from scripts.audit.balance.checking import Outcome

_MOST_SHARE_REFUSED = 0.02


def log_line(outcome: Outcome) -> str:
    findings = ["BROKEN"] * outcome.is_broken
    if outcome.ratio is not None:
        claim = "estimate" if outcome.is_estimate else "bound"
        findings.append(f"{outcome.ratio:.3g} of the {claim} at {outcome.worst_share:.2g} T")
    if outcome.imbalance is not None:
        findings.append(f"imbalance {outcome.imbalance:.2g}")
    if outcome.miss is not None:
        findings.append(f"{outcome.missed_total} off by {outcome.miss:.2g}")
    remarks = {"refused": outcome.refusal, "skipped": outcome.skipped_for, "CRASHED": outcome.crash}
    findings += [f"{word}: {text}" for word, text in remarks.items() if text]
    cost = f"{outcome.steps} steps, {outcome.seconds:.2f} s, {outcome.ranks} rank(s)"
    return " | ".join([f"seed {outcome.seed}", outcome.kind, cost, *findings])


def passes(outcomes: list[Outcome]) -> bool:
    run = [one for one in outcomes if not one.skipped_for]
    refused = sum(bool(one.refusal) for one in run)
    return refused < _MOST_SHARE_REFUSED * len(run) and not any(one.is_broken or one.crash for one in run)


def report(outcomes: list[Outcome]) -> str:
    run = [one for one in outcomes if not one.skipped_for]
    lines = [
        f"{len(outcomes)} drawn, {len(outcomes) - len(run)} without a reference to judge by",
        f"{len(run)} run, {sum(one.ranks > 1 for one in run)} of them on several ranks together",
        _spread("bounds", "error / bound", {one.seed: one.ratio for one in run if not one.is_estimate}),
        _spread("estimates", "error / estimate", {one.seed: one.ratio for one in run if one.is_estimate}),
        _spread("balances", "gap / the amount's bound", {one.seed: one.imbalance for one in run}),
        _spread("sets of totals", "error / the amount's bound", {one.seed: one.miss for one in run}),
    ]
    for word, some in (
        ("broken", [one for one in run if one.is_broken]),
        ("crashed", [one for one in run if one.crash]),
        ("refused", [one for one in run if one.refusal]),
    ):
        lines.append(f"{len(some)} {word}: {100 * len(some) / max(len(run), 1):.2f} %")
        lines += [f"  {log_line(one)}" for one in some]
    return "\n".join(lines)


def _spread(things: str, measure: str, by_seed: dict[int, float | None]) -> str:
    ratios = {seed: ratio for seed, ratio in by_seed.items() if ratio is not None}
    if not ratios:
        return f"0 {things}"
    worst = max(ratios, key=ratios.__getitem__)
    return (
        f"{len(ratios)} {things}: {measure} is at worst {ratios[worst]:.3g} (seed {worst}), "
        f"median {median(ratios.values()):.3g}"
    )
