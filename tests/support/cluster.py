"""Real Dask schedulers and workers, and a real S3 server, each a process or thread of the test's own.

Every address is given outright: left to itself, Dask finds its own by routing towards a public one, and an S3 client
asks a metadata service for keys.
"""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
SECRET = "made-up-secret-4f9c"
# The scripts in cluster/ call `dask` and `tilehdr`.
PATH = {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])}


def wait_until(condition, seconds=90, pause=0.02):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def listening_hosts(pid):
    """The addresses that a process and its descendants listen on."""
    family = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    return {each.laddr.ip for process in family for each in process.net_connections() if each.status == "LISTEN"}


def s3_environment(host, port, folder):
    """What to set so that S3 clients talk to this server alone, and leave all retrying to their callers."""
    return {
        "AWS_ENDPOINT_URL": f"http://{host}:{port}",
        "AWS_ENDPOINT_URL_S3": f"http://{host}:{port}",
        "AWS_ACCESS_KEY_ID": "made-up-key",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_SESSION_TOKEN": "made-up-token",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(folder / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(folder / "none"),
        "AWS_MAX_ATTEMPTS": "1",
        "NO_PROXY": "*",
    }


class Processes:
    """Starts servers, and ends exactly those."""

    def __init__(self, folder, environment=None):
        self.folder, self.started = Path(folder), []
        self.environment = {"DASK_TEMPORARY_DIRECTORY": str(folder), "OPENBLAS_NUM_THREADS": "1", **(environment or {})}
        self.workers = {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.started:
            process.kill()
            process.wait()

    def start(self, *command, environment=None):
        with (self.folder / f"process-{len(self.started)}.log").open("w") as log:
            variables = {**os.environ, **self.environment, **(environment or {})}
            process = subprocess.Popen(list(map(str, command)), env=variables, stdout=log, stderr=log, cwd=self.folder)
        self.started.append(process)
        return process

    def scheduler(self, *options, host="127.0.0.1", prefix=()):
        """Start a scheduler, which workers then join, and return its address."""
        self.file = self.folder / f"scheduler-{len(self.started)}.json"
        where = ("--host", host, "--port", 0, "--dashboard-address", f"{host}:0", "--scheduler-file", self.file)
        self.leader = self.start(
            *prefix, sys.executable, "-m", "distributed.cli.dask_scheduler", "--no-dashboard", *where, *options
        )
        wait_until(lambda: self.file.exists() and self.file.read_text().rstrip().endswith("}"))
        self.address = json.loads(self.file.read_text())["address"]
        return self.address

    def worker(self, *options, host="127.0.0.1", prefix=(), memory="2GB", environment=None):
        name = f"worker-{len(self.started)}"
        where = ("--host", host, "--dashboard-address", f"{host}:0", "--name", name)
        how = ("--no-dashboard", "--no-nanny", "--nthreads", 1, "--memory-limit", memory)
        program = (*prefix, sys.executable, "-m", "distributed.cli.dask_worker", self.address)
        self.workers[name] = self.start(*program, *where, *how, *options, environment=environment)
        return self.workers[name]

    def logs(self):
        return "".join(log.read_text() for log in self.folder.glob("process-*.log"))
