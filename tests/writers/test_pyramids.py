from itertools import pairwise
from xml.etree import ElementTree

import cv2
import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr

from tests.support.browser import opened, screenshot
from tests.support.results import CHART, result_of, srgb_light
from tilehdr.develop.look import Look
from tilehdr.writers.outputs import write_output

SHAPES = [(1051, 2101), (526, 1051), (263, 526), (132, 263)]


@pytest.fixture(scope="module")
def poster():
    return result_of(cv2.resize(CHART, SHAPES[0][::-1], interpolation=cv2.INTER_NEAREST), "RGB")


def assert_each_level_halves_the_last(levels):
    assert [level.shape[:2] for level in levels] == SHAPES
    for full, half in pairwise(levels):
        even = np.pad(srgb_light(full), ((0, len(full) % 2), (0, full.shape[1] % 2), (0, 0)), "edge")
        expected = cv2.resize(even, half.shape[1::-1], interpolation=cv2.INTER_AREA)
        assert np.abs(srgb_light(half) - expected).max() < 2e-3


def test_a_large_tiff_is_a_tiled_bigtiff_pyramid(tmp_path, poster, monkeypatch):
    monkeypatch.setattr("tilehdr.writers.tiff.LARGEST_PLAIN_SIDE", 2000)
    write_output(poster, tmp_path / "a.tif", Look(tone="gamma"), workers=2)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert tiff.is_bigtiff and all(page.is_tiled for page in tiff.pages)
        assert_each_level_halves_the_last([level.asarray() for level in tiff.series[0].levels])
    by_libtiff = cv2.imread(str(tmp_path / "a.tif"), cv2.IMREAD_UNCHANGED)[..., ::-1]
    np.testing.assert_allclose(srgb_light(by_libtiff[260::525, 260::525]), CHART, atol=1e-3)


def test_ome_zarr_describes_its_levels(tmp_path, poster):
    write_output(poster, tmp_path / "a.ome.zarr", Look(tone="gamma"), workers=2)
    group = zarr.open_group(tmp_path / "a.ome.zarr", mode="r")
    (image,) = group.attrs["ome"]["multiscales"]
    arrays = [group[dataset["path"]] for dataset in image["datasets"]]
    assert {array.metadata.dimension_names for array in arrays} == {tuple(axis["name"] for axis in image["axes"])}
    assert [each["coordinateTransformations"][0]["scale"][1] for each in image["datasets"]] == [1, 2, 4, 8]
    assert_each_level_halves_the_last([np.moveaxis(array[...], 0, 2) for array in arrays])


def test_deep_zoom_pans_and_zooms_offline(tmp_path, poster, program):
    folder = tmp_path / "a #1 写真.dzi"
    write_output(poster, folder, Look(tone="gamma", colour_space="p3"), workers=2)
    assert ElementTree.parse(folder / "image.dzi").getroot()[0].attrib == {"Width": "2101", "Height": "1051"}
    assert imagecodecs.imread(folder / "image_files/0/0_0.jpg").shape == (1, 1, 3)
    assert imagecodecs.imread(folder / "image_files/12/4_2.jpg").shape == (27, 53, 3)

    with opened(program("chromium"), folder / "index.html") as page:

        def settled():
            page.wait_for_function("viewer.world.getItemAt(0)?.getFullyLoaded() && !viewer.isAnimating()")
            page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
            return srgb_light(screenshot(page))

        np.testing.assert_allclose(settled()[240:561:320, 160::320], CHART, atol=0.015)
        page.click("#actual")
        page.wait_for_function("Math.abs(viewport.viewportToImageZoom(viewport.getZoom(true)) - 1) < 1e-3")
        page.mouse.move(300, 400)
        page.mouse.down()
        page.mouse.move(1200, 400, steps=3)
        page.mouse.up()
        page.wait_for_function("Math.abs(viewport.getBounds(true).x) < 1e-3")
        np.testing.assert_allclose(settled()[200:601:400, 260::500], CHART[:, :3], atol=0.015)
