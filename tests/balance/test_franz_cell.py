"""One experiment through every feature: adapting, ranks, resuming, stored results, sweeps and fits."""

import csv

import numpy as np
import pytest

import app
from app.examples import example_files
from scripts.audit.balance.layers import Layer, Stack
from scripts.audit.balance.parts import Reservoir
from tests.processes import script, table

TIMES = [4, 8, 24, 48]
RECEIVER = [1.031388e-4, 5.781697e-4, 2.529759e-3, 3.396193e-3]
FIXED = {"mesh.adapt": False, "mesh.cells": [6], "solver.space_check": False}


def franz(overrides=None):
    return app.read_case(example_files()["franz"], overrides or {})


def test_the_example_with_its_files_and_its_report(tmp_path):
    app.solve(franz(), tmp_path)
    rows = {float(row["t"]): row for row in table(tmp_path / "totals.csv")}
    assert [float(rows[t]["reservoir_receiver"]) for t in TIMES] == pytest.approx(RECEIVER, abs=1e-6)
    assert float(rows[48]["withdrawn_receiver"]) == pytest.approx(3.211067e-3, abs=1e-6)
    assert list(rows[48])[-6:-4] == ["reservoir_donor", "reservoir_receiver"]
    stored = app.load(tmp_path)
    totals = stored.totals([0, 4, 4], [0, 0, 1e-9])
    assert totals["reservoir_donor"][0] == 1
    assert totals["reservoir_receiver"][2] == pytest.approx(0.8 * totals["reservoir_receiver"][1], rel=1e-3)
    held = 0.1 * totals["reservoir_donor"] + 5 * totals["reservoir_receiver"] + totals["withdrawn_receiver"]
    assert held + totals["amount"] + totals["decayed"] == pytest.approx(0.1, abs=1e-8)
    page = (tmp_path / "report.html").read_text()
    assert (
        "exp(−decay t) ∂ₜ¹⁻ᵅ(exp(decay t) u)" in page
        and "0.7 in outer" in page
        and "In the reservoir receiver" in page
    )


def test_in_2d_and_3d_on_two_ranks_and_resumed_on_one(tmp_path):
    code = """
        import app
        from scripts.audit.balance.layers import Layer, Stack
        from scripts.audit.balance.parts import Reservoir
        from mpi4py import MPI

        donor = {"on": "left", "volume": 0.3, "initial": 1, "transfer": 2}
        sampling = {"times": [0.5, 1.5], "volume": 0.6}
        receiver = {"on": "right", "volume": 1, "decay": 0.2, "sampling": sampling}
        sampled = Reservoir("receiver", 2, decay=0.2, sample_times=(0.5, 1.5), sample_volume=1.2)
        ends = Reservoir("donor", 0.6, 1, transfer=2), sampled
        right = Stack([Layer(0.5, 0.5, alpha=0.7, decay=0.1), Layer(0.5, 0.5, decay=0.1)], *ends).totals(2)
        for shape, cells, upper in (("rectangle", [6, 2], [1, 0.5]), ("box", [4, 1, 1], [1, 1, 0.5])):
            problem = app.Problem(
                equation={"form": "balance", "alpha": 1, "final_time": 1, "diffusion": 0.5, "decay": 0.1},
                regions={"outer": {"where": "x < 0.5", "alpha": 0.7}},
                mesh={"shape": shape, "cells": cells, "upper": upper},
                boundary=[{"on": "all", "type": "neumann"}],
                reservoirs={"donor": donor, "receiver": receiver},
                solver={"tolerance": 1e-3, "norm": "l2", "space_check": False},
                output={"report": False, "times": 2},
            )
            app.solve(problem, shape)
            if MPI.COMM_WORLD.rank == 0:
                app.solve(problem.replace({"equation.final_time": 2}), shape, resume=True, comm=MPI.COMM_SELF)
            MPI.COMM_WORLD.Barrier()
            solution = app.load(shape)
            assert solution.bound(2) <= 1e-3 and solution.function(2).x.array.max() < 1
            totals = solution.totals(2)
            for name, value in right.items():
                assert abs(totals[name] - value * (1 if "reservoir" in name else 0.5)) < 1e-4, name
    """
    script(code, tmp_path, ranks=2)


def test_a_sweep_over_the_order_of_a_region(command):
    sets = [f"--set={key}={str(value).lower()}" for key, value in FIXED.items()]
    words = "sweep", example_files()["franz"], *sets, "--set=solver.tolerance=1e-3", "--out=out"
    assert command(*words, "--vary=regions.outer.alpha=0.7,1").returncode == 0
    slow, fast = (table(f"out/{row['folder']}/totals.csv")[-1] for row in table("out/sweep.csv"))
    assert float(slow["reservoir_receiver"]) == pytest.approx(RECEIVER[-1], rel=0.02)
    assert float(fast["reservoir_receiver"]) > 1.2 * RECEIVER[-1]


def test_a_fit_finds_the_outer_layer(tmp_path):
    layers = [Layer(0.02, 2e-5, partition=8, alpha=0.7, decay=0.05), Layer(0.3, 0.01, decay=0.05)]
    ends = Reservoir("donor", 0.1, 1), Reservoir("receiver", 5, sample_times=(8,), sample_volume=1)
    times, random = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 36, 48]), np.random.default_rng(3)
    exact = Stack(layers, *ends).totals(times)
    with (tmp_path / "cell.csv").open("w", newline="") as file:
        donor = exact["reservoir_donor"] + 2e-3 * random.normal(size=len(times))
        receiver = exact["reservoir_receiver"] + 2e-5 * random.normal(size=len(times))
        csv.writer(file).writerows([("t", "donor", "receiver"), *zip(times, donor, receiver, strict=True)])
    truth = {"regions.outer.alpha": 0.7, "regions.outer.diffusion": 2e-5, "regions.outer.partition": 8}
    data = [
        {"file": str(tmp_path / "cell.csv"), "value": name, "model": f"reservoir_{name}", "sigma": sigma}
        for name, sigma in (("donor", 2e-3), ("receiver", 2e-5))
    ]
    fit = {"vary": dict(zip(truth, ([0.3, 1], [1e-6, 1e-3], [1, 100]), strict=True)), "data": data}
    start = dict(zip(truth, (0.8, 3e-5, 5), strict=True)) | {"reservoirs.receiver.sampling.times": [8]}
    found = app.fit(franz(start | FIXED | {"mesh.cells": [2], "mesh.degree": 4, "fit": fit}))
    for key, value in truth.items():
        low, high = found.summary["parameters"][key]["interval"]
        assert low < value < high < 1.5 * value
