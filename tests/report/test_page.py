import base64
import re
from dataclasses import replace

import cv2
import imagecodecs
import numpy as np
import pytest

from tests.support.browser import opened, screenshot
from tests.support.results import X_TRANS, result_of, rough_scene
from tilehdr import merge
from tilehdr.align.homography import reach
from tilehdr.develop.look import Look
from tilehdr.report.page import Report, write_report
from tilehdr.sensor.calibration import Calibration, Evidence
from tilehdr.sensor.frame import Frame
from tilehdr.sensor.model import SensorModel
from tilehdr.sensor.noise_curve import NoisePoint
from tilehdr.simulate.files import write_dngs
from tilehdr.simulate.shoot import Shoot

MARKUP = "\"'><img src=x onerror=alert(1)> $title &amp;"


def report_of(shape, colours="RGGB", text="Snap 1", **camera):
    """Two frames, of which the second is 0.1 stops brighter than it says, and has a subject low on the right."""
    result = result_of(rough_scene(*shape), colours, model=text, **camera)
    planes = result.layout.planes
    model = SensorModel(1, 16000, (0,) * planes, (16000,) * planes, (2.0,) * planes, (9.0,) * planes)
    samples = {colours[0]: [NoisePoint(level, 2 * level + 9, 0.1) for level in (-1, 10, 100, 1000)]}
    evidence = Evidence(text, 1, (0,), (16000,), "frames", samples)
    frame = Frame(f"card/{text}.dng", shape, result.layout, "dng", False, seconds=1 / 250, iso=100, f_number=8)
    motion = np.zeros((2, 20, 30), np.float32)
    motion[1, 15:, 25:] = 40
    return Report(
        result=result,
        before=replace(result, pixels=result.pixels / 4),
        frames=[frame, replace(frame, seconds=1 / 30)],
        calibration=Calibration(
            [model, replace(model, exposure=2**3.1)],
            [evidence, replace(evidence, stated_exposure=8, exposure_source="measured")],
            result.layout,
            cell_pixels=1,
            least_variance=0.1,
        ),
        reference=0,
        shifts=[0, 12.34],
        motion=motion,
        shares=np.stack([np.full((20, 30), 0.25), np.full((20, 30), 0.75)]),
        warnings=[f"{text} is clipped"],
        settings={"preset": text, "crop": None},
        seconds={"align": 1.25, "fuse": 2.0},
    )


def test_the_page_in_a_browser(tmp_path, program):
    write_report(report_of((500, 700), text=MARKUP, tags={"Artist": MARKUP}), tmp_path / "report.html", Look())
    assert [each.name for each in tmp_path.iterdir()] == ["report.html"]
    with opened(program("chromium"), tmp_path / "report.html") as page:
        assert page.title() == f"{MARKUP}.dng · tilehdr"
        assert page.inner_text("#warnings") == f"{MARKUP} is clipped"
        assert page.inner_text("body").count(MARKUP) == 10
        assert page.evaluate("[...document.images].every(image => image.naturalWidth && image.src.startsWith('data:'))")

        row = page.locator("#frames tbody tr").nth(1).locator("td").all_inner_texts()
        assert row[2:] == ["1/30 s", "100", "f/8", "+3.00", "+3.10", "measured", "16000", "75%", "12.3 px"]
        assert [page.locator(f"#{part} img").count() for part in ("crops", "shares", "motion")] == [8, 2, 1]
        assert "Most motion, at 124, 116" in page.inner_text("#crops")
        assert page.locator("#crops img").first.bounding_box()["width"] == 576
        assert page.locator("#noise circle").count() == 5
        assert "total\t3.2" in page.inner_text("#settings")

        slider = page.locator("#whole .slider")
        slider.click(position={"x": 2, "y": 100})
        result = screenshot(slider).mean()
        slider.click(position={"x": 697, "y": 100})
        assert screenshot(slider).mean() < 0.85 * result


@pytest.mark.parametrize(("colours", "shape"), [("Y", (3, 200)), ("RGB", (40, 30)), (X_TRANS, (61, 77))])
def test_any_layout_size_and_orientation(tmp_path, colours, shape):
    report = report_of(shape, colours, text="caf\udce9", orientation=8)
    report = replace(report, warnings=[], shifts=[0, None], motion=0 * report.motion)
    write_report(report, tmp_path / "a.html", Look(tone="gamma"))
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "not aligned" in page and "No other frame was aligned" in page
    assert 'id="warnings"' not in page and "Most motion" not in page


def test_the_motion_map_shows_a_subject_that_moves_less_than_the_camera(tmp_path):
    shoot = Shoot((300, 450), sensor="low", evs=(0, 1), shake=20, speed=4, seed=1)
    merge(write_dngs(shoot, tmp_path), tmp_path / "a.dng", report=tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text("utf-8")
    true_shift = reach(np.linalg.inv(shoot.stage.pose(-1)), shoot.shape)
    assert float(re.search(r"([\d.]+) px</td>", page)[1]) == pytest.approx(true_shift, abs=1)
    assert true_shift > 12

    data = re.search(r'id="motion">.*?base64,([^"]+)', page)[1]
    green = cv2.resize(imagecodecs.jpeg8_decode(base64.b64decode(data)), shoot.shape[::-1])[..., 1]  # rises in viridis
    assert green[~shoot.moving()].mean() < 15 and green[shoot.moving()].mean() > 100
