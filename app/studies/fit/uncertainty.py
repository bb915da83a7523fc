"""The statistics of a fit: standard errors, correlations, Gauss-Newton steps and tests of the residuals."""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import lsq_linear

from app.problem.times import Array
from app.studies.fit.unknowns import Flags

# With columns of length 1, a singular value below this is no more than the error of the derivatives.
_SINGULAR = 5e-4
# An unknown is lost with a combination in which it has this share.
_INVOLVED = 0.03
# On an unknown's scale: a standard error that says nothing.
_VAST = 3.0


class Uncertainty(NamedTuple):
    """The standard errors and correlations of the unknowns, in their scaled coordinates (see `Unknown`)."""

    errors: Array  # infinite where undetermined
    correlation: Array
    is_insensitive: Flags  # the model hardly depends on it
    is_confounded: Flags  # only a combination with others is determined
    condition: float


def uncertainty(jacobian: Array) -> Uncertainty:
    """The uncertainty from the covariance (J^T J)^-1, for a Jacobian J of residuals with variance 1."""
    lengths = np.linalg.norm(jacobian, axis=0)
    is_insensitive = lengths < 1 / _VAST
    # An insensitive unknown's column is mostly the error of the derivatives, and would blur the others.
    scaled = np.where(is_insensitive, 0.0, jacobian / np.maximum(lengths, 1e-300))
    _, singular, directions = np.linalg.svd(scaled, full_matrices=False)
    is_kept = singular > _SINGULAR
    covariance = (directions[is_kept].T / singular[is_kept] ** 2) @ directions[is_kept]
    spreads = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    errors = spreads / np.maximum(lengths, 1e-300)
    is_lost = (np.linalg.norm(directions[~is_kept], axis=0) > _INVOLVED) | (errors > _VAST) | is_insensitive
    # With the lost combinations at the limit of what can be seen, their members show as fully correlated.
    whole = (directions.T / np.maximum(singular, 1e-3 * _SINGULAR) ** 2) @ directions
    correlation = whole / np.sqrt(np.outer(whole.diagonal(), whole.diagonal()))
    condition = float(singular[0] / max(singular[-1], 1e-300))
    errors[is_lost] = np.inf
    return Uncertainty(errors, correlation.clip(-1, 1), is_insensitive, is_lost & ~is_insensitive, condition)


def newton_step(jacobian: Array, residuals: Array, low: Array, high: Array) -> tuple[Array, float]:
    """The Gauss-Newton step with low <= step <= high, and its length |J step| in standard errors.

    It is damped in the directions that the data do not determine.
    """
    lengths = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
    damping = np.diag(np.maximum(_SINGULAR, 1 / (_VAST * lengths)))
    matrix, load = np.vstack([jacobian / lengths, damping.clip(max=1e6)]), np.r_[-residuals, 0 * lengths]
    found = lsq_linear(matrix, load, (np.minimum(low * lengths, -1e-300), high * lengths), method="bvls")
    step = np.select([found.active_mask < 0, found.active_mask > 0], [low, high], found.x / lengths)
    return step, float(np.linalg.norm(jacobian @ step))


def serial_correlation(times: Array, residuals: Array) -> float:
    """The lag-1 autocorrelation of the residuals, with replicates pooled; 0 unless clearly above chance."""
    _, groups, counts = np.unique(times, return_inverse=True, return_counts=True)
    means = np.bincount(groups, residuals) / np.sqrt(counts)
    found = float(means[1:] @ means[:-1]) / max(float(means @ means), 1e-300)
    return found if found > max(3 / np.sqrt(len(means)), 0.2) else 0.0


def heteroscedasticity(values: Array, residuals: Array) -> float:
    """The ratio (>= 1) of the noise in the outer thirds of the values; 1 unless an F-test finds it clear."""
    low, _, high = np.array_split(residuals[np.argsort(values)], 3)
    if len(high) < 3:
        return 1.0
    least, most = sorted(float(np.mean(part**2)) + 1e-300 for part in (low, high))
    is_clear = most > 4 * least and special.fdtrc(len(high), len(high), most / least) < 1e-4
    return (most / least) ** 0.5 if is_clear else 1.0
