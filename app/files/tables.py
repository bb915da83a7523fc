"""Reads columns of numbers from CSV, text and .xlsx tables. It detects the layout, and refuses to guess."""

import csv
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.errors import InputError, suggestion
from app.files.spreadsheets import read_sheet
from app.files.text import read_text

MAX_TABLE_BYTES = 64 * 2**20
MIN_ROWS = 2
_SAMPLED_LINES = 200
_WRAPPED_LINES = 10
_SHOWN_CHARACTERS = 40

_TYPOGRAPHY = str.maketrans("−–‐‑’\u202f\u2009\u2007", "----'\xa0\xa0\xa0", "\ufeff\u200b\u200e\u200f")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[;,\s]*', re.IGNORECASE)
# A spreadsheet's #N/A, #DIV/0! or #### is a damaged value, not a comment.
_COMMENT = re.compile(r'\s*"?(?!#N/?[AV]\b|#[A-Z/0]+[!?]|#{3,}"?[,;\s]+[-\d#])(?:#|%|//)')
_MISSING = re.compile(r"|[-?.]+|#.*|n/?a|n\.a\.|null|none|missing|[+-]?(nan|inf|infinity|∞)", re.IGNORECASE)
_DATE = re.compile(r"\d+([-/.])\w+\1\d+|\d+:\d\d")
_STARTS_WITH_NUMBER = re.compile(r"\W*\d")
_GROUPED_BESIDE_TAB = re.compile(r"(?=.*\t).*\d\s(?<!\t)\d{3}(?!\d)")
_TIME_UNIT = re.compile(
    r"[(\[].*[)\]]|-|(in )?([mµμunpf]?s|h|d|[km]?(a|y|yr)|tage?|std|jahre?|jours?"
    r"|((milli|micro)?sec(ond)?|min|minute|hr|hour|day|wk|week|month|yr|year)s?)\.?",
    re.IGNORECASE,
)
_TIME_NAME = re.compile(r"(t|time|zeit|temps|tiempo|tempo)(\b|_)", re.IGNORECASE)
# A whole name, unlike the above. A capital T is as often a temperature.
_ONLY_TIME = re.compile(r"(t|(?i:time|zeit|temps|tiempo))\s*([(\[].*[)\]])?")
# Keyed by the decimal mark. Thousands may be grouped by the other mark, a space or an apostrophe.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eEdD][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_TO_PYTHON = {mark: str.maketrans(f"{mark}dD", ".ee", f"{other} '") for mark, other in (".,", ",.")}
_SET_DECIMAL = 'set decimal = "." or decimal = "," for this table'


@dataclass(frozen=True)
class Series:
    """Values at strictly increasing times, with the 1-based line of the file that each came from."""

    times: NDArray[np.float64]
    values: NDArray[np.float64]
    rows: NDArray[np.int64]


class _Row(NamedTuple):
    """A line of a table split into cells, with its 1-based line number."""

    line: int
    cells: list[str]  # without the empty ones at the end
    raw_width: int  # with them

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def refusal(self, text: str, problem: str) -> InputError:
        shown = text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "…"
        return InputError(f"row {self.line}: {shown!r} {problem}")


class _Table(NamedTuple):
    """A parsed table: its data rows, the indices of the wanted columns, and its decimal mark."""

    body: list[_Row]
    columns: list[int]
    mark: str


type Names = Mapping[str, str | None]


def read_series(path: Path, time: str | None, value: str | None, decimal: str | None = None) -> Series:
    """Reads the columns named `time` and `value` (by default the first two) of a table as a time series."""
    with _opened(path, {"time": time, "value": value}, decimal, has_gaps=False) as table:
        return _series(*table)


def read_measurements(path: Path, names: Names, decimal: str | None) -> tuple[list[int], NDArray[np.float64]]:
    """Reads the named columns, skipping rows with a gap. Returns line numbers and an array (column, row)."""
    with _opened(path, names, decimal, has_gaps=True) as (body, columns, mark):
        whole = [row for row in body if not any(_MISSING.fullmatch(row.cell(column)) for column in columns)]
        numbers = [[_number(row, column, mark) for column in columns] for row in whole]
    return [row.line for row in whole], np.reshape(numbers, (-1, len(columns))).T


@contextmanager
def _opened(path: Path, names: Names, decimal: str | None, has_gaps: bool) -> Iterator[_Table]:
    """Yields the parsed table. An InputError from parsing or from the `with` block gets the file's name."""
    if is_sheet := path.suffix.lower() == ".xlsx":
        decimal = decimal or "."
        text = "\n".join(read_sheet(path, MAX_TABLE_BYTES, decimal))
    else:
        text = read_text(path, "table", MAX_TABLE_BYTES)
    try:
        yield _parse(text.translate(_TYPOGRAPHY).split("\n"), names, decimal, "\t" * is_sheet, has_gaps)
    except InputError as error:
        raise InputError(f"table {path}, {error}") from None


