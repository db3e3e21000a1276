"""The most that is read. Each limit lies well above real work, and keeps a damaged header from costing much."""

from tilehdr.errors import InputError
from tilehdr.storage.sources import damaged

MAX_FRAMES = 1000  # in one bracket
MAX_SIDE = 4_000_000
MAX_PIXELS = 10**12
MAX_RAW_PIXELS = 10**9  # of a frame that has to be decoded whole
MAX_PIECE_BYTES = 2**30  # of a tile or chunk, once decoded
MAX_TEXT_BYTES = 32 * 2**20  # of a frame list or job file
MAX_TAG_BYTES = 2**20  # of one tag that is carried over to results

# A compressed image up to this size is decoded once and whole, which is faster than reading it by windows.
WHOLE_BYTES = 2**27


def check_size(source: str, shape: tuple[int, ...], most: int = MAX_PIXELS) -> None:
    height, width = shape[:2]
    if min(height, width) < 1:
        raise InputError(f"{source}: the image has no pixels ({width}×{height}). Export or copy the file again.")
    if max(height, width) > MAX_SIDE or height * width > most:
        raise InputError(
            f"{source}: the header claims {width}×{height} pixels; the limit for this kind of file is "
            f"{most // 10**6:,} megapixels and {MAX_SIDE:,} pixels a side. If that size is right, split the image."
        )


def too_short(source: str, shape: tuple[int, ...], size: int) -> InputError:
    return damaged(source, f"its header claims {shape[1]}×{shape[0]} pixels, more than {size:,} bytes can hold")


def plausible_setting(value: float) -> float | None:
    """A time, an ISO, an f-number or a focal length. Files give 0 for unknown, and damaged ones anything."""
    return value if 1e-9 <= value <= 1e9 else None


def check_frame_count(count: int, source: str) -> None:
    if count > MAX_FRAMES:
        raise InputError(
            f"{source}: more than {MAX_FRAMES} frames, the limit for one bracket. "
            "Use `tilehdr batch` for a folder of brackets and `tilehdr video` for a clip."
        )
