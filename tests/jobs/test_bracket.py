import io

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray
import zarr

import tilehdr
from tests.support.jobs import LEVELS, STAGES, Bracket, assert_same_light, light_in, merged, the_store
from tilehdr.readers.bracket import describe_bracket
from tilehdr.simulate.camera import X_TRANS, Sensor
from tilehdr.simulate.score import psnr_mu
from tilehdr.simulate.shoot import Shoot


@pytest.fixture(scope="module")
def bracket(tmp_path_factory):
    return Bracket(tmp_path_factory.mktemp("frames"))


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """Three blocks across, at a size that is a multiple of nothing."""
    return Bracket(tmp_path_factory.mktemp("wide"), (301, 2071), roll=0.1)


def test_the_merge_is_far_closer_to_the_truth_than_the_reference_frame(bracket):
    shoot = bracket.shoot
    alone = (shoot.raw(shoot.reference) - 512.0) / (16383 - 512) / shoot.exposures[shoot.reference]
    assert psnr_mu(bracket.light, shoot.truth()) > psnr_mu(alone, shoot.truth()) + 5


@pytest.mark.parametrize("schedule", [{"tile": 256, "workers": 1}, {"tile": 1024, "workers": 2}, {"tile": 202}])
def test_the_schedule_does_not_change_the_pixels(wide, schedule):
    assert_same_light(merged(wide.paths, **schedule), wide.light)


def test_a_store_on_disk_gives_the_pixels_of_one_in_memory_and_then_goes(wide, tmp_path):
    result = tilehdr.merge(wide.paths, tmp_path / "out.zarr", work_dir=tmp_path / "work")
    np.testing.assert_array_equal(result.to_xarray().values, wide.light)
    assert tuple(result.seconds) == STAGES
    assert list((tmp_path / "work").iterdir()) == []


def test_a_kept_store_is_plain_zarr(bracket, tmp_path):
    tilehdr.merge(bracket.paths, work_dir=tmp_path, keep_work=True)
    arrays = zarr.open_group(the_store(tmp_path), mode="r")["arrays"]
    assert arrays["stack"].shape == (3, 5, 65, 101)
    np.testing.assert_array_equal(arrays["hdr"][...], bracket.light)


def test_a_crop_has_the_pixels_of_the_whole_and_aligns_only_its_blocks(wide, tmp_path):
    light = merged(wide.paths, crop=(1300, 100, 300, 150), work_dir=tmp_path, keep_work=True)
    assert_same_light(light, wide.light[100:250, 1300:1600])
    assert sorted(file.name for file in (the_store(tmp_path) / "arrays/stack/c/0/0/0").iterdir()) == ["2", "3"]


def test_a_crop_grows_to_whole_cells_and_says_so(bracket):
    result = tilehdr.merge(bracket.paths, crop="50x500+21+31")
    assert_same_light(result.to_xarray().values, bracket.light[30:, 20:72])
    assert "The crop is 20,30,52,100" in result.warnings[0]


def test_with_wrap_the_ends_see_each_other_whatever_the_schedule(tmp_path):
    frames = np.stack(Shoot((96, 2200), sensor="high").raws())
    settings = {"exposures": [1, 8, 64], "wrap": True, "align": False, **LEVELS}
    whole = merged(frames, **settings)
    assert_same_light(merged(frames, tile=300, **settings), whole)
    assert_same_light(merged(frames, crop=(0, 0, 200, 96), **settings), whole[:, :200])
    differs = ~np.isclose(merged(frames, **settings | {"wrap": False}), whole, rtol=1e-4, atol=1e-7).all(axis=0)
    assert differs[:8].all() and differs[-8:].all() and not differs[400:-400].any()


@pytest.mark.parametrize("colours", ["Y", "RGB", X_TRANS.colours])
def test_every_layout_is_tiled_alike(colours):
    shoot = Shoot((100, 700), sensor=Sensor.of("mid", colours), shake=1.0)
    settings = {"exposures": shoot.seconds, **LEVELS, "pattern": colours}
    light = merged(shoot.raws(), **settings)
    assert psnr_mu(light, shoot.truth()) > 35
    assert_same_light(merged(shoot.raws(), tile=130, **settings), light)


def test_arrays_of_each_kind_give_what_the_files_give(bracket, tmp_path):
    frames, seconds = np.stack(bracket.shoot.raws()), bracket.shoot.seconds
    labelled = xarray.DataArray(frames, dims=("frame", "y", "x"), coords={"exposure": ("frame", seconds)}, attrs=LEVELS)
    assert_same_light(merged(da.from_array(frames, (1, 50, 70)), exposures=seconds, **LEVELS), bracket.light)
    assert_same_light(merged(labelled), bracket.light)
    labelled.to_dataset(name="raw").to_zarr(tmp_path / "frames.zarr", consolidated=False)
    assert_same_light(merged(tmp_path / "frames.zarr"), bracket.light)
    assert merged(tmp_path / "frames.zarr", white=32254).max() < 0.6 * bracket.light.max()


