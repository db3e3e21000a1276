"""From a memory budget to a schedule: the tile, how many parts run together, and whether the work stays in memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, prod

from tilehdr.align.block import BLOCK
from tilehdr.box import Box
from tilehdr.engine.plan import Schedule
from tilehdr.engine.read import is_copied, window_shape
from tilehdr.engine.spec import CHUNK, MergeSpec
from tilehdr.engine.stage import Capacity
from tilehdr.errors import ResourceError
from tilehdr.formatting import size_text
from tilehdr.readers.isolation import HELPER_MEMORY
from tilehdr.readers.table import READERS
from tilehdr.sensor.frame import Frame
from tilehdr.sensor.overview import overview_factor
from tilehdr.writers.memory import output_memory

MB = 10**6
# Python with NumPy, Numba, OpenCV, Dask and zarr loaded, and room to compile the kernels.
BASELINE = 360 * MB
# Larger jobs go to disk even if they fit, because they take long enough to be worth resuming.
_MOST_IN_MEMORY = 1150 * MB
_TILE = 512  # plane pixels: 1024 of a Bayer sensor's
_SMALLEST_TILE = 64
_BAND_ROWS = 40  # of the stack, which the collapse copies at a time
_PARTS_A_THREAD = 4  # With fewer, threads stand idle for much of a stage while its last part ends.
# Seconds on one core of a usual x86 processor for a million samples: of each frame, and then of the result.
_READ, _DECODE, _STACK, _FOLLOW = 0.006, 0.015, 0.01, {"fast": 0.03, "balanced": 0.04, "best": 0.06}
_FUSE, _EXPORT = {"fast": 0.07, "balanced": 0.16, "best": 0.8}, 0.07
_CALIBRATE = 0.13  # for a frame
_RESPONSE = 1.0  # for the curve and the noise of developed frames
_START = 0.7  # for loading the libraries and the kernels
_AS_PUBLISHED = 10.0


@dataclass(frozen=True)
class MemoryModel:
    """The bytes, and the seconds, that the steps of a merge take."""

    spec: MergeSpec
    outputs: Sequence[str]

    @property
    def samples(self) -> int:
        """Of the result."""
        return prod(self.spec.area.shape) * self.spec.layout.planes

    def stack(self, pixels: int) -> int:
        return pixels * len(self.spec.frames) * (self.spec.layout.planes + 1) * 2

    def frame(self, frame: Frame, shape: tuple[int, int]) -> int:
        return prod(shape) * self.spec.layout.planes * frame.sample_bytes

    def overviews(self) -> int:
        cells = Box.of(self.spec.plane_shape).shrink(overview_factor(self.spec.plane_shape))
        return prod(cells.shape) * len(self.spec.frames) * self.spec.layout.planes * 8

    def stored(self) -> int:
        """All of the work store, uncompressed."""
        copies = sum(self.frame(frame, self.spec.plane_shape) for frame in self.spec.frames if is_copied(frame))
        blocks = self.spec.area.grow(self.spec.halo).shrink(BLOCK).scale(BLOCK).intersect(Box.of(self.spec.plane_shape))
        return copies + self.overviews() + self.stack(prod(blocks.shape)) + 4 * self.samples

    def parts(self, tile: int, region: int, in_memory: bool) -> dict[str, int]:
        """What one part of each stage holds at its peak. A store in memory lends it arrays with no copy."""
        count, planes = len(self.spec.frames), self.spec.layout.planes

        def pixels(side: int) -> int:
            return prod(min(side, size) for size in self.spec.plane_shape)

        # A decoder holds the file, its own buffer and our copy.
        whole = max(0 if frame.windowed else 3 * self.frame(frame, self.spec.plane_shape) for frame in self.spec.frames)
        if any(READERS[frame.reader].native and not frame.isolated for frame in self.spec.frames):
            whole += whole // 3 + HELPER_MEMORY  # LibRaw runs in a process of its own, which sends the frame over
        window = max((12 if frame.coded else 4) * self.frame(frame, window_shape(frame)) for frame in self.spec.frames)
        block = pixels(BLOCK + 128)
        tile_pixels, region_pixels = pixels(tile + 2 * self.spec.halo), pixels(region + 2 * self.spec.halo)
        working = 40 if planes in (3, 4) else 62  # other layouts are rearranged into four planes
        if self.spec.settings.method != "wpca":
            working = 32 + 40 * count  # the paper's keeps frames apart
        copies = int(not in_memory)
        return {
            "read": whole + window,
            "calibrate": (3 * copies + 1) * self.overviews() // 3 + 3 * MB * count + 60 * MB,
            "align": 2 * copies * self.stack(block) + block * (48 * planes + 120),
            "fuse": copies * self.stack(region_pixels + tile_pixels)
            + self.stack(_BAND_ROWS * (tile + 2 * self.spec.halo))
            + planes * (12 * region_pixels + working * tile_pixels),
        }

    def export(self, writers: int) -> int:
        """With no output, the caller gets the whole result as an array."""
        outputs = [*self.outputs, "pictures.jpg"] if self.spec.settings.report else self.outputs
        needs = [output_memory(output, self.spec.shape, self.spec.layout, writers) for output in outputs]
        return max([*needs, 0 if self.outputs else 4 * self.samples])

    def seconds(self) -> dict[str, float]:
        count, settings, millions = len(self.spec.frames), self.spec.settings, self.samples / 1e6
        reading = sum(_DECODE if is_copied(frame) else _READ for frame in self.spec.frames)
        is_developed = self.spec.frames[0].response is not None
        is_one_pass = is_developed and settings.preset != "best"
        fusing = _FUSE["fast" if is_one_pass else settings.preset] if settings.method == "wpca" else _AS_PUBLISHED
        return {
            "read": reading * prod(self.spec.plane_shape) * self.spec.layout.planes / 1e6,
            "calibrate": _CALIBRATE * count + _RESPONSE * is_developed,
            "align": (_FOLLOW[settings.preset] * (count - 1) * settings.align + _STACK * count) * millions,
            "fuse": (fusing + _STACK * count) * millions,
            "export": _EXPORT * millions * len(self.outputs),
        }


def schedule(model: MemoryModel, capacity: Capacity, may_stay_in_memory: bool) -> Schedule:
    """Keep every thread busy if possible: first the store leaves memory, then tiles shrink, then fewer threads run."""
    stored, tiles = model.stored(), tile_sides(model.spec)
    choices = [_cut(model, capacity, tile, 0) for tile in tiles]
    if may_stay_in_memory and stored <= _MOST_IN_MEMORY:
        choices.insert(0, _cut(model, capacity, tiles[0], stored))
    fitting = [choice for choice in choices if choice.memory <= capacity.memory]
    if not fitting:
        raise memory_error(min(choice.memory for choice in choices), capacity.memory)
    return max(fitting, key=lambda choice: choice.at_once["align"] + choice.at_once["fuse"])


def tile_sides(spec: MergeSpec) -> list[int]:
    """The sides that a tile may have, in plane pixels, the fastest first."""
    if spec.settings.tile:
        return [ceil(spec.settings.tile / spec.layout.period)]
    # As many samples in a tile as a Bayer sensor has, but always whole fractions of a chunk.
    largest = _TILE if spec.layout.planes <= 4 else _TILE // 2
    return [largest >> halvings for halvings in range(4) if largest >> halvings >= _SMALLEST_TILE]


def memory_error(needed: int, allowed: int) -> ResourceError:
    return ResourceError(
        f"This job needs at least {size_text(needed)} of memory, and may use {size_text(allowed)}. "
        "Allow more with --memory, or close other programs."
    )


def _cut(model: MemoryModel, capacity: Capacity, tile: int, held: int) -> Schedule:
    """The schedule with this tile, and `held` bytes of the store in memory."""
    spec, threads = model.spec, capacity.threads * capacity.processes
    # In memory, a halo costs nothing to read again, and the smallest parts leave a thread idle for the least time.
    region = ceil(tile * (1 if held else _across(spec.area, tile, threads)) / CHUNK) * CHUNK
    room = capacity.memory - BASELINE - held
    parts = model.parts(tile, region, held > 0)
    whole_frames = all(map(is_copied, spec.frames))
    most = {
        "read": len(spec.frames) if whole_frames else capacity.threads,
        "calibrate": 1,
        "align": len(spec.blocks()),
        "fuse": prod(Box.of(spec.area.shape).shrink(region).shape),
    }
    busy = {name: max(min(capacity.threads, most[name], room // size), 1) for name, size in parts.items()}
    # A stage that has fewer parts than threads must not rank as if memory limited it.
    at_once = {name: capacity.threads if count == most[name] else count for name, count in busy.items()}
    writers = next((count for count in range(capacity.threads, 1, -1) if model.export(count) <= room), 1)
    seconds = model.seconds()
    seconds["export"] /= writers
    seconds["calibrate"] /= min(busy["align"], len(spec.frames)) ** 0.5  # about half of it is shared among threads
    side_by_side = {name: busy[name] * capacity.processes for name in ("read", "align", "fuse")}
    return Schedule(
        tile=tile,
        region=region,
        blocks=BLOCK * (1 if held else _across(spec.area, BLOCK, threads)),
        at_once=at_once,
        writers=writers,
        seconds=seconds,
        in_memory=held > 0,
        memory=BASELINE + held + max(model.export(writers), *(busy[name] * parts[name] for name in parts)),
        scratch=0 if held else model.stored(),
        wall_seconds=_START + sum(time / side_by_side.get(name, 1) for name, time in seconds.items()),
    )


def _across(area: Box, side: int, threads: int) -> int:
    """How many squares of `side` a part spans each way: as many as leave each thread its share of parts.

    Parts of 4 × 4 spare a scheduler that feeds many threads. For a few, 2 × 2 is as fast and holds less.
    """
    for across in (4, 2) if threads > 16 else (2,):
        if prod(Box.of(area.shape).shrink(across * side).shape) >= _PARTS_A_THREAD * threads:
            return across
    return 1
