import codecs
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import app
from app.problem import schema
from app.problem.overrides import parse_value

CASE = """# Température, 25 °C
[parameters]
n = 4
[equation]
alpha = "2/5"
final_time = 1
reaction = -0.5
source = "H(t - 1/3) * sin(pi * x)"
[mesh]
shape = "interval"
cells = ["2 * n"]
"""
SAVED = {
    "bom": codecs.BOM_UTF8 + CASE.encode(),
    "utf-16": CASE.encode("utf-16"),
    "cp1252": CASE.encode("cp1252"),
    "crlf": CASE.replace("\n", "\r\n").encode(),
    "pasted": CASE.replace("-", "−").replace("pi", "π").replace(" = ", "\xa0= ").encode(),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_files_as_people_save_them(tmp_path, content):
    (tmp_path / "case.toml").write_bytes(content)
    (tmp_path / "clean.toml").write_text(CASE)
    problem, clean = (app.read_case(tmp_path / name) for name in ("case.toml", "clean.toml"))
    assert (problem.alpha, problem.case.mesh.cells, problem.breakpoints) == (0.4, [8], [0, 1 / 3])
    assert [field.tree for field in problem.fields] == [field.tree for field in clean.fields]


@pytest.mark.parametrize(
    ("old", "new", "hint"),
    [
        ('"2/5"', "“2/5”", "typographic quotes"),
        ("-0.5", "0,5", "decimals with a point"),
        ('"2/5"', "2/5", "in quotes"),
    ],
)
def test_toml_mistakes_get_the_line_and_a_hint(tmp_path, old, new, hint):
    (tmp_path / "case.toml").write_text(CASE.replace(old, new))
    with pytest.raises(app.InputError, match=rf"line \d.*{hint}"):
        app.read_case(tmp_path / "case.toml")


@pytest.mark.parametrize(
    ("text", "value"),
    [("1e-6", 1e-6), ("[1, 2]", [1, 2]), ("false", False), ("l2", "l2"), ("1/3", "1/3"), ('"a"', "a")],
)
def test_set_values_are_toml_or_bare_strings(text, value):
    assert parse_value(text) == value


def test_replace_leaves_the_original_alone():
    tracer = app.read_case("tracer")
    changed = tracer.replace({"boundary[2].value": "H(t - 7)", "equation.alpha": 0.5})
    assert (changed.alpha, changed.breakpoints) == (0.5, [0, 7])
    assert (tracer.alpha, tracer.breakpoints) == (0.75, [0, 10, 30, 45, 60])


KEYS = [
    f"{name}.{key}"
    for name, table in {
        "equation": schema.Equation,
        "mesh": schema.Mesh,
        "solver": schema.Solver,
        "output": schema.Output,
    }.items()
    for key in table.model_fields
] + [*schema.Case.model_fields, "parameters.a", "regions.a.source", "signals.a.file"]
VALUES = st.recursive(
    st.booleans()
    | st.integers()
    | st.floats()
    | st.sampled_from(["", "x", "t", "auto", "1/0", "pi", "all", "\0"]),
    lambda values: (
        st.lists(values, max_size=3) | st.dictionaries(st.sampled_from(["on", "file", "a"]), values)
    ),
    max_leaves=4,
)


@settings(max_examples=1500, suppress_health_check=list(HealthCheck))
@given(st.sampled_from(KEYS), VALUES)
def test_any_value_gives_a_problem_or_one_line(key, value):
    try:
        assert 0 < app.read_case("paper-jumps", {key: value}).alpha < 1
    except app.InputError as error:
        assert "\n" not in str(error)


@settings(suppress_health_check=list(HealthCheck))
@given(st.integers(0, len(CASE)), st.binary(max_size=3))
def test_damaged_files_give_a_problem_or_a_refusal(tmp_path, position, noise):
    content = CASE.encode()
    (tmp_path / "case.toml").write_bytes(content[:position] + noise + content[position + 1 :])
    with suppress(app.InputError):
        assert app.read_case(tmp_path / "case.toml").final_time > 0
