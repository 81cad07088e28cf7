"""Shape derivatives: how the data of the diffusion equation change when nodes of the mesh are moved.

Under a displacement V, the integral of sigma grad u . grad z + mu u z changes by that of

    sigma grad u . (div V - grad V - grad V^T) grad z + mu u z div V,

and a reading changes by minus this, with u its source's state and z its detector's adjoint. Sensors ride
on the nodes. It is exact for a piecewise linear state; of a quadratic one only the vertices count.
"""

from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from fem_dot.algebra.dense import farthest_points, matern, square_root
from fem_dot.algebra.layout import incidence
from fem_dot.forward.problem import Forward, Solution
from fem_dot.geometry.graph import Graph
from fem_dot.geometry.surface import Surface
from fem_dot.physics.diffusion import Diffusion
from fem_dot.physics.optics import Nodal
from fem_dot.runtime.parallel import total

# The outline's error is a sum of this many bumps, which resolves a dozen waves around a disc.
BUMPS = {2: 48, 3: 32}
# It is correlated over this share of the sensors' extent, and is followed as far from them.
OUTLINE_LENGTH = 0.25
# The nodes whose matrices are built at a time, and the entries of their products, to stay in cache.
NODES, ENTRIES = 256, 2**17


def outline_columns(
    forward: Forward, solution: Solution, graph: Graph
) -> tuple[np.ndarray, LinearOperator | None]:
    """Return the data's changes under a smooth random move of the surface along its normal, and the moves.

    The move is a Matern field whose standard deviation is one unit of length. Collective.
    """
    measurements = forward.measurements
    sensors = np.vstack([*measurements.sensors.values(), np.unique(measurements.data.positions, axis=0)])
    length = OUTLINE_LENGTH * np.ptp(sensors, axis=0).max() or measurements.surface.diameter
    normals, areas = nodal_normals(measurements.surface, graph)
    normals = riding(normals, areas, graph, measurements.depth)
    nodes = np.flatnonzero(normals.any(axis=1))
    nodes = nodes[KDTree(sensors).query(graph.coordinates[nodes])[0] < length]
    weights = np.bincount(nodes, areas[nodes], len(areas))[: graph.layout.owned]
    places = graph.scattered(weights, 16 * BUMPS[graph.dim])[1]
    if not len(places):
        return np.zeros((len(solution.predicted), 0)), None
    chosen, gap = farthest_points(places, BUMPS[graph.dim])
    centres, reach = places[chosen], max((6 - graph.dim) * gap, length / 2)
    bumps = np.maximum(1 - (cdist(graph.coordinates[nodes], centres) / reach) ** 2, 0) ** 4
    bumps /= np.maximum(bumps.sum(axis=1, keepdims=True), 1e-300)
    moves = [(nodes[bump > 0], bump[bump > 0, None] * normals[nodes[bump > 0]]) for bump in bumps.T]
    changes = shape_derivative(forward, solution, graph, nodes, normals[nodes], bumps.T)
    if measurements.has_flux:
        changes += _stretched_loads(forward, solution, graph, moves)
    root = square_root(matern(cdist(centres, centres), length))
    return changes @ root, aslinearoperator(stacked(graph, moves)) @ aslinearoperator(root)


def stacked(graph: Graph, moves: Sequence[tuple[np.ndarray, np.ndarray]]) -> sparse.csr_array:
    """Return a column for each move, with the displacements of all local nodes, flattened."""
    rows = [(graph.dim * nodes[:, None] + np.arange(graph.dim)).ravel() for nodes, _ in moves]
    places = np.concatenate(rows), np.repeat(np.arange(len(moves)), [len(each) for each in rows])
    values = np.concatenate([vectors.ravel() for _, vectors in moves])
    return sparse.csr_array((values, places), (graph.dim * graph.layout.size, len(moves)))


