"""For each kind of file that we parse: a small one that uses much of the format, and what a job does with it."""

import struct
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import OpenEXR
import tifffile
from PIL import Image

from tests.support import recordings
from tests.support.panoramas import PROJECT, project_card
from tests.support.pictures import codes, exif_of, write_heif, write_jpeg, write_png
from tests.support.raw_files import (
    extratags,
    frames_of,
    gain_map,
    noise,
    opcode_list,
    warp,
    write_camera_raw,
    write_raw,
)
from tests.support.recordings import block
from tilehdr.box import Box
from tilehdr.develop.shading import Shading
from tilehdr.errors import InputError
from tilehdr.formats import dng_tags, exif
from tilehdr.formats.ifd import Kind, pack_directory
from tilehdr.formats.pto import read_project
from tilehdr.formats.text import read_toml
from tilehdr.formats.timing import later_timecode, plausible_rate
from tilehdr.readers import libraw
from tilehdr.readers.camera_profile import with_profile
from tilehdr.readers.cinema_dng import rate_and_timecode
from tilehdr.readers.inputs import expand, open_windows
from tilehdr.readers.mlv import Mlv
from tilehdr.readers.movie import Movie
from tilehdr.readers.movie_index import index_movie
from tilehdr.readers.sound import open_tracks
from tilehdr.sensor import opcodes
from tilehdr.sensor.frame import Camera, Frame
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.radiance import Radiance
from tilehdr.serialise import from_plain, to_plain
from tilehdr.settings import Settings
from tilehdr.simulate.camera import CAMERA_FROM_XYZ
from tilehdr.stitch.project import placement_of
from tilehdr.stitch.saving import project_text
from tilehdr.writers.dng import write_dng
from tilehdr.writers.icc import icc_profile

SHAPE = (32, 48)
COLOURS = np.linspace(0, 1, 32 * 48 * 3).reshape(*SHAPE, 3)
EXIF = exif_of(0.01, {274: 6, 315: "A"}, {36867: "2020:01:02 03:04:05", 37521: "5", 37380: 1, 37500: b"note", 40961: 2})
XMP = b'<x exif:ExposureTime="1/50" exif:FNumber="8/1"><exif:ISOSpeedRatings><rdf:Seq><rdf:li>100</x>'
BARE = Frame("bare", SHAPE, Layout("RGGB"), "LibRaw", windowed=False)
_WHOLE = struct.pack(">8I", 0, 0, 0, 0, 0, 1, 1, 1)
CORRECTIONS = opcode_list(
    gain_map(0, 0, SHAPE, np.ones((2, 2))),
    warp((1, 0.1, 0, 0, 0, 0)),
    (opcodes.WARP_FISHEYE, struct.pack(">I6d", 1, 1, 0.1, 0, 0, 0.5, 0.5)),
    (opcodes.FIX_VIGNETTE, struct.pack(">7d", 0.3, 0.1, 0, 0, 0, 0.5, 0.5)),
    (opcodes.WARP_RECTILINEAR_2, struct.pack(">I21dI", 1, 1, *[0.01] * 16, 0, 1, 0.5, 0.5, 0)),
)
CURVES = opcode_list(
    (opcodes.MAP_TABLE, _WHOLE + struct.pack(">I4H", 4, 0, 9, 99, 999)),
    (opcodes.MAP_POLYNOMIAL, _WHOLE + struct.pack(">I3d", 2, 0, 0.5, 0.5)),
)


class Target(NamedTuple):
    write: object  # makes the sound file at a path
    read: object
    reach: int | None = None  # the bytes from the start, or if negative from the end, that hold the header


def _write_result(frame, folder):
    """What a frame's description says has to survive a plan, a crop, rendering and the DNG writer."""
    assert from_plain(Frame, to_plain(frame)).shape == frame.shape
    assert set(frame.layout.colours) <= set(frame.camera.channels)
    light = np.zeros(frame.layout.image_shape((24, 24)), np.float32)
    camera = dng_tags.cropped_camera(frame.camera, frame.shape, Box(2, 4, 26, 28))
    result = Radiance(light, frame.layout, camera, (1.0,) * frame.layout.planes, 1.0, frame.seconds, frame.iso)
    if shading := Shading.of(result):
        assert np.isfinite(shading.gains(Box(0, 0, 24, 24))).all()
    write_dng(result, folder / "out.dng")


def _read_image(path):
    frame = frames_of(path)[0]
    with open_windows(frame) as windows:
        assert windows[:32, :32].ndim == len(frame.layout.image_shape((32, 32)))
    _write_result(frame, path.parent)


