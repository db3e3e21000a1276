"""The seams stage, which has one part and works on small copies; the blend stage; and the light that they give."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import cv2
import numpy as np

from tilehdr.box import Box, covered
from tilehdr.formats.windows import Windows
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.radiance import Radiance
from tilehdr.stitch.bands import blend_bands
from tilehdr.stitch.blend import Source, blend_tile
from tilehdr.stitch.half import from_half, to_half
from tilehdr.stitch.merging import CHUNK, MergedPosition, cell_of
from tilehdr.stitch.photometry import falloff, measure_light
from tilehdr.stitch.plan import TILE, PanoramaPlan
from tilehdr.stitch.reduced import Reduced
from tilehdr.stitch.seams import claim, cut_seams
from tilehdr.stitch.view import mesh, overlapping
from tilehdr.storage.work_store import WorkStore

RGB = Layout("RGB")
CANVAS, COVERAGE = "canvas", "coverage"
_BLACK = 1e-4  # in stored units: 26 stops below a position's brightest
_BRIGHTEST = 0.6  # of the canvas. Highlights were mended in each position, so none may count as clipped again.
_STORED_WHITE = 2**16
_KEPT_CHUNKS = 64


@dataclass(frozen=True)
class Evening:
    """What the seams stage measured."""

    gains: np.ndarray  # (view, colour): the log of how much brighter each was than its settings say
    corners: np.ndarray  # for each view, the log of the light that vignetting leaves there
    white: float  # the light, on the card's scale, that is 1 on the canvas

    @classmethod
    def of(cls, store: WorkStore) -> "Evening":
        return store.load("seams", cls)


def seams_part(store: WorkStore, part: int) -> None:
    plan = PanoramaPlan.of(store)
    views, merged = plan.placement.views, partial(MergedPosition.of, store)

    def read(index: int) -> tuple[Reduced, np.ndarray]:
        """A view's log light, and its cells that are neither clipped nor black."""
        view = views[index]
        small = store.array(f"small/{view.position}")[...]
        scale = np.divide(plan.stored_shape(view.position), view.lens.shape)[::-1] / cell_of(plan, view.position)
        own = Reduced(
            view, scale, np.log(small[..., :3].clip(_BLACK) * np.array(merged(view.position).unit, np.float32))
        )
        return own, (small[..., 3] > 250) & (small[..., :3].min(axis=2) > _BLACK)

    logs, sound = zip(*map(read, range(len(views))), strict=True)
    frames = [plan.placement.positions[view.position].frame for view in views]
    optics = [(frame.shape, frame.f_number, str(frame.camera.tags.get("FocalLength"))) for frame in frames]
    gains, polynomials, claims = even_out(logs, sound, list(map(list(dict.fromkeys(optics)).index, optics)))
    white = 0.0
    for index, (own, view) in enumerate(zip(logs, views, strict=True)):
        factors = np.exp(own.image - read(index)[0].image) * np.array(merged(view.position).unit, np.float32)
        field = np.dstack([factors, claims[index]]).astype(np.float32)
        store.create(f"fields/{index}", field.shape, field.shape, np.float32)[...] = field
        white = max(white, merged(view.position).peak * float(factors.max()) / _BRIGHTEST)
    store.save("seams", Evening(gains, polynomials.sum(axis=1)[:, 1], white or 1.0))


