"""A bar on a terminal, and plain lines in a log or under mpirun."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from app.cli.console import say
from app.runs.progress import LOGGER, Progress

_LOG_SECONDS, _BAR_SECONDS = 5.0, 0.1
# A phase's further lines come at least this far apart.
_LEAST_SECONDS = 0.5


class Display:
    """Shows a run's progress through `show(phase, details, share done or None)`, and why it starts again."""

    def __init__(self, show: Callable[[str, str, float | None], None]) -> None:
        self._show = show
        self._last, self._has_solved = Progress(), False

    def step(self, progress: Progress) -> None:
        now, last, self._last = progress.pilot or progress, self._last, progress
        has_restarted = progress.reason != last.reason or now.steps <= (last.pilot or last).steps
        if has_restarted and not LOGGER.isEnabledFor(logging.INFO):  # which would say the same
            if progress.pilot:
                say(f"Pilot run: {progress.reason}")
            elif self._has_solved:
                say(f"Starting again: {progress.reason}")
        self._has_solved |= not progress.pilot
        name = "pilot run" if progress.pilot else "solving"
        if progress.mesh_pass:
            name += f", pass {progress.mesh_pass} with {progress.unknowns:,} unknowns"
        self._show(name, f": t = {now.time:.6g}, step {now.steps}", now.fraction)

    def phase(self, name: str, fraction: float | None) -> None:
        self._show(name, "", fraction)


@contextmanager
def shown_progress() -> Iterator[Display]:
    if sys.stdout.isatty() and not LOGGER.isEnabledFor(logging.INFO):
        with _bar() as show:
            yield Display(show)
    else:
        yield Display(_Log())


class _Log:
    """A line for each phase, for each tenth of a slow one, and otherwise every so often."""

    def __init__(self) -> None:
        self._name, self._tenth, self._started = "", 0, time.monotonic()
        self._printed_at = self._started

    def __call__(self, name: str, details: str, fraction: float | None) -> None:
        tenth, now = int(10 * (fraction or 0) + 1e-9), time.monotonic()
        pause = _LEAST_SECONDS if tenth != self._tenth else max(_LOG_SECONDS, (now - self._started) / 20)
        if name != self._name or now > self._printed_at + pause:
            self._name, self._tenth, self._printed_at = name, tenth, now
            share = "" if fraction is None else f"{fraction:.0%}"
            say(f"{now - self._started:6.1f} s {share:>4}  {name}{details}")


@contextmanager
def _bar() -> Iterator[Callable[[str, str, float | None], None]]:
    from rich import progress as rich

    columns = (
        rich.BarColumn(),
        rich.TaskProgressColumn(),
        rich.TimeElapsedColumn(),
        rich.TextColumn("{task.description}"),
    )
    with rich.Progress(*columns, transient=True, refresh_per_second=1 / _BAR_SECONDS) as bar:
        bar.add_task("", total=None)

        def show(name: str, details: str, fraction: float | None) -> None:
            (task,) = bar.tasks
            task.total = None if fraction is None else 1.001  # at 1 the clock would stop
            bar.update(task.id, completed=fraction or 0, description=name + details)

        yield show
