"""A movie's decoded frame as a plain image, with the colour, the levels and the geometry that the file states."""

import re
from typing import Any

import cv2
import numpy as np

from tilehdr.readers import layer_colour, picture
from tilehdr.readers.image_file import ImageFile
from tilehdr.sensor.frame import Camera, Frame
from tilehdr.sensor.layout import Layout

# The shares of red and blue in luma, by the matrix's number in ITU-T H.273.
_BT709, _BT601, _BT2020 = (0.2126, 0.0722), (0.299, 0.114), (0.2627, 0.0593)
_LUMA = {1: _BT709, 4: (0.3, 0.11), 5: _BT601, 6: _BT601, 7: (0.212, 0.087), 9: _BT2020, 10: _BT2020}
_TRANSFERS = layer_colour.TRANSFERS | dict.fromkeys((1, 6, 14, 15), "bt709")
_FULL_RANGE = 2
_STANDARD_DEFINITION = 576, 1024
# EXIF's orientation, by the signs of a, b, c and d in the display matrix.
_ORIENTATIONS = {
    (-1, 0, 0, 1): 2,
    (-1, 0, 0, -1): 3,
    (1, 0, 0, -1): 4,
    (0, 1, 1, 0): 5,
    (0, 1, -1, 0): 6,
    (0, -1, -1, 0): 7,
    (0, -1, 1, 0): 8,
}


def picture_of(decoded: Any, name: str, pixel_aspect: float) -> ImageFile:
    """From a frame of PyAV. The pixels are RGB codes that fill 8 bits or, for a deeper movie, 16."""
    bits = decoded.format.components[0].bits
    pixels = (
        decoded.to_ndarray(format="rgb48le" if bits > 8 else "rgb24", threads=1) if _is_rgb(decoded) else _rgb(decoded)
    )
    camera = Camera(orientation=_orientation(decoded), pixel_aspect=pixel_aspect)
    frame = Frame(name, pixels.shape[:2], Layout("RGB"), "movie", False, camera=camera, dtype=pixels.dtype.name)
    image = ImageFile(frame, pixels, lossy=True)
    encoding = _TRANSFERS.get(decoded.color_trc, "srgb")
    return picture.with_colour(image, encoding, layer_colour.PRIMARIES.get(decoded.color_primaries))


def _is_rgb(decoded: Any) -> bool:
    return decoded.format.is_rgb or decoded.format.has_palette or decoded.format.name.startswith("gray")


def _rgb(decoded: Any) -> np.ndarray:
    """swscale's deep RGB falls short of white, and its quick paths take the nearest chroma."""
    is_full = decoded.color_range == _FULL_RANGE or decoded.format.name.startswith("yuvj")
    is_small = decoded.height <= _STANDARD_DEFINITION[0] and decoded.width <= _STANDARD_DEFINITION[1]
    red, blue = _LUMA.get(decoded.colorspace, _BT601 if is_small else _BT709)  # as players guess
    is_centred = decoded.format.name.startswith("yuvj") and decoded.colorspace == 5  # as in JPEG
    if not re.fullmatch(r"yuv[ja]?4\d\dp(\d+le)?", decoded.format.name):
        decoded = decoded.reformat(format="yuv444p16le", threads=1)
    bits, size = decoded.format.components[0].bits, (decoded.width, decoded.height)
    planes = []
    for plane in decoded.planes[:3]:
        rows = np.frombuffer(plane, np.uint8 if bits == 8 else "<u2").reshape(plane.height, -1)
        values: np.ndarray = rows[:, : plane.width].astype(np.float32)
        across, down = round(size[0] / plane.width), round(size[1] / plane.height)
        if across * down > 1:  # Chroma lies on the left column of its cell, and between its rows.
            left = (1 / across - 1) / 2 if is_centred else 0
            places = np.array([[1 / across, 0, left], [0, 1 / down, (1 / down - 1) / 2]])
            flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
            values = cv2.warpAffine(values, places, size, flags=flags, borderMode=cv2.BORDER_REPLICATE)
        planes.append(values)
    step, top = 2 ** (bits - 8), 2**bits - 1
    zeros = np.array([0 if is_full else 16, 128, 128]) * step
    spans = np.array([top] * 3 if is_full else [219 * step, 224 * step, 224 * step])
    green = 1 - red - blue
    from_chroma = 2 * np.array([[0, 1 - red], [-blue * (1 - blue) / green, -red * (1 - red) / green], [1 - blue, 0]])
    dtype = np.uint8 if bits == 8 else np.uint16
    white = np.iinfo(dtype).max
    matrix = white * np.column_stack([np.ones(3), from_chroma]) / spans
    codes = cv2.transform(cv2.merge(planes), np.column_stack([matrix, 0.5 - matrix @ zeros]))
    return codes.clip(0, white, out=codes).astype(dtype)


def _orientation(decoded: Any) -> int:
    data = decoded.side_data.get("DISPLAYMATRIX")
    if data is None:
        return 1
    turn = np.frombuffer(bytes(data), np.int32)[[0, 1, 3, 4]].astype(float)
    signs = np.sign(turn) * (np.abs(turn) > np.abs(turn).max() / 100)
    return _ORIENTATIONS.get(tuple(signs.astype(int).tolist()), 1)
