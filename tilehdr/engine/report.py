"""Gather from the work store what the HTML report shows."""

from dataclasses import asdict, replace
from typing import Any

import cv2
import numpy as np

from tilehdr.align.motion import displacements
from tilehdr.box import Box
from tilehdr.engine.align import STACK
from tilehdr.engine.calibrate import BracketCalibration, bracket_of, clip_light
from tilehdr.engine.plan import Plan
from tilehdr.engine.read import open_images, read_overviews
from tilehdr.engine.runner import Timing
from tilehdr.engine.spec import CHUNK
from tilehdr.formats.windows import Windows, per_pixel, shifted
from tilehdr.fuse.temporal import contributions
from tilehdr.report.page import Report, write_report
from tilehdr.sensor.model import SensorModel
from tilehdr.sensor.overview import overview_factor
from tilehdr.sensor.radiance import Radiance
from tilehdr.settings import RUNNING, look_of, section
from tilehdr.storage.work_store import WorkStore

_MAP_SIDE = 600


def write_job_report(store: WorkStore, result: Radiance, path: str) -> None:
    plan, measured = Plan.of(store), BracketCalibration.of(store)
    reference = measured.reference
    # A report gets passed on, so it leaves out the addresses and folders of the machines.
    private = {*section(plan.settings, RUNNING), "report"}
    with open_images(store) as images:
        report = Report(
            result=result,
            before=_frame_as_result(images[reference], measured.calibration.models[reference], plan, result),
            frames=measured.frames,
            calibration=measured.calibration,
            reference=reference,
            shifts=measured.shifts(plan),
            findings=[motion.findings() for motion in measured.motions],
            motion=_motion(store),
            shares=_shares(store),
            warnings=measured.warnings,
            settings={name: value for name, value in asdict(plan.settings).items() if name not in private},
            seconds=(store.reread("timing", Timing) or Timing({})).seconds,
        )
        write_report(report, path, look_of(plan.settings), workers=plan.schedule.writers)


def _frame_as_result(image: Any, model: SensorModel, plan: Plan, result: Radiance) -> Radiance:
    """One frame as light, cropped as the result is."""

    def read(box: Box) -> np.ndarray:
        box = shifted(box, plan.in_image(plan.area)[:2])
        black, units = (per_pixel(levels, plan.layout, box) for levels in (model.black, model.units.tolist()))
        return np.nan_to_num((image[box.slices] - black) / units).astype(np.float32)

    return replace(result, pixels=Windows(result.pixels.shape, np.dtype(np.float32), read), clip=clip_light(model))


def _shares(store: WorkStore) -> np.ndarray:
    """Each frame's share in each cell of the map. A very large cell is judged by its corner."""
    plan, bracket, stack = Plan.of(store), bracket_of(store), store.array(STACK)
    factor = 1
    while max(plan.area.shape) > _MAP_SIDE * factor:
        factor *= 2
    cells = Box.of(plan.area.shape).shrink(factor)
    shares = np.empty((len(plan.frames), *cells.shape), np.float32)
    for piece in cells.tiles(max(2 * CHUNK // factor, 1)):
        top, left = plan.area.top + piece.top * factor, plan.area.left + piece.left * factor
        box = Box(top, left, top + 2 * CHUNK, left + 2 * CHUNK).intersect(plan.area)
        for share, fine in zip(shares, contributions(stack[:, :, *box.slices], bracket), strict=True):
            share[piece.slices] = cv2.resize(fine, piece.shape[::-1], interpolation=cv2.INTER_AREA)
    return shares


def _motion(store: WorkStore) -> np.ndarray:
    """How far things moved within each frame, over the merged area."""
    plan = Plan.of(store)
    factor = overview_factor(plan.plane_shape)
    maps = displacements(bracket_of(store), read_overviews(store), factor, BracketCalibration.of(store).motions)
    return maps[:, *plan.area.shrink(factor).slices]
