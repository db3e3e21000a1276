"""The merge stage of a panorama. A part merges one position, and stores it in the camera's colours, whole and small."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import ceil, log2, prod, sqrt

import cv2
import numpy as np

from tilehdr.batch.merging import merged
from tilehdr.batch.planning import BatchItem, frames_of, schedule_of
from tilehdr.batch.series import SeriesScale, light_of, on_series_scale
from tilehdr.box import Box, covered
from tilehdr.develop.blocks import blocks, in_order
from tilehdr.develop.highlights import clip_levels
from tilehdr.develop.look import Look
from tilehdr.develop.picture import LinearPicture
from tilehdr.develop.resize import resized, shrink
from tilehdr.engine.spec import MergeSpec, specify
from tilehdr.formats import gain_table
from tilehdr.formats.dng_tags import OPCODE_TAGS
from tilehdr.sensor.frame import Camera, Warn
from tilehdr.sensor.radiance import Radiance
from tilehdr.settings import Settings
from tilehdr.stitch.half import to_half
from tilehdr.stitch.plan import PanoramaPlan
from tilehdr.stitch.positions import Position
from tilehdr.storage.paths import refuse_changed
from tilehdr.storage.sources import parent
from tilehdr.storage.work_folder import fingerprint, store_location
from tilehdr.storage.work_store import WorkStore

CHUNK = 256
LIKE_STORING = ("position.exr",)  # an output that takes as much memory to write as a position does
_TOP = 2**13  # what a position's brightest light is stored as. Half floats reach 27 stops below it, and 3 above.
_CELLS, _ALL_CELLS = 70_000, 12_000_000  # of one small copy, and of all together, at most
_CORRECTIONS = {*OPCODE_TAGS, *gain_table.FIRST, *gain_table.SECOND}


@dataclass(frozen=True)
class MergedPosition:
    """What is known of a position's stored pixels, besides the plan."""

    unit: tuple[float, ...]  # for each colour, the light of a stored 1, on the card's scale
    peak: float  # the greatest stored value
    camera: Camera  # whose colours they are
    brightness: float
    noise_floor: float

    @classmethod
    def of(cls, store: WorkStore, index: int) -> "MergedPosition":
        return store.load(f"positions/{index}", cls)


def cell_of(plan: PanoramaPlan, index: int) -> int:
    """The stored pixels along the side of a cell of a position's small copy. A block holds whole cells."""
    cells = min(_CELLS, _ALL_CELLS / len(plan.placement.views))
    return 2 ** int(np.clip(ceil(log2(sqrt(prod(plan.stored_shape(index)) / cells))), 0, 8))


def spec_of(position: Position, scale: SeriesScale, settings: Settings, warn: Warn) -> MergeSpec:
    is_single = len(position.sources) == 1 and not position.frame.page
    settings = replace(settings, reference=position.reference, exposures=None if is_single else settings.exposures)
    return specify(frames_of(BatchItem(position.name, position.sources, (), scale), settings, warn), settings)


def merge_part(store: WorkStore, index: int) -> list[str]:
    plan, warnings = PanoramaPlan.of(store), list[str]()
    position = plan.placement.positions[index]
    with _light(store, index, warnings.append) as radiance:
        refuse_changed(plan.stamps, position.sources)
        _store(store, index, on_series_scale(radiance, plan.scale))
    return [f"{position.name}: {message}" for message in warnings]


def missing_parts(store: WorkStore) -> list[int]:
    plan, recorded = PanoramaPlan.of(store), store.recorded("positions")

    def is_done(index: int) -> bool:
        chunks = Box.of(plan.stored_shape(index)).shrink(CHUNK)
        is_recorded = str(index) in recorded and store.find(f"positions/{index}", MergedPosition) is not None
        return bool(
            is_recorded
            and store.written(f"small/{index}", 0)
            and covered(chunks, store.written(f"positions/{index}", 0))
        )

    return [index for index in range(len(plan.placement.positions)) if not is_done(index)]


@contextmanager
def _light(store: WorkStore, index: int, warn: Warn) -> Iterator[Radiance]:
    plan = PanoramaPlan.of(store)
    position = plan.placement.positions[index]
    if plan.settings.preview:
        light = light_of(position.frame, plan.settings)
        yield shrink(light, 4 * max(plan.stored_shape(index)))
    else:
        spec, where = spec_of(position, plan.scale, plan.settings, warn), str(store.location)
        scratch = store_location(parent(where), (), False, fingerprint(where, index))
        with merged(spec, schedule_of(spec, LIKE_STORING, plan.share), scratch, warn) as radiance:
            yield radiance


def _store(store: WorkStore, index: int, radiance: Radiance) -> None:
    plan = PanoramaPlan.of(store)
    shape, cell, camera = plan.stored_shape(index), cell_of(plan, index), radiance.camera
    # Without a matrix, red, green and blue stay the camera's. Other sensors' colours become sRGB.
    is_rgb = camera.channels == "RGB"
    plain = replace(camera, orientation=plan.placement.positions[index].orientation, baseline_exposure=0.0)
    plain = replace(plain, xyz_to_camera=None) if is_rgb else plain
    developed = LinearPicture(replace(radiance, camera=plain), Look())
    picture, neutral = resized(developed, shape), developed.neutral if is_rgb else (1.0,) * 3
    brightest = max(np.nanmax(radiance.pixels[box.slices], initial=1e-20) for box in blocks(radiance.shape))
    gain = _TOP * min(developed.neutral) / float(brightest)
    clip = 0.9 * gain * clip_levels(radiance, developed.neutral)
    below_clip = tuple((clip if is_rgb else np.full(3, clip.min())).tolist())
    pixels = store.create(f"positions/{index}", (*shape, 3), (CHUNK, CHUNK, 3), np.float16)
    small = np.empty((*Box.of(shape).shrink(cell).shape, 4), np.float32)

    def store_block(box: Box) -> float:
        light = picture.render(box) * np.float32(gain / radiance.brightness)
        pixels[box.slices] = to_half(light)
        cells = box.shrink(cell)
        (_, below), (_, beside) = box.padding_to(cells.scale(cell))
        whole = cv2.copyMakeBorder(light, 0, below, 0, beside, cv2.BORDER_REPLICATE)
        unclipped = cv2.inRange(whole, (-np.inf,) * 3, below_clip)
        means = (cv2.resize(each, cells.shape[::-1], interpolation=cv2.INTER_AREA) for each in (whole, unclipped))
        small[cells.slices] = np.dstack(list(means))
        return float(light.max())

    peak = max(own for _, own in in_order(store_block, blocks(shape), plan.share.threads))
    store.create(f"small/{index}", small.shape, small.shape, np.float32)[...] = small
    tags = {name: value for name, value in camera.tags.items() if name not in _CORRECTIONS}
    own = (
        replace(camera, tags=tags)
        if is_rgb
        else Camera(camera.make, camera.model, baseline_exposure=camera.baseline_exposure)
    )
    own = replace(own, neutral=neutral, orientation=1, pixel_aspect=1.0)
    unit = tuple(white / gain for white in neutral)
    store.save(f"positions/{index}", MergedPosition(unit, peak, own, radiance.brightness, radiance.noise_floor))
