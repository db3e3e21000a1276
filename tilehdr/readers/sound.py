"""The sound of a movie, an MLV or a WAV file."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from tilehdr.formats.timing import Track
from tilehdr.readers.containers import MLV, container_of, decoding, open_container

_PRE_ROLL = 1.0  # seconds, in which a decoder settles after a seek


def open_tracks(source: str, start: float) -> list[Track]:
    """Every track that can be decoded, from `start` seconds on the file's clock or from a little earlier."""
    if container_of(source) == MLV:
        from tilehdr.readers.mlv import Mlv

        return Mlv(source).tracks(start)
    with open_container(source) as container:
        return [
            Track(decoder.sample_rate, decoder.channels, _pieces(source, stream.index, start), stream.language or "und")
            for stream in container.streams.audio
            if (decoder := stream.codec_context) and decoder.sample_rate and decoder.channels
        ]


def _pieces(source: str, index: int, start: float) -> Iterator[tuple[float, np.ndarray]]:
    import av

    with open_container(source) as container, decoding(source):
        stream = container.streams[index]
        rate, layout = stream.codec_context.sample_rate, stream.codec_context.layout
        if start - _PRE_ROLL > (stream.start_time or 0) * stream.time_base:
            with suppress(av.FFmpegError):  # Then it is read from the beginning.
                container.seek(int((start - _PRE_ROLL) / stream.time_base), stream=stream)
        as_floats, time = av.AudioResampler("flt", layout, rate), 0.0
        for packet in container.demux(stream):
            with suppress(av.FFmpegError, ValueError):  # A damaged packet leaves a gap, which becomes silence.
                for frame in packet.decode():
                    time = time if frame.time is None else frame.time
                    for converted in as_floats.resample(frame):
                        yield time, converted.to_ndarray().reshape(-1, layout.nb_channels)
                        time += converted.samples / rate
