"""Plan a panorama: place its positions, then fit its stages to the memory."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil, prod

from tilehdr.batch.card import Card
from tilehdr.batch.planning import schedule_of, shared_out
from tilehdr.batch.series import SeriesScale, scale_of
from tilehdr.develop.blocks import ignore
from tilehdr.engine.budget import BASELINE, MB, memory_error
from tilehdr.engine.machine import local_capacity
from tilehdr.engine.observer import Observer
from tilehdr.engine.process import one_thread
from tilehdr.engine.stage import Capacity
from tilehdr.errors import InputError
from tilehdr.formats.pto import Project
from tilehdr.formatting import counted
from tilehdr.readers.isolation import HELPER_MEMORY
from tilehdr.sensor.frame import Frame
from tilehdr.stitch.canvas import Canvas, refuse_absurd
from tilehdr.stitch.merging import LIKE_STORING, spec_of
from tilehdr.stitch.plan import VERSION, PanoramaPlan, Placement
from tilehdr.stitch.positions import find_positions, position_of
from tilehdr.stitch.project import placement_of
from tilehdr.stitch.settings import PanoramaSettings
from tilehdr.stitch.stages import RGB
from tilehdr.writers.memory import output_memory

_PREVIEW = 3e6  # pixels
_LEFT_OVER = 60 * MB  # SciPy, and what placing leaves on the heap
_SIFT, _FOR_PLACING, _FOR_SEAMS, _BLENDING = 230 * MB, MB // 2, 2 * MB, 160 * MB  # the middle two for each position
_ALL_SEAMS = 400 * MB  # With many positions, their small copies are smaller.
_POOR = 0.002  # of the diagonal: the error of an overlap that is worth a warning


def locate(
    card: Card, project: Project | None, settings: PanoramaSettings, observer: Observer
) -> tuple[Placement, SeriesScale, list[str]]:
    """Where the positions lie, their common scale, and warnings. It runs here, even for a cluster's job."""
    shots = {shot.source: shot for group in (*card.brackets.values(), card.strays) for shot in group}
    capacity, warnings = local_capacity(settings), list[str]()
    each = _SIFT + max((_decoding(frame) for shot in shots.values() for frame in shot.frames), default=0)
    workers = _fitting(each, capacity, _FOR_PLACING * (len(card.brackets) + len(card.strays)))
    with one_thread():
        groups = find_positions(card, settings, bool(settings.size or settings.exposures), workers, warnings.append)
        if project:
            placement = placement_of(project, groups, settings)
        elif len(groups) < 2:
            raise InputError(
                "\n".join([*warnings, f"The card holds {counted(len(groups), 'position')}, and a panorama needs two. "])
                + "Use `tilehdr merge` for one bracket, or --size N if every N frames are a position."
            )
        else:
            from tilehdr.stitch.placing import place  # which loads SciPy

            positions = [position_of(group, settings) for group in groups]
            placement = place(positions, settings, workers, lambda done: observer.progress("place", done, None))
        series = [[shots[source] for source in position.sources] for position in placement.positions]
        scale = scale_of(series, replace(settings, white_balance="camera"))  # The look is applied to the whole.
    return placement, scale, warnings + _doubts(placement, bool(project))


def _doubts(placement: Placement, from_project: bool) -> list[str]:
    reason = "it is not in the project" if from_project else "it shares no detail with the others"
    warnings = [f"{name} is left out: {reason}." for name in placement.left_out]
    warnings += [
        f"{name} has no detail in common with the rest, and is placed from the shooting grid."
        for name in placement.from_grid
    ]
    poor = [each for each in placement.overlaps if each.error > _POOR * placement.views[each.first].lens.diagonal]
    if worst := max(poor, key=lambda each: each.error, default=None):
        first, second = (placement.positions[index].name for index in (worst.first, worst.second))
        warnings.append(
            f"The fit is poor in {counted(len(poor), 'overlap')}, by {worst.error:.1f} pixels between {first} and "
            f"{second}. The camera may have moved from its place: look at the seams."
        )
    return warnings


def canvas_to_write(placement: Placement, settings: PanoramaSettings) -> Canvas:
    fits_preview = (_PREVIEW / prod(placement.canvas.shape)) ** 0.5 if settings.preview else 1
    canvas = placement.canvas.scaled(min(settings.scale, fits_preview))
    remedy = "Set a smaller one in Hugin" if settings.project else "Use --projection equirectangular"
    refuse_absurd(canvas, placement.views, f"{remedy}, or --scale. --preview shows the layout.")
    return canvas


def make_plan(
    located: tuple[Placement, SeriesScale, Sequence[str]],
    settings: PanoramaSettings,
    outputs: tuple[str, ...],
    stamps: dict[str, str | None],
    capacity: Capacity,
    most_at_once: int,
) -> tuple[PanoramaPlan, int]:
    """The plan, and the memory of one process at its peak."""
    placement, scale, warnings = located
    canvas, count = canvas_to_write(placement, settings), len(placement.positions)
    largest = max(placement.positions, key=lambda position: prod(position.shape) * len(position.sources))
    decoding = 100 * MB + _decoding(largest.frame)
    at_once = {"project": _fitting(decoding, capacity), "blend": _fitting(_BLENDING, capacity)}
    share, at_once["merge"], merging, needs = Capacity(capacity.memory, 1), at_once["project"], 0.5, [0]
    if not settings.preview:
        spec, room = spec_of(largest, scale, settings, ignore), replace(capacity, memory=capacity.memory - _LEFT_OVER)
        most = min(most_at_once, ceil(count / capacity.processes))
        share, at_once["merge"], merging = shared_out(spec, LIKE_STORING, room, most)
        needs.append(at_once["merge"] * (schedule_of(spec, LIKE_STORING, share).memory - BASELINE))

    def writing(threads: int) -> int:
        return max(
            output_memory(each, canvas.shape, RGB, threads) for each in (*outputs, *["a.jpg"] * bool(settings.report))
        )

    room_left = capacity.memory - BASELINE - _LEFT_OVER
    at_once["export"] = next(
        (threads for threads in range(capacity.threads, 1, -1) if writing(threads) <= room_left), 1
    )
    needs += [
        at_once["project"] * decoding,
        at_once["blend"] * _BLENDING,
        min(_FOR_SEAMS * count, _ALL_SEAMS),
        writing(at_once["export"]),
    ]
    if max(needs) > room_left:
        raise memory_error(BASELINE + _LEFT_OVER + max(needs), capacity.memory)
    seconds = {
        "project": 1.0 * count,
        "merge": merging * count,
        "seams": 0.15 * count,
        "blend": 0.1 * prod(canvas.shape) / 1e6,
    }
    plan = PanoramaPlan(
        VERSION, placement, canvas, scale, settings, outputs, stamps, tuple(warnings), share, at_once, seconds
    )
    return plan, BASELINE + _LEFT_OVER + max(needs)


def _decoding(frame: Frame) -> int:
    """The bytes that reading a whole frame takes, with the process that does it."""
    return HELPER_MEMORY + 8 * prod(frame.layout.image_shape(frame.shape))


def _fitting(each: int, capacity: Capacity, held: int = 0) -> int:
    """How many threads have `each` bytes, besides those that are `held`."""
    needed = BASELINE + _LEFT_OVER + held
    if needed + each > capacity.memory:
        raise memory_error(needed + each, capacity.memory)
    return min(capacity.threads, (capacity.memory - needed) // each)
