"""Brackets, cards and clips of developed pictures, from the files to the light."""

import shutil

import cv2
import imagecodecs
import numpy as np
import pytest
import tifffile
from click.testing import CliRunner
from PIL import Image

import tilehdr
from tests.support.cards import run, write_bracket
from tests.support.jobs import light_in
from tests.support.pictures import (
    CURVES,
    codes,
    exif_of,
    lights_of,
    pq,
    shoot_pictures,
    srgb,
    stops_off,
    write_heif,
    write_jpeg,
    write_jpegs,
    write_png,
)
from tests.support.raw_files import extratags, frames_of
from tilehdr.batch import merging
from tilehdr.cli.main import cli
from tilehdr.clip.footage import FileFootage
from tilehdr.sensor.frame import Response
from tilehdr.simulate.score import match_scale, psnr_mu
from tilehdr.storage.work_folder import find_store

SHOOT = shoot_pictures((200, 300), shake=4, roll=0.2, speed=10)


def light_of(paths, **settings):
    return tilehdr.merge(paths, workers=1, **settings).to_xarray().values


def score(light, truth):
    return psnr_mu(match_scale(light, truth), truth, (truth < 0.8).all(axis=2))


@pytest.fixture(scope="module")
def jpegs(tmp_path_factory):
    return write_jpegs(tmp_path_factory.mktemp("jpegs"), SHOOT)


@pytest.fixture(scope="module")
def merged(jpegs):
    return light_of(jpegs)


def test_hand_held_jpegs_come_near_debevecs_method_on_a_tripod(tmp_path, merged):
    tripod = shoot_pictures(SHOOT.shape)
    images, times = [cv2.imread(path) for path in write_jpegs(tmp_path, tripod)], np.float32(tripod.seconds)
    peer = cv2.createMergeDebevec().process(images, times, cv2.createCalibrateDebevec().process(images, times))
    peer = np.dstack([match_scale(peer[..., 2 - plane], tripod.truth()[..., plane]) for plane in range(3)])
    assert score(merged, SHOOT.truth()) > score(peer, tripod.truth()) - 1.5


def test_the_command_needs_no_flag_and_carries_exif_over(tmp_path):
    paths = [
        write_jpeg(tmp_path / f"{index}.jpg", CURVES["shoulder"](light), exif=exif_of(seconds, {274: 6, 315: "A. N."}))
        for index, (light, seconds) in enumerate(zip(lights_of(SHOOT), SHOOT.seconds, strict=True))
    ]
    outputs = "-o", tmp_path / "out.jpg", "-o", tmp_path / "out.tif", "--report", tmp_path / "report.html"
    summary = run("merge", *paths, *outputs, "--depth", "float")
    assert summary["exposures"] == pytest.approx((1, 4, 16), rel=0.02) and not summary["warnings"]
    assert tifffile.imread(tmp_path / "out.tif").shape == (300, 200, 3)
    with Image.open(tmp_path / "out.jpg") as picture:
        tags = picture.getexif()
        assert (picture.size, tags[274], tags[272], tags[315]) == ((200, 300), 1, "Snap 1", "A. N.")
    assert "recovered from the frames" in (tmp_path / "report.html").read_text()
    refusal = run("merge", tmp_path / "*.jpg", "-o", tmp_path / "again.tif", status=2)
    assert "out.jpg: is an earlier result" in refusal["error"]


def as_tiff(path, values, seconds, bits):
    tifffile.imwrite(path, codes(values, bits), extratags=extratags({"ExposureTime": seconds}))


def from_srgb(values):
    return np.where(values < 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)


SAVED = {
    "progressive": lambda path, values, seconds: write_jpeg(path, values, seconds, progressive=True, subsampling=0),
    "PNG": lambda path, values, seconds: write_png(path, values, eXIf=exif_of(seconds)[6:]),
    "TIFF": lambda path, values, seconds: as_tiff(path, values, seconds, 8),
    "deep TIFF": lambda path, values, seconds: as_tiff(path, values, seconds, 16),
    "deep linear TIFF": lambda path, values, seconds: as_tiff(path, from_srgb(values), seconds, 16),
    "AVIF": lambda path, values, seconds: Image.fromarray(codes(values)).save(
        path, "AVIF", quality=90, speed=10, exif=exif_of(seconds)
    ),
    "HEIF": lambda path, values, seconds: write_heif(path, values, 10, exif=exif_of(seconds)),
    "PQ": lambda path, values, seconds: write_heif(
        path, pq(from_srgb(values)), 10, exif=exif_of(seconds), color_primaries=1, transfer_characteristics=16
    ),
}


