"""What the bound takes from the operator: the norm of residuals, lambda, and what magnifies them."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial

from app.errors import ToleranceError
from app.parallel import Resources
from app.problem.derivative import Derivative
from app.space.algebra.linear_solvers import LinearSolver
from app.space.assembly.operators import Operators
from app.space.measures.norms import L2Norm, MaxNorm, Norm
from app.space.solvers.resolvents import Resolvents
from app.space.stability import amplification, spectrum
from app.space.stability.comparison_functions import Comparisons
from app.space.stability.drift import Drift
from app.stepping.barriers.parameters import Comparison
from app.stepping.growth import MODEST_GROWTH, growth_factor, usable_residual

# Of T^-alpha: a fall in lambda so small that it is paid for by a lower barrier, and not by a growing bound.
_SLACK = 0.05
# A mode that only the mesh has, and that grows by more than this, spoils the solution too.
_HOPELESS_GROWTH = 1e6


@dataclass(frozen=True)
class Stability:
    """The norm, lambda, comparison function and amplification that the bound uses; see `System`."""

    norm: Norm
    lam: float
    comparison: Callable[[float], Comparison] = lambda slope: Comparison()
    amplification: float = 1.0


@dataclass(frozen=True)
class Analysis:
    """Finds the constants of the bound, as a `Stability`, for an operator up to a final time."""

    operators: Operators
    resolvents: Resolvents
    derivative: Derivative
    final_time: float

    def in_max_norm(self, norm: MaxNorm) -> Stability:
        operators, drift = self.operators, Drift(self.operators, self.resolvents)
        lam, slack, leeway = operators.scales.least_reaction, _SLACK * self._slowest, 1.0
        if (rate := drift.least_rate(lam - slack)) < lam - slack:
            if self._growth(rate) > _HOPELESS_GROWTH * self._growth(lam):
                raise drift.unstable()
            lam = rate - slack
        elif drift.is_strong:
            leeway = self._growth(-slack)
        factor = amplification.on_plain_grid(operators)
        if not amplification.is_plain(operators):
            factor = max(factor, amplification.measured(operators, norm, self._rough_resolvents(lam, drift)))
        comparisons = Comparisons(operators, self.resolvents, drift, norm, self.derivative, self.final_time)
        return Stability(norm, lam, cache(partial(comparisons.best, lam)), factor * leeway)

    def in_l2_norm(self) -> Stability:
        """The constants of the bound in L2, with lambda from the least eigenvalue.

        Where a drift flows in freely, the maximum norm times sqrt(volume), never less, may serve better.
        """
        l2 = L2Norm(self.operators)
        covering = MaxNorm(self.operators.elements, l2)
        own = Stability(l2, spectrum.least_eigenvalue(self.operators))
        if self.operators.scales.drift_rate and self._growth(own.lam) > MODEST_GROWTH:
            with suppress(ToleranceError):
                other = self.in_max_norm(covering)
                if self._usable(other) > self._usable(own):
                    return other
        return own

    @property
    def _slowest(self) -> float:
        return self.derivative.symbol_at(self.final_time)

    def _growth(self, lam: float) -> float:
        return float(growth_factor(self.derivative, -lam, self.final_time))

    def _usable(self, stability: Stability) -> float:
        gain, cost = stability.comparison(0.0)
        usable = usable_residual(self.derivative, self.final_time, stability.lam + gain)
        return usable / cost / stability.amplification

    def _rough_resolvents(self, lam: float, drift: Drift) -> Iterator[tuple[float, LinearSolver]]:
        """s + lambda and a solver, for the shifts s at which the mesh may not resolve the resolvent."""
        if drift.is_strong or self.operators.piles_up:
            with Resources() as resources:
                yield self._slowest, self.resolvents.solver(self._slowest - lam, resources)
        for shift, solver in self.resolvents.by_rising_shift(amplification.least_rough_shift(self.operators)):
            if shift + lam > 0:
                yield shift + lam, solver
