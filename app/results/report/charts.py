"""Describes charts of curves against time, and chooses their axes. Plotly and Matplotlib both draw them."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from app.problem.columns import species_and_quantity
from app.problem.times import Array

MOST_LINES = 12
# A log axis needs values that span this factor, and a curve that has done half its moving by this share of
# the time, or one that falls that far after its peak.
_WIDE, _EARLY = 100.0, 0.03
# A log axis shows at most this range.
_DEEPEST = 1e-8
# A peak gets a label if the curve falls from it by this share on both sides.
_PROMINENT, _MOST_PEAKS = 0.1, 3
# By the columns of totals.csv. The first release stored no amounts.
_KINDS = {
    r"p\d+$": "At the probes",
    "reservoir_(.*)": r"In the reservoir \1",  # each by itself, as a donor would dwarf a receiver
    "mean": "Mean",
    "outflow_(?!rate_)": "Amount that has left",
    "outflow_rate_": "Rate of outflow",
    "amount": "Amount inside",
    "withdrawn_": "Amount withdrawn",
    "trapped$|decayed$": "Amount trapped and decayed",
}
_FIRST_KINDS = {r"p\d+$": "At the probes", "integral": "Integral", "flux": "Outward flux"}


class Line(NamedTuple):
    """A curve against time, or measured points if `is_dotted`. The true curve is within about `error`."""

    name: str
    times: Array
    values: Array
    error: float = 0.0
    is_dotted: bool = False


class Peak(NamedTuple):
    time: float
    value: float


@dataclass(frozen=True)
class Chart:
    """Lines of one quantity against time. The optional pairs are the limits of log or linear axes."""

    title: str
    t_label: str
    label: str
    lines: list[Line]
    is_log_t: bool = False
    is_log: bool = False
    log_times: tuple[float, float] | None = None
    log_values: tuple[float, float] | None = None
    linear_values: tuple[float, float] | None = None
    peaks: list[Peak] = field(default_factory=list)


def by_kind(names: list[str], species: Collection[str]) -> dict[str, list[str]]:
    """Groups the names of columns of probes.csv and totals.csv by the title of the chart that shows them."""
    quantities = {name: species_and_quantity(name, species)[1] for name in names}
    kinds = _KINDS if "mean" in quantities.values() else _FIRST_KINDS
    groups: dict[str, list[str]] = {}
    for kind, title in kinds.items():
        for name in names:
            if found := re.match(kind, quantities[name]):
                groups.setdefault(found.expand(title), []).append(name)
    return groups


def is_crowded(values: Array) -> bool:
    """Whether most of the positive values lie at the low end of a wide range, which calls for a log axis."""
    values = values[values > 0]
    is_wide = len(values) > 2 and values.max() >= 0.2 * _WIDE * values.min()
    return bool(is_wide and np.median(values) < 0.2 * values.max())


def chart(
    title: str, labels: tuple[str, str], lines: list[Line], wants_log_t: bool = False, wants_log: bool = False
) -> Chart:
    """A chart with peaks marked, on log axes if wanted or if the main line is over early or has a tail."""
    main = next((line for line in lines if line.is_dotted), max(lines, key=lambda line: np.ptp(line.values)))
    log_values, times = _log_range(lines, main), main.times
    moved = np.cumsum(np.abs(np.diff(main.values)))
    is_moving = len(moved) > 1 and moved[-1] > main.error
    is_early = is_moving and times[1 + np.searchsorted(moved, moved[-1] / 2)] < _EARLY * times[-1]
    is_positive = log_values and min(line.values.min() for line in lines) > -1e-3 * log_values[1]
    is_log = bool(log_values and (wants_log or (is_early and is_positive and _has_tail(main))))
    shown = times[(times > 0) & (main.values >= log_values[0] if is_log and log_values else True)]
    log_times = (float(shown[0]), 1.2 * float(times[-1])) if len(shown) else None
    labelled = [main] if len(lines) > _MOST_PEAKS or not title.startswith("At the probes") else lines
    peaks = [peak for line in labelled if not line.is_dotted and (peak := _peak(line))]
    is_log_t = bool(log_times and (wants_log_t or (is_early and not main.is_dotted)))
    return Chart(title, *labels, lines, is_log_t, is_log, log_times, log_values, None, peaks)


def _has_tail(line: Line) -> bool:
    top = int(line.values.argmax())
    peak, after = line.values[top], line.values[top:]
    return bool(peak > max(_WIDE * after[-1], 0))


def _log_range(lines: list[Line], main: Line) -> tuple[float, float] | None:
    """Limits for a log axis, from the peak down to the lines' ends or errors; None if nothing is positive."""
    if (top := max(float(line.values.max()) for line in lines)) <= 0:
        return None
    if main.is_dotted:
        return float(main.values[main.values > 0].min(initial=top)) / 2, 2 * top
    ends = [float(line.values[-1]) for line in lines if line.values[-1] > 0]
    bottom = min([*ends, top / _WIDE]) / 3 if ends else main.error
    if (main.values[int(main.values.argmax()) :] <= 0).any():
        bottom = max(bottom, main.error)
    return min(max(bottom, _DEEPEST * top), top / 10), 3 * top


def _peak(line: Line) -> Peak | None:
    top = int(line.values.argmax())
    value, dips = line.values[top], (line.values[: top + 1].min(), line.values[top:].min())
    is_clear = value - max(dips) > max(_PROMINENT * np.ptp(line.values), 2 * line.error) and value > 0
    return Peak(float(line.times[top]), float(value)) if is_clear else None
