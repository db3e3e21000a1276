"""Hugin's project files, as lines of fields. What the fields mean is left to the caller."""

import re
from dataclasses import dataclass
from math import isfinite

from tilehdr.errors import InputError
from tilehdr.formats.text import read_text

MAX_IMAGES = 50_000
# A name, then text in quotes, or a word. Curved quotes come from word processors.
_FIELD = re.compile(r'\s*+([A-Za-z]++)(?:["“”]([^"“”]*+)["“”]|([^\s"“”]*+))')
_NUMBER = re.compile(r"[-+]?(\d++(\.\d*+)?|\.\d++)([eE][-+]?\d{1,3})?", re.ASCII)
_LINE = re.compile(r"([a-z])(?:\s|$)")
_LARGEST = 1e9


@dataclass(frozen=True)
class Line:
    """Its fields by name, as text. `where` names the file and the line."""

    where: str
    fields: dict[str, str]

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.where}: {problem}")

    def numbers(self, name: str, separator: str | None = ",") -> list[float]:
        texts = self.fields[name].replace("−", "-").split(separator)
        if all(map(_NUMBER.fullmatch, texts)):
            values = list(map(float, texts))
            if all(isfinite(value) and abs(value) < _LARGEST for value in values):
                return values
        raise self.error(f"{name} cannot be {self.fields[name][:40]!r}. Save the project again in Hugin.")

    def number(self, name: str, default: float | None = None) -> float:
        if name not in self.fields:
            if default is None:
                raise self.error(f"the field {name} is missing. Save the project again in Hugin.")
            return default
        if len(values := self.numbers(name)) != 1:
            raise self.error(f"{name} cannot be {self.fields[name][:40]!r}. Give one number, with a decimal point.")
        return values[0]


@dataclass(frozen=True)
class Project:
    canvas: Line
    images: list[Line]  # with links to other images resolved
    lenses: list[int]  # for each image, the first that has its lens
    disabled: set[int]
    masks: list[Line]


def read_project(source: str) -> Project:
    lines: dict[str, list[Line]] = {"p": [], "i": [], "k": []}
    disabled = set()
    for number, text in enumerate(read_text(source, "cp1252").split("\n"), 1):
        text, where = text.strip(), f"{source}, line {number}"
        if text == "*":  # The rest is the optimiser's log.
            break
        if text.startswith("#-hugin") and "disabled" in text.split():
            disabled.add(len(lines["i"]))
        elif text and not text.startswith("#"):
            kind = found[1] if (found := _LINE.match(text)) else None
            if kind in lines:
                lines[kind].append(Line(where, _fields(text[1:], where)))
            elif kind not in ("m", "v", "c"):  # which steer only Hugin's optimiser and interpolation
                raise InputError(f"{where}: {text[:20]!r} is no line of a Hugin project that tilehdr reads. Remove it.")
        if len(lines["i"]) + len(lines["k"]) + len(lines["p"]) > MAX_IMAGES:
            raise InputError(f"{source}: has more than {MAX_IMAGES:,} images and masks. Split the panorama.")
    if len(lines["p"]) != 1 or not lines["i"]:
        raise InputError(f"{source}: not a Hugin project, which has one p line and an i line for each image.")
    lenses = _resolve_links(lines["i"])
    return Project(lines["p"][0], lines["i"], lenses, disabled, lines["k"])


def _fields(text: str, where: str) -> dict[str, str]:
    fields: dict[str, str] = {}
    at = 0
    while found := _FIELD.match(text, at):
        if found[1] in fields or len(fields) > 100:
            raise InputError(
                f"{where}: the field {found[1][:20]} comes twice, or there are too many. Save it in Hugin."
            )
        fields[found[1]], at = found[3] if found[2] is None else found[2], found.end()
    if (rest := text[at:].strip()) and not rest.startswith("#"):
        raise InputError(f"{where}: {rest[:20]!r} is no field. Save the project again in Hugin.")
    return fields


def _resolve_links(images: list[Line]) -> list[int]:
    """Replace each "=3" by the field of image 3. Hugin links only to earlier images."""
    lenses: list[int] = []
    for own, image in enumerate(images):
        lenses.append(own)
        for name, value in image.fields.items():
            if value.startswith("=") and name != "n":
                other = int(value[1:]) if re.fullmatch(r"=[0-9]{1,6}", value) else own
                if other >= own or name not in images[other].fields:
                    raise image.error(f"{name}{value[:20]} names no earlier image. Save the project again in Hugin.")
                image.fields[name] = images[other].fields[name]
                lenses[own] = lenses[other] if name == "v" else lenses[own]
    return lenses


def line(kind: str, **fields: float | str) -> str:
    """Text is written as it is."""
    words = (name + (value if isinstance(value, str) else f"{value:.12g}") for name, value in fields.items())
    return " ".join([kind, *words])


def quoted(name: str) -> str:
    if re.search(r'["“”\r\n]', name):
        raise InputError(f"{name!r}: a Hugin project cannot name a file with a quote or a line break. Rename it.")
    return f'"{name}"'
