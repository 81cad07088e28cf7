"""Mesh the part of a body that lies under a probe, given the depth of any point below its surface.

Marching cubes give that part's boundary, whose vertices are then spread evenly, and TetGen fills it. The
depth is negative outside the body. Nothing here communicates.
"""

import tempfile
from collections.abc import Callable
from contextlib import chdir, suppress

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from fem_dot.errors import InputError, NumericalError
from fem_dot.runtime.mesh_cache import cached

type Depth = Callable[[np.ndarray], np.ndarray]

REACH_MM = 32.0
"""The mesh extends this far from the line between any source and its detector. Little light returns."""
MOST_GRID_POINTS = 30_000_000
SWEEPS = 4
"""After so many sweeps of relaxation the boundary's triangles stop improving."""
LARGEST_CELL = 0.6
"""No cell has more than this share of the cube of the cell size. The mean edge is then 1.3 cell sizes."""


def mesh_under(depth: Depth, paths: np.ndarray, cell_size: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and tetrahedra of the body within reach of the points `paths`, in one piece."""
    paths = _joined(paths)
    low = paths.min(axis=0) - REACH_MM - 2 * cell_size
    counts = np.ceil((paths.max(axis=0) + REACH_MM + 2 * cell_size - low) / cell_size)
    if counts.prod() > MOST_GRID_POINTS:
        raise InputError(
            f"the probe spans {np.ptp(paths, axis=0).max():.4g} mm, which is too many cells of {cell_size:g} "
            "mm; check the unit of length, or raise [mesh] cell_size"
        )
    counts = counts.astype(int)
    grid = low + cell_size * np.indices(tuple(counts + 1)).reshape(3, -1).T
    far = REACH_MM + 3 * cell_size
    level = np.minimum(KDTree(paths, leafsize=32).query(grid, distance_upper_bound=far)[0], far) - REACH_MM
    near = level < 2 * cell_size
    level[near] = np.maximum(level[near], -depth(grid[near]))
    if not (level < -cell_size / 2).any():
        raise InputError("no part of the body lies under the probe")
    level = level.reshape(counts + 1) / cell_size
    vertices, triangles = _boundary(level)
    # Relaxation can fold a thin part, such as an ear, which the boundary of marching cubes never does.
    for points in (_relaxed(vertices, triangles, level), vertices):
        with suppress(RuntimeError):
            nodes, cells = _filled(points, triangles)
            return low + cell_size * nodes, cells
    raise NumericalError("TetGen could not mesh the body; try another [mesh] cell_size")


def _filled(points: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and tetrahedra within a closed surface, from the cache if they are there."""
    import tetgen

    options = dict(nobisect=True, minratio=1.4, fixedvolume=True, maxvolume=LARGEST_CELL, steinerleft=-1)

    def make() -> tuple[np.ndarray, np.ndarray]:
        # TetGen leaves files in the working folder when it fails.
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            return tetgen.TetGen(points, triangles).tetrahedralize(**options)[:2]

    return cached(make, points.tobytes(), triangles.tobytes(), f"{tetgen.__version__} {options}".encode())


def _joined(points: np.ndarray) -> np.ndarray:
    """Return one point in each small cube, and more along the shortest bridges between far groups."""
    points = points[np.unique(np.rint(points / (REACH_MM / 5)), axis=0, return_index=True)[1]]
    distances = cdist(points, points)
    if connected_components(sparse.csr_array(distances <= REACH_MM))[0] == 1:
        return points
    tree = minimum_spanning_tree(distances).tocoo()
    bridges = [
        np.linspace(points[start], points[end], int(5 * length / REACH_MM))
        for start, end, length in zip(tree.row, tree.col, tree.data, strict=True)
        if length > REACH_MM
    ]
    return np.vstack([points, *bridges])


def _boundary(level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest closed surface on which the level is zero, in the grid's indices."""
    # PyVista's wrappers of these would add 45 MB to a head's memory.
    from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
    from vtkmodules.vtkCommonDataModel import vtkImageData
    from vtkmodules.vtkFiltersCore import vtkConnectivityFilter, vtkContourFilter

    # A surface through a point of the grid would have triangles without area.
    level = np.where(level < 0, np.minimum(level, -0.05), np.maximum(level, 0.05))
    grid, contour, largest = vtkImageData(), vtkContourFilter(), vtkConnectivityFilter()
    grid.SetDimensions(*level.shape)
    grid.GetPointData().SetScalars(numpy_to_vtk(level.ravel("F")))
    contour.SetInputData(grid)
    contour.SetValue(0, 0)
    largest.SetInputConnection(contour.GetOutputPort())
    largest.SetExtractionModeToLargestRegion()
    largest.Update()
    surface = largest.GetPolyDataOutput()
    used, triangles = np.unique(vtk_to_numpy(surface.GetPolys().GetConnectivityArray()), return_inverse=True)
    points = vtk_to_numpy(surface.GetPoints().GetData())
    return np.array(points[used], float), triangles.reshape(-1, 3).astype(np.int32)


def _relaxed(points: np.ndarray, triangles: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Move each vertex towards the middle of its neighbours, and then back to where the level is zero."""
    from scipy import ndimage

    ends = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    links, slopes = sparse.csr_array((np.ones(triangles.size), ends)), np.gradient(level)
    for _ in range(SWEEPS):
        points = (points + links @ points / links.sum(axis=1)[:, None]) / 2
        value, *slope = (ndimage.map_coordinates(each, points.T, order=1) for each in (level, *slopes))
        points = points - (np.array(slope) * value / np.maximum(np.sum(np.square(slope), axis=0), 0.5)).T
    return points
