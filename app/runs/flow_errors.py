"""The errors of outflows and their rates, in their own units, and what they may be."""

from typing import NamedTuple

import numpy as np

from app.problem.derivative import Derivative
from app.problem.times import Array
from app.runs.goals import Values
from app.runs.mesh_residuals import Findings

# Of a value: what a mesh that adapts aims at for a tolerance of 1e-4 of u or more, and what gets a warning.
_AIM, _WARNING, _USUAL_TOLERANCE = 0.01, 0.05, 1e-4
# A value counts as at least this share of its column's largest, as where it passes through 0.
_OF_THE_LARGEST = 0.05
# Of the time: so soon after a breakpoint, a rate feels the time error far more than it does elsewhere.
_SOON = 0.1


class FlowErrors(NamedTuple):
    """For one species, with a row per output time and a column per outflow, and then per rate."""

    names: list[str]
    times: Array
    errors: Array  # from the mesh
    sizes: Array
    per_height: Array  # what a layer of height 1 at the wall would add
    # The same for a layer that began at the latest breakpoint. Its rate is far higher.
    per_latest_height: Array
    ages: Array  # of the times, since that breakpoint

    @classmethod
    def of(
        cls,
        low: Values,
        high: Values,
        times: Array,
        found: Findings,
        derivative: Derivative,
        allowance: float,
    ) -> "FlowErrors":
        """From the columns of two degrees, and from the thin layers that both miss."""
        count, known_ages = low.rates.shape[1], sorted(found.wall_fluxes)

        def as_columns(by_wall: list[Array], ages: Array) -> Array:
            symbols = np.array([derivative.symbol_at(age) for age in ages.tolist()])
            outflows = np.reshape(by_wall[:count], (-1, len(ages))).T / symbols[:, None]
            return np.hstack([outflows, outflows / ages[:, None]])

        def per_height(ages: Array) -> Array:
            logarithms = np.log(np.maximum([found.wall_fluxes[age] for age in known_ages], 1e-300)).T
            fluxes = [np.exp(np.interp(np.log(ages), np.log(known_ages), wall)) for wall in logarithms]
            return as_columns(fluxes, ages)

        of_layers = [np.interp(times, found.times, wall) for wall in np.transpose(found.wall_errors)]
        lower, higher = (np.hstack([one.outflows, one.rates]) for one in (low, high))
        errors = np.maximum(allowance * np.abs(higher - lower), as_columns(of_layers, times))
        sizes = np.maximum(np.abs(higher), _OF_THE_LARGEST * np.abs(higher).max(axis=0))
        names, errors = low.names[low.of_u.shape[1] :], np.nan_to_num(errors, posinf=1e300)
        return cls(names, times, errors, sizes, per_height(times), per_height(found.ages), found.ages)

    def with_time_error(self, height: float) -> Array:
        """The errors, with what a time error of that height may add."""
        return self.errors + height * np.maximum(self.per_height, self.per_latest_height)

    def excess(self, tolerance: float, size: float) -> Array:
        """For each boundary, the largest ratio of its two errors to what adapting aims at."""
        ratios = self._ratios(tolerance, _AIM * min(tolerance / (_USUAL_TOLERANCE * size or 1.0), 1.0))
        return ratios.max(axis=0).reshape(2, -1).max(axis=0)

    def warnings(self, tolerance: float, time_error: float) -> list[str]:
        """Warnings that name the columns which the mesh, or the steps after a jump, may get far wrong."""
        warnings, of_steps = [], time_error * self.per_latest_height
        if worst := self._worst(self._ratios(tolerance, _WARNING), self.errors):
            warnings.append(
                f"mesh is too coarse for {worst} If that matters, refine the mesh at that boundary, or set "
                "mesh.adapt = true."
            )
        is_soon = (self.ages < _SOON * self.times)[:, None]
        if worst := self._worst(is_soon * of_steps / np.maximum(self.sizes, 1e-300), of_steps):
            warnings.append(
                f"solver.tolerance: so soon after a jump in the data, it is too large for {worst} If that "
                "matters, lower it."
            )
        return warnings

    def _worst(self, ratios: Array, errors: Array) -> str | None:
        """The columns with a ratio above 1, and a sentence on the worst value; None if there are none."""
        if not (ratios > 1).any():
            return None
        row, column = np.unravel_index(ratios.argmax(), ratios.shape)
        names = ", ".join(name for name, own in zip(self.names, ratios.T, strict=True) if own.max() > 1)
        return (
            f"{names}. At t = {self.times[row]:.10g}, {self.names[column]} may be off by "
            f"{errors[row, column]:.1g} or more, where it is about {self.sizes[row, column]:.1g}."
        )

    def _ratios(self, tolerance: float, share: float) -> Array:
        """The errors over the larger of that share of the value and what a layer of the tolerance adds."""
        return self.errors / np.maximum(np.maximum(share * self.sizes, tolerance * self.per_height), 1e-300)
