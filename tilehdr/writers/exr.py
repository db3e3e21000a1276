"""Tiled OpenEXR, through OpenImageIO."""

from pathlib import Path
from typing import Any

from tilehdr.develop.blocks import TILE
from tilehdr.develop.colour import SPACES
from tilehdr.errors import InputError
from tilehdr.writers.export import LINEAR_UNIT, Export
from tilehdr.writers.request import Request

_CARRIED = {"Artist": "Artist", "Copyright": "Copyright", "DateTimeOriginal": "DateTime", "LensModel": "lensModel"}


def check_exr_folder(path: str) -> None:
    """OpenImageIO takes only names that are Unicode. The file's own name is given by renaming, and may be any."""
    try:
        str(Path(path).absolute().parent).encode()
    except UnicodeEncodeError:
        raise InputError(f"{path}: an EXR cannot go in a folder whose name is not UTF-8. Choose another.") from None


def write_exr(request: Request, path: Path) -> None:
    import OpenImageIO as oiio

    export = Export.of(request)
    output: Any = oiio.ImageOutput.create("openexr")

    def check(succeeded: bool) -> None:
        if not succeeded:
            message = output.geterror()
            with path.open("ab") as file:  # OpenEXR does not say why a write failed, but the system will.
                file.write(bytes(2**20))
            raise OSError(message)

    check(output.open(str(path), _header(export)))
    try:
        for box, samples in export.blocks():
            check(output.write_tiles(box.left, box.right, box.top, box.bottom, 0, 1, samples))
    finally:
        closed = output.close()
    check(closed)


def _header(export: Export) -> Any:
    import OpenImageIO as oiio

    (height, width), camera = export.picture.shape, export.radiance.camera
    spec = oiio.ImageSpec(width, height, 3, "half" if export.dtype.itemsize == 2 else "float")
    spec.tile_width = spec.tile_height = TILE // 2
    space = SPACES[export.look.colour_space]
    spec.attribute("chromaticities", "float[8]", [xy for point in (*space.primaries, space.white) for xy in point])
    spec.attribute("compression", "zip:1")
    spec.attribute("Software", "tilehdr")
    spec.attribute("ImageDescription", f"{LINEAR_UNIT}. {space.title} primaries.")
    texts = {"cameraMake": camera.make, "cameraModel": camera.model}
    texts |= {attribute: camera.tags.get(tag, "") for tag, attribute in _CARRIED.items()}
    for attribute, text in texts.items():
        if text:
            spec.attribute(attribute, text)
    return spec
