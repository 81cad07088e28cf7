"""A mesh's vertices as a weighted graph, with a lumped mass, a Laplacian and connected components."""

from collections.abc import Iterable, Iterator
from itertools import combinations
from math import factorial

import numpy as np
import scipy.sparse as sparse
from dolfinx import fem
from scipy.sparse.csgraph import connected_components

from fem_dot.algebra.layout import Layout
from fem_dot.geometry.locate import require_simplices

# The measure of the unit disc and ball.
BALL = {2: np.pi, 3: 4 * np.pi / 3}
# Cells that are integrated at a time, few enough to stay in cache.
CELLS = 2048


class Graph:
    """The edges of this rank's cells, between the local nodes of a P1 space. Collective.

    Sum of weight x (difference along an edge)^2, over all ranks, is the integral of |grad|^2. An obtuse
    angle would give a negative weight, which is left out: any rescaling of the edges then stays convex.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        mesh, self.layout = space.mesh, Layout(space)
        require_simplices(mesh)
        self.dim, size = mesh.topology.dim, self.layout.size
        vertices = np.zeros(size, int)
        vertices[space.dofmap.list] = mesh.geometry.dofmaps[0]
        self.numbers = np.asarray(mesh.geometry.input_global_indices)[vertices]
        """The nodes' numbers in the input, which do not depend on the number of ranks."""
        self.coordinates = mesh.geometry.x[vertices, : self.dim]
        cells = np.ascontiguousarray(space.dofmap.list[: mesh.topology.index_map(self.dim).size_local].T)
        first, second = np.array(list(combinations(range(len(cells)), 2))).T
        weights, volumes = np.empty((len(first), cells.shape[1])), np.empty(cells.shape[1])
        for run, products, sizes in stiffnesses(self.coordinates, cells.T):
            weights[:, run], volumes[run] = np.maximum(-products[first, second], 0), sizes
        self.cells = cells.T
        """The local nodes of each cell that this rank owns."""
        self.mass = self.layout.summed(_sums(cells, volumes / len(cells), size))
        ends = (
            np.minimum(cells[first], cells[second]).ravel(),
            np.maximum(cells[first], cells[second]).ravel(),
        )
        edges = sparse.csr_array((weights.ravel(), ends), (size, size)).tocoo()
        self.tails, self.heads, self.weights = edges.row, edges.col, edges.data

    def laplacian(
        self, factors: np.ndarray | float = 1.0, diagonal: np.ndarray | float = 0.0
    ) -> sparse.coo_array:
        """Return the local graph Laplacian with scaled weights, plus a diagonal. Its pattern is fixed."""
        weights, nodes = self.weights * factors, np.arange(self.layout.size, dtype=self.tails.dtype)
        rows, columns = (
            np.concatenate([self.tails, self.heads, nodes]),
            np.concatenate([self.heads, self.tails, nodes]),
        )
        centres = self._around(weights)
        centres[: self.layout.owned] += diagonal
        values = np.concatenate([-weights, -weights, centres])
        return sparse.coo_array((values, (rows, columns)), (len(nodes),) * 2)

    def on_edges(self, nodal: np.ndarray) -> np.ndarray:
        """Return the mean of the nodal values at the two ends of each edge."""
        return (nodal[self.tails] + nodal[self.heads]) / 2

    def slopes(self, nodal: np.ndarray) -> np.ndarray:
        """Return |grad f| of nodal values f, at the owned and ghost nodes. Collective."""
        squares = self._around(self.weights * (nodal[self.tails] - nodal[self.heads]) ** 2 / 2)
        return self.layout.extended(np.sqrt(self.layout.summed(squares) / self.mass))

    def gradients(self, nodal: np.ndarray) -> np.ndarray:
        """Return the gradient at each owned node, as the mean over the cells around it. Collective."""
        cells = self.cells[np.ptp(nodal[self.cells], axis=1) > 0]
        hats, volumes = self.hat_gradients(cells)
        shares = np.einsum("ca,cai->ic", nodal[cells], hats) * volumes / cells.shape[1]
        sums = np.column_stack([_sums(cells.T, share, self.layout.size) for share in shares])
        return self.layout.summed(sums) / self.mass[:, None]

    def hat_gradients(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the hat functions' gradients, of shape (cells, vertices, dim), and the cells' volumes."""
        normals, determinants = scaled_gradients(self.coordinates.T[:, cells.T])
        return (normals / determinants).transpose(2, 0, 1), np.abs(determinants) / factorial(self.dim)

    def scattered(self, weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the input numbers and the places of `count` nodes, drawn by the owned nodes' `weights`.

        They are the same nodes on any number of ranks, in the order of their numbers. Collective.
        """
        nodes = np.flatnonzero(weights > 0)
        uniform = (self.numbers[nodes] * (np.sqrt(5) - 1) / 2 + 0.25) % 1
        keys = (uniform / weights[nodes]).astype(np.float32)
        best = np.argsort(keys)[: 2 * count]
        mine = np.column_stack([keys[best], self.numbers[nodes[best]], self.coordinates[nodes[best]]])
        offers = np.vstack(self.layout.comm.allgather(mine))
        chosen = offers[np.lexsort((offers[:, 1], offers[:, 0]))[:count]]
        chosen = chosen[np.argsort(chosen[:, 1])]
        return chosen[:, 1].astype(np.int64), chosen[:, 2:]

    def components(self, member: np.ndarray) -> tuple[int, np.ndarray]:
        """Return the number of connected components of a node set, and each node's, or -1. Collective."""
        layout, inside = self.layout, member[self.tails] & member[self.heads]
        links = sparse.coo_array(
            (np.ones(inside.sum()), (self.tails[inside], self.heads[inside])), (layout.size,) * 2
        )
        local = connected_components(links, directed=False)[1]
        # A part is named by its first node in the input; ghosts tell which parts of two ranks are one.
        names = np.full(layout.size, np.iinfo(np.int64).max)
        np.minimum.at(names, local, self.numbers)
        mine = names[local].astype(float)
        pairs = np.unique((mine + 1j * layout.extended(mine[: layout.owned]))[member])
        pairs = np.column_stack([pairs.real, pairs.imag])
        known, ends = np.unique(np.vstack(layout.comm.allgather(pairs)), return_inverse=True)
        if not known.size:
            return 0, np.full(layout.size, -1)
        joined = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), (len(known),) * 2)
        count, merged = connected_components(joined, directed=False)
        return count, np.where(member, merged[np.minimum(np.searchsorted(known, mine), len(known) - 1)], -1)

    def _around(self, values: np.ndarray) -> np.ndarray:
        return _sums((self.tails, self.heads), values, self.layout.size)


