"""The paper's splitting (section 3): the solution as a sum of runs, each driven by one part of the data."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from app.problem.times import Array, Times
from app.stepping.protocols import Forcing, System, Watch
from app.stepping.settings import IntegrationSettings
from app.stepping.weights import Weights


class Share:
    """One sub-problem's part of the data: f(t) - f(start-) up to the next breakpoint, and then constant.

    The parts add up to f. Holding the last value needs no formula beyond its piece, so it works for any data.
    """

    def __init__(self, settings: IntegrationSettings, index: int) -> None:
        times = [*settings.breakpoints, settings.final_time]
        self._ends = [
            Times(times[i], np.array([times[i + 1] - times[i]]), times[i + 1])
            for i in (index, index - 1)
            if i >= 0
        ]

    def is_held(self, times: Times) -> bool:
        return times.origin >= self._ends[0].end

    def __call__(self, data: Callable[[Times], Array | None], times: Times) -> Array | None:
        last, *before = self._ends
        values = data(last if self.is_held(times) else times)
        if values is None:
            return None
        if before and (earlier := data(before[0])) is not None:
            values -= earlier
        return np.repeat(values, len(times.offsets), axis=0) if self.is_held(times) else values


class _WatchUntilHeld:
    """A watch that sees nothing once its share of the data is constant."""

    def __init__(self, watch: Watch, share: Share) -> None:
        self._watch, self._share, self.scan_points = watch, share, watch.scan_points

    def __call__(self, times: Times) -> Array:
        return np.zeros((len(times.offsets), 1)) if self._share.is_held(times) else self._watch(times)


class _Part:
    """One sub-problem's share of the forcing."""

    def __init__(self, whole: Forcing, share: Share) -> None:
        self._whole, self._share = whole, share
        self.without_lift = whole.without_lift
        self.watches = [_WatchUntilHeld(watch, share) for watch in whole.watches]

    def source(self, times: Times, accuracy: Array) -> Array:
        tightest = float(accuracy.min()) / 2
        source = self._share(lambda at: self._whole.source(at, np.full(len(at.offsets), tightest)), times)
        assert source is not None
        return source

    def lift(self, times: Times) -> Array | None:
        return self._share(self._whole.lift, times)

    def lift_images(self, times: Times) -> list[Array]:
        return []  # no problem with memories is split


def sub_weights(settings: IntegrationSettings, given: list[float]) -> list[float]:
    """Each sub-problem's share w_k of the tolerance, beginning with those that a stored run has given out."""
    if settings.options.strategy != "split":
        return [1.0]
    count, chosen = len(settings.breakpoints), []
    weights = Weights(settings.weights, count, hides_jumps=False)
    for index in range(count):
        chosen.append(given[index] if index < len(given) else weights.next(count - index - 1, False))
        weights.spend(chosen[-1], False)
    return chosen


def sub_settings(settings: IntegrationSettings, weights: list[float]) -> list[IntegrationSettings]:
    """The settings of the ordinary runs whose sum is the solution: one, or with `split` one per breakpoint.

    That of s_k has the tolerance w_k * TOL, and a breakpoint at s_(k+1), where holding its data makes a kink.
    """
    if settings.options.strategy != "split":
        return [settings]
    return [
        replace(
            settings.assuming(tolerance=weight * settings.parameters.tolerance),
            breakpoints=settings.breakpoints[index : index + 2],
            weights="normalized",
        )
        for index, weight in enumerate(weights)
    ]


def sub_system(system: System, settings: IntegrationSettings, index: int) -> System:
    """The system of sub-problem `index`, under the settings of the whole. Without `split` it is the whole."""
    if settings.options.strategy != "split":
        return system
    forcing = _Part(system.forcing, Share(settings, index))
    if index == 0:
        return replace(system, forcing=forcing)
    return replace(system, forcing=forcing, initial=0 * system.initial, L_initial=0 * system.L_initial)
