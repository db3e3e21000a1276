import json
import subprocess
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

from tests.support.clips import count_frames
from tilehdr.box import Box
from tilehdr.develop.look import Look
from tilehdr.develop.picture import LinearPicture
from tilehdr.sensor.frame import Camera
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.radiance import Radiance
from tilehdr.writers import movie

COLOURS = np.float32([[0.5, 0.02, 0.02], [0.02, 0.5, 0.02], [0.02, 0.02, 0.5], [0.18, 0.18, 0.18], [3, 3, 3]])
LOOK = Look(tone="gamma")
RATE = Fraction(30000, 1001)
RUNS = (7, 5, 2, 1)
PQ = {"color_primaries": "bt2020", "color_transfer": "smpte2084", "color_space": "bt2020nc", "color_range": "tv"}
SDR = {"color_primaries": "bt709", "color_transfer": "iec61966-2-1", "color_space": "bt709", "color_range": "tv"}
CASES = {
    ("h264", ".mp4"): SDR | {"codec_name": "h264", "pix_fmt": "yuv420p"},
    ("h264", ".mkv"): SDR | {"codec_name": "h264"},
    ("hdr10", ".mp4"): PQ | {"codec_name": "hevc", "profile": "Main 10", "codec_tag_string": "hvc1"},
    ("hdr10", ".mkv"): PQ | {"codec_name": "hevc", "pix_fmt": "yuv420p10le"},
    ("prores", ".mov"): PQ | {"codec_name": "prores", "profile": "HQ"},
}


def bars(index):
    """Coloured bars of an odd size, which dim from frame to frame."""
    pixels = np.tile(COLOURS.repeat(32, axis=0), (65, 1, 1)) * np.float32(0.9**index)
    return Radiance(pixels, Layout("RGB"), Camera(), (99.0,) * 3, 1.0)


def write(path, name):
    codec, runs, levels = movie.choose_codec(str(path), name), [], movie.LightLevels()
    for numbers in np.split(np.arange(sum(RUNS)), np.cumsum(RUNS)[:-1]):
        encoder = movie.SegmentEncoder(codec, RATE, 1)
        for index in numbers:
            encoder.add(movie.develop_still(bars(index), codec, LOOK, (1, 1, 1), None))
        runs.append(encoder.finish())
        levels = levels.joined(encoder.levels)
    movie.join_segments(runs, path, codec, RATE, levels)


def expected_codes(index, is_pq):
    look = Look(colour_space="rec2020" if is_pq else "srgb")
    light = LinearPicture(bars(index), look, neutral=(1, 1, 1)).render(Box(0, 0, 1, 160))[0, 16::32].astype(float)
    if not is_pq:
        return np.where(light < 0.0031308, 12.92 * light, 1.055 * light.clip(0, 1) ** (1 / 2.4) - 0.055)
    power = (light * 203 / 10000) ** 0.1593017578125
    return ((0.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375


@pytest.mark.parametrize(("name", "suffix"), CASES)
def test_another_decoder_finds_the_tags_the_times_and_the_colours(name, suffix, tmp_path, program):
    path = tmp_path / f"a: 100%{suffix}"
    write(path, name)
    probe = [program("ffprobe"), "-v", "warning", "-of", "json", "-show_streams", "-show_frames", f"file:{path}"]
    result = subprocess.run(probe, capture_output=True, check=True)
    assert not result.stderr
    (stream,), frames = (json.loads(result.stdout)[key] for key in ("streams", "frames"))
    assert {key: stream[key] for key in CASES[name, suffix]} == CASES[name, suffix]
    assert (stream["height"], stream["width"], Fraction(stream["r_frame_rate"])) == (64, 160, RATE)
    times = [float(frame["best_effort_timestamp_time"]) for frame in frames]
    np.testing.assert_allclose(times, np.arange(sum(RUNS)) / float(RATE), atol=1e-3)
    if name == "hdr10":
        for frame in (frames[0], frames[-1]):
            side = {key: value for data in frame["side_data_list"] for key, value in data.items()}
            assert (side["max_luminance"], side["red_x"]) == ("10000000/10000", "35400/50000")
            assert side["max_content"] == 3 * 203
            assert side["max_average"] == pytest.approx(170, abs=15)

    exact = ("-sws_flags", "accurate_rnd+full_chroma_int", "-f", "rawvideo", "-pix_fmt", "gbrp16le", "-")
    decoded = subprocess.run([program("ffmpeg"), "-i", f"file:{path}", *exact], capture_output=True, check=True).stdout
    codes = np.frombuffer(decoded, "<u2").reshape(-1, 3, 64, 160)[:, [2, 0, 1], 32, 16::32].swapaxes(1, 2) / 65535
    expected = [expected_codes(index, name != "h264") for index in range(sum(RUNS))]
    np.testing.assert_allclose(codes, expected, atol=0.016 if name == "h264" else 0.007)


def test_the_encoders_own_times_of_decoding_are_not_relied_on(tmp_path):
    """x265 leaves them to chance in a run of one or two frames."""
    codec = movie.CODECS["hdr10"]
    encoder = movie.SegmentEncoder(codec, RATE, 1)
    encoder.add(movie.develop_still(bars(0), codec, LOOK, (1, 1, 1), None))
    (packet,) = encoder._stream.encode(None)
    packet.dts = -(10**12)
    encoder._stream = SimpleNamespace(encode=lambda frame: [packet])
    movie.join_segments([encoder.finish()], tmp_path / "a.mkv", codec, RATE, encoder.levels)
    assert count_frames(tmp_path / "a.mkv") == 1
