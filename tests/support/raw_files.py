"""Camera files with any tags, written by tifffile, and ways to read them back."""

import struct
from fractions import Fraction

import numpy as np
import tifffile

from tilehdr.readers.inputs import decode, describe
from tilehdr.simulate.camera import CAMERA_FROM_XYZ, NEUTRAL

BLACK, WHITE = 512, 16383
TYPES = {
    "2I": "ExposureTime FNumber AsShotNeutral AsShotWhiteXY AnalogBalance BlackLevel DefaultScale XPosition YPosition",
    "2i": "ColorMatrix1 ColorMatrix2 CameraCalibration1 BaselineExposure BlackLevelDeltaH BlackLevelDeltaV",
    "B": "DNGVersion CFAPattern CFAPlaneColor",
    "I": "ActiveArea DefaultCropOrigin DefaultCropSize ImageFullWidth ImageFullLength",
    "d": "NoiseProfile",
}


def extratags(tags):
    """tifffile's form of tags given by name. None leaves a tag out."""
    made = []
    for name, value in tags.items():
        code = tifffile.TIFF.TAGS[name]
        if isinstance(value, str | bytes):
            made.append((code, "s" if isinstance(value, str) else 7, len(value), value, False))
        elif value is not None:
            kind = next((kind for kind, names in TYPES.items() if name in names.split()), "H")
            values = np.ravel(value).tolist()
            count = len(values)
            if kind.startswith("2"):
                values = [n for value in values for n in Fraction(value).limit_denominator(10**5).as_integer_ratio()]
            made.append((code, kind, count, values, False))
    return made


def write_raw(path, image, seconds=0.01, pattern="RGGB", *, storage=None, **tags):
    """A DNG whose tags are those of an ordinary camera, but for `tags`. `storage` goes to tifffile."""
    side = int(len(pattern) ** 0.5) if len(pattern) >= 4 else 0
    usual = {
        "Make": "Acme",
        "Model": "Snap 1",
        "UniqueCameraModel": "Acme Snap 1",
        "DNGVersion": (1, 4, 0, 0),
        "ExposureTime": seconds,
        "FNumber": 8,
        "ISOSpeedRatings": 100,
        "BlackLevel": BLACK,
        "WhiteLevel": WHITE,
    }
    if pattern != "Y":
        usual |= {"ColorMatrix1": CAMERA_FROM_XYZ, "CalibrationIlluminant1": 21, "AsShotNeutral": NEUTRAL}
    if side:
        usual |= {"CFARepeatPatternDim": (side, side), "CFAPattern": ["RGBCMY".index(colour) for colour in pattern]}
    photometric = "cfa" if side else "linear_raw" if pattern == "RGB" else "minisblack"
    options = {"planarconfig": "contig"} if pattern == "RGB" else {}
    tifffile.imwrite(
        path,
        image,
        photometric=photometric,
        subfiletype=0,
        metadata=None,
        extratags=extratags(usual | tags),
        **options | (storage or {}),
    )
    if pattern == "Y":
        patch(path, PhotometricInterpretation=34892)
    return path


def write_camera_raw(path, image, seconds=0.01, pattern="RGGB", **tags):
    """A TIFF/EP file as a Nikon writes it, which only LibRaw reads."""
    no_dng = dict.fromkeys(("DNGVersion", "UniqueCameraModel", "BlackLevel", "WhiteLevel", "ColorMatrix1"))
    no_dng |= dict.fromkeys(("CalibrationIlluminant1", "AsShotNeutral"))
    named = {"Make": "NIKON CORPORATION", "Model": "NIKON D750"}
    return write_raw(path, image, seconds, pattern, **no_dng | named | tags)


def patch(path, **tags):
    """Change tags of the first image in place."""
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        for name, value in tags.items():
            tiff.pages.first.tags[name].overwrite(value)


def opcode_list(*opcodes):
    """Each opcode is its number and its parameters."""
    parts = [struct.pack(">I4BII", kind, 1, 3, 0, 0, 1, len(data)) + data for kind, data in opcodes]
    return struct.pack(">I", len(parts)) + b"".join(parts)


def gain_map(top, left, shape, gains):
    area = struct.pack(">8I", top, left, *shape, 0, 1, 2, 2)
    rows, columns = np.shape(gains)
    grid = struct.pack(">2I4dI", rows, columns, 1 / (rows - 1), 1 / (columns - 1), 0, 0, 1)
    return 9, area + grid + np.asarray(gains, ">f4").tobytes()


def warp(coefficients, centre=(0.5, 0.5)):
    return 1, struct.pack(">I8d", 1, *coefficients, *centre)


def noise(shape, seed=0, dtype=np.uint16):
    return np.random.default_rng(seed).integers(BLACK, WHITE, shape).astype(dtype)


def frames_of(inputs, warnings=None, **options):
    return describe(inputs, warn=([] if warnings is None else warnings).append, **options)


def read(path, **options):
    """The pixels and the description of a file's first frame."""
    return decode(frames_of(path, **options)[0])
