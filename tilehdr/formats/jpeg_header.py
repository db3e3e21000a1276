"""The segments before a JPEG's first scan: of a picture, of a tile in a DNG, or of a frame in an MLV."""

import io
import struct
from collections import defaultdict
from typing import BinaryIO, NamedTuple

Segments = dict[int, list[bytes]]  # the data of each marker

_SCAN = 0xDA
_FRAME_HEADERS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_MOST_STEPS = 10_000
_BLOCK_PADDING = 4  # times as many samples as are wanted, which leaves room for writers that round the size up


class FrameHeader(NamedTuple):
    bits: int
    height: int
    width: int
    samples: int


def read_segments(file: BinaryIO) -> Segments:
    segments: Segments = defaultdict(list)
    file.seek(2)
    previous = b""
    for _ in range(_MOST_STEPS):
        if not (byte := file.read(1)):
            break
        if previous == b"\xff" and byte not in b"\xff\0":  # Markers may be padded.
            if byte[0] == _SCAN:
                return segments
            segments[byte[0]].append(file.read(max(int.from_bytes(file.read(2)) - 2, 0)))
        previous = byte
    raise ValueError("its header does not lead to a picture")


def frame_header(segments: Segments) -> FrameHeader:
    data = next((data for marker, each in segments.items() if marker in _FRAME_HEADERS for data in each), None)
    if data is None:
        raise ValueError("it has no frame header")
    return FrameHeader(*struct.unpack_from(">BHHB", data))


def check_samples(data: bytes, wanted: int) -> None:
    """Refuse a stream that claims far more samples than `wanted`. Decoders fill them all, however few it holds."""
    _, height, width, samples = frame_header(read_segments(io.BytesIO(data)))
    if height * width * samples > _BLOCK_PADDING * wanted + 2**20:
        raise ValueError(f"a JPEG in it claims {width}×{height} pixels")
