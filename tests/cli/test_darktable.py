"""Installing the panel, and using it in the real darktable."""

from pathlib import Path

import imagecodecs
import numpy as np
import psutil
import pytest

from tests.support.cards import write_bracket
from tests.support.darktable import started, wait_for
from tests.support.jobs import Bracket, command, command_json
from tilehdr.simulate.panorama import PanoramaShoot, grid_poses
from tilehdr.simulate.shoot import Shoot

AWKWARD = 'it\'s "$(touch x)" `a` 100%s <b>& [1] Ωμέγα 写真'


@pytest.mark.parametrize(
    "before",
    [None, b'require "tools/script_manager"', b"\xef\xbb\xbf-- caf\xe9\r\nreturn\r\n", b"#!/usr/bin/lua\nx = 1\n"],
)
def test_installing_adds_one_line_and_removing_restores_every_byte(tmp_path, before):
    luarc = tmp_path / "luarc"
    if before:
        luarc.write_bytes(before)
    assert [command_json("darktable", "--config-dir", tmp_path)["changed"] for _ in range(2)] == [True, False]
    after = luarc.read_bytes()
    assert after.count(b"panel.lua") == 1 and after.count(b"\n") == (before or b"").count(b"\n") + 1
    assert after.startswith(before[:3] if before and before[0] in b"#\xef" else b"xpcall")
    assert [command_json("darktable", "--remove", "--config-dir", tmp_path)["changed"] for _ in range(2)] == [
        True,
        False,
    ]
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == ({"luarc": before} if before else {})


def test_installing_from_another_environment_replaces_the_line_and_keeps_a_link(tmp_path, monkeypatch):
    (tmp_path / "darktable").mkdir()
    (kept := tmp_path / "dotfile").write_text("x = 1\n")
    kept.chmod(0o600)
    (tmp_path / "darktable/luarc").symlink_to(kept)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    command_json("darktable")
    monkeypatch.setattr("sys.executable", '/new "place"\\1/python')
    command_json("darktable")
    line, rest = kept.read_text().splitlines()
    assert r'("/new \034place\034\0921/python")' in line and rest == "x = 1" and kept.stat().st_mode & 0o777 == 0o600


def test_a_missing_configuration_is_explained(tmp_path):
    result = command("darktable", "--config-dir", tmp_path / "none")
    assert result.exit_code == 2 and "Start darktable once" in result.stderr


@pytest.fixture(scope="module")
def darktable(tmp_path_factory, program):
    with started(tmp_path_factory.mktemp("dark table's $HOME"), program) as window:
        yield window


def group_of(darktable, leader):
    source = "local all = {} for i, each in ipairs(image:get_group_members()) do all[i] = tostring(each) end return all"
    assert darktable.of_image(leader, "return image.group_leader") == str(leader)
    return set(map(Path, darktable.of_image(leader, source).split("\0"))) - {leader}


def test_merging_twice(darktable, tmp_path):
    made = Bracket(folder := tmp_path / f"{AWKWARD} \\n\t").paths
    frames = [Path(path).rename(folder / f"{AWKWARD} {number}.dng") for number, path in enumerate(made)]
    (jpeg := frames[0].with_suffix(".jpg")).write_bytes(imagecodecs.jpeg8_encode(np.zeros((64, 96, 3), np.uint8)))
    darktable.select([jpeg, *frames])
    darktable.of_image(frames[0], "image.rating = 2 dt.tags.attach(dt.tags.create('places|Zürich'), image)")
    darktable.of_image(frames[2], "image.rating = 4 dt.tags.attach(dt.tags.create('dusk'), image)")
    darktable.lua("widgets.preset.selected = 1 widgets.strength.value = 0.5")
    darktable.press("merge")
    assert (darktable.outcome(), darktable.messages()) == ("done: 1 imported", "")

    (first,) = folder.glob("*_hdr.dng")
    assert first.name == f"{AWKWARD} 0-{AWKWARD} 2_hdr.dng" and group_of(darktable, first) == {jpeg, *frames}
    source = "local all = {image.rating} for i, tag in ipairs(image:get_tags()) do all[i + 1] = tag.name end return all"
    stated = set(darktable.of_image(first, source).split("\0"))
    assert stated >= {"4", "dusk", "places|Zürich"} and "darktable|format|jpg" not in stated
    command_json("merge", *frames, "--preset", "fast", "--strength", 0.5, "-o", tmp_path / "typed.dng")
    assert (written := first.read_bytes()) == (tmp_path / "typed.dng").read_bytes()

    darktable.select([first, jpeg, *frames])  # as a click on the collapsed group does
    darktable.lua("widgets.preset.selected = 2 widgets.strength.value = 1")
    darktable.press("merge")
    assert darktable.outcome() == "done: 1 imported"
    second = first.with_name(first.name.replace("_hdr", "-2_hdr"))
    assert group_of(darktable, second) == {first, jpeg, *frames}
    assert first.read_bytes() == written != second.read_bytes()
    assert not list(darktable.folder.glob("darktable/tilehdr-*"))


