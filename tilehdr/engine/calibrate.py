"""The calibrate stage: one part, which measures once what every tile must agree on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilehdr.align.motion import Motion, estimate_motions
from tilehdr.engine.plan import Plan
from tilehdr.engine.read import open_images, read_frames, read_overviews
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.calibrate import calibrate
from tilehdr.sensor.calibration import Calibration
from tilehdr.sensor.frame import Frame
from tilehdr.sensor.model import SensorModel
from tilehdr.sensor.overview import overview_factor
from tilehdr.sensor.ratios import refine_exposures
from tilehdr.sensor.reference import choose_reference
from tilehdr.sensor.sampling import sample_boxes
from tilehdr.settings import Settings
from tilehdr.storage.work_store import WorkStore


@dataclass(frozen=True)
class BracketCalibration:
    """What was measured. To skip the measuring, save one as "survey" before the stages run."""

    frames: list[Frame]
    calibration: Calibration
    reference: int
    motions: list[Motion]
    warnings: list[str]

    @classmethod
    def of(cls, store: WorkStore) -> "BracketCalibration":
        return store.load("survey", cls)


def bracket_of(store: WorkStore) -> Bracket:
    plan, survey = Plan.of(store), BracketCalibration.of(store)
    return Bracket(plan.layout, plan.frames[0].shape, survey.calibration.models, survey.reference, plan.settings.wrap)


def clip_light(model: SensorModel) -> tuple[float, ...]:
    """The light at which each plane of a frame saturates."""
    return tuple((np.subtract(model.clip, model.black) / model.units).tolist())


def calibrate_part(store: WorkStore, part: int) -> list[str]:
    with open_images(store) as images:
        survey = calibrate_bracket(read_frames(store), images, read_overviews(store), Plan.of(store).settings)
    store.save("survey", survey)
    return survey.warnings


def calibrate_bracket(
    frames: list[Frame], images: Sequence[Any], overviews: Sequence[np.ndarray], settings: Settings
) -> BracketCalibration:
    """Levels and noise first, since matching needs them; then motion; then the ratios, which need the motion."""
    layout, shape = frames[0].layout, frames[0].shape
    factor, boxes = overview_factor(layout.plane_shape(shape)), sample_boxes(shape, layout)
    samples = [[layout.split(np.asarray(image[box.slices])) for box in boxes] for image in images]

    warnings: list[str] = []
    calibration = calibrate(frames, samples, overviews, warnings.append)
    reference = choose_reference(calibration.models, overviews, samples, settings.reference)
    bracket = Bracket(layout, shape, calibration.models, reference, settings.wrap)
    motions = estimate_motions(bracket, overviews, factor) if settings.align else [Motion()] * len(frames)
    homographies = [motion.on_overview(factor) for motion in motions]
    calibration = refine_exposures(calibration, overviews, homographies, warnings.append)
    warnings += [
        f"{frame.source} cannot be aligned with {frames[reference].source}, and is left out. "
        "Check that it belongs to this bracket; if the camera did not move, use --no-align."
        for frame, motion in zip(frames, motions, strict=True)
        if not motion.found
    ]
    return BracketCalibration(frames, calibration, reference, motions, warnings)


def missing_parts(store: WorkStore) -> list[int]:
    return [] if store.find("survey", BracketCalibration) else [0]
