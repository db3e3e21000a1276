"""Mosaics that are nothing but their samples, as sensors' test rigs and embedded cameras dump them."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from math import lcm

import numpy as np

from tilehdr.box import Box
from tilehdr.formats import limits
from tilehdr.formats.quantities import PACKINGS
from tilehdr.formats.windows import Windows
from tilehdr.readers.image_file import ImageFile, linear_windows
from tilehdr.readers.recognise import NotAFrame
from tilehdr.sensor.frame import Frame
from tilehdr.sensor.layout import Layout
from tilehdr.storage.sources import damaged, open_source, reading, size_of

_MOST_PADDING = 256  # bytes after each row


@contextmanager
def open_image_files(source: str, shape: tuple[int, int], packing: str | None) -> Iterator[list[ImageFile]]:
    """The frames of this height and width. With no `packing`, the file must hold one frame of 8 or 16 bits."""
    limits.check_size(source, shape)
    with open_source(source) as file:
        with reading(source):
            size = size_of(file)
        packing = packing or _plain_packing(source, size, shape)
        stride, count = _rows(source, size, shape, packing)
        limits.check_frame_count(count, source)
        lock = threading.Lock()

        def read(page: int, box: Box) -> np.ndarray:
            with lock, reading(source):
                file.seek((page * shape[0] + box.top) * stride)
                data = file.read(box.shape[0] * stride)
            if len(data) < box.shape[0] * stride:
                raise damaged(source, "it has become shorter")
            return unpack(np.frombuffer(data, np.uint8).reshape(-1, stride), packing, box.left, box.right)

        dtype = np.dtype(np.uint8 if packing == "8" else np.uint16)
        yield [
            ImageFile(
                Frame(source, shape, Layout("Y"), "headerless", True, page, dtype=dtype.name, packing=packing),
                Windows(shape, dtype, partial(read, page)),
            )
            for page in range(count)
        ]


@contextmanager
def open_image(frame: Frame) -> Iterator[Windows]:
    with open_image_files(frame.source, frame.shape, frame.packing) as images:
        yield linear_windows(frame, images[frame.page])


def _plain_packing(source: str, size: int, shape: tuple[int, int]) -> str:
    bits = 8 * size / (shape[0] * shape[1])
    if bits not in (8, 16):
        raise NotAFrame(
            f"{source}: has {bits:.4g} bits for each of {shape[1]}×{shape[0]} pixels. "
            f"Check --raw-size, and give --packing: {', '.join(PACKINGS)}."
        )
    return f"{bits:.0f}"


def _rows(source: str, size: int, shape: tuple[int, int], packing: str) -> tuple[int, int]:
    """The bytes from one row to the next, and the number of frames. Only the rows of a single frame may be padded."""
    height, width = shape
    row = -(-width * PACKINGS[packing] // 8)
    stride, rest = divmod(size, height)
    if size and not rest and stride % row == 0:
        return row, stride // row
    if not rest and row < stride < row + min(_MOST_PADDING, max(row // 8, 16)):
        return stride, 1
    raise NotAFrame(
        f"{source}: has {size:,} bytes, but a frame of {width}×{height} packed as {packing} takes {row * height:,}. "
        "Check --raw-size and --packing, and that the file is whole and has no header."
    )


def unpack(rows: np.ndarray, packing: str, left: int, right: int) -> np.ndarray:
    """The samples from column `left` up to `right`, of (y, byte) rows."""
    bits = PACKINGS[packing]
    if bits % 8 == 0:
        samples = rows[:, left * bits // 8 : right * bits // 8].copy()
        return samples if bits == 8 else samples.view(">u2" if packing == "16be" else "<u2").astype(np.uint16)
    size = lcm(bits, 8) // 8  # bytes in a group of whole samples
    count = 8 * size // bits
    first, last = left // count, -(-right // count)
    data = rows[:, first * size : last * size]
    groups = np.pad(data, ((0, 0), (0, (last - first) * size - data.shape[1]))).reshape(len(rows), -1, size)
    if packing.startswith("mipi"):  # each sample's top eight bits, and then the rest of all
        samples = groups[..., :count].astype(np.uint16) << (bits - 8) | _fields(groups[..., count:], bits - 8, count)
    elif packing.endswith("be"):
        samples = _fields(groups[..., ::-1], bits, count)[..., ::-1]
    else:
        samples = _fields(groups, bits, count)
    return samples.reshape(len(rows), -1)[:, left - first * count : right - first * count]


def _fields(groups: np.ndarray, bits: int, count: int) -> np.ndarray:
    """Split each little-endian group of bytes into `count` numbers, from its lowest bits up."""
    words = np.pad(groups, ((0, 0), (0, 0), (0, 8 - groups.shape[2]))).view("<u8")[..., 0]
    return np.stack([(words >> (bits * index)).astype(np.uint16) & (2**bits - 1) for index in range(count)], axis=-1)
