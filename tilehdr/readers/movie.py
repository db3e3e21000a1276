"""A movie's frames by their numbers, through PyAV.

A frame is always decoded from the key frame before it, by a decoder that has seen nothing else. So its pixels do not
depend on what was read earlier, even in a damaged file.
"""

import threading
import weakref
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain, islice
from typing import Any

from tilehdr.errors import InputError
from tilehdr.readers.containers import decoding, open_container
from tilehdr.readers.image_file import ImageFile
from tilehdr.readers.movie_index import MovieIndex, packets_of, video_stream
from tilehdr.readers.movie_picture import picture_of
from tilehdr.sensor.frame import Warn
from tilehdr.storage.sources import damaged

_KEPT = 16  # decoded frames, since threads and windows ask a little out of order

# A frame's rank; the frame, unless it is lost; and the rank of a damaged frame that it may rest on.
_Outcome = tuple[int, Any, int | None]


class Movie:
    """Thread-safe."""

    def __init__(self, source: str, index: MovieIndex, most_lost: int | None = None) -> None:
        """Damage spoils the frames up to the next key frame. If they are over `most_lost`, they are still given."""
        self.source, self._index, self._most_lost = source, index, most_lost
        self._key_ranks = [index.ranks[packet] for packet, _, _ in index.keys]
        self._lock, self._files = threading.Lock(), ExitStack()
        weakref.finalize(self, self._files.close)
        self._container: Any = None
        self._kept: dict[int, _Outcome] = {}
        self._outcomes: Iterator[_Outcome] = iter(())
        self._key: int | None = None  # that the outcomes start from
        self._given: set[int] = set()  # the ranks that they have given

    def __len__(self) -> int:
        return len(self._index.shown)

    def read(self, number: int, warn: Warn) -> ImageFile:
        name, rank = f"{self.source}[{number}]", self._index.shown[number]
        key = bisect_right(self._key_ranks, rank) - 1
        with self._lock, decoding(name):
            _, frame, spoiled_by = self._kept.get(rank) or self._decode_up_to(key, rank)
            aspect = self._stream.sample_aspect_ratio
        if spoiled_by is not None:
            first, stop = (bisect_left(self._index.shown, each) for each in (spoiled_by, self._ranks_of(key).stop))
            is_concealed = self._most_lost is not None and stop - first > self._most_lost
            if spoiled_by == rank:
                traces = f", and those up to {stop - 1} may show traces of it" if is_concealed else ""
                raise damaged(name, f"frame {number} cannot be decoded{traces}")
            if frame is None or not is_concealed:
                raise damaged(name, f"frame {number} rests on frame {first}, which cannot be decoded")
        if frame is None:
            raise damaged(name, f"frame {number} cannot be decoded")
        if frame.interlaced_frame:
            warn(f"{self.source}: is interlaced, and both fields are taken as one frame. If it combs, deinterlace it.")
        with decoding(name):
            return picture_of(frame, name, float(aspect or 1))

    @property
    def _stream(self) -> Any:
        return video_stream(self.source, self._container)

    def _ranks_of(self, key: int) -> range:
        is_last = key + 1 == len(self._key_ranks)
        return range(self._key_ranks[key], len(self._index.ranks) if is_last else self._key_ranks[key + 1])

    def _decode_up_to(self, key: int, rank: int) -> _Outcome:
        if key != self._key or rank in self._given:
            self._key = None
            packets = self._packets_from(key)
            self._outcomes = _decode(self._stream.codec_context, packets, self._ranks_of(key))
            self._given = set()
        self._key = None  # After an error, as of the network, the next call starts afresh.
        for outcome in self._outcomes:
            self._given.add(outcome[0])
            self._kept[outcome[0]] = outcome
            if len(self._kept) > _KEPT:
                del self._kept[next(iter(self._kept))]
            if outcome[0] == rank:
                self._key = key
                return outcome
        return rank, None, None

    def _packets_from(self, key: int) -> Iterator[tuple[int, Any]]:
        """Each with its rank."""
        import av

        first, time, offset = self._index.keys[key]
        ranks = map(self._index.ranks.__getitem__, range(first, len(self._index.ranks)))
        if self._container is None:
            self._open()
        # Containers seek by the time of showing or of decoding, and some only roughly.
        for earlier in (time, self._index.keys[max(key - 2, 0)][1]) if offset >= 0 else ():
            try:
                self._container.seek(earlier, stream=self._stream)
                packets = packets_of(self._container, self._stream)
                found = next((each for each in packets if (each.pos or 0) >= offset), None)
            except av.FFmpegError:
                break
            if found is not None and found.pos == offset:
                return zip(ranks, chain([found], packets), strict=False)
        self._open()
        return zip(ranks, islice(packets_of(self._container, self._stream), first, None), strict=False)

    def _open(self) -> None:
        self._files.close()
        self._container = None
        self._container = self._files.enter_context(open_container(self.source))
        if self._stream.codec_context.name == "prores_raw":
            raise InputError(f"{self.source}: ProRes RAW is not supported. Convert it to CinemaDNG.")
        # With more threads, an error would be told some packets late.
        self._stream.codec_context.thread_count = 1
        self._stream.codec_context.options = {"err_detect": "crccheck+explode"}


def _decode(decoder: Any, packets: Iterator[tuple[int, Any]], wanted: range) -> Iterator[_Outcome]:
    """The frames of the `wanted` ranks, from the packets that start at their key frame."""
    import av

    pending: dict[int, int | None] = {}  # the ranks that were sent, and the damage before each
    spoiled_by: int | None = None
    to_come = len(wanted)

    def frames_of(packet: Any) -> Iterator[_Outcome]:
        nonlocal spoiled_by
        for frame in decoder.decode(packet):
            if frame.pts in pending:
                if frame.is_corrupt and pending[frame.pts] is None:
                    pending[frame.pts] = frame.pts
                    spoiled_by = frame.pts if spoiled_by is None else spoiled_by
                yield frame.pts, frame, pending.pop(frame.pts)

    decoder.flush_buffers()
    for rank, packet in packets:
        if rank < wanted.start:  # It needs frames from before the key frame.
            continue
        packet.pts = rank
        if rank in wanted:
            pending[rank], to_come = spoiled_by, to_come - 1
        try:
            yield from frames_of(packet)
        except av.FFmpegError:
            spoiled_by = rank if spoiled_by is None else spoiled_by
            if rank in pending:
                del pending[rank]
                yield rank, None, rank
        if not to_come:
            break
    yield from frames_of(None)
    yield from ((rank, None, cause) for rank, cause in pending.items())
