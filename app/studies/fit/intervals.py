"""The confidence interval of one unknown, on the scale on which the model is most nearly linear."""

import math

import numpy as np

from app.errors import InputError, ToleranceError
from app.problem.times import Array
from app.studies.fit.misfit import Evaluation, Misfit

# Of the value: for a half-width below this, all scales give about the same interval.
_NARROW = 0.25
# Curvature times half-width: below this, the unknown's own scale is kept.
_STRAIGHT = 0.1
# In a logarithm: the longest step over which the curvature is measured.
_LONGEST = 0.3
# Of its step: a smaller response of the estimate cannot be told from none.
_LEAST_RESPONSE = 1e-3


def interval(
    misfit: Misfit, best: Evaluation, levels: Array, covariances: Array, index: int, reach: float
) -> list[float]:
    """The interval of the unknown with that index and those `covariances`, within its range. Collective.

    It has the half-width `reach` on the scale (exp(c s) - 1) / c of steps s, for the model's curvature c.
    For a step in the logarithm, that is the power c of the value (Box and Cox), and c = 1 is the plain scale.
    """
    one, z = misfit.inverse.unknowns.each[index], float(best.point[index])
    is_narrow = reach * one.slope(z) < _NARROW * abs(one.value(z))
    curvature = 0.0 if is_narrow else _curvature(misfit, best, levels, covariances, index, reach)
    if one.low > 0:
        curvature = min(max(curvature, -1.0), 1.0)

    def step(linear: float) -> float:
        if abs(curvature) * reach < _STRAIGHT:
            return linear
        return math.log1p(curvature * linear) / curvature if curvature * linear > -1 else linear * math.inf

    return [one.value(one.moved(z, step(linear))) for linear in (-reach, reach)]


def _curvature(
    misfit: Misfit, best: Evaluation, levels: Array, covariances: Array, index: int, reach: float
) -> float:
    """The parameter-effects curvature (Bates and Watts) along the unknown's profile; 0 if it cannot be had.

    It comes from how the linearised estimate responds to exact data from a step to either side.
    """
    unknowns, direction = misfit.inverse.unknowns, covariances / covariances[index]
    down, up = unknowns.room(best.point)[:, index]
    logarithmic = np.abs(direction[[one.low > 0 for one in unknowns.each]]).max(initial=1e-300)
    length = float(min(reach / 2, -down, up, _LONGEST / logarithmic))
    if length < _LEAST_RESPONSE * reach:
        return 0.0
    points = [unknowns.moved(best.point, sign * length * direction) for sign in (-1, 0, 1)]
    try:
        residuals = misfit.on_frozen_steps(points, best)
    except (InputError, ToleranceError):
        return 0.0
    assert best.jacobian is not None
    responses = np.diff(residuals, axis=0) @ (best.jacobian @ covariances / levels**2)
    below, above = np.maximum(responses / length, _LEAST_RESPONSE)
    return math.log(above / below) / length
