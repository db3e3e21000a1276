import pytest

from tilehdr.engine.machine import free_memory

VERSION_2 = {
    "proc/self/cgroup": "0::/job/step\n",
    "sys/fs/cgroup/job/step/memory.max": "max\n",
    "sys/fs/cgroup/job/memory.max": "50000000\n",
    "sys/fs/cgroup/job/memory.stat": "anon 10000000\nfile 39000000\n",
}
VERSION_1 = {
    "proc/self/cgroup": "4:cpu,cpuacct:/docker/1\n3:memory:/docker/1\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "50000000\n",
    "sys/fs/cgroup/memory/memory.stat": "total_cache 39000000\ntotal_rss 10000000\n",
}


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
def test_a_containers_limits_count_and_its_page_cache_does_not(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert free_memory(tmp_path) == 40_000_000


def test_without_control_groups_the_machine_counts(tmp_path):
    assert free_memory(tmp_path) > 50_000_000
