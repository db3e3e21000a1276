"""Hugin's projects: read as Hugin reads them, written so that it does, and refused by name where not supported."""

import re
import subprocess

import numpy as np
import pytest

from tests.support.panoramas import PROJECT, project_card
from tilehdr import InputError
from tilehdr.box import Box
from tilehdr.formats.pto import read_project
from tilehdr.settings import Settings
from tilehdr.stitch.project import placement_of
from tilehdr.stitch.saving import project_text


@pytest.fixture
def read(tmp_path):
    def read(text=PROJECT, *card_like, encoding="utf-8"):
        (tmp_path / "a.pto").write_text(text, encoding)
        return placement_of(read_project(str(tmp_path / "a.pto")), project_card(*card_like), Settings())

    return read


def on_canvas_by_hugin(project, image, pixels):
    points = "".join(f"{x} {y}\n" for x, y in pixels)
    done = subprocess.run(["pano_trafo", project, str(image)], input=points, capture_output=True, text=True, check=True)
    return np.array(done.stdout.split(), float).reshape(-1, 2)


@pytest.mark.parametrize(
    ("canvas", "lens"),
    [("f2 w2000 h1000 v360", 0), ("f1 w2001 h999 v200", 3), ("f0 w2000 h1000 v130", 0), ("f2 w2000 h900 v170", 2)],
)
def test_pixels_go_where_hugin_puts_them_and_a_saved_project_keeps_that(read, tmp_path, program, canvas, lens):
    program("pano_trafo")
    found = read(PROJECT.replace("f2 w2000 h1000 v360", canvas).replace("h400 f0", f"h400 f{lens}"))
    (tmp_path / "saved.pto").write_text(project_text(found, str(tmp_path / "saved.pto")))
    pixels = np.array([(0, 0), (599, 0), (300, 200), (20, 390), (450, 333.3)])
    for name in ("a.pto", "saved.pto"):
        for number, view in enumerate(found.views):
            places = on_canvas_by_hugin(tmp_path / name, number, pixels) - (100, 200)
            np.testing.assert_allclose(view.pixels(found.canvas.rays(places)), pixels, atol=0.02)


def test_a_line_stands_for_the_position_with_a_frame_of_its_stem(read):
    found = read()
    assert [each.sources for each in found.positions] == [("/card/a 1.jpg", "/card/a 2.jpg"), ("/card/b1.jpg",)]
    assert found.positions[0].reference == 0 and found.left_out == ("c1",)
    assert found.canvas.crop == Box(200, 100, 800, 1900)
    assert read(PROJECT.replace("a 1.jpg", "a 2.exr")).positions[0].reference == 1


def test_a_project_made_on_half_size_copies_is_rescaled(read):
    half, full = read().views[1], read(PROJECT, (800, 1200)).views[1]
    pixels = np.array([(0.0, 0), (599, 399), (123, 45)])
    np.testing.assert_allclose(full.rays(2 * pixels + 0.5), half.rays(pixels), atol=1e-9)
    np.testing.assert_allclose(full.excluded[0], 2 * half.excluded[0] + 0.5)


def test_a_copy_may_be_upright_or_trimmed_but_of_no_other_shape(read):
    assert [each.orientation for each in read(PROJECT, (600, 400), 6).positions] == [6, 6]
    assert [each.orientation for each in read(PROJECT, (400, 600), 6).positions] == [1, 1]
    assert read(PROJECT, (404, 606)).views[0].lens.focal == read().views[0].lens.focal
    with pytest.raises(InputError, match=r"line 8: the image is 600 × 400, and /card/a 1\.jpg is 600 × 450"):
        read(PROJECT, (450, 600))


def test_a_stack_is_one_view_and_a_file_named_twice_is_two(read):
    more = 'i w600 h400 f0 v=0 y{} p10 r3 n"{}"\n'
    assert len(read(PROJECT + more.format(-20.1, "a 2.jpg") + 'k i2 t0 p"0 0 9 0 9 9"').views) == 2
    twice = read(PROJECT + more.format(90, "b1.jpg"))
    assert [view.position for view in twice.views] == [0, 1, 1]
    apart = read(PROJECT + more.format(90, "a 2.jpg"))
    assert [len(each.sources) for each in apart.positions] == [1, 1, 1]


def test_masks_and_crops(read):
    first, second = read(PROJECT + 'k i0 t4 p"200 200 300 200 300 300 200 300"\nk i0 t1 p"1 1 5 1 5 5"').views
    assert (len(first.excluded), len(second.excluded), len(first.included), len(second.included)) == (1, 2, 1, 0)
    shown = second.shown(Box(0, 0, 400, 600), np.ones(2))
    assert [shown[place] for place in ((4, 300), (5, 300), (100, 589), (100, 590), (20, 90), (250, 250))] == [
        0,
        1,
        1,
        0,
        0,
        0,
    ]
    round_crop = read(PROJECT.replace("h400 f0", "h400 f2")).views[1].shown(Box(0, 0, 400, 600), np.ones(2))
    assert round_crop.sum() == pytest.approx(np.pi * 195**2, rel=0.02)


def test_an_image_that_is_switched_off_is_left_out(read):
    assert read(PROJECT.replace("=1.5", "=1.5 disabled", 1)).left_out == ("a 1-a 2", "c1")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("p f2", "p f4", "line 3: stereographic projection, f4, is not supported"),
        ("f0 v60", "f4 v60", "line 8: equirectangular lens, f4, is not supported"),
        ("TrX0", "TrX0.2", "line 8: translation, TrX, is not supported"),
        ("g0 t0", "g0 t3", "shear, t, is not supported"),
        ("j0", "j0 Q5", "the field Q is not supported"),
        ("k i1 t0", "k i1 t7", "mask of type t7 is not supported"),
        ("k i1", "k i2", "the mask needs an image"),
        ("v y1", "o f0 y1", "'o f0 y1' is no line"),
        ("B1.TIF", "d1.tif", "line 10: the card has no frame named 'd1'"),
        ("v60", "v60,5", "v cannot be '60,5'"),
        ("v60", "vnan", "the field v is missing|names no earlier"),
        ("v60", "v=1", "v=1 names no earlier image"),
        ("v60", "v185", "rectilinear lens cannot span v185"),
        ("w2000", "w0", "is no size"),
        ("S100,1900", "S2100,2900", "lies outside the canvas"),
        ("\np f2", "\n#p f2", "not a Hugin project"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(read, old, new, message):
    with pytest.raises(InputError, match=rf"a\.pto.*({message})"):
        read(PROJECT.replace(old, new))


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda text: text.replace("\n", "\r\n"), "utf-8-sig"),
        (lambda text: text + "# é", "cp1252"),
        (lambda text: re.sub(r" (?=[ypr][-\d])", "\t", text), "utf-16"),
        (lambda text: text + "*\nthe optimiser's log", "utf-8"),
    ],
)
def test_a_project_reads_the_same_however_it_was_saved(read, change, encoding):
    assert project_text(read(change(PROJECT), encoding=encoding), "/a.pto") == project_text(read(), "/a.pto")
