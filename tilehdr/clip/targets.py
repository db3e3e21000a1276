"""What a clip is written as: numbered files, a zarr with a time axis, or a movie."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath

from tilehdr.clip.settings import VideoSettings
from tilehdr.errors import InputError
from tilehdr.settings import look_of
from tilehdr.storage.destination import check_destination
from tilehdr.storage.paths import children, identity
from tilehdr.storage.sources import base_name, join, parent
from tilehdr.writers import movie
from tilehdr.writers.outputs import ZARR, format_of

_NUMBER = re.compile(r"%(0\d{1,2})?d")


@dataclass(frozen=True)
class Targets:
    patterns: tuple[str, ...]
    zarrs: tuple[str, ...]
    movies: tuple[str, ...]

    @classmethod
    def of(cls, outputs: Sequence[str], settings: VideoSettings) -> "Targets":
        """Sort the outputs by kind, and refuse those that no clip can be written to."""
        if not outputs:
            raise InputError("No output was given. Name a movie, a .zarr, or a pattern such as out/%04d.dng.")
        patterns, zarrs, movies = [], [], []
        for output in outputs:
            name = base_name(output).lower()
            numbers = len(_NUMBER.findall(base_name(output)))
            if PurePosixPath(name).suffix in movie.DEFAULT_CODECS and not numbers:
                movie.choose_codec(output, settings.codec)
                movies.append(output)
            elif name.endswith(".zarr") and not numbers and format_of(output) is ZARR:
                zarrs.append(output)
            elif numbers == 1 and format_of(output):
                patterns.append(output)
            else:
                raise InputError(
                    f"{output} cannot hold a clip. Name a movie ({' '.join(movie.DEFAULT_CODECS)}), a .zarr, or a "
                    "pattern with one number in the file's name, such as out/%04d.dng."
                )
        if settings.codec and not movies:
            raise InputError("codec is for movies, and no output is one. Add one such as -o out.mp4, or leave it out.")
        return cls(tuple(patterns), tuple(zarrs), tuple(movies))

    def check_movies(self, shape: tuple[int, int], settings: VideoSettings) -> None:
        """Refuse a size that a codec cannot hold, and a place that cannot be written."""
        for output in self.movies:
            movie.check_movie_size(output, movie.choose_codec(output, settings.codec), shape, look_of(settings))
            check_destination(output)

    def refuse_mixing(self, sources: Sequence[str]) -> None:
        """A result among the frames of its own kind could replace one, and would be taken for one the next time."""
        kinds = {(parent(source), PurePosixPath(source).suffix.lower()) for source in sources}
        for pattern in self.patterns:
            for folder, suffix in kinds:
                if pattern.lower().endswith(suffix) and identity(folder) == identity(parent(pattern)):
                    raise InputError(f"{pattern} lies among the clip's own frames. Write to another folder.")


def numbered(pattern: str, number: int) -> str:
    return join(parent(pattern), _name(pattern, number))


def present(pattern: str, numbers: range) -> set[int]:
    """Which of a pattern's files exist: one listing, however many they are."""
    names = set(children(parent(pattern)))
    return {number for number in numbers if _name(pattern, number) in names}


def _name(pattern: str, number: int) -> str:
    return _NUMBER.sub(lambda field: field.group() % number, base_name(pattern))
