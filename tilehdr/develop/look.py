"""How a result is rendered and stored. Imports no NumPy, because the command line builds its flags from it."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf

from tilehdr.errors import InputError
from tilehdr.option import check_options, option

Balance = str | float | Iterable[float]

KELVIN_LIMITS = (1700, 25000)
_MOST_IMBALANCE = 1000  # the greatest multiplier over the least


@dataclass(frozen=True, kw_only=True)
class Look:
    """Rendering and format options. DNG and zarr results hold the undeveloped light, whatever these say."""

    white_balance: Balance = option(
        "camera", "camera (as shot), auto, a temperature such as 5500K, or multipliers R,G,B.", metavar="BALANCE"
    )
    colour_space: str = option(
        "srgb", "The colour space, tagged in the file.", choices=("srgb", "p3", "rec2020", "acescg", "aces2065")
    )
    tone: str = option(
        "local", "Tone mapping: local Laplacian, one global curve, or none.", choices=("local", "global", "gamma")
    )
    ev: float = option(0.0, "Brighten, or darken if negative, by this many stops.", metavar="STOPS", limits=(-20, 20))
    compression: float | None = option(
        None,
        "The share of large-scale contrast that tone mapping removes, 0 to 1. By default, what the scene needs.",
        metavar="SHARE",
        limits=(0, 1),
    )
    detail: float = option(1.0, "Local contrast; 1 keeps it as it was.", metavar="FACTOR", limits=(0, 3))
    depth: str | int | None = option(
        None,
        "Sample type. DNG: float, half, 16. EXR: half, float. TIFF and OME-Zarr: 16, 8, or linear half, float. "
        "PNG: 8, 16. The first is the default.",
        choices=("8", "16", "half", "float"),
    )
    quality: int = option(92, "JPEG quality.", metavar="1-100", limits=(1, 100))
    ultra_hdr: bool = option(False, "Add a gain map to JPEGs, for HDR screens.")
    max_side: int | None = option(
        None, "Reduce JPEGs and PNGs to at most this many pixels a side.", metavar="PIXELS", limits=(1, 1_000_000)
    )

    def __post_init__(self) -> None:
        check_options(self)
        object.__setattr__(self, "white_balance", _as_text(self.white_balance))
        parse_white_balance(self.white_balance)


def _as_text(balance: object) -> str:
    """Scripts and job files may give a temperature or multipliers as numbers."""
    if isinstance(balance, Iterable) and not isinstance(balance, str):
        return ",".join(map(str, balance))
    return "camera" if balance is None else str(balance)


def parse_white_balance(balance: Balance) -> str | float | tuple[float, ...]:
    """Return "camera" or "auto", a temperature in kelvin, or three multipliers."""
    text = _as_text(balance)
    word = text.strip().lower()
    if word in ("camera", "auto"):
        return word
    try:
        numbers = tuple(float(part) for part in word.removesuffix("k").split(","))
    except ValueError:
        numbers = ()
    if len(numbers) == 1 and KELVIN_LIMITS[0] <= numbers[0] <= KELVIN_LIMITS[1]:
        return numbers[0]
    if len(numbers) == 3 and all(0 < max(numbers) / _MOST_IMBALANCE <= number < inf for number in numbers):
        return numbers
    raise InputError(
        f"white_balance cannot be {text!r}. Use camera, auto, a temperature from {KELVIN_LIMITS[0]}K to "
        f"{KELVIN_LIMITS[1]}K, or three multipliers such as 2.1,1,1.5."
    )
