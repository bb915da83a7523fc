"""The generalized residual barrier B, and the error bound E that it buys: (D^alpha + lambda) E >= B."""

import math
from collections.abc import Sequence

import numpy as np

from app.errors import ToleranceError
from app.problem.formula.tree import mittag_leffler
from app.problem.times import Array
from app.stepping.steps import Term

_MOST_GROWTH = {"mittag-leffler": 1e12, "relative": 1e100}
# Beyond this growth of the bound, half of the first term is spent on a barrier that grows with it.
_STRONG_GROWTH = 20.0
_TAXING_GROWTH = 1e6


def growth_factor(alpha: float, rate: float, elapsed: Array | float) -> Array:
    """E_alpha(rate * elapsed^alpha)."""
    z = rate * np.asarray(elapsed, dtype=float) ** alpha
    if rate == 0:
        return np.ones_like(z)
    is_finite = z < 600**alpha
    return np.where(is_finite, mittag_leffler(np.where(is_finite, z, 0), alpha), np.inf)


def worthwhile_stiffness(alpha: float, final_time: float, lam: float) -> float:
    """The barrier that rests on stiffness costs half of the tolerance, so it has to gain much more."""
    if lam < 0 and growth_factor(alpha, -lam, final_time) > _TAXING_GROWTH:
        return 0.01 * final_time**-alpha
    return 30 * (abs(lam) + final_time**-alpha)


def error_bound(alpha: float, terms: Sequence[Term], origin: float, offset: float) -> float:
    """E at origin + offset, from the terms that have begun by then."""
    elapsed = np.maximum([(origin - term.time) + offset for term in terms], 0.0)
    return math.fsum(growth_factor(alpha, terms[0].rate, elapsed) * [term.amplitude for term in terms])


