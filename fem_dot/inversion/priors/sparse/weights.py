"""The weights of the penalty: learnt from the data and the noise, or uniform as is conventional."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from fem_dot.geometry.graph import BALL
from fem_dot.inversion import columns
from fem_dot.inversion.priors.sparse.penalty import Regulariser
from fem_dot.inversion.records import NodalState
from fem_dot.inversion.unknowns import Unknowns
from fem_dot.runtime.parallel import total
from fem_dot.settings import Settings

# The share of its old value that a variance keeps. Forgetting faster freezes early, coarse explanations.
MEMORY = 0.5
# Variances are this share of |x| / weight. The full value breaks an extended inclusion into points.
VARIANCE_SHARE = 0.2
# Added to every weight, for the whole body: where the data see nothing, a change must not be free.
BLIND_WEIGHT = 50.0


class Weights(Protocol):
    """Weights are chosen before each step, and learn from its outcome."""

    def choose(self, state: NodalState, jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the L1 and the H1 weight of each unknown. Collective."""

    def learnt(self, state: NodalState, x: np.ndarray) -> NodalState:
        """Return the state with what a q-step's answer teaches."""


class Reweighted:
    """In sparse Bayesian learning, a weight is the unknown's sensitivity beyond what the others explain.

    A uniform weight would make the shallowest explanation the cheapest.
    """

    def __init__(self, unknowns: Unknowns, regulariser: Regulariser) -> None:
        self._unknowns, self._regulariser = unknowns, regulariser

    def choose(self, state: NodalState, jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        unknowns, dim = self._unknowns, self._unknowns.graph.dim
        # In a shape, these are independent nodal values whose mean varies by the shape's contrast.
        shaped = state.profile**2 * BALL[dim] * state.radius**dim / unknowns.mass
        variances = np.where(shaped > 0, shaped, state.variances)
        white = columns.whitening(unknowns.comm, jacobian, variances, state.noise_scale)
        self._weights = columns.whitened_norms(jacobian, white)
        l1 = self._regulariser.sparsity * (self._weights + BLIND_WEIGHT * unknowns.mass / unknowns.volume)
        return l1, np.resize(self._regulariser.smoothness, len(l1)) * l1

    def learnt(self, state: NodalState, x: np.ndarray) -> NodalState:
        variances = VARIANCE_SHARE * np.abs(x) / self._weights
        return replace(state, variances=MEMORY * state.variances + (1 - MEMORY) * variances)


class Uniform:
    """Each coefficient has one (alpha, beta). Left out, beta is what a place of typical sensitivity needs."""

    def __init__(self, unknowns: Unknowns, regulariser: Regulariser, settings: Settings) -> None:
        self._unknowns, self._regulariser, self._settings = unknowns, regulariser, settings

    def choose(self, state: NodalState, jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        unknowns, names, regulariser = self._unknowns, self._unknowns.names, self._regulariser
        self._alpha, self._beta = state.alpha, state.beta
        if not state.beta:
            logarithms = np.log(columns.column_norms(jacobian) / unknowns.mass).reshape(-1, len(names))
            typical = np.exp(total(unknowns.comm, unknowns.graph.mass @ logarithms) / unknowns.volume)
            self._beta = dict(zip(names, (regulariser.sparsity * typical).tolist(), strict=True))
            self._beta |= self._settings.beta
            self._alpha = {
                name: float(a * (self._beta[name] or t))
                for name, a, t in zip(names, regulariser.smoothness, typical, strict=True)
            } | dict(self._settings.alpha)
        l1, h1 = (
            np.outer(unknowns.graph.mass, [table[name] for name in names]).ravel()
            for table in (self._beta, self._alpha)
        )
        # Dividing by the inflation of the noise keeps the threshold at the same number of deviations.
        return l1 / state.noise_scale, np.maximum(h1, 1e-9 * unknowns.mass) / state.noise_scale

    def learnt(self, state: NodalState, x: np.ndarray) -> NodalState:
        return replace(state, alpha=self._alpha, beta=self._beta)
