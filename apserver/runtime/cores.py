"""How many cores apserver may keep busy."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from apserver.errors import InputError

# BLAS would start a thread for every CPU in every process, beyond the limit that --cores sets.
ONE_THREAD_EACH = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def available_cores() -> int:
    """Return the number of CPUs that this process may run on, within its cgroup's quota."""
    return math.ceil(min(len(allowed_cpus()), cpu_quota()))


def allowed_cpus() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def checked_cores(cores: int | None) -> int:
    if cores is None:
        return available_cores()
    if cores < 1:
        raise InputError(f"cores is {cores}; it must be 1 or more, or left out to use all.")
    return cores


def cpu_quota(process: Path = Path("/proc/self")) -> float:
    """Return the CPUs' worth of time that cgroups allow, as `docker run --cpus` sets it, or inf."""
    return min(cpu_quotas(process).values(), default=math.inf)


def cpu_quotas(process: Path = Path("/proc/self")) -> dict[str, float]:
    """Return the quota of each cgroup above the process that has one. Its members share it."""
    try:
        quotas = {str(folder): _quota_of(folder) for folder in _cgroups(process)}
    except (OSError, ValueError):
        return {}
    return {name: quota for name, quota in quotas.items() if quota < math.inf}


def _cgroups(process: Path) -> Iterator[Path]:
    """Yield the folder of the process's cgroup and of each one above it, for versions 1 and 2."""
    own = {}
    for line in os.fsdecode((process / "cgroup").read_bytes()).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in os.fsdecode((process / "mountinfo").read_bytes()).splitlines():
        mount, _, source = line.partition(" - ")
        if (kind := source.partition(" ")[0]) in own:
            root, top = (Path(_unescaped(field)) for field in mount.split()[3:5])
            # A container may see its own cgroup at the top, under a name from outside.
            below = own[kind].relative_to(root) if own[kind].is_relative_to(root) else Path()
            yield from (top / each for each in (below, *below.parents))


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _quota_of(folder: Path) -> float:
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # no limit is "max" in version 2, and -1 in version 1
            quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
            if quota > 0 and period > 0:
                return quota / period
    return math.inf
