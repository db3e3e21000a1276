"""A camera's colour matrices from another file: a DNG of the same model, or a DCP profile."""

import os
import struct
from dataclasses import replace

import tifffile

from tilehdr.errors import InputError
from tilehdr.formats import dng_tags
from tilehdr.formats.ifd import Directory
from tilehdr.sensor.frame import Frame
from tilehdr.storage.sources import open_source, reading

_MARKS = (b"II*\0", b"MM\0*", b"IIRC", b"MMCR")  # DNG, then DCP


def with_profile(frames: list[Frame], source: str | os.PathLike[str] | None) -> list[Frame]:
    """The frames with the matrices of the file at `source`, if one is given, in place of their own."""
    if source is None:
        return frames
    matrices = _read_matrices(os.fspath(source))
    profiled = []
    for frame in frames:
        camera = dng_tags.with_matrices(frame.camera, matrices)
        if camera is None:
            raise InputError(
                f"{source}: holds no colour matrix for the colours of {frame.source} ({frame.camera.channels}). "
                "Give --camera-profile a DNG or a DCP profile of the same camera."
            )
        profiled.append(replace(frame, camera=camera))
    return profiled


def _read_matrices(source: str) -> dict[str, object]:
    with open_source(source) as file, reading(source):
        start = file.read(8)
        if not start.startswith(_MARKS):
            return {}
        with tifffile.TiffFile(file, offset=0, name="profile") as tiff:
            return dng_tags.read_matrices(Directory(tiff, struct.unpack(f"{tiff.byteorder}I", start[4:])[0]))