def _parse(lines: list[str], names: Names, decimal: str | None, separator: str, has_gaps: bool) -> _Table:
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal = {decimal!r} is not a decimal mark; {_SET_DECIMAL}")
    separator = separator or _take_declared_separator(lines) or _detect_separator(lines)
    header, body = _split_header(list(_rows(lines, separator)), tuple(names.values()), separator)
    header = header or _commented_header(lines, body, separator)
    if all(len(row.cells) == 1 for row in body):
        raise body[0].refusal(body[0].cells[0], "stands alone; give a column of times and a column of values")
    if has_gaps:  # a row may end early, as long as it is clear which of its cells are missing
        width = len(header.cells) if header and separator != " " else 0
        body = [
            row._replace(cells=row.cells + [""] * (width - len(row.cells)))
            for row in body
            if len(row.cells) > 1 or not _is_number(row.cells[0])
        ]
    _check_widths(header, body, separator, decimal)
    columns = [_column(header, key, name, default) for default, (key, name) in enumerate(names.items())]
    if columns[0] == columns[1]:
        raise InputError(f"column {columns[0] + 1} is both the time and the value; set both time and value")
    return _Table(body, columns, decimal or _decimal_mark(body, columns, separator))


def _series(body: list[_Row], columns: list[int], mark: str) -> Series:
    times, values = np.array([[_number(row, column, mark) for column in columns] for row in body]).T.copy()
    if len(body) < MIN_ROWS:
        raise InputError(f"row {body[0].line} is the only row of numbers; give at least {MIN_ROWS}")
    for index in np.flatnonzero(times[1:] <= times[:-1])[:1]:
        before, row = body[index], body[index + 1]
        if times[index] == times[index + 1]:
            problem = f"repeats the time of row {before.line}; keep one row for each time"
        else:
            problem = f"is earlier than the time of row {before.line}; sort the rows by time"
        raise row.refusal(row.cell(columns[0]), problem)
    return Series(times, values, np.array([row.line for row in body], dtype=np.int64))


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def _take_declared_separator(lines: list[str]) -> str | None:
    declaration = _SEPARATOR_LINE.fullmatch(lines[0])
    if not declaration or declaration[1] == '"':
        return None
    lines[0] = ""
    return declaration[1]


def _detect_separator(lines: list[str]) -> str:
    """The separator that splits most numbers apart in the last lines with digits. Titles follow no rules."""
    sample = [line for line in lines if re.search(r"\d", line) and not _COMMENT.match(line)]
    sample = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in sample[-_SAMPLED_LINES:]]

    def numbers_set_apart(separator: str) -> int:
        # Spaces and tabs may mix, but beside a tab the space in 1 000 groups digits.
        pattern = r"\s+" if separator == " " else separator
        usable = (line for line in sample if separator != " " or not _GROUPED_BESIDE_TAB.match(line))
        split = ([cell.strip() for cell in re.split(pattern, line) if cell.strip()] for line in usable)
        # In "0, 2" the comma separates, although "0," could pass for a number.
        split = ([cell for cell in cells if separator != " " or not cell.endswith(",")] for cells in split)
        # Capped, or the halves of numbers with decimal commas would outvote the true separator.
        return sum(min(2, sum(map(_is_number, cells))) for cells in split if len(cells) > 1)

    # A tie goes to the first, and a space comes before a comma for the sake of "0,5 1,5 2,5".
    return max(";\t ,", key=numbers_set_apart)


def _rows(lines: list[str], separator: str) -> Iterator[_Row]:
    numbered = enumerate(lines, start=1)
    for number, line in numbered:
        if _COMMENT.match(line):
            continue
        if line.count('"') % 2:
            # A quoted name or note may span lines, but a stray quote must not swallow numbers.
            ahead = lines[number : number + _WRAPPED_LINES]
            span = next((count for count, text in enumerate(ahead, start=1) if '"' in text), 0)
            quoted = separator.join(ahead[:span]).partition('"')[0].split(separator)
            if span and ahead[span - 1].count('"') % 2 and not any(_is_number(c.strip()) for c in quoted):
                line = " ".join([line, *(next(numbered)[1] for _ in range(span))])
        row = _split(number, line, separator)
        if row.cells:
            yield row


