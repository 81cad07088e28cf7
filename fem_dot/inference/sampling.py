"""Stage one: direct sampling.

The Jacobian's columns at the background are the probing functions. For an absorption they are the Neumann
function times u (monopoles), and for a diffusion its gradient along grad u (dipoles). The index is their
normalised inner product with the scattered data.

Probing functions of neighbouring places are far from orthogonal, so one such product is blurred. The default
product therefore discounts what the other places could explain, and is refocused: each round trusts a place
in proportion to its last correlation, which sharpens the product where the inclusions are.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy.spatial import KDTree

from fem_dot.forward.measurements import Measurements
from fem_dot.inference import columns
from fem_dot.inference.likelihood.assembly import Likelihood
from fem_dot.inference.misfit import Misfit
from fem_dot.inference.setup import Setup
from fem_dot.inference.unknowns import Unknowns
from fem_dot.runtime.parallel import largest, total
from fem_dot.settings import Settings

# Rounds of refocusing. Fewer leave neighbours joined, and more shrink a large inclusion to a point.
ROUNDS = 8
# The product ignores what is below this many noise deviations, on which the rounds would focus as well, and
# what is below a share of the signal, for the data are not linear in the medium. Too small a share turns the
# nonlinearity into specks of both signs, so it is the first of these whose index explains most of the data.
NOISE_MARGIN = 10.0
NONLINEARITIES = (0.003, 0.1, 0.2)
# Directions of the data in which a typical medium has less than this share of that variance are left out.
FAINT = 0.05
# The index is this root of the signal that a place explains. A weak inclusion with a fifth of the strongest
# one's signal then still passes the paper's cut-off.
ROOT = 3
# A place has faded when it explains less than this share of what the strongest one does.
FADED = 1e-5


@dataclass(frozen=True)
class Sampling:
    """The outcome of direct sampling, with arrays over the unknowns."""

    index: np.ndarray
    """The index, which lies between 0 and 1 for each coefficient."""
    inside: np.ndarray
    """The subdomain D."""
    guess: np.ndarray
    signal_to_noise: float
    detection_level: float

    @property
    def stands_out(self) -> bool:
        """Whether some place stands out of the noise, so that a search for inclusions has a start."""
        return self.signal_to_noise > self.detection_level

    def __str__(self) -> str:
        return f"signal to noise {self.signal_to_noise:.3g}, where noise reaches {self.detection_level:.2g}"


def sample(setup: Setup, misfit: Misfit) -> Sampling:
    """Correlate the scattered data with the Jacobian's columns at the background. Collective."""
    unknowns, settings, comm, likelihood = misfit.unknowns, setup.settings, setup.comm, misfit.likelihood
    data, jacobian = likelihood.scattered, misfit.jacobian(likelihood.linearisation.background)
    strength = columns.strongest(comm, jacobian, data)
    lower, upper = unknowns.box()
    if settings.product == "whitened":
        signed = _sharpest_index(setup, misfit, jacobian, strength)
    else:
        white = _sobolev_factor(setup.measurements, likelihood)
        signed = _normalised(unknowns, _correlations(jacobian, white, data, (lower, upper))[0])
    index = np.abs(signed)
    inside, level = index >= settings.threshold, likelihood.detection_level()
    guess = np.clip(_scaled(settings, unknowns, signed * inside, jacobian, data), lower, upper)
    return Sampling(index, inside, guess, strength, level)


def _sharpest_index(setup: Setup, misfit: Misfit, jacobian: np.ndarray, strength: float) -> np.ndarray:
    """Return the sharpest refocused index that explains most of the data, or else the sharpest of all."""
    unknowns, likelihood, indices = misfit.unknowns, misfit.likelihood, []
    for noise in sorted({max(NOISE_MARGIN, share * strength) for share in NONLINEARITIES}):
        indices.append(signed := refocused_index(unknowns, jacobian, likelihood.scattered, noise))
        shape = signed * (np.abs(signed) >= setup.settings.threshold)
        if not likelihood.is_most(_fitted(unknowns, shape, jacobian, likelihood.scattered)[1]):
            return signed
    return indices[0]


