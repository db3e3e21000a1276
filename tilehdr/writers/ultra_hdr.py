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
from tilehdr.develop.colour import SPACES, encode
from tilehdr.develop.picture import DisplayPicture
from tilehdr.develop.resize import resized
from tilehdr.formats.ifd import Kind
from tilehdr.writers.export import Export
from tilehdr.writers.jpeg import APP1, APP2, JpegStream, description, segment
from tilehdr.writers.request import Request
from tilehdr.writers.xmp import xmp_packet

HEADROOM = 3  # stops above white that the map can reach
_OFFSET = 1 / 64  # added to both renditions, so that black has a gain
_ISO = b"urn:iso:std:iso:ts:21496:-1\0" + struct.pack(">HH", 0, 0)  # and the lowest and the writer's version
_GAIN_MAP_NAMESPACE = 'xmlns:hdrgm="http://ns.adobe.com/hdr-gain-map/1.0/" hdrgm:Version="1.0"'
_IN_BASE_COLOUR_SPACE = 0x40  # of ISO 21496-1's flags; the others are off for a map of one channel
_MPF_VERSION, _MPF_COUNT, _MPF_ENTRIES = 0xB000, 0xB001, 0xB002
_MPF_PRIMARY_IMAGE = 0x030000


class _Renditions:
    """Channels 0 to 2 are the picture for ordinary screens, and channel 3 is its luminance on an HDR screen."""

    def __init__(self, picture: DisplayPicture) -> None:
        self._picture, self.shape = picture, picture.shape
        self.luminance = SPACES[picture.look.colour_space].to_xyz[1].astype(np.float32)

    def render(self, box: Box) -> np.ndarray:
        light = self._picture.render_unbounded(box)
        bright = np.einsum("yxc,c->yx", self._picture.roll_off(light.copy(), HEADROOM), self.luminance)
        return np.dstack([self._picture.roll_off(light), bright])


def write_ultra_hdr(request: Request, path: Path) -> None:
    export = Export.of(request)
    shape, quality = export.picture.shape, export.look.quality
    assert isinstance(export.developed, DisplayPicture)
    renditions = _Renditions(export.developed)
    source = resized(renditions, shape)

    def samples(box: Box) -> np.ndarray:
        light = source.render(box)
        plain = np.einsum("yxc,c->yx", light[..., :3], renditions.luminance)
        stops = np.log2((light[..., 3] + _OFFSET) / (plain + _OFFSET))
        gain = np.rint(stops * (255 / HEADROOM)).clip(0, 255).astype(np.uint8)
        return np.dstack([encode(light[..., :3], np.uint8), gain])

    with path.open("wb") as file, tempfile.TemporaryFile(dir=path.parent) as gain_file:
        placeholder = _directory(0, 0, 0)
        picture = JpegStream(file, shape, quality, description(export) + placeholder)
        directory_at = file.tell() - len(placeholder)
        gain_map = JpegStream(gain_file, shape, quality, _gain_map_description())
        for band in export.bands(samples):
            picture.write(band[..., :3])
            gain_map.write(band[..., 3])
        _attach(gain_file, file, directory_at)


def _attach(gain_file: BinaryIO, file: BinaryIO, directory_at: int) -> None:
    """Append the gain map, and now that the sizes are known, fill in the directory."""
    directory = _directory(directory_at, file.tell(), gain_file.tell())
    gain_file.seek(0)
    shutil.copyfileobj(gain_file, file)
    file.seek(directory_at)
    file.write(directory)


def _directory(start: int, picture_bytes: int, gain_map_bytes: int) -> bytes:
    """The segments, at file offset `start`, that list the two images. Their length does not depend on the numbers."""
    item = '<rdf:li rdf:parseType="Resource"><Container:Item Item:Semantic="{}" Item:Mime="image/jpeg"{}/></rdf:li>'
    length = f' Item:Length="{gain_map_bytes}"' + " " * (11 - len(str(gain_map_bytes)))
    listing = _xmp(
        'xmlns:Container="http://ns.google.com/photos/1.0/container/" '
        'xmlns:Item="http://ns.google.com/photos/1.0/container/item/"',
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
    return segment(APP1, b"http://ns.adobe.com/xap/1.0/\0" + xmp_packet(f"{_GAIN_MAP_NAMESPACE} {attributes}", content))
