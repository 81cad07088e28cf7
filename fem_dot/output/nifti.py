"""Resample fields on a grid of cubic voxels, and write them as NIfTI images."""

import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import scipy.sparse as sparse

from fem_dot.io.meshes.label_volume import LabelVolume
from fem_dot.output.gather import NodalFields

VOXELS_PER_NODE_SPACING = 2
"""Two voxels between neighbouring nodes lose little of a piecewise linear field."""
MOST_VOXELS = 256
"""The longest side has at most this many voxels, as a usual anatomical image does."""
CELLS_AT_A_TIME = 4000
ROUNDING = 1e-9
"""A voxel on a face belongs to the cells on both sides, although its barycentric coordinate may be this far
below 0."""
UNITS = {"mm": "mm", "m": "meter"}


def sample(nodal: NodalFields, points: np.ndarray, names: Iterable[str]) -> dict[str, np.ndarray]:
    """Interpolate the named fields linearly at (n, 3) points; they are NaN outside the mesh."""
    import pyvista

    kind = pyvista.CellType.TETRA if nodal.dim == 3 else pyvista.CellType.TRIANGLE
    grid = pyvista.UnstructuredGrid({kind: nodal.cells}, nodal.points)
    grid.point_data.update({name: nodal.fields[name] for name in names})
    found = pyvista.PolyData(points).sample(grid)
    inside = np.asarray(found["vtkValidPointMask"], dtype=bool)
    return {name: np.where(inside, found[name], np.nan) for name in names}


def write_nifti(folder: Path, nodal: NodalFields, names: list[str], length_unit: str | None) -> None:
    """Write `result_NAME.nii`, 0 outside the body. The affine maps voxel centres to mesh coordinates."""
    import nibabel

    low, sides = nodal.points.min(axis=0), np.ptp(nodal.points, axis=0)
    spacing = (np.prod(sides[: nodal.dim]) / len(nodal.points)) ** (1 / nodal.dim)
    voxel = max(spacing / VOXELS_PER_NODE_SPACING, sides.max() / MOST_VOXELS)
    shape = np.maximum(1, np.round(sides / voxel)).astype(int)
    affine = np.diag([voxel, voxel, voxel, 1])
    affine[:3, 3] = low + (sides - voxel * (shape - 1)) / 2
    centres = affine[:3, 3] + voxel * np.indices(tuple(shape)).reshape(3, -1).T
    for name, values in sample(nodal, centres, names).items():
        image = nibabel.Nifti1Image(np.nan_to_num(values).astype(np.float32).reshape(shape), affine)
        # Viewers differ in which of the two transforms they read.
        image.set_qform(affine, code="aligned")
        image.header.set_xyzt_units(UNITS.get(length_unit or "", "unknown"))
        nibabel.save(image, folder / f"result_{name}.nii")


def write_in_volume(folder: Path, nodal: NodalFields, names: list[str], volume: LabelVolume) -> None:
    """Write `result_NAME.nii.gz` on the voxels of the mesh's own volume, 0 outside the mesh."""
    import nibabel

    values = np.column_stack([nodal.fields[name] for name in names])
    cells, labels = nodal.cells[values.any(axis=1)[nodal.cells].any(axis=1)], volume.labels.ravel("F")
    parts = [
        (voxels, (weights @ values * (labels[voxels, None] > 0)).astype(np.float32))
        for voxels, weights in _voxels_in(volume.indices(nodal.points).T, cells, volume.labels.shape)
    ]
    header = volume.header.copy()
    header.set_data_dtype(np.float32)
    header.set_intent("none")
    header["cal_min"] = header["cal_max"] = 0
    kind = nibabel.Nifti2Image if isinstance(header, nibabel.Nifti2Header) else nibabel.Nifti1Image
    image = np.zeros(len(labels), np.float32)
    for column, name in enumerate(names):
        for voxels, found in parts:
            image[voxels] = found[:, column]
        # Only the runs of zeros compress, and a search for anything else takes most of gzip's time.
        packer = zlib.compressobj(wbits=16 + zlib.MAX_WBITS, strategy=zlib.Z_RLE)
        packed = packer.compress(kind(image.reshape(volume.labels.shape, order="F"), None, header).to_bytes())
        (folder / f"result_{name}.nii.gz").write_bytes(packed + packer.flush())


def _voxels_in(
    points: np.ndarray, cells: np.ndarray, shape: tuple[int, ...]
) -> Iterator[tuple[np.ndarray, sparse.csr_array]]:
    """Yield the voxels in some tetrahedra, in Fortran's order, and the matrix from the nodes to them.

    The points are in the voxels' indices. Along a row of voxels a cell's barycentric coordinates are linear,
    so the stretch on which all are positive is known without a search.
    """
    for part in np.array_split(cells, 1 + len(cells) // CELLS_AT_A_TIME):
        corners = points[part]
        hats = np.linalg.inv(np.pad(corners, ((0, 0), (0, 0), (0, 1)), constant_values=1))
        low = np.maximum(np.ceil(corners.min(axis=1) - ROUNDING), 0).astype(int)
        high = np.minimum(np.floor(corners.max(axis=1) + ROUNDING) + 1, shape).astype(int)
        sides = np.maximum(high - low, 0)
        cell, row = _ranges(sides[:, 1] * sides[:, 2])
        k, j = low.T[:0:-1, cell] + np.divmod(row, sides[cell, 1])
        slopes, by_j, by_k, starts = hats.transpose(1, 2, 0).take(cell, axis=2)
        starts += j * by_j + k * by_k
        zeros = -(starts + ROUNDING) / np.where(slopes == 0, 1e-30, slopes)
        first = np.ceil(np.where(slopes >= 0, zeros, 0).max(axis=0).clip(0, shape[0])).astype(int)
        last = np.floor(np.where(slopes < 0, zeros, np.inf).min(axis=0).clip(-1, shape[0] - 1)).astype(int)
        row, i = _ranges(np.maximum(last + 1 - first, 0))
        i += first[row]
        weights = (starts.take(row, axis=1) + i * slopes.take(row, axis=1)).T.ravel()
        entries = weights, part[cell[row]].ravel(), 4 * np.arange(len(i) + 1)
        yield i + shape[0] * (j + shape[1] * k)[row], sparse.csr_array(entries, (len(i), len(points)))


def _ranges(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for ranges of these lengths one after another, each entry's range and its place in it."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
