import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.errors import InputError
from app.files.tables import read_series

repeatable = settings(derandomize=True, deadline=None, database=None, max_examples=150)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "dose.csv"

    def read_content(content, time=None, value=None, decimal=None):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_series(path, time, value, decimal)

    return read_content


def pairs(series):
    return list(zip(series.times, series.values, strict=True))


WITH_HEADER = [
    "t,rate\n0,1.5\n0.5,-2\n",
    "t, rate\n0, 1.5\n0.5, -2",
    "t,\trate\n0,\t1.5\n0.5,\t-2",
    "t;rate\n0;1,5\n0,5;-2\n",
    "t\trate\n0\t1,5\n0,5\t-2\n",
    "  t   rate\n  0    1,5\n0,5   -2\n",
    "t rate\n0\t1.5\n0.5  -2\n",
    '"t","rate"\n"0","1,5"\n"0,5","-2"\n',
    "sep=|\nt|rate\n0|1.5\n.5|-2.\n",
    "Run 7, 2024-01-05;;\nSample;12;\n;;\nt;rate;\n0;1,5;\n;;\n0,5;-2;\n;;\n",
    "Dose, measured\nt,rate\n0,1.5\n0.5,-2\n",
    '# a 5" pipe\nt,rate\n0,1.5 # start\n% later\n0.5,-2\n',
    "# t rate\n0.0e+00 1.5D0\n5.0e-01 -2\n",
    "t,rate\ns,1/s\n0,1.5\n0.5,-2\n",
    "t rate\n[h] [mg]\n0 1.5\n0.5 -2\n",
    " T ;\xa0RATE\n0;\xa01,5\n0,5;−2\n",
    "t,rate,note\n0,1.5,first dose\n0.5,-2,\n",
    't,rate,note\n0,1.5,"first\ndose"\n0.5,-2,\n',
    't,rate,note\n0,1.5,a 5" pipe\n0.5,-2,a 6" pipe\n',
]


@pytest.mark.parametrize("names", [(None, None), ("t", "rate")])
@pytest.mark.parametrize("text", WITH_HEADER)
def test_dialects(read, text, names):
    assert pairs(read(text, *names)) == [(0, 1.5), (0.5, -2)]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("0,1.5\n0.5,-2", ()),
        ("Measured dose\n0,1.5\n0.5,-2", ()),
        ("time dose rate\n0 1.5\n0.5 -2", ()),
        (",t,rate\n0,0,1.5\n1,0.5,-2", ("t", "rate")),
        ("T,t\n1.5,0\n-2,0.5", ("t", "T")),
        ("t,10,20\n0,7,1.5\n0.5,7,-2", ("t", "20")),
        ("time (s) dose (mg)\n0 1.5\n0.5 -2", ("time (s)", "dose (mg)")),
        ('t,"dose\n(mg)"\n0,1.5\n0.5,-2', ("t", "dose (mg)")),
        ("day,t,rate\n2024-01-01 10:00,0,1.5\n2024-01-01 10:30,0.5,-2", ("t", "rate")),
    ],
)
def test_choice_of_columns(read, text, names):
    assert pairs(read(text, *names)) == [(0, 1.5), (0.5, -2)]


def test_rows_are_lines_of_the_file(read):
    assert read("sep=;\nTitle\n\nt;v\n0;1\n# c\n\n1;2\n").rows.tolist() == [5, 8]


