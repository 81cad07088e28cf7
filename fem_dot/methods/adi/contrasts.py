"""Measures of an inclusion's contrast in which the data are nearly linear, and its prior estimate.

A small ball of contrast k = exp(x) scatters in proportion to its volume times its polarisability

    y = (k - 1) / (1 + N (k - 1)).

The depolarisation factor N is 0 for an absorption, 1 / dim for a diffusion, and 1 - 1 / dim for the inverse
of one, such as scattering. Sampling finds volume times y. But y levels off, and then cannot tell values
apart. So the q-step works in z = (k^s - 1) / s with s = 1 - 2 N, which equals y to second order. For an
absorption, z is the paper's own q / background - 1, and for a diffusion in 2D it is x.
"""

import numpy as np
from scipy.special import boxcox, inv_boxcox

from fem_dot.forward.problem import chain_rule
from fem_dot.inference.priors.shapes.family import KNOWN_SIGN_SHARE, LIKELIEST_CONTRAST, LOOSE_SHARE
from fem_dot.inference.setup import Setup
from fem_dot.inference.unknowns import Unknowns
from fem_dot.physics.diffusion import Diffusion
from fem_dot.runtime.parallel import total

# Data hardly tell contrasts apart beyond this share of the polarisability's limit, so no estimate is higher.
SATURATED = 0.85
# A bound that stands alone is a user's own estimate, so c has at least this share of its polarisability.
LEAST_SHARE = 0.75


class Contrasts:
    """Conversions of vectors over the unknowns, from x and back. Construction is collective."""

    def __init__(self, setup: Setup, unknowns: Unknowns) -> None:
        factors = [_depolarisation(setup, unknowns, name) for name in unknowns.names]
        self._factors = np.resize(factors, len(unknowns.mass))
        self._powers = 1 - 2 * self._factors
        self.estimates = self._prior_estimates(setup, unknowns)
        """The paper's c: the likely polarisability of a fall (first row) and of a rise. 0 forbids one."""

    def polarisability(self, x: np.ndarray) -> np.ndarray:
        """Return the polarisability y."""
        return np.expm1(x) / (1 + self._factors * np.expm1(x))

    def from_polarisability(self, y: np.ndarray) -> np.ndarray:
        """Return x from y."""
        return np.log1p(y / (1 - self._factors * y))

    def by_polarisability(self, x: np.ndarray) -> np.ndarray:
        """Return dx / dy."""
        return (1 + self._factors * np.expm1(x)) ** 2 * np.exp(-x)

    def variable(self, x: np.ndarray) -> np.ndarray:
        """Return the q-step's variable z."""
        return boxcox(np.exp(x), self._powers)

    def from_variable(self, z: np.ndarray) -> np.ndarray:
        """Return x from z."""
        return np.log(inv_boxcox(z, self._powers))

    def by_variable(self, x: np.ndarray) -> np.ndarray:
        """Return dx / dz."""
        return np.exp(-self._powers * x)

    def _prior_estimates(self, setup: Setup, unknowns: Unknowns) -> np.ndarray:
        """Return the user's `initial_value` on its side, or else the share of a bound that shapes expect."""
        box = np.array(unknowns.box())
        loose = np.clip(LOOSE_SHARE * box, -LIKELIEST_CONTRAST, LIKELIEST_CONTRAST)
        likely = self.polarisability(np.where(box.all(axis=0), loose, KNOWN_SIGN_SHARE * box))
        least = np.where(box.all(axis=0), 0, LEAST_SHARE * self.polarisability(box))
        likely = np.where(np.abs(least) > np.abs(likely), least, likely)
        likely /= np.maximum(likely * [self._factors - 1, self._factors] / SATURATED, 1)
        stated = np.array([setup.settings.initial_value.get(name) or np.nan for name in unknowns.names])
        stated = np.log(np.resize(stated, box.shape[1]) / unknowns.stack(unknowns.background))
        return np.where(stated * box > 0, self.polarisability(np.clip(stated, *box)), likely)


def _depolarisation(setup: Setup, unknowns: Unknowns, name: str) -> float:
    """Return N, by how the coefficient moves the diffusion. A user's model gets 1 / 2, for which z is x."""
    if not isinstance(setup.measurements.model, Diffusion):
        return 1 / 2
    nodal_map, mass, dim = setup.measurements.maps[0], unknowns.graph.mass, unknowns.graph.dim
    coefficients, chain = nodal_map(unknowns.background), chain_rule(nodal_map, unknowns.background, name)
    slopes = [(chain[key] / coefficients[key])[: len(mass)] for key in chain if key.startswith("sigma")]
    elasticity = total(unknowns.comm, sum(mass @ slope for slope in slopes) + 0.0) / unknowns.volume
    return 0.0 if abs(elasticity) < 1 / 2 else 1 / dim if elasticity > 0 else 1 - 1 / dim
