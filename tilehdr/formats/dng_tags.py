"""The DNG tags that reading and writing share, and what they say about colour."""

import base64
from dataclasses import replace
from typing import Any

import numpy as np

from tilehdr.box import Box
from tilehdr.formats import gain_table
from tilehdr.formats.exif import TagTable, as_text, read_tags, tag_fields
from tilehdr.formats.ifd import Directory, Field, Kind
from tilehdr.sensor import opcodes
from tilehdr.sensor.frame import Camera

CFA, LINEAR_RAW = 32803, 34892  # photometric interpretations
XMP, CFA_REPEAT, CFA_PATTERN = 700, 33421, 33422
DNG_VERSION, BACKWARD_VERSION, UNIQUE_MODEL, CFA_COLOURS, CFA_LAYOUT = 50706, 50707, 50708, 50710, 50711
LINEARIZATION, BLACK_REPEAT, BLACK, BLACK_BY_COLUMN, BLACK_BY_ROW, WHITE = range(50712, 50718)
DEFAULT_SCALE, CROP_ORIGIN, CROP_SIZE, ACTIVE_AREA = 50718, 50719, 50720, 50829
NEUTRAL, WHITE_XY, BASELINE_EXPOSURE, PRIVATE_DATA = 50728, 50729, 50730, 50740
ROW_INTERLEAVE, COLUMN_INTERLEAVE, NOISE_PROFILE = 50975, 52547, 51041

RESULT_VERSION = 1  # of what a merged DNG says about itself in XMP
COLOUR_CODES = "RGBCMYW"
D65 = 21  # EXIF's number for that light source
XYZ_TO_SRGB = ((3.2406, -1.5372, -0.4986), (-0.9689, 1.8758, 0.0415), (0.0557, -0.2040, 1.0570))

OPCODE_TAGS: TagTable = {"OpcodeList2": (51009, Kind.UNDEFINED, 0), "OpcodeList3": (51022, Kind.UNDEFINED, 0)}
_COLOUR_TAGS: TagTable = {
    "ColorMatrix1": (50721, Kind.SRATIONAL, 0),
    "ColorMatrix2": (50722, Kind.SRATIONAL, 0),
    "CameraCalibration1": (50723, Kind.SRATIONAL, 0),
    "CameraCalibration2": (50724, Kind.SRATIONAL, 0),
    "AnalogBalance": (50727, Kind.RATIONAL, 0),
    "CalibrationIlluminant1": (50778, Kind.SHORT, 1),
    "CalibrationIlluminant2": (50779, Kind.SHORT, 1),
    "CameraCalibrationSignature": (50931, Kind.ASCII, 0),
    "ProfileCalibrationSignature": (50932, Kind.ASCII, 0),
    "ForwardMatrix1": (50964, Kind.SRATIONAL, 0),
    "ForwardMatrix2": (50965, Kind.SRATIONAL, 0),
}
_OF_ONE_CAMERA = ("CameraCalibration1", "CameraCalibration2", "CameraCalibrationSignature", "AnalogBalance")
_CAMERA_TAGS: TagTable = {
    "UniqueCameraModel": (UNIQUE_MODEL, Kind.ASCII, 0),
    "CameraSerialNumber": (50735, Kind.ASCII, 0),
    "LensInfo": (50736, Kind.RATIONAL, 4),
    "DNGPrivateData": (PRIVATE_DATA, Kind.UNDEFINED, 0),
}
# Colour temperatures of EXIF's light sources.
_KELVIN = {1: 5500, 2: 4200, 3: 2850, 4: 5500, 9: 5500, 10: 6500, 11: 7500, 12: 6400, 13: 5000, 14: 4200, 15: 3500}
_KELVIN |= {17: 2850, 18: 4870, 19: 6770, 20: 5500, 21: 6500, 22: 7500, 23: 5000, 24: 3200}
_USUAL_KELVIN = 5000
# The share of red, green and blue that each colour of filter passes.
_SRGB_MIX = dict(zip(COLOUR_CODES, [*np.eye(3), *(1 - np.eye(3)) / 2, np.full(3, 1 / 3)], strict=True))


def read_camera(main: Directory, channels: str) -> Camera:
    """The colour of a DNG's camera, with the file's own matrices kept as tags."""
    camera = Camera(
        model=main.text(UNIQUE_MODEL),
        channels=channels,
        baseline_exposure=float(np.clip(main.number(BASELINE_EXPOSURE), -40, 40)),
        tags=read_tags(main, _CAMERA_TAGS),
    )
    colour = read_tags(main, _COLOUR_TAGS)
    neutral = np.array(main.numbers(NEUTRAL))
    matrix = _daylight_matrix(colour, len(channels))
    if matrix is not None:
        camera = replace(camera, xyz_to_camera=tuple(map(tuple, matrix.tolist())), tags=camera.tags | colour)
        if not neutral.size and len(xy := main.numbers(WHITE_XY)) == 2:
            neutral = matrix @ (xy[0], xy[1], 1 - xy[0] - xy[1])
    if neutral.size == len(channels) and neutral.min() > 0:
        camera = replace(camera, neutral=tuple((neutral / neutral.max()).tolist()))
    return camera


