"""A movie's sound: cut to its frames, to the sample, and encoded as its container likes."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from tilehdr.formats.timing import Track

_LAYOUTS = ("mono", "stereo", "3.0", "4.0", "5.0", "5.1", "6.1", "7.1")
_RATES, _USUAL_RATE = (32_000, 44_100, 48_000, 88_200, 96_000), 48_000
_AAC_BITS = 128_000  # a second, for each channel
_JITTER = 0.015  # seconds by which a piece may miss the end of the last, and still follow it
_PIECE = 2**14  # samples


class Sound(NamedTuple):
    tracks: list[Track]
    start: float  # on the tracks' clock
    seconds: float  # of that clock
    speed: float = 1.0  # at which it is played


def add_track(movie: Any, track: Track, sound: Sound) -> Iterator[tuple[float, Any]]:
    """Add a stream to a container of PyAV, and return its packets with their times."""
    channels, is_aac = min(track.channels, len(_LAYOUTS)), movie.format.name == "mp4"
    layout, rate = _LAYOUTS[channels - 1], track.rate if track.rate in _RATES else _USUAL_RATE
    stream = movie.add_stream("aac" if is_aac else "pcm_s24le", rate, layout=layout)
    stream.metadata["language"] = track.language
    if is_aac:
        stream.codec_context.bit_rate = _AAC_BITS * channels

    def packets() -> Iterator[Any]:
        import av

        count, played = 0, round(track.rate * sound.speed)
        for samples in _cut(track, sound.start, round(sound.seconds * track.rate)):
            packed = np.ascontiguousarray(samples[:, :channels], np.float32).reshape(1, -1)
            frame = av.AudioFrame.from_ndarray(packed, "flt", layout)
            frame.sample_rate, frame.time_base, frame.pts = played, Fraction(1, played), count
            count += len(samples)
            yield from stream.encode(frame)
        yield from stream.encode(None)

    return ((float(packet.pts * packet.time_base), packet) for packet in packets())


def _cut(track: Track, start: float, count: int) -> Iterator[np.ndarray]:
    """Exactly `count` samples from `start`, with silence wherever the track has none."""

    def silence(length: int) -> Iterator[np.ndarray]:
        return (np.zeros((min(_PIECE, length - done), track.channels)) for done in range(0, length, _PIECE))

    done, follows = 0, None
    for time, samples in track.pieces:
        place = round((time - start) * track.rate)
        if follows is not None and abs(place - follows) < _JITTER * track.rate:
            place = follows
        follows = place + len(samples)
        if place >= count:
            break
        yield from silence(place - done)
        done = max(done, place)
        if len(wanted := samples[done - place : count - place]):
            yield wanted
            done += len(wanted)
    yield from silence(count - done)
