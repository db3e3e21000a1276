import base64
import struct
from dataclasses import replace

import numpy as np
import pytest

from tests.support.raw_files import gain_map, opcode_list
from tests.support.results import X_TRANS, displayed, grey_scene, linear, result_of, rough_scene, whole
from tilehdr.box import Box
from tilehdr.develop.look import Look
from tilehdr.develop.picture import DisplayPicture, LinearPicture
from tilehdr.formats.dng_tags import cropped_camera

SHAPE = (96, 144)
# The gains of each colour at the left edge, in the middle and at the right edge.
GAINS = {"R": (3.8, 1, 3.0), "G": (2.7, 1, 2.4), "B": (2.5, 1, 2.6)}


def with_opcodes(radiance, **lists):
    tags = {name: base64.b64encode(opcode_list(*opcodes)).decode() for name, opcodes in lists.items()}
    return replace(radiance, camera=replace(radiance.camera, tags=tags))


def shaded(scene, colours):
    """What a lens with GAINS leaves of a scene, with the opcodes that undo it."""
    places = (np.arange(SHAPE[1]) + 0.5) / SHAPE[1]
    gains = np.transpose([np.interp(places, (0, 0.5, 1), GAINS[colour]) for colour in "RGB"])
    radiance = result_of(scene / 1000, colours)
    if radiance.layout.is_mosaic:
        cell = np.reshape(["RGB".index(colour) for colour in colours], (radiance.layout.period, -1))
        gains = gains[np.arange(SHAPE[1]), np.tile(cell, SHAPE)[: SHAPE[0], : SHAPE[1]]]
    radiance = replace(radiance, pixels=np.minimum(1000 * radiance.pixels / gains, 1).astype(np.float32))
    if radiance.layout.is_bayer:
        maps = [gain_map(*divmod(site, 2), SHAPE, [GAINS[colour]] * 2) for site, colour in enumerate(colours)]
        return with_opcodes(radiance, OpcodeList2=maps)
    header = struct.pack(">10I4dI", 0, 0, *SHAPE, 0, 3, 1, 1, 1, 3, 0, 0.5, 0, 0, 3)
    return with_opcodes(radiance, OpcodeList3=[(9, header + np.array(list(GAINS.values()), ">f4").T.tobytes())])


@pytest.mark.parametrize("colours", ["RGGB", "GBRG", X_TRANS, "RGB"], ids=lambda colours: colours[:4])
def test_a_grey_wall_is_even(colours):
    radiance = shaded(grey_scene(np.full(SHAPE, 0.5)), colours)
    np.testing.assert_allclose(linear(radiance), 0.5, rtol=0.01)
    np.testing.assert_allclose(displayed(radiance), 0.18, rtol=0.02)


def test_corners_keep_the_highlights_that_shading_saved_and_clipped_ones_are_white():
    sky = np.array([16, 20, 28])
    np.testing.assert_allclose(linear(shaded(np.tile(sky, (*SHAPE, 1)), "RGGB"))[0, 2], sky, rtol=0.02)
    clipped = linear(shaded(np.full((*SHAPE, 3), 900), "RGGB"))
    np.testing.assert_allclose(clipped / clipped[..., 1:2], 1, atol=1e-3)


@pytest.mark.parametrize("kind", [LinearPicture, DisplayPicture])
def test_blocks_do_not_matter(kind):
    picture, box = kind(shaded(rough_scene(*SHAPE), "RGGB"), Look()), Box(33, 71, 96, 120)
    np.testing.assert_allclose(picture.render(box), whole(picture)[box.slices], rtol=1e-4, atol=1e-6)


def test_radial_vignetting_is_undone_in_a_crop_too():
    y, x = np.indices(SHAPE) + 0.5
    squared = ((x - 0.4 * SHAPE[1]) ** 2 + (y - 48) ** 2) / ((0.6 * SHAPE[1]) ** 2 + 48**2)
    radiance = result_of(grey_scene(0.5 / (1 + 0.8 * squared + 0.5 * squared**2)), "RGB")
    radiance = with_opcodes(radiance, OpcodeList3=[(3, struct.pack(">7d", 0.8, 0.5, 0, 0, 0, 0.4, 0.5))])
    crop = Box(10, 80, 50, 140)
    part = replace(radiance, pixels=radiance.pixels[crop.slices], camera=cropped_camera(radiance.camera, SHAPE, crop))
    for each in (radiance, part):
        np.testing.assert_allclose(linear(each), 0.5, rtol=1e-3)


@pytest.mark.parametrize(
    "opcode",
    [(9, b"short"), (3, b""), (3, b"\xff" * 56), (9, bytes(76)), gain_map(0, 0, SHAPE, np.full((2, 2), np.nan))],
    ids=range(5),
)
def test_a_malformed_correction_is_left_out(opcode):
    radiance = result_of(rough_scene(*SHAPE))
    np.testing.assert_array_equal(linear(with_opcodes(radiance, OpcodeList2=[opcode])), linear(radiance))
