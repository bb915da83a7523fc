"""The generalized barrier, the paper's equation (5), for a constant lambda >= 0. Other kinds build on it."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from app.problem.derivative import Derivative
from app.problem.times import Array
from app.stepping.barriers.onset import Onset
from app.stepping.barriers.parameters import BarrierParameters
from app.stepping.steps import Term

_HISTORY_SHARE = 2e-3
_TERMS_BEFORE_MERGING = 48
# Terms whose ages are within this factor are merged.
_AGE_RATIO = 1.3
_STEP_SHARE = 0.5  # of a rising E, if the species differ in their derivatives
_SOON = 1e-6  # of the final time


class Barrier:
    """TOL B(t) = sum_k a_k R(t - s_k), with a_k = TOL w_k: the paper's equation (5).

    A residual under it has an error E <= sum_k a_k (Kopteva 2022, Corollary 2.3). R is `Onset.residual`.
    B is lowered by `amplification`, the factor by which the discrete problem may magnify a residual.
    Species share E, so each distinct derivative has its own B. Methods take lambda as steps report it,
    without the gain of the comparison function.
    """

    rate = 0.0  # at which the bound of each term grows

    def __init__(
        self,
        derivatives: Sequence[Derivative],
        final_time: float,
        parameters: BarrierParameters,
        amplification: float = 1.0,
    ) -> None:
        self._derivatives, self._final_time, self.parameters = derivatives, final_time, parameters
        self._tolerance = parameters.time_tolerance * parameters.tightening
        self._lowering = amplification * parameters.cost
        step_share = _STEP_SHARE * (len(derivatives) > 1)
        rise = parameters.rise_time, step_share, parameters.rise_power
        self._onsets = [Onset(derivative, *rise) for derivative in derivatives]
        self.terms: list[Term] = []
        self._total = 0.0  # sum_k a_k
        self._ages, self._amplitudes = np.empty(0), np.empty(0)
        self._merge_at = _TERMS_BEFORE_MERGING

    @property
    def level(self) -> float:
        """sum_k a_k so far: the error that the barrier allows where nothing grows."""
        return self._total

    @property
    def radius(self) -> float:
        """How far from the computed solution the true one is taken to be, for the slope of g."""
        return self.level

    @property
    def neutral_lambda(self) -> float:
        """The lambda for which nothing grows or decays, and B is least."""
        return -self.parameters.gain

    @property
    def holds(self) -> bool:
        """Whether the steps so far have a bound, given that their residuals are under the barrier."""
        return True

    def term(self, time: float, weight: float, is_detected: bool) -> Term:
        """The term for a breakpoint at that time and with that weight w_k, to be passed to `add`."""
        amplitude = self._tolerance * weight / self._growth_after(time)
        return Term(time, weight, amplitude, self.rate, self._final_time, is_detected)

    def add(self, term: Term) -> None:
        self._add(term, term.amplitude)

    def at(self, offsets: Array, lam: float) -> Array:
        """TOL B at offsets from the latest breakpoint, where lambda >= `lam`; the least over the species."""
        barriers = self.by_derivative(offsets, lam)
        return barriers[0] if len(barriers) == 1 else np.min(barriers, axis=0)

    def by_derivative(self, offsets: Array, lam: float) -> list[Array]:
        """TOL B at offsets from the latest breakpoint, for each distinct derivative of the species."""
        lam += self.parameters.gain
        ages, extra = offsets[:, None] + self._ages, self._extra(offsets, lam)
        of_terms = (onset.residual(ages, max(lam, 0.0)) @ self._amplitudes for onset in self._onsets)
        return [(one + extra) / self._lowering for one in of_terms]

    def first_step_scales(self) -> Array:
        """TOL B(t) / t^-alpha soon after the latest breakpoint, for each distinct derivative."""
        shares = [onset.share_of_symbol(_SOON * self._final_time) for onset in self._onsets]
        return np.array(shares) * self._amplitudes[-1] / self._lowering

    def bound(self, offset: float) -> float:
        """The error bound E after the latest step, which ends at that offset from its breakpoint."""
        return self.level

    def allowed_in_history(self, derivative: int, elapsed: float) -> float:
        """The error allowed in a panel of a history: a small share of that derivative's least B by then."""
        least = float(self._onsets[derivative].residual(np.asarray(elapsed), 0.0))
        return _HISTORY_SHARE * least * self.level / self._lowering

    def adapt_to(self, movement: Callable[[], tuple[float, float]]) -> None:
        """Before each step, is offered how far the solution has moved, and its size."""

    def width_ratio(self, width: float, lam: float) -> float:
        """A number above 1 if a step of that width is too long for the barrier, whatever its residual."""
        return 0.0

    def advance(self, width: float, end_time: float, lam: float, size: float) -> float | None:
        """Moves past an accepted step, and returns its bound if the terms alone do not give that."""
        return None

    def runs_out(self, length: float) -> float | None:
        """The offset below `length` at which B would reach 0 and needs a new term, if there is one."""
        return None

    def _growth_after(self, time: float) -> float:
        """The factor by which a term that begins then is scaled down, to leave room for its growth."""
        return 1.0

    def _extra(self, offsets: Array, lam: float) -> float:
        """What this kind of barrier adds to the sum of its terms, at those offsets."""
        return 0.0

    def _add(self, term: Term, decaying_amplitude: float) -> None:
        if self.terms:
            self._ages = self._ages + (term.time - self.terms[-1].time)
        self.terms.append(term)
        self._total += term.amplitude
        self._ages = np.append(self._ages, 0.0)
        self._amplitudes = np.append(self._amplitudes, decaying_amplitude)
        if len(self._ages) > self._merge_at:
            self._merge_old_terms()

    def _merge_old_terms(self) -> None:
        """Moves neighbouring terms to their centre of mass. The kernel is convex, so B can only fall."""
        bins = np.floor(np.log(np.maximum(self._ages, 1e-320)) / math.log(_AGE_RATIO))
        starts = np.flatnonzero(np.diff(bins, prepend=np.inf))
        amplitudes = np.add.reduceat(self._amplitudes, starts)
        self._ages = np.add.reduceat(self._amplitudes * self._ages, starts) / np.maximum(amplitudes, 1e-320)
        self._amplitudes = amplitudes
        self._merge_at = len(amplitudes) + _TERMS_BEFORE_MERGING // 3
