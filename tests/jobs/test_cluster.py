"""Jobs on a real scheduler and real workers. Each result must equal the local run's."""

import shutil
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import dask.array as da
import dask.config
import distributed
import numpy as np
import pytest
import tifffile

import tilehdr
from tests.support.cluster import PATH, ROOT, Processes, free_port, listening_hosts, wait_until
from tests.support.jobs import (
    LEVELS,
    STAGES,
    at,
    chunk_times,
    command,
    light_in,
    merged,
    run_tilehdr,
    start_killed_merge,
    the_store,
)

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals and runs shell scripts")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A scheduler with two workers, and a client of the test's own."""
    with Processes(tmp_path_factory.mktemp("cluster")) as processes:
        processes.scheduler()
        processes.worker(), processes.worker()
        with distributed.Client(processes.address, set_as_default=False) as processes.client:
            processes.client.wait_for_workers(2, 90)
            yield processes


@contextmanager
def extra_worker(cluster, **details):
    worker = cluster.worker(**details)
    try:
        cluster.client.wait_for_workers(3, 90)
        yield next(address for address, name in worker_names(cluster).items() if cluster.workers[name] is worker)
    finally:
        worker.kill()
        wait_until(lambda: len(cluster.client.nthreads()) == 2)


def worker_names(cluster):
    return {address: facts["name"] for address, facts in cluster.client.scheduler_info(n_workers=-1)["workers"].items()}


def test_every_stage_runs_on_the_workers_under_a_readable_name(cluster, strip, tmp_path):
    with distributed.get_task_stream(cluster.client) as stream:
        result = command("merge", *strip.paths, "-o", tmp_path / "out.zarr", "--scheduler", cluster.file)
    assert result.exit_code == 0 and f"2 workers at {cluster.address}" in result.stderr
    np.testing.assert_array_equal(light_in(tmp_path / "out.zarr"), strip.light)
    assert {task["key"][0].split("-")[0] for task in stream.data} == set(STAGES)
    assert len({task["worker"] for task in stream.data}) == 2
    assert max(task["nbytes"] for task in stream.data) < 1000, "pixels came back"
    assert [entry.name for entry in tmp_path.iterdir()] == ["out.zarr"]


def test_whole_frames_are_decoded_on_the_workers(cluster, bracket, tmp_path, monkeypatch):
    expected, paths = bracket.light, [tmp_path / f"{index}.tif" for index in range(3)]
    for path, raw in zip(paths, bracket.shoot.raws(), strict=True):
        tifffile.imwrite(path, raw, compression="zlib")
    monkeypatch.delattr("tilehdr.readers.inputs.decode")
    light = merged(paths, exposures=bracket.shoot.seconds, **LEVELS, client=cluster.client, work_dir=tmp_path)
    np.testing.assert_allclose(light, expected, rtol=1e-4, atol=1e-7)


def test_the_callers_client_merges_a_lazy_array_and_stays_open(cluster, bracket, tmp_path):
    frames, settings = np.stack(bracket.shoot.raws()), {"exposures": bracket.shoot.seconds, **LEVELS}
    light = merged(da.from_array(frames, (1, 64, 64)), client=cluster.client, work_dir=tmp_path, **settings)
    np.testing.assert_array_equal(light, merged(frames, **settings))
    assert cluster.client.status == "running"


def test_a_worker_of_another_version_is_named(cluster, bracket, tmp_path):
    (tmp_path / "tilehdr-0.0.1.dist-info").mkdir()
    (tmp_path / "tilehdr-0.0.1.dist-info/METADATA").write_text("Metadata-Version: 2.1\nName: tilehdr\nVersion: 0.0.1\n")
    with extra_worker(cluster, environment={"PYTHONPATH": str(tmp_path)}) as address:
        result = command("merge", *bracket.paths, "-o", tmp_path / "out.jpg", "--scheduler", cluster.address)
    assert result.exit_code == 1 and f"The worker {address} has tilehdr 0.0.1" in result.stderr


