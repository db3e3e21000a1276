"""Reading outputs with other libraries than wrote them, and comparing them."""

import fsspec
import imagecodecs
import numpy as np
import OpenEXR
import tifffile
import zarr

LARGE = ("a.zarr", "a.ome.zarr", "a.dzi", "a.btf", "a.exr", "a.dng")  # the formats that parts encode


def read(path):
    """The samples of a picture's first level, (y, x, channel)."""
    if path.suffix == ".exr":
        with OpenEXR.File(str(path)) as file:
            (channels,) = file.channels().values()
            return channels.pixels
    if path.suffix == ".zarr":
        return np.moveaxis(zarr.open_array(path / "0", mode="r")[...], 0, 2)
    return tifffile.imread(path, key=0) if path.suffix in (".tif", ".btf") else imagecodecs.imread(path)


def contents(place):
    """The bytes of every file at or below a path or URL, by their names from there."""
    files, root = fsspec.url_to_fs(str(place), use_listings_cache=False)
    return {name[len(root) :]: files.cat_file(name) for name in files.find(root)}


def assert_same_files(place, other):
    found, expected = contents(place), contents(other)
    assert expected and sorted(found) == sorted(expected)
    assert [name for name in found if found[name] != expected[name]] == []


def to(folder, names):
    """The flags for these outputs."""
    return [word for name in names for word in ("-o", f"{folder}/{name}")]