def _split(number: int, line: str, separator: str) -> _Row:
    if "#" in line and '"' not in line:
        line = re.sub(r"(?<=\d) +# .*", "", line)
    if separator == " ":
        # A non-breaking space inside 1 000 groups digits; elsewhere it separates like any space.
        line = re.sub(r"\t|(?<!\d)\xa0|\xa0(?!\d{3}(?!\d))", " ", line).strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=separator != "\t"), [])
    except csv.Error:
        raise _Row(number, [], 0).refusal(line, "is too long for a cell; save the table as CSV") from None
    cells = [cell.replace("\xa0", " ").strip() for cell in cells]
    if separator == " " and not _STARTS_WITH_NUMBER.match(line) and '"' not in line:
        cells = re.findall(r"[^\s(\[]\S*(?: [(\[][^)\]]*[)\]])?|\S+", line)  # "time (s)" is one name
    raw_width = len(cells)
    while cells and not cells[-1]:
        cells.pop()
    return _Row(number, cells, raw_width)


def _key(name: str) -> str:
    return " ".join(name.translate(_TYPOGRAPHY).casefold().split())


def _could_be_data(row: _Row) -> bool:
    first = row.cells[0]
    if _STARTS_WITH_NUMBER.match(first) or all(map(_MISSING.fullmatch, row.cells)):
        return True
    if len(row.cells) == 1:  # perhaps a data row with another separator
        return bool(re.fullmatch(r"\S{0,4}[;,\s]+[-+\d.,]+", first)) and not first[:3].isalpha()
    return any(map(_is_number, row.cells)) or bool(first and first != "-" and _MISSING.fullmatch(first))


def _split_header(
    rows: list[_Row], names: tuple[str | None, ...], separator: str
) -> tuple[_Row | None, list[_Row]]:
    """The header row (or None) and the data rows. A doubtful row counts as data, and so is never skipped."""
    counts = (sum(map(_is_number, row.cells)) for row in rows)
    start = next((index for index, count in enumerate(counts) if count > 1), None)
    if start is None:
        start = next((index for index, row in enumerate(rows) if _could_be_data(row)), None)
    if start is None:
        raise InputError("no rows of numbers; give a column of times and a column of values")
    wanted = {_key(name) for name in names if name is not None}
    above = [index for index in range(start) if len(rows[index].cells) > 1]
    worded = above if all(map(_is_number, rows[start].cells)) else [*above, start]
    named = [index for index in worded if wanted and wanted <= set(map(_key, rows[index].cells))]
    candidates = named or [index for index in above if not _could_be_data(rows[index])]
    if not candidates:
        return None, rows[next(index for index, row in enumerate(rows) if _could_be_data(row)) :]
    at = candidates[-1]
    if not named and at - 1 in candidates and not _TIME_NAME.match(rows[at].cells[0]):
        upper = rows[at - 1]
        stacked = upper.line + 1 == rows[at].line and len(upper.cells) == len(rows[at].cells)
        if stacked or _TIME_NAME.match(upper.cells[0]):
            at -= 1
    for row in rows[:at]:
        if _is_number(row.cells[0]) and len(row.cells) == len(rows[start].cells):
            problem = "may be damaged data; correct it, or put # before it"
            raise row.refusal(separator.join(row.cells), problem)
    body = rows[at + 1 :]
    if body and _is_units(body[0], body[1:2]):
        body = body[1:]
    if not body:
        raise InputError(f"no rows of numbers under the header in row {rows[at].line}; add the data")
    return rows[at], body


def _is_units(row: _Row, below: list[_Row]) -> bool:
    if _STARTS_WITH_NUMBER.match(row.cells[0]):
        return False
    numbers = set(filter(_is_number, row.cells))
    if not numbers:
        is_gap = all(map(_MISSING.fullmatch, row.cells)) and set(row.cells) - {"-", ""}
        return not is_gap and any(map(_TIME_UNIT.fullmatch, row.cells))
    # 1 is the unit of a pure number. A unit of time above a number tells such a row from data.
    return numbers == {"1"} and any(
        cell != "-" and _TIME_UNIT.fullmatch(cell) and _is_number(data.cell(column))
        for data in below
        for column, cell in enumerate(row.cells)
    )


def _commented_header(lines: list[str], body: list[_Row], separator: str) -> _Row | None:
    """The column names from a comment just above the data, as NumPy and gnuplot write them; or None."""
    number = body[0].line - 1
    if number and _COMMENT.match(lines[number - 1]):
        row = _split(number, lines[number - 1].lstrip("#%/ \t"), separator)
        if len(row.cells) == len(body[0].cells) and not _could_be_data(row):
            return row
    return None


