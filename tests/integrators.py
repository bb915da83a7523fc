"""References for nonlinear problems: the trapezoidal product rule, and linear elements."""

import numpy as np

from scripts.audit.product_rule import integrate


def linear_elements(cells, length=1.0):
    """The nodes, M and A of -u'' with free ends."""
    h, ends = length / cells, np.r_[0.5, np.ones(cells - 1), 0.5]
    beside = np.eye(cells + 1, k=1) + np.eye(cells + 1, k=-1)
    return (
        np.linspace(0, length, cells + 1),
        h * (4 * np.diag(ends) + beside) / 6,
        (2 * np.diag(ends) - beside) / h,
    )


def extrapolated(alpha, final_time, count, grading, start, rate, jacobian):
    """Times and values, from two meshes. The rule is of second order."""
    times = final_time * np.linspace(0, 1, 2 * count + 1) ** grading
    fine, coarse = (integrate(alpha, mesh, start, rate, jacobian) for mesh in (times, times[::2]))
    return times[::2], fine[::2] + (fine[::2] - coarse) / 3


def on_a_point(alpha, final_time, start, rate, count=600, grading=3):
    """For a scalar D^alpha u = rate(t, u), which has to take complex values."""
    times, values = extrapolated(
        alpha,
        final_time,
        count,
        grading,
        [start],
        rate,
        lambda t, u: np.diag(rate(t, u + 1e-30j).imag / 1e-30),
    )
    return times, values[:, 0]
