"""The Mittag-Leffler function, by the trapezoidal rule on a parabola in the Laplace domain."""

import numpy as np

from scripts.audit.description import Array

# The contour is s = _VERTEX * (1 + i u)^2. These give 13 digits.
_VERTEX, _SPACING = 4.0, 0.115
_U = _SPACING * (np.arange(-28, 28) + 0.5)  # no node is real, so none meets a real pole
_S = _VERTEX * (1 + 1j * _U) ** 2
_WEIGHTS = _SPACING * _VERTEX / np.pi * (1 + 1j * _U) * np.exp(_S)


def mittag_leffler(z: Array, alpha: float, beta: float) -> Array:
    """E_{alpha, beta}(z), for 0 < alpha <= 1 and 1 <= beta <= 4. It is real if z is."""
    is_real = not np.iscomplexobj(z)
    values = np.zeros(z.shape, dtype=float if is_real else complex)
    for weight, node in zip(_WEIGHTS * _S ** (alpha - beta), _S**alpha, strict=True):
        if not is_real:
            values += weight / (node - z)
        elif node.imag > 0:
            gap = node.real - z
            values += 2 * (weight.real * gap + weight.imag * node.imag) / (gap * gap + node.imag**2)
    # A pole next to the origin is as far from the contour as the branch cut, and as harmless.
    has_pole = (np.abs(np.angle(z)) < alpha * np.pi) & (np.abs(z) > 1e-3**alpha)
    missed = _missed_residues(z[has_pole].astype(complex) ** (1 / alpha), alpha, beta)
    values[has_pole] += missed.real if is_real else missed
    return values


def _missed_residues(poles: Array, alpha: float, beta: float) -> Array:
    """What the rule leaves out: all of a residue far outside the contour, and none of one far inside."""
    u = 1j * (1 - np.sqrt(poles / _VERTEX))
    return poles ** (1 - beta) / alpha * np.exp(poles) / (1 + np.exp(-2j * np.pi * u / _SPACING))
