import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

MPI_TIME_LIMIT = 300


def pytest_configure():
    """Keep each of xdist's workers, and the ranks that it starts, to its share of the cores.

    Otherwise a rank waits at every collective call until another worker's turn on its core is over.
    """
    if worker := os.environ.get("PYTEST_XDIST_WORKER"):
        cores, count = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
        os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) % len(cores) :: count])


@pytest.fixture(scope="session", autouse=True)
def mesh_cache(tmp_path_factory):
    """The tests neither read the user's cache of meshes nor push anything out of it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FEM_DOT_MESH_CACHE", str(tmp_path_factory.mktemp("meshes")))
        yield


class Sets(Path):
    """This folder holds sets of outside data. A test skips if it asks for a set that is not there.

    A file that is missing within a set still fails its test.
    """

    def with_segments(self, *segments):
        return Path(*segments)

    def __truediv__(self, name):
        first, *rest = Path(name).parts
        folder = Path(self, first)
        if not folder.exists():
            pytest.skip(f"FEM_DOT_SHARED has no {first} (see docs/data.md)")
        if first == "data":
            return Sets(folder) / Path(*rest) if rest else Sets(folder)
        return folder.joinpath(*rest)


@pytest.fixture(scope="session")
def shared():
    """The folder of outside cases and other people's data, which is not part of the project."""
    folder = os.environ.get("FEM_DOT_SHARED")
    if not folder or not Path(folder).is_dir():
        pytest.skip("FEM_DOT_SHARED names no folder of outside data (see docs/data.md)")
    return Sets(Path(folder).resolve())


@pytest.fixture(scope="session")
def mpirun():
    """Run `python *args` on n ranks. A hang fails the test."""
    launcher = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")

    def run(n, *args, **options):
        command = [launcher, "-n", str(n), sys.executable, *map(str, args)]
        return subprocess.run(command, capture_output=True, text=True, timeout=MPI_TIME_LIMIT, **options)

    return run
