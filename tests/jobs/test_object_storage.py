"""Inputs, work and outputs on a real S3 server."""

import os
import subprocess
import sys

import numpy as np
import pytest
import s3fs

import tilehdr
from tests.support.cluster import ROOT, SECRET, Processes, s3_environment, wait_until
from tests.support.hosts import HUB, network
from tests.support.jobs import STAGES, Stop, at, command, command_json, light_in, stop
from tests.support.outputs import to
from tilehdr.readers.dng import open_merged
from tilehdr.storage import faults
from tilehdr.storage.sources import match_wildcards, open_source

OLD_RESULT = ROOT / "tests/version1/merged.zarr"


@pytest.fixture
def bucket(bucket, bracket):
    bucket.files.put(bracket.paths, f"{bucket.url}/in/")
    return bucket


def test_a_job_array_runs_wholly_on_s3_and_stores_no_secret(bracket, bucket):
    work, inputs = f"{bucket.url}/work", bucket.names()
    outputs = ("-o", f"{bucket.url}/out.zarr", "--report", f"{bucket.url}/report.html")
    said = str(command_json("merge", f"{bucket.url}/in/*.dng", *outputs, "--work-dir", work, "--plan-only"))
    for stage in STAGES:
        said += command("part", work, stage, 0, "--of", 1, "--verbose").output
    assert not any(stage["missing"] for stage in command_json("status", work)["stages"]), said
    everything = b"".join(bucket.files.cat(bucket.url, recursive=True, on_error="omit").values()) + said.encode()
    assert b"tilehdr" in everything and SECRET.encode() not in everything and b"made-up" not in everything
    command_json("finish", work)
    np.testing.assert_array_equal(light_in(f"{bucket.url}/out.zarr"), bracket.light)
    assert [name for name in bucket.names() if not name.startswith("out.zarr/")] == [*inputs, "report.html"]


@pytest.mark.parametrize("stage", ["fuse", "export"])
def test_a_store_that_fails_for_a_while_is_waited_for(bracket, bucket, stage, monkeypatch):
    failures = []

    def return_at_the_second_failure(error, is_transient=faults.is_transient):
        failures.append(error)
        if len(failures) == 2:
            bucket.start()
        return is_transient(error)

    monkeypatch.setattr(faults, "is_transient", return_at_the_second_failure)
    output, work = f"{bucket.url}/out.zarr", f"{bucket.url}/work"
    result = tilehdr.merge(f"{bucket.url}/in/*.dng", output, work_dir=work, progress=at(stage, 0, bucket.stop))
    assert len(failures) >= 2 and result.warnings == ()
    np.testing.assert_array_equal(light_in(output), bracket.light)


def test_an_output_on_s3_is_kept_without_overwrite(bracket, bucket):
    bucket.files.pipe(f"{bucket.url}/out.jpg", b"mine")
    assert command("merge", *bracket.paths, "-o", f"{bucket.url}/out.jpg").exit_code == 2
    assert bucket.files.cat(f"{bucket.url}/out.jpg") == b"mine"


def test_an_upload_that_was_cut_short_goes_on_without_overwrite(bracket, bucket, tmp_path, monkeypatch):
    output = f"{bucket.url}/out.zarr"
    with monkeypatch.context() as patch, pytest.raises(Stop):
        patch.setattr("tilehdr.storage.draft.UrlDraft.publish", lambda *_: stop())
        patch.setattr("tilehdr.storage.draft.UrlDraft.abandon", lambda *_: stop())
        tilehdr.merge(bracket.paths, output, work_dir=tmp_path)
    assert "out.zarr/zarr.json" in bucket.names()
    tilehdr.merge(bracket.paths, output, work_dir=tmp_path)
    np.testing.assert_array_equal(light_in(output), bracket.light)


@pytest.mark.parametrize("status", [429, 500, 502, 503, 504])
def test_a_passing_error_of_the_server_is_waited_out_whatever_it_answers(bucket, monkeypatch, status):
    monkeypatch.setattr(faults.retry.retry, "sleep", lambda seconds: None)
    # As on macOS and Windows, where s3fs has no errno for a server's own error.
    monkeypatch.setitem(s3fs.errors.ERROR_CODE_TO_EXCEPTION, "500", None)
    refused = set()

    def refuse_each_kind_once(request):
        if (kind := (request.method, "list-type" in request.args)) not in refused:
            refused.add(kind)
            return status

    bucket.refuse = refuse_each_kind_once
    assert command("render", OLD_RESULT, "-o", f"{bucket.url}/out.zarr").exit_code == 0
    assert {"HEAD", "GET", "PUT"} <= {method for method, _ in refused}
    np.testing.assert_array_equal(light_in(f"{bucket.url}/out.zarr"), light_in(OLD_RESULT))


