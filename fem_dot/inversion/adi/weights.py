"""The weights w, alpha and beta of the functional without its floor, chosen from the data.

Each is a ratio of two quantities of the problem, so no choice of units changes the image.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse

from fem_dot.inversion import columns
from fem_dot.inversion.adi.u_step import FirstOrderFit
from fem_dot.inversion.emphasis import LEAST_SIGNAL, emphasis
from fem_dot.inversion.misfit import Misfit
from fem_dot.inversion.sampling import Sampling
from fem_dot.inversion.setup import Setup
from fem_dot.runtime.parallel import total

# Residuals of the system may account for this share of the scattered data, about the elements' own error.
MODEL_ERROR = 0.01
# Where the index peaks, a change must explain so many deviations of the noise.
LEAST_NOISE = 1.0


@dataclass(frozen=True)
class Weights:
    """These weigh the data term and the penalty psi(x) = l1.|x| + x.h1 x / 2 against the model term."""

    variance: float
    """The squared, weighted residual of the data is divided by this."""
    l1: np.ndarray
    h1: sparse.coo_array
    """The local matrix over the unknowns."""
    direction: np.ndarray
    curvature: float
    """A likely change of x, and the model and data terms' curvature along it once the state follows."""
    resolved: dict[str, object]
    """The settings `model_weight`, `alpha` and `beta` that give these weights."""


def choose_weights(setup: Setup, misfit: Misfit, fit: FirstOrderFit, sampling: Sampling) -> Weights:
    """Return the user's weights, and choose the rest from the background's derivatives. Collective."""
    settings, unknowns, graph, comm = setup.settings, misfit.unknowns, misfit.unknowns.graph, setup.comm
    compliance, scattered = fit.compliance(fit.background), fit.quadrature @ misfit.likelihood.scattered
    # The squared, weighted residual is this multiple of the squared L2 norm on the boundary.
    share = setup.measurements.surface.area / fit.background.readings.shape[2]
    precision = np.sum(compliance.pulled**2) / len(scattered) / share
    variance = np.trace(compliance.matrix) / (MODEL_ERROR**2 * max(scattered @ scattered, 1))
    if settings.model_weight is not None and np.isfinite(settings.model_weight):
        variance = settings.model_weight * precision

    # Once the state has followed, the two terms are |W^T r|^2 for the compressed residual r.
    squares, axes = np.linalg.eigh(compliance.matrix)
    white = fit.quadrature.T @ axes / np.sqrt(np.maximum(squares, 0) + variance)
    jacobian = misfit.jacobian(misfit.likelihood.linearisation.background)
    slopes = 2 * np.hypot(
        LEAST_SIGNAL
        * np.linalg.norm(misfit.likelihood.scattered @ white)
        * columns.whitened_norms(jacobian, white),
        LEAST_NOISE * columns.whitened_norms(jacobian, white @ white.T),
    )
    direction = sampling.guess if total(comm, np.count_nonzero(sampling.guess)) else sampling.index
    curvature = 2 * np.sum((total(comm, direction @ jacobian) @ white) ** 2)

    spread = emphasis(unknowns, slopes, sampling)
    depths = unknowns.split(spread.h1)
    alpha, beta, scales, blocks = {}, {}, [], {}
    for k, name in enumerate(unknowns.names):
        # Alpha and beta weigh the coefficient itself, as in the paper, and it changes by background times x.
        background, slope = unknowns.typical()[name], spread.slopes[name]
        smoothness, length = spread.smoothness[name], spread.lengths[name]
        alpha[name] = settings.alpha.get(name, float(smoothness * slope * (length / background) ** 2))
        beta[name] = settings.beta.get(name, slope / background)
        scales.append(beta[name] * background)
        stiffness = alpha[name] * background**2 * depths[name]
        masses = stiffness[: len(graph.mass)] * graph.mass / length**2
        blocks[k, k] = graph.laplacian(graph.on_edges(stiffness), masses)
    l1 = np.outer(graph.mass, scales).ravel() * spread.l1
    resolved = {"model_weight": float(variance / precision), "alpha": alpha, "beta": beta}
    return Weights(float(variance), l1, unknowns.interleave(blocks), direction, float(curvature), resolved)
