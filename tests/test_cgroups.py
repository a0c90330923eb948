import subprocess
import sys
from pathlib import Path

import pytest

from hotset.cgroups import cpu_limit, memory_limit
from tests.support.servers import HOTSET

MIB = 1024**2


def process_with(folder, cgroup, mounts, files):
    """A folder like /proc/self, whose cgroups are mounted in that same folder."""
    lines = ["22 1 8:1 / / rw - ext4 /dev/sda1 rw,cpu,memory"]
    for root, point, kind, options in mounts:
        escaped = str(folder / point).replace(" ", r"\040")
        lines.append(f"30 22 0:26 {root} {escaped} rw shared:4 - {kind} cgroup {options}")
    for name, text in {"cgroup": cgroup, "mountinfo": "\n".join(lines), **files}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{text}\n")
    return folder


def test_the_lowest_limit_of_nested_groups_counts_in_version_2(tmp_path):
    files = {
        "c g/pod/memory.max": 100 * MIB,
        "c g/pod/cpu.max": "400000 100000",
        "c g/pod/app/memory.max": 200 * MIB,
        "c g/pod/app/cpu.max": "75000 50000",
        "c g/pod/app/worker/memory.max": "max",
        "c g/pod/app/worker/cpu.max": "max 100000",
        "c g/other/memory.max": MIB,
    }
    process = process_with(tmp_path, "0::/pod/app/worker", [("/", "c g", "cgroup2", "rw")], files)
    assert (memory_limit(process), cpu_limit(process)) == (100 * MIB, 1.5)


def test_a_container_of_version_1_sees_only_its_part_of_each_hierarchy(tmp_path):
    cgroup = "5:cpuset:/x\n4:memory:/docker/1/a\n3:cpu,cpuacct:/docker/1/a\n0::/"
    mounts = [
        ("/docker/1", "memory", "cgroup", "rw,memory"),
        ("/docker/1", "cpu", "cgroup", "rw,cpu,cpuacct"),
        ("/docker/2", "other", "cgroup", "rw,memory"),
        ("/", "unified", "cgroup2", "rw"),
    ]
    files = {
        "memory/a/memory.limit_in_bytes": 2**63 - 4096,
        "memory/memory.limit_in_bytes": 300 * MIB,
        "memory/memory.stat": f"cache 1\nhierarchical_memory_limit {64 * MIB}",
        "other/memory.limit_in_bytes": MIB,
        "cpu/a/cpu.cfs_quota_us": -1,
        "cpu/a/cpu.cfs_period_us": 100_000,
        "cpu/cpu.cfs_quota_us": 50_000,
        "cpu/cpu.cfs_period_us": 100_000,
    }
    process = process_with(tmp_path, cgroup, mounts, files)
    assert (memory_limit(process), cpu_limit(process)) == (64 * MIB, 0.5)


@pytest.mark.parametrize("cgroup", ["", "rubbish", "0::/../outside", "0::/unlimited"])
def test_what_is_unlimited_or_cannot_be_read_is_no_limit(tmp_path, cgroup):
    files = {"cg/unlimited/memory.limit_in_bytes": 2**63 - 4096, "outside/memory.max": MIB}
    process = process_with(tmp_path, cgroup, [("/", "cg", "cgroup2", "rw")], files)
    for each in process, tmp_path / "absent":
        assert (memory_limit(each), cpu_limit(each)) == (None, None)


@pytest.fixture
def limited(program, store_dir):
    """Begins a command that sees limits of 16 MiB and half a core, in a private mount namespace."""
    lines = Path("/proc/self/mountinfo").read_text().splitlines()
    script = "".join(
        f"mount -t tmpfs none {point}; echo {16 * MIB} > {point}/memory.max; "
        f"echo 50000 100000 > {point}/cpu.max; "
        for point in (line.split()[4] for line in lines if " - cgroup" in line)
    )
    unshare = [program("unshare", "util-linux"), "--map-root-user", "--mount"]
    command = [*unshare, "sh", "-ec", f'{script} exec "$@"', "sh"]
    if not script or subprocess.run([*command, "true"], check=False).returncode:
        pytest.skip("needs cgroups, and the right to make user and mount namespaces")
    return command


def test_a_shared_cache_over_the_memory_limit_warns_once(limited):
    code = "from hotset import SharedCache as S; S('small', max_bytes='8MiB'); S('big'); S('big')"
    said = subprocess.run([*limited, sys.executable, "-c", code], capture_output=True, check=True)
    (line,) = said.stderr.decode().splitlines()
    assert 'store "big" has 32 MiB, but this process\'s cgroup may use only 16 MiB' in line


@pytest.mark.parametrize("flags", [[], ["--name", "app"]])
def test_a_server_over_the_memory_limit_warns(limited, serve, flags):
    server = serve("--max-bytes", "20MiB", *flags, command=[*limited, *HOTSET])
    assert "has 20 MiB, but this process's cgroup may use only 16 MiB" in server.log


def test_the_default_threads_heed_the_cpu_limit(limited):
    code = (
        "from hotset.server.settings.options import Settings\n"
        "print(Settings().thread_count, Settings(threads=3).thread_count)"
    )
    assert subprocess.check_output([*limited, sys.executable, "-c", code]) == b"1 3\n"
