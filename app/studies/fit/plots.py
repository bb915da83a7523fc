"""The data beside the model, and the residuals."""

import numpy as np

from app.problem.times import Array
from app.results.report.plots import BARRIER_COLOUR, RESIDUAL_COLOUR, as_png, literal, new_figure
from app.studies.fit.measurements import Measurements

# Numbers get a log axis if they span this factor, and crowd at the low end or are fitted in logarithms.
_WIDE = 20.0
_MANY_ROWS = 500


def _wants_log(values: Array, is_fitted_so: bool) -> bool:
    is_wide = values.min() > 0 and values.max() > _WIDE * values.min()
    return bool(is_wide and (is_fitted_so or np.median(values) < 0.2 * values.max()))


def table_picture(table: Measurements, model: Array) -> bytes:
    figure, ((curves,), (residuals,)) = new_figure(2, 1, 6.5, sharex=True, height_ratios=[2, 1])
    dots = {"color": RESIDUAL_COLOUR, "ms": 1.5 if len(model) > _MANY_ROWS else 4}
    curves.plot(table.times, table.values, "o", label="data", **dots)
    curves.plot(table.times, model, color=BARRIER_COLOUR, label="model")
    curves.set_ylabel(literal(table.spec.value or "value"))
    curves.legend()
    residuals.axhline(0, color=BARRIER_COLOUR)
    residuals.plot(table.times, table.residuals(model), "o", **dots)
    name = "log(data / model)" if table.is_log else "data − model"
    residuals.set(
        xlabel=literal(table.spec.time or "t"), ylabel=f"{name}, in sigmas" if table.spec.sigma else name
    )
    if _wants_log(table.values, table.is_log):
        curves.set(yscale="log", ylim=(table.values.min() / 2, 2 * table.values.max()))
    if (later := table.times[table.times > 0]).size and _wants_log(later, table.is_log):
        curves.set_xscale("log", nonpositive="mask")
    return as_png(figure)
