"""Estimates the noise in each table of measurements, and derives the solver's tolerance from it."""

from typing import Any

import numpy as np

from app.problem.columns import is_value_of_u
from app.problem.times import Array
from app.studies.fit.inverse import InverseProblem
from app.studies.fit.misfit import Evaluation
from app.studies.fit.uncertainty import Linearisation

# The solver's error may move the fit by this share of a standard error, if it is as large as its bound and
# has the worst shape there is.
_OF_A_STANDARD_ERROR = 0.3
# Of the solution: the range of tolerances.
_TIGHTEST, _LOOSEST = 1e-9, 1e-3
# Of the data's variation: noise that cannot be told from the solver's error, without and with adapting.
_LEAST_NOISE, _LEAST_WITH_ADAPTING = 1e-5, 1e-4


class Noise:
    """The noise of the data: `levels` has each residual's standard deviation, given (1) or estimated."""

    def __init__(self, inverse: InverseProblem) -> None:
        tables = inverse.tables
        self._unknowns, needed = inverse.unknowns, set().union(*(one.needed for one in inverse.experiments))
        self._is_of_u = all(is_value_of_u(name, inverse.problem.names) for name in needed)
        self._even_levels = np.concatenate([table.spread / table.sigmas for table in tables])
        self.table_of = np.repeat(np.arange(len(tables)), [len(table.times) for table in tables])
        self._is_given = np.array([bool(table.spec.sigma) for table in tables])
        self._counts, sizes = np.bincount(self.table_of), np.array([table.variation for table in tables])
        self._free_share = max(1 - len(inverse.unknowns) / len(self.table_of), 1e-9)
        self._least = sizes * (_LEAST_WITH_ADAPTING if inverse.problem.adaptation else _LEAST_NOISE)
        self.levels: Array = np.where(self._is_given, 1.0, sizes)[self.table_of]
        self._tightening = 1.0

    def scatter(self, residuals: Array) -> Array:
        """The root mean square residual of each table, corrected for the degrees of freedom of the fit."""
        return np.sqrt(np.bincount(self.table_of, residuals**2) / (self._counts * self._free_share))

    def is_below_resolution(self, residuals: Array) -> Any:
        """For each table, whether its estimated noise is below the least that the solver can resolve."""
        return ~self._is_given & (self.scatter(residuals) < self._least)

    def update(self, residuals: Array) -> None:
        """Updates `levels` from the residuals' scatter, for the tables that give no sigma."""
        estimated = np.maximum(self.scatter(residuals), self._least)
        self.levels = np.where(self._is_given, 1.0, estimated)[self.table_of]

    def unit(self, residuals: Array) -> float:
        """The root mean square of residuals / levels, with a floor. Near 1 at a good fit, else larger."""
        floor = np.where(self._is_given, 1.0, self._least)[self.table_of]
        free_share = 1.0 if self._is_given.all() else self._free_share
        squares = np.mean((residuals / self.levels) ** 2) / free_share
        return float(np.sqrt(max(squares, np.mean((floor / self.levels) ** 2))))

    def deviations(self, evaluation: Evaluation) -> Array:
        """The `levels`, raised to the size of the evaluation's residuals."""
        return self.levels * self.unit(evaluation.residuals)

    def linearisation(self, evaluation: Evaluation, levels: Array | None = None) -> Linearisation:
        """The linear model at an evaluation with a Jacobian, for those noise levels or its `deviations`."""
        assert evaluation.jacobian is not None
        levels = self.deviations(evaluation) if levels is None else levels
        weighted, even = (evaluation.jacobian / each[:, None] for each in (levels, self._even_levels))
        return Linearisation(weighted, even, self._unknowns.vast(evaluation.point))

    def tolerances(self, evaluation: Evaluation, tightening: float = 1.0) -> list[float]:
        """For each experiment, a tolerance whose error moves the fit by 0.3 / tightening standard errors."""
        tightening *= self._tightening
        allowed = _OF_A_STANDARD_ERROR * self.unit(evaluation.residuals) / tightening
        tolerances = []
        for solved, gains in zip(evaluation.solved, evaluation.gains, strict=True):
            size, gain = solved.size or 1.0, float(np.linalg.norm(gains / self.levels))
            wanted = allowed / gain if gain else np.inf
            wanted = min(max(wanted, _TIGHTEST * size / self._tightening), _LOOSEST * size / tightening)
            tolerances.append(max(wanted, solved.least_tolerance))
        return tolerances

    def is_covered_by_bound(self, evaluation: Evaluation) -> bool:
        """Whether its solves' tolerances keep the time error of the models within 0.3 standard errors."""
        errors = np.array([solved.tolerance for solved in evaluation.solved]) @ evaluation.gains
        return self._is_of_u and np.linalg.norm(errors / self.deviations(evaluation)) <= _OF_A_STANDARD_ERROR

    def tighten(self, factor: float) -> None:
        """Makes all later `tolerances` tighter by that factor."""
        self._tightening *= factor
