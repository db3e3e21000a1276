"""Magic Lantern's RAW video: mosaics, packed or as lossless JPEG, and PCM sound."""

import struct
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace

import imagecodecs
import numpy as np

from tilehdr.develop.balance import black_body
from tilehdr.errors import InputError
from tilehdr.formats import jpeg_header, limits
from tilehdr.formats.timing import Timing, Track, plausible_rate
from tilehdr.readers.mlv_blocks import Blocks, read_blocks
from tilehdr.sensor.frame import Camera, Frame
from tilehdr.sensor.layout import Layout
from tilehdr.storage.sources import damaged, reading

_RAW, _LOSSLESS = 0x01, 0x20  # in the video class
_RAW_INFO = "<2H24x3i40x4s4x18i"  # width, height, bits, black, white, pattern, and a matrix of fractions
_SENSOR_BITS = 14  # Lossless frames keep this scale, whatever depth was chosen in the camera.
_CUSTOM_WHITE, _KELVIN_WHITE = 6, 9
_PRESET_KELVIN = {1: 5200, 2: 6000, 3: 3200, 4: 4000, 5: 6000, 8: 7000}  # by Canon's modes of white balance


class Mlv:
    """A recording, with all its parts. Frames are counted in order of time. Thread-safe."""

    def __init__(self, source: str) -> None:
        self.source, blocks = source, read_blocks(source)
        self._blocks, self.warnings = blocks, blocks.warnings
        if any(any(content[:4]) for _, content in blocks.describing[b"DISO"]):
            raise InputError(
                f"{source}: a dual ISO clip, whose rows alternate between two gains, is not supported. "
                "Convert it to DNG frames with MLV App."
            )
        if blocks.header.video_class & ~_LOSSLESS != _RAW:
            raise InputError(f"{source}: its video is neither packed nor lossless RAW. Convert it with mlv_dump.")
        if not (info := blocks.first(b"RAWI", _RAW_INFO)) or not blocks.frames:
            raise damaged(source, "it holds no whole frame" if info else "it does not describe its frames")
        width, height, self._bits, black, white, pattern, *matrix = info
        if not (8 <= self._bits <= 16 and 0 <= black < white and min(width, height) > 1):
            raise damaged(source, "the size, the depth or the levels of its frames make no sense")
        limits.check_size(source, (height, width), limits.MAX_RAW_PIXELS)
        colours = "".join("RGB"[code] for code in pattern) if sorted(pattern) == [0, 1, 1, 2] else "RGGB"
        frame = Frame(source, (height, width), Layout(colours), "MLV", False, camera=_camera(blocks, matrix))
        self._frame = replace(frame, black=(float(black),) * 4, white=(float(white),) * 4)
        self._exposures = _exposures(blocks)

    def __len__(self) -> int:
        return len(self._blocks.frames)

    @property
    def timing(self) -> Timing:
        blocks = self._blocks
        rate = plausible_rate(blocks.header.frames, blocks.header.seconds)
        if rate is None:
            return Timing()
        # The camera's clock jitters, and its sensor does not: a gap is a whole number of frames.
        gaps = np.diff(np.array([frame.microseconds for frame in blocks.frames], float))
        usual = max(np.quantile(gaps, 0.5, method="lower"), 1) if len(gaps) else 1
        slots = np.cumsum([0, *np.maximum(np.rint(gaps / usual), 1)])
        timecode = None
        if clock := blocks.first(b"RTCI", "<3H"):
            timecode = "{2:02}:{1:02}:{0:02}:00".format(*clock)
        has_sound = bool(self.tracks(0))
        return Timing.of(rate, slots / float(rate), timecode, self.source if has_sound else None)

    def read(self, index: int) -> tuple[np.ndarray, Frame]:
        name, (height, width) = f"{self.source}[{index}]", self._frame.shape
        data = self._blocks.frames[index].read()
        with reading(name):
            if self._blocks.header.video_class & _LOSSLESS:
                # The JPEG's own rows and components need not be the frame's: only the order of samples counts.
                jpeg_header.check_samples(data, height * width)
                samples = imagecodecs.jpeg_decode(data).ravel()
                if samples.size != height * width or int(samples.max()) >> max(self._bits, _SENSOR_BITS):
                    raise damaged(name, "its lossless JPEG does not hold the frame")
            else:
                words = -(-height * width * self._bits // 16)
                if len(data) < 2 * words:
                    raise damaged(name, "the frame is too short")
                # Samples fill little-endian words from the highest bit down.
                stream = np.frombuffer(data, "<u2", words)
                if self._bits < 16:
                    stream = imagecodecs.packints_decode(stream.byteswap().tobytes(), np.uint16, self._bits)
                samples = stream[: height * width]
        seconds, iso = self._exposures[index]
        image = samples.astype(np.uint16).reshape(height, width)
        return image, replace(self._frame, source=name, seconds=seconds, iso=iso)

    def tracks(self, start: float) -> list[Track]:
        """The sound from so many seconds after the first frame, or from a little earlier."""
        pieces, about = self._blocks.sound, self._blocks.first(b"WAVI", "<HHI6xH")
        if not pieces or not about:
            return []
        coding, channels, rate, bits = about
        if (coding, bits) != (1, 16) or not channels or not 4000 <= rate <= 384_000:
            return []

        def samples() -> Iterator[tuple[float, np.ndarray]]:
            """Pieces follow each other without gaps, and may end within a sample."""
            time = (pieces[0].microseconds - self._blocks.frames[0].microseconds) / 1e6
            size, done, rest = 2 * channels, 0, b""
            for piece in pieces:
                is_wanted = time + (done + piece.size) / size / rate > start - 1
                data = rest + (piece.read() if is_wanted else bytes(piece.size))
                whole = len(data) // size * size
                yield time + done / size / rate, np.frombuffer(data[:whole], "<i2").reshape(-1, channels) / 2**15
                rest, done = data[whole:], done + whole

        return [Track(rate, channels, samples())]


def _camera(blocks: Blocks, fractions: list[int]) -> Camera:
    (name,) = blocks.first(b"IDNT", "32s") or (b"",)
    camera = Camera(make="Canon", model=name.partition(b"\0")[0].decode("ascii", "replace"))
    if (sampling := blocks.first(b"RAWC", "8x4B")) and sampling[0] and sampling[2]:  # binned and skipped, by axis
        camera = replace(camera, pixel_aspect=sum(sampling[:2]) / sum(sampling[2:]))
    if all(fractions[1::2]):
        matrix = np.divide(fractions[::2], fractions[1::2]).reshape(3, 3)
        if np.linalg.matrix_rank(matrix) == 3:
            camera = replace(camera, xyz_to_camera=tuple(map(tuple, matrix.tolist())))
    mode, kelvin, *gains = blocks.first(b"WBAL", "<5I") or (0, 0)
    kelvin = kelvin if mode == _KELVIN_WHITE else _PRESET_KELVIN.get(mode, 0)
    neutral = np.array(gains if mode == _CUSTOM_WHITE else [0], float)
    if 1700 <= kelvin <= 25_000 and camera.xyz_to_camera:
        neutral = black_body(np.array(camera.xyz_to_camera), kelvin)
    return replace(camera, neutral=tuple((neutral / neutral.max()).tolist())) if neutral.min() > 0 else camera


def _exposures(blocks: Blocks) -> list[tuple[float | None, float | None]]:
    """Each frame's seconds and ISO. Settings that change, and are not noted for every frame, say nothing of any."""
    noted = blocks.describing[b"EXPO"]
    fields = (struct.unpack_from("<4xI8xQ", content) for _, content in noted)
    settings = [(limits.plausible_setting(time / 1e6), limits.plausible_setting(float(iso))) for iso, time in fields]
    if len(set(settings)) == 1:
        return settings[:1] * len(blocks.frames)
    times = [time for time, _ in noted]
    latest = [bisect_right(times, frame.microseconds) - 1 for frame in blocks.frames]
    if len(set(latest) - {-1}) == len(latest):
        return [settings[each] for each in latest]
    return [(None, None)] * len(latest)