def test_each_bracket_of_a_selection(darktable, tmp_path):
    light, times = Shoot((66, 100)).truth(), (0.001, 0.004, 0.016)
    one, two, unselected, cut = (write_bracket(tmp_path, 1 + 3 * n, light, times, start=60 * n) for n in range(4))
    (stray,) = write_bracket(tmp_path, 20, light, [0.5], start=600)
    (tmp_path / "cat.png").write_bytes(imagecodecs.png_encode(np.zeros((64, 96, 3), np.uint8)))
    darktable.select([*one, *two, *cut, stray, tmp_path / "cat.png"])
    Path(cut[1]).write_bytes(Path(cut[1]).read_bytes()[:3000])
    darktable.press("merge each bracket")
    assert darktable.outcome() == "done: 2 imported"
    results = sorted(tmp_path.glob("*_hdr.dng"))
    assert [result.name for result in results] == ["IMG_0001-IMG_0003_hdr.dng", "IMG_0004-IMG_0006_hdr.dng"]
    assert [group_of(darktable, result) for result in results] == [set(map(Path, one)), set(map(Path, two))]
    said = darktable.messages()
    assert "IMG_0020.dng is in no bracket" in said and "IMG_0011.dng: the file is damaged" in said
    darktable.screenshot(tmp_path / "darktable.png")  # to look at, with pytest's --basetemp
    assert "cat.png is not used" in said and Path(unselected[0]).name not in said


def test_a_panorama_is_grouped_with_the_frames_that_are_in_it(darktable, tmp_path):
    poses = [*grid_poses(2, 1, 30, 0), (180, 0, 0)]
    *linked, stranger = PanoramaShoot(poses, evs=(-2, 1)).write(tmp_path / AWKWARD)
    darktable.select([*linked[0], *linked[1], *stranger])
    darktable.lua("widgets.format.selected = 2")
    darktable.press("stitch panorama")
    assert darktable.outcome() == "done: 1 imported" and stranger[0].stem in darktable.messages()
    darktable.lua("widgets.format.selected = 1")
    result = tmp_path / AWKWARD / "IMG_0000-IMG_0005_panorama_hdr.exr"
    assert group_of(darktable, result) == {*linked[0], *linked[1]}
    # darktable learns an EXR's size when it first loads it, for a thumbnail.
    darktable.of_image(result, "image:generate_cache(true, 0, 0)")
    assert wait_for(lambda: int(darktable.of_image(result, "return image.width"))) > 550


def test_an_error_is_shown(darktable, tmp_path):
    frames = [Bracket(tmp_path / f"<b>&%s {width}", (66, width)).paths[0] for width in (100, 120)]
    darktable.select(frames)
    darktable.press("merge")
    assert darktable.outcome() == "failed: 0 imported"
    assert darktable.messages().startswith(f"Error: {frames[1]}: its size is")
    assert darktable.messages() in darktable.lua("return toasts")
    assert "markup" not in (darktable.folder / "log").read_text()


def test_progress_is_shown_and_cancelling_leaves_nothing(darktable, tmp_path):
    frames = Bracket(tmp_path, (66, 6202)).paths
    darktable.select(frames)
    before = set(tmp_path.iterdir())
    darktable.press("merge")
    wait_for(lambda: "left" in darktable.lua("return widgets.label.label"))  # Lua answers while the job runs.
    assert darktable.lua("return widgets.merge.sensitive") == "false"
    darktable.press("cancel")
    assert (darktable.outcome(), darktable.messages()) == ("cancelled: 0 imported", "")
    assert set(tmp_path.iterdir()) == before and not psutil.Process(darktable.process.pid).children()
    assert "LUA ERROR" not in (darktable.folder / "log").read_text()
