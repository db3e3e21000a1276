"""The decoded frames of a clip. Each is read once, and kept while windows may need it."""

from dataclasses import dataclass
from math import log2

import cv2
import numpy as np

from tilehdr.clip.cycle import LONGEST, Step
from tilehdr.clip.footage import Footage, exposed
from tilehdr.clip.frame_cache import FrameCache
from tilehdr.develop.blocks import ignore
from tilehdr.errors import InputError
from tilehdr.formats.quantities import Exposure
from tilehdr.readers import reconcile
from tilehdr.sensor.clipping import below_plateaus, find_plateaus
from tilehdr.sensor.exposure import first_exposures
from tilehdr.sensor.frame import Frame, Warn, stated_exposures
from tilehdr.sensor.model import SensorModel
from tilehdr.sensor.overview import overview_factor, shrink
from tilehdr.storage.faults import is_transient, retry

MOST_SKIPPED = 2 * LONGEST  # corrupt frames in a row that can be bridged
_THUMBNAIL_SIDE = 256  # plane pixels, at most
_COARSE_CELLS = (24, 16)  # in which two frames are compared for whether they show one scene
_LEAST_CONFIDENCE = 0.25  # in a step between two frames that show nothing alike


@dataclass(frozen=True)
class DecodedFrame:
    index: int
    frame: Frame
    image: np.ndarray
    overview: np.ndarray  # as a merge makes it: each cell's mean and maximum
    thumbnail: np.ndarray  # the same, smaller still


class FrameDecoder:
    """Call with a frame's number. None stands for a corrupt frame that is skipped."""

    def __init__(self, footage: Footage, exposures: tuple[Exposure, ...], skip_corrupt: bool, warn: Warn) -> None:
        """`exposures` holds one for each frame, or none."""
        self.footage, self.warn = footage, warn
        self.first: Frame | None = None  # what every frame has to be like
        self._exposures, self._skip_corrupt = exposures, skip_corrupt
        self._decoded = FrameCache(self._read)

    def __call__(self, index: int) -> DecodedFrame | None:
        return self._decoded(index) if self.footage.holds(index) else None

    def beside(self, index: int, direction: int) -> DecodedFrame | None:
        """The next frame that can be read, forwards (1) or backwards (-1). None at an end, or after a long gap."""
        others = range(index + direction, index + direction * (MOST_SKIPPED + 2), direction)
        return next(filter(None, map(self, others)), None)

    def forget_before(self, index: int) -> None:
        self._decoded.forget_before(index)
        self.footage.forget_before(index)

    def _read(self, index: int) -> DecodedFrame | None:
        try:
            # What is said of one frame's header holds for all.
            image, frame = retry(self.footage.read, index, self.warn if self.first is None else ignore)
            self._check_alike(frame)
        except InputError as error:
            # Until one frame has been read, the fault is as likely in the settings as in the file.
            may_skip = self.first is not None or (self._skip_corrupt and index < MOST_SKIPPED)
            if is_transient(error) or not may_skip:
                raise
            if not self._skip_corrupt:
                raise InputError(f"{error} To go on without frame {index}, add --skip-corrupt.") from error
            self.warn(f"Frame {index} is skipped, and a neighbour is shown in its place. {error}")
            return None
        self.first = self.first or frame
        frame = exposed(frame, self._exposures[index] if self._exposures else None)
        overview = shrink(frame.layout.split(image), overview_factor(frame.layout.plane_shape(frame.shape)))
        factor = -(-max(overview.shape[2:]) // _THUMBNAIL_SIDE)
        thumbnail = np.stack([shrink(overview[kind], factor)[kind] for kind in (0, 1)])
        return DecodedFrame(index, frame, image, overview, thumbnail)

    def _check_alike(self, frame: Frame) -> None:
        first = self.first or frame
        reconcile.check_origins([first, frame], self.warn)
        if (frame.shape, frame.layout) != (first.shape, first.layout):
            own, usual = (f"{each.shape[1]}×{each.shape[0]} {each.layout.colours}" for each in (frame, first))
            raise InputError(f"{frame.source}: is {own}, but {first.source} is {usual}. Give the frames of one clip.")


def stated_step(first: Frame, second: Frame) -> Step | None:
    """The change of exposure that two frames state, if they do."""
    stated = stated_exposures([first, second])
    return Step(log2(stated[1] / stated[0]), 1.0) if stated else None


def measured_step(first: DecodedFrame, second: DecodedFrame) -> Step:
    """The change of brightness between two frames. It counts for less where they show different things."""
    thumbnails = [first.thumbnail, second.thumbnail]
    peak = max(float(np.nanmax(thumbnail[1], initial=1e-6)) for thumbnail in thumbnails)
    models = [_uncalibrated(decoded, peak) for decoded in (first, second)]
    before, after = first_exposures(None, thumbnails, models)
    one, other = (_coarse_picture(*frame) for frame in zip(thumbnails, models, strict=True))
    return Step(log2(after / before), max(float(np.vdot(one, other)), _LEAST_CONFIDENCE))


def _uncalibrated(decoded: DecodedFrame, peak: float) -> SensorModel:
    frame, noiseless = decoded.frame, (0.0,) * decoded.frame.layout.planes
    model = SensorModel(1.0, 1.0, frame.black, frame.white or (peak,) * len(noiseless), noiseless, noiseless)
    return below_plateaus(model, find_plateaus(decoded.thumbnail, model, 1))


def _coarse_picture(thumbnail: np.ndarray, model: SensorModel) -> np.ndarray:
    """Where a frame is light and where dark, as a unit vector."""
    signal = np.nan_to_num(thumbnail[0].mean(axis=0) - np.float32(np.mean(model.black)))
    roots = cv2.resize(signal, _COARSE_CELLS, interpolation=cv2.INTER_AREA).clip(0) ** 0.25
    roots -= roots.mean()
    return roots / max(float(np.linalg.norm(roots)), 1e-12)
