"""Several species, against Laplace transforms, conservation and another solver."""

import mpmath
import numpy as np
import pytest
from pycaputo.controller import make_graded_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.fode import caputo
from pycaputo.stepping import evolve

import app
from tests.answers import inverse_laplace, response
from tests.processes import QUIET, cli, summary, table

POINT = {"shape": "point"}
CLOSED = [{"on": "all", "type": "neumann"}]
# x (1 - x) lies in the elements' space, and its Laplacian is made up for by the source.
TWO_ORDERS = """
[equation]
final_time = 2
[species.a]
alpha = 0.8
diffusion = 1e-14
nonlinear = "3 * a - b"
initial = "4 * x * (1 - x)"
[species.b]
alpha = 0.35
diffusion = 0
nonlinear = "b - 3 * a"
source = "H(t - 1) * 4 * x * (1 - x)"
[mesh]
shape = "interval"
cells = [4]
[solver]
tolerance = 1e-7
[output]
times = [1e-6, 0.3, 1.000001, 2]
probes = [[0.5]]
"""


def exchange(t, orders, rates, decay=0):
    """Of a and b, from a = 1 and for a unit source of b from t = 1 on. Only a decays."""
    (first, second), (on, off) = orders, rates

    def parts(s, load_a, load_b):
        p, q = s**first + on + decay, s**second + off
        return [
            (q * load_a + off * load_b) / (p * q - on * off),
            (on * load_a + p * load_b) / (p * q - on * off),
        ]

    def value(index):
        fed = inverse_laplace(lambda s: parts(s, 0, 1 / s)[index], t - 1) if t > 1 else 0
        return inverse_laplace(lambda s: parts(s, s ** (first - 1), 0)[index], t) + fed

    return np.array([value(0), value(1)])


def binding(on, off, free=None, bound=None):
    return {
        "a": {"nonlinear": f"{on} * a - {off} * b", "initial": 1} | (free or {}),
        "b": {"nonlinear": f"{off} * b - {on} * a"} | (bound or {}),
    }


@pytest.mark.parametrize("ranks", [1, 2])
def test_different_orders_meet_the_laplace_transform(tmp_path, ranks):
    (tmp_path / "case.toml").write_text(TWO_ORDERS)
    cli("run", "case.toml", "--out", "out", *QUIET, cwd=tmp_path, ranks=ranks)
    bound = summary(tmp_path / "out")["time_error_bound"]
    assert bound <= 1e-7 and list(tmp_path.glob("out/store/basis-*"))
    for row in table(tmp_path / "out/probes.csv"):
        found = [float(row["a.p1"]), float(row["b.p1"])]
        assert found == pytest.approx(exchange(float(row["t"]), (0.8, 0.35), (3, 1)), abs=bound)


@pytest.mark.parametrize("orders", [(0.7, 0.7), (0.7, 0.4), (1, 0.3), (0.1, 1)])
@pytest.mark.parametrize("rates", [(2, 1), (1e6, 1), (1, 1e6), (1e6, 1e6)])
def test_stiff_exchange_and_its_steps(orders, rates):
    species = binding(*rates, {"alpha": orders[0]}, {"alpha": orders[1], "source": "H(t - 1)"})
    solution = app.solve(app.Problem(equation={"final_time": 2}, species=species, mesh=POINT))
    assert solution.summary["steps"] < (70 if orders[0] == orders[1] else 700)
    for t in (1e-9, 1e-3, 0.7, 1 + 1e-7, 2):
        assert solution.probes(t) == pytest.approx(exchange(t, orders, rates), abs=solution.bound(t))


def test_three_orders_in_a_basis_that_is_far_smaller_than_the_mesh():
    orders, modes, chain = {"a": 1, "b": 0.3, "c": 0.6}, (1, 3), {"a": "a", "b": "2 * b - a", "c": "-2 * b"}
    species = {name: {"alpha": alpha, "nonlinear": chain[name]} for name, alpha in orders.items()}
    species["a"]["source"] = " + ".join(f"H(t - {k / 10}) * sin({k} * pi * x)" for k in modes)
    solution = app.solve(
        app.Problem(
            equation={"final_time": 1, "diffusion": 0.01},
            species=species,
            mesh={"shape": "interval", "cells": [100]},
            solver={"tolerance": 1e-6, "space_check": False},
            output={"probes": [[0.3]]},
        )
    )

    def last(k, t):
        rate = 0.01 * (k * np.pi) ** 2
        return inverse_laplace(lambda s: 2 / s / (s + 1 + rate) / (s**0.3 + 2 + rate) / (s**0.6 + rate), t)

    assert len(solution.record.sub_problems[0].entries[-1].read_vectors().basis) < 100
    for t in (0.3001, 1):
        expected = sum(np.sin(0.3 * k * np.pi) * last(k, t - k / 10) for k in modes)
        assert solution.probes(t, species="c") == pytest.approx([expected], abs=solution.bound(t))


