"""An export that the second release began, which every later tilehdr must finish, and a result with a coverage.

`version2_export/begun.tar.xz` holds `panorama.zarr`, and the store and the draft of rendering it, up to the first part
of `develop`. Never make it again.
"""

import json
import os
import tarfile
import zlib
from pathlib import Path

import numpy as np

from tests.support.jobs import command_json, the_store
from tests.support.outputs import read, to
from tilehdr.develop.look import Look
from tilehdr.readers.zarr_result import open_result
from tilehdr.sensor.radiance import Sphere
from tilehdr.storage.work_folder import fingerprint
from tilehdr.writers.steps import Steps

MADE_IN = "/tmp/tilehdr-export"
NAMES = ("a.ome.zarr", "a.btf")
PARTS = {"shrink": 27, "balance": 1, "survey": 26, "prepare": 1, "develop": 26, "pyramid1": 7, "pyramid2": 2}


def names_in(folder, store):
    """Of the export and of its draft, which stand for the outputs' paths."""
    export = fingerprint([f"{folder}/{name}" for name in NAMES], Look(white_balance="auto"), Steps(1024, PARTS))
    return export, fingerprint(export, f"{folder}/{store.name}")


def unpack(folder):
    with tarfile.open(Path(__file__).parent / "version2_export/begun.tar.xz") as archive:
        archive.extractall(folder, **{"filter": "data"} if hasattr(tarfile, "data_filter") else {})
    os.utime(folder / "panorama.zarr/zarr.json", (0, 0))  # as when it was planned
    for path in folder.glob("*.work/records/*.json"):
        record = json.loads(path.read_text().replace(MADE_IN, folder.as_posix()))
        path.write_text(json.dumps(record | {"crc32": zlib.crc32(json.dumps(record["value"]).encode())}))
    for old, new in zip(names_in(MADE_IN, the_store(folder)), names_in(folder, the_store(folder)), strict=True):
        for path in list(folder.rglob(old)):
            path.rename(path.with_name(new))


def test_a_begun_export_goes_on_from_its_parts(tmp_path):
    unpack(old := tmp_path / "old")
    result = open_result(old / "panorama.zarr")
    assert result.sphere == Sphere(52800, 26400, 1000, 13180) and result.coverage[...].sum() == 32 * 26336
    stages = command_json("status", old)["stages"]
    assert [len(stage["missing"]) for stage in stages] == [0, 0, 0, 0, 25, 7, 2, 2]
    for stage in stages[:-1]:
        assert command_json("part", old, stage["name"], 0, "--of", 1)["ran"] == stage["missing"]
    assert not command_json("finish", old)["warnings"]
    command_json("render", old / "panorama.zarr", *to(tmp_path, NAMES[1:]), "--white-balance", "auto")
    for name in NAMES:  # The rendering may have improved since.
        np.testing.assert_allclose(read(old / name), read(tmp_path / "a.btf"), atol=1000)
