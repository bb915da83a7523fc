"""Checks a results folder, for scripts/check-docker and scripts/check-install.

Usage: check_results.py FOLDER RANKS [EXAMPLE]
"""

import csv
import json
import math
import sys
from pathlib import Path

# u(pi/2, t) of the paper's first example, from its closed form.
PAPER_JUMPS = {0.25: 0.4114471186, 0.500001: 0.8592931624, 1.0: 1.968327337}


def require(condition: bool, message: str) -> None:
    if not condition:
        sys.exit(f"check_results: {message}")


def check(folder: Path, ranks: int, example: str) -> None:
    summary = json.loads((folder / "summary.json").read_text())
    for key, wanted in {"status": "ok", "ranks": ranks}.items():
        require(summary[key] == wanted, f"{key} is {summary[key]!r}, not {wanted!r}")
    require(summary["steps"] > 0, "no steps were taken")
    if example != "paper-jumps":
        return
    bound = summary["time_error_bound"]
    require(summary["reached_time"] == 1, f"the run ended at t = {summary['reached_time']}")
    # Four breakpoints of unit weight.
    require(bound is not None and 0 < bound <= 4.001 * summary["tolerance"], f"the bound is {bound}")
    with (folder / "probes.csv").open() as table:
        probes = {float(row["t"]): float(row["p1"]) for row in csv.DictReader(table)}
    for time, exact in PAPER_JUMPS.items():
        value = probes.get(time, math.nan)
        require(abs(value - exact) <= bound, f"u({time}) is {value}, not within {bound} of {exact}")


if __name__ == "__main__":
    check(Path(sys.argv[1]), int(sys.argv[2]), "".join(sys.argv[3:]))
