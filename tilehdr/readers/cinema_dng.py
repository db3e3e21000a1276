"""What CinemaDNG adds to a folder of frames: a rate, a timecode, and a WAV file beside them."""

from contextlib import suppress
from fractions import Fraction

from tilehdr.errors import InputError
from tilehdr.formats.ifd import Directory
from tilehdr.formats.timing import plausible_rate
from tilehdr.readers.tiff_windows import open_tiff
from tilehdr.sensor.frame import Warn
from tilehdr.storage.paths import children
from tilehdr.storage.sources import base_name, is_web, join, natural_order, parent, reading

_TIMECODES, _FRAME_RATE = 51043, 51044
_DROP_FRAME = 0x40
_DIGITS = (0x3F, 0x7F, 0x7F, 0x3F)  # of the frames, seconds, minutes and hours. The other bits are flags.


def rate_and_timecode(source: str) -> tuple[Fraction | None, str | None]:
    with suppress(InputError), open_tiff(source) as tiff, reading(source):  # Decoding reports a damaged frame.
        tags = Directory(tiff, tiff.pages.first.offset)
        rate, code = plausible_rate(tags.number(_FRAME_RATE)), tags.data(_TIMECODES)[:4]
        if len(code) < 4:
            return rate, None
        frame, second, minute, hour = (f"{byte & mask:02x}" for byte, mask in zip(code, _DIGITS, strict=True))
        return rate, f"{hour}:{minute}:{second}{';' if code[0] & _DROP_FRAME else ':'}{frame}"
    return None, None


def sound_beside(source: str, warn: Warn) -> tuple[str | None, int]:
    """The WAV file in a frame's folder, and how many of the folder's frames come before that one."""
    if is_web(source):  # A web server lists no folders.
        return None, 0
    folder = parent(source)
    names = sorted((name for name in children(folder) if not name.startswith(".")), key=natural_order)
    sounds = [name for name in names if name.lower().endswith(".wav")]
    sounds = [name for name in sounds if name[:-4] == base_name(folder)] or sounds
    if len(sounds) > 1:
        warn(f"{folder} holds several WAV files, so none is used. Name the right one {base_name(folder)}.wav.")
    frames = [name for name in names if name.lower().endswith(".dng")]
    if len(sounds) != 1 or base_name(source) not in frames:
        return None, 0
    return join(folder, sounds[0]), frames.index(base_name(source))
