"""The scripts in cluster/. Those for Slurm run on Debian's."""

import os
import socket
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

from tests.support.cluster import PATH, ROOT, Processes, listening_hosts, wait_until
from tests.support.jobs import Bracket, command, command_json, light_in


def two_free_ports():
    """The first of two in a row, below the range from which other tests' connections take theirs."""
    for port in range(20000, 20100, 2):
        with suppress(OSError), socket.socket() as first, socket.socket() as second:
            first.bind(("127.0.0.1", port))
            second.bind(("127.0.0.1", port + 1))
            return port
    raise AssertionError("no two free ports")


@pytest.fixture(scope="module")
def bracket(tmp_path_factory):
    return Bracket(tmp_path_factory.mktemp("frames"), (66, 1100))


@pytest.fixture(scope="module")
def slurm(tmp_path_factory, program):
    """A function that runs a command where it can reach a one-node Slurm."""
    for name in ("slurmctld", "slurmd", "sbatch", "munged"):
        program(name)
    if os.geteuid():
        pytest.skip("slurmd needs root")
    folder = tmp_path_factory.mktemp("slurm")
    variables = {**os.environ, **PATH, "SLURM_CONF": str(folder / "slurm.conf")}

    def run(*words, cwd=folder):
        done = subprocess.run(
            list(map(str, words)), env=variables, cwd=cwd, capture_output=True, text=True, timeout=200
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    with Processes(folder) as processes:
        script = processes.start(ROOT / "cluster/start-slurm.sh", folder, two_free_ports())
        try:
            wait_until(lambda: "is ready" in processes.logs() or script.poll() is not None)
            if script.poll() == 3:
                pytest.skip(processes.logs())
            assert script.poll() is None, processes.logs()
            assert all(host.startswith("127.") for host in listening_hosts(script.pid))
            yield run
            run("scancel", "--partition", "main")
            wait_until(lambda: not run("squeue", "--noheader"))
        finally:
            script.terminate()
            script.wait(60)


def test_job_arrays_run_what_is_left_of_a_job_in_order(slurm, bracket, tmp_path):
    work = tmp_path / "it's a $folder"
    command_json("merge", *bracket.paths, "-o", tmp_path / "out.zarr", "--work-dir", work, "--plan-only")
    command("part", work, "read", 0, "--of", 1)
    last = slurm(ROOT / "cluster/slurm-array.sh", work, 2, "--time", 5, cwd=tmp_path).strip()
    wait_until(lambda: not slurm("squeue", "--noheader"), 200, pause=0.5)
    assert "Wrote" in (tmp_path / f"slurm-{last}.out").read_text()
    assert len(list(tmp_path.glob("slurm-*.out"))) == 7  # calibrate, two each of align and fuse, export and finish
    np.testing.assert_array_equal(light_in(tmp_path / "out.zarr"), bracket.light)
    assert list(work.iterdir()) == []


def test_options_for_sbatch_need_no_number_of_tasks_before_them(slurm, bracket, tmp_path):
    command_json("merge", *bracket.paths, "-o", tmp_path / "out.zarr", "--work-dir", tmp_path, "--plan-only")
    slurm(ROOT / "cluster/slurm-array.sh", tmp_path, "--hold")
    held = slurm("squeue", "--noheader", "--array", "--format", "%j %r").splitlines()
    slurm("scancel", "--partition", "main")
    assert held.count("tilehdr-read JobHeldUser") == len(bracket.paths)


def test_the_local_cluster_ends_when_its_workers_cannot_start(tmp_path, program):
    with Processes(tmp_path, PATH) as processes:
        script = processes.start(program("bash"), ROOT / "cluster/local.sh", "scheduler.json", 1, "lots")
        try:
            assert script.wait(60) == 1 and "'lots'" in processes.logs()
        finally:
            script.terminate()
            script.wait(60)


def test_dask_jobqueue_starts_workers_and_gives_them_back(slurm, bracket, tmp_path):
    slurm(sys.executable, ROOT / "cluster/jobqueue.py", 1, "merge", *bracket.paths, "-o", "out.zarr", cwd=tmp_path)
    np.testing.assert_array_equal(light_in(tmp_path / "out.zarr"), bracket.light)
    wait_until(lambda: not slurm("squeue", "--noheader"), pause=0.5)
