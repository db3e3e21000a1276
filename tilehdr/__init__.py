"""Merge exposure-bracketed RAW frames into one denoised, ghost-free HDR image.

The names below are the public API. Every module is private, and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from tilehdr.errors import InputError, ResourceError, TilehdrError

__all__ = [
    "InputError",
    "Panorama",
    "ResourceError",
    "Result",
    "Settings",
    "TilehdrError",
    "merge",
    "panorama",
    "stream",
    "video",
]

# Loaded on first use, so that the command line starts quickly.
_HOMES = dict.fromkeys(("merge", "panorama", "stream", "video"), "api")
_HOMES |= {"Panorama": "jobs.panorama", "Result": "jobs.merge", "Settings": "settings"}

if TYPE_CHECKING:
    from tilehdr.api import merge, panorama, stream, video
    from tilehdr.jobs.merge import Result
    from tilehdr.jobs.panorama import Panorama
    from tilehdr.settings import Settings

    __version__: str
else:  # A type checker that saw this would accept any name.

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version("tilehdr")
        if name not in _HOMES:
            raise AttributeError(f"module 'tilehdr' has no attribute {name!r}")
        return getattr(import_module(f"tilehdr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
