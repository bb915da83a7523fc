"""Puts outcomes into words."""

import re
from collections import defaultdict
from collections.abc import Callable
from statistics import median

from scripts.audit.checking import Outcome
from scripts.audit.drawing import FIRST_WITH_MODELS, FIRST_WITH_SPECIES


def log_line(outcome: Outcome) -> str:
    findings = []
    if outcome.ratio is not None:
        when = outcome.worst_time / outcome.problem.final_time
        findings.append(f"{'BROKEN ' * outcome.is_broken}ratio {outcome.ratio:.3g} at {when:.2g} T")
    if outcome.imbalance is not None:
        findings.append(f"imbalance {outcome.imbalance:.2g}")
    for word, text in (
        ("refused", outcome.refusal),
        ("skipped", outcome.skipped_for),
        ("CRASHED", outcome.crash),
    ):
        if text:
            findings.append(f"{word}: {text}")
    cost = f"{outcome.steps} steps, {outcome.seconds:.2f} s, {outcome.ranks} rank(s)"
    return " | ".join([f"seed {outcome.problem.seed}", outcome.problem.kind, cost, *findings])


def report(outcomes: list[Outcome]) -> str:
    skipped = [one for one in outcomes if one.skipped_for]
    run = [one for one in outcomes if not one.skipped_for]
    ratios = {one.problem.seed: one.ratio for one in run if one.ratio is not None}
    broken, crashed = [one for one in run if one.is_broken], [one for one in run if one.crash]
    refused = [one for one in run if one.refusal]
    by_default = [one for one in run if one.problem.solver["strategy"] == "shift"]
    refused_by_default = sum(bool(one.refusal) for one in by_default)
    lines = [f"{len(outcomes)} drawn, {len(skipped)} without a reference to judge by"]
    lines += _by_cause(skipped, lambda one: str(one.skipped_for))
    lines.append(f"{len(run)} run, {sum(one.ranks > 1 for one in run)} of them on several ranks together")
    if ratios:
        worst = max(ratios, key=ratios.__getitem__)
        lines.append(
            f"{len(ratios)} compared: error / bound is at worst {ratios[worst]:.3g} (seed {worst}), "
            f"median {median(ratios.values()):.3g}"
        )
    with_models = [seed for seed in ratios if FIRST_WITH_MODELS <= seed < FIRST_WITH_SPECIES]
    lines.append(f"{len(with_models)} of them with alpha = 1, terms, a capacity, a symmetry or a supply")
    for words, has in (
        ("several species", lambda problem: problem.partners),
        ("a coefficient that changes", lambda problem: problem.changes),
    ):
        if some := [one.ratio for one in run if one.ratio is not None and has(one.problem)]:
            lines.append(f"{len(some)} with {words}: at worst {max(some):.3g}, median {median(some):.3g}")
    if imbalances := [one.imbalance for one in run if one.imbalance is not None]:
        lines.append(
            f"{len(imbalances)} balances: off by at most {max(imbalances):.2g} of the amount's bound"
        )
    lines += [f"{len(broken)} above the bound", *(f"  {log_line(one)}" for one in broken)]
    lines += [f"{len(crashed)} crashed", *(f"  {log_line(one)}" for one in crashed)]
    lines.append(
        f"{len(refused)} refused, of which {sum(one.ratio is not None for one in refused)} "
        "were compared as far as they got"
    )
    lines += _by_cause(refused, _refusal_without_numbers)
    lines.append(
        f"With the default strategy, {refused_by_default} of {len(by_default)} were refused: "
        f"{100 * refused_by_default / max(len(by_default), 1):.2f} %"
    )
    return "\n".join(lines)


def _by_cause(outcomes: list[Outcome], cause_of: Callable[[Outcome], str]) -> list[str]:
    seeds = defaultdict(list)
    for outcome in outcomes:
        seeds[cause_of(outcome)].append(outcome.problem.seed)
    commonest_first = sorted(seeds.items(), key=lambda item: -len(item[1]))
    return [
        f"  {len(some):4}  {cause}; seeds {','.join(map(str, some[:8]))}" for cause, some in commonest_first
    ]


def _refusal_without_numbers(outcome: Outcome) -> str:
    text = re.sub(r"-?\d[\d.,]*(e[+-]?\d+)?", "#", str(outcome.refusal))[:60]
    return f"{outcome.problem.solver['strategy']}: {text}"
