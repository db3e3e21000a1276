"""The pictures that an export's tiles are cut from. All outputs of one rendition share its picture."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from tilehdr.box import Box
from tilehdr.develop.balance import Neutral
from tilehdr.develop.last_demosaic import LastDemosaic
from tilehdr.develop.look import Look
from tilehdr.develop.orientation import stored_box, turn_upright
from tilehdr.develop.picture import DisplayPicture, LinearPicture
from tilehdr.develop.resize import Picture, resized
from tilehdr.sensor.radiance import Radiance
from tilehdr.writers.survey import Metering
from tilehdr.writers.ultra_hdr import UltraHdrWriter, WithHighlights
from tilehdr.writers.writer import Rendition, Writer


def open_pictures(
    radiance: Radiance, writers: Sequence[Writer], look: Look, neutral: Neutral, metering: Metering | None
) -> dict[Rendition, Picture]:
    """In the order in which to ask them for a block, so that the second finds it demosaicked."""
    shapes = {writer.rendition: writer.shape(0) for writer in writers}
    are_both = Rendition.DISPLAY in shapes and Rendition.LINEAR in shapes
    shared = LastDemosaic() if are_both and radiance.layout.is_mosaic else None
    pictures: dict[Rendition, Picture] = {}
    if Rendition.DISPLAY in shapes:
        display = DisplayPicture(radiance, look, neutral=neutral, shared=shared, **(vars(metering) if metering else {}))
        has_highlights = any(isinstance(writer, UltraHdrWriter) for writer in writers)
        pictures[Rendition.DISPLAY] = WithHighlights(display) if has_highlights else display
    if Rendition.LINEAR in shapes:
        pictures[Rendition.LINEAR] = LinearPicture(radiance, look, neutral=neutral, shared=shared)
    for rendition, picture in pictures.items():
        if radiance.coverage is not None:
            picture = _WithAlpha(picture, radiance, channels(writers, rendition))
        pictures[rendition] = resized(picture, shapes[rendition])
    return pictures


def channels(writers: Sequence[Writer], rendition: Rendition) -> int:
    has_highlights = rendition is Rendition.DISPLAY and any(isinstance(writer, UltraHdrWriter) for writer in writers)
    return 3 + writers[0].request.has_alpha + has_highlights


@dataclass(frozen=True)
class _WithAlpha:
    """The coverage as a fourth channel, and 0 in every channel where nothing is covered."""

    picture: Picture
    radiance: Radiance
    channels: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.picture.shape

    def render(self, box: Box) -> np.ndarray:
        orientation = self.radiance.camera.orientation
        covered = np.asarray(self.radiance.coverage[stored_box(box, self.radiance.shape, orientation).slices]) != 0
        if not covered.any():
            return np.zeros((*box.shape, self.channels), np.float32)
        colours = self.picture.render(box)
        light = cv2.cvtColor(colours[..., :3], cv2.COLOR_RGB2RGBA)
        if self.channels > 4:
            light = np.dstack([light, colours[..., 3:]])
        if not covered.all():
            light[turn_upright(covered.astype(np.uint8), orientation) == 0] = 0
        return light
