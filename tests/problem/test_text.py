import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.errors import InputError
from app.files.text import read_text

TEXT = "# Température, µg – €\nalpha = 0.4\n"
WIDE = ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "case.toml"

    def read_bytes(content, max_bytes=1000):
        path.write_bytes(content)
        return read_text(path, "case file", max_bytes)

    return read_bytes


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", *WIDE])
def test_unicode_with_and_without_a_mark(read, encoding, mark, newline):
    assert read((mark + TEXT.replace("\n", newline)).encode(encoding)) == TEXT


def test_legacy_code_pages(read):
    assert read(TEXT.encode("cp1252")) == TEXT
    assert read(b"\x81\xe9") == "\x81é"


def test_empty_file_and_dos_ending(read):
    assert read(b"") == ""
    assert read(b"a\r\n\x1a") == "a\n"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"PK\x03\x04rest", "spreadsheet"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (bytes(64), "binary"),
        (TEXT.encode("utf-16")[:-1], "damaged"),
    ],
)
def test_what_is_not_text(read, content, cause):
    with pytest.raises(InputError, match=f"case file .*case.toml .*{cause}"):
        read(content)


def test_size_limit(read):
    assert read(b"abcd", max_bytes=4) == "abcd"
    with pytest.raises(InputError, match="limit of 4 bytes"):
        read(b"abcde", max_bytes=4)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("absent", "does not exist"),
        (".", "a folder"),
        ("pipe", "not a regular file"),
        ("loop", "cannot be read"),
        ("a\0b", "not a valid file name"),
    ],
)
def test_what_is_not_a_file(tmp_path, name, cause):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / name, "case file", 100)


@settings(derandomize=True, deadline=None, database=None)
@given(st.binary())
def test_any_bytes_give_text_or_an_input_error(read, content):
    try:
        assert not {"\r", "\0"} & set(read(content))
    except InputError as error:
        assert len(str(error).splitlines()) == 1
