"""Responses of D u + rate u, by the trapezoidal rule on a parabola in the Laplace domain.

With one term they are Mittag-Leffler functions.
"""

from collections.abc import Sequence

import numpy as np

from scripts.audit.description import Array

# The contour is s = _VERTEX * (1 + i u)^2. These give 13 digits.
_VERTEX, _SPACING = 4.0, 0.115
_U = _SPACING * (np.arange(-28, 28) + 0.5)  # no node is real, so none meets a real pole
CONTOUR = _VERTEX * (1 + 1j * _U) ** 2
CONTOUR_WEIGHTS = _SPACING * _VERTEX / np.pi * (1 + 1j * _U) * np.exp(CONTOUR)


class Relaxation:
    """For D with the symbol s(z) = sum of weight * z^order over the terms, and for each of some rates."""

    def __init__(self, terms: Sequence[tuple[float, float]], rates: Array) -> None:
        self._terms, self._rates = terms, rates
        self._has_pole, self._log_poles = self._poles()

    def __call__(self, times: Array, power: float, is_held: bool = False) -> Array:
        """The inverse transform of z^-(power + 1) / (s + rate), times s if it `is_held`. A row per time."""
        is_real, t = not np.iscomplexobj(self._rates), times[:, None]
        scale = sum(weight * t**-order for order, weight in self._terms)
        rates = self._rates / scale
        values = np.zeros(rates.shape, dtype=float if is_real else complex)
        for weight, node in zip(CONTOUR_WEIGHTS * CONTOUR ** -(power + 1), CONTOUR, strict=True):
            symbol = sum(w * t**-order / scale * node**order for order, w in self._terms)
            factor = weight * (symbol if is_held else 1 / scale)
            if not is_real:
                values += factor / (symbol + rates)
            elif node.imag > 0:
                values += 2 * (factor / (symbol + rates)).real
        logs = self._log_poles[self._has_pole] + np.log(t)
        rates, slopes = self._rates[self._has_pole], self._symbol(self._log_poles[self._has_pole], 1)
        # A pole next to the origin is as far from the contour as the branch cut, and as harmless.
        matters = logs.real > np.log(1e-3)
        missed = _missed_share(np.exp(np.where(matters, logs, 0))) * np.exp(
            -power * np.where(matters, logs, 0)
        )
        missed *= matters * (-rates if is_held else 1) / slopes
        values[:, self._has_pole] += missed.real if is_real else missed
        return t**power * values

    def _symbol(self, logs: Array, derivative: int = 0) -> Array:
        """s, or z s', at z = exp(logs)."""
        return np.sum([w * order**derivative * np.exp(order * logs) for order, w in self._terms], axis=0)

    def _poles(self) -> tuple[Array, Array]:
        """Which rates have a z with s(z) = -rate off the cut, and its logarithm, by small turns of -rate."""
        wanted = np.log(np.where(self._rates == 0, 1, -self._rates).astype(complex))
        logs = np.min([(wanted.real - np.log(w)) / order for order, w in self._terms], axis=0).astype(complex)
        with np.errstate(all="ignore"):
            for share in np.repeat(np.r_[0, 0, np.linspace(0, 1, 12), 1], 4):
                symbol = self._symbol(logs)
                misfit = np.log(symbol) - (wanted.real + 1j * share * wanted.imag)
                logs -= misfit * symbol / self._symbol(logs, 1)
                logs.imag = np.clip(logs.imag, -0.98 * np.pi, 0.98 * np.pi)
        return (np.abs(misfit) < 1e-9) & (self._rates != 0), logs


def _missed_share(poles: Array) -> Array:
    """exp(pole) times what the rule leaves out: all of it far outside the contour, and none far inside."""
    u = 1j * (1 - np.sqrt(poles / _VERTEX))
    return np.exp(poles) / (1 + np.exp(-2j * np.pi * u / _SPACING))
