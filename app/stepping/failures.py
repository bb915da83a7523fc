"""Why the stepping cannot go on, and what to do about it."""

import math

from app.errors import ToleranceError
from app.problem.derivative import Derivative
from app.stepping.growth import MODEST_GROWTH, MOST_RELATIVE_GROWTH, growth_factor, time_of_modest_growth

ESTIMATE = 'set solver.guarantee = "estimate"'
_GUARD = "guard a pole that a slight overshoot can reach, as in max(u, 0) / (K + max(u, 0))"


class GrowthError(ToleranceError):
    """The bound grows beyond reach, which the true error need not do."""


class OutgrownError(GrowthError):
    """Ends an attempt whose bound has run away, so that an estimate can follow. It never reaches the user."""


class HopelessError(GrowthError):
    """Ends an attempt whose bound would run away if lambda stayed as it is. It never reaches the user."""


class HiddenGrowthError(ToleranceError):
    """Ends an estimate in which a mode has grown from below the steps' errors. It never reaches the user."""


class BlowUpError(ToleranceError):
    """The computed solution grows without limit."""


class PrecisionError(ToleranceError):
    """The steps stall, as they do when the tolerance is too small for the solution's size."""

    wants_tolerance = True  # whether the remedy is a larger one


class SteepnessError(PrecisionError):
    """The nonlinear term is too steep for a bound at any tolerance."""

    wants_tolerance = False


class StepLimitError(PrecisionError):
    """The run would need more steps than it may take."""


class RoundingError(PrecisionError):
    """The tolerance is below rounding errors. The remedy depends on the size that the solution reaches."""


class TinyCellsError(PrecisionError):
    """Rounding errors far above the usual ones have gathered in the smallest cells."""