def _dng(path):
    tags = {"ActiveArea": (1, 1, 31, 47), "DefaultCropOrigin": (2, 2), "DefaultCropSize": (40, 24), "Artist": "A"}
    tags |= {"BlackLevelRepeatDim": (2, 2), "BlackLevel": (1, 2, 3, 4), "BlackLevelDeltaV": np.arange(30) % 2}
    tags |= {"OpcodeList2": opcode_list(gain_map(0, 0, (30, 46), np.ones((2, 2)))), "NoiseProfile": (1e-4, 1e-7)}
    tags |= {"OpcodeList3": opcode_list(warp((1, 0.1, 0, 0, 0, 0))), "DateTimeOriginal": "2020:01:02 03:04:05"}
    tags |= {"RowInterleaveFactor": 1, "BaselineExposure": 0.5, "DefaultScale": (1, 1), "AnalogBalance": (1, 1, 1)}
    tags |= {"ProfileGainTableMap": struct.pack("<2I4dI9f", 2, 2, 1, 1, 0, 0, 1, *[0.2] * 5, 1, 1, 1, 1)}
    tags |= {"TimeCodes": b"\x01\x02\x03\x04\0\0\0\0", "FrameRate": 24}
    write_raw(path, noise(SHAPE), storage={"tile": (16, 16), "compression": "zlib"}, **tags)


def _read_dng(path):
    _follow_timecode(*rate_and_timecode(str(path)))
    _read_image(path)


