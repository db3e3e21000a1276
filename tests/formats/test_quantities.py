import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tilehdr.errors import InputError
from tilehdr.formats.quantities import parse_exposures, parse_gamma, parse_levels, parse_pattern, parse_size


@pytest.mark.parametrize(
    ("typed", "seconds"),
    [
        ("1/250,0.004,4ms,4000 µs,4e-3,1 / 250 s,1/250th", [0.004] * 7),
        ("1/250 1/30 2", [1 / 250, 1 / 30, 2]),
        ("4 ms 16 ms", [0.004, 0.016]),
        ("0,004; 0,016;1/2,5", [0.004, 0.016, 0.4]),
        ('½, 2", 1 min, １／２５０,', [0.5, 2, 60, 0.004]),
        ("1/1,000; 1/2.500; 1/4 000", [1 / 1000, 1 / 2500, 1 / 4000]),
        ([0.004, "1/30"], [0.004, 1 / 30]),
        (0.5, [0.5]),
    ],
)
def test_times(typed, seconds):
    exposures = parse_exposures(typed)
    assert [exposure.value for exposure in exposures] == pytest.approx(seconds)
    assert not any(exposure.in_stops for exposure in exposures)


@pytest.mark.parametrize(
    ("typed", "stops"),
    [
        ("-2EV,0EV,+2EV", [-2, 0, 2]),
        ("−2 ev, ±0, 2", [-2, 0, 2]),
        ("-2 0 +2", [-2, 0, 2]),
        ("0,2,4EV", [0, 2, 4]),
        ("-1 1/3 EV, +⅔, +1⅓", [-4 / 3, 2 / 3, 4 / 3]),
        ("-1,5; 1,5", [-1.5, 1.5]),
        ([-2, 0, 2], [-2, 0, 2]),
    ],
)
def test_stops(typed, stops):
    exposures = parse_exposures(typed)
    assert [exposure.value for exposure in exposures] == pytest.approx(stops)
    assert all(exposure.in_stops for exposure in exposures)


@pytest.mark.parametrize("typed", ["", "0", "0,1,2", "1/0", "nan", "inf", "1e999", "-4ms", "4 kg", "1,,2", "4ms,-2EV"])
def test_what_is_no_exposure_is_refused(typed):
    with pytest.raises(InputError, match="exposure"):
        parse_exposures(typed)


def test_sizes():
    assert {parse_size(text) for text in ("2GB", "2 gb", "2G", "2000 MB", "2,000MB", "2e9", 2 * 10**9)} == {2 * 10**9}
    assert {parse_size(text) for text in ("1.5 GiB", "1,5GiB", "1536Mi", "1536\xa0MiB")} == {3 * 2**29}
    for text in ("", "0", "-1GB", "lots", "2 GBs", "1e99TB"):
        with pytest.raises(InputError, match="not a size"):
            parse_size(text)


def test_patterns_levels_and_gammas():
    assert {parse_pattern(text) for text in ("rggb", " RgGb ", "RG/GB", "r,g,g,b")} == {"RGGB"}
    assert parse_pattern("Mono") == "Y"
    assert parse_levels("2047, 2047,2048 ,2047.5", "black") == (2047, 2047, 2048, 2047.5)
    assert parse_levels(64.125, "black") == parse_levels([64.125], "black") == (64.125,)  # only text is ambiguous
    assert [parse_gamma(text) for text in ("sRGB", "2,2", 1, "Linear")] == ["srgb", "2.2", "linear", "linear"]
    for text in ("RGG", "RGGX", "GGGG"):
        with pytest.raises(InputError, match="RGGB, BGGR"):
            parse_pattern(text)


@settings(max_examples=300)
@given(st.text('0123456789 +-−±/.,;eEvVmsGiB½٣²\n"', max_size=12) | st.text(max_size=8))
def test_any_text_is_parsed_or_refused(text):
    for parse in (parse_exposures, parse_size, parse_pattern, parse_gamma):
        try:
            assert parse(text)
        except InputError as error:
            assert str(error).endswith(".")
