"""What every writer is given."""

from dataclasses import dataclass

import numpy as np

from tilehdr.develop.balance import Neutral
from tilehdr.develop.blocks import Progress
from tilehdr.develop.look import Look
from tilehdr.develop.orientation import upright_shape
from tilehdr.develop.resize import fit, square_shape
from tilehdr.develop.tone import Tone
from tilehdr.sensor.radiance import Radiance


@dataclass(frozen=True)
class Request:
    radiance: Radiance
    look: Look
    dtype: np.dtype  # of the stored samples
    workers: int
    progress: Progress
    # These stand in for what would be measured on this image, so that a series of pictures match.
    neutral: Neutral | None
    tone: Tone | None

    @property
    def picture_shape(self) -> tuple[int, int]:
        """Once developed: upright, with square pixels, and reduced as the look says."""
        camera = self.radiance.camera
        return fit(square_shape(upright_shape(self.radiance.shape, camera.orientation), camera), self.look.max_side)