def test_growth_at_an_order_whose_times_underflow_is_refused():
    species = {"a": {"alpha": 0.01, "reaction": -100, "source": 1}, "b": {"alpha": 1, "nonlinear": "-a"}}
    mesh = {"shape": "interval", "cells": [4]}
    with pytest.raises(app.ToleranceError):
        app.solve(app.Problem(equation={"final_time": 1}, species=species, mesh=mesh))


@pytest.mark.parametrize("source", [0, "1e-40 * sin(x * t)"], ids=["small basis", "long rows"])
@pytest.mark.parametrize("alpha", [0.5, 0.7])
def test_a_trace_that_drives_another_species_keeps_its_digits(alpha, source):
    species = {
        "a": {"alpha": alpha, "initial": 1e-13, "reaction": 1},
        "b": {"nonlinear": "b - 1e13 * a", "initial": "x", "source": source},
    }
    solution = app.solve(
        app.Problem(
            equation={"alpha": 0.5, "final_time": 1, "diffusion": 0.1},
            species=species,
            mesh={"shape": "interval", "cells": [150]},
            boundary=CLOSED,
            solver={"tolerance": 1e-6, "space_check": False},
            output={"probes": [[0.5]]},
        )
    )
    expected = inverse_laplace(lambda s: (0.5 / s**0.5 + 1 / (s + s ** (1 - alpha))) / (s**0.5 + 1), 1)
    assert solution.probes(1, species="b") == pytest.approx([expected], abs=solution.bound(1))


def test_diffusion_and_different_orders():
    species = binding(
        3, 1, {"alpha": 1, "diffusion": 0.2, "initial": "sin(pi * x)"}, {"alpha": 0.5, "diffusion": 0}
    )
    species["b"]["source"] = "H(t - 1) * sin(pi * x)"
    mesh, output = {"shape": "interval"}, {"probes": [[0.5]], "times": [0.1, 1.5, 2]}
    problem = app.Problem(equation={"final_time": 2}, species=species, mesh=mesh, output=output)
    solution = app.solve(problem.replace({"solver.tolerance": 1e-7}))
    assert len(solution.summary["mesh_passes"]) > 1
    for t in output["times"]:
        assert solution.probes(t) == pytest.approx(exchange(t, (1, 0.5), (3, 1), 0.2 * np.pi**2), abs=1e-7)


@pytest.mark.parametrize(("alpha", "on"), [(0.6, 5), (1, 5), (0.6, 1e6)])
def test_reversible_binding_is_certified_for_long_and_keeps_the_total(alpha, on):
    species = binding(on, 1, {"diffusion": 0.01, "initial": "x < 0.5"}, {"diffusion": 0})
    solution = app.solve(
        app.Problem(
            equation={"alpha": alpha, "final_time": 1e4},
            species=species,
            mesh={"shape": "interval", "cells": [10]},
            boundary=CLOSED,
            solver={"space_check": False},
        )
    )
    assert solution.summary["time_error_bound"] <= 1e-4
    totals = solution.totals(np.geomspace(1e-8, 1e4, 25))
    assert totals["a.amount"] + totals["b.amount"] == pytest.approx(0.5, abs=1e-7)
    assert totals["b.amount"][-1] == pytest.approx(0.5 * on / (1 + on), abs=1e-3)


def test_a_chain_of_ten():
    species = {f"c{n}": {"nonlinear": f"{n + 1} * c{n}" + f" - {n} * c{n - 1}" * bool(n)} for n in range(10)}
    species["c0"]["source"] = 1
    solution = app.solve(app.Problem(equation={"alpha": 0.6, "final_time": 50}, species=species, mesh=POINT))
    last = inverse_laplace(
        lambda s: 1 / s / (s**0.6 + 10) / np.prod([s**0.6 / n + 1 for n in range(1, 10)]), 50
    )
    assert solution.probes(50, species="c9") == pytest.approx([last], abs=solution.bound(50))
    assert solution.probes(50, species="c0") == pytest.approx([response(50, 0.6, 1)], abs=solution.bound(50))


