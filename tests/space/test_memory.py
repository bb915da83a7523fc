"""The memory that a run counts as its own."""

import pytest
from mpi4py import MPI

from app.space.meshes import memory
from tests.processes import script


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("5:cpu:/other\n4:memory:/slurm/job_1/step_0\n", "memory/slurm/job_1/memory.limit_in_bytes"),
        ("4:memory:/docker/hidden\n", "memory/memory.limit_in_bytes"),
        ("0::/slurm/job_1/step_0\n", "slurm/job_1/memory.max"),
    ],
)
def test_the_limit_of_a_control_group_or_of_its_ancestors(tmp_path, monkeypatch, groups, file):
    (tmp_path / file).parent.mkdir(parents=True)
    for name, text in {"own": groups, "memory.max": "max\n", file: "3000000\n"}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    assert memory._available(MPI.COMM_SELF) == 3e6


SWEEP = """
    import os
    from pathlib import Path
    from mpi4py import MPI
    from app.space.meshes import memory
    from app.studies import sweep

    os.environ.update(SLURM_MEM_PER_CPU="100", SLURM_CPUS_ON_NODE="2")
    sweep._solved = lambda *_: {"status": memory._available(MPI.COMM_SELF) / 2**20}
    sweep._write = lambda *_: None
    for orders, shares in (("4,6", [100, 100]), ("4", [200])):
        varied = [f"solver.order={orders}"]
        rows = sweep.run_sweep("paper-jumps", {}, varied, Path("out"), MPI.COMM_WORLD, str)
        assert [row.summary["status"] for row in rows] == shares
"""


def test_the_busy_ranks_of_a_sweep_share_what_slurm_gave_the_job(tmp_path):
    script(SWEEP, tmp_path, ranks=2)
