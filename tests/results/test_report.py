"""What the page says and holds. scripts/check-browser works it in a browser."""

import base64
import json
import re
from html.parser import HTMLParser

import mpmath
import numpy as np
import pytest

import app
from tests.answers import fault, inverse_laplace, on_mesh, without_mesh
from tests.mesh_writers import unit_box, write_gmsh
from tests.processes import QUIET, cli, table


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.sources, self.text, self.scripts, self.colour = [], [], "", [], None
        self.feed((folder / "report.html").read_text("utf-8"))
        self.data = json.loads(self.scripts[0])

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href", "data-source")]
        if (kind := dict(attrs).get("class") or "").startswith("verdict"):
            self.colour = kind.split()[1]

    def handle_data(self, data):
        if self.cdata_elem == "script":
            self.scripts.append(data)
        elif not self.cdata_elem:
            self.text += data


def solved(problem, folder):
    app.solve(problem.replace({"output.fields": False}), folder, force=True)
    return Page(folder)


@pytest.mark.parametrize("cells", [[4], [3, 3], [2, 2, 2]])
@pytest.mark.parametrize("history", [True, False])
def test_the_report_is_one_page_and_can_be_made_again(command, tmp_path, cells, history):
    problem = on_mesh({"source": "H(t - 0.5)"}, cells, solver={"tolerance": 1e-2})
    page = solved(problem.replace({"output.history": history, "output.times": 2}), tmp_path / "out")
    assert all(source.startswith("data:") for source in page.sources)
    assert all(words in page.text for words in ("at every instant", "H(t - 0.5)", "dolfinx", "= source"))
    assert page.text.index("Curves") < page.text.index("Field") < page.text.index("Time steps")
    assert len(page.data["fields"]["views"]) == (3 if len(cells) == 3 else 1)
    assert {path.stem for path in (tmp_path / "out/plots").iterdir()} == {
        "series",
        "solution",
        "steps",
        "residual",
    }
    assert not re.search(r"\d{9}", page.text)
    (tmp_path / "out/report.html").unlink()
    assert command("report", "out").returncode == 0 and Page(tmp_path / "out").text == page.text


def test_a_breakthrough_curve_shows_its_true_peak_and_its_tail(tmp_path):
    def transform(z):
        root = mpmath.sqrt(0.01 + 2e-3 * z**0.8)
        fast, slow = (0.1 + root) / 1e-3, (0.1 - root) / 1e-3
        return (fast - slow) * mpmath.exp(0.3 * slow) / (fast - slow * mpmath.exp(0.3 * (slow - fast))) / z

    page = solved(fault("column"), tmp_path)
    chart = page.data["charts"][0]
    ((time, value),) = (peak.values() for peak in chart["peaks"])
    assert chart["is_log"] and chart["is_log_t"] and page.text.split()[0] == "column"
    assert value == pytest.approx(0.271e-6, rel=2e-3) and chart["log_values"][0] < 2.07e-12
    exact = [
        1e-6 * (inverse_laplace(transform, t) - inverse_laplace(transform, t - 1))
        for t in (time - 0.01, time + 0.01)
    ]
    assert max(exact) < value * (1 + 1e-4)


@pytest.mark.parametrize(
    ("diffusion", "keys", "colour", "words"),
    [
        (1, {}, "good", "within the tolerance"),
        (1, {"solver.space_check": False}, "doubtful", "from the mesh is not known"),
        (0.01, {}, "doubtful", "above the tolerance"),
        (1e-5, {}, "bad", "Do not rely on it"),
    ],
)
def test_the_colour_follows_the_total_error(tmp_path, diffusion, keys, colour, words):
    problem = on_mesh({"initial": 1, "diffusion": diffusion}, solver={"space_check": True})
    page = solved(problem.replace({"output.times": [1]} | keys), tmp_path)
    assert page.colour == colour and words in page.text


