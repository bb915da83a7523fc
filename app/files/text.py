"""Reads a user's text file, whichever editor or spreadsheet saved it."""

import re
import stat
from pathlib import Path

from app.errors import InputError

# UTF-32 comes first: its little-endian byte order mark starts with UTF-16's.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_SPREADSHEET_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")
_DOS_END_OF_FILE = "\x1a"


def read_text(path: Path, what: str, max_bytes: int) -> str:
    """The file's text in any common encoding, with \\n newlines. `what` names the file in an InputError."""
    content = read_bytes(path, what, max_bytes)
    if content.startswith(_SPREADSHEET_SIGNATURES):
        raise InputError(f"{what} {path} is a spreadsheet or an archive, not text; save it as text or CSV")
    text = _decode(content)
    if text is not None:
        text = text.lstrip("\ufeff").removesuffix(_DOS_END_OF_FILE)
    if text is None or _CONTROL_CHARACTER.search(text):
        raise InputError(f"{what} {path} is binary or damaged, not text; save it as UTF-8 text")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: Path, what: str, max_bytes: int) -> bytes:
    try:
        # Checked before opening, because opening a pipe waits for a writer.
        mode = path.stat().st_mode
        content = None
        if stat.S_ISREG(mode):
            with path.open("rb") as file:
                content = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{what} {path} does not exist; check the path") from None
    except OSError as error:
        raise InputError(f"{what} {path} cannot be read ({error.strerror}); check the path") from None
    except ValueError:
        raise InputError(f"{what} {str(path)!r} is not a valid file name; check the path") from None
    if content is None:
        kind = "a folder" if stat.S_ISDIR(mode) else "not a regular file"
        raise InputError(f"{what} {path} is {kind}; give the path of a text file")
    if len(content) > max_bytes:
        limit = f"{max_bytes / 2**20:g} MiB" if max_bytes >= 2**20 else f"{max_bytes} bytes"
        raise InputError(f"{what} {path} is larger than the limit of {limit}; use a smaller file")
    return content


def _decode(content: bytes) -> str | None:
    for encoding in (*_WIDE_ENCODINGS, "utf-8"):
        if content.startswith("\ufeff".encode(encoding)):
            return _decode_as(content, encoding)
    if b"\0" in content:
        # The wrong width or byte order often decodes too, but not to mostly ASCII.
        for encoding in _WIDE_ENCODINGS:
            text = _decode_as(content, encoding)
            if text and 2 * len(text.encode("ascii", "ignore")) > len(text):
                return text
        return None
    return _decode_as(content, "utf-8") or _decode_as(content, "cp1252") or content.decode("latin-1")


def _decode_as(content: bytes, encoding: str) -> str | None:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        return None
