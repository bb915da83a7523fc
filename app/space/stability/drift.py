"""Whether a drift lets the discrete solution grow, where the continuous one cannot."""

import math
from functools import cached_property

from app.errors import ToleranceError
from app.space.assembly.operators import Operators
from app.space.solvers.resolvents import Resolvents
from app.space.stability import spectrum

# Beyond this cell Peclet number, |b| h / (2 degree a), the elements wiggle, and may be unstable.
RESOLVED_PECLET = 2.0
# Beyond this Peclet number of the domain, the slowest mode may be slower than the error in its rate.
_DOMINANT_DRIFT = 10.0


class Drift:
    """Limits lambda by the spectrum of the discrete operator, where the advection is strong."""

    def __init__(self, operators: Operators, resolvents: Resolvents) -> None:
        self._operators, self._resolvents = operators, resolvents
        scales = operators.scales
        self.is_strong = scales.cell_peclet > RESOLVED_PECLET or scales.domain_peclet > _DOMINANT_DRIFT

    def least_rate(self, wanted: float) -> float:
        """The lower of the rate `wanted` and, under a strong drift, the least real part of an eigenvalue."""
        if not self.is_strong or spectrum.eigenvalues_exceed(self._operators, wanted):
            return wanted
        return min(wanted, self._least_real_part)

    def unstable(self) -> ToleranceError:
        peclet = self._operators.scales.cell_peclet
        return ToleranceError(
            f"the mesh does not resolve the advection (cell Peclet number {peclet:.3g}), and has a mode that "
            f"grows at the rate {-self._least_real_part:.3g}, as happens where a drift flows in through a "
            f"Neumann or Robin boundary or changes abruptly; "
            f"make the mesh {max(math.ceil(peclet), 2)} times finer"
        )

    @cached_property
    def _least_real_part(self) -> float:
        return spectrum.least_real_part(self._operators, self._resolvents.by_rising_shift())
