"""Printing that survives a closed pipe and any terminal encoding."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO


def _print(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError:
        # The reader has gone, as `head` does. The run and its files go on.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def say(text: str, from_any_rank: bool = False) -> None:
    """Prints a line on rank 0, or on whichever rank calls it if `from_any_rank`."""
    _print(text, (sys.__stdout__ or sys.stdout) if from_any_rank else sys.stdout)


def complain(message: str) -> None:
    _print("subdiffx: " + "".join(c if c.isprintable() else " " for c in message), sys.stderr)


class _Printer(logging.Handler):
    """Prints each record as a line. In a sweep, every rank has runs of its own to tell of."""

    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage(), from_any_rank=True)


@contextmanager
def shown_log(is_verbose: bool) -> Iterator[None]:
    """Prints what the logger `subdiffx` is told inside the block, if `is_verbose`."""
    logger, handler = logging.getLogger("subdiffx"), _Printer()
    logger.setLevel(logging.INFO if is_verbose else logging.WARNING)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