class Barrier:
    """B(t) = sum_k a_k (t - s_k)^-alpha / Gamma(1 - alpha) + a steady part.

    For lambda >= 0 the steady part is lambda sum_k a_k, and E = sum_k a_k. For lambda < 0 the paper's
    `restart` keeps that form; otherwise there is no steady part, and each a_k grows as
    E_alpha(|lambda| t^alpha).
    """

    def __init__(
        self,
        alpha: float,
        final_time: float,
        tolerance: float,
        lam: float,
        growth: str,
        stiffness: float = 0.0,
        amplification: float = 1.0,
    ) -> None:
        self._alpha, self._final_time, self._tolerance, self._growth = alpha, final_time, tolerance, growth
        self._factor = 1 / math.gamma(1 - alpha)
        self.restarts = lam < 0 and growth == "restart" and not stiffness
        self._amplification = amplification
        self._lam, self._stiffness = lam, stiffness
        # With psi the steady response to a unit residual, half of E goes to psi, and half to 1 +
        # |lambda| psi.
        self._decaying_share = 0.5 / (1 + max(-lam, 0.0) / stiffness) if stiffness else 1.0
        self.rate = 0.0 if self.restarts or stiffness else max(-lam, 0.0)
        # How far B may fall, relative to |lambda| E, before `restart` adds a term.
        self._depth = min(max(2e-5, 2e-11 / tolerance), 0.1) if self.restarts else 1.0
        self.terms: list[Term] = []
        self.level = 0.0  # sum_k a_k
        self._steady_amplitude = 0.0
        self._ages, self._amplitudes = np.empty(0), np.empty(0)
        self._merge_at = 48
        self._surplus: tuple[float, float] | None = None

    def term(self, time: float, weight: float, is_detected: bool) -> Term:
        growth = float(growth_factor(self._alpha, self.rate, self._final_time - time))
        if growth > _MOST_GROWTH.get(self._growth, 1):
            remedy = 'set solver.growth = "relative", ' if self._growth != "relative" else ""
            size = f"{growth:.1e}" if math.isfinite(growth) else "over 1e260"
            raise ToleranceError(
                f"lambda = {-self.rate:.4g} lets errors grow by a factor of {size} by final_time, which is "
                f"beyond double precision; {remedy}shorten final_time, or try the other solver.norm"
            )
        amplitude = self._tolerance * weight
        if self.rate and self._growth == "mittag-leffler":
            amplitude *= (1 - 1e-13) / growth  # rounding must not lift the bound above the tolerance
        return Term(time, weight, amplitude, self.rate, self._final_time, is_detected)

    def add(self, term: Term) -> None:
        amplitude = term.amplitude
        if self.terms:
            self._ages = self._ages + (term.time - self.terms[-1].time)
        elif self.rate:
            amplitude = self._spend_on_growth(term)
        self.terms.append(term)
        self.level += term.amplitude
        self._steady_amplitude += amplitude
        self._ages, self._amplitudes = np.append(self._ages, 0.0), np.append(self._amplitudes, amplitude)
        if len(self._ages) > self._merge_at:
            self._merge_old_terms()

    def at(self, offsets: Array, lam: float) -> Array:
        """B at offsets from the latest breakpoint, on a step where lambda is at least `lam`."""
        decaying = self._factor * ((offsets[:, None] + self._ages) ** -self._alpha @ self._amplitudes)
        barrier = decaying + self._steady_amplitude * (self._lam if self.restarts else max(lam, 0.0))
        if self._stiffness:
            barrier = self._decaying_share * barrier + self.level * self._stiffness / 2
        elif self._surplus:
            amplitude, rate = self._surplus
            elapsed = (self.terms[-1].time - self.terms[0].time) + float(offsets.min())
            barrier += amplitude * growth_factor(self._alpha, rate, elapsed)
        return barrier / self._amplification

    def first_step_scale(self) -> float:
        """B(offset) * offset^alpha, just after the latest breakpoint."""
        return float(self._factor * self._amplitudes[-1] * self._decaying_share / self._amplification)

    def bound(self, offset: float) -> float:
        return error_bound(self._alpha, self.terms, self.terms[-1].time, offset) if self.rate else self.level

    def allowed_in_history(self, elapsed: float, age: float) -> float:
        """What one panel of that age may add to the residual, times age^alpha: a small share of any
        later B.
        """
        return 2e-3 * self._depth * self._decaying_share * self.level * (age / (elapsed + age)) ** self._alpha

    def runs_out(self, length: float) -> float | None:
        """The offset below `length`, if any, at which `restart` needs a new term."""

        def is_positive(offset: float) -> bool:
            return bool(self.at(np.array([offset]), self._lam)[0] > -self._lam * self.level * self._depth)

        if not self.restarts or is_positive(length):
            return None
        low, high = math.log(1e-300), math.log(length)
        for _ in range(48):
            middle = (low + high) / 2
            low, high = (middle, high) if is_positive(math.exp(middle)) else (low, middle)
        return math.exp(low)

    def _spend_on_growth(self, first: Term) -> float:
        """Returns the amplitude left for the decaying part.

        A solution that grows like E soon has rounding errors above any decaying barrier. With a slightly
        higher rate r', E_alpha(r' t^alpha) / C stays below E on [0, T], and has the residual
        (r' - r) E_alpha(r' t^alpha) / C to spare.
        """
        span = self._final_time - first.time
        growth = float(growth_factor(self._alpha, self.rate, span))
        if growth < _STRONG_GROWTH:
            return first.amplitude
        # A run that is extended past its horizon has used this share up.
        if first.horizon == self._final_time:
            faster = self.rate * (1 + self._alpha / max(math.log(self._alpha * growth), 1))
            excess = float(growth_factor(self._alpha, faster, span)) / growth
            self._surplus = first.amplitude / 2 * (faster - self.rate) / excess, faster
        return first.amplitude / 2

    def _merge_old_terms(self) -> None:
        """Moves neighbouring terms to their centre of mass. The kernel is convex, so B can only fall."""
        bins = np.floor(np.log(np.maximum(self._ages, 1e-320)) / math.log(1.3))
        starts = np.flatnonzero(np.diff(bins, prepend=np.inf))
        amplitudes = np.add.reduceat(self._amplitudes, starts)
        self._ages = np.add.reduceat(self._amplitudes * self._ages, starts) / np.maximum(amplitudes, 1e-320)
        self._amplitudes = amplitudes
        self._merge_at = len(amplitudes) + 16
