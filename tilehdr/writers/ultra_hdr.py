"""Ultra HDR: the ordinary JPEG, followed by a gain map that restores its highlights on an HDR screen.

The map is described both in Adobe's XMP and in ISO 21496-1, since some viewers know only one.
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
from tilehdr.develop.resize import Resized
from tilehdr.writers.export import Export
from tilehdr.writers.jpeg import APP1, APP2, JpegStream, description, segment

HEADROOM = 3  # stops above white that the map can reach
_OFFSET = 64  # one part in this is added to both renditions, so that black has a gain
_ISO = b"urn:iso:std:iso:ts:21496:-1\0" + struct.pack(">HH", 0, 0)  # and the lowest and the writer's version
_GAIN_MAP_NAMESPACE = 'xmlns:hdrgm="http://ns.adobe.com/hdr-gain-map/1.0/" hdrgm:Version="1.0"'


class _Renditions:
    """Channels 0 to 2 are the picture for ordinary screens, and channel 3 is its luminance on an HDR screen."""

    def __init__(self, picture: DisplayPicture) -> None:
        self._picture, self.shape = picture, picture.shape
        self.luminance = SPACES[picture.look.colour_space].to_xyz[1].astype(np.float32)

    def render(self, box: Box) -> np.ndarray:
        light = self._picture.render_unbounded(box)
        bright = np.einsum("yxc,c->yx", self._picture.roll_off(light.copy(), HEADROOM), self.luminance)
        return np.dstack([self._picture.roll_off(light), bright])


def write_ultra_hdr(export: Export, path: Path) -> None:
    shape, quality = export.picture.shape, export.look.quality
    developed = export.picture.source if isinstance(export.picture, Resized) else export.picture
    assert isinstance(developed, DisplayPicture)
    renditions = _Renditions(developed)
    source = renditions if shape == renditions.shape else Resized(renditions, shape)

    def samples(box: Box) -> np.ndarray:
        light = source.render(box)
        plain = np.einsum("yxc,c->yx", light[..., :3], renditions.luminance)
        stops = np.log2((light[..., 3] + 1 / _OFFSET) / (plain + 1 / _OFFSET))
        gain = np.rint(stops * (255 / HEADROOM)).clip(0, 255).astype(np.uint8)
        return np.dstack([encode(light[..., :3], np.uint8), gain])

    with path.open("wb") as file, tempfile.TemporaryFile(dir=path.parent) as gain_file:
        head = description(export)
        picture = JpegStream(file, shape, quality, head + _directory(0, 0, 0))
        gain_map = JpegStream(gain_file, shape, quality, _gain_map_description())
        for band in export.bands(samples):
            picture.write(band[..., :3])
            gain_map.write(band[..., 3])
        _attach(gain_file, file, 2 + len(head))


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
    length = f' Item:Length="{gain_map_bytes}"'.ljust(26)
    listing = _xmp(
        'xmlns:Container="http://ns.google.com/photos/1.0/container/" '
        'xmlns:Item="http://ns.google.com/photos/1.0/container/item/"',
        f"<Container:Directory><rdf:Seq>{item.format('Primary', '')}{item.format('GainMap', length)}</rdf:Seq>"
        "</Container:Directory>",
    ) + segment(APP2, _ISO)

    # The Multi-Picture Format's index: a TIFF directory of version, count and entries. Offsets count from its header.
    header_at = start + len(listing) + 8
    index = struct.pack(">4sIH", b"MM\0*", 8, 3)
    index += struct.pack(">HHI4s", 0xB000, 7, 4, b"0100")
    index += struct.pack(">HHII", 0xB001, 4, 1, 2)
    index += struct.pack(">HHII4x", 0xB002, 7, 32, 50)
    index += struct.pack(">III4x", 0x030000, picture_bytes, 0)
    index += struct.pack(">III4x", 0, gain_map_bytes, max(picture_bytes - header_at, 0))
    return listing + segment(APP2, b"MPF\0" + index)


def _gain_map_description() -> bytes:
    values = {
        "GainMapMin": 0,
        "GainMapMax": HEADROOM,
        "Gamma": 1,
        "OffsetSDR": 1 / _OFFSET,
        "OffsetHDR": 1 / _OFFSET,
        "HDRCapacityMin": 0,
        "HDRCapacityMax": HEADROOM,
        "BaseRenditionIsHDR": False,
    }
    # As fractions: the headroom of each rendition, the least and the greatest gain, gamma, and the two offsets.
    fractions = (0, 1, HEADROOM, 1, 0, 1, HEADROOM, 1, 1, 1, 1, _OFFSET, 1, _OFFSET)
    in_base_colour_space = 0x40
    iso = segment(APP2, _ISO + struct.pack(">B14I", in_base_colour_space, *fractions))
    return _xmp(" ".join(f'hdrgm:{name}="{value}"' for name, value in values.items())) + iso


def _xmp(attributes: str, content: str = "") -> bytes:
    packet = (
        '<?xpacket begin="\ufeff" id="W5M0MpCehiHzreSzNTczkc9d"?>'
        '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
        f'<rdf:Description rdf:about="" {_GAIN_MAP_NAMESPACE} {attributes}>{content}</rdf:Description>'
        '</rdf:RDF></x:xmpmeta><?xpacket end="w"?>'
    )
    return segment(APP1, b"http://ns.adobe.com/xap/1.0/\0" + packet.encode())
