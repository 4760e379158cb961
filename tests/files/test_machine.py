import pytest

from tfmttp_cli.files.machine import cpu_count, memory_size


def machine(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/jobs/one\n",
            "sys/fs/cgroup/jobs/one/memory.max": "max\n",
            "sys/fs/cgroup/jobs/memory.max": "300000000\n",
        },
        {"proc/self/cgroup": "4:memory:/box\n", "sys/fs/cgroup/memory/memory.limit_in_bytes": "300000000\n"},
    ],
)
def test_a_container_limits_the_memory(tmp_path, files):
    assert memory_size(machine(tmp_path, files)) == 300_000_000


def test_a_quota_limits_the_cpus(tmp_path):
    files = {"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/cpu.max": "50000 100000\n"}
    assert cpu_count(machine(tmp_path, files)) == 1
