"""The derivatives of the channels by the layers' coefficients.

Light fades so fast that most channels see nothing of most of a head. So the body is cut into boxes, and each
box is differentiated only for the channels whose source and detector both reach it.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sparse
from mpi4py import MPI

from fem_dot.algebra.layout import cell_dofs, incidence
from fem_dot.algebra.tiles import Tile, Tiles, add_up
from fem_dot.forward.problem import Chain, Forward, Solution
from fem_dot.geometry.graph import Graph
from fem_dot.inference.setup import Setup
from fem_dot.methods.series.layers import Layer
from fem_dot.runtime.parallel import total

FAINT = 1e-8
"""A channel does not see a box in which its sensitivity is bounded by this share of its largest."""
MOST_BOXES, FEWEST_NODES = 64, 300
"""A box has the body's volume over the first, or that of the second number of nodes if that is more."""


def effects_of(
    setup: Setup,
    forward: Forward,
    solution: Solution,
    chain: Chain,
    layers: Sequence[Layer],
    onto: sparse.csr_array,
) -> list[Tiles]:
    """Return the derivatives of `onto @ readings` by each layer's coefficients, in single precision.

    `chain` gives the derivatives of the model's coefficients by a layer's field. Collective.
    """
    basis = sparse.hstack([layer.basis for layer in layers], "csr", np.float32)
    boxes, adjoints = _boxes(setup), forward.adjoints(solution)
    dofs = boxes @ _neighbours(setup.unknowns.graph, forward)
    detectors, pairs = adjoints[0].shape[1], solution.readings[0].size
    parts = [onto[:, k * pairs : (k + 1) * pairs] for k in range(len(adjoints))]
    bounds = np.zeros((boxes.shape[0], onto.shape[0]))
    for part, *fields in zip(parts, solution.states, adjoints, strict=True):
        lit, sensed = (_peaks(setup.comm, dofs, each) for each in fields)
        used = np.unique(part.indices)
        bounds += (lit[:, used // detectors] * sensed[:, used % detectors]) @ abs(part[:, used]).T
    seen = bounds > FAINT * bounds.max(axis=0)
    sums = _Sums(setup.comm, layers, boxes, seen)
    spare = np.zeros(solution.states[0].size), np.zeros(adjoints[0].size)
    for operator, (slopes,) in forward.linearised(solution, [chain]):
        part, fields = parts[operator], [solution.states[operator], adjoints[operator]]
        for box in np.flatnonzero(np.diff(boxes.indptr)).tolist():
            if not len(channels := np.flatnonzero(seen[box] & (np.diff(part.indptr) > 0))):
                continue
            matrix = part[channels]
            ends = [np.unique(each, return_inverse=True) for each in np.divmod(matrix.indices, detectors)]
            places = ends[0][1] * len(ends[1][0]) + ends[1][1]
            shape = len(channels), len(ends[0][0]) * len(ends[1][0])
            matrix = sparse.csr_array((matrix.data, places, matrix.indptr), shape)
            states, duals = (_narrowed(fields[k], _row(dofs, box), ends[k][0], spare[k]) for k in range(2))
            for nodes, block in forward.sensitivity.blocks(states, duals, slopes, _row(boxes, box)):
                sums.add(channels, (matrix @ block.T).astype(np.float32), basis[nodes])
    add_up(setup.comm, sums.values)
    return sums.effects


class _Sums:
    """The layers' tiles, in one array. `seen` says which channels see each box. Collective."""

    def __init__(
        self, comm: MPI.Comm, layers: Sequence[Layer], boxes: sparse.csr_array, seen: np.ndarray
    ) -> None:
        reached = []
        for layer in layers:
            weights = (boxes @ layer.basis).tocsc()
            touched = total(comm, np.array([weights[:, each].sum(axis=1) for each in layer.patches]))
            reached.append([np.flatnonzero(seen[each > 0].any(axis=0)) for each in touched])
        sizes = [
            len(rows) * len(columns)
            for layer, each in zip(layers, reached, strict=True)
            for rows, columns in zip(each, layer.patches, strict=True)
        ]
        self.values, self.effects = np.zeros(sum(sizes), np.float32), list[Tiles]()
        self._tile, self._column = np.zeros((2, sum(layer.basis.shape[1] for layer in layers)), int)
        self._starts = np.zeros((len(sizes), seen.shape[1]), int)
        """Where each channel's row starts in each tile."""
        number, first, start = 0, 0, 0
        for layer, each in zip(layers, reached, strict=True):
            tiles = []
            for rows, columns in zip(each, layer.patches, strict=True):
                self._tile[first + columns], self._column[first + columns] = number, np.arange(len(columns))
                self._starts[number, rows] = start + len(columns) * np.arange(len(rows))
                values = self.values[start : start + sizes[number]]
                tiles.append(Tile(rows, columns, values.reshape(len(rows), len(columns))))
                number, start = number + 1, start + sizes[number]
            self.effects.append(Tiles((seen.shape[1], layer.basis.shape[1]), tiles))
            first += layer.basis.shape[1]

    def add(self, channels: np.ndarray, slopes: np.ndarray, basis: sparse.csr_array) -> None:
        """Add the channels' derivatives by some nodes, at which the layers have this basis."""
        used = np.flatnonzero(np.bincount(basis.indices))
        places = self._starts[:, channels].T.take(self._tile[used], axis=1) + self._column[used]
        np.add.at(self.values, places.ravel(), (slopes @ basis[:, used].toarray()).ravel())


def _boxes(setup: Setup) -> sparse.csr_array:
    """Return a row for each box of a lattice around the body, which marks the local nodes in it."""
    graph, (low, high) = setup.unknowns.graph, setup.measurements.surface.box
    side = setup.unknowns.length / min(MOST_BOXES, graph.layout.global_size / FEWEST_NODES) ** (1 / graph.dim)
    shape = ((high - low) // side).astype(int) + 1
    numbers = np.ravel_multi_index(tuple(((graph.coordinates - low) // side).astype(int).T), shape, "clip")
    return incidence(numbers[:, None], shape.prod()).T.tocsr()


def _neighbours(graph: Graph, forward: Forward) -> sparse.csr_array:
    """Return a row for each local node, which marks the state's dofs in this rank's cells around it."""
    dofs = incidence(cell_dofs(forward.space, slice(len(graph.cells))), forward.equation.layout.size)
    return incidence(graph.cells, graph.layout.size).T.tocsr() @ dofs


def _row(marks: sparse.csr_array, number: int) -> np.ndarray:
    return marks.indices[marks.indptr[number] : marks.indptr[number + 1]]


def _peaks(comm: MPI.Comm, dofs: sparse.csr_array, fields: np.ndarray) -> np.ndarray:
    """Return the largest modulus of each column in each box. Collective."""
    peaks = np.array([np.abs(fields[_row(dofs, box)]).max(axis=0, initial=0) for box in range(dofs.shape[0])])
    comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
    return peaks


def _narrowed(fields: np.ndarray, rows: np.ndarray, columns: np.ndarray, spare: np.ndarray) -> np.ndarray:
    """Return some columns in a spare array. Only these rows are copied, since a box depends on no others."""
    narrow = spare[: len(fields) * len(columns)].reshape(len(fields), len(columns))
    narrow[rows] = fields[rows][:, columns]
    return narrow
