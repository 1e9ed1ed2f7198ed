"""How many cores, and how much memory, this process may use."""

import math
import os
from pathlib import Path

# Where numerical libraries look, as they load, for how many threads to start.
BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
THREAD_VARIABLES = (*BLAS_VARIABLES, "RAYON_NUM_THREADS")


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


def usable_memory(
    cgroups: Path = Path("/sys/fs/cgroup"),
    meminfo: Path = Path("/proc/meminfo"),
    own: Path = Path("/proc/self"),
) -> float:
    """The bytes that can still be had, within the limits of a container and of `ulimit -v`.

    It is infinite where the system does not say.
    """
    words, free = _words(meminfo), math.inf
    if "MemAvailable:" in words:
        free = 1024.0 * int(words[words.index("MemAvailable:") + 1])
    elif "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
    for folder, name, held in ((".", "max", "anon"), ("memory", "limit_in_bytes", "total_rss")):
        limit, usage = (_words(cgroups / folder / f"memory.{part}") for part in (name, "stat"))
        if limit and limit[0].isdigit():
            used = int(usage[usage.index(held) + 1]) if held in usage else 0
            free = min(free, max(int(limit[0]) - used, 0))
    # The lines read "Max address space  SOFT  HARD  bytes" and "VmSize:  USED kB".
    limits, status = _words(own / "limits"), _words(own / "status")
    if "space" in limits and "VmSize:" in status:
        soft, used = limits[limits.index("space") + 1], int(status[status.index("VmSize:") + 1])
        if soft.isdigit():
            free = min(free, max(int(soft) - 1024 * used, 0))
    return free


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []
