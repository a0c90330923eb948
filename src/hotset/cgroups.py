"""The limits that this process's cgroups set on its memory and its processor time.

Containers and systemd's units are limited in this way, and the machine's own figures do not show
it. A group is bound by its ancestors' limits too, so the lowest one counts. Both versions of
cgroups are read, since a machine may use either for each resource. What cannot be read is no limit.
"""

import functools
import logging
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from hotset.units import format_size

log = logging.getLogger("hotset")

_OWN_PROCESS = Path("/proc/self")
_UNLIMITED_BYTES = 2**62  # version 1 shows no limit as a number just under 2**63
_CPU_FILES = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"  # of version 2, then of version 1


def memory_limit(process: Path = _OWN_PROCESS) -> int | None:
    """Bytes, or None if there is no limit. `process` is a folder in /proc."""
    limits = []
    for group in _groups("memory", process):
        limits += _read(group / "memory.max").split()
        limits += _read(group / "memory.limit_in_bytes").split()
        # Version 1 also tells of the ancestors that a container cannot see.
        limits += re.findall(r"hierarchical_memory_limit (\d+)", _read(group / "memory.stat"))
    sizes = [int(limit) for limit in limits if limit.isdecimal()]
    return min((size for size in sizes if size < _UNLIMITED_BYTES), default=None)


def cpu_limit(process: Path = _OWN_PROCESS) -> float | None:
    """Cores, or None if there is no limit. `process` is a folder in /proc."""
    limits = []
    for group in _groups("cpu", process):
        text = " ".join(_read(group / name) for name in _CPU_FILES)
        match text.split():
            case [quota, period] if quota.isdecimal() and period.isdecimal() and int(period):
                limits.append(int(quota) / int(period))
    return min(limits, default=None)


@functools.cache  # so that it warns once
def warn_if_over_memory_limit(what: str, size: int) -> None:
    if (limit := memory_limit()) is not None and size > limit:
        log.warning(
            "%s has %s, but this process's cgroup may use only %s of memory, so the kernel may "
            "kill the process. Make it smaller, or raise the limit.",
            what,
            format_size(size),
            format_size(limit),
        )


def _groups(controller: str, process: Path) -> Iterator[Path]:
    """The folders of the process's group, and of the ancestors that are mounted."""
    for line in _read(process / "cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and controller not in controllers.split(","):
            continue
        for root, mount_point in _mounts(controller if controllers else None, process):
            # A container's mount shows only its own part of the hierarchy.
            if (path := PurePosixPath(group)).is_relative_to(root) and ".." not in path.parts:
                inner = path.relative_to(root)
                yield from (Path(mount_point, each) for each in (inner, *inner.parents))


def _mounts(controller: str | None, process: Path) -> Iterator[tuple[str, str]]:
    """Each one's root and mount point. Version 2 has one hierarchy, for no one controller."""
    for line in _read(process / "mountinfo").splitlines():
        mount, _, filesystem = line.partition(" - ")
        kind, options = filesystem.partition(" ")[0], filesystem.rpartition(" ")[2].split(",")
        if (kind == "cgroup" and controller in options) or (kind == "cgroup2" and not controller):
            root, mount_point = mount.split()[3:5]
            yield _unescaped(root), _unescaped(mount_point)


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""