@pytest.mark.parametrize("way", SAVED)
def test_each_way_of_saving_gives_the_same_light(tmp_path, jpegs, merged, way):
    for index, (path, seconds) in enumerate(zip(jpegs, SHOOT.seconds, strict=True)):
        SAVED[way](tmp_path / str(index), imagecodecs.imread(path) / 255, seconds)
    light = light_of(tmp_path / "*")
    stops = np.log2(cv2.blur(light, (5, 5)) / cv2.blur(merged, (5, 5)))[merged.min(axis=2) > 0.002]
    assert abs(np.median(stops)) < 0.15 and np.quantile(np.abs(stops - np.median(stops)), 0.95) < 0.1


def test_a_patch_that_only_the_shortest_frame_holds_has_no_bias_or_halo(tmp_path):
    """A lamp, at quality 75 with halved chroma."""
    scene = shoot_pictures().truth() / 4
    y, x = np.indices(scene.shape[:2])
    radius = np.hypot(y - 101, x - 117)
    scene[radius < 21] = 0.7, 0.6, 0.45
    scene = cv2.GaussianBlur(scene, (0, 0), 0.7)
    for stops in 0, 2, 4:
        write_jpeg(
            tmp_path / f"{stops}.jpg", srgb(np.minimum(scene * 2**stops, 1)), 2**stops / 1000, quality=75, subsampling=2
        )
    ratio = light_of(tmp_path / "*.jpg").mean(axis=2) / scene.mean(axis=2)
    assert ratio[radius < 15].mean() == pytest.approx(1, abs=0.02)
    shortest = from_srgb(imagecodecs.imread(tmp_path / "0.jpg") / 255).mean(axis=2) / scene.mean(axis=2)
    assert ratio[radius < 19].min() > shortest[radius < 19].min() - 0.02  # No blotch but the ringing of that frame.
    assert np.median(ratio[(radius > 24) & (radius < 30)]) == pytest.approx(1, abs=0.05)


def test_shadows_that_the_reference_crushes_come_from_the_longer_frame(tmp_path):
    shoot = shoot_pictures(evs=(0, 2, 4))
    truth = shoot.truth() / 8
    for stops in 0, 2, 4:
        crushed = np.clip((truth * 2**stops - 0.004) / 0.996, 0, 1)
        write_jpeg(tmp_path / f"{stops}.jpg", CURVES["shoulder"](crushed), 2**stops / 1000)
    light, dark = match_scale(light_of(tmp_path / "*.jpg"), truth), (truth > 0.0004) & (truth < 0.001)
    assert dark.mean() > 0.03 and np.quantile(np.abs(np.log2(light[dark].clip(1e-9) / truth[dark])), 0.9) < 0.4


def test_without_exposures_the_steps_are_measured_and_that_is_said(tmp_path):
    summary = run("merge", *write_jpegs(tmp_path, SHOOT, timed=False), "-o", tmp_path / "out.tif")
    assert np.log2(summary["exposures"]) == pytest.approx((0, 2, 4), abs=0.25)
    assert "a usual camera curve is assumed" in summary["warnings"][0]


def test_frames_that_share_no_tones_get_a_usual_curve(tmp_path):
    scene = np.tile(np.where(np.arange(240) < 80, 0.3, 0.0002)[:, None], (160, 1, 3)) * shoot_pictures().truth() ** 0.2
    paths = [write_jpeg(tmp_path / f"{gain}.jpg", srgb(np.minimum(scene * gain, 1))) for gain in (1, 2000)]
    response = frames_of(paths, warnings := [])[0].response
    assert response.source == "assumed" and "a usual camera curve is assumed" in warnings[0]
    assert response.light[0] > 0 and (np.diff(response.light) > 0).all()


def test_parts_and_tiles_change_no_pixel(tmp_path, jpegs, merged):
    output = tmp_path / "out.zarr"
    planned = run("merge", *jpegs, "-o", output, "--tile", 64, "--work-dir", tmp_path / "work", "--plan-only")
    for stage in planned["stages"][:-1]:
        run("part", tmp_path / "work", stage["name"], 0, "--of", 1)
    run("finish", tmp_path / "work")
    np.testing.assert_array_equal(light_in(output), merged)


def test_the_store_holds_eight_bit_frames_as_their_codes(tmp_path, jpegs):
    run("merge", *jpegs, "-o", tmp_path / "out.zarr", "--work-dir", tmp_path / "work", "--keep-work")
    stored, codes = find_store(str(tmp_path / "work")).array("frames/0")[...], imagecodecs.imread(jpegs[0])
    assert stored.dtype == np.uint8 and np.abs(stored.astype(int) - codes)[stored < 255].mean() < 0.5


def test_gamma_overrules_the_recovery(jpegs):
    (response,) = {frame.response for frame in frames_of(jpegs, gamma=2.2)}
    np.testing.assert_allclose(response.light, np.linspace(0, 1, 256) ** 2.2, rtol=1e-4)


def test_arrays_have_their_curve_recovered_if_asked(jpegs, merged):
    arrays = [imagecodecs.imread(path) for path in jpegs]
    assert score(light_of(arrays, exposures=SHOOT.seconds, gamma="auto"), merged) > 45


