"""Living with other threads, forks and containers."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import run_python
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from scipy_polyeig import backend, eigsh, gallery, lobpecg_pencil
from scipy_polyeig._linalg import cholmod
from scipy_polyeig._linalg.machine import usable_cores, usable_memory
from scipy_polyeig._linalg.threads import serial_blas

compiled_only = pytest.mark.skipif(backend() != "c", reason="needs the C extension")
linux_only = pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="needs Linux")
SOLVE = "values = s.lobpecg_pencil(s.gallery.laplacian(90, 91).A, None, k=5)[0]"


@compiled_only
def test_the_number_of_threads_changes_no_bit():
    A = gallery.laplacian(90, 91).A
    with threadpool_limits(1):
        alone = lobpecg_pencil(A, None, k=5)[1]
    assert_array_equal(lobpecg_pencil(A, None, k=5)[1], alone)


@compiled_only
@linux_only
def test_thread_limits_are_honoured():
    def started(setup="", **environment):
        count = "len(os.listdir('/proc/self/task'))"
        lines = ["import os, threadpoolctl, scipy_polyeig as s", setup, f"n = {count}", SOLVE]
        return int(run_python("-c", "\n".join([*lines, f"print({count} - n)"]), **environment))

    assert started(OMP_NUM_THREADS="1") == started("threadpoolctl.threadpool_limits(1)") == 0
    if usable_cores() > 1:
        assert started(OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="2", MKL_NUM_THREADS="2") == 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_can_solve():
    lines = [
        "import os, scipy_polyeig as s",
        SOLVE,
        "child = os.fork()",
        SOLVE,
        "child and os.wait()",
    ]
    output = run_python("-c", "\n".join([*lines, "print(values[0])"]), timeout=60)
    assert_allclose(
        np.array(output.split(), float), [gallery.laplacian(90, 91).eigenvalues()[-1]] * 2
    )


@linux_only
def test_no_thread_is_alive_at_a_fork():
    lines = [
        "import os, time, scipy_polyeig as s",
        SOLVE,
        "os.fork() or os._exit(0)",
        "os.wait(), time.sleep(0.1)",
        "print(len(os.listdir('/proc/self/task')))",
    ]
    assert run_python("-W", "error", "-c", "\n".join(lines)) == "1\n"


def blas_counts():
    return [info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"]


def test_another_thread_can_limit_blas_after_a_solve():
    def limited():
        with threadpool_limits(1):
            return blas_counts()

    lobpecg_pencil(gallery.laplacian(30, 31).A, None, k=12)
    with ThreadPoolExecutor(1) as pool:
        assert set(pool.submit(limited).result()) <= {1}


def test_blas_is_restored_when_the_first_thread_in_is_not_the_last_out():
    before, inside, leave = blas_counts(), threading.Event(), threading.Event()

    def second():
        with serial_blas:
            inside.set()
            leave.wait(5)

    thread = threading.Thread(target=second)
    with serial_blas:
        thread.start()
        inside.wait(5)
    leave.set()
    thread.join()
    assert blas_counts() == before


@linux_only
@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/pod/job", {"pod/cpu.max": "{quota} 1000", "pod/job/memory.max": "4096"}),
        (
            "3:cpu,cpuacct:/unseen\n4:memory:/unseen",
            {
                "cpu/cpu.cfs_quota_us": "{quota}",
                "cpu/cpu.cfs_period_us": "1000",
                "memory/memory.limit_in_bytes": "4096",
            },
        ),
    ],
)
@pytest.mark.parametrize("quota", ["500", "max", "-1"])
def test_a_containers_limits_are_seen(membership, files, quota, tmp_path):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text.format(quota=quota))
    assert usable_cores(tmp_path) == (1 if quota == "500" else len(os.sched_getaffinity(0)))
    assert usable_memory(tmp_path) == 4096


@linux_only
@pytest.mark.parametrize(
    ("name", "limit", "usable"),
    [
        ("memory.swap.max", "0", 4096),
        ("memory.swap.max", "1000", 5096),
        ("memory.swap.max", "max", 4096 + 2048),
        ("memory.memsw.limit_in_bytes", "5000", 5000),
    ],
)
def test_a_containers_swap_limit_is_seen(name, limit, usable, tmp_path):
    texts = {"proc/self/cgroup": "0::/job", "proc/meminfo": "SwapTotal: 2 kB"}
    texts |= {"sys/fs/cgroup/job/memory.max": "4096", f"sys/fs/cgroup/job/{name}": limit}
    for path, text in texts.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    assert usable_memory(tmp_path) == usable


def test_openmp_is_restored_after_concurrent_factorisations(monkeypatch):
    class Library:
        level, threads = 3, 5

        def omp_get_max_threads(self):
            return self.threads

        def omp_set_num_threads(self, threads):
            self.threads = threads

        def omp_get_max_active_levels(self):
            return self.level

        def omp_set_max_active_levels(self, level):
            self.level = level

    def factorise(seconds):
        with cholmod._running(None):  # noqa: SLF001
            time.sleep(seconds)

    library = Library()
    monkeypatch.setattr(cholmod, "_openmp_runtimes", lambda: [library])
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(factorise, [0.02, 0.06]))
    assert (library.level, library.threads) == (3, 5)


@compiled_only
@pytest.mark.parametrize("options", [{"which": "SA"}, {"sigma": 0.5}])
def test_the_number_of_threads_changes_no_bit_of_eigsh(options):
    A = gallery.laplacian(140, 151).A
    with threadpool_limits(1):
        alone = eigsh(A, 2, tol=1e-6, **options)[1]
    assert_array_equal(eigsh(A, 2, tol=1e-6, **options)[1], alone)


@linux_only
def test_a_limit_on_the_address_space_counts_as_it_stands():
    """In another process, which the limit may harm."""
    script = """
import mmap, resource, scipy_polyeig as s
from scipy_polyeig._linalg.machine import usable_memory
A, before, spare = s.gallery.laplacian(100_000).A, usable_memory(), 2**28
in_use = int(open("/proc/self/statm").read().split()[0]) * mmap.PAGESIZE
limits = resource.getrlimit(resource.RLIMIT_AS)
resource.setrlimit(resource.RLIMIT_AS, (in_use + spare, limits[1]))
assert 0.9 * spare < usable_memory() < 1.1 * spare
block = mmap.mmap(-1, spare // 2)
assert 0.4 * spare < usable_memory() < 0.6 * spare
for solver in (s.eigsh, s.lobpecg_pencil):
    try:
        solver(A, k=200)
    except MemoryError as error:
        print(error)
block.close()
resource.setrlimit(resource.RLIMIT_AS, limits)
assert usable_memory() > 0.9 * before
"""
    assert run_python("-c", script).count("Lower k, which is 200") == 2
