"""Usage, from the top folder: [mpirun -n N] python -m scripts.audit [--count 2400] [--first 0]
[--log FILE]
"""

import argparse
import re
import sys
from collections import Counter
from pathlib import Path
from statistics import median

from mpi4py import MPI

from scripts.audit.checking import Outcome, audit
from scripts.audit.drawing import draw


def report(outcomes: list[Outcome]) -> bool:
    """Prints the figures, and returns whether every bound held."""
    judged = {outcome.seed: outcome.ratio for outcome in outcomes if outcome.ratio is not None}
    broken = [seed for seed, ratio in judged.items() if not ratio <= 1]
    worst = max(judged, key=judged.__getitem__)
    refused = [outcome for outcome in outcomes if outcome.refusal]
    print(
        f"{len(outcomes)} drawn, {sum(outcome.is_skipped for outcome in outcomes)} "
        "without an accurate exact answer"
    )
    print(
        f"{len(judged)} compared: error / bound is at worst {judged[worst]:.3f} (seed {worst}), "
        f"median {median(judged.values()):.3f}"
    )
    print(f"{len(broken)} above the bound{': seeds ' + str(broken) if broken else ''}")
    print(
        f"{len(refused)} refused, of which {sum(outcome.ratio is not None for outcome in refused)} "
        "were compared as far as they got"
    )
    causes = Counter(_cause(outcome) for outcome in refused)
    for cause, count in causes.most_common():
        print(
            f"  {count:4}  {cause}; seeds "
            f"{[outcome.seed for outcome in refused if _cause(outcome) == cause][:8]}"
        )
    return not broken


def _cause(outcome: Outcome) -> str:
    strategy = draw(outcome.seed).solver["strategy"]
    text = re.sub(r"-?\d[\d.,]*(e[+-]?\d+)?", "#", str(outcome.refusal))[:60]
    return f"{strategy if strategy in ('barrier', 'classical') else 'shift or split'}: {text}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2400)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--log", type=Path, help="a file that gets a line per problem")
    options, comm = parser.parse_args(), MPI.COMM_WORLD
    mine = []
    for seed in range(options.first + comm.rank, options.first + options.count, comm.size):
        try:
            mine.append(audit(seed))
        except Exception as error:  # a crash is a finding, and must not hide the others
            mine.append(Outcome(seed, float("inf"), f"crashed: {error!r}"))
        if options.log:
            with options.log.open("a") as log:
                print(mine[-1], file=log)
    shares = comm.gather(mine)
    if shares and not report(
        sorted((outcome for share in shares for outcome in share), key=lambda one: one.seed)
    ):
        sys.exit(1)


main()
