"""The ways a run can end early. Each message is one line: the cause, then the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class InputError(ValueError):
    """The problem, a file or an option is wrong. The command line exits with status 2."""


class ToleranceError(RuntimeError):
    """The tolerance cannot be met. The command line exits with status 3."""

    # From `solve`: the Solution as far as it was computed.
    solution: Any = None
    # From `fit`: the Fit at the best point, if it got that far.
    fit: Any = None


class Interrupted(KeyboardInterrupt):
    """A signal stopped the run, and the steps so far were kept."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.signal_number = signal_number


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest choice, or all of them."""
    known = list(choices)
    by_lower_case = {choice.lower(): choice for choice in known}
    close = get_close_matches(word.lower(), by_lower_case, n=1)
    if close:
        return f"did you mean {by_lower_case[close[0]]!r}?"
    return "choose from " + ", ".join(known)
