"""The header of a HEIF or AVIF file (ISO/IEC 23008-12). The decoders' bindings tell too little of it."""

import io
import struct
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

from tilehdr.formats.limits import MAX_TAG_BYTES
from tilehdr.storage.sources import damaged, size_of

_MOST_HEADER_BYTES = 16 * MAX_TAG_BYTES


class HeifBox(NamedTuple):
    name: bytes
    data: bytes
    offset: int  # of the data in the file


@dataclass(frozen=True)
class Header:
    properties: list[HeifBox]  # of the main picture, in their order, and then those of its first tile
    exif: bytes
    xmp: bytes
    has_alpha: bool

    def first(self, name: bytes, start: bytes | tuple[bytes, ...] = b"") -> bytes:
        """The data of the first property with this name that starts so; nothing if there is none."""
        return next((box.data for box in self.properties if box.name == name and box.data.startswith(start)), b"")


def read_header(source: str, file: BinaryIO) -> Header:
    size = size_of(file)
    meta = next((box for box in _boxes(file, size, 0, wanted=b"meta")), None)
    if meta is None:
        raise damaged(source, "it lists no picture")
    parts = {box.name: box for box in _inside(meta, 4)}
    main = int.from_bytes(parts[b"pitm"].data[4:])
    places = _places(parts[b"iloc"].data, parts[b"idat"].offset if b"idat" in parts else 0)
    if any(start + length > size for pieces in places.values() for start, length in pieces):
        raise damaged(source, "its end is missing")
    properties, links = _properties(parts[b"iprp"]), list(_links(parts.get(b"iref")))
    tiles = [item for name, origin, item in links if (name, origin) == (b"dimg", main)]
    about_main = {origin for _, origin, item in links if item == main}
    about_others = {origin for _, origin, _ in links} - about_main

    def content(kind: bytes) -> bytes:
        item = next((item for item, own in _kinds(parts[b"iinf"]) if kind in own and item not in about_others), -1)
        return b"".join(_read(file, start, min(length, MAX_TAG_BYTES)) for start, length in places.get(item, [])[:16])

    exif = content(b"Exif")
    roles = [box.data for item in about_main for box in properties[item] if box.name == b"auxC"]
    inherited = [box for box in properties[tiles[0]] if box.name in (b"hvcC", b"av1C", b"colr")] if tiles else []
    return Header(
        properties[main] + inherited,
        exif[4 + int.from_bytes(exif[:4]) :],
        content(b"application/rdf+xml"),
        has_alpha=any(b":alpha" in role or b":auxid:1" in role for role in roles),
    )


def _read(file: BinaryIO, start: int, length: int) -> bytes:
    file.seek(start)
    return file.read(length)


def _boxes(file: BinaryIO, size: int, offset: int, wanted: bytes | None = None) -> Iterator[HeifBox]:
    place = 0
    while place + 8 <= size:
        length, name = struct.unpack(">I4s", _read(file, place, 8))
        head, length = (16, int.from_bytes(file.read(8))) if length == 1 else (8, length or size - place)
        if length < head:
            return
        if wanted in (None, name):
            yield HeifBox(name, file.read(min(length - head, _MOST_HEADER_BYTES)), offset + place + head)
        place += length


def _inside(box: HeifBox, skipped: int = 0) -> Iterator[HeifBox]:
    return _boxes(io.BytesIO(box.data[skipped:]), len(box.data) - skipped, box.offset + skipped)


class _Numbers(io.BytesIO):
    def take(self, size: int) -> int:
        if len(data := self.read(size)) < size:
            raise ValueError("a table in its header is cut off")
        return int.from_bytes(data)


def _kinds(listing: HeifBox) -> Iterator[tuple[int, bytes]]:
    """Each item's number, and its type, name and MIME type."""
    for entry in _inside(listing, 8 if listing.data[0] else 6):
        end = 8 if entry.data[0] > 2 else 6
        yield int.from_bytes(entry.data[4:end]), entry.data[end + 2 :]


def _places(data: bytes, inline: int) -> dict[int, list[tuple[int, int]]]:
    """Where each item's pieces start in the file, and their lengths."""
    numbers, version, places = _Numbers(data[6:]), data[0], {}
    offset_size, length_size, base_size, index_size = *divmod(data[4], 16), *divmod(data[5], 16)
    for _ in range(numbers.take(wide := 4 if version == 2 else 2)):
        item, method, _ = numbers.take(wide), numbers.take(2 if version else 0), numbers.take(2)
        base, count = numbers.take(base_size) + (inline if method % 16 == 1 else 0), numbers.take(2)
        sizes = index_size if version else 0, offset_size, length_size
        pieces = [[numbers.take(size) for size in sizes] for _ in range(count if any(sizes) else 1)]
        places[item] = [(base + start, length) for _, start, length in pieces]
    return places


def _properties(container: HeifBox) -> dict[int, list[HeifBox]]:
    parts = list(_inside(container))
    pool = [box for part in parts if part.name == b"ipco" for box in _inside(part)]
    properties: dict[int, list[HeifBox]] = defaultdict(list)
    for data in (part.data for part in parts if part.name == b"ipma"):
        numbers, size = _Numbers(data[4:]), 1 + data[3] % 2
        for _ in range(numbers.take(4)):
            item = numbers.take(4 if data[0] else 2)
            indices = [numbers.take(size) % 2 ** (8 * size - 1) for _ in range(numbers.take(1))]
            properties[item] += [pool[index - 1] for index in indices if index]
    return properties


def _links(container: HeifBox | None) -> Iterator[tuple[bytes, int, int]]:
    """The kind of each reference between items, and the numbers of its origin and its target."""
    for box in _inside(container, 4) if container else ():
        numbers, size = _Numbers(box.data), 4 if container and container.data[0] else 2
        origin = numbers.take(size)
        yield from ((box.name, origin, numbers.take(size)) for _ in range(numbers.take(2)))
