"""The machine: the cache of compiled forms, signals, control groups, threads and DOLFINx's version."""

import math
import os
import signal
import subprocess
import sys
import threading

import basix.ufl
import pytest
import ufl
from ffcx.codegeneration import jit

from fem_dot.runtime import backend, cgroups, form_cache, threads

# A script that uses the Python API, and compiles one small form in a cache of its own.
COMPILING = """
import sys, fem_dot
fem_dot.reconstruct
import ufl
from dolfinx import fem
from fem_dot.meshes import rectangle
fem.form(1 * ufl.dx(rectangle((1, 1), (2, 2))), jit_options={"cache_dir": sys.argv[1], "timeout": 1})
"""
# Like a factorisation, the endless sum is one call, within which Python handles no signal.
BUSY = """
import itertools
from fem_dot.runtime.termination import prompt_termination
with prompt_termination(0, "terminated"):
    sum(map(bool, itertools.chain(map(lambda _: print("busy", flush=True), [0]), itertools.repeat(0))))
"""


def test_a_script_gets_past_a_killed_compilation_on_two_ranks(mpirun, tmp_path):
    assert subprocess.run([sys.executable, "-c", COMPILING, tmp_path], timeout=120).returncode == 0
    (ready,) = tmp_path.glob("*.c.cached")
    ready.unlink()
    done = mpirun(2, "-c", COMPILING, tmp_path)
    assert (done.returncode, done.stderr) == (0, "") and (tmp_path / "spare-1" / ready.name).exists()


@pytest.fixture
def compiled(tmp_path):
    """A function that compiles a form in a new cache and gives its module's folder; and its ready mark."""
    form_cache.install()
    form = 1 * ufl.dx(ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,))))

    def compile(timeout=1):
        return os.path.dirname(jit.compile_forms([form], cache_dir=tmp_path, timeout=timeout)[1].__file__)

    assert compile() == str(tmp_path)
    return compile, next(tmp_path.glob("*.c.cached"))


def test_a_slow_compilation_is_waited_for_and_keeps_its_claim_when_overdue(compiled, tmp_path):
    compile, ready = compiled
    ready.unlink()
    threading.Timer(0.2, ready.touch).start()
    assert compile(timeout=60) == str(tmp_path)
    ready.unlink()
    os.utime(ready.with_suffix(""), (0, 0))
    assert compile() == str(tmp_path / "spare-1") and ready.with_suffix("").exists()
    ready.touch(exist_ok=False)
    assert compile() == str(tmp_path)


def test_a_cache_whose_claim_was_removed_too_early_heals(compiled, tmp_path):
    compile, ready = compiled
    ready.with_suffix("").unlink()
    assert compile() == str(tmp_path) and ready.with_suffix("").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="needs the C library's sysv_signal")
def test_sigterm_ends_a_call_that_never_returns_to_python():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", BUSY], **pipes) as run:
        try:
            assert run.stdout.readline() == "busy\n"
            threading.Event().wait(0.3)
            run.terminate()
            assert run.communicate(timeout=20)[1] == "terminated\n"
        finally:
            run.kill()
    assert run.returncode == -signal.SIGTERM


@pytest.mark.parametrize(
    "groups, files",
    [
        ("0::/job/task", {"job/memory.max": 4096, "job/cpu.max": "150 100", "job/task/cpu.max": "max 100"}),
        (
            "5:memory:/slurm/job/task\n3:cpu,cpuacct:/slurm/job\n1:name=systemd:/other\n0::/",
            {
                "memory/slurm/job/memory.limit_in_bytes": 4096,
                "memory/slurm/job/task/memory.limit_in_bytes": 2**63 - 4096,
                "memory/other/memory.limit_in_bytes": 1,
                "cpu,cpuacct/slurm/job/cpu.cfs_quota_us": -1,
                "cpu,cpuacct/slurm/job/cpu.cfs_period_us": 100,
                "cpu,cpuacct/slurm/cpu.cfs_quota_us": 150,
                "cpu,cpuacct/slurm/cpu.cfs_period_us": 100,
            },
        ),
        (
            "5:memory:/docker/unseen\n3:cpu:/docker/unseen",
            {"memory/memory.limit_in_bytes": 4096, "cpu/cpu.cfs_quota_us": 150, "cpu/cpu.cfs_period_us": 100},
        ),
    ],
)
def test_limits_of_both_versions_of_control_groups(tmp_path, groups, files):
    for name, value in (files | {"cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    where = tmp_path / "cgroup", tmp_path
    assert (cgroups.memory_limit(*where), cgroups.core_limit(*where)) == (4096, 1.5)


@pytest.mark.parametrize(
    "cores, quota, slurm, expected",
    [(2, math.inf, "2", "1"), (16, math.inf, "4", "4"), (16, 4.5, "", "2"), (8, math.inf, "2(x2)", "4")],
)
def test_two_ranks_under_mpirun_share_the_cores(monkeypatch, cores, quota, slurm, expected):
    monkeypatch.setattr(threads, "_own_cores", lambda: set(range(cores)))
    monkeypatch.setattr(cgroups, "core_limit", lambda: quota)
    environment = {"PMI_RANK": "0", "MPI_LOCALNRANKS": "2", "SLURM_CPUS_PER_TASK": slurm}
    threads.limit_threads(environment)
    assert environment["OMP_NUM_THREADS"] == expected


@pytest.mark.parametrize("version", ["0.9.0", "0.12.0.dev0", "0.110.0"])
def test_another_dolfinx_is_named_in_one_line(monkeypatch, version):
    backend.require()
    monkeypatch.setattr("dolfinx.__version__", version)
    with pytest.raises(ImportError, match=f"^fem_dot needs DOLFINx 0.11, and this is DOLFINx {version}: .*$"):
        backend.require()
