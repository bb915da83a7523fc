"""The exceptions that end a run early. Each message is one line: the cause, then the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class InputError(ValueError):
    """The problem, a file or an option is wrong. The command line exits with status 2."""


class DiskFull(InputError):
    """There is no space left for the results. What was stored until then is whole."""


class ToleranceError(RuntimeError):
    """The tolerance cannot be met, or a fit fails. The command line exits with status 3.

    Attributes:
        solution: From `solve`, the `Solution` as far as it got; None if the stepping was never set up.
        fit: From `fit`, the result at the best point; None if the search ended without one.
    """

    solution: Any = None
    fit: Any = None


class Interrupted(KeyboardInterrupt):
    """SIGINT or SIGTERM stopped the run. The steps so far are stored, and the run can be resumed."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.signal_number = signal_number


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The advice for an unknown word: "did you mean" the nearest choice, or else a list of all choices."""
    known = list(choices)
    by_lower_case = {choice.lower(): choice for choice in known}
    close = get_close_matches(word.lower(), by_lower_case, n=1)
    if close:
        return f"did you mean {by_lower_case[close[0]]!r}?"
    return "choose from " + ", ".join(known)
