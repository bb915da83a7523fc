"""Reads the first sheet of an .xlsx file as the lines of a table."""

import warnings
import zipfile
from io import BytesIO
from pathlib import Path
from typing import Any

from app.errors import InputError
from app.files.text import read_bytes

# The XML inside is this many times as long as the same table in text.
_VERBOSITY = 10
_MOST_COLUMNS = 1000


def read_sheet(path: Path, max_bytes: int, decimal: str) -> list[str]:
    """The first sheet as a line per row, with tabs between cells. Formulas give their saved values."""
    import openpyxl

    content = BytesIO(read_bytes(path, "table", max_bytes))
    try:
        if sum(part.file_size for part in zipfile.ZipFile(content).infolist()) > _VERBOSITY * max_bytes:
            raise InputError(
                f"table {path} is too large once unpacked; save the columns that you need as CSV"
            )
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            sheet = openpyxl.load_workbook(content, read_only=True, data_only=True).worksheets[0]
            sheet.reset_dimensions()  # some programs write wrong ones
            cells = sheet.iter_rows(values_only=True)
            rows = [[_text(cell, decimal) for cell in row[:_MOST_COLUMNS]] for row in cells]
    except InputError:
        raise
    except Exception as error:  # the library raises whatever its parsers do
        raise InputError(f"table {path} is not a readable .xlsx file; save it again, or as CSV") from error
    width = max(map(len, rows), default=0)
    return ["\t".join(row + [""] * (width - len(row))) for row in rows] or [""]


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        return repr(cell).replace(".", decimal)
    return "" if cell is None else " ".join(str(cell).replace('"', "'").split())