def test_a_worker_that_cannot_see_the_inputs_is_named(cluster, bracket, tmp_path):
    frames = shutil.copytree(bracket.folder, tmp_path / "frames")
    hide = ("unshare", "--mount", "sh", "-c", 'mount -t tmpfs tmpfs "$0" && exec "$@"', str(frames))
    if not shutil.which("unshare") or subprocess.run([*hide, "true"], capture_output=True).returncode:
        pytest.skip("needs the right to make a mount namespace")
    with extra_worker(cluster, prefix=hide) as address, pytest.raises(tilehdr.TilehdrError) as refusal:
        tilehdr.merge(sorted(frames.iterdir()), tmp_path / "out.jpg", client=cluster.client)
    assert str(refusal.value).splitlines()[:-1] == [f"The worker {address} cannot see {frames}/frame_0000.dng."]


@pytest.mark.parametrize("problem", ["has a folder of its own at", "cannot write in"])
def test_a_worker_that_would_write_elsewhere_or_nowhere_is_named(cluster, bracket, tmp_path, problem):
    (out := tmp_path / "out").mkdir()
    mount = "mount -t tmpfs tmpfs" if "own" in problem else 'mount --bind -o ro "$0"'
    prefix = ("unshare", "--mount", "sh", "-c", f'{mount} "$0" && exec "$@"', str(out))
    if not shutil.which("unshare") or subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("needs the right to make a mount namespace")
    with extra_worker(cluster, prefix=prefix) as address, pytest.raises(tilehdr.TilehdrError) as refusal:
        tilehdr.merge(bracket.paths, out / "a.jpg", client=cluster.client, work_dir=tmp_path)
    assert str(refusal.value).startswith(f"The worker {address} {problem} {out}") and not list(out.iterdir())


def test_a_parts_error_reaches_the_client_with_the_workers_name(cluster, bracket, tmp_path):
    frame = shutil.copy(bracket.paths[0], tmp_path)
    with pytest.raises(tilehdr.InputError, match=r"On the worker tcp://127\.0\.0\.1:\d+: .*no such file"):
        tilehdr.merge(frame, tmp_path / "out.jpg", client=cluster.client, progress=at("read", 0, Path(frame).unlink))


def test_the_smallest_workers_limit_is_the_budget(cluster, bracket, tmp_path):
    with extra_worker(cluster, memory="400MB"), pytest.raises(tilehdr.ResourceError, match="may use 300 MB"):
        tilehdr.merge(bracket.paths, tmp_path / "out.jpg", client=cluster.client)


def test_after_the_client_is_killed_the_job_goes_on_from_where_it_was(cluster, strip, tmp_path):
    run = start_killed_merge(strip.paths, tmp_path / "out.zarr", "fuse", 0.4, 0, scheduler=cluster.address)
    assert run.communicate() and run.returncode == -signal.SIGKILL
    wait_until(lambda: not any(cluster.client.processing().values()))
    wait_until(lambda: not any(cluster.client.run(lambda dask_worker: len(dask_worker.state.executing)).values()))
    before = chunk_times(the_store(tmp_path))
    tilehdr.merge(strip.paths, tmp_path / "out.zarr", client=cluster.client, keep_work=True)
    np.testing.assert_array_equal(light_in(tmp_path / "out.zarr"), strip.light)
    assert before.items() <= chunk_times(the_store(tmp_path)).items()


