"""Footage from a file that holds a whole clip: a movie, or Magic Lantern's MLV."""

from collections.abc import Sequence

import numpy as np

from tilehdr.clip.cycle import LONGEST
from tilehdr.clip.settings import VideoSettings
from tilehdr.develop.blocks import ignore
from tilehdr.formats.quantities import parse_gamma
from tilehdr.readers import layers, reconcile
from tilehdr.readers.camera_profile import with_profile
from tilehdr.readers.frame_list import Entry
from tilehdr.readers.image_file import ImageFile, linear_windows
from tilehdr.readers.mlv import Mlv
from tilehdr.readers.movie import Movie
from tilehdr.readers.movie_index import MovieIndex
from tilehdr.sensor.frame import Frame, Response, Warn


class MovieFootage:
    def __init__(self, entry: Entry, index: MovieIndex, settings: VideoSettings) -> None:
        self._movie = Movie(entry.source, index, LONGEST if settings.skip_corrupt else None)
        self._entry, self._settings = _stated(entry, settings), settings
        self.response: Response | None = None

    def __len__(self) -> int:
        return len(self._movie)

    def holds(self, index: int) -> bool:
        return 0 <= index < len(self)

    def read(self, index: int, warn: Warn) -> tuple[np.ndarray, Frame]:
        image = self._movie.read(index, warn)
        (frame,) = with_profile(self._frames([image], None, self.response, warn), self._settings.camera_profile)
        return linear_windows(frame, image)[...], frame

    def describe(self, indices: Sequence[int], exposures: Sequence[str] | None) -> list[Frame]:
        return self._frames([self._movie.read(index, ignore) for index in indices], exposures, None, ignore)

    def forget_before(self, index: int) -> None:
        pass

    def _frames(
        self, images: list[ImageFile], exposures: Sequence[str] | None, response: Response | None, warn: Warn
    ) -> list[Frame]:
        gamma = None if self._settings.gamma is None else parse_gamma(self._settings.gamma)
        entries = reconcile.with_exposures([self._entry] * len(images), exposures)
        return reconcile.reconcile_frames(layers.describe(images, entries, gamma, warn, response), entries, warn)


class MlvFootage:
    def __init__(self, entry: Entry, settings: VideoSettings) -> None:
        self.mlv, self._entry, self._settings = Mlv(entry.source), _stated(entry, settings), settings
        self.response: Response | None = None

    def __len__(self) -> int:
        return len(self.mlv)

    def holds(self, index: int) -> bool:
        return 0 <= index < len(self)

    def read(self, index: int, warn: Warn) -> tuple[np.ndarray, Frame]:
        image, frame = self.mlv.read(index)
        if self._settings.gamma:
            warn("--gamma is not used, since camera files are linear.")
        frames = reconcile.reconcile_frames([frame], [self._entry], warn)
        return image, with_profile(frames, self._settings.camera_profile)[0]

    def describe(self, indices: Sequence[int], exposures: Sequence[str] | None) -> list[Frame]:
        return []  # A sensor's values have no response to recover.

    def forget_before(self, index: int) -> None:
        pass


def _stated(entry: Entry, settings: VideoSettings) -> Entry:
    return reconcile.overruled(entry, reconcile.stated_for_all(settings.pattern, settings.black, settings.white))
