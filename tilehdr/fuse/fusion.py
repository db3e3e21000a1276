"""The fusion of one tile: its settings, the halo that they need, and the choice of method."""

from dataclasses import dataclass

import numpy as np

from tilehdr.box import Box
from tilehdr.errors import InputError
from tilehdr.fuse import spatial, temporal
from tilehdr.fuse.paper import check_paper, fuse_paper, paper_halo
from tilehdr.sensor.bracket import Bracket

_PAPER_OPTIONS = ("patch", "neighbours", "search", "h", "tau", "components", "similarity", "weighting", "fill_clipped")


@dataclass(frozen=True)
class Fusion:
    """None stands for the method's own value."""

    method: str = "wpca"  # or paper, barycentre, classic
    preset: str = "balanced"  # or fast, best
    strength: float = 1.0  # scales the noise that is removed
    patch: int | None = None  # k
    neighbours: int | None = None  # K
    search: int | None = None  # the side of the search window
    h: float | None = None
    tau: float | None = None
    components: int | None = None
    similarity: bool | None = None
    weighting: str | None = None  # paper, debevec-malik, mitsunaga-nayar or mann-picard
    fill_clipped: bool = True

    def __post_init__(self) -> None:
        if not 0 <= self.strength <= 10:
            raise InputError(f"strength is {self.strength}. Give a number from 0 (no denoising) to 10; 1 is normal.")
        if self.method != "wpca":
            check_paper(self)
        elif given := [name for name in _PAPER_OPTIONS if getattr(self, name) != getattr(Fusion, name)]:
            raise InputError(
                f"{given[0].replace('_', '-')} is an option of the paper's method, and wpca would ignore it. "
                "Add --method paper, or tune wpca with --preset and --strength."
            )


def halo(fusion: Fusion) -> int:
    """How many plane pixels around it a pixel depends on."""
    if fusion.method != "wpca":
        return paper_halo(fusion)
    return temporal.HALO + spatial.halo(spatial.PRESETS[fusion.preset])


def fuse_tile(stack: np.ndarray, box: Box, core: Box, bracket: Bracket, fusion: Fusion) -> np.ndarray:
    """Return the light in `core`, float32 (plane, y, x), from the part of the stack that lies at `box`."""
    if fusion.method != "wpca":
        return fuse_paper(stack, box, core, bracket, fusion)
    collapsed, inside = temporal.collapse(stack, bracket), core.relative_to(box).slices
    if fusion.strength == 0:
        return collapsed.light[(..., *inside)]
    light = spatial.denoise(collapsed, box, core, bracket, spatial.PRESETS[fusion.preset], fusion.strength)
    light[:, ~stack[(slice(None), -1, *inside)].any(axis=0)] = 0  # where no frame has data
    return light