@pytest.mark.parametrize(
    ("text", "decimal", "expected"),
    [
        ("0,1.234\n1,2", None, 1.234),
        ("0;1,234\n1;0,5", None, 1.234),
        ("0;1.234\n1;2.345,5", None, 1234),
        ('0,"1,234"\n1,"2,345.5"', None, 1234),
        ("0;1\u202f234,5\n1;2", None, 1234.5),
        ("0;1'234.5\n1;2", None, 1234.5),
        ("0;1,234\n1;2", ",", 1.234),
        ("0;1,234\n1;2", ".", 1234),
        ("0,1,5\n1,2,5", ".", 1),
    ],
)
def test_decimal_and_thousands_marks(read, text, decimal, expected):
    assert read(text, decimal=decimal).values[0] == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t;v\n0;1,234\n1;2", {}, "row 2: '1,234'.*decimal = "),
        ("t\tv\n0\t1.234\n1\t2", {}, "row 2: '1.234'.*decimal = "),
        ("t;v\n0;1.234\n1;2,5", {}, "row 2: '1.234'.*decimal = "),
        ("t;v\n0;1.5\n1;2,5", {}, "row 3: '2,5'.*one mark"),
        ("t;v\n0;1,5\n1;2", {"decimal": "."}, "row 2: '1,5'.*does not fit"),
        ("0,1\n1,2", {"decimal": ";"}, "not a decimal mark"),
        ("t,v\n0,1,5\n1,2,5", {}, "row 2: '0,1,5'.*semicolons"),
        ("0,0,1,5\n1,0,2,5", {}, "row 1: .*decimal commas"),
        ("0,1\n1,2,5", {}, "row 2: '1,2,5'"),
        ("t a b\n0 1 2\n1 3", {}, "row 3: '1 3'"),
        ("t,v,v\n0,1,2\n1,2,3", {"value": "v"}, "row 1: 'v' names 2 columns"),
        ("t,rate\n0,1\n1,2", {"value": "rat"}, "row 1: 'rat'.*did you mean 'rate'"),
        ("t,rate\ns,mg\n0,1\n1,2", {"value": "rat"}, "did you mean 'rate'"),
        ("0,1\n1,2", {"time": "t"}, "no header"),
        ("v,t\n0,1\n1,2", {"time": "t"}, "both the time and the value"),
        (",t,v\n0,0,1\n1,5,2", {}, "unnamed column"),
        ("t,v\n1,1\n0,2", {}, "row 3: '0'.*sort"),
        ("t,v\n1,1\n1.0,2", {}, "row 3: '1.0' repeats the time of row 2"),
        ("t,v\n0,1\n1,\n2,3", {}, "row 3: '' in column 2 is missing"),
        ("t,v\n0,1\n1,NaN", {}, "row 3: 'NaN'.*not finite"),
        ("t,v\n0,1\n1,1e999", {}, "row 3: '1e999'.*not finite"),
        ("t,v\n0,1\n1,10²", {}, "row 3: '10²'.*not a number"),
        ("t;v\n01.02.2024;1\n02.02.2024;2", {}, "row 2: '01.02.2024'.*date"),
        ("t,v\n0,1\n1,2\nTotal,3", {}, "row 4: 'Total'"),
        ("t\tv\n0\t5\n1 000\t", {}, "row 3: '' in column 2 is missing"),
        ("t,v\n0,\n1,", {"time": "t"}, "row 2: .* stands alone"),
        ("x,y\nO,l\n1,2\n2,3", {}, "row 2: 'O'"),
        ("t,v\n0,1", {}, "at least 2"),
        ("t,v\n", {}, "no rows of numbers"),
        ("", {}, "no rows of numbers"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(InputError, match=f"dose.csv, .*{message}"):
        read(text, **options)


@pytest.mark.parametrize("above", ["", "Title\n", "t,v\n", "t,v\ns,mg\n"])
@pytest.mark.parametrize(
    "row",
    ["0,abc", "O,1", "0", ",1", "0;1", "O;1", "0 1", "0s,1mg", "nan,nan", "-,1", "#N/A,1", "~0,~1", "s,2"],
)
def test_a_damaged_first_row_is_never_skipped(read, above, row):
    with pytest.raises(InputError, match=rf"row {above.count('\n') + 1}\b"):
        read(f"{above}{row}\n1,2\n2,3\n")


@pytest.mark.parametrize("units", ["s,1,", "s,1", "s,1,1", "-,-,-", "[h],1,%", "kyr,1,-", "sec.,1/s,1"])
@pytest.mark.parametrize("value", [None, "v"])
def test_rows_of_units_with_pure_numbers_are_skipped(read, units, value):
    assert pairs(read(f"t,v,w\n{units}\n0,5,6\n1,7,8\n", value=value)) == [(0, 5), (1, 7)]


def test_a_row_of_ones_with_a_label_is_data(read):
    assert pairs(read("id,t,v\na,1,1\nb,2,3\n", "t", "v")) == [(1, 1), (2, 3)]


def test_a_later_column_of_times_is_not_read_as_the_values(read):
    with pytest.raises(InputError, match="is not the first column"):
        read("dose,Time (s)\n1,0\n2,5\n")
    assert pairs(read("n,T\n1,0\n2,5\n")) == [(1, 0), (2, 5)]


def test_text_under_the_header_is_not_taken_for_units(read):
    with pytest.raises(InputError, match="row 2: 'zero'"):
        read("t,v\nzero,one\n1,2\n2,3\n")


finite = st.floats(allow_nan=False, allow_infinity=False)


@repeatable
@given(
    points=st.dictionaries(finite, finite, min_size=2, max_size=6).map(lambda found: sorted(found.items())),
    separator=st.sampled_from([",", ";", "\t", " "]),
    mark=st.sampled_from(".,"),
    quoted=st.booleans(),
    trailing=st.booleans(),
    above=st.sampled_from([[], [["t", "v"]], [["Title"], [], ["t", "v"], ["s", "mg"]]]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
)
def test_round_trip(read, points, separator, mark, quoted, trailing, above, newline, encoding):
    quote = '"' if quoted or mark == separator else ""
    rows = above + [[repr(number).replace(".", mark) for number in point] for point in points]
    lines = [separator.join(quote + cell + quote for cell in row) + separator * trailing for row in rows]
    content = newline.join(lines).encode(encoding)
    assert pairs(read(content, decimal=mark)) == points
    try:
        assert pairs(read(content)) == points
    except InputError as error:
        assert "thousands mark" in str(error)


fragments = st.sampled_from([*'012,,;;\t .-"#e(\n\n\n\xa0\f', "t", "s", "234", "sep=", "0,1\n", "1,2\n"])


@repeatable
@given(st.binary() | st.lists(fragments, max_size=30).map("".join), st.sampled_from([None, "t"]))
def test_any_bytes_give_a_series_or_one_line(read, content, time):
    try:
        series = read(content, time)
    except InputError as error:
        assert len(str(error).splitlines()) == 1
    else:
        assert len(series.times) == len(series.values) == len(series.rows) >= 2
        assert np.all(series.times[1:] > series.times[:-1]) and np.isfinite(series.values).all()


def test_a_space_after_the_comma(tmp_path):
    (tmp_path / "rates.csv").write_text("day, rate\n0, 2\n10, 0.5\n")
    series = read_series(tmp_path / "rates.csv", "day", "rate")
    assert (series.times.tolist(), series.values.tolist()) == ([0, 10], [2, 0.5])
