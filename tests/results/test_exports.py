from xml.etree import ElementTree

import numpy as np
import pytest

from tests.processes import cli, probes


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
