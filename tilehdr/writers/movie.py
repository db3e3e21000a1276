"""Movies, through PyAV. Runs of frames are encoded apart, anywhere and in any order, and joined without re-encoding."""

import heapq
import io
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from importlib.util import find_spec
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np

from tilehdr.develop.balance import Neutral
from tilehdr.develop.blocks import blocks
from tilehdr.develop.colour import encode
from tilehdr.develop.look import Look
from tilehdr.develop.picture import DisplayPicture
from tilehdr.develop.resize import fit, square_shape
from tilehdr.develop.tone import Tone
from tilehdr.errors import InputError, install_extra
from tilehdr.sensor.radiance import Radiance
from tilehdr.writers.sound import Sound, add_track

WHITE_NITS, PEAK_NITS = 203, 1000  # BT.2408's diffuse white, and the mastering display's peak
_LONGEST_SIDE = 8192
_UNEVEN_UNIT = Fraction(1, 120_000)  # seconds; all usual rates are whole numbers of it

# Primaries, transfer and matrix, by their numbers in ITU-T H.273.
_SRGB, _PQ = (1, 13, 1), (9, 16, 9)
# The mastering display in the units of SMPTE ST 2086: x and y of green, blue, red and white; most and least light.
_DISPLAY = (8500, 39850, 6550, 2300, 35400, 14600, 15635, 16450, PEAK_NITS * 10000, 1)
_MASTERING = "G({},{})B({},{})R({},{})WP({},{})L({},{})".format(*_DISPLAY)
# A clip's light levels are known only at its end. These stand in, and are replaced when the runs are joined.
_UNMEASURED = (PEAK_NITS, 400)
_X265 = "hdr10=1:hdr10-opt=1:repeat-headers=1:open-gop=0:info=0:log-level=error:rc-lookahead=10"

# With ratios near 1 no kind of frame is coded much more coarsely than another, which would make the grain pulse.
_X264 = "rc-lookahead=10:ipratio=1.1:pbratio=1.1"
# Runs that are joined share one header, so it must stay that of the runs which earlier releases left in work stores.
_X264_HEADER = "stitchable=1:ref=3:chroma-qp-offset=-2"
_H264 = {"crf": "16", "preset": "faster", "x264-params": f"{_X264}:{_X264_HEADER}"}
_HDR10 = {
    "crf": "16",
    "preset": "fast",
    "x265-params": f"{_X265}:master-display={_MASTERING}:max-cll={_UNMEASURED[0]},{_UNMEASURED[1]}",
}
_PRORES = {"profile": "hq", "vendor": "apl0"}


@dataclass(frozen=True)
class Codec:
    encoder: str
    pixels: str
    tags: tuple[int, int, int]
    suffixes: tuple[str, ...]
    options: dict[str, str]
    bytes_a_pixel: float  # roughly, for a detailed scene
    reordering: int  # frames by which decoding may run ahead of showing
    least_side: int = 16


_ALL = (".mp4", ".mkv", ".mov")
CODECS = {
    "h264": Codec("libx264", "yuv420p", _SRGB, _ALL, _H264, bytes_a_pixel=0.1, reordering=2),
    # x265 writes past the end of its buffers for narrower pictures, which aborts the process.
    "hdr10": Codec("libx265", "yuv420p10le", _PQ, _ALL, _HDR10, bytes_a_pixel=0.04, reordering=2, least_side=64),
    "prores": Codec("prores_ks", "yuv422p10le", _PQ, (".mov", ".mkv"), _PRORES, bytes_a_pixel=0.5, reordering=0),
}
DEFAULT_CODECS = {".mp4": "h264", ".mkv": "hdr10", ".mov": "prores"}


class LightLevels(NamedTuple):
    """In nits, of each pixel's strongest channel: MaxCLL and MaxFALL."""

    brightest: float = 0.0
    mean: float = 0.0

    def joined(self, other: "LightLevels") -> "LightLevels":
        return LightLevels(*map(max, self, other))


class Still(NamedTuple):
    """One frame, ready for an encoder."""

    codes: np.ndarray  # uint16 (y, x, 3)
    levels: LightLevels


