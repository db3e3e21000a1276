"""The response of developed images: from small copies of them, through `sensor.response`."""

from dataclasses import replace
from math import log2, prod

import numpy as np

from tilehdr.readers import layer_colour, layer_evidence
from tilehdr.readers.image_file import ImageFile, linear_windows
from tilehdr.sensor.frame import Frame, Response, Warn

_MOST_COMPARED = 9  # frames
_MOST_PIXELS = 2**26  # of an image that is read by windows; a larger one gives only some bands
_ROWS = 2**22  # pixels that are read at once
_CODES = np.linspace(0, 1, 256)
_FAR_APART = 0.3  # of the range of codes, between the means of two frames
_MID_GREY = 0.46  # the code whose brightness a response leaves as it is
# Linear layers rarely hide a curve, and flare or a wrong black level bends them a little.
_LINEAR_TOLERANCE = 2 / 255


def stated_response(frame: Frame, image: ImageFile) -> Response | None:
    """The frame's own transfer curve, if its codes are coarse enough for their steps to count as noise."""
    if frame.encoding == "linear" or not _is_coarse(image):
        return None
    return Response(tuple(float(f"{light:.6g}") for light in _stated_curve(frame, image)), "stated")


def find_response(frames: list[Frame], images: list[ImageFile], exposures: list[float] | None) -> Response | None:
    """The one curve of a bracket's frames, which have their encodings. None leaves each with its own."""
    from tilehdr.sensor.comparagram import compare_frames  # Helpers that decode RAW files do without OpenCV.
    from tilehdr.sensor.response import recover_response, usual_response

    frame, image = frames[0], images[0]
    stated = _stated_curve(frame, image)
    if len(frames) < 2 or not all(
        np.allclose(_stated_curve(*own), stated, atol=2e-3) for own in zip(frames, images, strict=True)
    ):
        return None
    order = np.argsort(exposures or [0] * len(frames), kind="stable")
    chosen = order[np.unique(np.linspace(0, len(frames) - 1, _MOST_COMPARED).round().astype(int))]
    pictures = [_small_copy(frames[index], images[index]) for index in chosen]
    if any(np.mean(picture > 1.02) > 1e-4 for picture in pictures):  # floats beyond white never met a curve
        return None
    is_linear, is_hdr = frame.encoding == "linear", frame.encoding in layer_colour.DIFFUSE_WHITES
    comparagrams, top = compare_frames([layer_colour.to_srgb(each) if is_linear else each for each in pictures])
    brightness = [np.nan_to_num(picture).mean() for picture in pictures]
    if not (comparagrams or exposures or is_linear or is_hdr) and _is_coarse(image) and np.ptp(brightness) > _FAR_APART:
        return usual_response()
    response = recover_response(
        comparagrams,
        exposures and [exposures[index] for index in chosen],
        stated,
        top=top,
        trusted=image.frame.dtype != "uint8",
        **({"tolerance": _LINEAR_TOLERANCE} if is_linear else {}),
        **({"usual_contrast": 1.0} if is_linear or is_hdr else {}),
    )
    if response.source == "stated":
        return response if stated_response(frame, image) else None
    return replace(response, of_linear=is_linear)


def warn_of_assumptions(frames: list[Frame], response: Response | None, is_timed: bool, warn: Warn) -> None:
    source, remedy = frames[0].source, "Give --exposures for true ratios of light."
    if response and response.source == "assumed":
        fault = (
            "the frames contradict the stated exposures" if is_timed or frames[0].seconds else "no exposures are stated"
        )
        warn(f"{source}: {fault}, so a usual camera curve is assumed and the steps are measured. {remedy}")
    elif response and len(frames) > 1 and not is_timed and not frames[0].seconds:
        warn(
            f"{source}: no exposures are stated, so its standard curve is assumed and the steps are measured. {remedy}"
        )


def with_response(frame: Frame, image: ImageFile, response: Response | None) -> Frame:
    """Light 1 is where the frames saturate, so the camera asks for the gain that keeps mid-grey as it was shot."""
    white = layer_colour.DIFFUSE_WHITES.get(frame.encoding, 1.0)
    gain = 1 / white
    if response:
        gain *= np.interp(_MID_GREY, _CODES, _stated_curve(frame, image)) / np.interp(_MID_GREY, _CODES, response.light)
        is_plain = image.alpha is None and frame.shape == image.frame.shape and not any(frame.origin)
        coded = is_plain and image.frame.dtype == "uint8" and not frame.windowed
        white_levels = (image.full_scale,) * frame.layout.planes
        frame = replace(frame, response=response, coded=coded, dtype="float32", white=white_levels)
    return replace(frame, camera=replace(frame.camera, baseline_exposure=round(log2(gain), 3) + 0.0))


def _is_coarse(image: ImageFile) -> bool:
    return image.lossy or image.frame.dtype == "uint8"


def _stated_curve(frame: Frame, image: ImageFile) -> np.ndarray:
    """The light at each of `_CODES`. The codes of linear values are those that sRGB gives them."""
    curve = layer_colour.curve("srgb" if frame.encoding == "linear" else frame.encoding, image.profile)
    return curve[:: (len(curve) - 1) // (len(_CODES) - 1)].astype(float)


def _small_copy(frame: Frame, image: ImageFile) -> np.ndarray:
    """The stored values from 0 to 1, on the canvas, and reduced for `compare_frames`."""
    from tilehdr.sensor.comparagram import SIDE, reduced

    height, width = frame.shape
    factor = min(max(-(-max(frame.shape) // SIDE), 2), height, width)
    stored = replace(frame, encoding="linear", dtype="float32")
    if image.preview:
        preview = image.preview(2 ** min(int(log2(factor)), 3))
        return reduced(preview, max(round(factor * len(preview) / height), 1)) / image.full_scale
    if frame.windowed and prod(frame.shape) > _MOST_PIXELS:
        return reduced(layer_evidence.sample_bands(linear_windows(stored, image)), 2) / image.full_scale
    windows, rows = linear_windows(stored, image.loaded()), max(_ROWS // width // factor, 1) * factor
    bands = [reduced(windows[top : top + rows], factor) for top in range(0, height // factor * factor, rows)]
    return np.concatenate(bands) / image.full_scale
