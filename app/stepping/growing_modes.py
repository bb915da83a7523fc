"""Keeps the steps of an estimate so short that they cannot damp a mode that the Jacobian lets grow.

An implicit step multiplies such a mode by a rational function, which tends to 0 for a long step. While the
mode is far below the tolerance no residual shows that, and any two runs agree on losing it.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.problem.times import Array, Times
from app.stepping import failures
from app.stepping.protocols import ROUNDING, Linearisation, Mode
from app.stepping.relative_accuracy import ACCURACY
from app.stepping.species_norms import species_norms
from app.stepping.state import IntegratorState

# Modes are looked for whenever lambda has allowed this much of an exponent.
_WORTH_A_LOOK = 1.0
# So many steps go without a look, after one with no mode that is hidden, or above this share of the limit.
_SKIPS, _SLOW = 2, 0.5
# The step's end stands for all of it, if its lambda is at least this share of the least.
_AS_STEEP = 0.7
# Of a mode's largest magnitude: where it lives within a species, and which species take part in it.
_CORE, _TAKING_PART = 0.3, 1e-3
# Growth by this factor, all of it below the errors that the steps may make, calls for exacting steps.
_HIDDEN_GROWTH = 100.0
_MOST_RATIO, _MOST_GROWTH = 1e12, 100.0  # against overflow


class Tally(NamedTuple):
    """The growth on the steps so far."""

    allowed: float = 0.0  # the exponent that lambda allows, since the modes were last looked for
    duration: float = 0.0  # of the steps that allowed it
    hidden: float = 0.0  # the exponent of modes that are smaller than the steps' errors
    lost: float = 0.0  # the size that a mode may have by now, if rounding has removed it altogether
    skips: int = 0  # how many more steps may pass without a look


class GrowingModes:
    """Judges trials by the fastest growing mode, and notices growth that the steps' errors hide."""

    def __init__(self, state: IntegratorState) -> None:
        self._state, self._system, parameters = state, state.system, state.settings.parameters
        degree, accuracy = state.method.order + 1, ACCURACY * parameters.tightening
        # Up to this |z|, Chebyshev's polynomial for exp(z theta) on [0, 1] has that accuracy.
        self._most_exponent = 4 * (math.factorial(degree) * accuracy / 2) ** (1 / degree)
        self._alpha = max(derivative.alpha for derivative in state.method.derivatives)
        self._tally, g = Tally(), state.system.nonlinearity
        # Unless g changes with t, a mode that starts to grow is still there later, and counts for all steps
        # since the last look. On a mesh a look costs as much as a step.
        self._skips = _SKIPS if g and g.is_autonomous and state.system.iteration and not state.relative else 0

    def ratio(self, times: Times, width: float, lam: float, u: Array, change: Array) -> tuple[float, Tally]:
        """A number above 1 if the step is too long for a growing mode, and the tally after the step.

        u has a row for each of the `times`. `change` has rows of how far u moves, or should move.
        """
        if lam >= 0:
            return 0.0, self._tally
        allowed, duration, hidden, lost, skips = self._tally
        allowed += width / min(derivative.time_of(-lam) for derivative in self._state.method.derivatives)
        duration += width
        may_skip = skips and times.offsets[self._state.method.order - 1] < times.end - times.origin
        if may_skip or allowed < min(_WORTH_A_LOOK, self._most_exponent):
            return 0.0, Tally(allowed, duration, hidden, lost, max(skips - 1, 0))
        # A value that has never moved is at an exact equilibrium, however unstable.
        modes = self._modes(
            times, width, lam, u, change.any(axis=0) | (self._state.u != self._system.initial)
        )
        if not modes:
            return 0.0, Tally(0.0, 0.0, hidden, lost, self._skips)
        exponent, shape = max(modes, key=lambda mode: mode[0].real)
        growth = min(exponent.real * duration / width, allowed)
        least, rounding = self._movement_and_rounding(shape, change)
        lost = max(lost, rounding) * math.exp(min(growth, _MOST_GROWTH)) if rounding else 0.0
        visible = self._state.barrier.level * min(abs(exponent), 1.0)
        # A mode that shows by now may have been hidden for part of the time since the last look.
        unseen = growth if least < visible else growth - max(math.log(least / visible), exponent.real)
        hidden = hidden + unseen if unseen > 0 else 0.0
        longest = min(max(abs(one) for one, _ in modes) / self._most_exponent, _MOST_RATIO)
        ratio = min(longest ** (self._state.method.order + 1), _MOST_RATIO)
        return ratio, Tally(0.0, 0.0, hidden, lost, self._skips * (longest < _SLOW and not hidden))

    def accept(self, tally: Tally) -> None:
        """Takes over the tally of an accepted step. Raises if errors may have decided what has grown."""
        self._tally, parameters = tally, self._state.settings.parameters
        if tally.hidden > math.log(_HIDDEN_GROWTH) and not parameters.is_exacting:
            raise failures.HiddenGrowthError
        if tally.lost > parameters.tolerance:
            raise failures.lost_to_rounding(self._state.time)

    def _modes(self, times: Times, width: float, lam: float, u: Array, is_moving: Array) -> list[Mode]:
        """The modes that grow noticeably by the final time, each with its exponent over the step."""
        state, g, slope = self._state, self._system.nonlinearity, None
        if not self._system.space.quick_norms(1.0 * is_moving[None])[0]:
            return []
        if g:
            row = self._steepest_row(times, lam, u)
            slope = g.jacobians(times.only(row), u[row, None], state.barrier.radius)[-1][0]
        # In these units, a mode with the rate 1 has the greatest exponent that a step may have.
        symbols = np.array([one.symbol_at(width / self._most_exponent) for one in state.method.derivatives])
        least_exponent = width / state.settings.final_time
        rates = (least_exponent / self._most_exponent) ** self._alpha, -lam / float(symbols.min())
        assert self._system.modes
        modes = [
            Mode(
                self._most_exponent * cmath.rect(min(abs(rate), rates[1]), angle) ** (1 / self._alpha), shape
            )
            for rate, shape in self._system.modes(Linearisation(slope, symbols, is_moving, *rates))
            if abs(angle := cmath.phase(rate)) < self._alpha * math.pi / 2
        ]
        return [mode for mode in modes if mode.rate.real > least_exponent]

    def _steepest_row(self, times: Times, lam: float, u: Array) -> int:
        """The sample at which g lets errors grow fastest, if t has a say in that; else the step's end."""
        state, g = self._state, self._system.nonlinearity
        assert g

        def least_lambda(rows: NDArray[np.intp]) -> float:
            some = times._replace(offsets=times.offsets[rows])
            return self._system.lam + g.rough_slopes(some, u[rows], state.barrier.radius)[1]

        end = state.method.order - 1
        if g.is_autonomous or least_lambda(np.array([end])) <= _AS_STEEP * lam:
            return end
        rows: NDArray[np.intp] = np.arange(len(u))
        while len(rows) > 1:
            rows = min(np.array_split(rows, 2), key=least_lambda)
        return int(rows[0])

    def _movement_and_rounding(self, shape: Array, change: Array) -> tuple[float, float]:
        """How far u moves where the mode lives, in the species that moves least; and what rounding hides.

        The latter is 0 unless the mode's main species has moved there before, and now stands still.
        """
        system, count = self._system, len(self._system.grouping.of_species)
        sizes = species_norms(system, shape[None])
        own = sizes / species_norms(system, np.ones((1, len(shape))))
        is_core = shape >= _CORE * np.tile(own, len(shape) // count)
        moved = species_norms(system, change * is_core)
        u, initial, main = self._state.u, system.initial, sizes.argmax()
        held = species_norms(system, np.array([u, initial]) * (is_core & (u != initial)))[main]
        least = moved[sizes >= _TAKING_PART * sizes.max()].min()
        return float(least), float(ROUNDING * held * (moved[main] == 0))
