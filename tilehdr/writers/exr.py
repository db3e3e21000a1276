"""Tiled OpenEXR with ZIP compression.

It is packed here because neither OpenEXR's nor OpenImageIO's bindings take tiles that are compressed already.
"""

import struct
from typing import BinaryIO

import numpy as np

from tilehdr.box import Box
from tilehdr.develop.colour import SPACES
from tilehdr.writers.deflate import deflate
from tilehdr.writers.request import LINEAR_UNIT, Request
from tilehdr.writers.writer import FileWriter, Source

_CARRIED = {"Artist": "Artist", "Copyright": "owner", "DateTimeOriginal": "capDate", "LensModel": "lensModel"}
_START = struct.pack("<II", 20000630, 2 | 0x200)  # version 2, in tiles
_ZIP, _HALF, _FLOAT = 3, 1, 2


class ExrWriter(FileWriter):
    def encode(self, level: int, tile: Box, light: np.ndarray) -> bytes:
        # Each row has its channels in the order of their names: A, B, G, R.
        rows = np.ascontiguousarray(self.samples(light)[..., ::-1].swapaxes(1, 2), self.request.dtype.newbyteorder("<"))
        # ZIP takes the even bytes, then the odd ones, and stores each less the one before it.
        pairs = rows.reshape(-1).view("<u2")
        split = np.concatenate([pairs.astype(np.uint8), (pairs >> 8).astype(np.uint8)])
        split[1:] = split[1:] - split[:-1] + np.uint8(128)
        data = deflate(split)
        if len(data) >= rows.nbytes:
            data = rows.tobytes()  # which a reader tells by its size
        return struct.pack("<5i", tile.left // self.tile[1], tile.top // self.tile[0], 0, 0, len(data)) + data

    def join(self, source: Source, file: BinaryIO) -> None:
        offsets = np.zeros(len(self.grid(0)), "<u8")
        table_at = file.write(_START + _header(self.request, self.tile))
        file.write(offsets.data)
        for index, (_, data) in enumerate(source.tiles(0)):
            offsets[index] = file.tell()
            file.write(data)
        file.seek(table_at)
        file.write(offsets.data)


def _header(request: Request, tile: tuple[int, int]) -> bytes:
    (height, width), camera, space = request.picture_shape, request.radiance.camera, SPACES[request.look.colour_space]
    channel = struct.pack("<xi4xii", _HALF if request.dtype.itemsize == 2 else _FLOAT, 1, 1)
    names = "ABGR" if request.has_alpha else "BGR"
    window = struct.pack("<4i", 0, 0, width - 1, height - 1)
    attributes = {
        "channels": ("chlist", b"".join(name.encode() + channel for name in names) + b"\0"),
        "chromaticities": ("chromaticities", np.array([*space.primaries, space.white], "<f4").tobytes()),
        "compression": ("compression", bytes([_ZIP])),
        "dataWindow": ("box2i", window),
        "displayWindow": ("box2i", window),
        "lineOrder": ("lineOrder", b"\0"),
        "pixelAspectRatio": ("float", struct.pack("<f", 1)),
        "screenWindowCenter": ("v2f", struct.pack("<2f", 0, 0)),
        "screenWindowWidth": ("float", struct.pack("<f", 1)),
        "tiles": ("tiledesc", struct.pack("<IIx", tile[1], tile[0])),
    }
    texts = {"type": "tiledimage", "Software": "tilehdr", "comments": f"{LINEAR_UNIT}. {space.title} primaries."}
    texts |= {"cameraMake": camera.make, "cameraModel": camera.model, "xmp": request.xmp.decode()}
    texts |= {attribute: str(camera.tags.get(tag, "")) for tag, attribute in _CARRIED.items()}
    attributes |= {name: ("string", text.encode(errors="replace")) for name, text in texts.items() if text}
    packed = (
        f"{name}\0{kind}\0".encode() + struct.pack("<i", len(data)) + data for name, (kind, data) in attributes.items()
    )
    return b"".join(packed) + b"\0"
