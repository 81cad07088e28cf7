"""Measure whole processes, from the start of the interpreter to its exit."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
YIELDING = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "MPIR_CVAR_POLLS_BEFORE_YIELD": "1"}
"""MPICH waits by spinning, which starves the other ranks when they outnumber the cores."""


class Failed(Exception):
    """A measured command did not finish."""


@dataclass(frozen=True)
class Job:
    """Arguments of a Python interpreter, and the folder that they write to."""

    arguments: Sequence[str | Path]
    folder: Path
    ranks: int = 1
    python: str = sys.executable
    meshes: Path | None = None
    """A folder for the cache of heads' meshes. Without one, every run meshes anew."""


@dataclass(frozen=True)
class Run:
    folder: Path
    seconds: float
    cpu_seconds: float
    """Summed over the ranks."""
    peaks_mb: list[float]
    """Peak resident memory of each rank, in 10^6 bytes. Shared libraries count in every rank."""
    summary: dict[str, Any]

    @property
    def total_mb(self) -> float:
        return sum(self.peaks_mb)

    @property
    def result(self) -> Path:
        return self.folder / "result.vtu"

    def cost(self) -> dict[str, str]:
        """Columns for a table."""
        return {
            "wall (s)": f"{self.seconds:.1f}",
            "CPU (s)": f"{self.cpu_seconds:.1f}",
            "peak of each rank (MB)": ", ".join(f"{peak:.0f}" for peak in self.peaks_mb),
            "in sum (MB)": f"{self.total_mb:.0f}",
        }


def reconstruction(case: Path, folder: Path, ranks: int = 1) -> Job:
    return Job(["-P", "-m", "fem_dot", "reconstruct", case, "-o", folder, "--no-plot"], folder, ranks)


def environment() -> dict[str, str]:
    """Return the variables for a child, without any that this process's MPI library has set for itself."""
    return dict(os.environ)


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def measure(job: Job) -> Run:
    launcher, variables = [], environment() | (YIELDING if job.ranks > cores() else {})
    variables["FEM_DOT_MESH_CACHE"] = str(job.meshes or "")
    if job.ranks > 1:
        path = os.pathsep.join([str(Path(job.python).parent), os.environ["PATH"]])
        launcher = [shutil.which("mpirun", path=path) or "mpirun", "-n", str(job.ranks)]
    with tempfile.TemporaryDirectory() as notes:
        wrapper = [sys.executable, "-S", HERE / "usage.py", notes]
        command = [str(word) for word in (*launcher, *wrapper, job.python, *job.arguments)]
        start = time.perf_counter()
        done = subprocess.run(
            command, capture_output=True, text=True, stdin=subprocess.DEVNULL, env=variables
        )
        seconds = time.perf_counter() - start
        if done.returncode:
            raise Failed(f"{job.folder.name} ended with status {done.returncode}:\n{done.stderr[-2000:]}")
        usage = [[float(word) for word in note.read_text().split()] for note in Path(notes).iterdir()]
    print(f"  {job.folder.name}: {seconds:.1f} s", file=sys.stderr)
    summary = json.loads((job.folder / "summary.json").read_text())
    peaks = sorted((peak / 1e6 for _, peak in usage), reverse=True)
    return Run(job.folder, seconds, sum(cpu for cpu, _ in usage), peaks, summary)


def best_of[Key](jobs: dict[Key, Job], repeats: int) -> dict[Key, Run]:
    """The fastest run of each job. The jobs take turns, so that a busy spell does not fall on one alone."""
    best = {key: measure(job) for key, job in jobs.items()}
    for _ in range(repeats - 1):
        for key, job in jobs.items():
            best[key] = min(best[key], measure(job), key=lambda run: run.seconds)
    return best
