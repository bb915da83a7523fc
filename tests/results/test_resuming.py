import json
import random
import resource
import signal
import time

import numpy as np
import pytest

import app
from tests.answers import jump_response, on_mesh, response, without_mesh, worst_ratio
from tests.processes import QUIET, cli, finish, kill, only_message, probes, start, summary

LEAN = {"output.report": False, "output.fields": False}
# u = sum_k (-1)^k H(t - k) (t - k)^alpha w / Gamma(1 + alpha), which cubic elements hold exactly.
TRAIN = """
[parameters]
w = "(1 + x*y + x**2)"
v = "({}) / gamma(1 + alpha)"
[equation]
alpha = 0.5
final_time = 24
source = "(1 - mod(floor(t), 2)) * w - 2 * v"
[mesh]
shape = "rectangle"
cells = [4, 4]
[[boundary]]
on = "all"
value = "v * w"
[output]
times = 48
probes = [[0.5, 0.5]]
""".format(" ".join(f"{'+-'[k % 2]} H(t - {k}) * (t - {k})**alpha" for k in range(24)))
RUN = ["run", "train.toml", "--out", "out", "--resume", *QUIET]


def stored_steps(folder):
    journal = folder / "store/journal.jsonl"
    lines = journal.read_bytes().split(b"\n")[:-1] if journal.exists() else []
    records = [json.loads(line)[1] for line in lines if b'"step"' in line]
    return [(record["step"], record["residuals"], record["vectors"]) for record in records]


def start_and_wait_for(count, tmp_path, ranks):
    process, deadline = start(["-m", "app", *RUN], tmp_path, ranks), time.monotonic() + 200
    journal = tmp_path / "out/store/journal.jsonl"
    while not journal.exists() or journal.read_bytes().count(b'"step":') < count:
        if process.poll() is not None or time.monotonic() > deadline:
            pytest.fail(str(finish(process)))
        time.sleep(0.02)
    return process


@pytest.mark.parametrize("extra", ["", " + 1e-30 * sin(x * t)"], ids=["small basis", "long rows"])
def test_a_run_that_is_stopped_again_and_again_ends_within_its_bound(tmp_path, extra):
    (tmp_path / "train.toml").write_text(TRAIN.replace("- 2 * v", "- 2 * v" + extra))
    moments, kept = random.Random(1), []
    for ranks, number in [
        (1, signal.SIGKILL),
        (2, signal.SIGKILL),
        (1, signal.SIGINT),
        (2, signal.SIGTERM),
        (1, signal.SIGKILL),
    ]:
        process = start_and_wait_for(len(kept) + moments.randint(5, 30), tmp_path, ranks)
        if number == signal.SIGKILL:
            kill(process)
        else:
            process.send_signal(number)
            result = finish(process)
            assert result.returncode == 128 + number and "--resume" in only_message(result)
            assert summary(tmp_path / "out")["steps"] == len(stored_steps(tmp_path / "out"))
        assert summary(tmp_path / "out")["status"] == "interrupted"
        assert stored_steps(tmp_path / "out")[: len(kept)] == kept  # no step is redone
        kept = stored_steps(tmp_path / "out")
        assert app.load(tmp_path / "out").summary["steps"] == len(kept)
    cli(*RUN, cwd=tmp_path, ranks=2)
    assert bool(list(tmp_path.glob("out/store/basis-*"))) == (not extra)
    t, bound = np.linspace(0, 24, 49), summary(tmp_path / "out")["time_error_bound"]
    exact = sum((-1) ** k * response(t - k, 0.5, 0) for k in range(24))
    assert bound <= 1e-4 and probes(tmp_path / "out")[:, 0] == pytest.approx(1.5 * exact, abs=bound)
    u = app.load(tmp_path / "out").function(t[5])
    x, y, _ = u.function_space.tabulate_dof_coordinates().T
    assert u.x.array == pytest.approx(exact[5] * (1 + x * y + x**2), abs=bound)


@pytest.mark.parametrize("cells", [2, 200], ids=["journal", "vectors"])
def test_a_full_disk(tmp_path, cells):
    words = "run", "paper-jumps", "--out", "out", "--resume", *QUIET, f"--set=mesh.cells=[{cells}]"
    uninterrupted = app.solve(
        app.read_case("paper-jumps", {"mesh.cells": [cells]})
    )  # also compiles the forms
    code = f"""
import resource, sys
from mpi4py import MPI
from app.cli.main import main
resource.setrlimit({resource.RLIMIT_FSIZE}, (70_000, 70_000))
sys.argv[1:] = {list(words)}
main()"""
    result = finish(start(["-B", "-c", code], tmp_path))
    assert result.returncode == 2 and "--resume" in only_message(result) and stored_steps(tmp_path / "out")
    cli(*words, cwd=tmp_path)
    assert probes(tmp_path / "out") == pytest.approx(uninterrupted.probes([0.25, 0.500001, 1]), abs=1e-4)


