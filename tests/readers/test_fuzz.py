"""Damaged files give frames or an InputError: no other exception, no warning, and little memory."""

import os
import random
import tracemalloc
from contextlib import suppress

import imagecodecs
import numpy as np
import OpenEXR
import pytest
import tifffile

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
from tilehdr.errors import InputError
from tilehdr.formats.text import read_toml
from tilehdr.readers import tiff_windows
from tilehdr.readers.inputs import expand, open_windows
from tilehdr.sensor.frame import Frame
from tilehdr.sensor.radiance import Radiance
from tilehdr.serialise import from_plain, to_plain
from tilehdr.writers.dng import write_dng

ROUNDS = int(os.environ.get("TILEHDR_FUZZ_ROUNDS", 100))
EXTREMES = (
    b"\0\0\0\0",
    b"\xff\xff\xff\xff",
    b"\xff\xff\xff\x7f",
    b"\0\0\x01\0",
    b"\1\0",
    b"\x0b\0",
    b"\x0c\0",
    b"\2\0",
)

pytestmark = pytest.mark.filterwarnings("error")


def mutants(data, pieces, reach=None):
    """Copies with a few bytes changed, overwritten, or cut off; mostly within the header's `reach`."""
    chance = random.Random(0)
    for _ in range(ROUNDS):
        mutant = bytearray(data)
        for _ in range(chance.choice((1, 1, 2, 5))):
            place = chance.randrange(min(len(data), reach if reach and chance.random() < 0.9 else len(data)))
            piece = chance.choice(pieces) if chance.random() < 0.5 else chance.randbytes(1)
            mutant[place : place + len(piece)] = piece
        yield bytes(mutant[: chance.randrange(len(data))] if chance.random() < 0.1 else mutant)


def rich_dng(path):
    tags = {"ActiveArea": (1, 1, 31, 47), "DefaultCropOrigin": (2, 2), "DefaultCropSize": (40, 24), "Artist": "A"}
    tags |= {"BlackLevelRepeatDim": (2, 2), "BlackLevel": (1, 2, 3, 4), "BlackLevelDeltaV": np.arange(30) % 2}
    tags |= {"OpcodeList2": opcode_list(gain_map(0, 0, (30, 46), np.ones((2, 2)))), "NoiseProfile": (1e-4, 1e-7)}
    tags |= {"OpcodeList3": opcode_list(warp((1, 0.1, 0, 0, 0, 0))), "DateTimeOriginal": "2020:01:02 03:04:05"}
    tags |= {"RowInterleaveFactor": 1, "BaselineExposure": 0.5, "DefaultScale": (1, 1), "AnalogBalance": (1, 1, 1)}
    write_raw(path, noise((32, 48)), storage={"tile": (16, 16), "compression": "zlib"}, **tags)


def layer(path):
    options = {
        "compression": "lzw",
        "predictor": True,
        "extrasamples": [2],
        "iccprofile": imagecodecs.cms_profile("srgb"),
    }
    place = extratags({"XPosition": 2, "YPosition": 3, "ImageFullWidth": 60, "ImageFullLength": 40})
    tifffile.imwrite(path, noise((32, 48, 4)) * 4, photometric="rgb", extratags=place, metadata=None, **options)


def exr(path):
    OpenEXR.File({}, {"RGBA": noise((32, 48, 4), dtype=np.float16)}).write(str(path))


@pytest.mark.parametrize(
    ("write", "reach"),
    [(rich_dng, 1300), (layer, 1000), (exr, 400), (lambda path: write_camera_raw(path, noise((32, 48))), 400)],
    ids=["dng", "layer", "exr", "nef"],
)
def test_images(tmp_path, write, reach, monkeypatch):
    monkeypatch.setattr(tiff_windows, "_LARGE_STRIP", 1000)
    path, read = tmp_path / "frame", 0
    write(path)
    tracemalloc.start()
    for mutant in mutants(path.read_bytes(), EXTREMES, reach):
        path.write_bytes(mutant)
        with suppress(InputError):
            frame = frames_of(path)[0]
            with open_windows(frame) as windows:
                window = windows[:32, :32]
            read += 1
            assert from_plain(Frame, to_plain(frame)).shape == frame.shape
            assert set(frame.layout.colours) <= set(frame.camera.channels)
            light = np.zeros(frame.layout.image_shape((32, 32)), np.float32)
            assert window.ndim == light.ndim
            result = Radiance(
                light, frame.layout, frame.camera, (1.0,) * frame.layout.planes, 1.0, frame.seconds, frame.iso
            )
            write_dng(result, tmp_path / "out.dng")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0 < read < ROUNDS
    assert peak < 300e6


@pytest.mark.parametrize(
    ("name", "text", "parse"),
    [
        (
            "a.csv",
            'title\nFile;Exposure (ms);ISO;black\n"a b.tif";0,5;100;1 2 3 4\nC:\\b.tif;1/4;;\n',
            lambda path: expand(path, warn=len),
        ),
        ("a.toml", 'frames = ["C:\\new\\a.dng", \'b\']  # "x"\n[look]\nev = -1.5\n', read_toml),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_text(tmp_path, name, text, parse, encoding):
    read = 0
    for mutant in mutants(text.encode(encoding), [bytes([byte]) for byte in b"\"',;\\\n\r\0[]=#-/e"]):
        (tmp_path / name).write_bytes(mutant)
        with suppress(InputError):
            parse(tmp_path / name)
            read += 1
    assert 0 < read < ROUNDS
