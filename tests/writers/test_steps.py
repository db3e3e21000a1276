"""How an export is cut changes no output, and what several outputs share is done once."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from tests.support.outputs import LARGE, assert_same_files, read
from tests.support.results import displayed, result_of, rough_scene, srgb_light
from tilehdr.develop import brightness, picture, tone
from tilehdr.develop.colour import encode
from tilehdr.develop.look import Look
from tilehdr.writers import steps
from tilehdr.writers.outputs import write_output, write_outputs, writer_for
from tilehdr.writers.steps import Steps

NAMES = (*LARGE, "a.jpg", "a.png", "a.tif")


@pytest.fixture(scope="module")
def strip():
    """Long enough for a step of the pyramid, and with no white balance."""
    return result_of(np.tile(rough_scene(70, 611), (1, 7, 1)), neutral=None)


@pytest.fixture
def cells_of_cells(monkeypatch):
    """As in an image of gigapixels."""
    for module in (brightness, tone):
        monkeypatch.setattr(module, "MAX_FINE_LEVEL", 2)
    monkeypatch.setattr(brightness, "MAX_CELLS", 1500)
    monkeypatch.setattr(steps, "_REDUCED_CELLS", 256)


def steps_of(shape, names, **look):
    small = result_of(np.ones((2, 2, 3)), neutral=None)
    radiance = replace(small, pixels=np.broadcast_to(np.float32(0), shape))
    return Steps.of(radiance, [writer_for(radiance, name, Look(**look)) for name in names], Look(**look))


def test_only_the_steps_that_the_outputs_need_are_planned():
    shape = 223_606, 447_212
    assert steps_of(shape, ["a.zarr"]).parts == {"prepare": 1, "develop": 6050}
    assert list(steps_of(shape, ["a.exr"], white_balance="5000K").parts) == ["prepare", "develop"]
    parts = steps_of(shape, ["a.ome.zarr"]).parts
    assert list(parts) == ["shrink", "balance", "survey", "reduce", "prepare", "develop", "pyramid1"]
    assert (parts["survey"], parts["pyramid1"]) == (6050, 28)


@pytest.mark.parametrize("wrap", [False, True])
def test_the_size_of_the_parts_changes_no_byte(tmp_path, strip, monkeypatch, cells_of_cells, wrap):
    radiance, look = replace(strip, wrap=wrap), Look(max_side=100, ultra_hdr=True)
    assert {"reduce", "pyramid1"} < set(steps_of(strip.shape, NAMES).parts)
    write_outputs(radiance, [str(tmp_path / "small" / name) for name in NAMES], look, workers=2)
    monkeypatch.setattr(steps, "_SIDES", ((np.inf, 4096),))
    write_outputs(radiance, [str(tmp_path / "large" / name) for name in NAMES], look)
    assert_same_files(tmp_path / "small", tmp_path / "large")
    np.testing.assert_allclose(read(tmp_path / "small/a.tif"), encode(displayed(radiance), np.uint16), atol=14)


def test_outputs_that_are_written_together_are_those_written_alone(tmp_path, strip):
    write_outputs(strip, [str(tmp_path / "together" / name) for name in NAMES], Look())
    for name in NAMES:
        write_output(strip, tmp_path / "alone" / name, Look())
    assert_same_files(tmp_path / "together", tmp_path / "alone")


def test_outputs_share_the_demosaic_and_the_tone_mapping(tmp_path, strip, monkeypatch):
    calls = []

    def counting(owner, name):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given, **named: calls.append(name) or function(*given, **named))

    counting(picture, "demosaic"), counting(tone.ToneMapper, "gains")
    unclipped = replace(strip, pixels=strip.pixels.clip(0, 0.2))
    write_outputs(unclipped, [str(tmp_path / name) for name in NAMES if name != "a.dng"], Look(ultra_hdr=True))
    assert sorted(calls) == ["demosaic"] * 5 + ["gains"] * 5  # the blocks


@pytest.mark.parametrize("max_side", [4000, 1100, 300, 61])
def test_a_reduced_picture_is_the_mean_of_the_whole_one(tmp_path, max_side):
    radiance = result_of(cv2.resize(rough_scene(60, 211) / 64, (4277, 601)).clip(0, 1), "RGB")
    write_outputs(
        radiance, [str(tmp_path / "a.png"), str(tmp_path / "a.tif")], Look(tone="gamma", depth="16", max_side=max_side)
    )
    small = srgb_light(read(tmp_path / "a.png"))
    expected = cv2.resize(srgb_light(read(tmp_path / "a.tif")), small.shape[1::-1], interpolation=cv2.INTER_AREA)
    assert small.shape[1] == max_side and np.abs(small - expected).mean() < 0.01 * expected.mean()


def test_cells_of_cells_give_nearly_the_picture_of_wide_margins(monkeypatch, request):
    radiance = result_of(rough_scene(384, 512), wrap=True)
    monkeypatch.setattr(brightness, "MAX_CELLS", 1500)
    wide = encode(displayed(radiance, compression=0.6), np.uint8).astype(int)
    request.getfixturevalue("cells_of_cells")
    assert 0 < np.abs(encode(displayed(radiance, compression=0.6), np.uint8) - wide).mean() < 4
