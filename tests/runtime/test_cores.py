import math

import pytest

from apserver.parallel.mpi.ranks import Member, cores_of
from apserver.runtime import cores

V1 = {"cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("kind", "own", "root", "files", "quota"),
    [
        ("cgroup2", "0::/", "/", {"cpu.max": "150000 100000\n"}, 1.5),
        ("cgroup2", "0::/", "/", {"cpu.max": "max 100000\n"}, math.inf),
        ("cgroup2", "0::/a/b", "/", {"a/b/cpu.max": "8000 1000", "a/cpu.max": "3000 1000"}, 3),
        ("cgroup2", "0::/a", "/", {"b/cpu.max": "1000 1000"}, math.inf),
        ("cgroup", "3:cpu,cpuacct:/pod/x", "/pod/x", V1 | {"cpu.cfs_quota_us": "50000\n"}, 0.5),
        ("cgroup", "3:cpu:/", "/pod/x", V1 | {"cpu.cfs_quota_us": "400000\n"}, 4),
        ("cgroup", "3:cpu:/", "/", V1 | {"cpu.cfs_quota_us": "-1\n"}, math.inf),
        ("cgroup2", "nonsense", "/", {"cpu.max": "1000 1000"}, math.inf),
    ],
)
def test_the_tightest_quota_above_the_process_counts(tmp_path, kind, own, root, files, quota):
    top = tmp_path / "c group"
    for name, text in files.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(text)
    (tmp_path / "cgroup").write_text(f"4:cpuset:/elsewhere\n{own}\n")
    place = str(top).replace(" ", "\\040")
    (tmp_path / "mountinfo").write_text(
        f"1 0 8:1 / / rw - ext4 /dev/sda rw\n2 1 0:3 {root} {place} rw shared:4 - {kind} none rw\n"
    )
    assert cores.cpu_quota(tmp_path) == quota


@pytest.mark.parametrize(("quota", "count"), [(0.2, 1), (2.5, 3), (64, 8), (math.inf, 8)])
def test_the_cores_are_the_affinity_within_the_quota(monkeypatch, quota, count):
    monkeypatch.setattr(cores, "allowed_cpus", lambda: set(range(8)))
    monkeypatch.setattr(cores, "cpu_quota", lambda: quota)
    assert cores.available_cores() == count


def test_ranks_share_the_quota_of_each_cgroup_that_they_are_in():
    cpus, job = set(range(64)), {"/job": 8.0}
    members = [Member("a", 0, cpus, job)] * 3 + [Member("a", 0, cpus, job | {"/job/3": 1.0})]
    members.append(Member("b", 0, cpus, job))
    assert [cores_of(members, rank) for rank in range(5)] == [2, 2, 2, 1, 8]
