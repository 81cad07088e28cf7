"""Products, norms, correlations and whitenings of the distributed Jacobian's columns.

A large Jacobian is stored in single precision. A product with it has the precision of the other factor, and
takes a few rows at a time, since NumPy would otherwise convert a whole copy.
"""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from fem_dot.algebra.dense import LARGE
from fem_dot.runtime.parallel import largest, total

# Rows of the Jacobian that are worked on at a time, so that no second copy of it is made.
CHUNK = 1024
# Directions that a whitening scales alike, to within this share of their variance, need no product.
ALIKE = 1e-4


def column_norms(jacobian: np.ndarray) -> np.ndarray:
    """Return the norm of each unknown's column, which the array holds as a row."""
    return np.concatenate([_norms(rows.astype(float, copy=False)) for rows in _chunks(jacobian)])


def products(jacobian: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Return the product of each unknown's column with the data."""
    return np.concatenate([rows @ data for rows in _chunks(jacobian)])


def signal(comm: MPI.Comm, jacobian: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the sum of the columns, each times its unknown's x. Collective."""
    return total(comm, sum(x[rows] @ jacobian[rows] for rows in _chunks(np.flatnonzero(x))))


def strongest(comm: MPI.Comm, jacobian: np.ndarray, data: np.ndarray) -> float:
    """Return the largest correlation of whitened data with a normalised column. Collective."""
    return largest(comm, np.abs(products(jacobian, data)) / column_norms(jacobian), 0)


def even_variances(comm: MPI.Comm, jacobian: np.ndarray, mass: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Return prior variances with which every volume has an equal share in explaining the data."""
    return (data @ data) * mass / total(comm, mass.sum()) / column_norms(jacobian) ** 2


def turned(comm: MPI.Comm, jacobian: np.ndarray, norms: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return the columns over their norms, along `axes`; in single precision if they are many. Collective."""
    axes = axes.astype(np.float32 if total(comm, jacobian.size) > LARGE else float)
    result = np.empty((len(jacobian), axes.shape[1]), axes.dtype)
    for start in range(0, len(jacobian), CHUNK):
        rows = slice(start, start + CHUNK)
        np.matmul((jacobian[rows] / norms[rows, None]).astype(axes.dtype), axes, out=result[rows])
    return result


def signal_covariance(comm: MPI.Comm, jacobian: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return J diag(variances) J^T. Collective."""
    covariance = np.zeros((jacobian.shape[1],) * 2)
    for rows in _chunks(np.flatnonzero(variances)):
        scaled = jacobian[rows] * np.sqrt(variances[rows, None])
        covariance += scaled.T @ scaled
    return total(comm, covariance)


def whitening(comm: MPI.Comm, jacobian: np.ndarray, variances: np.ndarray, noise: float) -> np.ndarray:
    """Return W, with W W^T the inverse of noise^2 I + J diag(variances) J^T. Collective."""
    squares, axes = np.linalg.eigh(signal_covariance(comm, jacobian, variances))
    return axes / np.sqrt(np.maximum(squares, 0) + noise**2)


def whitened_norms(jacobian: np.ndarray, white: np.ndarray) -> np.ndarray:
    """Return sqrt(j^T W W^T j) for each unknown's column j."""
    if jacobian.size > LARGE and white.shape[1] == len(white) and white.dtype == float:
        # Most whitenings only discount a few directions, so it is quicker to take those off the plain norm.
        squares, axes = np.linalg.eigh(white @ white.T)
        lower = squares < (1 - ALIKE) * squares[-1]
        if 2 * np.count_nonzero(lower) < len(white):
            whole = squares[-1] * column_norms(jacobian) ** 2
            lost = whitened_norms(jacobian, axes[:, lower] * np.sqrt(squares[-1] - squares[lower])) ** 2
            return np.sqrt(np.maximum(whole - lost, max(squares[0] / squares[-1], 1e-15) * whole))
    return np.concatenate([_norms(rows @ white) for rows in _chunks(jacobian)])


def _chunks(array: np.ndarray) -> Iterator[np.ndarray]:
    """Yield runs of rows. A rank that has none gets one empty run."""
    return (array[start : start + CHUNK] for start in range(0, len(array) or 1, CHUNK))


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.maximum(np.sqrt(np.einsum("ij,ij->i", rows, rows), dtype=float), 1e-150)
