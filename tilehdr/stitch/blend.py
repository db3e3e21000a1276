"""Blend one tile of the canvas, from the windows of the views that it shows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from tilehdr.box import Box
from tilehdr.stitch.canvas import Canvas
from tilehdr.stitch.reduced import sample
from tilehdr.stitch.view import View, interpolated, mesh, rescaled

_FADE = 2.0  # Views are mixed where their claims differ by less: a cell to either side of a seam.
_ABSENT = np.float32(-1e4)  # the claim of a view that does not show a pixel
_SQUARE, _SUPPORT = np.ones((3, 3), np.uint8), np.ones((4, 4), np.uint8)


@dataclass(frozen=True)
class Source:
    """A view's pixels, and what the seams stage found for it."""

    view: View
    shape: tuple[int, int]  # of the stored picture
    read: Callable[[Box], np.ndarray]  # a window of that, (y, x, 3) of float32
    cell: int  # its pixels along the side of a cell of the field
    field: Callable[[], np.ndarray]  # (y, x, 4): the gains of the three colours, and the view's claim

    @property
    def scale(self) -> np.ndarray:
        return np.divide(self.shape, self.view.lens.shape)[::-1]


@dataclass(frozen=True)
class Layer:
    """What one view has for a part of a tile."""

    source: Source
    box: Box  # within the tile
    places: np.ndarray  # in the stored picture
    gains: np.ndarray
    claim: np.ndarray


def blend_tile(canvas: Canvas, tile: Box, sources: Sequence[Source]) -> tuple[np.ndarray, np.ndarray]:
    """The light, (y, x, 3), and where there is any."""
    layers = layers_of(canvas, tile, sources)
    best, total = np.full(tile.shape, _ABSENT), np.zeros(tile.shape, np.float32)
    for layer in layers:
        np.maximum(best[layer.box.slices], layer.claim, out=best[layer.box.slices])
    lowest = np.maximum(best - _FADE, _ABSENT)
    weights = [np.maximum(layer.claim - lowest[layer.box.slices], 0) for layer in layers]
    for layer, weight in zip(layers, weights, strict=True):
        total[layer.box.slices] += weight
    light = np.zeros((*tile.shape, 3), np.float32)
    for layer, weight in zip(layers, weights, strict=True):
        if (used := weight > 0).any():
            colours = cv2.multiply(_resampled(layer, used), layer.gains)
            share = weight / np.maximum(total[layer.box.slices], 1e-6)
            light[layer.box.slices] += colours if share.min() == 1 else cv2.multiply(colours, cv2.merge([share] * 3))
    return light, total > 0


def layers_of(canvas: Canvas, tile: Box, sources: Sequence[Source]) -> list[Layer]:
    """The views that may show in a tile. Most are ruled out on a mesh."""
    # Between nodes this close, a straight line is within a few hundredths of a pixel of the true map.
    step = 2 ** int(np.clip(np.log2(canvas.focal / 10) / 2, 1, 4))
    rays = canvas.rays(mesh(tile, step))
    spacing = step / canvas.focal  # radians, at most
    found, assured = [], np.full(rays.shape[:2], _ABSENT)
    for source in sources:
        view = source.view
        if (rays @ view.axis).max() > np.cos(min(view.lens.reach + spacing, np.pi)):
            pixels = view.pixels(rays)
            depth, nodes = view.depth(pixels), rescaled(pixels, source.scale)
            if (near := depth > -2 * spacing * view.lens.focal).any():
                claim = sample(source.field(), np.nan_to_num(rescaled(nodes, 1 / source.cell)).astype(np.float32))[
                    ..., 3
                ]
                found.append((source, nodes, near, claim))
                if not view.is_masked:
                    assured = np.maximum(assured, cv2.erode(np.where(depth > 0, claim, _ABSENT), _SQUARE))
    layers = []
    for source, nodes, near, claim in found:
        may_show = cv2.dilate((near & (claim > assured - _FADE)).astype(np.uint8), _SQUARE)[1:-1, 1:-1]
        left, top, width, height = cv2.boundingRect(may_show)
        if width:
            box = Box(top, left, top + height, left + width).scale(step).intersect(Box.of(tile.shape))
            layers.append(_layer(source, box, nodes[top : top + height + 2, left : left + width + 2], step))
    return layers


def _layer(source: Source, box: Box, nodes: np.ndarray, step: int) -> Layer:
    places = interpolated(nodes, box.shape, step)
    field = sample(source.field(), places * np.float32(1 / source.cell) + np.float32(0.5 / source.cell - 0.5))
    shown = cv2.inRange(places, (-0.5, -0.5), (source.shape[1] - 0.5, source.shape[0] - 0.5)) > 0
    if source.view.is_masked and shown.any():
        window, local = _window(source, places, shown)
        mask = source.view.shown(window, source.scale)
        shown &= cv2.remap(mask, local, None, cv2.INTER_NEAREST, borderMode=cv2.BORDER_REPLICATE) > 0
    return Layer(source, box, places, cv2.cvtColor(field, cv2.COLOR_RGBA2RGB), np.where(shown, field[..., 3], _ABSENT))


def _window(source: Source, places: np.ndarray, used: np.ndarray) -> tuple[Box, np.ndarray]:
    """The box of the stored picture that some places need, and all the places within it."""
    x, y = cv2.split(places)
    (left, right), (top, bottom) = (cv2.minMaxLoc(each, used.view(np.uint8))[:2] for each in (x, y))
    window = Box(int(top), int(left), int(bottom), int(right)).grow(3).intersect(Box.of(source.shape))
    return window, cv2.merge([x - window.left, y - window.top])


def _resampled(layer: Layer, used: np.ndarray) -> np.ndarray:
    """Cubic, but never below the darkest of the samples: its undershoot would be a black ring around the sun."""
    window, local = _window(layer.source, layer.places, used)
    picture, edge = layer.source.read(window), cv2.BORDER_REPLICATE
    sharp = cv2.remap(picture, local, None, cv2.INTER_CUBIC, borderMode=edge)
    darkest = cv2.erode(picture, _SUPPORT, anchor=(1, 1))
    return cv2.max(sharp, cv2.remap(darkest, np.floor(local), None, cv2.INTER_NEAREST, borderMode=edge))
