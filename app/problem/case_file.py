"""Reads a TOML case file or a built-in example, with hints on common mistakes of syntax."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from app.errors import InputError, suggestion
from app.examples import example_files
from app.files.text import read_text
from app.problem import limits
from app.problem.overrides import with_overrides
from app.problem.problem import Problem

# Outside strings and comments: what word processors put in place of a minus sign or a space.
_STRING_OR_PASTED = re.compile(
    r'''"""(?:\\.|[^\\])*?"""|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*|[−–\xa0]''', re.S
)
_PLAIN = {"−": "-", "–": "-", "\xa0": " "}
# For a line that is not valid TOML. The first match holds.
_REMEDIES = (
    ("[“”‘’„]", 'replace the typographic quotes with straight ones (")'),
    ("^```", "remove the lines with ```"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"^[\w.]+\s*:", "write key = value"),
    (r"=\s*-?\d+,\d", "write decimals with a point"),
    (r"\\", "write paths with / or in single quotes"),
)


def read_case(case: str | Path, overrides: Mapping[str, Any] | None = None) -> Problem:
    """Reads and checks the problem in a case file or a built-in example. Bad input raises InputError.

    Args:
        case: The name of an example, or the path of a TOML file, from whose folder its own paths start.
        overrides: Values that replace the case's, by dotted key, as in `{"solver.tolerance": 1e-6}`.
    """
    tables, path = read_tables(case)
    return Problem.from_tables(with_overrides(tables, overrides or {}), path.parent, path.stem, path)


def read_tables(case: str | Path) -> tuple[dict[str, Any], Path]:
    """The unchecked tables of a case file or example, and the absolute path of that file."""
    path, examples = Path(case), example_files()
    if str(case) in examples and not path.is_file():
        path = examples[str(case)]
    elif not path.suffix and len(path.parts) == 1 and len(path.name) < 200 and not path.exists():
        raise InputError(f"{str(case)!r} is neither a file nor an example; {suggestion(str(case), examples)}")
    text = read_text(path, "case file", limits.CASE_FILE_BYTES)
    text = _STRING_OR_PASTED.sub(lambda found: _PLAIN.get(found[0], found[0]), text)
    try:
        return tomllib.loads(text), path.absolute()
    except RecursionError:
        raise InputError(f"{path}: nested too deeply; check its brackets") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}; {_hint(text, str(error))}") from None


def _hint(text: str, error: str) -> str:
    found = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
    general = "put formulas and words in quotes, write .5 as 0.5, and close each bracket"
    if "twice" in error or "overwrite" in error:
        general = "give each key and table once, and head each boundary entry with [[boundary]],"
    remedy = next((remedy for pattern, remedy in _REMEDIES if re.search(pattern, line)), general)
    return f"{remedy} in {line[:60]!r}" if line else remedy
