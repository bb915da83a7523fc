"""Shares an audit's seeds among the ranks."""

import argparse
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

# The multiples of this are solved by all ranks together, if they have a mesh.
_TOGETHER_EVERY = 8


def _options(usage: str | None, count: int) -> argparse.Namespace:
    def seeds(text: str) -> list[int]:
        return [int(word) for word in text.split(",")]

    parser = argparse.ArgumentParser(description=usage)
    parser.add_argument("--count", type=int, default=count)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=seeds, help="these seeds instead, such as 1,2,3")
    parser.add_argument("--log", type=Path, help="a file that gets a line per problem")
    return parser.parse_args()


def audit_seeds[T](
    usage: str | None,
    count: int,
    audit: Callable[[int, MPI.Intracomm], T],
    log_line: Callable[[T], str],
    has_mesh: Callable[[int], bool] = lambda seed: True,
) -> list[T]:
    """The outcomes of the seeds that the command line asks for, on rank 0; none elsewhere."""
    options, world = _options(usage, count), MPI.COMM_WORLD

    def logged(seed: int, comm: MPI.Intracomm) -> tuple[int, T]:
        outcome = audit(seed, comm)
        if options.log and comm.rank == 0:
            with options.log.open("a") as file:
                print(log_line(outcome), file=file)
        return seed, outcome

    seeds = options.seeds or range(options.first, options.first + options.count)
    together = [seed for seed in seeds if seed % _TOGETHER_EVERY == 0 and has_mesh(seed)]
    apart = [seed for seed in seeds if seed not in together]
    outcomes = dict(logged(seed, world) for seed in together)
    shares = world.gather([logged(seed, MPI.COMM_SELF) for seed in apart[world.rank :: world.size]])
    if shares is None:
        return []
    outcomes.update(pair for share in shares for pair in share)
    return [outcomes[seed] for seed in sorted(outcomes)]
