"""How many cores this process may use."""

import math
import os
from pathlib import Path


def usable_cores(
    cgroups: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> int:
    """The cores of the affinity mask, or fewer where a control group sets a CPU quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    # Version 1 of control groups, as a container sees it.
    quotas = [_words(cgroups / "cpu/cpu.cfs_quota_us") + _words(cgroups / "cpu/cpu.cfs_period_us")]
    # In version 2, the process's own group and every one above it may set a quota.
    own = next((word[3:] for word in _words(membership) if word.startswith("0::")), "")
    group = Path(own.lstrip("/"))
    quotas += [_words(cgroups / level / "cpu.max") for level in (group, *group.parents)]
    for quota in quotas:
        if len(quota) == 2 and all(word.isdigit() and int(word) > 0 for word in quota):
            cores = min(cores, math.ceil(int(quota[0]) / int(quota[1])))
    return cores


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []
