import json
import os
from pathlib import Path
from threading import current_thread

import numpy as np
import pytest
import tifffile

from tests.support.jobs import STAGES, Bracket, command, command_json, light_in
from tilehdr.readers import inputs


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    return Bracket(tmp_path_factory.mktemp("über 写真 [1]")).paths


def test_the_summary_goes_to_standard_output_and_the_plan_to_standard_error(paths, tmp_path):
    result = command("merge", *paths, "-o", tmp_path / "out.dng", "-o", tmp_path / "out.jpg")
    assert result.exit_code == 0 and f"Wrote {tmp_path / 'out.jpg'}" in result.stdout
    assert "3 frames, 202 × 130: up to" in result.stderr
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["out.dng", "out.jpg"]


def test_json_has_the_time_of_each_stage(paths, tmp_path):
    summary = command_json("merge", *paths, "-o", tmp_path / "out.dng", "--reference", 2)
    assert list(summary["seconds"]) == [*STAGES, "total"] and all(summary["seconds"].values())
    assert (summary["width"], summary["height"], summary["reference"], summary["warnings"]) == (202, 130, 2, [])


def test_quiet_prints_only_warnings(paths, tmp_path):
    result = command("merge", *paths, "-o", tmp_path / "out.dng", "--quiet", "--crop", "1,0,100,100")
    assert result.stdout == "" and result.stderr.startswith("Warning: The crop") and result.stderr.count("\n") == 1


@pytest.mark.parametrize("method", ["paper", "barycentre", "classic"])
def test_the_papers_options_reach_the_kernel(paths, tmp_path, method):
    outputs = [tmp_path / f"{weighting}.dng" for weighting in ("paper", "debevec-malik")]
    for output in outputs:
        command_json(
            "merge", *paths, "-o", output, "--method", method, "--weighting", output.stem, "--crop", "0,0,40,40"
        )
    assert outputs[0].read_bytes() != outputs[1].read_bytes()


def test_an_output_is_kept_unless_overwrite_is_given(paths, tmp_path):
    (output := tmp_path / "out.jpg").write_text("mine")
    result = command("merge", *paths, "-o", output)
    assert result.exit_code == 2 and "--overwrite" in result.stderr and output.read_text() == "mine"
    assert command("merge", *paths, "-o", output, "--overwrite").exit_code == 0 and output.stat().st_size > 1000


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_an_input_is_never_replaced_under_any_name(paths, tmp_path, link):
    before, output = Path(paths[0]).read_bytes(), tmp_path / "alias.dng" if link else paths[0]
    if link:
        link(paths[0], output)
    result = command("merge", *paths, "-o", output, "--overwrite")
    assert result.exit_code == 2 and "would replace the input" in result.stderr
    assert Path(paths[0]).read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["missing.dng"], 2, "missing.dng: no such file"),
        (["-o", "out.xyz"], 2, "out.xyz: the suffix names no format"),
        (["-o", "out.dng"], 2, "named twice"),
        (["--reference", 3], 2, "from 0 to 2"),
        (["--crop", "500,0,10,10"], 2, "202 × 130"),
        (["--memory", "lots"], 2, "not a size"),
        (["--memory", 2], 2, "Give a unit"),
        (["--tau", 3], 2, "--method paper"),
        (["--memory", "100MB"], 1, "may use 100 MB"),
        (["--work-dir", __file__], 2, "Give another --work-dir"),
    ],
)
def test_a_refusal_is_one_line_and_leaves_nothing(paths, tmp_path, monkeypatch, arguments, status, message):
    monkeypatch.chdir(tmp_path)
    result = command("merge", *paths, "-o", "out.dng", *arguments, "--json")
    assert result.exit_code == status and result.stderr.count("\n") == 1 and message in result.stderr
    assert message in json.loads(result.stdout)["error"] and not any(tmp_path.iterdir())


@pytest.mark.parametrize(("typed", "meant"), [("rendre", "render"), ("a.dng", "merge"), ("help", "--help")])
def test_an_unknown_command_gets_a_suggestion(typed, meant):
    result = command(typed, "-o", "out.jpg", "--json")
    assert result.exit_code == 2 and f"`tilehdr {meant}`" in json.loads(result.stdout)["error"]


def test_an_option_that_no_output_takes_is_pointed_out(paths, tmp_path):
    assert "--ultra-hdr" in command_json("merge", *paths, "-o", tmp_path / "a.dng", "--ultra-hdr")["warnings"][0]


def test_a_files_name_cannot_steer_the_terminal(tmp_path):
    result = command("merge", "\x1b]0;title\x07.dng", "-o", tmp_path / "out.dng")
    assert result.stderr.startswith("Error: \\x1b]0;title\\x07.dng")


def test_the_report_never_replaces_the_list_of_frames(paths, tmp_path):
    (listing := tmp_path / "frames.csv").write_text("\n".join(["file", *paths]), "utf-8")
    result = command("merge", listing, "-o", tmp_path / "a.jpg", "--report", listing, "--overwrite")
    assert "is not a report" in result.stderr and listing.read_text("utf-8").startswith("file")


def test_the_report_holds_no_folder_of_the_machine(paths, tmp_path):
    command_json("merge", *paths, "-o", tmp_path / "a.dng", "--report", tmp_path / "a.html", "--work-dir", tmp_path)
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "frame_0001.dng" in page and "calibrate" in page and tmp_path.name not in page


def test_compressed_frames_that_are_decoded_ahead_are_decoded_once_and_give_the_same(tmp_path, monkeypatch):
    bracket, threads, decode = Bracket(tmp_path), [], inputs._decode
    paths = [tmp_path / f"{index}.tif" for index in range(3)]
    for path, raw in zip(paths, bracket.shoot.raws(), strict=True):
        tifffile.imwrite(path, raw, compression="zlib")
    monkeypatch.setattr(inputs, "_decode", lambda frame: threads.append(current_thread().name) or decode(frame))
    flags = "--exposures", "1,8,64", "--pattern", "RGGB", "--black", 512, "--white", 16383, "--workers"
    for workers in (1, 2):
        command_json("merge", *paths, *flags, workers, "-o", tmp_path / f"{workers}.zarr")
    assert len(threads) == 6 and "decode_0" in threads[3:] and "decode_0" not in threads[:3]
    np.testing.assert_array_equal(light_in(tmp_path / "1.zarr"), light_in(tmp_path / "2.zarr"))
