"""The columns of the distributed Jacobian: how much each unknown could show beyond the others."""

import numpy as np
from mpi4py import MPI

from fem_dot.runtime.parallel import largest, total

# Rows of the Jacobian that are worked on at a time, so that no second copy of it is made.
CHUNK = 4096


def column_norms(jacobian: np.ndarray) -> np.ndarray:
    """Return the norm of each unknown's column, which the array holds as a row."""
    return np.maximum(np.sqrt(np.einsum("ij,ij->i", jacobian, jacobian)), 1e-150)


def strongest(comm: MPI.Comm, jacobian: np.ndarray, data: np.ndarray) -> float:
    """Return the largest correlation of whitened data with a normalised column. Collective."""
    return largest(comm, np.abs(jacobian @ data) / column_norms(jacobian), 0)


def even_variances(comm: MPI.Comm, jacobian: np.ndarray, mass: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Return prior variances with which every volume has an equal share in explaining the data."""
    return (data @ data) * mass / total(comm, mass.sum()) / column_norms(jacobian) ** 2


def signal_covariance(comm: MPI.Comm, jacobian: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return J diag(variances) J^T. Collective."""
    covariance, support = np.zeros((jacobian.shape[1],) * 2), np.flatnonzero(variances)
    for start in range(0, len(support), CHUNK):
        rows = support[start : start + CHUNK]
        scaled = jacobian[rows] * np.sqrt(variances[rows, None])
        covariance += scaled.T @ scaled
    return total(comm, covariance)


def whitening(comm: MPI.Comm, jacobian: np.ndarray, variances: np.ndarray, noise: float) -> np.ndarray:
    """Return W, with W W^T the inverse of noise^2 I + J diag(variances) J^T. Collective."""
    squares, axes = np.linalg.eigh(signal_covariance(comm, jacobian, variances))
    return axes / np.sqrt(np.maximum(squares, 0) + noise**2)


def whitened_norms(jacobian: np.ndarray, white: np.ndarray) -> np.ndarray:
    """Return sqrt(j^T W W^T j) for each unknown's column j."""
    parts = [
        column_norms(jacobian[start : start + CHUNK] @ white) for start in range(0, len(jacobian), CHUNK)
    ]
    return np.concatenate([np.zeros(0), *parts])
