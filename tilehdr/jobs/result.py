"""What a finished merge hands back."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from tilehdr.engine.calibrate import BracketCalibration
from tilehdr.engine.export import radiance_of
from tilehdr.engine.observer import Observer
from tilehdr.engine.plan import Plan
from tilehdr.errors import TilehdrError
from tilehdr.sensor.radiance import Radiance
from tilehdr.storage.work_store import WorkStore
from tilehdr.writers.outputs import ZARR, format_of

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Result:
    """A finished merge."""

    outputs: tuple[str, ...]  # the files written
    shape: tuple[int, int]  # height and width, in sensor pixels
    frames: tuple[str, ...]
    reference: int  # the frame whose geometry the result has
    exposures: tuple[float, ...]  # of each frame as measured, relative to the shortest
    seconds: dict[str, float]  # that each stage took
    warnings: tuple[str, ...]
    _light: Radiance | None = field(default=None, repr=False, compare=False)

    def to_xarray(self) -> "xarray.DataArray":
        """The merged linear light: 0 is black, and 1 the white of the shortest exposure.

        It is in memory if no output was named, and is otherwise read lazily from a .zarr output.
        """
        from tilehdr.readers.zarr_result import open_result
        from tilehdr.writers.zarr_result import to_xarray

        if self._light is not None:
            return to_xarray(self._light)
        for output in self.outputs:
            if output.lower().endswith(".zarr") and format_of(output) is ZARR:
                return to_xarray(open_result(output))
        raise TilehdrError("The merged light was not kept. Merge with no output, or with a .zarr among the outputs.")


def result_of(store: WorkStore, seconds: dict[str, float], observer: Observer) -> Result:
    """Gather the result, before the store is cleared."""
    plan, survey = Plan.of(store), BracketCalibration.of(store)
    for message in survey.warnings:  # An earlier run may have done the measuring.
        observer.warn(message)
    light = None
    if not plan.outputs:
        stored = radiance_of(store)
        light = replace(stored, pixels=stored.pixels[...])
    return Result(
        outputs=plan.targets,
        shape=plan.shape,
        frames=tuple(frame.source for frame in plan.frames),
        reference=survey.reference,
        exposures=tuple(model.exposure for model in survey.calibration.models),
        seconds=seconds,
        warnings=tuple(observer.warnings),
        _light=light,
    )
