"""Tell the files that hold a whole clip, and open them with PyAV."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from tilehdr.errors import InputError, install_extra
from tilehdr.storage.sources import open_source, reading

MLV, WAV = "mlv", "wav"
# FFmpeg's demuxers. Left to choose one, it would also follow playlists to other files and hosts.
_MARKS = {
    rb"MLVI": MLV,
    rb"R(IFF|F64)....WAVE": WAV,
    rb"....(ftyp(?!crx|hei|hev|mif|avi[fs])|moov|mdat|wide|free|skip)": "mov",
    rb"\x1aE\xdf\xa3": "matroska",
    rb"RIFF....AVI ": "avi",
    rb"\x06\x0e\x2b\x34": "mxf",
    rb"(G.{187}){4}|(....G.{187}){4}": "mpegts",
}


def container_of(source: str) -> str | None:
    """From a file's first bytes. None for any other kind of file."""
    with open_source(source) as file, reading(source):
        start = file.read(1024)
    return next((name for mark, name in _MARKS.items() if re.match(mark, start, re.DOTALL)), None)


@contextmanager
def open_container(source: str) -> Iterator[Any]:
    if not find_spec("av"):
        raise InputError(f"{source}: reading a movie needs PyAV. {install_extra('video')}")
    import av

    if (name := container_of(source)) is None:
        raise InputError(f"{source}: not a movie or a WAV file. Copy it again.")
    # PyAV 18 refuses tags that are not UTF-8 unless told otherwise. Later ones take them, and lack this argument.
    lenient: dict[str, Any] = {"metadata_errors": "replace"} if av.__version__.startswith("18.") else {}
    with open_source(source) as file:
        with decoding(source):
            container = av.open(file, "r", format=name, **lenient)
        with container:
            yield container


@contextmanager
def decoding(source: str) -> Iterator[None]:
    """As `reading`. FFmpeg's errors have numbers, as those of the system do, but are the file's fault."""
    import av

    with reading(source):
        try:
            yield
        except av.FFmpegError as error:
            raise ValueError(error.strerror) from error
