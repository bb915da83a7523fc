"""The command line's grammar."""

import argparse
from pathlib import Path
from typing import NoReturn

from app.errors import InputError, suggestion

_CASE = "a TOML case file, or the name of a built-in example"
_STATUS = "Exit status: 0 done; 2 bad input; 3 tolerance not met, or no fit; 128 + n on signal n."


class _Parser(argparse.ArgumentParser):
    """Raises InputError where argparse would exit."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


class _Version(argparse.Action):
    """Prints the version, which is looked up only then."""

    def __call__(self, parser: argparse.ArgumentParser, *unused: object, **also_unused: object) -> None:
        from importlib.metadata import version

        print("subdiffx", version("subdiffx"))
        parser.exit()


def parse(words: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="subdiffx",
        description="Solves time-fractional (subdiffusion) equations with a bounded time error. "
        "Without a command it solves the paper's first example. Every command works under mpirun.",
        epilog=_STATUS,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, purpose: str, takes_case: bool = False) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, epilog=_STATUS, allow_abbrev=False)
        sub.add_argument("--verbose", action="store_true", help="name each integration, and its reason")
        if takes_case:
            sub.add_argument("case", metavar="CASE", help=_CASE)
            sub.add_argument(
                "--set",
                action="append",
                default=[],
                metavar="KEY=VALUE",
                help="override a key, as in solver.tolerance=1e-6",
            )
        return sub

    for name, purpose, resuming in (
        ("run", "solve a case", "continue the run in --out, possibly to a later final_time"),
        ("fit", "fit a case's parameters to the data in its [fit] table", "continue the fit in --out"),
    ):
        sub = command(name, purpose, takes_case=True)
        sub.add_argument(
            "--out", type=Path, metavar="DIR", help="the results folder (default: a new one in results/)"
        )
        sub.add_argument("--resume", action="store_true", help=resuming)
        sub.add_argument("--force", action="store_true", help="overwrite the results in --out")
    command("check", "validate a case, and print what was understood", takes_case=True)
    examples = command("examples", "list the examples, or print one to start from")
    examples.add_argument("name", nargs="?", metavar="NAME")
    sweep = command("sweep", "run a parameter study, shared out over the ranks", takes_case=True)
    sweep.add_argument(
        "--vary", action="append", required=True, metavar="KEY=V1,V2,...", help="a key and its values"
    )
    sweep.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the study's folder; finished runs are kept"
    )
    report = command("report", "write plots and report.html from stored results")
    report.add_argument("folder", type=Path, metavar="DIR")
    paper = command("paper", "reproduce the paper's experiments and figures")
    paper.add_argument("--out", type=Path, metavar="DIR", help="the folder (default: a new one in results/)")
    paper.add_argument("--force", action="store_true", help="overwrite the figures in --out")
    if words and not words[0].startswith("-") and words[0] not in commands.choices:
        hint = (
            f"write run {words[0]}" if words[0].endswith(".toml") else suggestion(words[0], commands.choices)
        )
        raise InputError(f"unknown command {words[0]!r}; {hint}")
    return parser.parse_args(words or ["run", "paper-jumps"])
