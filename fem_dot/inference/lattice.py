"""A coarse, regular lattice that carries smooth fields, so that their number does not grow with the mesh."""

from itertools import product

import numpy as np
import scipy.sparse as sparse
import ufl
from scipy.spatial.distance import cdist

from fem_dot.algebra.dense import matern
from fem_dot.algebra.layout import local_vector
from fem_dot.inference.unknowns import Unknowns
from fem_dot.runtime.parallel import total

# About so many points lie inside the body.
POINTS = {2: 600, 3: 900}
# Correlation lengths of smooth fields, as shares of the body's length. The shortest and the longest field
# have a Matern correlation, and the two between a Gaussian one, which is smoother.
LENGTHS = (0.08, 0.12, 0.24, 0.32)


class Lattice:
    """Values at the lattice's points are interpolated multilinearly to the nodes. Construction is collective.

    `box` holds the lowest and the highest corner of the body.
    """

    def __init__(self, unknowns: Unknowns, box: np.ndarray) -> None:
        graph, space, length, extent = unknowns.graph, unknowns.space, unknowns.length, box[1] - box[0]
        cells = np.maximum(np.rint(extent / length * POINTS[graph.dim] ** (1 / graph.dim)), 1).astype(int)
        places = (graph.coordinates - box[0]) / extent * cells
        lowest = np.clip(np.floor(places), 0, cells - 1).astype(int)
        corners = np.array(list(product((0, 1), repeat=graph.dim)))[:, None]
        shares = np.prod(np.maximum(1 - np.abs(places - lowest - corners), 0), axis=2)
        numbers = np.ravel_multi_index(tuple(np.moveaxis(lowest + corners, 2, 0)), cells + 1)
        nodes = np.tile(np.arange(len(places)), len(corners))
        weights = sparse.csr_array(
            (shares.ravel(), (numbers.ravel(), nodes)), (np.prod(cells + 1), len(places))
        )
        volumes = total(graph.layout.comm, weights[:, : len(graph.mass)] @ graph.mass)
        used = np.flatnonzero(volumes > 1e-9 * volumes.max())
        self.comm = unknowns.comm
        self.weights = weights[used]
        """A row for each point, with its share of each local node."""
        areas = graph.layout.summed(local_vector(ufl.TestFunction(space) * ufl.ds))
        areas = total(graph.layout.comm, self.weights[:, : len(areas)] @ areas)
        self.surface = areas / areas.sum()
        """Each point's share of the mean over the surface."""
        steps = np.column_stack(np.unravel_index(used, cells + 1))
        self.points = box[0] + steps * extent / cells
        self.lengths = [share * length for share in LENGTHS]
        # Two points are as far apart as some point is from the lowest corner, whose number is kept.
        strides = np.cumprod([1, *(cells + 1)[:0:-1]])[::-1]
        self._offsets = cdist(steps * strides, steps * strides, "cityblock").astype(np.int32)
        self._distances = np.linalg.norm(
            np.indices(cells + 1).reshape(graph.dim, -1).T * extent / cells, axis=1
        )

    def correlation(self, number: int) -> np.ndarray:
        """Return the correlation of the points at one of the `lengths`."""
        distances, length = self._distances, self.lengths[number]
        rough = number in (0, len(self.lengths) - 1)
        return (matern(distances, length) if rough else np.exp(-((distances / length) ** 2) / 2))[
            self._offsets
        ]