@pytest.mark.parametrize("banded", [False, True])
def test_frames_that_cannot_be_read_by_windows_are_copied_to_the_store(tmp_path, monkeypatch, banded):
    bracket = Bracket(tmp_path, (600, 130))
    if banded:
        monkeypatch.setattr("tilehdr.formats.limits.WHOLE_BYTES", 50_000)
    paths = [tmp_path / f"{index}.tif" for index in range(3)]
    for path, raw in zip(paths, bracket.shoot.raws(), strict=True):
        tifffile.imwrite(path, raw, compression="zlib", rowsperstrip=8)
    frame = describe_bracket(paths, tilehdr.Settings(exposures="1,8,64", **LEVELS), print)[0][0]
    assert (frame.windowed, frame.banded) == (banded, banded)
    light = merged(paths, exposures=bracket.shoot.seconds, work_dir=tmp_path / "work", keep_work=True, **LEVELS)
    assert_same_light(light, bracket.light)
    copy = zarr.open_array(the_store(tmp_path / "work") / "arrays/frames/2", mode="r")
    np.testing.assert_array_equal(copy[...], bracket.shoot.raw(2))


def test_nothing_breaks_past_65535_pixels_a_side():
    shoot = Shoot((32, 66_000), evs=(0, 3), shake=1.0)
    light = merged(shoot.raws(), exposures=shoot.seconds, preset="fast", **LEVELS)
    near, far = (psnr_mu(light[:, part], shoot.truth()[:, part]) for part in (np.s_[:6000], np.s_[-6000:]))
    assert far > near - 1 > 33


def test_the_order_of_the_frames_does_not_matter(bracket):
    result = tilehdr.merge([bracket.paths[index] for index in (1, 2, 0)])
    assert result.reference == 0
    assert psnr_mu(result.to_xarray().values, bracket.light) > 60


def test_another_reference_gives_that_frames_geometry(bracket):
    light, shoot = merged(bracket.paths, reference=0), bracket.shoot
    assert psnr_mu(light, shoot.truth(0)) > psnr_mu(light, shoot.truth(1)) + 3


def test_strength_zero_leaves_the_noise(bracket):
    truth = bracket.shoot.truth()
    assert psnr_mu(merged(bracket.paths, strength=0), truth) < psnr_mu(bracket.light, truth) - 1


def test_a_frame_of_something_else_is_left_out_with_a_warning(bracket):
    frames = bracket.shoot.raws()
    blotches = np.random.default_rng(0).integers(600, 9000, (17, 26), np.uint16)
    frames[2] = blotches.repeat(8, 0).repeat(8, 1)[:130, :202]
    result = tilehdr.merge(frames, exposures=bracket.shoot.seconds, **LEVELS)
    assert any("array 2 cannot be aligned" in warning for warning in result.warnings)
    assert psnr_mu(result.to_xarray().values, bracket.shoot.truth()) > 33


def test_progress_goes_through_the_stages_and_nothing_is_printed(bracket, tmp_path, capfd):
    heard = []
    tilehdr.merge(
        bracket.paths, [tmp_path / "a.zarr", tmp_path / "new" / "b.jpg"], progress=lambda *now: heard.append(now)
    )
    assert heard == sorted(heard, key=lambda now: (STAGES.index(now[0]), now[1]))
    assert {stage for stage, fraction in heard if fraction == 1} == set(STAGES)
    assert capfd.readouterr() == ("", "")
    np.testing.assert_array_equal(light_in(tmp_path / "a.zarr"), bracket.light)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("output", 3),
        ("output", "a\0.jpg"),
        ("output", io.BytesIO()),
        ("settings", "c.dng"),
        ("client", "tcp://host:8786"),
        ("progress", True),
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(bracket, name, value):
    with pytest.raises(tilehdr.InputError, match=f"{name} cannot be"):
        tilehdr.merge(bracket.paths, **{name: value})


def test_a_dataset_is_not_taken_for_the_names_of_files(bracket):
    with pytest.raises(tilehdr.InputError, match="cannot be a Dataset"):
        tilehdr.merge(xarray.Dataset({"raw": (("frame", "y", "x"), np.stack(bracket.shoot.raws()))}))


def test_the_systems_errors_become_the_librarys(bracket, tmp_path):
    with pytest.raises(tilehdr.TilehdrError, match="xxx"):
        tilehdr.merge(bracket.paths, tmp_path / ("x" * 300 + ".jpg"))


def test_a_result_that_was_only_written_says_how_to_get_the_light(bracket, tmp_path):
    with pytest.raises(tilehdr.TilehdrError, match="with no output"):
        tilehdr.merge(bracket.paths, tmp_path / "out.jpg").to_xarray()
