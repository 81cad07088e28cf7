"""Keep the last few meshes of heads, since every run of one probe on one body would make the same again.

The cache only saves time. A file that is missing, damaged or cannot be written is no error.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

VARIABLE = "FEM_DOT_MESH_CACHE"
"""It names the cache's folder. If it is set and empty, nothing is kept."""
KEPT = 8

type Arrays = tuple[np.ndarray, np.ndarray]


def cached(make: Callable[[], Arrays], *inputs: bytes) -> Arrays:
    """Return the points and cells that `make` gives, which must depend on nothing but the inputs."""
    if not (folder := _folder()):
        return make()
    digest = hashlib.sha256(b"".join(hashlib.sha256(each).digest() for each in inputs)).hexdigest()
    path = Path(folder, f"mesh-{digest}.npz")
    # A damaged archive raises errors of many kinds, and its checksums catch the rest.
    with suppress(Exception), path.open("rb") as file, np.load(file) as stored:
        mesh = stored["points"], stored["cells"]
        with suppress(OSError):
            os.utime(path)
        return mesh
    mesh = make()
    with suppress(OSError):
        _store(path, mesh)
    return mesh


def _folder() -> str:
    default = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "fem_dot")
    return os.environ.get(VARIABLE, str(default) if default.is_absolute() else "")


def _store(path: Path, mesh: Arrays) -> None:
    # A mesh shows the shape of somebody's head, so only its owner may read it.
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent, prefix="partial-", delete_on_close=False) as file:
        np.savez(file, points=mesh[0], cells=mesh[1])
        file.close()
        os.replace(file.name, path)
    ours = path.parent.glob(f"mesh-{'[0-9a-f]' * 64}.npz")
    for old in sorted(ours, key=lambda each: each.stat().st_mtime)[:-KEPT]:
        old.unlink()
