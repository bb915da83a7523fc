"""The errors of outflows and their rates, in their own units, and what they may be."""

from typing import NamedTuple

import numpy as np

from app.problem.times import Array
from app.runs.goals import Values
from app.runs.mesh_residuals import Findings

# Of a value: what a mesh that adapts aims at for a tolerance of 1e-4 of u or more, and what gets a warning.
_AIM, _WARNING, _USUAL_TOLERANCE = 0.01, 0.05, 1e-4
# A value counts as at least this share of its column's largest, as where it passes through 0.
_OF_THE_LARGEST = 0.05


class FlowErrors(NamedTuple):
    """For one species, with a row per output time and a column per outflow, and then per rate."""

    names: list[str]
    times: Array
    errors: Array  # from the mesh
    sizes: Array
    per_height: Array  # what a layer of height 1 at the wall would add

    @classmethod
    def of(
        cls, low: Values, high: Values, times: Array, found: Findings, symbols: Array, allowance: float
    ) -> "FlowErrors":
        """From the columns of two degrees, and from the thin layers that both miss. `symbols` are by time."""

        def as_columns(fluxes: list[Array]) -> Array:
            by_time = [
                np.interp(times, found.times, wall) for wall in np.transpose(fluxes)[: low.rates.shape[1]]
            ]
            outflows = np.reshape(by_time, (-1, len(times))).T / symbols[:, None]
            return np.hstack([outflows, outflows / times[:, None]])

        lower, higher = (np.hstack([one.outflows, one.rates]) for one in (low, high))
        errors = np.maximum(allowance * np.abs(higher - lower), as_columns(found.wall_errors))
        sizes = np.maximum(np.abs(higher), _OF_THE_LARGEST * np.abs(higher).max(axis=0))
        names = low.names[low.of_u.shape[1] :]
        return cls(names, times, np.nan_to_num(errors, posinf=1e300), sizes, as_columns(found.wall_fluxes))

    def excess(self, tolerance: float, size: float) -> Array:
        """For each boundary, the largest ratio of its two errors to what adapting aims at."""
        ratios = self._ratios(tolerance, _AIM * min(tolerance / (_USUAL_TOLERANCE * size or 1.0), 1.0))
        return ratios.max(axis=0).reshape(2, -1).max(axis=0)

    def warnings(self, tolerance: float) -> list[str]:
        """A warning that names the columns which the mesh gets far wrong, if there are any."""
        ratios = self._ratios(tolerance, _WARNING)
        if not (ratios > 1).any():
            return []
        row, column = np.unravel_index(ratios.argmax(), ratios.shape)
        names = ", ".join(name for name, own in zip(self.names, ratios.T, strict=True) if own.max() > 1)
        return [
            f"mesh is too coarse for {names}. At t = {self.times[row]:g}, {self.names[column]} may be off by "
            f"{self.errors[row, column]:.1g} or more, where it is about {self.sizes[row, column]:.1g}. "
            "If that matters, refine the mesh at that boundary, or set mesh.adapt = true."
        ]

    def _ratios(self, tolerance: float, share: float) -> Array:
        """The errors over the larger of that share of the value and what a layer of the tolerance adds."""
        return self.errors / np.maximum(np.maximum(share * self.sizes, tolerance * self.per_height), 1e-300)
