"""A bar on a terminal, and plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from app.cli.console import say
from app.runs.progress import Progress

_LOG_SECONDS, _BAR_SECONDS = 30.0, 0.1


def _status(progress: Progress) -> str:
    mesh = f"pass {progress.mesh_pass}, {progress.unknowns:,} unknowns, " if progress.mesh_pass else ""
    return f"{mesh}t = {progress.time:.6g}, step {progress.steps}"


@contextmanager
def shown_progress() -> Iterator[Callable[[Progress], None]]:
    if sys.stdout.isatty():
        with _bar() as update:
            yield update
    else:
        yield _Log()


class _Log:
    """A line per tenth of the work, or two per pass if the mesh adapts, and one every half minute."""

    def __init__(self) -> None:
        self._tenth, self._printed_at = 0, time.monotonic()

    def __call__(self, progress: Progress) -> None:
        tenth, now = int(10 * progress.fraction + 1e-9), time.monotonic()
        if progress.mesh_pass:
            tenth = 2 * progress.mesh_pass + tenth // 10
        if tenth != self._tenth or now > self._printed_at + _LOG_SECONDS:
            self._tenth, self._printed_at = tenth, now
            say(f"{progress.fraction:4.0%}  {_status(progress)}")


@contextmanager
def _bar() -> Iterator[Callable[[Progress], None]]:
    from rich import progress as rich

    columns = (
        rich.BarColumn(),
        rich.TaskProgressColumn(),
        rich.TimeElapsedColumn(),
        rich.TextColumn("{task.description}"),
    )
    with rich.Progress(*columns, transient=True, refresh_per_second=1 / _BAR_SECONDS) as bar:
        task = bar.add_task("setting up", total=1.001)  # the clock runs on while the results are written

        def update(progress: Progress) -> None:
            is_done = progress.fraction > 1 - 1e-9
            bar.update(
                task,
                completed=progress.fraction,
                description=_status(progress) + "; checking and writing" * is_done,
            )

        yield update
