"""Text files as editors and spreadsheets save them, and TOML job files."""

import codecs
import difflib
import re
import tomllib
from collections.abc import Iterable
from os import PathLike
from typing import Any

from tilehdr.errors import InputError
from tilehdr.formats.limits import MAX_TEXT_BYTES
from tilehdr.storage.sources import open_source, reading

# UTF-32's marks start like UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ESCAPED = r'"(?:[^"\\\n]|\\["\\]|\\u[0-9a-fA-F]{4})*+"(?=[ \t]*(?:[,\]}#=.]|$))'  # as TOML asks
_INTACT = rf"'[^'\n]*'|#.*|{_ESCAPED}"  # literal strings, comments, and strings that are valid as they stand
_TOKEN = re.compile(rf'{_INTACT}|(?P<path>"[^"\n]*")|(?P<space>[\xa0\u2009\u202f\u3000])', re.MULTILINE)


def guess_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:200:2].count(0), data[1:200:2].count(0)
    if max(even, odd) > min(len(data), 200) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def read_text(source: str, fallback: str | None = None) -> str:
    """Decode Unicode in any form, or else the code page `fallback`. Lines come back ending in "\\n"."""
    with open_source(source) as file, reading(source):
        data = file.read(MAX_TEXT_BYTES + 1)
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{source}: larger than {MAX_TEXT_BYTES // 2**20} MiB, the limit for a text file. Split it.")
    try:
        text = data.decode(guess_encoding(data))
    except UnicodeDecodeError as error:
        if fallback is None:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"{source}, line {line}: the text is not Unicode. Save the file as UTF-8.") from error
        text = data.decode(fallback, errors="replace")
    return re.sub(r"\r+\n?", "\n", text.replace("\ufeff", "").rstrip("\x1a\0"))


def _as_meant(match: re.Match[str]) -> str:
    """Make a Windows path in double quotes mean what was typed: "C:\\new\\table" holds no newline and no tab."""
    if match["space"]:  # from a word processor or a web page
        return " "
    return match["path"].replace("\\", "\\\\") if match["path"] else match[0]


def read_toml(path: str | PathLike[str]) -> dict[str, Any]:
    source = str(path)
    try:
        return tomllib.loads(_TOKEN.sub(_as_meant, read_text(source)))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{source}: not valid TOML: {error}. Write one `key = value` a line, with text in straight quotes."
        ) from error


def plain_key(key: str) -> str:
    """A key or column name without regard to case, spaces, hyphens and underscores."""
    return re.sub(r"[\W_]", "", key.casefold())


def match_key(key: str, known: Iterable[str], where: str) -> str:
    """The known key that `key` spells, or an error that suggests the nearest."""
    spellings = {plain_key(name): name for name in known}
    if plain_key(key) in spellings:
        return spellings[plain_key(key)]
    near = difflib.get_close_matches(plain_key(key), spellings, n=1)
    remedy = f"Did you mean {spellings[near[0]]!r}?" if near else f"Use one of: {', '.join(spellings.values())}."
    raise InputError(f"{where}: unknown key {key[:40]!r}. {remedy}")
