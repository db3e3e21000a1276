"""Ultra HDR: the ordinary JPEG, followed by a gain map that restores its highlights on an HDR screen.

The map is described both in Adobe's XMP and in ISO 21496-1, since some viewers know only one. imagecodecs' encoder
cannot serve: it tone-maps in its own way, and holds the whole picture, of at most 8,192 pixels a side.
"""

import shutil
import struct
import tempfile
from pathlib import Path
from typing import BinaryIO

import numpy as np

from tilehdr.box import Box
from tilehdr.develop.blocks import run_ahead
from tilehdr.develop.colour import SPACES, encode
from tilehdr.develop.look import Look
from tilehdr.develop.picture import DisplayPicture
from tilehdr.formats.ifd import Kind
from tilehdr.writers.bands import BandWriter
from tilehdr.writers.jpeg import APP2, JpegStream, description, encode_jpeg, segment, xmp_segment
from tilehdr.writers.writer import Source
from tilehdr.writers.xmp import xmp_packet

HEADROOM = 3  # stops above white that the map can reach
_OFFSET = 1 / 64  # added to both renditions, so that black has a gain
_ISO = b"urn:iso:std:iso:ts:21496:-1\0" + struct.pack(">HH", 0, 0)  # and the lowest and the writer's version
_GAIN_MAP_NAMESPACE = 'xmlns:hdrgm="http://ns.adobe.com/hdr-gain-map/1.0/" hdrgm:Version="1.0"'
_IN_BASE_COLOUR_SPACE = 0x40  # of ISO 21496-1's flags; the others are off for a map of one channel
_MPF_VERSION, _MPF_COUNT, _MPF_ENTRIES = 0xB000, 0xB001, 0xB002
_MPF_PRIMARY_IMAGE = 0x030000


class WithHighlights:
    """The picture for ordinary screens, and as a last channel its luminance on an HDR screen."""

    def __init__(self, picture: DisplayPicture) -> None:
        self._picture, self.shape = picture, picture.shape

    def render(self, box: Box) -> np.ndarray:
        light = self._picture.render_unbounded(box)
        bright = _luminance(self._picture.roll_off(light.copy(), HEADROOM), self._picture.look)
        return np.dstack([self._picture.roll_off(light), bright])


def _luminance(light: np.ndarray, look: Look) -> np.ndarray:
    return np.einsum("yxc,c->yx", light, SPACES[look.colour_space].to_xyz[1].astype(np.float32))


class UltraHdrWriter(BandWriter):
    """Its tiles end in the channel that `WithHighlights` adds."""

    def samples(self, light: np.ndarray) -> np.ndarray:
        stops = np.log2((light[..., -1] + _OFFSET) / (_luminance(light[..., :3], self.request.look) + _OFFSET))
        gain = np.rint(stops * (255 / HEADROOM)).clip(0, 255).astype(np.uint8)
        return np.dstack([encode(light[..., :3], np.uint8), gain])

    def join(self, source: Source, file: BinaryIO) -> None:
        request, shape = self.request, self.request.picture_shape

        def compress(strip: np.ndarray) -> tuple[bytes, bytes]:
            return encode_jpeg(strip[..., :3], request.look.quality), encode_jpeg(strip[..., 3], request.look.quality)

        with tempfile.TemporaryFile(dir=Path(file.name).parent) as gain_file:
            placeholder = _directory(0, 0, 0, request.sphere)
            picture = JpegStream(file, shape, description(request) + placeholder)
            directory_at = file.tell() - len(placeholder)
            gain_map = JpegStream(gain_file, shape, _gain_map_description())
            for _, (colours, gains) in run_ahead(compress, self.bands(source), source.workers):
                picture.write(colours)
                gain_map.write(gains)
            # Now that the sizes are known, the directory can be filled in.
            directory = _directory(directory_at, file.tell(), gain_file.tell(), request.sphere)
            gain_file.seek(0)
            shutil.copyfileobj(gain_file, file)
            file.seek(directory_at)
            file.write(directory)


def _directory(start: int, picture_bytes: int, gain_map_bytes: int, sphere: str) -> bytes:
    """The segments, at file offset `start`, that list the two images. Their length does not depend on the numbers."""
    item = '<rdf:li rdf:parseType="Resource"><Container:Item Item:Semantic="{}" Item:Mime="image/jpeg"{}/></rdf:li>'
    length = f' Item:Length="{gain_map_bytes}"' + " " * (11 - len(str(gain_map_bytes)))
    listing = _xmp(
        'xmlns:Container="http://ns.google.com/photos/1.0/container/" '
        f'xmlns:Item="http://ns.google.com/photos/1.0/container/item/" {sphere}',
        f"<Container:Directory><rdf:Seq>{item.format('Primary', '')}{item.format('GainMap', length)}</rdf:Seq>"
        "</Container:Directory>",
    ) + segment(APP2, _ISO)
    return listing + _multi_picture_index(start + len(listing), picture_bytes, gain_map_bytes)


def _multi_picture_index(start: int, picture_bytes: int, gain_map_bytes: int) -> bytes:
    """The segment of the Multi-Picture Format: a big-endian TIFF directory, as libultrahdr writes it."""
    header_at = start + len(segment(APP2, b"MPF\0"))
    # Each image's kind, size and offset. Offsets count from the TIFF header, but the first image's is 0.
    entries = struct.pack(">III4x", _MPF_PRIMARY_IMAGE, picture_bytes, 0)
    entries += struct.pack(">III4x", 0, gain_map_bytes, max(picture_bytes - header_at, 0))
    index = struct.pack(">4sIH", b"MM\0*", 8, 3)
    index += struct.pack(">HHI4s", _MPF_VERSION, Kind.UNDEFINED, 4, b"0100")
    index += struct.pack(">HHII", _MPF_COUNT, Kind.LONG, 1, 2)
    entries_at = len(index) + 12 + 4  # after the last field and the offset of a next directory
    index += struct.pack(">HHII4x", _MPF_ENTRIES, Kind.UNDEFINED, len(entries), entries_at)
    return segment(APP2, b"MPF\0" + index + entries)


def _gain_map_description() -> bytes:
    values: dict[str, float] = {
        "GainMapMin": 0,
        "GainMapMax": HEADROOM,
        "Gamma": 1,
        "OffsetSDR": _OFFSET,
        "OffsetHDR": _OFFSET,
        "HDRCapacityMin": 0,
        "HDRCapacityMax": HEADROOM,
        "BaseRenditionIsHDR": False,
    }
    iso_order = ("HDRCapacityMin", "HDRCapacityMax", "GainMapMin", "GainMapMax", "Gamma", "OffsetSDR", "OffsetHDR")
    fractions = b"".join(struct.pack(">II", *values[name].as_integer_ratio()) for name in iso_order)
    iso = segment(APP2, _ISO + bytes([_IN_BASE_COLOUR_SPACE]) + fractions)
    return _xmp(" ".join(f'hdrgm:{name}="{value}"' for name, value in values.items())) + iso


def _xmp(attributes: str, content: str = "") -> bytes:
    return xmp_segment(xmp_packet(f"{_GAIN_MAP_NAMESPACE} {attributes}", content))