def _sums(rows: Iterable[np.ndarray], values: np.ndarray, size: int) -> np.ndarray:
    """Return the sum of the values at each node, over the rows that name the nodes."""
    return sum((np.bincount(row, values, size) for row in rows), np.zeros(size))


def stiffnesses(points: np.ndarray, cells: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yield runs of cells, their integrals of grad h_j . grad h_k as (j, k, cell), and their volumes."""
    axes = np.ascontiguousarray(points.T)
    for start in range(0, len(cells), CELLS):
        run = slice(start, start + CELLS)
        normals, determinants = scaled_gradients(axes.take(cells[run].T, axis=1))
        volumes = np.abs(determinants) / factorial(len(axes))
        yield run, np.einsum("jic,kic->jkc", normals, normals) * (volumes / determinants**2), volumes


def scaled_gradients(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return det J times the hat functions' gradients, and det J.

    The corners have shape (axis, vertex, cell), and J maps the reference cell to the cell.
    """
    edges = (corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)
    if len(edges) == 2:
        rows = [np.array([edges[1, 1], -edges[1, 0]]), np.array([-edges[0, 1], edges[0, 0]])]
    else:
        rows = [np.cross(edges[i - 2], edges[i - 1], axis=0) for i in range(3)]
    return np.array([-sum(rows), *rows]), (rows[0] * edges[0]).sum(axis=0)
