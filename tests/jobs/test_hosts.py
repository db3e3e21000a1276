"""Workers on other hosts export to S3 while one is killed, one is cut off and the storage fails.

    TILEHDR_HOSTS=8 pytest tests/jobs/test_hosts.py -s

runs the long form, on a larger bracket and over old outputs.
"""

import json
import logging
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import cv2
import numpy as np
import rawpy
import xarray
from distributed import Client
from PIL import Image

import tilehdr
from tests.support.bucket import Bucket
from tests.support.cluster import ROOT, Processes, s3_environment, wait_until
from tests.support.hosts import HUB, network
from tests.support.jobs import Bracket
from tests.support.outputs import LARGE, assert_same_files, read

HOSTS = int(os.environ.get("TILEHDR_HOSTS", 3))
IS_LONG = HOSTS > 3
SHAPE = (3100, 5200) if IS_LONG else (210, 5200)
SETTINGS = {"preset": "fast", "white_balance": "auto", "overwrite": IS_LONG}


def test_every_output_is_the_local_runs_after_faults_during_export(tmp_path, program):
    bracket, near, far = Bracket(tmp_path / "frames", SHAPE), tmp_path / "near", tmp_path / "far"
    variables = s3_environment(HUB, 9000, tmp_path) | {"DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s"}
    with network(program("ip"), HOSTS) as (hub, *hosts), Processes(tmp_path, variables) as processes:
        processes.scheduler(host=HUB, prefix=hub)
        workers = {host: processes.worker(host=host, prefix=words).pid for host, words in numbered(hosts)}
        client = [*hub, sys.executable, "-m", "tests.jobs.test_hosts", bracket.folder, processes.address, far]
        environment = os.environ | processes.environment
        run = subprocess.run(
            [*client, json.dumps(workers)], env=environment, cwd=ROOT, capture_output=True, text=True, timeout=900
        )
    assert run.returncode == 0, run.stderr
    print(run.stdout)
    seen = json.loads(run.stdout)
    assert seen["killed"] != seen["cut off"] and seen["dropped"] and seen["refused"] > 1
    assert len(seen["developed by"]) >= HOSTS - 2 and {name.split("/")[0] for name in seen["left"]} <= {"work"}

    tilehdr.merge(bracket.paths, [near / name for name in LARGE], **SETTINGS)
    assert_same_files(far, near)
    assert xarray.open_zarr(far / "a.zarr")["radiance"].notnull().all()
    np.testing.assert_array_equal(
        cv2.imread(str(far / "a.btf"), cv2.IMREAD_UNCHANGED)[..., ::-1], read(far / "a.ome.zarr")
    )
    assert read(far / "a.exr").shape == (*SHAPE, 3)
    with rawpy.imread(str(far / "a.dng")) as raw, Image.open(far / "a.dzi/image_files/13/10_0.jpg") as tile:
        assert raw.raw_image.shape == SHAPE and np.asarray(tile).shape == (min(SHAPE[0], 512), 80, 3)


def numbered(hosts):
    return [(f"10.77.0.{number}", words) for number, words in enumerate(hosts, 2)]


class Faults:
    """Each strikes as a worker sends the storage a tile, so that it is in the middle of a part."""

    def __init__(self, client, workers):
        self.client, self.workers, self.lock = client, workers, threading.Lock()
        self.seen = {"killed": None, "cut off": None, "dropped": False, "refused": 0}
        self.failing_until = None

    def __call__(self, request):
        host, seen = request.remote_addr, self.seen
        with self.lock:
            if request.method == "PUT" and "/c/" in request.path and "/out/" in request.path and host in self.workers:
                if not seen["killed"]:
                    seen["killed"] = host
                    os.kill(self.workers[host], signal.SIGKILL)
                elif not seen["cut off"] and host != seen["killed"]:
                    seen["cut off"] = host
                    threading.Thread(target=self.cut_off, args=[host]).start()
                elif not self.failing_until and host not in (seen["killed"], seen["cut off"]):
                    self.failing_until = time.monotonic() + 2
            # And once more, while an output is published.
            is_index = request.path.endswith("a.dzi/image.dzi") and request.method == "PUT"
            if is_index and "index" not in seen:
                seen["index"], self.failing_until = True, time.monotonic() + 0.5
            if time.monotonic() < (self.failing_until or 0):
                seen["refused"] += 1
                return (503, 502, 429)[seen["refused"] % 3]
        return None

    def cut_off(self, host):
        """Until the scheduler has given its part to another. Then it comes back, still at work on it."""
        cable = ["ip", "link", "set", f"cable{host.rpartition('.')[2]}"]
        subprocess.run([*cable, "down"], check=True)
        wait_until(lambda: not any(f"//{host}:" in worker for worker in self.client.nthreads()), pause=0.2)
        self.seen["dropped"] = True
        subprocess.run([*cable, "up"], check=True)


def run_on_the_hub(frames, address, folder, workers):
    logging.getLogger("werkzeug").disabled = True
    bucket = Bucket(9000, HUB)
    bucket.files.put(f"{frames}/*.dng", f"{bucket.url}/in/")
    outputs = [f"{bucket.url}/out/{name}" for name in LARGE]
    if IS_LONG:
        tilehdr.merge(np.ones((1, 600, 64), np.uint16), outputs[1:], exposures=[1], pattern="RGGB", black=0, white=9)
    with Client(address) as client:
        client.wait_for_workers(HOSTS, 300)
        client.get_task_stream()
        bucket.refuse = faults = Faults(client, json.loads(workers))
        result = tilehdr.merge(
            f"{bucket.url}/in/*.dng", outputs, work_dir=f"{bucket.url}/work", client=client, **SETTINGS
        )
        developers = sorted({task["worker"] for task in client.get_task_stream() if "develop" in task["key"][0]})
    names = [name for name in bucket.names() if not name.startswith("in/")]
    for name in names:
        if name.startswith("out/"):
            Path(folder, name[4:]).parent.mkdir(parents=True, exist_ok=True)
            bucket.files.get_file(f"{bucket.url}/{name}", f"{folder}/{name[4:]}")
    facts = {"developed by": developers, "left": [name for name in names if not name.startswith("out/")]}
    print(json.dumps(faults.seen | facts | {"seconds": result.seconds, "warnings": result.warnings}))


if __name__ == "__main__":
    run_on_the_hub(*sys.argv[1:])
