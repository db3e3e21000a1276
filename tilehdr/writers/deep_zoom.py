"""A Deep Zoom folder, with a page that pans and zooms in it without a server or a network."""

from importlib.resources import files
from pathlib import Path
from string import Template

import numpy as np

from tilehdr.box import Box
from tilehdr.develop.blocks import TILE
from tilehdr.writers.export import Export
from tilehdr.writers.jpeg import encode_jpeg, profile_segment
from tilehdr.writers.pyramid import level_shapes, pyramid_tiles
from tilehdr.writers.request import Request

_DESCRIPTOR = """<?xml version="1.0" encoding="UTF-8"?>
<Image xmlns="http://schemas.microsoft.com/deepzoom/2008" Format="jpg" Overlap="0" TileSize="{tile}">
  <Size Width="{width}" Height="{height}"/>
</Image>
"""


def write_deep_zoom(request: Request, path: Path) -> None:
    export = Export.of(request)
    shapes = level_shapes(export.picture.shape, smallest=1)
    # Deep Zoom counts levels from the single pixel up.
    folders = [path / "image_files" / str(number) for number in reversed(range(len(shapes)))]
    for folder in folders:
        folder.mkdir(parents=True)
    profile = profile_segment(export)

    def store(level: int, tile: Box, samples: np.ndarray) -> None:
        name = f"{tile.left // TILE}_{tile.top // TILE}.jpg"
        (folders[level] / name).write_bytes(encode_jpeg(samples, export.look.quality, profile))

    for _ in pyramid_tiles(export, shapes, path.parent, store):
        pass
    _write_viewer(path, shapes[0])


def _write_viewer(path: Path, shape: tuple[int, int]) -> None:
    size = {"tile": TILE, "height": shape[0], "width": shape[1]}
    pages = files("tilehdr.writers") / "viewer"
    (path / "image.dzi").write_text(_DESCRIPTOR.format(**size), "utf-8")
    for name in ("openseadragon.min.js", "openseadragon-LICENSE.txt"):
        (path / name).write_bytes((pages / name).read_bytes())
    (path / "index.html").write_text(Template((pages / "deep_zoom.html").read_text("utf-8")).substitute(size), "utf-8")
