"""Reads one [[fit.data]] table of measurements, and gives its residuals against a model."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from app.errors import InputError, suggestion
from app.files.tables import read_measurements
from app.problem.formula.evaluate import evaluate
from app.problem.formula.tree import Node
from app.problem.problem import Problem
from app.problem.schema import FitData
from app.problem.times import Array, Times

# Below this share of a measured value, the model's logarithm goes on as a straight line. So a model that is
# 0 or negative there, as it is far from the fit, still has a residual and a slope.
_LEAST_OF_A_VALUE = 0.03
# Of its value: a sigma below this is what rounding leaves of 0.
_ROUNDING = 1e-12
_FROM_EQUAL_REPLICATES = (
    "is a sigma that is 0 but for rounding, as from equal replicates; give it that of similar rows, "
    "or leave the cell empty"
)
# Of a table's usual sigma, both as it is and as a share of the value. A row with a smaller one would hardly
# move the fit any further, but would confine the search to too narrow a valley.
_LEAST_OF_THE_USUAL, _MOST_WARNINGS = 0.01, 3

type Columns = Mapping[str, Array]


@dataclass(frozen=True)
class Measurements:
    """A measured series, sorted by time. `sigmas` are in the residuals' units, and 1 if none are given."""

    key: str
    spec: FitData
    times: Array
    values: Array
    sigmas: Array
    warnings: list[str]

    @classmethod
    def read(cls, key: str, spec: FitData, folder: Path, final_time: float) -> "Measurements":
        names = {"time": spec.time, "value": spec.value}
        if isinstance(spec.sigma, str):
            names["sigma"] = spec.sigma
        try:
            lines, columns = read_measurements(folder / spec.file, names, spec.decimal)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        first, last = spec.window or (-np.inf, np.inf)
        used = np.flatnonzero((first <= columns[0]) & (columns[0] <= last))
        if not len(used):
            raise InputError(f"{key}: no row of {spec.file} is {'in the window' if spec.window else 'whole'}")
        used = used[np.argsort(columns[0][used], kind="stable")]
        times, values, *given = columns[:, used]
        sigmas, is_log = given[0] if given else np.full(len(used), spec.sigma or 1.0), spec.residual == "log"
        largest = np.abs(values).max() or 1.0
        sizes = np.where(is_log | (np.abs(values) > _ROUNDING * largest), np.abs(values), largest)
        for is_bad, column, fault in (
            (times < 0, times, "is a time before 0; shift the times, or set window"),
            (times > final_time, times, f"is beyond final_time = {final_time:g}; raise that, or set window"),
            (is_log & (values <= 0), values, 'has no logarithm; set window, or residual = "absolute"'),
            (sigmas <= 0, sigmas, "is a sigma that is not positive; correct it, or leave the cell empty"),
            ((sigmas < _ROUNDING * sizes) & bool(given), sigmas, _FROM_EQUAL_REPLICATES),
        ):
            for row in np.flatnonzero(is_bad)[:1]:
                raise InputError(f"{key}: {spec.file}, row {lines[used[row]]}: {column[row]:g} {fault}")
        least = _LEAST_OF_THE_USUAL * np.minimum(np.median(sigmas), np.median(sigmas / sizes) * sizes)
        warnings = [
            f"{key}: {spec.file}, row {lines[used[row]]}: its sigma of {sigmas[row]:g} is far below the "
            f"others, and counts as {least[row]:.2g}. The model still has to meet this row, so check it."
            for row in np.flatnonzero(sigmas < least)[:_MOST_WARNINGS]
        ]
        sigmas = np.maximum(sigmas, least)
        return cls(key, spec, times, values, sigmas / values if given and is_log else sigmas, warnings)

    @property
    def is_log(self) -> bool:
        return self.spec.residual == "log"

    @property
    def spread(self) -> float:
        """The standard deviation of the data or of their logarithms; for constant data, their magnitude."""
        values = np.log(self.values) if self.is_log else self.values
        return float(np.std(values)) or (1.0 if self.is_log else float(np.abs(values).max())) or 1.0

    @property
    def variation(self) -> float:
        """The `spread` in the units of a typical row's residual."""
        return self.spread / float(np.median(self.sigmas))

    def formula(self, problem: Problem, names: list[str]) -> Node:
        """Parses the table's `model`, a formula in t, parameters, and the probes and totals in `names`."""
        for name in self.mentioned(names) & problem.case.parameters.keys():
            raise InputError(
                f"{self.key}.model: {name} is both a parameter and a result; rename the parameter"
            )
        try:
            tree = problem.scope.with_results(names).parse(self.spec.model, "xyztu")
        except InputError as error:
            raise InputError(f"{self.key}.model: {error}") from None
        for name in results_in(tree) - set(names):
            raise InputError(f"{self.key}.model: {name} is no probe or total; {suggestion(name, names)}")
        return tree

    def mentioned(self, names: list[str]) -> set[str]:
        """The `names` that occur in the text of the model, even with a factor that is 0 at present."""
        return set(re.findall(r"[^\W\d²³][^\W²³]*(?:\.[^\W²³]+)?", self.spec.model)) & set(names)

    def modelled(self, formula: Node, columns: Columns) -> Array:
        return np.broadcast_to(evaluate(formula, Times(0.0, self.times), columns), self.times.shape)

    def residuals(self, modelled: Array) -> Array:
        """(data - model) / sigma for each row, or log(data / model) / sigma for logarithmic residuals."""
        if not self.is_log:
            return (self.values - modelled) / self.sigmas
        ratios = modelled / self.values
        logs = np.log(np.maximum(ratios, _LEAST_OF_A_VALUE)) + np.minimum(ratios / _LEAST_OF_A_VALUE - 1, 0)
        return -logs / self.sigmas


def results_in(formula: Node) -> set[str]:
    return {node.value for node in formula.walk() if node.op == "variable"}
