"""Photograph a scene: a bracket or a clip of any size, window by window, with its truth."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from tilehdr.box import Box
from tilehdr.simulate.camera import Sensor
from tilehdr.simulate.landscape import landscape
from tilehdr.simulate.lighting import cloud_shadows, mains_bands
from tilehdr.simulate.scene import Scene

SHORTEST_SECONDS = 1 / 1000
LARGEST_SCENE = (1000, 1500)  # A larger image repeats the demo scene.
QUICK_FROM = 4_000_000  # pixels


class Shoot:
    """Frames at the exposures `evs`, in that order. Light is 1 at the white of the shortest.

    Parameters
    ----------
    shape : height and width; by default the scene's.
    scene : linear sRGB (y, x, 3), as from `load_scene`; by default the demo's landscape.
    sensor : a `Sensor`, or the name of a level of noise: none, low, mid or high.
    shake, roll, speed : the camera's shift in pixels and turn in degrees, and a subject's pixels a frame.
    clouds : the standard deviation of the log of each frame's light over the reference's, in smooth patches.
    flicker : the share by which lamps pulse with the mains, which a rolling shutter turns into bands.
    blur : for each of `evs`, the pixels over which the camera moves while the shutter is open.
    frames : for a clip, how many; its exposures cycle through `evs`.
    """

    def __init__(
        self,
        shape: tuple[int, int] | None = None,
        *,
        scene: np.ndarray | None = None,
        evs: Sequence[float] = (-3, 0, 3),
        sensor: Sensor | str = "mid",
        shake: float = 0.0,
        roll: float = 0.0,
        speed: float = 0.0,
        clouds: float = 0.0,
        flicker: float = 0.0,
        blur: Sequence[float] = (0,),
        frames: int | None = None,
        seed: int = 0,
    ) -> None:
        self.shape = shape or (LARGEST_SCENE if scene is None else (scene.shape[0], scene.shape[1]))
        if scene is None:
            scene = landscape((min(self.shape[0], LARGEST_SCENE[0]), min(self.shape[1], LARGEST_SCENE[1])), seed)
        self.sensor = Sensor.of(sensor) if isinstance(sensor, str) else sensor
        self.exposures = [2.0 ** (evs[index % len(evs)] - min(evs)) for index in range(frames or len(evs))]
        self.reference = 0 if frames else int(np.argsort(evs, kind="stable")[len(evs) // 2])
        self.stage = Scene(scene, self.shape, shake, roll, speed, seed)
        self.clouds, self.flicker, self.blur, self.seed = clouds, flicker, blur, seed

    @property
    def seconds(self) -> list[float]:
        return [SHORTEST_SECONDS * exposure for exposure in self.exposures]

    def truth(self, index: int | None = None, box: Box | None = None) -> np.ndarray:
        """The noise-free, unclipped light from where a frame was taken, by default the reference.

        It is sharp, and has neither clouds nor bands. A box starts on a cell.
        """
        time = 0 if index is None else index - self.reference
        return self.stage.view(time, box or Box.of(self.shape), self.sensor.layout)

    def raw(self, index: int, box: Box | None = None) -> np.ndarray:
        """A frame's uint16 sensor values. The noise is seeded by the frame and by the box's corner."""
        rng = np.random.default_rng([self.seed, 3, index, *(box or Box.of(self.shape))[:2]])
        quick = self.shape[0] * self.shape[1] >= QUICK_FROM
        return self.sensor.expose(self._seen(index, box or Box.of(self.shape)) * self.exposures[index], rng, quick)

    def _seen(self, index: int, box: Box) -> np.ndarray:
        """The light that reached the sensor."""
        if length := self.blur[index % len(self.blur)]:
            heading = np.exp(1j * np.random.default_rng([self.seed, 4, index]).uniform(0, np.pi))
            path = heading * length * np.linspace(-0.5, 0.5, 2 + int(length))
            views = (self.stage.view(index - self.reference, box, self.sensor.layout, shift) for shift in path)
            light = reduce(np.add, views) / len(path)
        else:
            light = self.truth(index, box)
        gains = []
        if self.clouds and index != self.reference:
            gains.append(cloud_shadows(self.shape, box, self.clouds, (self.seed, 5, index)))
        if self.flicker:
            gains.append(mains_bands(self.shape[0], box, self.flicker, self.seconds[index], (self.seed, 6, index)))
        for gain in gains:
            light = light * (gain[..., None] if light.ndim == 3 else gain)
        return light

    def raws(self) -> list[np.ndarray]:
        return [self.raw(index) for index in range(len(self.exposures))]

    def moving(self, box: Box | None = None) -> np.ndarray:
        """Where in the reference the subject is in any frame: where ghosts would be."""
        times = range(-self.reference, len(self.exposures) - self.reference)
        return np.logical_or.reduce([self.stage.subject(time, 0, box or Box.of(self.shape)) for time in times])
