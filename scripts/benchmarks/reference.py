"""Solutions without time error, at check times that crowd after each jump."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from pymittagleffler import mittag_leffler
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

import app
from scripts.benchmarks.cases import ALPHA, BREAKPOINTS, PIECE_LENGTHS, pulses_system

SMALLEST_OFFSET = 1e-14

# The trapezoidal rule in log r errs by about exp(-pi^2 / spacing); each tail cut off is below 1e-9.
_LOG_RATE_SPACING = 0.45
_RATE_RANGE = (1e-7, 1e25)


@dataclass(frozen=True)
class Reference:
    """values[i, j] is u at time BREAKPOINTS[pieces[i]] + offsets[i] and at the point coordinates[j]."""

    pieces: NDArray[np.int64]
    offsets: NDArray[np.float64]
    values: NDArray[np.float64]
    coordinates: NDArray[np.float64]
    initial: NDArray[np.float64]


def pulses_reference(cells: int, times_per_piece: int = 38) -> Reference:
    """The semi-discrete solution of pulses-2d, to about 1e-8.

    With the Laplace inversion contour folded onto the negative axis, the response to H(t) F is
    U(t) = -1/pi * integral of (1 - exp(-r t)) Im[(r^alpha exp(i pi alpha) M + A)^-1 F] d(log r),
    so one set of solves serves every t.
    """
    system = pulses_system(cells)
    mass, operator = (csr_array(matrix.getValuesCSR()[::-1]) for matrix in (system.mass, system.operator))
    by_piece = [system.load(piece, time) for piece, time in enumerate(BREAKPOINTS)]
    loads = np.diff(by_piece, axis=0, prepend=0).T.astype(complex)
    pieces, offsets = _check_times(PIECE_LENGTHS, times_per_piece)
    rates = np.exp(np.arange(np.log(_RATE_RANGE[0]), np.log(_RATE_RANGE[1]), _LOG_RATE_SPACING))
    densities = np.empty((len(rates), *loads.T.shape))
    for density, rate in zip(densities, rates, strict=True):
        matrix = (rate**ALPHA * np.exp(1j * np.pi * ALPHA) * mass + operator).tocsc()
        factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
        density[:] = factors.solve(loads).imag.T
    weights = np.expm1(-rates[:, None] * _source_ages(pieces, offsets)[:, None, :])
    values = _LOG_RATE_SPACING / np.pi * np.tensordot(weights, densities, axes=2)
    return Reference(pieces, offsets, values, system.coordinates, np.zeros(len(loads)))


@cache
def scalar_reference(times_per_piece: int = 500) -> Reference:
    """D^alpha u + u = sum of H(t - breakpoint), u(0) = 0. Each jump adds 1 - E_alpha(-age^alpha)."""
    pieces, offsets = _check_times(PIECE_LENGTHS, times_per_piece)
    powers = _source_ages(pieces, offsets) ** ALPHA
    decays = np.asarray(mittag_leffler(-powers.ravel(), ALPHA, 1.0)).real.reshape(powers.shape)
    return Reference(pieces, offsets, (1 - decays).sum(axis=1, keepdims=True), np.zeros((1, 0)), np.zeros(1))


def converged_reference(solution: app.Solution, coordinates: NDArray[np.float64]) -> Reference:
    """A very accurate solution of our own, where no other is known. The peers converge to it."""
    lengths = np.diff([*solution.summary["breakpoints"], solution.summary["reached_time"]])
    pieces, offsets = _check_times(lengths * (1 - 1e-9), 500 // len(lengths), 0.8)
    values = nodal_values(solution, coordinates, np.r_[0, pieces], np.r_[0, offsets])
    return Reference(pieces, offsets, values[1:], coordinates, values[0])


def nodal_values(
    solution: app.Solution,
    coordinates: NDArray[np.float64],
    pieces: NDArray[np.int64],
    offsets: NDArray[np.float64],
) -> NDArray[np.float64]:
    """A row per instant, with the values at those nodes for one species after the other."""
    _, order = KDTree(node_coordinates(solution)).query(coordinates)
    instants = zip(np.array(solution.summary["breakpoints"])[pieces], offsets, strict=True)
    return np.array([solution.record.vectors(*instant)[:, order].ravel() for instant in instants])


def node_coordinates(solution: app.Solution) -> NDArray[np.float64]:
    return np.array(solution.record.elements.nodes[:2].T)


def _check_times(
    lengths: NDArray[np.float64], times_per_piece: int, evenly_spread: float = 0.25
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    spread = int(evenly_spread * times_per_piece)
    offsets = []
    for length in lengths:
        even = np.linspace(0, length, spread + 1)[1:]
        offsets += [np.geomspace(SMALLEST_OFFSET, even[0], times_per_piece - spread, endpoint=False), even]
    return np.repeat(np.arange(len(lengths)), times_per_piece), np.concatenate(offsets)


def _source_ages(pieces: NDArray[np.int64], offsets: NDArray[np.float64]) -> NDArray[np.float64]:
    """How long each source (column) has been on at each time (row)."""
    starts = np.array(BREAKPOINTS)
    gaps = starts[pieces, None] - starts
    return np.where(gaps >= 0, gaps + offsets[:, None], 0.0)