def by_pycaputo(orders, rates, initial, final_time, steps=1500):
    control = make_graded_controller(0.0, final_time, nsteps=steps, alpha=min(orders), r=2)
    stepper = caputo.PECE(
        ds=tuple(map(CaputoDerivative, orders)),
        control=control,
        source=lambda t, y: np.array(rates(*y)),
        y0=(np.array(initial, dtype=float),),
        corrector_iterations=2,
    )
    events = [event for event in evolve(stepper, dtinit=final_time / steps**2) if event.t <= final_time]
    return np.array([event.t for event in events]), np.array([event.y for event in events])


@pytest.mark.parametrize(
    ("orders", "terms", "rates", "initial", "final_time"),
    [
        (
            (0.8, 0.8, 0.8),
            {"S": "1.5 * S * I", "I": "0.4 * I - 1.5 * S * I", "R": "-0.4 * I"},
            lambda s, i, r: [-1.5 * s * i, 1.5 * s * i - 0.4 * i, 0.4 * i],
            (0.95, 0.05, 0),
            12,
        ),
        (
            (0.8, 0.9),
            {"X": "4 * X - 1 - X^2 * Y", "Y": "X^2 * Y - 3 * X"},
            lambda x, y: [1 - 4 * x + x * x * y, 3 * x - x * x * y],
            (1.2, 2.8),
            5,
        ),
    ],
    ids=["SIR", "Brusselator"],
)
def test_nonlinear_systems_agree_with_pycaputo(orders, terms, rates, initial, final_time):
    species = {
        name: {"alpha": alpha, "nonlinear": term, "initial": start}
        for (name, term), alpha, start in zip(terms.items(), orders, initial, strict=True)
    }
    solver = {"tolerance": 1e-6, "guarantee": "estimate"}
    solution = app.solve(
        app.Problem(equation={"final_time": final_time}, species=species, mesh=POINT, solver=solver)
    )
    times, values = by_pycaputo(orders, rates, initial, final_time)
    assert times[-1] > 0.99 * final_time
    assert solution.probes(times) == pytest.approx(values, abs=5e-5)


def test_callables_get_the_species_by_name():
    species = binding(3, 1, {"alpha": 0.8}, {"alpha": 0.35, "source": lambda x, t: t > 1})
    species["a"]["nonlinear"] = lambda x, t, u: 3 * u["a"] - u["b"]
    solution = app.solve(app.Problem(equation={"final_time": 2}, species=species, mesh=POINT))
    assert solution.probes(2) == pytest.approx(exchange(2, (0.8, 0.35), (3, 1)), abs=solution.bound(2))


def test_resuming_on_other_ranks_and_all_the_files(tmp_path):
    (tmp_path / "case.toml").write_text(TWO_ORDERS)
    problem = app.read_case(tmp_path / "case.toml", {"solver.space_check": False})
    app.solve(
        problem.replace({"equation.final_time": 1.5, "output.times": 3}),
        tmp_path / "out",
    )
    cli(
        "run",
        "case.toml",
        "--out",
        "out",
        "--resume",
        "--set",
        "solver.space_check=false",
        cwd=tmp_path,
        ranks=2,
    )
    solution = app.load(tmp_path / "out")
    expected = exchange(2, (0.8, 0.35), (3, 1))
    assert solution.probes(2) == pytest.approx(expected, abs=1e-7)
    assert solution.function(2, species="b").x.array.max() == pytest.approx(expected[1], abs=1e-7)
    assert solution.totals(2)["b.mean"] == pytest.approx(expected[1] * 2 / 3, abs=1e-7)
    piece = next((tmp_path / "out/fields").rglob("*.vtu")).read_bytes()
    assert b'Name="a"' in piece and b'Name="b"' in piece
    assert {"solution-a.png", "solution-b.png"} <= {path.name for path in (tmp_path / "out/plots").iterdir()}