def refocused_index(unknowns: Unknowns, jacobian: np.ndarray, data: np.ndarray, noise: float) -> np.ndarray:
    """Return the index of whitened data, with the sign of the change that it shows. Collective.

    A round is the fixed-point update of sparse Bayesian learning for the variances of the nodal values. It
    ignores what is below `noise`.
    """
    comm, box, norms = unknowns.comm, unknowns.box(), columns.column_norms(jacobian)
    variances = columns.even_variances(comm, jacobian, unknowns.mass, data)
    squares, axes = np.linalg.eigh(columns.signal_covariance(comm, jacobian, variances))
    axes = axes[:, squares >= min(FAINT * noise**2, squares[-1])]
    # Nothing below depends on the length of a column, and unit ones are safe in single precision.
    jacobian, data = columns.turned(comm, jacobian, norms, axes), data @ axes
    variances = variances * norms**2
    signals, alive = np.zeros(len(norms)), np.arange(len(norms))
    for _ in range(ROUNDS):
        white = columns.whitening(comm, jacobian, variances.astype(jacobian.dtype), noise)
        correlations, focused_norms = _correlations(
            jacobian, white, data, (box[0][alive], box[1][alive]), jacobian.dtype
        )
        signals[alive] = variances * correlations * focused_norms / unknowns.mass[alive]
        variances = variances * np.abs(correlations)
        variances *= data @ data / max(total(comm, variances.sum()), 1e-300)
        # A place that has faded never returns, so it needs no more work.
        kept = np.abs(_normalised(unknowns, signals))[alive] > FADED
        signals[alive[~kept]] = 0
        if not kept.all():
            jacobian, variances, alive = jacobian[kept], variances[kept], alive[kept]
    return _normalised(unknowns, np.sign(signals) * np.abs(signals) ** (1 / ROOT))


def _correlations(
    jacobian: np.ndarray,
    white: np.ndarray,
    data: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
    precision: DTypeLike = float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the data's product with each normalised column, and the columns' norms, in the product W W^T."""
    norms = columns.whitened_norms(jacobian, white.astype(precision))
    correlations = columns.products(jacobian, (white @ (data @ white)).astype(precision)) / norms
    # A change that the bounds forbid is no evidence of an inclusion.
    return correlations * np.where(correlations > 0, box[1] > 0, box[0] < 0), norms


def _normalised(unknowns: Unknowns, heights: np.ndarray) -> np.ndarray:
    """Scale a vector over the unknowns so that each coefficient's largest magnitude is 1."""
    fields = heights.reshape(-1, len(unknowns.names))
    return (fields / [max(largest(unknowns.comm, np.abs(field)), 1e-300) for field in fields.T]).ravel()


def _fitted(
    unknowns: Unknowns, shape: np.ndarray, jacobian: np.ndarray, data: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the shape times each coefficient's best positive factor, and what that leaves of the data."""
    owner = np.arange(len(shape)) % len(unknowns.names)
    parts = np.array([shape * (owner == k) for k in range(len(unknowns.names))])
    effects = np.array([columns.signal(unknowns.comm, jacobian, part) for part in parts])
    useful = np.ones(len(parts), bool)
    while (scales := np.linalg.lstsq(effects.T * useful, data)[0] * useful).min() < 0:
        useful[scales.argmin()] = False
    return scales @ parts, data - scales @ effects


def _scaled(
    settings: Settings, unknowns: Unknowns, shape: np.ndarray, jacobian: np.ndarray, data: np.ndarray
) -> np.ndarray:
    """Return the thresholded index times the user's value, as in the paper, or times what fits the data."""
    # The fit is a relative change. As ln(coefficient / background) it would overshoot a strong absorber.
    guess = np.sign(shape) * np.log1p(np.abs(_fitted(unknowns, shape, jacobian, data)[0]))
    owner = np.arange(len(shape)) % len(unknowns.names)
    background = unknowns.stack(unknowns.background)
    for k, name in enumerate(unknowns.names):
        if name in settings.initial_value:
            chosen, value = (owner == k) & (shape != 0), settings.initial_value[name]
            index, ratio = np.abs(shape[chosen]), value / background[chosen]
            # The paper's c x index presumes a rise. For a drop, the index likewise weakens the contrast.
            guess[chosen] = np.log(
                np.maximum(np.where(ratio >= 1, np.maximum(ratio * index, 1), ratio / index), 1e-300)
            )
    return guess


def _sobolev_factor(measurements: Measurements, likelihood: Likelihood) -> np.ndarray:
    """Return W, where W W^T is the H1 product along the boundary, by differences between near detectors."""
    axes, surface = (likelihood.basis * likelihood.noise_model.std).T, measurements.surface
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
