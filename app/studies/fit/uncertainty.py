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
_ROUNDING = 1e-14


class Uncertainty(NamedTuple):
    """The standard errors and correlations of the unknowns, in steps (see `Unknown`)."""

    errors: Array  # infinite where undetermined
    covariance: Array  # of the combinations that are determined
    correlation: Array
    is_insensitive: Flags  # the model hardly depends on it
    is_confounded: Flags  # only a combination with others is determined
    condition: float


class Linearisation(NamedTuple):
    """The linear model of a fit near one point."""

    jacobian: Array  # of residuals with variance 1
    evenly_weighted: Array  # the same, as if all rows had the same share of noise
    vast: Array  # for each unknown, a standard error that says nothing

    def uncertainty(self) -> Uncertainty:
        """The uncertainty from the covariance (J^T J)^-1."""
        lengths, is_insensitive, least = self._lengths, self._is_insensitive, self._least_singular_value
        # An insensitive unknown's column is mostly the error of the derivatives, and would blur the others.
        scaled = np.where(is_insensitive, 0.0, self.jacobian / lengths)
        _, singular, directions = np.linalg.svd(scaled, full_matrices=False)
        is_kept = singular > least
        covariance = (directions[is_kept].T / singular[is_kept] ** 2) @ directions[is_kept]
        errors = np.sqrt(np.maximum(covariance.diagonal(), 1e-300)) / lengths
        is_involved = np.linalg.norm(directions[~is_kept], axis=0) > _INVOLVED
        is_lost = is_involved | (errors > self.vast) | is_insensitive
        # With the lost combinations at the limit of what can be seen, their members show as fully correlated.
        whole = (directions.T / np.maximum(singular, 1e-3 * least) ** 2) @ directions
        inverse_lengths = np.where(is_insensitive, 0.0, 1 / lengths)
        return Uncertainty(
            np.where(is_lost, np.inf, errors),
            covariance * np.outer(inverse_lengths, inverse_lengths),
            (whole / np.sqrt(np.outer(whole.diagonal(), whole.diagonal()))).clip(-1, 1),
            is_insensitive,
            is_lost & ~is_insensitive,
            float(singular[0] / max(singular[-1], 1e-300)),
        )

    def newton_step(self, residuals: Array, low: Array, high: Array) -> tuple[Array, float]:
        """The Gauss-Newton step with low <= step <= high, and its length |J step| in standard errors.

        It is damped in the directions that the data do not determine.
        """
        lengths = self._lengths
        damping = np.diag(np.maximum(self._least_singular_value, 1 / (self.vast * lengths)))
        matrix = np.vstack([self.jacobian / lengths, damping.clip(max=1e6)])
        bounds = np.minimum(low * lengths, -1e-300), high * lengths
        found = lsq_linear(matrix, np.r_[-residuals, 0 * lengths], bounds, method="bvls")
        step = np.select([found.active_mask < 0, found.active_mask > 0], [low, high], found.x / lengths)
        return step, float(np.linalg.norm(self.jacobian @ step))

    @property
    def _lengths(self) -> Array:
        return np.maximum(np.linalg.norm(self.jacobian, axis=0), 1e-150)

    @property
    def _is_insensitive(self) -> Flags:
        return self._lengths < 1 / self.vast

    @property
    def _least_singular_value(self) -> float:
        """The least that counts. A few heavy rows make all columns look alike, but hide no combination."""

        def least(matrix: Array) -> float:
            columns = matrix[:, ~self._is_insensitive]
            singular = np.linalg.svd(columns / np.linalg.norm(columns, axis=0), compute_uv=False)
            return max(float(singular.min(initial=1.0)), _ROUNDING)

        return _SINGULAR * min(1.0, least(self.jacobian) / max(least(self.evenly_weighted), _SINGULAR / 2))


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
