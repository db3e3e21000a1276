"""How a result is rendered and stored. Imports no NumPy, because the command line builds its flags from it."""

from dataclasses import dataclass, field, fields
from math import isfinite
from typing import Any

from tilehdr.errors import InputError

KELVIN_LIMITS = (1700, 25000)


def _option(default: Any, text: str, **details: Any) -> Any:
    return field(default=default, metadata={"help": text, **details})


@dataclass(frozen=True, kw_only=True)
class Look:
    """Rendering and format options. DNG and zarr results hold the undeveloped light, whatever these say."""

    white_balance: str = _option(
        "camera", "camera (as shot), auto, a temperature such as 5500K, or multipliers R,G,B.", metavar="BALANCE"
    )
    colour_space: str = _option(
        "srgb", "The colour space, tagged in the file.", choices=("srgb", "p3", "rec2020", "acescg", "aces2065")
    )
    tone: str = _option(
        "local", "Tone mapping: local Laplacian, one global curve, or none.", choices=("local", "global", "gamma")
    )
    ev: float = _option(0.0, "Brighten, or darken if negative, by this many stops.", metavar="STOPS", limits=(-20, 20))
    compression: float | None = _option(
        None,
        "The share of large-scale contrast that tone mapping removes, 0 to 1. By default, what the scene needs.",
        metavar="SHARE",
        limits=(0, 1),
    )
    detail: float = _option(1.0, "Local contrast; 1 keeps it as it was.", metavar="FACTOR", limits=(0, 3))
    depth: str | None = _option(
        None,
        "Sample type. DNG: half, float, 16. EXR: half, float. TIFF and OME-Zarr: 16, 8, or linear half, float. "
        "PNG: 8, 16. The first is the default.",
        choices=("8", "16", "half", "float"),
    )
    quality: int = _option(92, "JPEG quality.", metavar="1-100", limits=(1, 100))
    ultra_hdr: bool = _option(False, "Add a gain map to JPEGs, for HDR screens.")
    max_side: int | None = _option(
        None, "Reduce JPEGs and PNGs to at most this many pixels a side.", metavar="PIXELS", limits=(1, 1_000_000)
    )

    def __post_init__(self) -> None:
        for option in fields(Look):
            value = getattr(self, option.name)
            if value is None and option.default is None:
                continue
            if choices := option.metadata.get("choices"):
                # Job files and scripts may give depth as a number.
                object.__setattr__(self, option.name, str(value).lower())
                if str(value).lower() not in choices:
                    raise InputError(f"{option.name} cannot be {value!r}. Use one of: {', '.join(choices)}.")
            elif limits := option.metadata.get("limits"):
                whole = option.name in ("quality", "max_side")
                if not isinstance(value, int if whole else int | float) or not limits[0] <= value <= limits[1]:
                    kind = "a whole number" if whole else "a number"
                    raise InputError(f"{option.name} cannot be {value!r}. Give {kind} from {limits[0]} to {limits[1]}.")
        parse_white_balance(self.white_balance)


def parse_white_balance(text: str) -> str | float | tuple[float, ...]:
    """Return "camera" or "auto", a temperature in kelvin, or three multipliers."""
    word = str(text).strip().lower()
    if word in ("camera", "auto"):
        return word
    try:
        numbers = tuple(float(part) for part in word.removesuffix("k").split(","))
    except ValueError:
        numbers = ()
    if len(numbers) == 1 and KELVIN_LIMITS[0] <= numbers[0] <= KELVIN_LIMITS[1]:
        return numbers[0]
    if len(numbers) == 3 and all(isfinite(number) and number > 0 for number in numbers):
        return numbers
    raise InputError(
        f"white_balance cannot be {text!r}. Use camera, auto, a temperature from {KELVIN_LIMITS[0]}K to "
        f"{KELVIN_LIMITS[1]}K, or three positive multipliers such as 2.1,1,1.5."
    )
