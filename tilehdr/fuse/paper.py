"""The paper's method, but for stated departures, and its two reductions: the barycentre, and the classical average.

Buades, Martorell and Sánchez-Beeckman, "Joint denoising and HDR for RAW video sequences", arXiv:2201.07066, section 3.
"""

import numpy as np

from tilehdr.box import Box
from tilehdr.fuse.channels import colour_rotation
from tilehdr.fuse.options import Fusion
from tilehdr.fuse.paper_groups import Filter, filter_patches
from tilehdr.fuse.weighting import WEIGHTINGS
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.stabiliser import SATURATED, TRUST_BITS, Trust, VarianceStabiliser, decode

FAST_STRIDE = 3  # The other presets filter every patch, as the paper does.


def paper_halo(fusion: Fusion) -> int:
    """Only the reference's patch is aggregated, so a pixel depends on data a patch and one search radius away."""
    settings = _filter_of(fusion)
    return settings.radius + settings.patch - 1


def fuse_paper(stack: np.ndarray, box: Box, core: Box, bracket: Bracket, fusion: Fusion) -> np.ndarray:
    """Fuse a tile by the paper's section 3.3, with the weights w = w_sim · w_HDR · w_SNR of its equation 4.

    Parameters
    ----------
    stack : uint16 (frame, plane + 1, y, x), the part of the stack that lies at `box`.
    box, core : in plane pixels. `box` holds `core` and its halo, as far as the image reaches.

    Returns
    -------
    float32 light (plane, y, x) in `core`.
    """
    settings, reference = _filter_of(fusion), bracket.reference
    window = core.grow(paper_halo(fusion))
    stack = _mirror_edges(stack, box, window)
    light, valid = decode(stack, bracket), stack[:, -1] & TRUST_BITS >= Trust.WARPED
    weights = _exposure_weights(light, valid, bracket, settings.patch, fusion.weighting or "paper")
    _fill(light, stack, bracket, fusion.fill_clipped)
    # Invalid pixels have no weight. The reference stands in for them, so that they do not steer the search.
    light = np.where(valid[:, None], light, light[reference])
    # Patches lie on a grid that is anchored at the image's origin.
    phase = (-(window.top + settings.radius) % settings.stride, -(window.left + settings.radius) % settings.stride)
    if fusion.method == "classic":
        unit = np.sqrt(VarianceStabiliser.of(bracket.models[reference]).floor)[:, None, None]
        return filter_patches(light / unit, weights, reference, phase, settings) * unit

    exposures = np.array([model.exposure for model in bracket.models], np.float32)
    weights *= np.sqrt(exposures / exposures[reference])[:, None, None]  # w_SNR
    curve, rotation = VarianceStabiliser.of(bracket.models[reference]), colour_rotation(bracket.layout)
    frames = np.stack([_mix(rotation, _stabilise(frame, curve)) for frame in light])
    fused = filter_patches(frames, weights, reference, phase, settings)
    return _destabilise(_mix(rotation.T, fused), curve)


def _filter_of(fusion: Fusion) -> Filter:
    patch, search = int(fusion.value("patch")), int(fusion.value("search"))
    # Without denoising there are no neighbours, and what is left is the merge over time.
    neighbours = min(int(fusion.value("neighbours")), search**2) if fusion.strength else 1
    return Filter(
        patch=patch,
        neighbours=neighbours,
        radius=search // 2 if neighbours > 1 else 0,
        stride=min(FAST_STRIDE, patch) if fusion.preset == "fast" else 1,
        sharpness=float(fusion.value("h")) ** -2 if fusion.value("similarity") else 0.0,
        threshold=float(fusion.value("tau") * fusion.strength) ** 2,
        components=int(fusion.value("components")),
    )


def _mirror_edges(stack: np.ndarray, box: Box, window: Box) -> np.ndarray:
    """Cut out `window`, mirroring the image where it runs past the edges."""
    known = box.intersect(window)
    return np.pad(stack[:, :, *known.relative_to(box).slices], ((0, 0), (0, 0), *known.padding_to(window)), "reflect")


def _exposure_weights(light: np.ndarray, valid: np.ndarray, bracket: Bracket, patch: int, weighting: str) -> np.ndarray:
    """w_HDR of each patch, (frame, y, x): the function of each plane's mean, averaged. 0 if any pixel is invalid."""
    weights = []
    for frame, model in zip(light, bracket.models, strict=True):
        means = _patch_sums(frame / VarianceStabiliser.of(model).clip[:, None, None], patch) / patch**2
        weights.append(WEIGHTINGS[weighting](means.clip(0, 1)).mean(axis=0))
    return np.where(_patch_sums((~valid).astype(np.uint8), patch) == 0, weights, np.float32(0))


def _patch_sums(values: np.ndarray, patch: int) -> np.ndarray:
    # Running sums would round differently in different tiles.
    height, width = values.shape[-2] - patch + 1, values.shape[-1] - patch + 1
    columns = np.add.reduce([values[..., y : y + height, :] for y in range(patch)])
    return np.add.reduce([columns[..., x : x + width] for x in range(patch)])


def _fill(light: np.ndarray, stack: np.ndarray, bracket: Bracket, clipped: bool) -> None:
    """Give each frame what it lacks, in place: its clipped samples from shorter frames, and the reference's gaps."""
    shorter = np.zeros_like(light[0])
    for index in sorted(range(len(light)), key=lambda index: bracket.models[index].exposure):
        if clipped:
            np.maximum(light[index], shorter, out=light[index], where=stack[index, :-1] == SATURATED)
        np.copyto(shorter, light[index], where=stack[index, -1] > Trust.NONE)
    np.copyto(light[bracket.reference], shorter, where=stack[bracket.reference, -1] == Trust.NONE)


def _stabilise(light: np.ndarray, curve: VarianceStabiliser) -> np.ndarray:
    """∫ dt / σ(t) from black, with σ constant below it."""
    gain, floor = curve.gain[:, None, None], curve.floor[:, None, None]
    return 2 * light / (np.sqrt(gain * np.maximum(light, 0) + floor) + np.sqrt(floor))


def _destabilise(values: np.ndarray, curve: VarianceStabiliser) -> np.ndarray:
    return values * np.sqrt(curve.floor)[:, None, None] + curve.gain[:, None, None] * np.maximum(values, 0) ** 2 / 4


def _mix(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """A matrix product that rounds alike at every pixel, which BLAS does not promise."""
    mixed = np.zeros_like(planes)
    for column, plane in zip(matrix.T.astype(np.float32), planes, strict=True):
        mixed += column[:, None, None] * plane
    return mixed
