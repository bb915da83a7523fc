"""The solution, as an object that is evaluated at any time."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from app.errors import InputError
from app.parallel import Comm
from app.problem.times import Array
from app.results.description import Description
from app.results.summary import Summary, verdict
from app.results.tracks import Entry, Track
from app.stepping.collocation import value_weights
from app.stepping.steps import Residuals, Step


class Solution:
    """Made by `solve` and `load`.

    Each method takes the instant t + offset. The offset resolves instants just after a breakpoint t, which
    one double cannot. `function` is collective.
    """

    def __init__(
        self,
        description: Description,
        tracks: list[Track],
        summary: Summary,
        elements: Any,
        comm: Comm,
        folder: Path | None,
    ) -> None:
        self.summary = summary
        self.folder = folder
        self._description, self._tracks, self._elements, self._comm = description, tracks, elements, comm
        self._latest_read: dict[int, tuple[Entry, Array]] = {}

    def __str__(self) -> str:
        return "\n".join(verdict(self.summary, self._description))

    @property
    def steps(self) -> list[Step]:
        """Each runs from `start` to `end` after its `breakpoint`.

        With `split`, sub-problem by sub-problem.
        """
        return [entry.step for track in self._tracks for entry in track.entries]

    @property
    def residuals(self) -> list[Residuals]:
        """For each step: the sampled offsets, the residual's norm there, and the barrier."""
        return [_kept(entry.residuals) for track in self._tracks for entry in track.entries]

    def function(self, t: float, offset: float = 0.0) -> Any:
        """The solution as a new `dolfinx.fem.Function`."""
        if self._elements is None:
            raise InputError('shape = "point" has no mesh, and so no function; use probes(t)')
        return self._elements.function(self._vector(t, offset))

    def probes(self, t: ArrayLike, offset: ArrayLike = 0.0) -> Array:
        """The values at the probes, along the last axis."""
        return self._observed(t, offset)[..., : self._description.probe_count]

    def totals(self, t: ArrayLike, offset: ArrayLike = 0.0) -> dict[str, Array]:
        """The integrals of u and the outward fluxes, by name."""
        values = self._observed(t, offset)[..., self._description.probe_count :]
        return {name: values[..., index] for index, name in enumerate(self._description.total_names)}

    def bound(self, t: float, offset: float = 0.0) -> float:
        """The bound on the time error at that instant; infinite if none is certified."""
        self._check_range(t, offset)
        return sum(track.bound(self._description.alpha, t, offset) for track in self._tracks)

    @property
    def _output_times(self) -> list[float]:
        reached = self.summary["reached_time"]
        return [t for t in self._description.output_times if t <= reached] if self.summary["steps"] else []

    def _observed(self, t: ArrayLike, offset: ArrayLike) -> Array:
        instants = np.broadcast(np.asarray(t, dtype=float), np.asarray(offset, dtype=float))
        values = [
            self._sum(float(one), float(after), lambda _, entry: _kept(entry.observed))
            for one, after in instants
        ]
        width = self._description.probe_count + len(self._description.total_names)
        return np.array(values).reshape(*instants.shape, width)

    def _vector(self, t: float, offset: float = 0.0) -> Array:
        def read(index: int, entry: Entry) -> Array:
            if index not in self._latest_read or self._latest_read[index][0] is not entry:
                self._latest_read[index] = entry, _kept(entry.read_vectors)()[:-1]
            return self._latest_read[index][1]

        return self._sum(t, offset, read)

    def _sum(self, t: float, offset: float, rows: Callable[[int, Entry], Array]) -> Array:
        self._check_range(t, offset)
        parts = []
        for index, track in enumerate(self._tracks):
            if found := track.locate(t, offset):
                entry, theta = found
                parts.append(
                    value_weights(np.array([theta]), self._description.order)[0] @ rows(index, entry)
                )
        return sum(parts[1:], parts[0])

    def _check_range(self, t: float, offset: float) -> None:
        reached = self.summary["reached_time"]
        if not self.summary["steps"]:
            raise InputError("the run ended before its first step, so there is no solution to evaluate")
        if not 0 <= t + offset <= reached + 2 * math.ulp(reached):
            raise InputError(f"t = {t + offset:g} is outside the solution; use 0 to {reached!r}")


def _kept[T](part: T | None) -> T:
    if part is None:
        raise InputError("with output.history = false only the output times are kept; set it to true")
    return part
