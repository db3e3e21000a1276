"""EXIF: reading a frame's settings, and carrying lens, date, place and author over to results."""

import base64
import math
import re
import struct
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from tilehdr.formats.ifd import Directory, Field, Kind, pack_directory
from tilehdr.formats.limits import plausible_setting
from tilehdr.sensor.frame import Camera, Frame
from tilehdr.sensor.radiance import Radiance

MAKE, MODEL, ORIENTATION, SOFTWARE, DATE_TIME = 271, 272, 274, 305, 306
EXPOSURE_TIME, F_NUMBER, EXIF_IFD, GPS_IFD, ISO = 33434, 33437, 34665, 34853, 34855
EXPOSURE_INDEX, EXIF_VERSION, SHUTTER_VALUE, APERTURE_VALUE = 34866, 36864, 37377, 37378
EXPOSURE_BIAS, MAKER_NOTE, COLOUR_SPACE, INTEROP_IFD, XMP = 37380, 37500, 40961, 40965, 700
_MOST_ISO = 65535  # that the ISO tag holds; the exposure index gives a higher one

# Tag name -> code, kind and count (0 for any). Camera.tags holds UNDEFINED bytes as base64.
TagTable = dict[str, tuple[int, Kind, int]]

_MAIN_TAGS: TagTable = {
    "ImageDescription": (270, Kind.ASCII, 0),
    "Artist": (315, Kind.ASCII, 0),
    "Copyright": (33432, Kind.ASCII, 0),
}
_EXIF_TAGS: TagTable = {
    "DateTimeOriginal": (36867, Kind.ASCII, 0),
    "DateTimeDigitized": (36868, Kind.ASCII, 0),
    "OffsetTimeOriginal": (36881, Kind.ASCII, 0),
    "SubjectDistance": (37382, Kind.RATIONAL, 1),
    "FocalLength": (37386, Kind.RATIONAL, 1),
    "SubSecTimeOriginal": (37521, Kind.ASCII, 0),
    "FocalPlaneXResolution": (41486, Kind.RATIONAL, 1),
    "FocalPlaneYResolution": (41487, Kind.RATIONAL, 1),
    "FocalPlaneResolutionUnit": (41488, Kind.SHORT, 1),
    "FocalLengthIn35mmFilm": (41989, Kind.SHORT, 1),
    "CameraOwnerName": (42032, Kind.ASCII, 0),
    "BodySerialNumber": (42033, Kind.ASCII, 0),
    "LensSpecification": (42034, Kind.RATIONAL, 4),
    "LensMake": (42035, Kind.ASCII, 0),
    "LensModel": (42036, Kind.ASCII, 0),
    "LensSerialNumber": (42037, Kind.ASCII, 0),
}
_GPS_TAGS: TagTable = {
    "GPSLatitudeRef": (1, Kind.ASCII, 0),
    "GPSLatitude": (2, Kind.RATIONAL, 3),
    "GPSLongitudeRef": (3, Kind.ASCII, 0),
    "GPSLongitude": (4, Kind.RATIONAL, 3),
    "GPSAltitudeRef": (5, Kind.BYTE, 1),
    "GPSAltitude": (6, Kind.RATIONAL, 1),
    "GPSTimeStamp": (7, Kind.RATIONAL, 3),
    "GPSStatus": (9, Kind.ASCII, 0),
    "GPSImgDirectionRef": (16, Kind.ASCII, 0),
    "GPSImgDirection": (17, Kind.RATIONAL, 1),
    "GPSMapDatum": (18, Kind.ASCII, 0),
    "GPSDateStamp": (29, Kind.ASCII, 0),
}
_LENS_RANGES = ("LensInfo", "LensSpecification")  # in which a 0 stands for unknown, and must be written as 0/0


def as_text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def read_tags(directory: Directory, table: TagTable) -> dict[str, Any]:
    """The tags of `table` that are present and well formed."""
    tags: dict[str, Any] = {}
    for name, (code, kind, count) in table.items():
        if kind in (Kind.ASCII, Kind.UNDEFINED):
            text = directory.text(code) if kind == Kind.ASCII else as_text(directory.data(code))
            if text:
                tags[name] = text
        elif (numbers := directory.numbers(code)) and count in (0, len(numbers)):
            tags[name] = numbers[0] if count == 1 else numbers
    return tags


def tag_fields(tags: dict[str, Any], table: TagTable) -> dict[int, Field]:
    """Undo `read_tags`."""
    fields = {}
    for name, (code, kind, _) in table.items():
        if name not in tags:
            continue
        value = tags[name]
        if kind == Kind.UNDEFINED:
            value = base64.b64decode(value)
        elif name in _LENS_RANGES:
            value = [number or math.nan for number in value]
        fields[code] = kind, value
    return fields


