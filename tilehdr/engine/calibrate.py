"""The calibrate stage: one part, which measures once what every tile must agree on."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np

from tilehdr.align.homography import reach
from tilehdr.align.lighting import with_gains
from tilehdr.align.motion import Motion, estimate_motions
from tilehdr.engine.plan import Plan
from tilehdr.engine.read import open_images, read_frames, read_overviews
from tilehdr.engine.spec import MergeSpec
from tilehdr.parallel import for_each
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.calibrate import calibrate
from tilehdr.sensor.calibration import Calibration
from tilehdr.sensor.developed import CodeError, measure_code_error, with_code_noise
from tilehdr.sensor.frame import Frame
from tilehdr.sensor.model import SensorModel
from tilehdr.sensor.overview import overview_factor
from tilehdr.sensor.ratios import refine_exposures
from tilehdr.sensor.reference import blurs, choose_reference
from tilehdr.sensor.sampling import sample_boxes
from tilehdr.settings import Settings
from tilehdr.storage.work_store import WorkStore

log = logging.getLogger(__name__)

_RECORD = "survey"
_FULLY_SAMPLED = 8  # frames; the blur of more is judged on fewer windows


@dataclass(frozen=True)
class BracketCalibration:
    """What is measured once for a bracket. Lists hold an item for each frame."""

    frames: list[Frame]
    calibration: Calibration
    reference: int
    motions: list[Motion]
    warnings: list[str]

    @classmethod
    def of(cls, store: WorkStore) -> "BracketCalibration":
        return store.load(_RECORD, cls)

    def bracket(self, spec: MergeSpec) -> Bracket:
        return Bracket.of(self.frames, self.calibration.models, self.reference, spec.settings.wrap)

    def shifts(self, spec: MergeSpec) -> list[float | None]:
        """How far each frame moved at most, in image pixels; None if it cannot be aligned."""
        moved = [reach(np.array(motion.homography), spec.plane_shape) for motion in self.motions]
        return [far * spec.layout.period if each.found else None for far, each in zip(moved, self.motions, strict=True)]


def bracket_of(store: WorkStore) -> Bracket:
    return BracketCalibration.of(store).bracket(Plan.of(store))


def clip_light(model: SensorModel) -> tuple[float, ...]:
    """The light at which each plane of a frame saturates."""
    return tuple((np.subtract(model.clip, model.black) / model.units).tolist())


def calibrate_part(store: WorkStore, part: int) -> list[str]:
    plan, overviews = Plan.of(store), read_overviews(store)
    with open_images(store) as images:
        measured = calibrate_bracket(
            read_frames(store), images, overviews, plan.settings, plan.schedule.at_once["align"]
        )
    store.save(_RECORD, measured)
    return measured.warnings


def calibrate_bracket(
    frames: list[Frame], images: Sequence[Any], overviews: Sequence[np.ndarray], settings: Settings, workers: int = 1
) -> BracketCalibration:
    """Measure levels and noise, which matching needs; then motion; then the ratios and the light, which need motion.

    `images` are the frames' sensor values, of which only a bounded sample is read. `overviews` are as `shrink` makes.
    """
    layout, shape = frames[0].layout, frames[0].shape
    factor, boxes = overview_factor(layout.plane_shape(shape)), sample_boxes(shape, layout)
    samples = for_each(lambda image: [layout.split(np.asarray(image[box.slices])) for box in boxes], images, workers)

    warnings: list[str] = []
    of_sensor, response = calibrate(frames, samples, overviews, warnings.append, workers), frames[0].response
    calibration = with_code_noise(of_sensor, of_sensor.models, response, CodeError())
    reference = choose_reference(calibration.models, overviews, samples, settings.reference)
    bracket = Bracket.of(frames, calibration.models, reference, settings.wrap)
    motions = (
        estimate_motions(bracket, overviews, factor, None, workers) if settings.align else [Motion()] * len(frames)
    )
    homographies = [motion.on_overview(factor) if motion.found else None for motion in motions]
    calibration = refine_exposures(calibration, overviews, homographies, warnings.append, workers)
    if response:
        error = measure_code_error(
            calibration, response, images, [own.on_overview(1) if own.found else None for own in motions]
        )
        calibration = with_code_noise(calibration, of_sensor.models, response, error)
    motions = with_gains(replace(bracket, models=calibration.models), overviews, factor, motions, workers)
    some = [windows[:: ceil(len(frames) / _FULLY_SAMPLED)] for windows in samples]
    softness = blurs(calibration.models, some, reference, workers)
    motions = [replace(own, blur=blur) for own, blur in zip(motions, softness, strict=True)]
    for frame, model, motion in zip(frames, calibration.models, motions, strict=True):
        log.debug("%s: %.3f times the shortest exposure, clips at %g.", frame.source, model.exposure, min(model.clip))
        for finding in motion.findings():
            log.debug("%s: %s.", frame.source, finding)
    warnings += [
        f"{frame.source} cannot be aligned with {frames[reference].source}, and is left out. "
        "Check that it belongs to this bracket; if the camera did not move, use --no-align."
        for frame, motion in zip(frames, motions, strict=True)
        if not motion.found
    ]
    return BracketCalibration(frames, calibration, reference, motions, warnings)


def missing_parts(store: WorkStore) -> list[int]:
    return [] if store.find(_RECORD, BracketCalibration) else [0]
