"""Read an XDMF mesh with every rank taking its own rows, so that none holds the whole."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI

from fem_dot.geometry.distribute import from_slices
from fem_dot.io import limits
from fem_dot.runtime.parallel import largest

FEWEST_CELLS = 1000
"""With fewer cells for each rank, one rank reads faster and graph partitioners become unreliable."""
LARGEST_INDEX_BYTES = 2**20
"""An XDMF file larger than this holds its numbers as text, which cannot be read in parts."""
DOUBTFUL = 1e-9
"""A relative volume, or spread in z, below this is too near zero to be judged here."""


def read_in_parallel(comm: MPI.Comm, path: Path) -> tuple[Mesh, int] | None:
    """Return the mesh and the number of the file's nodes. Collective.

    This takes only a sound mesh of linear simplices in HDF5, without labels or values. For any other file it
    returns None, and the full reader then reads it or says what is wrong.
    """
    if comm.size == 1 or path.suffix.lower() not in (".xdmf", ".xmf"):
        return None
    try:
        rows = _own_rows(comm, path)
    except (OSError, ValueError, LookupError, TypeError, AttributeError, ElementTree.ParseError):
        rows = None
    if not comm.allreduce(rows is not None, MPI.LAND):
        return None
    assert rows is not None
    points, cells, count = rows
    dim = cells.shape[1] - 1
    spread = np.array([largest(comm, x) + largest(comm, -x) for x in points.T])
    if (spread[dim:] > DOUBTFUL * spread.max()).any():
        return None
    mesh = from_slices(comm, points[:, :dim], cells, partition=True)
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0], :dim]
    edges = corners[:, 1:] - corners[:, :1]
    flat = np.abs(np.linalg.det(edges)) <= DOUBTFUL * np.abs(edges).max(axis=(1, 2)) ** dim
    return None if comm.allreduce(bool(flat.any()), MPI.LOR) else (mesh, count)


def _own_rows(comm: MPI.Comm, path: Path) -> tuple[np.ndarray, np.ndarray, int] | None:
    if path.stat().st_size > LARGEST_INDEX_BYTES:
        return None
    root = ElementTree.parse(path).getroot()
    (topology,), (geometry,) = root.iter("Topology"), root.iter("Geometry")
    corners = {"triangle": 3, "tetrahedron": 4}[topology.attrib["TopologyType"].lower()]
    if root.find(".//Attribute") is not None:
        return None
    points, count = _slice(comm, path, geometry, limits.MAX_NODES)
    cells, cell_count = _slice(comm, path, topology, limits.MAX_CELLS)
    sound = (
        cell_count >= FEWEST_CELLS * comm.size
        and cells.dtype.kind in "iu"
        and cells.shape[1] == corners
        and points.shape[1] >= corners - 1
        and 0 <= cells.min() <= cells.max() < count
        and np.diff(np.sort(cells, axis=1), axis=1).all()
        and (np.abs(points) <= limits.MAX_MAGNITUDE).all()
    )
    return (points.astype(float), cells.astype(np.int64), count) if sound else None


def _slice(comm: MPI.Comm, path: Path, element: ElementTree.Element, limit: int) -> tuple[np.ndarray, int]:
    import h5py

    (item,) = element.iter("DataItem")
    name, key = str(item.text).strip().rsplit(":", 1)
    with h5py.File(path.parent / name, "r", locking=False) as file:
        count, columns = file[key].shape
        if count > limit or columns > 4:
            raise ValueError("left to the full reader")
        return file[key][count * comm.rank // comm.size : count * (comm.rank + 1) // comm.size], count
