"""Where each frame of a movie lies. It is found in one pass that seldom has to decode, and kept with the job's plan."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from tilehdr.errors import InputError
from tilehdr.formats.timing import Timing, plausible_rate
from tilehdr.readers.containers import decoding, open_container
from tilehdr.sensor.frame import Warn
from tilehdr.storage.sources import damaged


@dataclass(frozen=True)
class MovieIndex:
    """Packets are counted as they are stored, and ranked as they are shown. So timestamps may be uneven, or repeat."""

    ranks: tuple[int, ...]  # of each packet
    shown: tuple[int, ...]  # the rank of each frame. An edit list hides some packets.
    keys: tuple[tuple[int, int, int], ...]  # of each key frame: its packet, its time and its offset in the file


def video_stream(source: str, container: Any) -> Any:
    stream = container.streams.best("video")
    if stream is None:
        raise InputError(f"{source}: holds no video. Name a movie, or a folder of frames.")
    if stream.codec_context is None:
        raise InputError(f"{source}: its codec cannot be decoded. Export it as ProRes, or as CinemaDNG if it is RAW.")
    return stream


def packets_of(container: Any, stream: Any) -> Iterator[Any]:
    return (packet for packet in container.demux(stream) if packet.size)


def index_movie(source: str, warn: Warn) -> tuple[MovieIndex, Timing]:
    with open_container(source) as container, decoding(source):
        stream = video_stream(source, container)
        if container.format.name == "avi" and stream.codec_context.has_b_frames:
            raise InputError(f"{source}: an AVI file does not state the order of such frames. Convert it to ProRes.")
        order: list[tuple[int, int]] = []  # how often the clock has started again, and the time
        keys, hidden, restarts, latest, is_cut = [], set(), 0, None, False
        for number, packet in enumerate(packets_of(container, stream)):
            time = next(each for each in (packet.pts, packet.dts, number) if each is not None)
            if packet.is_keyframe:
                restarts += latest is not None and time < latest
                latest = time
                keys.append((number, time, -1 if packet.pos is None else packet.pos))
            order.append((restarts, time))
            if packet.is_discard or not keys or order[-1] < order[keys[0][0]]:  # or it needs frames before the first
                hidden.add(number)
            is_cut = packet.is_corrupt
        if is_cut:
            hidden.add(len(order) - 1)
        # MXF states the order of B-frames only in an index that some writers leave empty.
        may_reorder = container.format.name == "mxf" and stream.codec_context.has_b_frames and len(keys) < len(order)
        if may_reorder and order == sorted(order):
            order = _as_decoded(source, order)
        by_rank = sorted(range(len(order)), key=order.__getitem__)
        shown = [rank for rank, number in enumerate(by_rank) if number not in hidden]
        if not shown:
            raise damaged(source, "it holds no whole frame")
        times = np.array([order[by_rank[rank]][1] for rank in shown]) * float(stream.time_base)
        rate = _rate(stream, times)
        if is_cut or _is_short(container, stream, len(order), times[-1] + 1 / rate):
            warn(f"{source} is cut off. Its {len(shown)} whole frames are used.")
        tags = [each.metadata for each in (stream, container, *container.streams)]
        timecode = next((value for each in tags for key, value in each.items() if key.lower() == "timecode"), None)
        timing = Timing.of(rate, times, timecode, source if container.streams.audio else None)
    return MovieIndex(tuple(np.argsort(by_rank).tolist()), tuple(shown), tuple(keys)), timing


def _as_decoded(source: str, times: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """The packets' times, dealt out again in the order in which the decoder gives their frames."""
    import av

    given: list[int] = []
    with open_container(source) as container:
        stream = video_stream(source, container)
        for number, packet in enumerate(packets_of(container, stream)):
            packet.pts = number
            with suppress(av.FFmpegError):  # A damaged frame keeps its time, and is reported when it is read.
                given += [frame.pts for frame in packet.decode()]
        given += [frame.pts for frame in stream.codec_context.decode(None)]
    given = [number for number in dict.fromkeys(given) if number is not None]
    places = dict(zip(given, sorted(given), strict=True))
    return [times[places.get(number, number)] for number in range(len(times))]


def _is_short(container: Any, stream: Any, packets: int, end: float) -> bool:
    """Whether the file ends before its header says that the video does."""
    if container.format.name.startswith("mov"):
        return packets < len(stream.index_entries)
    if container.format.name == "mxf":  # whose clock counts frames
        return packets < (stream.duration or 0)
    stated = stream.metadata.get("DURATION", "").split(":")  # Matroska's
    try:
        return end < float(np.polyval([float(part) for part in stated], 60)) - 0.1
    except ValueError:
        return False


def _rate(stream: Any, times: np.ndarray) -> Fraction:
    """The stated rate that most frames keep to, or else the usual gap's."""
    stated = [rate for each in (stream.guessed_rate, stream.average_rate) if (rate := plausible_rate(each or 0))]
    gaps = np.diff(times)
    gaps = gaps[gaps > 0]
    if not gaps.size:
        return stated[0] if stated else Fraction(24)
    usual = np.quantile(gaps, 0.5, method="lower")
    period = float(gaps[np.abs(gaps / usual - 1) < 0.4].mean())
    # For uneven frames FFmpeg guesses odd rates, so only a customary one is given the benefit of rounded timestamps.
    fitting = (rate for rate in stated if abs(rate * period - 1) < (0.02 if rate.denominator in (1, 1001) else 1e-3))
    return next(fitting, None) or plausible_rate(round(1 / period, 3)) or Fraction(24)
