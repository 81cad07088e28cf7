"""A wide matrix that is mostly zero, as dense tiles: a few columns each, on the rows that they reach.

A channel sees only the tissue near it, so its products with compact groups of coefficients are small, and yet
run at the speed of dense ones. Only `add_up` communicates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.sparse.linalg import LinearOperator

WIDTH = 384
"""The most columns of a tile. Wider ones reach more rows, and narrower ones cost more to add up."""
BAND = 256
"""The rows of a square matrix that are worked on at a time, so that no second one is needed."""
NEGLIGIBLE = 1e-6
"""This share of a row's norm is little more than the rounding of its sums in single precision."""
_UPPER = ~np.tri(BAND, dtype=bool)


class Tile(NamedTuple):
    """The entries of a matrix on some rows and columns."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Tiles(LinearOperator):
    """The matrix that is zero but for some tiles, no two of which share a column."""

    def __init__(self, shape: tuple[int, int], tiles: Sequence[Tile]) -> None:
        super().__init__(float, shape)
        self.tiles = tiles

    @staticmethod
    def of(matrix: "np.ndarray | Tiles") -> "Tiles":
        """Return a matrix in tiles of consecutive columns, unless it is in tiles already."""
        if isinstance(matrix, Tiles):
            return matrix
        tiles = []
        for start in range(0, matrix.shape[1], WIDTH):
            rows = np.flatnonzero((part := matrix[:, start : start + WIDTH]).any(axis=1))
            tiles.append(Tile(rows, start + np.arange(part.shape[1]), part[rows]))
        return Tiles(matrix.shape, tiles)

    def dealt(self, first: int, step: int) -> "Tiles":
        """Return one of `step` matrices that add up to this one."""
        return Tiles(self.shape, self.tiles[first % step :: step])

    def on_rows(self, chosen: np.ndarray) -> "Tiles":
        """Return the matrix of these rows, in their order."""
        tiles = []
        for rows, columns, values in self.tiles:
            _, new, old = np.intersect1d(chosen, rows, assume_unique=True, return_indices=True)
            order = np.argsort(new)
            tiles.append(Tile(new[order], columns, values[old[order]]))
        return Tiles((len(chosen), self.shape[1]), tiles)

    def pruned(self) -> "Tiles":
        """Return the matrix without the rows of tiles that are negligible beside their whole rows."""
        least, tiles = NEGLIGIBLE**2 * self.squares(), []
        for rows, columns, values in self.tiles:
            kept = np.einsum("ij,ij->i", values, values, dtype=float) > least[rows]
            tiles.append(Tile(rows[kept], columns, values[kept]))
        return Tiles(self.shape, tiles)

    def squares(self) -> np.ndarray:
        """Return the sum of the squares in each row."""
        sums = np.zeros(self.shape[0])
        for rows, _, values in self.tiles:
            sums[rows] += np.einsum("ij,ij->i", values, values, dtype=float)
        return sums

    def add_gram(self, target: np.ndarray, factors: tuple[np.ndarray, np.ndarray] | None = None) -> None:
        """Add M M^T to the lower triangle of `target`, and spoil the upper one. The rows must ascend.

        With the `factors` A and B, it is first multiplied by A B^T, entry by entry.
        """
        for rows, _, values in self.tiles:
            # In single precision the product would not stay positive beside a small noise.
            values = np.asarray(values, float)
            for start in range(0, len(rows), BAND):
                band, before = slice(start, start + BAND), slice(start + BAND)
                gram = values[band] @ values[before].T
                if factors is not None:
                    gram *= factors[0][rows[band]] @ factors[1][rows[before]].T
                places = rows[band, None] * len(target) + rows[before]
                np.add.at(target.reshape(-1), places.ravel(), gram.ravel())

    def _matmat(self, block: np.ndarray) -> np.ndarray:
        product = np.zeros((self.shape[0], block.shape[1]), block.dtype)
        for rows, columns, values in self.tiles:
            product[rows] += values @ block[columns]
        return product


def add_up(comm: MPI.Comm, array: np.ndarray) -> None:
    """Sum a large contiguous array over the ranks in place, in pieces so that MPI needs no copy of it."""
    for piece in np.array_split(array.reshape(-1), 1 + array.size // BAND**2 // 8):
        comm.Allreduce(MPI.IN_PLACE, piece)


def mirrored(matrix: np.ndarray) -> np.ndarray:
    """Copy the lower triangle of a matrix into its upper one, in place, and return the matrix."""
    for start in range(0, len(matrix), BAND):
        band = slice(start, start + BAND)
        matrix[:start, band] = matrix[band, :start].T
        corner = matrix[band, band]
        np.copyto(corner, corner.T, where=_UPPER[: len(corner), : len(corner)])
    return matrix
