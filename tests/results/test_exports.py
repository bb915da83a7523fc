from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import app
from tests.answers import on_mesh
from tests.mesh_writers import unit_box, write_gmsh
from tests.processes import cli, probes, table


def read_vtu(path):
    """Points, cells and u, by the XML alone."""
    piece = ElementTree.parse(path).find(".//Piece")

    def array(query):
        return np.array(piece.find(query).text.split(), dtype=float)

    cells = (
        array(".//DataArray[@Name='connectivity']").astype(int).reshape(int(piece.get("NumberOfCells")), -1)
    )
    return array("Points/DataArray").reshape(-1, 3), cells, array(".//DataArray[@Name='u']")


def cubic_at(point, pieces):
    """The cubic through the ten nodes of the triangle that holds the point."""

    def monomials(xy):
        return np.array([xy[..., 0] ** i * xy[..., 1] ** j for i in range(4) for j in range(4 - i)]).T

    for points, cells, u in pieces:
        for cell in cells:
            nodes = points[cell, :2] - point
            if np.linalg.solve(np.vstack([nodes[:3].T, np.ones(3)]), [0, 0, 1]).min() >= 0:
                assert nodes[3] == pytest.approx((2 * nodes[0] + nodes[1]) / 3)  # equispaced, as VTK assumes
                return np.linalg.solve(monomials(nodes), u[cell])[0]
    return None


@pytest.mark.parametrize("ranks", [1, 2])
def test_field_files_agree_with_the_probes(tmp_path, ranks):
    points = [[0.31, 0.47], [0.83, 0.12]]
    settings = ["mesh.cells=[4, 4]", "output.fields=true", f"output.probes={points}"]
    cli(
        "run",
        "pulses-2d",
        "--out",
        "out",
        *(f"--set={setting}" for setting in settings),
        cwd=tmp_path,
        ranks=ranks,
    )
    fields = tmp_path / "out/fields"
    datasets = ElementTree.parse(fields / "u.pvd").findall(".//DataSet")
    assert [float(dataset.get("timestep")) for dataset in datasets] == [0.501, 1]
    for dataset, expected in zip(datasets, probes(tmp_path / "out"), strict=True):
        sources = ElementTree.parse(fields / dataset.get("file")).findall(".//Piece")
        pieces = [read_vtu(fields / source.get("Source")) for source in sources]
        assert len(pieces) == ranks
        assert [cubic_at(np.array(point), pieces) for point in points] == pytest.approx(expected, abs=1e-10)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("cells", [[4], [3, 3], [2, 2, 2]])
@pytest.mark.parametrize("history", [True, False])
def test_the_report_is_one_page_and_can_be_made_again(command, tmp_path, cells, history):
    problem = on_mesh({"source": "H(t - 0.5)"}, cells, solver={"tolerance": 1e-2})
    app.solve(problem.replace({"output.history": history, "output.times": 2}), tmp_path / "out")
    report = tmp_path / "out/report.html"
    page = Page(report)
    assert len(page.sources) == 4 and all(source.startswith("data:image/png") for source in page.sources)
    assert all(words in page.text for words in ("at every instant", "H(t - 0.5)", "dolfinx"))
    report.unlink()
    assert command("report", "out").returncode == 0 and Page(report).text == page.text


def test_names_stay_text(tmp_path):
    name, model = r"=<script>alert(1)</script>$\bad$,", unit_box("triangle", 2)
    model.names[2, 1] = name
    write_gmsh(tmp_path / "box.msh", model)
    app.solve(
        on_mesh({"source": "x<y"}, mesh={"file": tmp_path / "box.msh"}, regions={name: {"initial": 1}}),
        tmp_path / "out",
    )
    page = Page(tmp_path / "out/report.html")
    assert "script" not in page.tags and name in page.text and "x<y" in page.text
    assert f"integral_{name}" in table(tmp_path / "out/totals.csv")[0]
