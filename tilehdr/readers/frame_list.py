"""CSV files that list frames, with the columns file and exposure."""

import csv
import difflib
import io
import re
import unicodedata
from dataclasses import dataclass
from itertools import product
from pathlib import PureWindowsPath

from tilehdr.errors import InputError
from tilehdr.formats import quantities
from tilehdr.formats.text import guess_encoding, plain_key, read_text
from tilehdr.sensor.frame import Warn
from tilehdr.storage import sources

_COLUMNS = {
    "file": ("file", "files", "filename", "path", "filepath", "sourcefile", "image"),
    "exposure": ("exposure", "exposures", "exposuretime", "shutter", "shutterspeed", "seconds", "ev"),
    "iso": ("iso",),
    "f_number": ("fnumber", "aperture", "fstop"),
    "pattern": ("pattern", "cfa"),
    "black": ("black", "blacklevel"),
    "white": ("white", "whitelevel"),
}
_COLUMN_OF = {spelling: column for column, spellings in _COLUMNS.items() for spelling in spellings}
_HEADER_WITHIN = 30  # lines
_UNKNOWN = ("-", "n/a", "nan", "inf", "undef")  # what ExifTool and spreadsheets write for a manual lens


@dataclass(frozen=True)
class Entry:
    """A file, and what the user says about it."""

    source: str
    exposure: quantities.Exposure | None = None
    iso: float | None = None
    f_number: float | None = None
    pattern: str | None = None
    black: tuple[float, ...] = ()
    white: tuple[float, ...] = ()


def is_frame_list(source: str) -> bool:
    """Whether a file starts as a table of text does, whatever its name."""
    if sources.is_zarr(source):
        return False
    with sources.open_source(source) as file, sources.reading(source):
        start = file.read(512)
    text = start.decode(guess_encoding(start), errors="replace")
    is_binary = re.search(r"[\0-\x08\x0e-\x19]", text.rstrip("\0"))
    if is_binary or text.lstrip("\ufeff \n").startswith("<"):  # an XMP sidecar speaks of files too
        return False
    return source.lower().endswith((".csv", ".tsv")) or re.search("file|path", text, re.IGNORECASE) is not None


def read_frame_list(source: str, warn: Warn) -> list[Entry]:
    """The listed files, which are named relative to the list."""
    # A wrong guess of the code page cannot pass unseen: it gives the name of no file.
    header, rows = _table(source, read_text(source, fallback="cp1252"))
    columns = _columns(source, header, warn)
    unit = ""
    if "exposure" in columns:
        index = columns["exposure"]
        unit = _heading(header[index])[1] or quantities.implied_unit(row[index] for _, row in rows if row[index:])
    width = max(index for index, cell in enumerate(header) if cell) + 1
    entries = []
    for line, row in rows:
        cells = {column: row[index] for column, index in columns.items() if index < len(row) and row[index]}
        try:
            if any(row[width:]):
                raise InputError("more cells than the header has. Put quotes round a value that holds a comma.")
            entries.append(_entry(sources.parent(source), cells, unit))
        except InputError as error:
            raise InputError(f"{source}, line {line}: {error}") from error
    if not entries:
        raise InputError(f"{source}: lists no frames. Add a row for each file below the header.")
    return entries


def _heading(cell: str) -> tuple[str | None, str]:
    """The column that a heading such as "Exposure (ms)" names, and its unit."""
    match = re.fullmatch(r"(.+?)[ _(\[]+(s|sec|seconds|ms|us|μs|ev|stops)[)\]]?", cell.casefold()[:80])
    name, unit = match.groups() if match else (cell, "ev" if plain_key(cell) == "ev" else "")
    return _COLUMN_OF.get(plain_key(name)), unit


def _table(source: str, text: str) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header and the numbered rows below it. The delimiter is the one that shows the most known columns."""
    lines = text.split("\n")
    try:
        candidates = product(range(min(len(lines), _HEADER_WITHIN)), ",;\t|")
        skipped, delimiter = max(candidates, key=lambda place: _likeness_to_header(lines[place[0]], place[1]))
        if not _likeness_to_header(lines[skipped], delimiter):
            raise InputError(f"{source}: no column is headed 'file'. Start the list with the line: file,exposure")
        reader = csv.reader(io.StringIO("\n".join(lines[skipped:])), delimiter=delimiter, skipinitialspace=True)
        rows = [(skipped + reader.line_num, [cell.strip(" \t\xa0\u200b") for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{source}: not a CSV file ({error}). Save it again as CSV.") from error
    header = rows[0][1]
    return header, [(line, row) for line, row in rows[1:] if any(row) and row != header and not _is_comment(row)]


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith("#") and (row[0].startswith("# ") or not any(row[1:]))


def _likeness_to_header(line: str, delimiter: str) -> int:
    """Higher the more known columns a line names, and 0 without the column of files."""
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    columns = {_heading(cell.strip())[0] for cell in cells} - {None}
    # A title such as "Files" has one cell; with a misspelt second column the real header still beats it.
    return 2 * len(columns) + (len(cells) > 1) if "file" in columns else 0


def _columns(source: str, header: list[str], warn: Warn) -> dict[str, int]:
    columns: dict[str, int] = {}
    for index, cell in enumerate(header):
        column = _heading(cell)[0]
        if column in columns:
            raise InputError(f"{source}: both {header[columns[column]]!r} and {cell!r} give the {column}. Keep one.")
        if column:
            columns[column] = index
    for cell in header:
        if cell and not _heading(cell)[0]:
            near = difflib.get_close_matches(plain_key(cell)[:80], _COLUMN_OF, n=1, cutoff=0.8)
            if near and _COLUMN_OF[near[0]] not in columns:
                raise InputError(f"{source}: unknown column {cell!r}. Did you mean {_COLUMN_OF[near[0]]!r}?")
            warn(f"{source}: the column {cell[:40]!r} is not used. Known columns: {', '.join(_COLUMNS)}.")
    return columns


def _entry(folder: str, cells: dict[str, str], unit: str) -> Entry:
    if "file" not in cells:
        raise InputError("no file is named. Fill in the cell or remove the row.")
    return Entry(
        locate(folder, cells["file"]),
        quantities.parse_exposure(cells["exposure"].lstrip("'"), unit) if "exposure" in cells else None,
        _setting(quantities.ungrouped(cells.get("iso", "")), "The ISO"),
        _setting(cells.get("f_number"), "The f-number"),
        quantities.parse_pattern(cells["pattern"]) if "pattern" in cells else None,
        quantities.parse_levels(cells["black"].split(), "black") if "black" in cells else (),
        quantities.parse_levels(cells["white"].split(), "white") if "white" in cells else (),
    )


def _setting(cell: str | None, name: str) -> float | None:
    """A number that may be written "ISO 100" or "f/5.6". Zero means unknown, as it does in EXIF."""
    if not cell or cell.casefold() in _UNKNOWN:
        return None
    number = quantities.parse_number(re.sub(r"(?i)^(iso|f/?)", "", cell), name)
    return number if number > 0 else None


def locate(folder: str, name: str) -> str:
    """Find a file that a list in `folder` names, though the list was written on another system."""
    if sources.is_url(name):
        return name
    forward = name.replace("\\", "/")
    spellings = [name, forward, *(unicodedata.normalize(form, forward) for form in ("NFC", "NFD"))]
    if PureWindowsPath(name).drive:  # the list has moved here with its frames
        spellings.append(sources.base_name(name))
    paths = [sources.join(folder, spelling) for spelling in dict.fromkeys(spellings)]
    return paths[0] if len(paths) == 1 else next(filter(sources.exists, paths), sources.join(folder, forward))
