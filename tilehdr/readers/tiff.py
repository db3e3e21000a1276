"""Plain TIFF and BigTIFF files: bare mosaics, and layers as stitchers export them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, FILETYPE, PHOTOMETRIC

from tilehdr.errors import InputError
from tilehdr.formats import dng_tags, exif, limits
from tilehdr.formats.ifd import Directory
from tilehdr.readers.image_file import ImageFile
from tilehdr.readers.picture import with_tags
from tilehdr.readers.tiff_windows import access, check_page, full_images, open_tiff, page_windows
from tilehdr.sensor.frame import Frame
from tilehdr.sensor.layout import BAYER_PATTERNS, Layout
from tilehdr.storage.sources import damaged, reading

_GREY, _RGB = PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB
_USUAL_COMPRESSIONS = COMPRESSION.NONE, COMPRESSION.LZW, COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE
_X_RESOLUTION, _Y_RESOLUTION, _X_POSITION, _Y_POSITION, _SUB_IFDS = 282, 283, 286, 287, 330
_SUBFILE_TYPE, _FULL_WIDTH, _FULL_HEIGHT, _ICC_PROFILE = 254, 33300, 33301, 34675
_MOST_NESTED = 32  # images that are looked at


def may_be_raw(tiff: tifffile.TiffFile) -> bool:
    """Whether a camera may have written this. Most RAW formats are TIFF files that start with a preview."""
    first = tiff.pages.first
    is_deep = first.photometric in (_GREY, _RGB) and first.bitspersample >= 16
    is_export = is_deep and first.compression in _USUAL_COMPRESSIONS and not holds_only_preview(tiff)
    return exif.MAKE in first.tags and not is_export


def holds_only_preview(tiff: tifffile.TiffFile) -> bool:
    """Whether reading a camera's file as a plain TIFF would give its preview."""
    first = tiff.pages.first
    if first.compression == COMPRESSION.OJPEG or first.is_reduced:
        return True
    # The nested images of a pyramid are all marked as reduced copies. A camera's raw image is not.
    nested = [Directory(tiff, offset) for offset in Directory(tiff, first.offset).integers(_SUB_IFDS)[:_MOST_NESTED]]
    return not all(int(tags.number(_SUBFILE_TYPE)) & FILETYPE.REDUCEDIMAGE for tags in nested)


@contextmanager
def open_image_files(source: str) -> Iterator[list[ImageFile]]:
    with open_tiff(source) as tiff:
        with reading(source):
            pages = list(full_images(tiff))
            if not pages:
                raise damaged(source, "it holds no full image")
            limits.check_frame_count(len(pages), source)
            # Smaller pages with no place of their own are thumbnails or pyramid levels that are not marked as such.
            pages = [page for page in pages if page.shape == pages[0].shape or _X_POSITION in page.tags]
            images = [_stored(source, page, index) for index, page in enumerate(pages)]
        yield images


def _stored(source: str, page: Any, index: int) -> ImageFile:
    check_page(source, page)
    tags = Directory(page.parent, page.offset)
    layout = _layout(source, page, tags)
    windowed, banded = access(source, page, limits.WHOLE_BYTES)
    shape = page.imagelength, page.imagewidth
    frame = Frame(source, shape, layout, "TIFF", windowed, page=index, dtype=page.dtype.name, banded=banded)
    colours = 3 if layout.planes == 3 else 1
    position = None
    if _X_POSITION in tags or _Y_POSITION in tags:
        position = (
            round(tags.number(_Y_POSITION) * tags.number(_Y_RESOLUTION, 1)),
            round(tags.number(_X_POSITION) * tags.number(_X_RESOLUTION, 1)),
        )
    canvas = int(tags.number(_FULL_HEIGHT)), int(tags.number(_FULL_WIDTH))
    image = ImageFile(
        exif.with_xmp(frame, tags.data(exif.XMP)),
        page_windows(source, page),
        alpha=colours if page.samplesperpixel > colours else None,
        premultiplied=EXTRASAMPLE.ASSOCALPHA in page.extrasamples[:1],
        profile=tags.data(_ICC_PROFILE),
        position=position,
        canvas=canvas if min(canvas) > 0 else None,
    )
    return with_tags(image, tags)


def _layout(source: str, page: Any, tags: Directory) -> Layout:
    samples = page.samplesperpixel
    if samples <= 2 and page.photometric in (_GREY, dng_tags.CFA, dng_tags.LINEAR_RAW):
        pattern = "".join(dng_tags.COLOUR_CODES[code : code + 1] for code in tags.integers(dng_tags.CFA_PATTERN))
        return Layout(pattern if pattern in BAYER_PATTERNS else "Y")
    decoded_to_rgb = page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
    if samples >= 3 and (page.photometric in (_RGB, dng_tags.LINEAR_RAW) or decoded_to_rgb):
        return Layout("RGB")
    kind = getattr(page.photometric, "name", page.photometric)
    raise InputError(f"{source}: {samples} samples of the kind {kind} cannot be merged. Export RGB or grey layers.")
