"""Usage, from the top folder: [mpirun -n N] python -m scripts.audit [options]"""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

from scripts.audit.checking import Outcome, audit
from scripts.audit.description import Draw
from scripts.audit.drawing import draw
from scripts.audit.reporting import log_line, report

# Of the seeds that have a mesh, the multiples of this are solved by all ranks together.
_TOGETHER_EVERY = 8


def _options() -> argparse.Namespace:
    def seeds(text: str) -> list[int]:
        return [int(word) for word in text.split(",")]

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=3000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=seeds, help="these seeds instead, such as 1,2,3")
    parser.add_argument("--log", type=Path, help="a file that gets a line per problem")
    return parser.parse_args()


def _logged_audit(problem: Draw, comm: MPI.Intracomm, log: Path | None) -> Outcome:
    try:
        outcome = audit(problem, comm)
    except Exception as error:  # a crash is a finding, and must not hide the others
        outcome = Outcome(problem, comm.size, crash=repr(error))
    if log and comm.rank == 0:
        with log.open("a") as file:
            print(log_line(outcome), file=file)
    return outcome


def main() -> None:
    options, world = _options(), MPI.COMM_WORLD
    together: list[Draw] = []
    apart: list[Draw] = []
    for seed in options.seeds or range(options.first, options.first + options.count):
        problem = draw(seed)
        (together if problem.grid and seed % _TOGETHER_EVERY == 0 else apart).append(problem)
    outcomes = [_logged_audit(problem, world, options.log) for problem in together]
    mine = [_logged_audit(problem, MPI.COMM_SELF, options.log) for problem in apart[world.rank :: world.size]]
    if shares := world.gather(mine):
        outcomes += [outcome for share in shares for outcome in share]
        print(report(sorted(outcomes, key=lambda outcome: outcome.problem.seed)))
        if any(outcome.is_broken or outcome.crash for outcome in outcomes):
            sys.exit(1)


main()
