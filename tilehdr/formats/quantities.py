"""Exposures, sizes, levels and colour patterns as people type them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from tilehdr.errors import InputError

Values = str | float | Iterable[str | float]  # one value, several, or text that lists them

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?"
_EXPOSURE = re.compile(  # as in "-1 1/3 ev"
    rf"(?P<sign>[+±-]?) ?(?:(?P<whole>\d+) (?=\d+ ?/))?"
    rf"(?P<above>{_NUMBER})(?: ?/ ?(?P<below>{_NUMBER}))? ?(?P<unit>\D*)"
)
_SPACE_BETWEEN_ITEMS = r" (?=[+\-\d.])(?<![/+-] )"  # before a number, but not after a sign or a fraction's stroke
_TIME_UNITS = {
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds", '"', "''", "′′", "”", "th"), 1.0),
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "microseconds"), 1e-6),
    "min": 60.0,
}
_STOP_UNITS = ("ev", "stop", "stops")
_MOST_STOPS = 40
# The bits that a sample takes in a file without a header, by the name of its packing.
PACKINGS = {"8": 8, "16": 16, "16be": 16} | {
    name.format(bits): bits for name in ("{}le", "{}be", "mipi{}") for bits in (10, 12, 14)
}
_PLAIN_LAYOUTS = {"MONO": "Y", "MONOCHROME": "Y", "GREY": "Y", "GRAY": "Y", "Y": "Y", "RGB": "RGB"}
_COLOUR_SETS = [set(colours) for colours in ("RGB", "RGBC", "CMY", "GMCY")]


class Exposure(NamedTuple):
    value: float  # seconds, or stops
    in_stops: bool = False


def _tidy(value: object) -> str:
    """Lower case and ASCII forms of digits, signs and spaces."""
    text = re.sub(r"(?<=\d)(?=[¼-¾⅐-⅞])", " ", str(value))
    text = unicodedata.normalize("NFKC", text).translate(str.maketrans("−–⁄∕", "--//"))
    return " ".join(text.casefold().split())


def _items(values: Values) -> list[str | float]:
    """Split a list. With semicolons between the items, a comma is a decimal mark."""
    if not isinstance(values, str):
        return list(values) if isinstance(values, Iterable) else [values]
    text = _tidy(values).strip("[]() ,;")
    separator = next((mark for mark in ";," if mark in text), _SPACE_BETWEEN_ITEMS)
    return [item.strip() for item in re.split(separator, text)]


def ungrouped(text: str) -> str:
    """Drop thousands separators, from a number that never has three decimals."""
    return re.sub(r"(?<=\d)[.,'’\s](?=\d{3}(?!\d))", "", text)


def parse_number(value: object, name: str) -> float:
    """A finite number, with a decimal point or comma."""
    try:
        number = float(_tidy(value).replace(",", "."))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} {str(value)[:40]!r} is not a number. Write it as 512 or 5.6.")
    return number


def parse_exposure(value: object, unit: str = "") -> Exposure:
    """One exposure. `unit` applies where the text gives none."""
    text = re.sub(r"(?<=/).*", lambda denominator: ungrouped(denominator[0]), _tidy(value))
    match = _EXPOSURE.fullmatch(text.replace(",", "."))
    if match and (below := float(match["below"] or 1)):
        sign, unit = match["sign"], match["unit"].rstrip(".") or unit
        number = float(match["whole"] or 0) + float(match["above"]) / below
        if unit in _STOP_UNITS and number <= _MOST_STOPS:
            return Exposure(-number if sign == "-" else number, in_stops=True)
        if unit in _TIME_UNITS and not sign and 1e-9 <= number * _TIME_UNITS[unit] <= 1e9:
            return Exposure(number * _TIME_UNITS[unit])
    raise InputError(f"{str(value)[:40]!r} is not an exposure. Write a time as 1/250, 0.004 or 4ms, or stops as -2EV.")


def implied_unit(items: Iterable[str]) -> str:
    """Times have no sign, so one signed item makes stops of the bare numbers beside it."""
    return "ev" if any(_tidy(item).startswith(("+", "-", "±")) or _tidy(item).endswith("ev") for item in items) else ""


def parse_exposures(values: Values) -> tuple[Exposure, ...]:
    """A list such as "1/250, 4ms, 0.25" or "-2EV, 0, +2EV"."""
    items = [_tidy(item) for item in _items(values)]
    unit = implied_unit(items)
    exposures = tuple(parse_exposure(item, unit) for item in items)
    if len({exposure.in_stops for exposure in exposures}) > 1:
        raise InputError(f"The exposures {', '.join(items)} mix times and stops. Give all of them in one way.")
    return exposures


def parse_levels(values: Values, name: str) -> tuple[float, ...]:
    """A black or white level: one number, or one for each site of the pattern."""
    items = _items(values)
    if re.fullmatch(r"[1-9]\d? \d{3}", grouped := " ".join(map(str, items))):  # "16 383": no pattern has two sites
        items = [ungrouped(grouped)]
    return tuple(_parse_level(item, name) for item in items)


def _parse_level(item: str | float, name: str) -> float:
    if isinstance(item, str) and re.fullmatch(r"[1-9]\d?[.,]\d{3}", _tidy(item)):
        raise InputError(f"The {name} level {item!r} is ambiguous. Write it without a thousands separator.")
    return parse_number(item, f"The {name} level")


def parse_size(value: str | int) -> int:
    """Bytes in "2GB" (powers of 1000), "2 GiB" (powers of 1024), "1,5 g" or a bare number."""
    text = re.sub(r"(?<=\d),(?=\d{3}(?!\d))", "", _tidy(value)).replace(",", ".")
    if match := re.fullmatch(rf"({_NUMBER}) ?(?:([kmgt])(i?))? ?(?:b|bytes?)?", text):
        number, prefix, binary = match.groups()
        size = float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " ")
        if 1 <= size < 2**63:
            return round(size)
    raise InputError(f"{str(value)[:40]!r} is not a size. Write it as 2GB, 2 GiB or 500MB.")


def parse_pattern(value: str) -> str:
    """A layout's colours: "rggb", "RG/GB", 36 letters for X-Trans, or "mono"."""
    letters = re.sub(r"[\s,;/_-]", "", _tidy(value).upper())
    if letters in _PLAIN_LAYOUTS:
        return _PLAIN_LAYOUTS[letters]
    if len(letters) in (4, 16, 36, 64) and set(letters) in _COLOUR_SETS:
        return letters
    raise InputError(
        f"{str(value)[:40]!r} is not a colour pattern. Use RGGB, BGGR, GRBG or GBRG, "
        "the letters of another square cell row by row, or mono."
    )