def _check_widths(header: _Row | None, body: list[_Row], separator: str, decimal: str | None) -> None:
    fix = "give every row the same columns"
    if separator == ",":
        fix += ", and write decimals with points or separate the columns with semicolons"
    # Words in a space-separated header may be a title, or names with spaces in them.
    loose = header is not None and separator == " " and len(header.cells) > len(body[0].cells)
    model = body[0] if header is None or loose else header
    width = len(model.cells)
    same_raw_width = all(row.raw_width == body[0].raw_width for row in body)
    for row in body:
        too_short = len(row.cells) < width and not (same_raw_width and row.raw_width >= width)
        if len(row.cells) > width or too_short:
            odd, other = (model, row) if width == 1 else (row, model)
            problem = f"fills {len(odd.cells)} column(s) but row {other.line} fills {len(other.cells)}; {fix}"
            raise odd.refusal(separator.join(odd.cells), problem)
    if loose and header is not None:
        header.cells.clear()
    splittable = separator == "," and header is None and width > 2 and decimal != "."
    if splittable and not any(re.search("[.,]", cell) for row in body for cell in row.cells):
        problem = 'may hold decimal commas; separate columns with semicolons, or set decimal = "." if not'
        raise model.refusal(",".join(model.cells), problem)


def _column(header: _Row | None, key: str, name: str | None, default: int) -> int:
    if name is None:
        if header and header.cells[2:] and not header.cells[0]:
            problem = f"starts with an unnamed column, perhaps row numbers; set {key} to a column's name"
            raise header.refusal(",".join(header.cells), problem)
        if header and key == "time":
            _check_time_is_first(header)
        return default
    if header is None or not header.cells:
        raise InputError(f"no header with one name per column to find {name!r} in; add one, or remove {key}")
    matches = [index for index, cell in enumerate(header.cells) if _key(cell) == _key(name)]
    if len(matches) > 1:  # t for time beside T for temperature
        matches = [index for index in matches if header.cells[index] == name.strip()] or matches
    if len(matches) > 1:
        raise header.refusal(name, f"names {len(matches)} columns; rename all but one")
    if not matches:
        known = [" ".join(cell.split()) for cell in header.cells if cell]
        raise header.refusal(name, f"is not a column; {suggestion(name, known)}")
    return matches[0]


def _check_time_is_first(header: _Row) -> None:
    first, *others = header.cells or [""]
    named = next(filter(_ONLY_TIME.fullmatch, others), None)
    if named and not (_TIME_NAME.match(first) or _TIME_UNIT.fullmatch(first)):
        problem = f'is not the first column; set time = "{named}" and value to a column\'s name'
        raise header.refusal(named, f'{problem}, or time = "{first}" if that is meant')


def _decimal_mark(body: list[_Row], columns: list[int], separator: str) -> str:
    """The decimal mark that the cells imply. 0,5 and 1.234,5 settle it; 1,234 alone raises InputError."""
    settled: dict[str, tuple[_Row, str]] = {}
    doubtful: dict[str, tuple[_Row, str]] = {}
    grouped = False
    for row in body:
        for cell in map(row.cell, columns):
            readings = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(readings) > 1 and re.search("[eEdD]", cell):  # nobody groups the digits before an exponent
                readings = [mark for mark in readings if mark in cell]
            if len(readings) == 1:
                settled.setdefault(readings[0], (row, cell))
                grouped = grouped or ("," if readings[0] == "." else ".") in cell
            elif readings and ("." in cell or "," in cell):
                doubtful.setdefault("." if "." in cell else ",", (row, cell))
    if len(settled) > 1:
        (first_row, first), (row, cell) = settled.values()
        problem = f"has another decimal mark than {first[:_SHOWN_CHARACTERS]!r} in row {first_row.line}"
        raise row.refusal(cell, f"{problem}; use one mark throughout")
    mark = next(iter(settled), "." if separator == "," else None)
    for shown, (row, cell) in doubtful.items():
        if shown != mark and not grouped:
            raise row.refusal(cell, f"may have a decimal or a thousands mark; {_SET_DECIMAL}")
    return mark or "."


def _number(row: _Row, column: int, mark: str) -> float:
    cell = row.cell(column)
    if _NUMBER[mark].fullmatch(cell):
        number = float(cell.translate(_TO_PYTHON[mark]))
        if math.isfinite(number):
            return number
        problem = "is not finite in double precision; correct it"
    elif _is_number(cell):
        problem = f'does not fit decimal = "{mark}"; correct the number or the key'
    elif _MISSING.fullmatch(cell):
        problem = "is missing or not finite; fill it in or delete the row"
    elif _DATE.match(cell):
        problem = "is a date or a clock time; give the time elapsed as a plain number"
    else:
        problem = "is not a number; correct it, or put # before the row to skip it"
    raise row.refusal(cell, f"in column {column + 1} {problem}")
