"""The fusion of one tile: the choice of method, and the halo that it needs."""

import numpy as np

from tilehdr.box import Box
from tilehdr.fuse import spatial, temporal
from tilehdr.fuse.options import Fusion
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.layout import Layout


def halo(fusion: Fusion, layout: Layout) -> int:
    """How many plane pixels around it a pixel depends on."""
    if fusion.method != "wpca":
        from tilehdr.fuse.paper import paper_halo

        return paper_halo(fusion)
    return temporal.HALO + spatial.halo(spatial.PRESETS[fusion.preset], layout)


def fuse_tile(stack: np.ndarray, box: Box, core: Box, bracket: Bracket, fusion: Fusion) -> np.ndarray:
    """Return the light in `core`, float32 (plane, y, x), from the part of the stack that lies at `box`."""
    if fusion.method != "wpca":
        from tilehdr.fuse.paper import fuse_paper

        return fuse_paper(stack, box, core, bracket, fusion)
    inside, scales = core.relative_to(box).slices, spatial.scales_for(fusion.preset, bracket)
    if fusion.strength == 0:
        return temporal.collapse(stack, bracket).light[:, *inside]
    light = spatial.denoise(temporal.collapse(stack, bracket), box, core, bracket, scales, fusion.strength)
    light[:, ~stack[:, -1, *inside].any(axis=0)] = 0  # where no frame has data
    return light
