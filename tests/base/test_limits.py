"""The limits of a container or a batch job, read from a mock of Linux's control groups."""

import pytest

import blocktoeplitz as bt
from blocktoeplitz._base import checks, resources


@pytest.fixture
def limit(tmp_path, monkeypatch):
    def write(files):
        own = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        for name, text in (own | {"proc/self/cgroup": "4:memory:/jobs/7\n0::/jobs/7"}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    monkeypatch.setattr(resources, "_ROOT", tmp_path)
    resources._quota.cache_clear()
    yield write
    resources._quota.cache_clear()


@pytest.mark.parametrize(
    ("files", "setting", "expected"),
    [
        ({}, "", 16),
        ({}, "3", 3),
        ({}, "2,4", 2),
        ({}, "many", 16),
        ({"cpu.max": "max 100000"}, "0", 16),
        ({"cpu.max": "250000 100000"}, "8", 3),
        ({"jobs/cpu.max": "400000 100000", "jobs/7/cpu.max": "max 100000"}, "", 4),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, "", 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, "", 16),
    ],
)
def test_the_default_number_of_workers(files, setting, expected, limit, monkeypatch):
    limit(files)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(16)), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert (checks.worker_count(None), checks.worker_count(5)) == (expected, 5)


@pytest.mark.parametrize(
    "files",
    [
        {"memory.max": "100000000"},
        {"memory.max": "max", "jobs/7/memory.max": "100000000"},
        {"jobs/memory.max": "100000000", "jobs/7/memory.max": "900000000"},
        {"memory/jobs/7/memory.limit_in_bytes": "100000000"},
    ],
)
def test_a_dense_result_too_large_is_refused_at_once(files, limit):
    limit(files)
    f = bt.factor(c := [0.5**k for k in range(10_000)])
    for call, instead in [
        (f.inverse, "inverse_operator"),
        (lambda: bt.inverse(c), "inverse_operator"),
        (f.cholesky, "whiten"),
        (lambda: f.inverse_factor("lower"), "whiten"),
        (f.matrix.to_dense, "@"),
    ]:
        with pytest.raises(MemoryError, match=rf"10000 x 10000.*0\.8 GB.*0\.1 GB.*{instead}"):
            call()
