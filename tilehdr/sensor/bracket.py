"""The frames of one merge, as alignment and fusion see them."""

from collections.abc import Sequence
from dataclasses import dataclass

from tilehdr.sensor.frame import Frame
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.model import SensorModel


@dataclass(frozen=True)
class Bracket:
    layout: Layout
    shape: tuple[int, int]  # in image pixels
    models: Sequence[SensorModel]
    reference: int
    wrap: bool = False  # the left and right edges meet
    neutral: tuple[float, ...] = ()  # each plane's response to white; empty if unknown

    @classmethod
    def of(cls, frames: Sequence[Frame], models: Sequence[SensorModel], reference: int, wrap: bool) -> "Bracket":
        frame = frames[reference]
        white = dict(zip(frame.camera.channels, frame.camera.neutral or (), strict=False))
        known = all(white.get(colour, 0) > 0 for colour in frame.layout.colours)
        neutral = tuple(white[colour] for colour in frame.layout.colours) if known else ()
        return cls(frame.layout, frame.shape, models, reference, wrap, neutral)

    @property
    def plane_shape(self) -> tuple[int, int]:
        return self.layout.plane_shape(self.shape)

    def outwards(self) -> list[int]:
        """The other frames: those no longer than the reference, longest first; then longer ones, shortest first."""
        own = self.models[self.reference].exposure
        exposures = {index: model.exposure for index, model in enumerate(self.models)}
        del exposures[self.reference]
        return sorted(exposures, key=lambda index: (exposures[index] > own, abs(exposures[index] - own)))
