"""The manual's examples run, and its references are complete.

On each page, in order: a block that starts with `# NAME` is saved as that file, `console` blocks are
run by the shell, and `python` blocks by Python.
"""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import app
from app.examples import example_files
from app.problem import schema
from tests.answers import response
from tests.processes import ROOT, TIMEOUT, finish, script, start

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(toml|csv|console|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_examples(tmp_path, page):
    folder = tmp_path / "work"
    folder.mkdir()
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    (folder / ".venv").symlink_to(sys.prefix)
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "MPIEXEC_TIMEOUT": str(TIMEOUT),
    }
    for kind, text in BLOCK.findall(page.read_text()):
        if kind == "python":
            script(text, folder)
        elif kind == "console":
            for line in text.splitlines():
                command = line.removeprefix("$ ").replace("scripts/run", str(ROOT / "scripts/run"))
                result = subprocess.run(
                    command, shell=True, cwd=folder, env=environment, capture_output=True, timeout=TIMEOUT
                )
                assert result.returncode == 0, (line, result.stderr)
        else:
            (folder / text.split()[1]).write_text(text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()


def test_the_franz_page_shows_the_example():
    """The page's command is not run here, since tests/balance solves that example."""
    ((_, text),) = BLOCK.findall((ROOT / "docs/franz.md").read_text())
    assert tomllib.loads(text) == tomllib.loads(example_files()["franz"].read_text())


def test_every_key_is_in_the_reference():
    manual = (ROOT / "docs/case-file.md").read_text()
    tables = schema.Equation, schema.Mesh, schema.Boundary, schema.SignalTable, schema.Solver, schema.Output
    tables += schema.Region, schema.Reservoir, schema.CaputoTerm
    undocumented = {key for table in tables for key in table.model_fields if f"`{key}`" not in manual}
    assert undocumented == {"domain", "cell_tags", "facet_tags"}  # given in a sentence, or from Python only
    manual = (ROOT / "docs/fitting.md").read_text()
    assert all(f"`{key}`" in manual for table in (schema.Fit, schema.FitData) for key in table.model_fields)
    manual = (ROOT / "docs/results.md").read_text()
    assert all(f"`{key}`" in manual for key in app.solve(app.read_case("paper-growth")).summary)


def test_the_study_in_python(tmp_path):
    header, *rows = finish(start([ROOT / "scripts/study.py"], tmp_path, ranks=2)).stdout.splitlines()
    assert header == "alpha,order,steps,u" and len(rows) == 6
    for alpha, _, _, u in (map(float, row.split(",")) for row in rows):
        assert u == pytest.approx(sum(response(1 - s, alpha, 1) for s in (0, 1 / 3, 1 / 2, 3 / 4)), abs=4e-4)