@pytest.mark.parametrize(
    "solver", [{}, {"strategy": "split"}, {"breakpoints": "detect"}, {"controller": "search"}]
)
@pytest.mark.parametrize("first_end", [0.4, 0.5])
def test_extending_the_final_time(tmp_path, solver, first_end):
    problem = without_mesh(solver).replace(LEAN)
    first = app.solve(problem.replace({"equation.final_time": first_end}), tmp_path).steps
    solution = app.solve(problem, tmp_path, resume=True)
    assert set(first) <= set(solution.steps) and solution.summary["time_error_bound"] <= 1e-4
    assert worst_ratio(app.load(tmp_path), lambda s, after: jump_response(s, after, 0.4)) <= 1


@pytest.mark.parametrize("equation", [{"reaction": -1}, {"reaction": 0, "nonlinear": "-u"}])
def test_extending_with_growth_reports_the_larger_bound(tmp_path, equation):
    problem = without_mesh(source=1, final_time=4, **equation).replace(LEAN)
    app.solve(problem, tmp_path)
    solution = app.solve(problem.replace({"equation.final_time": 7}), tmp_path, resume=True)
    assert solution.summary["time_error_bound"] > 1e-3 and "--force" in solution.summary["warnings"][0]
    assert worst_ratio(solution, lambda s, after: response(s + after, 0.4, -1)) <= 1


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"equation.alpha": 0.6}, "equation.alpha"),
        ({"parameters.k": 3}, "equation.source"),
        ({"solver.tolerance": 1e-3}, "solver.tolerance"),
        ({"mesh.cells": [9]}, "mesh"),
        ({"equation.final_time": 0.5}, "can only grow"),
    ],
)
def test_another_case_is_refused_and_nothing_is_lost(tmp_path, change, named):
    problem = on_mesh({"source": "k * x"}, parameters={"k": 2}).replace(LEAN)
    before = app.solve(problem, tmp_path).summary
    with pytest.raises(app.InputError, match=named):
        app.solve(problem.replace(change), tmp_path, resume=True)
    assert app.load(tmp_path).summary == before


def test_a_signal_may_gain_rows_but_not_change(tmp_path):
    def solve(rows, final_time):
        (tmp_path / "dose.csv").write_text(rows)
        overrides = {"signals.dose.file": str(tmp_path / "dose.csv"), "equation.source": "dose(t)"}
        return app.solve(
            without_mesh(final_time=final_time).replace(LEAN | overrides), tmp_path / "out", resume=True
        )

    solve("0 1\n0.5 2\n1 2\n", 1)
    assert solve("0 1\n0.5 2\n1.5 0\n2 0\n", 2).summary["breakpoints"] == [0, 0.5, 1.5]
    with pytest.raises(app.InputError, match=r"equation\.source"):
        solve("0 1\n0.5 3\n1.5 0\n2 0\n", 2)


def flip(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize(
    "damage", [flip, lambda content: content[: len(content) // 2]], ids=["flipped", "cut"]
)
@pytest.mark.parametrize(
    "name", ["journal.jsonl", "vectors-0.f64", "basis-0.f64", "layout-0.npz", "mesh.npz"]
)
def test_damaged_results_are_refused_and_resuming_mends_them(command, tmp_path, name, damage):
    words = "run", "paper-jumps", "--out", "out", *QUIET
    command(*words)
    expected, path = probes(tmp_path / "out"), tmp_path / "out/store" / name
    path.write_bytes(damage(path.read_bytes()))
    result = command("report", "out")
    assert result.returncode == 2 and f"{name} is damaged" in only_message(result)
    assert command(*words, "--resume").returncode == 0
    assert app.load(tmp_path / "out").probes([0.25, 0.500001, 1]) == pytest.approx(expected, abs=1e-4)


def test_a_later_format_is_named(tmp_path):
    app.solve(without_mesh().replace(LEAN), tmp_path)
    (tmp_path / "summary.json").write_text(json.dumps(summary(tmp_path) | {"format": 99}))
    with pytest.raises(app.InputError, match=r"format 99.*upgrade"):
        app.load(tmp_path)


def test_loading_never_unpickles(tmp_path):
    app.solve(on_mesh({"source": 1}).replace(LEAN), tmp_path)
    np.savez(tmp_path / "store/mesh.npz", points=np.array([object()]))
    with pytest.raises(app.InputError, match="damaged"):
        app.load(tmp_path)
