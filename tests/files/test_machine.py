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


def test_windows_is_asked_for_its_memory(tmp_path, monkeypatch):
    installed = memory_size(tmp_path)
    pytest.importorskip("psutil")
    monkeypatch.delattr("os.sysconf")
    assert memory_size(tmp_path) == installed


@pytest.mark.parametrize(("quota", "cpus"), [("250000", 3), ("-1", 8), ("max", 8)])
@pytest.mark.parametrize("version", [1, 2])
def test_a_quota_limits_the_cpus(tmp_path, monkeypatch, version, quota, cpus):
    monkeypatch.setattr("os.sched_getaffinity", lambda process: range(8), raising=False)
    files = {
        "proc/self/cgroup": "0::/\n" if version == 2 else "3:cpu,cpuacct:/docker/box\n",
        "sys/fs/cgroup/cpu.max": f"{quota} 100000\n",
        "sys/fs/cgroup/cpu/cpu.cfs_quota_us": f"{quota}\n",
        "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000\n",
    }
    assert cpu_count(machine(tmp_path, files)) == cpus
