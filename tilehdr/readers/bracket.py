"""The frames of a bracket of files or arrays, as the settings describe them. It is quick to import."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from tilehdr.errors import InputError
from tilehdr.readers import inputs
from tilehdr.readers.camera_profile import with_profile
from tilehdr.sensor.frame import Frame, Warn
from tilehdr.settings import FRAMES, Settings, section
from tilehdr.storage.faults import retry
from tilehdr.storage.paths import absolute


def describe_bracket(source: Any, settings: Settings, warn: Warn) -> tuple[list[Frame], list[Any]]:
    """The frames of one or several files or arrays, and the arrays' pixels."""
    hints = section(settings, FRAMES)
    if isinstance(source, Mapping):
        raise InputError(f"The frames cannot be a {type(source).__name__}. Give the one array in it that holds them.")
    if not hasattr(source, "shape"):
        source = list(source) if isinstance(source, Iterable) and not isinstance(source, str) else [source]
    if not isinstance(source, list) or not all(isinstance(name, str | os.PathLike) for name in source):
        from tilehdr.readers.arrays import array_windows, describe_array

        frames = describe_array(source, **hints, warn=warn)
        return with_profile(frames, settings.camera_profile), array_windows(source, frames)
    frames = retry(lambda: inputs.describe(source, **hints, warn=warn))
    frames = [replace(frame, source=absolute(frame.source)) for frame in frames]
    return retry(with_profile, frames, settings.camera_profile), []