def test_a_fit_and_a_sweep_of_the_rates(tmp_path):
    times = np.geomspace(0.01, 1, 12)
    rows = [f"{t},{exchange(t, (0.7, 0.7), (3, 1))[1] + 1e-4 * (-1) ** n}" for n, t in enumerate(times)]
    (tmp_path / "data.csv").write_text("\n".join(["t,b", *rows]))
    fit = {"vary": {"on": [0.1, 100], "off": [0.1, 100]}, "data": [{"file": "data.csv", "model": "b.p1"}]}
    found = app.fit(
        app.Problem(
            equation={"alpha": 0.7, "final_time": 1},
            parameters={"on": 10, "off": 10},
            species=binding("on", "off"),
            mesh=POINT,
            fit=fit,
            folder=tmp_path,
        )
    )
    assert [found.parameters[name]["value"] for name in ("on", "off")] == pytest.approx([3, 1], rel=2e-3)
    (tmp_path / "case.toml").write_text(TWO_ORDERS)
    cli("sweep", "case.toml", "--vary", "species.b.alpha=0.5,0.8", *QUIET, "--out", "study", cwd=tmp_path)
    for row, alpha in zip(table(tmp_path / "study/sweep.csv"), (0.5, 0.8), strict=True):
        assert float(row["b.p1"]) == pytest.approx(exchange(2, (0.8, alpha), (3, 1))[1], abs=1e-7)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"parameters": {"a": 1}}, "parameter"),
        ({"species": {"x": {}}}, "species.x"),
        ({"species": {"a": {"nonlinear": "u^2"}}}, "species.a.nonlinear.*u"),
        ({"boundary": [{"on": "left", "species": "b"}]}, "b is immobile"),
        ({"boundary": [{"on": "left", "species": "c"}]}, r"boundary\[1\].species"),
        ({"equation": {"final_time": 1}}, "species.a.alpha: missing"),
    ],
)
def test_bad_input(tables, message):
    case = {
        "equation": {"alpha": 0.5, "final_time": 1},
        "species": binding(1, 1, bound={"diffusion": 0}),
        "mesh": {"shape": "interval"},
    }
    with pytest.raises(app.InputError, match=message):
        app.Problem(**case | tables)


def test_a_sink_in_one_region_does_not_hide_the_exchange():
    species = binding(1e3, 1, {"diffusion": 0.01}, {"diffusion": 0, "capacity": 5})
    problem = app.Problem(
        equation={"alpha": 0.5, "final_time": 100},
        species=species,
        mesh={"shape": "interval", "cells": [10]},
        regions={"sink": {"where": "x > 0.8", "reaction": 1e4}},
        solver={"space_check": False},
    )
    summary = app.solve(problem).summary
    assert summary["lambda"] > -0.1 and summary["time_error_bound"] <= 1e-4


@pytest.mark.parametrize("mesh", [{}, {"mesh.adapt": False, "mesh.cells": [150]}])
def test_the_error_of_frap_with_binding_is_not_understated(mesh):
    def bound_in_the_spot(s):
        q = mpmath.sqrt(s**0.75 * (1 + 2 / (s**0.75 + 0.5)))
        return 0.2 * 2 * mpmath.besselk(1, q) * mpmath.besseli(1, q) / s * 2 / (s**0.75 + 0.5)

    solution = app.solve(app.read_case("frap-binding", {"solver.tolerance": 2e-3} | mesh))
    error = abs(solution.totals(0.1)["bound.mean_spot"] - inverse_laplace(bound_in_the_spot, 0.1))
    assert error <= solution.summary["space_error_at_probes"] <= 3 * error


@pytest.mark.parametrize(
    ("seeded", "final_time", "expected"),
    [
        ({"initial": "1 + 1e-8", "nonlinear": "-(n - 1) * (2 - n)"}, 500, 2),
        ({"initial": 1e-9, "nonlinear": "-n"}, 30, 1e-9 * np.exp(30)),
    ],
)
@pytest.mark.parametrize("mesh", [POINT, {"shape": "interval", "cells": [1], "degree": 1}])
def test_a_seed_grows_although_another_species_moves_far_more(seeded, final_time, expected, mesh):
    is_point = mesh is POINT
    problem = app.Problem(
        equation={"alpha": 1, "final_time": final_time},
        species={"n": seeded, "c": {"initial": 1, "reaction": 0.002}},
        mesh=mesh,
        boundary=[] if is_point else CLOSED,
        solver={"guarantee": "estimate", "space_check": False, "tolerance": 1e-3 * expected},
        output={} if is_point else {"probes": [[0.5]]},
    )
    assert app.solve(problem).probes(final_time, species="n") == pytest.approx([expected], rel=1e-3)


def test_a_mistyped_species_is_not_made():
    with pytest.raises(app.InputError, match="did you mean 'free'"):
        app.read_case("frap-binding", {"species.fre.diffusion": 1})