def even_out(
    logs: Sequence[Reduced], sound: Sequence[np.ndarray], lenses: Sequence[int]
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Change the `logs` in place so that they meet. Return what `measure_light` found, and each view's `claim`."""
    shown = (cells & (own.view.shown(own.box, own.scale) > 0) for own, cells in zip(logs, sound, strict=True))
    usable = [cv2.erode(cells.astype(np.uint8), np.ones((5, 5), np.uint8), borderValue=0) > 0 for cells in shown]
    shares = overlapping([own.view for own in logs])
    pairs = sorted(shares, key=lambda pair: -shares[pair])
    gains, polynomials = measure_light(logs, usable, pairs, lenses)
    for own, gain, polynomial in zip(logs, gains, polynomials, strict=True):
        np.subtract(own.image, falloff(own, polynomial) + gain, out=own.image)
    kept = cut_seams(logs, sound, pairs)
    blend_bands(logs, sound, kept, pairs)
    return gains, polynomials, list(map(claim, kept))


def missing_seams(store: WorkStore) -> list[int]:
    views = range(len(PanoramaPlan.of(store).placement.views))
    return [] if store.find("seams", Evening) and all(store.written(f"fields/{index}", 0) for index in views) else [0]


def sources_near(store: WorkStore, rays: np.ndarray, margin: float) -> list[Source]:
    """The views that may come within `margin` radians of some rays. They keep the chunks that were read last."""
    plan, white = PanoramaPlan.of(store), Evening.of(store).white

    @lru_cache(_KEPT_CHUNKS)
    def chunk(position: int, box: Box) -> np.ndarray:
        return from_half(store.array(f"positions/{position}")[box.slices])

    def read(position: int, box: Box) -> np.ndarray:
        window = np.empty((*box.shape, 3), np.float32)
        for whole in box.shrink(CHUNK).scale(CHUNK).intersect(Box.of(plan.stored_shape(position))).tiles(CHUNK):
            part = whole.intersect(box)
            window[part.relative_to(box).slices] = chunk(position, whole)[part.relative_to(whole).slices]
        return window

    @lru_cache(_KEPT_CHUNKS // 2)
    def field(index: int) -> np.ndarray:
        return store.array(f"fields/{index}")[...] / np.array([white / _STORED_WHITE] * 3 + [1], np.float32)

    return [
        Source(
            view,
            plan.stored_shape(view.position),
            partial(read, view.position),
            cell_of(plan, view.position),
            partial(field, index),
        )
        for index, view in enumerate(plan.placement.views)
        if (rays @ view.axis).max() > np.cos(min(view.lens.reach + margin, np.pi))
    ]


def blend_part(store: WorkStore, part: int) -> None:
    plan = PanoramaPlan.of(store)
    canvas, region = plan.canvas, plan.regions[part]
    sources = sources_near(store, canvas.rays(mesh(region, 64)), 64 / canvas.focal)
    light = store.create(CANVAS, (*canvas.shape, 3), (TILE, TILE, 3), np.float16)
    coverage = store.create(COVERAGE, canvas.shape, (TILE, TILE), np.uint8)
    is_full = True
    for tile in region.tiles(TILE):
        blended, shown = blend_tile(canvas, tile, sources)
        light[tile.slices], coverage[tile.slices] = to_half(blended), shown.view(np.uint8)
        is_full &= bool(shown.all())
    store.save(f"regions/{part}", Region(is_full))


@dataclass(frozen=True)
class Region:
    is_full: bool  # views cover all of it


def missing_regions(store: WorkStore) -> list[int]:
    written, regions = store.written(CANVAS, 0) & store.written(COVERAGE, 0), PanoramaPlan.of(store).regions
    done = (
        covered(box.shrink(TILE), written) and store.find(f"regions/{part}", Region) for part, box in enumerate(regions)
    )
    return [part for part, is_done in enumerate(done) if not is_done]


def radiance_of(store: WorkStore) -> Radiance:
    plan, evening = PanoramaPlan.of(store), Evening.of(store)
    merged = [MergedPosition.of(store, view.position) for view in plan.placement.views]
    gains, unit = np.exp(evening.gains[:, 1]), plan.scale.unit or plan.placement.positions[0].frame
    is_full = all(store.load(f"regions/{part}", Region).is_full for part in range(len(plan.regions)))
    stored = store.array(CANVAS)
    return Radiance(
        pixels=Windows(stored.shape, np.dtype(np.float32), lambda box: from_half(stored[box.slices]) / _STORED_WHITE),
        layout=RGB,
        camera=merged[0].camera,
        clip=(1.0,) * 3,
        brightness=float(np.exp(np.log([own.brightness for own in merged] * gains).mean())) * evening.white,
        seconds=unit.seconds,
        iso=unit.iso,
        f_number=unit.f_number,
        wrap=plan.canvas.wraps,
        noise_floor=float(np.median([own.noise_floor for own in merged] / gains)) / evening.white,
        coverage=None if is_full else store.array(COVERAGE),
        sphere=plan.canvas.sphere,
    )
