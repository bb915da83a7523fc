"""A measured series, as a function of time."""

from dataclasses import dataclass
from hashlib import sha256
from typing import Literal

import numpy as np

from app.files.tables import Series
from app.problem.times import Array


@dataclass(frozen=True, eq=False, repr=False)
class Signal:
    """A table of times and values, held or interpolated between its rows."""

    name: str
    file: str
    series: Series
    hold: Literal["step", "linear"]

    def __call__(self, t: Array) -> Array:
        """The held or interpolated values at the times t; NaN outside the table's range of times."""
        times, values = self.series.times, self.series.values
        if self.hold == "linear":
            return np.interp(t, times, values, left=np.nan, right=np.nan)
        held = values[np.maximum(np.searchsorted(times, t, side="right") - 1, 0)]
        return np.where((t >= times[0]) & (t <= times[-1]), held, np.nan)

    def __repr__(self) -> str:
        table = sha256(self.series.times.tobytes() + self.series.values.tobytes())
        return f"Signal({self.hold}, {table.hexdigest()})"

    def describe_gap(self, t: float) -> str:
        """The error message for a time t that lies outside the table."""
        times, rows = self.series.times, self.series.rows
        index, verb, side = (0, "starts", "before") if t < times[0] else (-1, "ends", "after")
        return (
            f"signals.{self.name}: {self.file} is too short: it {verb} at row {rows[index]} with time "
            f"{times[index]:g}, but a value is needed {side} that; add rows for every time that is used "
            f"({self.name}(t) uses 0 to final_time), or switch it off elsewhere with H or where"
        )
