"""What the last few steps have shown of the functional's curvature, once the state follows the coefficients.

The q-step holds the state fixed, so it sees a curvature that is hundreds of times too large, and creeps.
Over-relaxation scales that curvature down. The few directions in which the data do resist are then restored
from the changes of the gradient, as in Anderson's and other multisecant methods.
"""

import numpy as np
from petsc4py import PETSc

from fem_dot.algebra.linear import multiply
from fem_dot.runtime.parallel import total

# Steps that are remembered. Older ones describe a medium that has since changed.
MEMORY = 10
# Curvatures below this share of the largest are rounding.
ROUNDING = 1e-8


def remembered(past: np.ndarray, latest: np.ndarray) -> np.ndarray:
    """Append a vector over the unknowns to an array of shape (nodes, coefficients, steps)."""
    return np.concatenate([past[..., -MEMORY:], latest.reshape(*past.shape[:2], 1)], axis=2)


def secant_factor(iterates: np.ndarray, gradients: np.ndarray, metric: PETSc.Mat) -> np.ndarray:
    """Return Z, where Z Z^T takes the past steps S to the changes Y of the gradient. Collective.

    It is Nystrom's approximation Y (S^T Y)^-1 Y^T. For a quadratic, S^T Y is symmetric; so its asymmetry
    says how small a curvature can be trusted.
    """
    comm, shape = metric.comm.tompi4py(), (-1, iterates.shape[2] - 1)
    if not shape[1]:
        return np.zeros((metric.getLocalSize()[0], 0))
    steps, changes = (np.diff(past).reshape(shape) for past in (iterates, gradients))
    lengths = np.sqrt(np.maximum(total(comm, np.sum(steps * multiply(metric, steps), axis=0)), 1e-300))
    steps, changes = steps / lengths, changes / lengths
    products = total(comm, steps.T @ changes)
    curvatures, axes = np.linalg.eigh((products + products.T) / 2)
    doubt = np.linalg.norm(products - products.T, 2) / 2 + ROUNDING * np.abs(curvatures).max()
    return changes @ axes / np.sqrt(np.abs(curvatures) + max(doubt, 1e-300))