def _lossy_dng(path):
    tags = {"OpcodeList2": CURVES, "LinearizationTable": np.arange(16) * 1000, "BlackLevel": 0}
    storage = {"compression": "jpegxl", "compressionargs": {"effort": 1}}
    write_raw(path, noise((*SHAPE, 3)) // 1024, pattern="RGB", storage=storage, **tags)


def _jpeg_dng(path):
    options = {"lossless": True, "bitspersample": 14}
    write_raw(path, np.full((16, 16), 600, np.uint16), storage={"compression": "jpeg", "compressionargs": options})


def _read_opcodes(path):
    lists = dict.fromkeys(dng_tags.OPCODE_TAGS, exif.as_text(path.read_bytes()))
    _write_result(Frame("a", SHAPE, Layout("RGGB"), "DNG", False, camera=Camera(tags=lists)), path.parent)


def _layer(path):
    options = {"compression": "lzw", "predictor": True, "extrasamples": [2], "iccprofile": icc_profile("p3")}
    place = extratags({"XPosition": 2, "YPosition": 3, "ImageFullWidth": 60, "ImageFullLength": 40})
    tifffile.imwrite(path, noise((*SHAPE, 4)) * 4, photometric="rgb", extratags=place, metadata=None, **options)


def _exr(path):
    header = {"chromaticities": (0.64, 0.33, 0.3, 0.6, 0.15, 0.06, 0.3127, 0.329), "expTime": 0.01, "isoSpeed": 100.0}
    OpenEXR.File(header, {"RGBA": noise((*SHAPE, 4), dtype=np.float16)}).write(str(path))


def _png(path):
    white_first = struct.pack(">8I", 31270, 32900, 64000, 33000, 30000, 60000, 15000, 6000)
    text = b"XML:com.adobe.xmp\0\0\0\0\0" + XMP
    write_png(path, COLOURS, gAMA=struct.pack(">I", 45455), cHRM=white_first, iTXt=text, eXIf=EXIF[6:])


def _cr3(path):
    def directory(fields):
        return b"II*\0\x08\0\0\0" + pack_directory(fields, 8)

    boxes = {b"ftyp": b"crx ", b"CMT1": directory({271: (Kind.ASCII, "Acme"), 274: (Kind.SHORT, 6)})}
    boxes |= {b"CMT2": directory({33434: (Kind.RATIONAL, 0.01), 42034: (Kind.RATIONAL, (24, 70, 0, 0))})}
    boxes |= {b"CMT3": directory({6: (Kind.ASCII, "Snap 1")}), b"CMT4": directory({2: (Kind.RATIONAL, (48, 30, 0))})}
    path.write_bytes(b"".join(struct.pack(">I", 8 + len(data)) + name + data for name, data in boxes.items()))


def _read_cr3(path):
    _write_result(libraw._with_exif(Frame(str(path), SHAPE, Layout("RGGB"), "LibRaw", False)), path.parent)


def _dcp(path):
    fields = {50721: (Kind.SRATIONAL, np.eye(3)), 50778: (Kind.SHORT, 17), 50722: (Kind.SRATIONAL, CAMERA_FROM_XYZ)}
    fields |= {50779: (Kind.SHORT, 21), 50964: (Kind.SRATIONAL, np.eye(3))}
    path.write_bytes(b"IIRC\x08\0\0\0" + pack_directory(fields, 8))


def _mlv(path, lossless):
    parts = [recordings.mlv_header(3, video_class=0x21 if lossless else 1), recordings.raw_info((4, 8))]
    parts += [block(b"IDNT", 0, b"Canon EOS 5D"), block(b"RAWC", 0, bytes(8) + b"\3\0\1\2")]
    parts += [block(b"WBAL", 0, struct.pack("<5I", 9, 5000, 500, 1024, 600)), block(b"RTCI", 0, b"\1\0\2\0\3\0")]
    for number in range(3):
        parts += [recordings.exposure(40_000 * number, 1000 << number)]
        parts += [recordings.video_frame(number, noise((4, 8)), lossless=lossless)]
    path.write_bytes(b"".join([*parts, recordings.mlv_sound(np.arange(12))]))


def _read_mlv(path):
    mlv = Mlv(str(path))
    _follow(mlv.timing)
    _, frames = zip(*map(mlv.read, range(len(mlv))), strict=True)
    _write_result(frames[0], path.parent)


def _movie(path, suffix):
    made = path.with_suffix(suffix)
    pictures = [COLOURS[:16, :16] / (1 + number % 2) for number in range(6)]
    recordings.write_movie(made, pictures, sound=recordings.click(0, 0.05), options={"g": "3"}).rename(path)


def _read_movie(path):
    index, timing = index_movie(str(path), len)
    _follow(timing)
    movie = Movie(str(path), index)
    for number in range(len(movie)):
        with suppress(InputError):
            movie.read(number, len)


def _follow(timing):
    assert max(timing.times, default=0) < 10**5  # A movie's sound is padded up to its last frame.
    _follow_timecode(timing.rate and plausible_rate(*map(int, timing.rate.split("/"))), timing.timecode)
    for track in open_tracks(timing.sound, timing.start) if timing.sound else ():
        assert all(samples.shape[1] == track.channels for _, samples in track.pieces)


def _follow_timecode(rate, timecode):
    if rate and timecode:
        later_timecode(timecode, rate, 5, rate / 2)


def _text(text, encoding):
    return lambda path: path.write_text(text, encoding)


_CSV = 'title\nFile;Exposure (ms);ISO;black\n"a b.tif";0,5;100;1 2 3 4\nC:\\b.tif;1/4;;\n'
_TOML = 'frames = ["C:\\new\\a.dng", \'b\']  # "x"\n[look]\nev = -1.5\n'


def _read_project(path):
    """As far as a corner of the canvas, in each view."""
    placement = placement_of(read_project(str(path)), project_card(), Settings())
    project_text(placement, str(path))
    rays = placement.canvas.scaled(0.5).rays(np.zeros((1, 2)))
    for view in placement.views:
        assert np.isfinite(view.lens.reach) and view.pixels(rays).shape == (1, 2)
        view.shown(Box(0, 0, 40, 60), np.full(2, 0.1))


TARGETS = {
    "dng": Target(_dng, _read_dng, 1400),
    "lossy.dng": Target(_lossy_dng, _read_image, 800),
    "jpeg.dng": Target(_jpeg_dng, _read_image, -120),
    "opcodes": Target(lambda path: path.write_bytes(CORRECTIONS), _read_opcodes),
    "tif": Target(_layer, _read_image, 1200),
    "exr": Target(_exr, _read_image, 500),
    "nef": Target(lambda path: write_camera_raw(path, noise(SHAPE)), _read_image, 400),
    "cr3": Target(_cr3, _read_cr3),
    "dcp": Target(_dcp, lambda path: _write_result(with_profile([BARE], path)[0], path.parent)),
    "jpg": Target(lambda path: write_jpeg(path, COLOURS, exif=EXIF, xmp=XMP), _read_image, 700),
    "png": Target(_png, _read_image),
    "bmp": Target(lambda path: Image.fromarray(codes(COLOURS[..., 0])).save(path, "BMP"), _read_image, 60),
    "heic": Target(lambda path: write_heif(path, COLOURS, 10, exif=EXIF, xmp=XMP, color_primaries=9), _read_image),
    "avif": Target(lambda path: Image.fromarray(codes(COLOURS)).save(path, "AVIF", exif=EXIF, speed=10), _read_image),
    "mlv": Target(lambda path: _mlv(path, lossless=False), _read_mlv),
    "lossless.mlv": Target(lambda path: _mlv(path, lossless=True), _read_mlv),
    "mov": Target(lambda path: _movie(path, ".mov"), _read_movie, -1500),
    "mkv": Target(lambda path: _movie(path, ".mkv"), _read_movie, 800),
    "csv": Target(_text(_CSV, "utf-8"), lambda path: expand(path, warn=len)),
    "utf16.csv": Target(_text(_CSV, "utf-16"), lambda path: expand(path, warn=len)),
    "pto": Target(_text(PROJECT, "utf-8"), _read_project),
    "toml": Target(_text(_TOML, "utf-8"), read_toml),
    "utf16.toml": Target(_text(_TOML, "utf-16"), read_toml),
}