def test_info_shows_the_curve(jpegs):
    response = run("info", *jpegs)["response"]
    assert response["source"] == "recovered" and stops_off(Response(**response), "shoulder") < 0.08
    text = CliRunner().invoke(cli, ["info", *map(str, jpegs)]).stdout
    assert "Response curve: recovered from the frames" in text and "white is stated" not in text


def test_a_folder_of_jpegs_is_merged_with_one_curve(tmp_path, monkeypatch):
    for seed in 0, 1:
        write_jpegs(tmp_path, shoot_pictures((120, 180), seed=seed), first=3 * seed)
    responses, merge_files = set(), merging.merge_files

    def spy(spec, *arguments):
        responses.update(frame.response for frame in spec.frames)
        return merge_files(spec, *arguments)

    monkeypatch.setattr(merging, "merge_files", spy)
    summary = run("batch", tmp_path, "-o", tmp_path, "--format", "jpg")
    assert [bracket["status"] for bracket in summary["brackets"]] == ["merged"] * 2
    assert [response.source for response in responses] == ["recovered"]
    shutil.copy(summary["brackets"][0]["outputs"][0], tmp_path / "IMG_0006.JPG")
    again = run("batch", tmp_path, "--dry-run")
    assert len(again["brackets"]) == 2 and not again["strays"]


@pytest.mark.parametrize("folder", ["raw", "elsewhere"])
def test_a_card_of_pairs_gives_what_its_raw_files_give(tmp_path, folder):
    raws = write_bracket(tmp_path / "raw", 1, np.full((32, 32), 0.01), (0.001, 0.004, 0.016))
    alone = run("batch", tmp_path, "--dry-run")
    (tmp_path / folder).mkdir(exist_ok=True)
    for raw, seconds in zip(raws, (0.001, 0.004, 0.016), strict=True):
        exif = exif_of(seconds, settings={36867: "2025:06:21 12:00:00"})
        write_jpeg(tmp_path / folder / f"{raw.stem}.JPG", np.zeros((32, 32, 3)), exif=exif)
    write_jpeg(tmp_path / folder / "snapshot.jpg", np.zeros((32, 32, 3)), 0.01)
    paired = run("batch", tmp_path, "--dry-run")
    assert (paired["brackets"], paired["strays"]) == (alone["brackets"], []) and len(alone["brackets"]) == 1


@pytest.mark.parametrize("exposures", [None, "1/125,1/1000"])
def test_a_clip_of_jpegs_has_one_curve(tmp_path, exposures, monkeypatch):
    shoot = shoot_pictures((120, 180), (0, 3), frames=6, shake=2, speed=3)
    write_jpegs(tmp_path / "clip", shoot, timed=not exposures)
    responses, read = set(), FileFootage.read

    def spy(*arguments):
        image, frame = read(*arguments)
        responses.add(frame.response)
        return image, frame

    monkeypatch.setattr(FileFootage, "read", spy)
    tilehdr.video(tmp_path / "clip", tmp_path / "%d.tif", exposures=exposures, depth="float", frames="2:4", workers=1)
    (response,) = responses
    assert response.source == "recovered" and stops_off(response, "shoulder") < 0.15
    for index in 2, 3:
        assert score(tifffile.imread(tmp_path / f"{index}.tif"), shoot.truth(index)) > 35


def test_headerless_frames_make_brackets_and_clips(tmp_path):
    (tmp_path / "in").mkdir()
    for index, light in enumerate(lights_of(shoot_pictures((64, 96), (0, 2), frames=4))):
        np.uint16(4095 * light[..., 1]).tofile(tmp_path / f"in/{index}.raw")
    (tmp_path / "in/notes.txt").write_text("A test rig")
    hints = "--raw-size", "96x64", "--pattern", "RGGB", "--black", 0, "--white", 4095, "--exposures", "1,4"
    assert len(run("batch", tmp_path / "in", "-o", tmp_path / "card", *hints)["brackets"]) == 2
    run("video", tmp_path / "in", "-o", tmp_path / "clip/%d.dng", *hints)
    assert len(list((tmp_path / "clip").iterdir())) == 4


def test_the_room_is_as_bright_as_by_debevecs_method(shared):
    paths = sorted((shared / "data/developed/room").iterdir())
    images, times = [cv2.imread(path) for path in paths], np.float32([frame.seconds for frame in frames_of(paths)])
    peer = cv2.createMergeDebevec().process(images, times, cv2.createCalibrateDebevec().process(images, times))
    well = np.any([((image > 50) & (image < 200)).all(axis=2) for image in images], axis=0)
    stops = np.log2(light_of(paths).mean(axis=2) / peer.mean(axis=2))[well]
    assert np.mean(np.abs(stops - np.median(stops)) < 0.5) > 0.94
