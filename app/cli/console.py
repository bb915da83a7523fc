"""Printing that survives a closed pipe and any terminal encoding."""

import os
import sys
from typing import TextIO


def _print(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError:
        # The reader has gone, as `head` does. The run and its files go on.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def say(text: str, from_any_rank: bool = False) -> None:
    """On all ranks but the first, `sys.stdout` leads nowhere."""
    _print(text, (sys.__stdout__ or sys.stdout) if from_any_rank else sys.stdout)


def complain(message: str) -> None:
    _print("subdiffx: " + "".join(c if c.isprintable() else " " for c in message), sys.stderr)
