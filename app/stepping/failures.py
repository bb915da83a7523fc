"""Why the stepping cannot go on, and what to do about it."""

from app.errors import ToleranceError


def blow_up(time: float, size: float, is_nonlinear: bool) -> ToleranceError:
    cause = "the solution blows up" if is_nonlinear else "the source seems to be unbounded"
    return ToleranceError(
        f"{cause} near t = {time:.9g}, where |u| has reached {size:.3g}; end final_time before that"
    )


def precision_limit(time: float, strategy: str) -> ToleranceError:
    return ToleranceError(
        f"the steps have shrunk to the limit of double precision at t = {time:.9g} "
        f'under strategy "{strategy}"; '
        'use solver.strategy = "shift"'
    )


def underflow(time: float, alpha: float, ratio: float) -> ToleranceError:
    return ToleranceError(
        f"the first step after t = {time:.9g} would underflow, "
        f"being about tolerance^(1/alpha) with alpha = {alpha:g} "
        f"(or the source is unbounded there); raise solver.tolerance by a factor of {2 * ratio:.2g} or more, "
        "raise alpha, or bound the source"
    )


def not_finite(time: float) -> ToleranceError:
    return ToleranceError(
        f"the residual is not finite (NaN) after t = {time:.9g}; "
        "the solution blows up or has left the domain of the "
        "nonlinear term, so end final_time earlier or guard the term, as in sqrt(max(u, 0))"
    )


def collapse(time: float, is_nonlinear: bool) -> ToleranceError:
    other = "the nonlinear term jumps in u, " if is_nonlinear else ""
    return ToleranceError(
        f"the steps collapse at t = {time:.9g}: {other}the source is unbounded or noisy there, "
        "or the tolerance is below "
        "rounding error; bound or smooth the data, or raise solver.tolerance"
    )


def below_rounding(time: float, size: float, factor: float, has_growth: bool) -> ToleranceError:
    remedy = (
        ', shorten final_time or set solver.growth = "relative" (lambda is negative)' if has_growth else ""
    )
    return ToleranceError(
        f"the tolerance is below the rounding error of double precision at t = {time:.9g}, "
        f"where |u| = {size:.3g}; "
        "keep solver.tolerance above 1e-12 of the largest |u| (more on a fine mesh), "
        f"and raise it {10 * factor:.0f} times or more{remedy}"
    )


def too_many_steps(time: float, limit: int) -> ToleranceError:
    return ToleranceError(
        f"the run would need more than {limit:,} steps (t = {time:.9g} so far), "
        "as it does when the tolerance nears "
        "rounding error; raise solver.tolerance, solver.order or solver.max_steps"
    )


def restarts_exhausted(time: float) -> ToleranceError:
    return ToleranceError(
        f'growth = "restart" needs ever more barrier terms at t = {time:.9g}; '
        'use solver.growth = "mittag-leffler"'
    )


def forced_step(time: float, strategy: str) -> ToleranceError:
    remedy = "" if strategy == "shift" else ' and use solver.strategy = "shift"'
    return ToleranceError(
        f"a step was forced at solver.min_step near t = {time:.9g}, which voids the bound; "
        f"remove min_step{remedy}"
    )


def nonlinear_growth(lam: float) -> ToleranceError:
    return ToleranceError(
        f"the slope of the nonlinear term falls to lambda = {lam:.4g} near the solution, "
        "which lets errors grow "
        "beyond double precision by final_time; shorten final_time, "
        "or guard a pole that the elements' overshoot "
        "at a jump can reach, as in max(u, 0) / (K + max(u, 0))"
    )