def test_keys_that_may_use_only_one_prefix_will_do(bracket, bucket):
    def refuse_all_else(request):
        key = request.args.get("prefix") or request.path.lstrip("/").partition("/")[2]
        # Deleting many objects names them in the body.
        return None if key.startswith("ours/") or "delete" in request.args else 403

    bucket.refuse, ours = refuse_all_else, f"{bucket.url}/ours"
    bucket.files.invalidate_cache()
    for _ in range(2):
        command_json(
            "merge", *bracket.paths, *to(ours, ["a.zarr", "a.jpg"]), "--work-dir", f"{ours}/work", "--overwrite"
        )
    np.testing.assert_array_equal(light_in(f"{ours}/a.zarr"), bracket.light)
    theirs = command("merge", *bracket.paths, "-o", f"{bucket.url}/theirs/a.jpg")
    assert theirs.exit_code == 2 and "credentials" in theirs.stderr and "no bucket" not in theirs.stderr


def test_a_frame_that_arrives_after_a_wildcard_was_read_is_found(bracket, bucket):
    assert len(match_wildcards(f"{bucket.url}/in/*.dng")) == 3
    other_process = s3fs.S3FileSystem(skip_instance_cache=True)
    other_process.put_file(bracket.paths[0], late := f"{bucket.url}/in/late.dng")
    assert match_wildcards(f"{bucket.url}/in/*.dng")[-1] == late
    with open_source(late) as file:
        assert file.read(2) == b"II"


def test_an_output_in_a_bucket_that_does_not_exist_is_refused_before_any_work(bracket, bucket):
    result = command("merge", *bracket.paths, "-o", "s3://no-such-bucket/a.jpg")
    assert result.exit_code == 2 and "there is no bucket no-such-bucket" in result.stderr


def test_a_bucket_that_does_not_exist_is_one_message(bracket, bucket, tmp_path):
    result = command("merge", *bracket.paths, "-o", tmp_path / "a.jpg", "--work-dir", "s3://no-such-bucket/work")
    assert result.exit_code == 2 and "s3://no-such-bucket/work" in result.stderr.splitlines()[-1]


def test_a_password_in_a_url_is_refused_and_not_repeated(bracket, bucket, tmp_path):
    work = bucket.url.replace("://", f"://user:{SECRET}@")
    result = command("merge", *bracket.paths, "-o", tmp_path / "a.jpg", "--work-dir", work)
    assert result.exit_code == 2 and "holds a password" in result.stderr and SECRET not in result.output


@pytest.fixture
def hosts(program):
    with network(program("ip"), 2) as hosts:
        yield hosts


CLIENT = """
import fsspec, subprocess, sys, threading, tilehdr
from distributed import Client
from tests.support.jobs import at

frames, address, output = sys.argv[1:]
files = fsspec.filesystem("s3")
files.mkdir("s3://test")
files.put(f"{frames}/*.dng", "s3://test/in/")

def cut_off():
    subprocess.run("ip link set cable3 down".split(), check=True)
    threading.Timer(3, subprocess.run, ["ip link set cable3 up".split()]).start()

with Client(address) as client:
    client.wait_for_workers(2, 90)
    client.get_task_stream()
    settings = {"work_dir": "s3://test/work", "client": client, "progress": at("fuse", 0.1, cut_off), "depth": "float"}
    print(tilehdr.merge("s3://test/in/*.dng", "s3://test/out.dng", **settings).seconds["fuse"])
    print(*sorted(task["worker"].split(":")[1] for task in client.get_task_stream() if "fuse" in task["key"][0]))
files.get("s3://test/out.dng", output)
print(len(files.find("s3://test/work")))
"""


def test_workers_on_other_hosts_share_nothing_but_s3_and_one_is_cut_off_and_back(strip, hosts, tmp_path):
    hub, *others = hosts
    with Processes(tmp_path, s3_environment(HUB, 9000, tmp_path)) as processes:
        processes.start(*hub, sys.executable, "-m", "moto.server", "--host", HUB, "--port", 9000)
        processes.scheduler(host=HUB, prefix=hub)
        for number, host in enumerate(others, 2):
            processes.worker(host=f"10.77.0.{number}", prefix=host)
        wait_until(lambda: f"Running on http://{HUB}" in processes.logs())
        client = [*hub, sys.executable, "-c", CLIENT, strip.folder, processes.address, tmp_path / "far.dng"]
        variables = {**os.environ, **processes.environment}
        run = subprocess.run(client, env=variables, cwd=ROOT, capture_output=True, text=True, timeout=200)
        assert run.returncode == 0, run.stderr
        assert SECRET not in processes.logs()
    seconds, fused_by, left = run.stdout.splitlines()
    assert float(seconds) > 3, "the cut did not hold a part up"
    assert len(fused_by.split()) == 7 and set(fused_by.split()) == {"//10.77.0.2", "//10.77.0.3"} and left == "0"
    tilehdr.merge(strip.paths, tmp_path / "near.dng", depth="float")
    far, near = (open_merged(str(tmp_path / name)).pixels[...] for name in ("far.dng", "near.dng"))
    np.testing.assert_array_equal(far, near)