def with_exif(frame: Frame, main: Directory, exif: Directory | None = None, gps: Directory | None = None) -> Frame:
    """Add what EXIF says to a frame. TIFF/EP lets the same tags stand in the main directory."""
    exif, gps = exif or main.child(EXIF_IFD), gps or main.child(GPS_IFD)

    def setting(code: int) -> float | None:
        return plausible_setting(exif.number(code) or main.number(code))

    def apex(code: int, stops: float) -> float | None:
        return 2 ** (stops * value) if 0 < abs(value := exif.number(code)) < 30 else None

    tags = read_tags(main, _MAIN_TAGS | _EXIF_TAGS) | read_tags(exif, _EXIF_TAGS) | read_tags(gps, _GPS_TAGS)
    if tags.get("ImageDescription", "").startswith(("{", "<?xml", "ImageJ=")):  # describes the file, not the picture
        del tags["ImageDescription"]
    if MAKER_NOTE in exif:
        tags["DNGPrivateData"] = as_text(_wrapped_maker_note(exif))
    orientation = int(main.number(ORIENTATION))
    camera = replace(
        frame.camera,
        make=main.text(MAKE) or frame.camera.make,
        model=main.text(MODEL) or frame.camera.model,
        orientation=orientation if 1 <= orientation <= 8 else frame.camera.orientation,
        tags=tags | frame.camera.tags,
    )
    iso = setting(ISO)
    taken = _timestamp(tags.get("DateTimeOriginal") or main.text(DATE_TIME), tags.get("SubSecTimeOriginal", ""))
    return replace(
        frame,
        camera=camera,
        seconds=setting(EXPOSURE_TIME) or frame.seconds or apex(SHUTTER_VALUE, -1),
        iso=(iso if iso != _MOST_ISO else None) or setting(EXPOSURE_INDEX) or frame.iso,
        f_number=setting(F_NUMBER) or frame.f_number or apex(APERTURE_VALUE, 0.5),
        taken=taken or frame.taken,
    )


def with_xmp(frame: Frame, packet: bytes) -> Frame:
    """Add the settings that some editors keep only in XMP, as attributes, elements or lists."""

    def setting(names: bytes) -> float | None:
        found = re.search(
            rb":(?:%s)(?:=[\"']|>(?:\s*<rdf:\w+>)*)\s*(\d{1,9}(?:\.\d+)?)(?:/([1-9]\d{0,9}))?" % names, packet
        )
        return plausible_setting(float(found[1]) / int(found[2] or 1)) if found else None

    iso = setting(b"ISOSpeedRatings|PhotographicSensitivity")
    return replace(frame, seconds=setting(b"ExposureTime"), iso=iso, f_number=setting(b"FNumber"))


def _wrapped_maker_note(exif: Directory) -> bytes:
    """Offsets within a maker note count from its old place, which Adobe's wrapper records."""
    byte_order = b"II" if exif.tiff.byteorder == "<" else b"MM"
    note = byte_order + struct.pack(">I", exif.offset(MAKER_NOTE) % 2**32) + exif.data(MAKER_NOTE)
    return b"Adobe\0MakN" + struct.pack(">I", len(note)) + note + b"\0" * (len(note) % 2)


def _timestamp(text: str, fraction: str) -> float | None:
    try:
        moment = datetime.strptime(text[:19].replace("-", ":").replace("T", " "), "%Y:%m:%d %H:%M:%S")
    except ValueError:
        return None
    return moment.replace(tzinfo=UTC).timestamp() + (float(f"0.{fraction}") if fraction.isdecimal() else 0)


def camera_fields(camera: Camera) -> dict[int, Field]:
    """What a result's main directory says about the camera and the author."""
    names = {code: (Kind.ASCII, name) for code, name in ((MAKE, camera.make), (MODEL, camera.model)) if name}
    own = {ORIENTATION: (Kind.SHORT, camera.orientation), SOFTWARE: (Kind.ASCII, "tilehdr")}
    return names | own | tag_fields(camera.tags, _MAIN_TAGS)


def pack_exif(radiance: Radiance, offset: int, extra: dict[int, Field] | None = None) -> tuple[bytes, dict[int, Field]]:
    """The EXIF and GPS directories for the file offset `offset`, and the fields that point to them."""
    fields = {EXIF_VERSION: (Kind.UNDEFINED, b"0231"), **tag_fields(radiance.camera.tags, _EXIF_TAGS), **(extra or {})}
    if radiance.seconds:
        fields[EXPOSURE_TIME] = Kind.RATIONAL, radiance.seconds
    if radiance.f_number:
        fields[F_NUMBER] = Kind.RATIONAL, radiance.f_number
    if radiance.iso:
        fields[ISO] = Kind.SHORT, round(radiance.iso)
        if radiance.iso >= _MOST_ISO:
            fields[EXPOSURE_INDEX] = Kind.LONG, round(radiance.iso)
    data, pointers = pack_directory(fields, offset), {EXIF_IFD: (Kind.LONG, offset)}
    if gps := tag_fields(radiance.camera.tags, _GPS_TAGS):
        pointers[GPS_IFD] = Kind.LONG, offset + len(data)
        data += pack_directory({0: (Kind.BYTE, (2, 3, 0, 0)), **gps}, offset + len(data))
    return data, pointers
