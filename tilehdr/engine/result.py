"""The fused light of a merge, with what developing needs to know of it."""

from typing import Any

from tilehdr.engine.calibrate import BracketCalibration, clip_light
from tilehdr.engine.fuse import HDR
from tilehdr.engine.plan import Plan
from tilehdr.engine.spec import MergeSpec
from tilehdr.formats.dng_tags import cropped_camera
from tilehdr.sensor.radiance import Radiance, noise_floor
from tilehdr.storage.work_store import WorkStore


def radiance_of(store: WorkStore) -> Radiance:
    return as_radiance(store.array(HDR), Plan.of(store), BracketCalibration.of(store))


def as_radiance(pixels: Any, spec: MergeSpec, measured: BracketCalibration) -> Radiance:
    models = measured.calibration.models
    by_exposure = sorted(range(len(models)), key=lambda index: models[index].exposure)
    shortest = measured.frames[by_exposure[0]]
    # A frame that was left out recovers no highlights.
    merged = [models[index] for index in by_exposure if measured.motions[index].found]
    reference = measured.frames[measured.reference]
    return Radiance(
        pixels=pixels,
        layout=spec.layout,
        camera=cropped_camera(reference.camera, reference.shape, spec.in_image(spec.area)),
        clip=clip_light(merged[0]),
        brightness=models[measured.reference].exposure,
        seconds=shortest.seconds,
        iso=shortest.iso,
        f_number=shortest.f_number,
        wrap=spec.settings.wrap and spec.shape[1] == shortest.shape[1],
        noise_floor=noise_floor(merged),
    )
