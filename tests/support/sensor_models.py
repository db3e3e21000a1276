"""The true responses of a simulated shoot, and its calibration as a merge would make it."""

import numpy as np

from tilehdr.sensor.calibrate import calibrate
from tilehdr.sensor.frame import Frame
from tilehdr.sensor.model import SensorModel
from tilehdr.sensor.overview import overview_factor, shrink
from tilehdr.sensor.ratios import refine_exposures
from tilehdr.sensor.sampling import sample_boxes


def true_response(sensor, exposure=1.0):
    planes = sensor.layout.planes
    levels = (sensor.black, sensor.white, sensor.gain, sensor.read_noise**2 + 1 / 12)
    return SensorModel(exposure, sensor.white - sensor.black, *((float(level),) * planes for level in levels))


def frames_of(shoot, **stated):
    """What the files of a shoot would state. Each keyword gives a field of `Frame` a value for every frame."""
    layout, count = shoot.sensor.layout, len(shoot.seconds)
    fields = {
        "seconds": shoot.seconds,
        "black": [(shoot.sensor.black,) * layout.planes] * count,
        "white": [(shoot.sensor.white,) * layout.planes] * count,
    } | stated
    return [
        Frame(
            f"frame {index}", shoot.shape, layout, "array", True, **{name: own[index] for name, own in fields.items()}
        )
        for index in range(count)
    ]


def survey(images, layout):
    """The samples and overviews of some images."""
    shape = images[0].shape[:2]
    samples = [[layout.split(image[box.slices]) for box in sample_boxes(shape, layout)] for image in images]
    return samples, [shrink(layout.split(image), overview_factor(layout.plane_shape(shape))) for image in images]


def calibrated(images, frames, homographies=None):
    """The refined calibration, and the warnings given."""
    warnings = []
    samples, overviews = survey(images, frames[0].layout)
    calibration = calibrate(frames, samples, overviews, warnings.append)
    homographies = homographies or [None] * len(frames)
    return refine_exposures(calibration, overviews, homographies, warnings.append), warnings


def true_homographies(shoot):
    """From the reference's planes to each frame's, for a shoot so small that its overviews are its planes."""
    period = shoot.sensor.layout.period
    to_image = np.array([[period, 0, (period - 1) / 2], [0, period, (period - 1) / 2], [0, 0, 1]])
    poses = (shoot.stage.pose(index - shoot.reference) for index in range(len(shoot.seconds)))
    return [np.linalg.inv(pose @ to_image) @ to_image for pose in poses]
