"""The blocks of Magic Lantern's MLV files, across all the parts of a recording. Reads no pixels."""

import re
import struct
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import BinaryIO, NamedTuple

from tilehdr.errors import InputError
from tilehdr.storage.paths import children
from tilehdr.storage.sources import base_name, damaged, exists, is_web, join, open_source, parent, reading, size_of

_BLOCK = struct.Struct("<4sIQ")  # type, size and microseconds
_FILE = struct.Struct("<4sI8xQHH4xH10xII")
_FRAME_HEADERS = {b"VIDF": 32, b"AUDF": 24}  # bytes, of which the last four count the padding that follows
_DESCRIBING = (b"RAWI", b"RAWC", b"WAVI", b"EXPO", b"LENS", b"IDNT", b"WBAL", b"RTCI", b"DISO")
_LONGEST_HEADER = 256
_SEARCHED = 2**20  # bytes at once


class FileHeader(NamedTuple):
    mark: bytes
    size: int
    guid: int  # the same in all parts
    part: int
    parts: int  # 0 unless the recording ended well
    video_class: int
    frames: int  # in so many seconds
    seconds: int


class Payload(NamedTuple):
    """Where a frame or a piece of sound lies."""

    microseconds: int
    number: int
    source: str
    offset: int
    size: int

    def read(self) -> bytes:
        with open_source(self.source) as file, reading(self.source):
            file.seek(self.offset)
            return file.read(self.size)


@dataclass
class Blocks:
    """Lists are in order of time."""

    header: FileHeader
    frames: list[Payload] = field(default_factory=list)
    sound: list[Payload] = field(default_factory=list)
    # By type: the microseconds and the content of each block.
    describing: dict[bytes, list[tuple[int, bytes]]] = field(default_factory=lambda: defaultdict(list))
    warnings: list[str] = field(default_factory=list)

    def first(self, kind: bytes, layout: str) -> tuple | None:
        """The fields of the earliest block of a type."""
        found = self.describing.get(kind)
        return struct.unpack_from(layout, found[0][1]) if found else None


def first_part(source: str) -> str:
    """The .MLV that an .M00 continues, or else the file itself."""
    if match := re.fullmatch(r"(.*\.)[Mm]\d\d", source):
        return next(filter(exists, (f"{match[1]}MLV", f"{match[1]}mlv")), source)
    return source


def later_parts(source: str) -> dict[int, str]:
    """The files .M00, .M01 and so on beside an .MLV, by their numbers."""
    stem, _, suffix = source.rpartition(".")
    if suffix.lower() != "mlv":
        return {}
    if is_web(source):  # A web server lists no folders.
        found: dict[int, str] = {}
        while len(found) < 100 and exists(name := f"{stem}.M{len(found):02}"):
            found[len(found)] = name
        return found
    pattern = re.compile(rf"{re.escape(base_name(stem))}\.[Mm](\d\d)")
    matches = filter(None, map(pattern.fullmatch, children(parent(source))))
    return dict(sorted((int(match[1]), join(parent(source), match[0])) for match in matches))


def read_blocks(source: str) -> Blocks:
    header = _file_header(source)
    if header is None:
        raise damaged(source, "its header is cut off")
    if header.part and re.search(r"\.[Mm]\d\d$", source):
        raise InputError(f"{source}: continues a recording whose .MLV is missing. Copy that into the same folder.")
    blocks, later = Blocks(header), later_parts(source)
    _scan(source, blocks)
    for number in range(min(max(header.parts - 1, max(later, default=-1) + 1), 100)):
        name = later.get(number, f"{source.rpartition('.')[0]}.M{number:02}")
        if number not in later:
            blocks.warnings.append(f"{name} is missing, and its frames with it. Copy it into the same folder.")
        elif (own := _file_header(name)) and own.guid == header.guid:
            _scan(name, blocks)
        else:
            blocks.warnings.append(f"{name} is left out: it is damaged, or part of another recording.")
    blocks.frames.sort()
    blocks.sound.sort()
    for each in blocks.describing.values():
        each.sort(key=lambda block: block[0])
    return blocks


def _file_header(source: str) -> FileHeader | None:
    with open_source(source) as file, reading(source):
        data = file.read(_FILE.size)
    return FileHeader(*_FILE.unpack(data)) if len(data) == _FILE.size and data.startswith(b"MLVI") else None


def _scan(source: str, blocks: Blocks) -> None:
    with open_source(source) as file, reading(source):
        for offset, start in _walk(source, file, blocks.warnings):
            kind, size, microseconds = _BLOCK.unpack_from(start)
            if length := _FRAME_HEADERS.get(kind):
                number, padding = (int.from_bytes(start[at : at + 4], "little") for at in (_BLOCK.size, length - 4))
                skipped = min(length + padding, size)
                payload = Payload(microseconds, number, source, offset + skipped, size - skipped)
                (blocks.frames if kind == b"VIDF" else blocks.sound).append(payload)
            elif kind in _DESCRIBING:  # Older recorders write shorter blocks.
                blocks.describing[kind].append((microseconds, start[_BLOCK.size : size].ljust(_LONGEST_HEADER, b"\0")))


def _walk(source: str, file: BinaryIO, warnings: list[str]) -> Iterator[tuple[int, bytes]]:
    """The offset and the first bytes of each whole block. After damage it goes on from the next frame."""
    end, offset, frames, is_lost = size_of(file), 0, 0, False
    while offset < end:
        file.seek(offset)
        start = file.read(_LONGEST_HEADER)
        kind, size, _ = _BLOCK.unpack_from(start.ljust(_BLOCK.size, b"\0"))
        if kind.isalnum() and _BLOCK.size <= size <= end - offset:
            if is_lost:
                warnings.append(f"{source} is damaged after its first {frames} frames. What was there is left out.")
            yield offset, start
            offset, frames, is_lost = offset + size, frames + (kind == b"VIDF"), False
        else:
            offset, is_lost = _next_frame(file, offset + 1, end), True
    if is_lost:
        warnings.append(f"{source} is cut off. Its {frames} whole frames are used.")


def _next_frame(file: BinaryIO, offset: int, end: int) -> int:
    for start in range(offset, end, _SEARCHED):
        file.seek(start)
        if (place := file.read(_SEARCHED + 3).find(b"VIDF")) >= 0:
            return start + place
    return end