def test_a_worker_killed_with_a_part_in_each_stage_loses_nothing(cluster, strip, tmp_path):
    killed, assassins, finished = [], [], {}

    def kill_one_at_work(stage):
        def busy():
            return [address for address, keys in cluster.client.processing().items() if stage in str(keys)]

        cluster.workers[names[wait_until(busy)[0]]].kill()
        killed.append(stage)
        for worker in cluster.workers.values():
            worker.send_signal(signal.SIGCONT)
        cluster.worker()

    def progress(stage, fraction):
        if fraction == 0 and len(assassins) == STAGES.index(stage):
            cluster.client.wait_for_workers(2, 90)
            names.update(worker_names(cluster))
            finished.update(chunk_times(the_store(tmp_path)))
            # Held still, or a part this small would be done before its worker is found.
            for worker in cluster.workers.values():
                worker.send_signal(signal.SIGSTOP)
            assassins.append(threading.Thread(target=kill_one_at_work, args=[stage]))
            assassins[-1].start()

    names = {}
    tilehdr.merge(strip.paths, tmp_path / "out.zarr", client=cluster.client, progress=progress, keep_work=True)
    assert tuple(killed) == STAGES
    np.testing.assert_array_equal(light_in(tmp_path / "out.zarr"), strip.light)
    assert finished == chunk_times(the_store(tmp_path))


def test_after_the_scheduler_is_killed_a_new_one_with_tls_goes_on(strip, tmp_path, program):
    key, certificate, output = tmp_path / "key.pem", tmp_path / "certificate.pem", tmp_path / "out.zarr"
    request = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test"]
    subprocess.run([program("openssl"), *request, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    tls = {
        "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "true",
        "DASK_DISTRIBUTED__COMM__TLS__CA_FILE": str(certificate),
    }
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        tls |= {
            f"DASK_DISTRIBUTED__COMM__TLS__{role}__{name}": str(file)
            for name, file in (("KEY", key), ("CERT", certificate))
        }

    with Processes(tmp_path) as first:
        first.scheduler(), first.worker()
        with pytest.raises(tilehdr.TilehdrError, match="connection to the scheduler was lost"):
            tilehdr.merge(strip.paths, output, scheduler=first.address, progress=at("fuse", 0.2, first.leader.kill))
    before = chunk_times(the_store(tmp_path))
    (tmp_path / "second").mkdir()
    with Processes(tmp_path / "second", tls) as second:
        assert second.scheduler().startswith("tls://127.0.0.1")
        second.worker()
        arguments = ("merge", *strip.paths, "-o", output, "--scheduler", second.address, "--keep-work")
        stranger = command(*arguments)
        assert stranger.exit_code == 1 and "TLS" in stranger.stderr
        assert second.start(sys.executable, "-m", "tilehdr", *arguments).wait(120) == 0, second.logs()
    np.testing.assert_array_equal(light_in(output), strip.light)
    redone = before.items() - chunk_times(the_store(tmp_path)).items()
    assert len(redone) <= 4, "more than the part that was under way was redone"


def test_a_scheduler_that_is_not_there_is_one_message(bracket, tmp_path):
    with dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        result = command("merge", *bracket.paths, "-o", tmp_path / "a.jpg", "--scheduler", f"127.0.0.1:{free_port()}")
    assert result.exit_code == 1 and "cannot be reached" in result.stderr
    assert command("merge", *bracket.paths, "-o", tmp_path / "a.jpg", "--scheduler", "missing.json").exit_code == 2


def test_the_script_for_this_machine_listens_on_loopback_and_ends_its_processes(bracket, tmp_path, program):
    with Processes(tmp_path, PATH) as processes:
        script = processes.start(program("bash"), ROOT / "cluster/local.sh", "scheduler.json", 1)
        try:
            wait_until((tmp_path / "scheduler.json").exists)
            result = run_tilehdr(
                "merge", *bracket.paths, "-o", "out.zarr", "--scheduler", "scheduler.json", cwd=tmp_path
            )
            assert result.returncode == 0 and "Dashboard: http://127.0.0.1:" in result.stderr, result.stderr
            assert listening_hosts(script.pid) == {"127.0.0.1"}
        finally:
            script.terminate()
            script.wait(60)
    np.testing.assert_array_equal(light_in(tmp_path / "out.zarr"), bracket.light)
    assert not (tmp_path / "scheduler.json").exists()