def read_matrices(main: Directory) -> dict[str, Any]:
    """The colour tags that hold for every camera of a model, and not only for the one that took this picture."""
    return {name: value for name, value in read_tags(main, _COLOUR_TAGS).items() if name not in _OF_ONE_CAMERA}


def with_matrices(camera: Camera, matrices: dict[str, Any]) -> Camera | None:
    """The camera with the tags of `read_matrices` in place of its own. None if they do not fit its colours."""
    kept = {name: value for name, value in camera.tags.items() if name not in _COLOUR_TAGS or name in _OF_ONE_CAMERA}
    matrix = _daylight_matrix(kept | matrices, len(camera.channels))
    if matrix is None:
        return None
    return replace(camera, xyz_to_camera=tuple(map(tuple, matrix.tolist())), tags=kept | matrices)


def read_corrections(main: Directory, raw: Directory) -> dict[str, str]:
    """The opcode lists and gain tables of a raw image, as tags for `Camera`. They count from its active area."""
    found = {name: raw.data(code) for name, (code, _, _) in OPCODE_TAGS.items()}
    for name in gain_table.FIRST | gain_table.SECOND:
        found[name] = gain_table.read_table(raw, name) or gain_table.read_table(main, name)
    return {name: as_text(data) for name, data in found.items() if data}


def cropped_camera(camera: Camera, shape: tuple[int, int], crop: Box) -> Camera:
    """The camera with its corrections moved from an image of `shape` to its part `crop`."""
    tags = dict(camera.tags)
    for name in OPCODE_TAGS | gain_table.FIRST | gain_table.SECOND:
        carried = opcodes.carried if name in OPCODE_TAGS else gain_table.carried
        if moved := carried(base64.b64decode(tags.pop(name, "")), shape, crop):
            tags[name] = as_text(moved)
    return replace(camera, tags=tags)


def version_of(camera: Camera) -> tuple[int, ...]:
    """The oldest version of DNG that has all that a result of this camera holds."""
    lists = [base64.b64decode(camera.tags.get(name, "")) for name in OPCODE_TAGS]
    warps = any(opcode.kind == opcodes.WARP_RECTILINEAR_2 for data in lists for opcode in opcodes.parse(data))
    if camera.tags.keys() & gain_table.SECOND:
        return 1, 7, 0, 0
    return 1, 6 if warps or camera.tags.keys() & gain_table.FIRST else 4, 0, 0


def _daylight_matrix(colour: dict[str, Any], channels: int) -> np.ndarray | None:
    """XYZ to camera under the illuminant nearest to D65: AnalogBalance · CameraCalibration · ColorMatrix."""
    slots = [slot for slot in "12" if len(colour.get(f"ColorMatrix{slot}", ())) == 3 * channels]
    if channels == 1 or not slots:
        return None
    kelvins = {slot: _KELVIN.get(colour.get(f"CalibrationIlluminant{slot}", 0), _USUAL_KELVIN) for slot in slots}
    slot = min(slots, key=lambda slot: abs(kelvins[slot] - _KELVIN[D65]))
    matrix = np.reshape(colour[f"ColorMatrix{slot}"], (channels, 3))
    calibration, balance = colour.get(f"CameraCalibration{slot}", ()), colour.get("AnalogBalance", ())
    # A calibration counts only beside the profile that it was measured against.
    belongs = colour.get("CameraCalibrationSignature") == colour.get("ProfileCalibrationSignature")
    if belongs and len(calibration) == channels**2:
        matrix = np.reshape(calibration, (channels, channels)) @ matrix
    if len(balance) == channels:
        matrix = np.diag(balance) @ matrix
    return matrix if np.linalg.matrix_rank(matrix) == 3 else None


def colour_fields(camera: Camera) -> dict[int, Field]:
    """The main directory's DNG tags. A camera of unknown colour is taken to record sRGB."""
    tags = {"UniqueCameraModel": camera.name or "Unknown camera", **camera.tags}
    if len(camera.channels) > 1 and "ColorMatrix1" not in tags:
        tags = {name: value for name, value in tags.items() if name not in _COLOUR_TAGS}
        matrix = camera.xyz_to_camera or [np.dot(_SRGB_MIX[colour], XYZ_TO_SRGB) for colour in camera.channels]
        tags |= {"ColorMatrix1": matrix, "CalibrationIlluminant1": D65}
    fields = tag_fields(tags, _COLOUR_TAGS | _CAMERA_TAGS | gain_table.SECOND)
    if PRIVATE_DATA in fields:
        fields[PRIVATE_DATA] = Kind.BYTE, fields[PRIVATE_DATA][1]
    if camera.neutral and len(camera.channels) > 1:
        fields[NEUTRAL] = Kind.RATIONAL, np.divide(camera.neutral, max(camera.neutral))
    return fields