def choose_codec(path: str, name: str | None) -> Codec:
    suffix = Path(path).suffix.lower()
    codec = CODECS[name or DEFAULT_CODECS[suffix]]
    if suffix not in codec.suffixes:
        raise InputError(f"{path}: {suffix} cannot hold {name}. Use {' or '.join(codec.suffixes)}.")
    if not find_spec("av"):
        raise InputError(f"{path}: writing a movie needs PyAV. {install_extra('video')} Or write out/%04d.jpg.")
    return codec


def check_movie_size(path: str, codec: Codec, shape: tuple[int, int], look: Look) -> None:
    height, width = fit(shape, look.max_side)
    if min(height, width) < codec.least_side or max(height, width) > _LONGEST_SIDE:
        raise InputError(
            f"{path}: the picture is {width} × {height}, and such a movie holds {codec.least_side} to {_LONGEST_SIDE} "
            "pixels a side. Change --max-side, or write a sequence of files."
        )


def develop_still(radiance: Radiance, codec: Codec, look: Look, neutral: Neutral, tone: Tone | None) -> Still:
    """Render a frame as a JPEG of it would be or, for PQ, with its highlights left room above white."""
    is_pq = codec.tags == _PQ
    look = replace(look, colour_space="rec2020" if is_pq else "srgb")
    picture = DisplayPicture(radiance, look, neutral=neutral, tone=tone)
    light: np.ndarray = np.empty((*picture.shape, 3), np.float32)
    headroom = np.log2(PEAK_NITS / WHITE_NITS) if is_pq else 0.0  # in stops
    for box in blocks(picture.shape):
        light[box.slices] = picture.roll_off(picture.render_unbounded(box), headroom)
    height, width = fit(square_shape(picture.shape, radiance.camera), look.max_side)
    if (height, width) != picture.shape:
        light = cv2.resize(light, (width, height), interpolation=cv2.INTER_AREA)
    light = light[: height // 2 * 2, : width // 2 * 2]  # chroma is halved
    if not is_pq:
        return Still(encode(light, np.uint16), LightLevels())
    nits = light * np.float32(WHITE_NITS)
    strongest = np.maximum(np.maximum(nits[..., 0], nits[..., 1]), nits[..., 2])
    return Still(_pq_codes(nits), LightLevels(float(strongest.max()), float(strongest.mean())))


def _pq_codes(nits: np.ndarray) -> np.ndarray:
    """The curve of SMPTE ST 2084."""
    power = (nits * np.float32(1e-4)) ** np.float32(2610 / 16384)
    signal = ((107 + 2413 * power) / (128 + 2392 * power)) ** np.float32(2523 / 32)
    return (signal * 65535 + 0.5).astype(np.uint16)


class SegmentEncoder:
    """Encodes consecutive frames, starting with a key frame, into a small movie in memory."""

    def __init__(self, codec: Codec, rate: Fraction, threads: int) -> None:
        import av

        self._codec, self._file = codec, io.BytesIO()
        self._frames = self._packets = 0
        self.levels = LightLevels()
        self._movie = av.open(self._file, "w", format="mov")
        options = dict(codec.options)
        if "x265-params" in options:
            options["x265-params"] += f":pools={threads}:frame-threads=1"
        self._stream: Any = self._movie.add_stream(codec.encoder, rate, options)
        context: Any = self._stream.codec_context
        context.pix_fmt, context.thread_count, context.thread_type = codec.pixels, threads, "FRAME"
        self._tag(context)

    def add(self, still: Still) -> None:
        import av

        if not self._frames:
            context = self._stream.codec_context
            context.height, context.width = still.codes.shape[:2]
        # Tags do not steer the conversion, and ProRes takes its own from the frames.
        frame = av.VideoFrame.from_ndarray(still.codes, "rgb48le").reformat(
            format=self._codec.pixels,
            dst_colorspace="BT2020" if self._codec.tags == _PQ else "ITU709",
            dst_color_range="MPEG",
            threads=1,
        )
        self._tag(frame)
        frame.pts = self._frames
        self._frames += 1
        self.levels = self.levels.joined(still.levels)
        self._encode(frame)

    def finish(self) -> bytes:
        self._encode(None)
        self._movie.close()
        return self._file.getvalue()

    def _encode(self, frame: Any) -> None:
        """None drains the encoder."""
        for packet in self._stream.encode(frame):
            # For a run of under three frames, x265 takes the times of decoding from uninitialised memory.
            packet.dts = self._packets - self._codec.reordering
            self._packets += 1
            self._movie.mux(packet)

    def _tag(self, target: Any) -> None:
        target.color_primaries, target.color_trc, target.colorspace = self._codec.tags
        target.color_range = 1  # limited


def join_segments(
    runs: Iterable[bytes],
    path: Path,
    codec: Codec,
    rate: Fraction,
    levels: LightLevels,
    times: np.ndarray | None = None,
    timecode: str | None = None,
    sound: Sound | None = None,
) -> None:
    """Write the movie, holding one run at a time. `times` are the seconds at which uneven frames start and end."""
    import av

    is_hevc, suffix, runs = codec.encoder == "libx265", path.suffix.lower(), iter(runs)
    options = {} if suffix == ".mkv" else {"movflags": "+faststart+write_colr"}
    unit = 1 / rate if times is None else _UNEVEN_UNIT

    def tick(frame: int) -> int:
        return frame if times is None else round((times[frame] if frame >= 0 else frame / rate) / unit)

    def packets(runs: Iterable[bytes]) -> Iterator[tuple[float, Any]]:
        count = 0
        for data in runs:
            run: Any = av.open(io.BytesIO(data), format="mov")
            with run:
                source, first = run.streams.video[0], count
                for old in run.demux(source):
                    if old.pts is None:  # the empty packet that ends a stream
                        continue
                    packet = av.Packet(_with_levels(bytes(old), levels) if is_hevc and old.is_keyframe else bytes(old))
                    packet.stream, packet.time_base, packet.is_keyframe = stream, unit, old.is_keyframe
                    frame = first + round((old.pts - source.start_time) * old.time_base * rate)
                    packet.pts, packet.dts = tick(frame), tick(count - codec.reordering)
                    packet.duration = tick(frame + 1) - tick(frame)
                    yield float(tick(count) * unit), packet
                    count += 1

    with av.open(f"file:{path}", "w", format={".mkv": "matroska"}.get(suffix, suffix[1:]), options=options) as movie:
        first = next(runs)
        model: Any = av.open(io.BytesIO(_with_hdr_boxes(first, levels) if codec.tags == _PQ else first), format="mov")
        with model:
            stream: Any = movie.add_stream_from_template(model.streams.video[0], opaque=True)
        stream.time_base, stream.codec_context.framerate = unit, rate
        if is_hevc:
            stream.codec_context.extradata = _with_levels(stream.codec_context.extradata, levels)
            stream.codec_context.codec_tag = "hvc1"  # the only one that Apple's players open
        if timecode:
            stream.metadata["timecode"] = timecode
        tracks = [add_track(movie, track, sound) for track in sound.tracks] if sound else []
        movie.start_encoding()
        for _, packet in heapq.merge(packets(chain([first], runs)), *tracks, key=lambda timed: timed[0]):
            movie.mux(packet)


def _with_hdr_boxes(run: bytes, levels: LightLevels) -> bytes:
    """Add the mastering display and the light levels to a run's description, from which FFmpeg copies them.

    PyAV has no way to set them on a stream. The description follows the frames, so no offset changes.
    """
    boxes = struct.pack(">I4s8H2I", 32, b"mdcv", *_DISPLAY) + struct.pack(">I4s2H", 12, b"clli", *_in_nits(levels))
    data, offset = bytearray(run), 0
    # Each box on the way, and the bytes before its first child. The last is named after the codec.
    for name, header in (
        (b"moov", 8),
        (b"trak", 8),
        (b"mdia", 8),
        (b"minf", 8),
        (b"stbl", 8),
        (b"stsd", 16),
        (b"", 86),
    ):
        while not data.startswith(name, offset + 4):
            offset += struct.unpack_from(">I", data, offset)[0]
        (size,) = struct.unpack_from(">I", data, offset)
        struct.pack_into(">I", data, offset, size + len(boxes))
        offset += header
    return bytes(data[:offset] + boxes + data[offset:])


def _in_nits(levels: LightLevels) -> list[int]:
    # From 4 up, no value forms a sequence of bytes that HEVC has to escape.
    return [max(round(nits), 4) for nits in levels]


def _with_levels(data: bytes, levels: LightLevels) -> bytes:
    """Put the measured levels into HEVC's message of content light level, which is of type 144 and 4 bytes long."""
    measured = _in_nits(levels)
    return data.replace(b"\x90\x04" + struct.pack(">2H", *_UNMEASURED), b"\x90\x04" + struct.pack(">2H", *measured), 1)
