"""Stage one: direct sampling.

The Jacobian's columns at the background are the probing functions. For an absorption they are the Neumann
function times u (monopoles), and for a diffusion its gradient along grad u (dipoles). The index is their
normalised inner product with the scattered data.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fem_dot.inversion import columns
from fem_dot.inversion.likelihood.assembly import Likelihood
from fem_dot.inversion.misfit import Misfit
from fem_dot.inversion.setup import Setup
from fem_dot.inversion.unknowns import Unknowns
from fem_dot.measurements.base import Measurements
from fem_dot.runtime.parallel import largest, total
from fem_dot.settings import Settings

# The whitened product takes the noise as at least this share of the signal, for the data are not linear.
NONLINEARITY = 0.01


@dataclass(frozen=True)
class Sampling:
    """This is the outcome of direct sampling. Its arrays are vectors over the unknowns."""

    index: np.ndarray
    """The index, which lies between 0 and 1 for each coefficient."""
    inside: np.ndarray
    """The subdomain D."""
    guess: np.ndarray
    signal_to_noise: float
    detection_level: float

    @property
    def detected(self) -> bool:
        """This says whether the data differ from the background's beyond noise and model error."""
        return self.signal_to_noise > self.detection_level

    def __str__(self) -> str:
        verdict = "an inclusion is detectable" if self.detected else "nothing is detectable"
        return f"signal to noise {self.signal_to_noise:.3g}, {verdict}"


def sample(setup: Setup, misfit: Misfit) -> Sampling:
    """Correlate the scattered data with the Jacobian's columns at the background. Collective."""
    unknowns, settings, comm, likelihood = misfit.unknowns, setup.settings, setup.comm, misfit.likelihood
    data, jacobian = likelihood.scattered, misfit.jacobian(likelihood.linearisation.background)
    strength = columns.strongest(comm, jacobian, data)
    if settings.product == "whitened":
        variances = columns.even_variances(comm, jacobian, unknowns.mass, data)
        white = columns.whitening(comm, jacobian, variances, max(1, NONLINEARITY * strength))
    else:
        white = _sobolev_factor(setup.measurements, likelihood)
    correlation = jacobian @ (white @ (data @ white)) / columns.whitened_norms(jacobian, white)
    lower, upper = unknowns.box()
    # A change that the bounds forbid is no evidence of an inclusion.
    signs = np.where(correlation > 0, upper > 0, -1.0 * (lower < 0))
    heights = (correlation * signs).reshape(-1, len(unknowns.names))
    index = (heights / [max(largest(comm, column), 1e-300) for column in heights.T]).ravel()
    inside, level = index >= settings.threshold, likelihood.detection_level()
    guess = np.zeros_like(index)
    if strength > level:
        guess = np.clip(_scaled(settings, unknowns, signs * index * inside, jacobian, data), lower, upper)
    return Sampling(index, inside, guess, strength, level)


def _scaled(
    settings: Settings, unknowns: Unknowns, shape: np.ndarray, jacobian: np.ndarray, data: np.ndarray
) -> np.ndarray:
    """Return the thresholded index times the user's value, as in the paper, or times what fits the data."""
    owner = np.arange(len(shape)) % len(unknowns.names)
    parts = np.array([shape * (owner == k) for k in range(len(unknowns.names))])
    effects, useful = total(unknowns.comm, parts @ jacobian), np.ones(len(parts), bool)
    while (scales := np.linalg.lstsq(effects.T * useful, data)[0] * useful).min() < 0:
        useful[scales.argmin()] = False
    guess = scales @ parts
    background = unknowns.stack(unknowns.background)
    for k, name in enumerate(unknowns.names):
        if name in settings.initial_value:
            chosen, value = parts[k] != 0, settings.initial_value[name]
            index, ratio = np.abs(shape[chosen]), value / background[chosen]
            # The paper's c x index presumes a rise. For a drop, the index likewise weakens the contrast.
            guess[chosen] = np.log(
                np.maximum(np.where(ratio >= 1, np.maximum(ratio * index, 1), ratio / index), 1e-300)
            )
    return guess


def _sobolev_factor(measurements: Measurements, likelihood: Likelihood) -> np.ndarray:
    """Return W, where W W^T is the H1 product along the boundary, by differences between near detectors."""
    axes, surface = (likelihood.basis * likelihood.budget.std).T, measurements.surface
    gram, length = axes.T @ axes, surface.diameter / 2
    experiments = np.unique(
        np.char.add(measurements.data.labels["quantity"], measurements.data.labels["source"].astype(str)),
        return_inverse=True,
    )[1]
    for experiment in range(experiments.max() + 1):
        mine = np.flatnonzero(experiments == experiment)
        points, neighbours = measurements.data.positions[mine], min(2 * surface.dim - 2, len(mine) - 1)
        for rank in range(2, 2 + neighbours):
            gaps, near = (column[:, 0] for column in KDTree(points).query(points, [rank]))
            slopes = (axes[mine[near]] - axes[mine]) * length / np.where(gaps > 0, gaps, np.inf)[:, None]
            gram += slopes.T @ slopes / 2
    squares, turns = np.linalg.eigh(gram)
    return turns * np.sqrt(np.maximum(squares, 0))