def test_the_field_holds_the_solution_and_its_landmarks(tmp_path):
    write_gmsh(tmp_path / "box.msh", unit_box("tetra", 2))
    problem = on_mesh(
        {"initial": "x + 2 * y"},
        probes=[[0.3, 0.4, 0.6]],
        mesh={"file": tmp_path / "box.msh", "degree": 1},
        boundary=[{"on": "all", "value": "x + 2 * y"}],
        regions={"ball": {"where": "x^2 + y^2 < 0.49"}},
    )
    view = solved(problem, tmp_path / "out").data["fields"]["views"][0]
    frame, (x, y) = view["frames"][-1], np.meshgrid(*view["lines"])
    levels = np.frombuffer(base64.b64decode(frame["levels"]), "<u2").reshape(x.shape)
    assert frame["low"] + levels / 65534 * (frame["high"] - frame["low"]) == pytest.approx(
        x + 2 * y, abs=1e-4
    )
    outlines = {name: np.array(points, dtype=float) for name, points in view["outlines"]}
    assert view["title"] == "z = 0.6" and view["spots"] == [["p1", [0.3, 0.4]]]
    assert np.nanmax(np.abs(np.hypot(*outlines["region ball"]) - 0.7)) < 0.01
    assert np.nanmax(outlines["region near"][0]) == 0.5 and np.nanmin(outlines["boundary right"][0]) == 1


def test_names_and_labels_stay_text(tmp_path):
    name, model = r"=</script><script>alert(1)</script>$\bad$,", unit_box("triangle", 2)
    model.names[2, 1] = name
    write_gmsh(tmp_path / "box.msh", model)
    problem = on_mesh({"source": "x<y"}, mesh={"file": tmp_path / "box.msh"}, regions={name: {"initial": 1}})
    page = solved(problem.replace({"output.labels": {"t": name, "u": "{{ 1 + 1 }}"}}), tmp_path / "out")
    assert page.tags.count("script") == 3 and name in page.text and "x<y" in page.text
    assert (page.data["charts"][0]["t_label"], page.data["charts"][0]["label"]) == (name, "{{ 1 + 1 }}")
    assert f"integral_{name}" in table(tmp_path / "out/totals.csv")[0]


def test_a_solution_that_is_0_has_a_report_and_resumes(tmp_path):
    assert solved(on_mesh({}, probes=[[0.5]]), tmp_path).data["charts"][0]["lines"][0]["values"][-1] == 0
    longer = on_mesh({"final_time": 2}, probes=[[0.5]]).replace({"output.fields": False})
    app.solve(longer, tmp_path, resume=True)
    assert not app.load(tmp_path).function(2).x.array.any()


def test_the_highest_of_many_crests_is_the_peak(tmp_path):
    problem = without_mesh(alpha=0.6, final_time=20, source="sin(3 * t) * (1 + 0.01 * t)")
    (peak,) = solved(problem, tmp_path).data["charts"][0]["peaks"]
    assert peak["value"] == pytest.approx(
        app.load(tmp_path).probes(np.linspace(0, 20, 20001)).max(), abs=1e-4
    )


def test_a_run_that_goes_on_for_long_shows_its_early_decay(tmp_path):
    problem = without_mesh(alpha=0.8, final_time=1e7, initial=1, reaction=1, source=0)
    chart = solved(problem, tmp_path).data["charts"][0]
    assert chart["is_log_t"] and 1e-4 < chart["log_times"][0] < 0.05


def test_a_label_for_no_axis_is_refused():
    with pytest.raises(app.InputError, match=r"output\.labels\.time: 'time' is not a choice"):
        without_mesh().replace({"output.labels.time": "s"})


def test_a_notebook_shows_the_verdict_and_the_curves():
    view = app.solve(without_mesh())._repr_html_()
    assert "within the tolerance" in view and "data:image/png;base64" in view


def test_a_sweep_lays_its_curves_over_each_other(command, tmp_path):
    assert (
        command("sweep", "paper-growth", "--vary=solver.order=4,6,99", *QUIET, "--out", "study").returncode
        == 2
    )
    page, rows = Page(tmp_path / "study"), table(tmp_path / "study/sweep.csv")
    assert [line["name"] for line in page.data["charts"][0]["lines"]] == ["order = 4", "order = 6"]
    assert page.colour == "bad" and "2 of 3 runs" in page.text
    last = app.read_case("paper-growth").output_times[-1]
    assert float(rows[0]["p1"]) == pytest.approx(last**0.6, abs=1e-3) and rows[2]["p1"] == ""


def test_progress_names_every_phase_under_mpirun(tmp_path):
    output = cli("run", "frap", "--out", "out", cwd=tmp_path, ranks=2).stdout
    assert re.search(
        "compiling.*solving, pass 1.*checking the error of the mesh.*pass 2.*writing", output, re.DOTALL
    )
