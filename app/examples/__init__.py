"""The example case files that ship with the package. The first line of each describes its problem."""

import json
import re
from pathlib import Path


def example_files() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}


def portable_text(path: Path) -> str:
    """The text of a case file with absolute paths to its mesh and tables, so that a copy runs anywhere."""

    def absolute(found: re.Match[str]) -> str:
        return "file = " + json.dumps(str(path.parent / found[1]), ensure_ascii=False)

    return re.sub(r'^file = "(.*?)"', absolute, path.read_text("utf-8"), flags=re.MULTILINE)
