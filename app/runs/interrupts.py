"""Holds SIGINT and SIGTERM back until all ranks are between steps."""

import signal
import threading
from types import FrameType
from typing import Any

import numpy as np

from app.errors import Interrupted
from app.parallel import Comm, maximum


class Interrupts:
    """A context in which SIGINT and SIGTERM are only noted, until `check` raises them."""

    def __init__(self) -> None:
        self._received = 0
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "Interrupts":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._previous[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self._received == number == signal.SIGINT:  # a second Ctrl-C does not wait
            raise Interrupted(number)
        self._received = number

    def check(self, comm: Comm) -> None:
        """Raises Interrupted on all ranks if any has had a signal. Collective."""
        if number := int(maximum(comm, np.array([float(self._received)]))[0]):
            raise Interrupted(number)
