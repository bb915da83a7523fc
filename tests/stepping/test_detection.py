import math
from functools import partial

import numpy as np
import pytest

import app
from tests.answers import JUMPS, jump_response, on_mesh, response, without_mesh, worst_ratio

BLACK_BOXES = {
    "right-continuous": {"source": lambda x, t: sum(t >= jump for jump in JUMPS)},
    "left-continuous": {"source": lambda x, t: sum(t > jump for jump in JUMPS)},
    "formula": {"solver": {"breakpoints": "detect"}},
    "forgetful list": {
        "source": lambda x, t: sum(t > jump for jump in JUMPS),
        "solver": {"breakpoints": ["1/3", 0.75]},
    },
}


@pytest.mark.parametrize("alpha", [0.1, 0.4, 0.9])
@pytest.mark.parametrize("kind", BLACK_BOXES)
def test_jumps_are_found_exactly_and_cheaply(alpha, kind):
    solution = app.solve(without_mesh(alpha=alpha, **BLACK_BOXES[kind]))
    assert solution.summary["breakpoints"] == list(JUMPS)
    assert solution.summary["steps"] <= 1.25 * app.solve(without_mesh(alpha=alpha)).summary["steps"]
    assert solution.summary["time_error_bound"] <= 1e-4
    assert worst_ratio(solution, partial(jump_response, alpha=alpha)) <= 1


def test_on_the_papers_first_example():
    informed = app.read_case("paper-jumps")
    detected = app.solve(
        informed.replace({"equation.source": lambda x, t: sum(t > s for s in JUMPS) * np.sin(x[0])})
    )
    assert detected.summary["breakpoints"] == list(JUMPS)
    assert detected.summary["steps"] <= 1.25 * app.solve(informed).summary["steps"]


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 1e-8])
def test_no_breakpoint_is_invented_for_a_smooth_pulse(tolerance):
    source = "(1 - t) * sin((x*pi)**2) + t * exp(-100 * (2*t - 1)**2)"
    solution = app.solve(
        on_mesh({"source": source}, solver={"breakpoints": "detect", "tolerance": tolerance})
    )
    assert solution.summary["breakpoints"] == [0]


@pytest.mark.parametrize("final_time", [1e-6, 1, 1e9])
@pytest.mark.parametrize("alpha", [0.3, 0.95])
def test_two_jumps_close_together(final_time, alpha):
    jumps, rate = (0.5 * final_time, 0.500001 * final_time), final_time**-alpha
    problem = without_mesh(
        alpha=alpha,
        final_time=final_time,
        reaction=rate,
        source=lambda x, t: rate * sum(t >= s for s in jumps),
    )
    solution = app.solve(problem)
    assert solution.summary["breakpoints"] == pytest.approx([0, *jumps], rel=1e-15)
    exact = partial(jump_response, alpha=alpha, rate=rate, jumps=solution.summary["breakpoints"][1:])
    assert worst_ratio(solution, lambda origins, offsets: rate * exact(origins, offsets)) <= 1


def test_a_softened_jump_in_a_callable():
    solution = app.solve(without_mesh(source=lambda x, t: max(t - 0.3, 0) ** 0.1))
    t = np.array([0.2, 0.3 + 1e-9, 0.31, 1])
    assert solution.summary["breakpoints"] == [0, 0.3]
    assert solution.probes(t)[:, 0] == pytest.approx(response(t - 0.3, 0.4, 1, 0.1), abs=1e-4)


def test_a_narrow_pulse_in_a_formula_is_found_even_as_a_black_box():
    solution = app.solve(without_mesh({"breakpoints": "detect"}, source="100 * pulse(t, 0.4, 0.4 + 1e-9)"))
    assert solution.summary["breakpoints"] == [0, 0.4, 0.400000001]


def test_collapsing_steps_add_a_term_unless_too_near_the_last():
    cusp = {"source": lambda x, t: abs(t - 0.5) ** 0.1, "reaction": 0, "alpha": 0.5}
    solution = app.solve(without_mesh(**cusp))
    assert solution.summary["breakpoints"][1:] == pytest.approx(
        [0.5] * (len(solution.summary["breakpoints"]) - 1), abs=1e-9
    )
    assert solution.probes(0.5)[0] == pytest.approx(0.5**0.6 / 0.6 / math.gamma(0.5), abs=1e-4)
    cusp["source"] = "abs(t - 0.5) ** 0.1"
    assert app.solve(without_mesh(**cusp)).probes(0.5)[0] == pytest.approx(solution.probes(0.5)[0], abs=2e-4)
    with pytest.raises(app.ToleranceError, match="collapse"):
        app.solve(without_mesh({"detect_distance": 0.6}, **cusp))


@pytest.mark.parametrize("centre", [(0.3, 0.6), (0.71, 0.18)])
@pytest.mark.parametrize("kind", ["callable", "formula"])
def test_a_pulse_that_is_local_in_space_and_time(centre, kind):
    def spot(x):
        return (x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2 < 0.04**2

    disc = "((x - {})**2 + (y - {})**2 < 0.04**2)".format(*centre)
    sources = {
        "callable": lambda x, t: 100.0 * (0.61 < t < 0.615) * spot(x),
        "formula": f"100 * {disc} * exp(-((t - 0.61 - x/100) / 2e-4)**2)",
    }
    problem = on_mesh(
        {"source": sources[kind]}, [16, 16], degree=2, solver={"tolerance": 1e-3}, probes=[centre]
    )
    t = [0.615, 0.61 + centre[0] / 100]
    blind, told = (
        app.solve(problem.replace({"solver.breakpoints": times})).probes(t) for times in ("auto", [0.61, *t])
    )
    assert blind.max() > 0.01 and blind == pytest.approx(told, abs=2e-3)


def test_a_moving_front_in_a_formula():
    """With degree 1 and no flux, the nodes' sources switch off one by one, and the integral follows."""
    problem = on_mesh({"source": "H(x - t)"}, [7], degree=1, boundary=[{"on": "all", "type": "neumann"}])
    solution, nodes = app.solve(problem), np.linspace(0, 1, 8)
    exact = np.trapezoid(response(0.9, 0.5, 0) - response(0.9 - nodes, 0.5, 0), nodes)
    assert solution.summary["breakpoints"] == pytest.approx(nodes[:-1], abs=1e-15)
    assert solution.totals(0.9)["integral"] == pytest.approx(exact, abs=solution.bound(0.9))


def test_a_boundary_value_that_jumps_while_the_barrier_is_still_huge():
    boundary = [{"on": "left", "value": lambda x, t: 1.0 * (t >= 5e-13)}]
    solution = app.solve(on_mesh({"alpha": 0.99}, [2], degree=1, boundary=boundary, probes=[[0]]))
    assert solution.summary["breakpoints"] == [0, 5e-13]
    assert solution.probes([4e-13, 6e-13])[:, 0] == pytest.approx([0, 1])
