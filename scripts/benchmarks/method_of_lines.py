"""filling-sites as a SciPy user solves it: finite differences, and BDF with the exact sparse Jacobian."""

from functools import cache
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.integrate import solve_ivp

_CELLS, _ON, _OFF, _SITES, _FINAL_TIME = 400, 1000, 0.1, 100, 20
_TIMES = np.linspace(0, _FINAL_TIME, 401)[1:]


def run_bdf(tolerance: float) -> tuple[float, float]:
    """Seconds, and the largest time error over nodes and times. `tolerance` is relative to each species."""
    start = perf_counter()
    values = _solved(tolerance)
    return perf_counter() - start, float(np.abs(values - _converged()).max())


@cache
def _converged() -> NDArray[np.float64]:
    return _solved(1e-9)


def _solved(tolerance: float) -> NDArray[np.float64]:
    count = _CELLS - 1
    laplacian = (
        _CELLS**2 * sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(count, count)).tocsr()
    )
    inflow = _CELLS**2 * np.eye(count)[0]

    def rates(t: float, u: NDArray[np.float64]) -> NDArray[np.float64]:
        free, held = u[:count], u[count:]
        binding = _ON * free * (_SITES - held) - _OFF * held
        return np.concatenate([laplacian @ free + inflow - binding, binding])

    def jacobian(t: float, u: NDArray[np.float64]) -> Any:
        by_free, by_held = (
            sparse.diags_array(_ON * (_SITES - u[count:])),
            sparse.diags_array(_ON * u[:count] + _OFF),
        )
        return sparse.block_array([[laplacian - by_free, by_held], [by_free, -by_held]], format="csc")

    absolute = tolerance * np.repeat([1, _SITES], count)
    span, start = (0, _FINAL_TIME), np.zeros(2 * count)
    return np.array(
        solve_ivp(rates, span, start, "BDF", _TIMES, jac=jacobian, rtol=tolerance, atol=absolute).y
    )