def parse_gamma(value: str | float) -> str | None:
    """An encoding: the name of a transfer curve, or the exponent that makes it linear. None for "auto"."""
    if (name := _tidy(value)) in ("auto", "linear", "srgb", "bt709", "pq", "hlg"):
        return None if name == "auto" else name
    if re.fullmatch(r"[1-3]([.,]\d*)?", name):
        gamma = parse_number(value, "The gamma")
        return "linear" if gamma == 1 else f"{gamma:g}"
    raise InputError(
        f"{str(value)[:40]!r} is not a gamma. Use linear, srgb, bt709, pq, hlg, auto or a number such as 2.2."
    )


def parse_shape(values: Values) -> tuple[int, int]:
    """The height and width in "1920x1080" or (1920, 1080)."""
    text = _tidy(values if isinstance(values, str) else ",".join(map(str, _items(values))))
    if not (match := re.fullmatch(r"([1-9]\d{0,8}) ?[x×*, ] ?([1-9]\d{0,8})", text)):
        raise InputError(f"{text[:40]!r} is not the size of a frame. Write its width and height, as in 1920x1080.")
    return int(match[2]), int(match[1])


def parse_packing(value: str | int) -> str:
    name = re.sub(r"[ _-]", "", _tidy(value))
    if (name := {"16le": "16"}.get(name, name)) not in PACKINGS:
        raise InputError(f"{str(value)[:40]!r} is not a packing. Use one of: {', '.join(PACKINGS)}.")
    return name