def _stretched_loads(
    forward: Forward, solution: Solution, graph: Graph, moves: Sequence[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Return the data's derivative along each move, as a fixed flux density meets more area. Collective."""
    surface, layout = forward.measurements.surface, graph.layout
    corners = graph.cells[surface.cells]
    on_facet = np.arange(corners.shape[1]) != surface.sides[:, None]
    hats = graph.hat_gradients(corners)[0]
    along = hats - np.einsum("fci,fi,fj->fcj", hats, surface.normals, surface.normals)
    dofs = _dofs(forward, graph)
    loads, adjoints = forward.equation.local_loads()[dofs], forward.adjoints(solution)[0][dofs]
    areas, changes = np.maximum(nodal_normals(surface, graph)[1], 1e-300), []
    for nodes, vectors in moves:
        field = np.zeros((layout.size, graph.dim))
        field[nodes] = vectors
        growth = np.einsum("fci,fci,f->f", along, field[corners], surface.areas) / graph.dim
        growth = layout.extended(
            layout.summed(np.bincount(corners[on_facet], np.repeat(growth, graph.dim), layout.size) * 1.0)
        )
        changes.append(((loads * (growth / areas)[:, None]).T @ adjoints).ravel())
    return forward.measurements.derivative(solution.readings) @ total(forward.comm, np.array(changes)).T


def nodal_normals(surface: Surface, graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """Return each local node's outward normal and its share of the surface; zero inside. Collective."""
    layout, corners = graph.layout, graph.cells[surface.cells]
    on_facet = np.arange(corners.shape[1]) != surface.sides[:, None]
    sums = np.zeros((layout.size, graph.dim + 1))
    shares = np.column_stack([surface.normals, np.ones(len(corners))]) * surface.areas[:, None] / graph.dim
    np.add.at(sums, corners[on_facet], np.repeat(shares, graph.dim, axis=0))
    sums = layout.extended(layout.summed(sums))
    return sums[:, :-1] / np.maximum(np.linalg.norm(sums[:, :-1], axis=1, keepdims=True), 1e-300), sums[:, -1]


def riding(normals: np.ndarray, areas: np.ndarray, graph: Graph, depth: float) -> np.ndarray:
    """Return the normals, carried inward so far that sources `depth` below the surface keep their depth.

    Collective.
    """
    layout, owned = graph.layout, areas[: graph.layout.owned]
    area, count = total(layout.comm, np.array([owned.sum(), np.count_nonzero(owned)]))
    # A layer of cells is a little thinner than the nodes are apart.
    for _ in range(int(np.ceil(1.2 * depth / (area / count) ** (1 / (graph.dim - 1))))):
        cells, sums = graph.cells[normals.any(axis=1)[graph.cells].any(axis=1)], np.zeros_like(normals)
        np.add.at(sums, cells, normals[cells].sum(axis=1, keepdims=True))
        sums = layout.extended(layout.summed(sums))
        sums /= np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-300)
        normals = np.where(normals.any(axis=1, keepdims=True), normals, sums)
    return normals


def shape_derivative(
    forward: Forward,
    solution: Solution,
    graph: Graph,
    nodes: np.ndarray,
    vectors: np.ndarray,
    weights: np.ndarray | sparse.sparray,
) -> np.ndarray:
    """Return the data's derivative along each move of the mesh. Collective.

    A move is a row of `weights`, which mixes the displacements of local `nodes` by their `vectors`.
    """
    model, size = cast(Diffusion, forward.model), graph.layout.size
    around = incidence(graph.cells.reshape(-1, 1), size).T.tocsr()[nodes]
    dofs, weights = _dofs(forward, graph), weights.toarray() if sparse.issparse(weights) else weights
    media = list(zip(solution.coefficients, solution.states, forward.adjoints(solution), strict=True))
    derivative = forward.measurements.derivative(solution.readings)
    pairs = solution.readings.shape[1] * forward.detectors.shape[0]
    # A large probe measures few of its pairs.
    used = np.unique(derivative.tocsr().indices % pairs) if sparse.issparse(derivative) else np.arange(pairs)
    sums = np.zeros((len(media), len(weights), len(used)))
    # Nodes with equally many cells go together, so that their patches need little padding.
    order = np.argsort(np.diff(around.indptr), kind="stable")
    step = max(ENTRIES // pairs, 8)
    for part in np.split(order, range(NODES, len(nodes), NODES)):
        moves = np.flatnonzero(weights[:, part].any(axis=1))
        patches = _Patches(graph, around[part], vectors[part])
        near, mixtures = dofs[patches.nodes], weights[np.ix_(moves, part)]
        for k, (nodal, states, adjoints) in enumerate(media):
            for row, column, matrices in patches.changes(model, nodal):
                for run in (slice(start, start + step) for start in range(0, len(part), step)):
                    moved = matrices[run] @ _band(states, near[run], model, column)
                    block = (moved.swapaxes(1, 2) @ _band(adjoints, near[run], model, row)).real
                    sums[k, moves] -= mixtures[:, run] @ block.reshape(-1, pairs).take(used, axis=1)
    changes = np.zeros((len(media), pairs, len(weights)))
    changes[:, used] = total(forward.comm, sums).swapaxes(1, 2)
    return derivative @ changes.reshape(-1, len(weights))


class _Patches:
    """The nodes around some that move by `vectors`. A row of `around` marks one's places in `graph.cells`."""

    def __init__(self, graph: Graph, around: sparse.csr_array, vectors: np.ndarray) -> None:
        owners = np.arange(len(vectors)).repeat(np.diff(around.indptr))
        cells, corners = np.divmod(around.indices, graph.dim + 1)
        # With the cells on the last axis, the products of their small matrices are plain array operations.
        self._cells = graph.cells[cells].T.copy()
        hats, volumes = graph.hat_gradients(self._cells.T)
        own, shifts = hats[np.arange(len(cells)), corners].T.copy(), vectors.T.take(owners, axis=1) * volumes
        hats, self._swell = np.ascontiguousarray(hats.transpose(1, 2, 0)), np.sum(own * shifts, axis=0)
        along, across = (np.einsum("kic,ic->kc", hats, each) for each in (shifts, own))
        turned = along[:, None] * across
        self._stiffness = np.einsum("jic,kic->jkc", hats, hats * self._swell) - turned - turned.swapaxes(0, 1)
        keys, places = np.unique(owners * graph.layout.size + self._cells, return_inverse=True)
        rows, members = np.divmod(keys, graph.layout.size)
        slots = np.arange(len(keys)) - np.searchsorted(rows, rows)
        self.nodes = np.zeros((len(vectors), width := slots.max(initial=0) + 1), int)
        self.nodes[rows, slots] = members
        self._places = (((owners * width + slots[places]) * width)[:, None] + slots[places]).ravel()

    def changes(self, model: Diffusion, nodal: Nodal) -> Iterator[tuple[int, int, np.ndarray]]:
        """Yield the bands of each block of the operator, and its change as a small matrix on each patch."""
        means, corners = (
            {name: each[self._cells].mean(axis=0) for name, each in nodal.items()},
            len(self._cells),
        )
        mass = (1 + np.eye(corners))[..., None] / (corners * (corners + 1))
        for row, column, real, imaginary in model.decays(means):
            values = mass * (self._swell * (real + 1j * imaginary if model.modulated else real))
            if row == column:
                values += means[f"sigma{model.bands[row]}"] * self._stiffness
            matrices = np.zeros((*self.nodes.shape, self.nodes.shape[1]), values.dtype)
            np.add.at(matrices.reshape(-1), self._places, values.ravel())
            yield row, column, matrices


def _dofs(forward: Forward, graph: Graph) -> np.ndarray:
    """Return the state's block of degrees of freedom at each local node."""
    dofs = np.zeros(graph.layout.size, int)
    dofs[graph.cells] = forward.space.dofmap.list[: len(graph.cells), : graph.dim + 1]
    return dofs


def _band(block: np.ndarray, nodes: np.ndarray, model: Diffusion, band: int) -> np.ndarray:
    """Return a block's rows at these nodes for one band, as complex numbers if the light is modulated."""
    rows = (nodes * len(model.bands) + band) * model.parts
    return block[rows] + 1j * block[rows + 1] if model.modulated else block[rows]
