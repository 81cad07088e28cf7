"""The cache of heads' meshes gives what meshing gives, and never stands in a run's way."""

import os

import numpy as np
import pytest
import tetgen

from fem_dot.geometry.implicit import mesh_under
from fem_dot.runtime import mesh_cache


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("FEM_DOT_MESH_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def meshings(monkeypatch):
    """A list that gains an entry whenever TetGen runs."""
    calls, real = [], tetgen.TetGen
    monkeypatch.setattr(tetgen, "TetGen", lambda *surface: calls.append(1) or real(*surface))
    return calls


def ball(radius=41.3, cell_size=8.0):
    return mesh_under(lambda x: radius - np.linalg.norm(x, axis=1), np.array([[0, 0, 40.0]]), cell_size)


def same(first, second):
    return all(np.array_equal(a, b) and a.dtype == b.dtype for a, b in zip(first, second, strict=True))


def test_the_same_head_is_meshed_once_and_any_other_anew(folder, meshings, monkeypatch):
    first = ball()
    assert same(ball(), first) and len(meshings) == 1
    assert not same(ball(radius=41.301), first) and not same(ball(cell_size=7.0), first)
    monkeypatch.setattr(tetgen, "__version__", "another")
    assert same(ball(), first) and len(meshings) == 4
    assert not any(each.stat().st_mode & 0o077 for each in (folder, *folder.iterdir()))


@pytest.mark.parametrize("share", [0, 0.3, 0.99])
@pytest.mark.parametrize("damage", [lambda rest: b"", lambda rest: bytes([rest[0] ^ 1]) * 9 + rest[9:]])
def test_a_damaged_file_changes_no_mesh(folder, meshings, share, damage):
    first, (path,) = ball(), folder.iterdir()
    content = path.read_bytes()
    cut = int(share * len(content))
    path.write_bytes(content[:cut] + damage(content[cut:]))
    assert same(ball(), first) and same(ball(), first) and len(meshings) <= 2


def test_meshing_needs_no_cache(tmp_path, meshings, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (blocked := tmp_path / "a file").touch()
    found = []
    for value in ("", "", str(blocked), str(blocked / "below")):
        monkeypatch.setenv("FEM_DOT_MESH_CACHE", value)
        found.append(ball())
    assert len(meshings) == 4 and same(found[0], found[-1]) and list(tmp_path.iterdir()) == [blocked]
    monkeypatch.delenv("FEM_DOT_MESH_CACHE")
    assert same(ball(), found[0]) and len(list((tmp_path / "fem_dot").iterdir())) == 1


def test_only_the_meshes_longest_unused_are_removed(folder):
    made = []

    def ask(number):
        mesh_cache.cached(lambda: made.append(number) or (np.zeros(1), np.zeros(1)), bytes([number]))
        for path in folder.iterdir():
            os.utime(path, (0, path.stat().st_mtime - 10))

    folder.mkdir()
    (mine := folder / "mesh-of-mine.npz").touch()
    for number in (*range(mesh_cache.KEPT), 0, 99, 0, 1):
        ask(number)
    assert made == [*range(mesh_cache.KEPT), 99, 1]
    assert mine.exists() and len(list(folder.iterdir())) == mesh_cache.KEPT + 1
