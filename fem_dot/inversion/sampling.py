"""Stage one: direct sampling.

The Jacobian's columns at the background are the probing functions. For an absorption they are the Neumann
function times u (monopoles), and for a diffusion its gradient along grad u (dipoles). The index is their
normalised inner product with the scattered data.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fem_dot.inversion import evidence
from fem_dot.inversion.misfit import Misfit
from fem_dot.inversion.setup import Setup
from fem_dot.measurements.base import Measurements
from fem_dot.runtime.parallel import largest, total

# The whitened product takes the noise as at least this share of the signal, for the data are not linear.
NONLINEARITY = 0.01


@dataclass(frozen=True)
class Sampling:
    """Vectors over the unknowns."""

    index: np.ndarray
    """Between 0 and 1 for each coefficient."""
    inside: np.ndarray
    """The subdomain D."""
    guess: np.ndarray
    signal_to_noise: float
    detection_level: float

    @property
    def detected(self) -> bool:
        return self.signal_to_noise > self.detection_level


def sample(setup: Setup, misfit: Misfit, jacobian: np.ndarray) -> Sampling:
    """Collective. `jacobian` is that of `misfit.basis` at the background."""
    unknowns, settings, comm = setup.unknowns, setup.settings, setup.comm
    data = misfit.basis @ misfit.scattered
    strength = largest(comm, np.abs(jacobian @ data) / evidence.column_norms(jacobian), 0)
    if settings.product == "whitened":
        variances = evidence.even_variances(comm, jacobian, unknowns.mass, data)
        white = evidence.whitening(comm, jacobian, variances, max(1, NONLINEARITY * strength))
    else:
        white = _sobolev_factor(setup.measurements, misfit)
    correlation = jacobian @ (white @ (data @ white)) / evidence.whitened_norms(jacobian, white)
    lower, upper = unknowns.box()
    # A change that the bounds forbid is no evidence of an inclusion.
    signs = np.where(correlation > 0, upper > 0, -1.0 * (lower < 0))
    columns = (correlation * signs).reshape(-1, len(unknowns.names))
    index = (columns / [max(largest(comm, column), 1e-300) for column in columns.T]).ravel()
    inside, level = index >= settings.threshold, misfit.detection_level()
    guess = np.zeros_like(index)
    if strength > level:
        guess = np.clip(_scaled(setup, signs * index * inside, jacobian, data), lower, upper)
    return Sampling(index, inside, guess, strength, level)


def _scaled(setup: Setup, shape: np.ndarray, jacobian: np.ndarray, data: np.ndarray) -> np.ndarray:
    """The thresholded index times the user's prior value, as in the paper; or times what fits the data."""
    unknowns = setup.unknowns
    owner = np.arange(len(shape)) % len(unknowns.names)
    parts = np.array([shape * (owner == k) for k in range(len(unknowns.names))])
    effects, useful = total(setup.comm, parts @ jacobian), np.ones(len(parts), bool)
    while (scales := np.linalg.lstsq(effects.T * useful, data)[0] * useful).min() < 0:
        useful[scales.argmin()] = False
    guess = scales @ parts
    background = unknowns.stack(unknowns.background)
    for k, name in enumerate(unknowns.names):
        if name in setup.settings.initial_value:
            chosen, value = parts[k] != 0, setup.settings.initial_value[name]
            index, ratio = np.abs(shape[chosen]), value / background[chosen]
            # The paper's c x index presumes a rise. For a drop, the index likewise weakens the contrast.
            guess[chosen] = np.log(
                np.maximum(np.where(ratio >= 1, np.maximum(ratio * index, 1), ratio / index), 1e-300)
            )
    return guess


def _sobolev_factor(measurements: Measurements, misfit: Misfit) -> np.ndarray:
    """W, for which W W^T is the H1 product along the boundary, by differences between nearest detectors."""
    axes, surface = (misfit.basis * misfit.std).T, measurements.surface
    gram, length = axes.T @ axes, surface.diameter / 2
    experiments = np.unique(
        np.char.add(measurements.labels["quantity"], measurements.labels["source"].astype(str)),
        return_inverse=True,
    )[1]
    for experiment in range(experiments.max() + 1):
        mine = np.flatnonzero(experiments == experiment)
        points, neighbours = measurements.positions[mine], min(2 * surface.dim - 2, len(mine) - 1)
        for rank in range(2, 2 + neighbours):
            gaps, near = (column[:, 0] for column in KDTree(points).query(points, [rank]))
            slopes = (axes[mine[near]] - axes[mine]) * length / np.where(gaps > 0, gaps, np.inf)[:, None]
            gram += slopes.T @ slopes / 2
    squares, turns = np.linalg.eigh(gram)
    return turns * np.sqrt(np.maximum(squares, 0))