def two_digits(value: float, upwards: bool) -> str:
    """The value rounded in that direction, so that advice can be copied as it stands."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return f"{(math.ceil if upwards else math.floor)(value / unit) * unit:.2g}"


def blow_up(time: float, size: float, is_nonlinear: bool) -> ToleranceError:
    cause = "the solution blows up" if is_nonlinear else "the source seems to be unbounded"
    return BlowUpError(
        f"{cause} near t = {time:.9g}, where |u| has reached {size:.3g}; "
        f"shorten final_time to {two_digits(0.8 * time, False)}"
    )


def precision_limit(time: float, strategy: str) -> ToleranceError:
    return ToleranceError(
        f"the steps have shrunk to the limit of double precision at t = {time:.9g} "
        f'under strategy "{strategy}"; set solver.strategy = "shift"'
    )


def underflow(time: float, alpha: float, needed_tolerance: float) -> ToleranceError:
    return PrecisionError(
        f"the first step after t = {time:.9g} would underflow, being about tolerance^(1/alpha) with "
        f"alpha = {alpha:g} (or the source is unbounded there); set solver.tolerance = "
        f"{two_digits(needed_tolerance, True)}, raise alpha, or limit the source"
    )


def tiny_cells(time: float, needed_tolerance: float) -> ToleranceError:
    return TinyCellsError(
        f"by t = {time:.9g}, rounding errors in the smallest cells have grown beyond the tolerance; make "
        f"those cells larger, or set solver.tolerance = {two_digits(min(10 * needed_tolerance, 1e200), True)}"
    )


def not_finite(time: float) -> ToleranceError:
    return ToleranceError(
        f"the residual is not finite (NaN) after t = {time:.9g}; the solution blows up or has left the "
        "domain of the nonlinear term, so end final_time earlier or guard the term, as in sqrt(max(u, 0))"
    )


def collapse(time: float, is_nonlinear: bool, may_estimate: bool, has_tiny_cells: bool) -> ToleranceError:
    remedy = "make the smallest cells larger, " * has_tiny_cells
    remedy += "limit or smooth the data, or raise solver.tolerance"
    remedy += f"; in the nonlinear term, {_GUARD}" * is_nonlinear
    remedy += f", or, where that term jumps in u, {ESTIMATE}" * may_estimate
    return PrecisionError(
        f"the steps collapse at t = {time:.9g}: the data are unbounded or noisy there, or the tolerance "
        f"is below rounding error; {remedy}"
    )


def steep(time: float) -> ToleranceError:
    return SteepnessError(
        f"no bound is within reach after t = {time:.9g}: the nonlinear term jumps or is infinitely steep "
        f"in u there, as sqrt(u) is at 0; {ESTIMATE} to solve it with an estimated error"
    )


def below_rounding(time: float, size: float) -> ToleranceError:
    return RoundingError(
        f"the tolerance is below the rounding error of double precision at t = {time:.9g}, "
        f"where |u| = {size:.3g}"
    )


def too_many_steps(time: float, limit: int) -> ToleranceError:
    return StepLimitError(
        f"the run would need more than {limit:,} steps (t = {time:.9g} so far); "
        f"raise solver.tolerance, solver.order or solver.max_steps"
    )


def restarts_exhausted(time: float) -> ToleranceError:
    return GrowthError(
        f'growth = "restart" needs ever more barrier terms at t = {time:.9g}; '
        'set solver.growth = "mittag-leffler"'
    )


def forced_step(time: float, strategy: str) -> ToleranceError:
    remedy = "" if strategy == "shift" else ' and set solver.strategy = "shift"'
    return ToleranceError(
        f"a step was forced at solver.min_step near t = {time:.9g}, which voids the bound; "
        f"remove min_step{remedy}"
    )


def linear_growth(derivative: Derivative, rate: float, final_time: float) -> ToleranceError:
    growth = float(growth_factor(derivative, rate, final_time))
    size = f"{growth:.1e}" if math.isfinite(growth) else "over 1e260"
    shorten = f"shorten final_time to {two_digits(time_of_modest_growth(derivative, rate), False)}"
    if growth <= MOST_RELATIVE_GROWTH:
        remedy = f'{ESTIMATE}, set solver.growth = "relative" for a bound that grows too, or {shorten}'
    else:
        remedy = f"{shorten}, or, if the solution itself grows far less, {ESTIMATE}"
    return GrowthError(
        f"lambda = {-rate:.4g} lets errors grow by a factor of {size} by final_time, which is beyond "
        f"double precision; {remedy}"
    )


def followed_growth(lam: float, modest_until: float, is_sudden: bool, has_species: bool) -> ToleranceError:
    """The error for a bound that was harmless up to `modest_until`; `is_sudden`: one step ruined it."""
    remedy = f"{ESTIMATE} to solve it with an estimated error"
    cause = "the coupling of the species gives" if has_species else "the slope of the nonlinear term falls to"
    if is_sudden:
        remedy = f"{_GUARD}, or, if there is none, {remedy}"
    elif modest_until:
        remedy += f", or shorten final_time to {two_digits(modest_until, False)}"
    return GrowthError(
        f"no bound is within reach: {cause} lambda = {lam:.4g} near the "
        f"solution, which could let errors grow beyond double precision; {remedy}"
    )


def growth_below_rounding(growth: float, final_time: float) -> ToleranceError:
    shorter = final_time * min(math.log(MODEST_GROWTH) / math.log(growth), 0.5)
    return GrowthError(
        f"errors may grow by a factor of {growth:.1e}, so a bound would need steps more accurate than "
        f"double precision allows; {ESTIMATE}, or shorten final_time to {two_digits(shorter, False)}"
    )


def attempts_exhausted() -> ToleranceError:
    return GrowthError(f"errors grow further on every pass; {ESTIMATE}, or shorten final_time")


def lost_to_rounding(time: float) -> ToleranceError:
    return ToleranceError(
        f"near t = {time:.9g} the solution rests in an unstable state, and its distance from that is lost "
        "to rounding, so it is too sensitive to be computed in double precision; shorten final_time, or "
        "take that distance as the unknown"
    )


def no_agreement() -> ToleranceError:
    return ToleranceError(
        "ever tighter runs still differ by more than the tolerance, so the solution is too sensitive to be "
        "computed in double precision; shorten final_time"
    )
