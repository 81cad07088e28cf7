"""How Gauss-Newton weighs its penalty: from the data and the noise, or uniformly as is conventional."""

from typing import Protocol

import numpy as np

from fem_dot.inversion import evidence
from fem_dot.inversion.iteration import Iterate
from fem_dot.inversion.prior import Guide, Prior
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
    def choose(self, state: Iterate, jacobian: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """The L1 and the H1 weight of each unknown. Collective."""

    def learn(self, state: Iterate, x: np.ndarray) -> None:
        """Take note of a q-step's answer."""


class Reweighted:
    """Sparse Bayesian learning: a weight is the unknown's sensitivity, beyond what the others explain.

    A uniform weight would make the shallowest explanation the cheapest.
    """

    def __init__(self, unknowns: Unknowns, prior: Prior, guide: Guide) -> None:
        self._unknowns, self._prior, self._guided = unknowns, prior, guide.variances(unknowns)

    def choose(self, state: Iterate, jacobian: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
        unknowns = self._unknowns
        variances = np.where(self._guided > 0, self._guided, state.fields["variances"])
        self._weights = evidence.whitened_norms(
            jacobian, evidence.whitening(unknowns.comm, jacobian, variances, noise)
        )
        l1 = self._prior.sparsity * (self._weights + BLIND_WEIGHT * unknowns.mass / unknowns.volume)
        return l1, np.resize(self._prior.smoothness, len(l1)) * l1

    def learn(self, state: Iterate, x: np.ndarray) -> None:
        learnt = VARIANCE_SHARE * np.abs(x) / self._weights
        state.fields["variances"] = MEMORY * state.fields["variances"] + (1 - MEMORY) * learnt


class Uniform:
    """One (alpha, beta) for each coefficient. Left out, beta is what a place of typical sensitivity needs."""

    def __init__(self, unknowns: Unknowns, prior: Prior, settings: Settings) -> None:
        self._unknowns, self._prior, self._settings = unknowns, prior, settings

    def choose(self, state: Iterate, jacobian: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
        unknowns, names = self._unknowns, self._unknowns.names
        if "beta" not in state.resolved:
            logarithms = np.log(evidence.column_norms(jacobian) / unknowns.mass).reshape(-1, len(names))
            typical = np.exp(total(unknowns.comm, unknowns.graph.mass @ logarithms) / unknowns.volume)
            beta = dict(zip(names, (self._prior.sparsity * typical).tolist(), strict=True)) | dict(
                self._settings.beta
            )
            alpha = {
                name: float(a * (beta[name] or t))
                for name, a, t in zip(names, self._prior.smoothness, typical, strict=True)
            }
            state.resolved.update(beta=beta, alpha=alpha | dict(self._settings.alpha))
        l1, h1 = (
            np.outer(unknowns.graph.mass, [state.resolved[key][name] for name in names]).ravel()
            for key in ("beta", "alpha")
        )
        # Dividing by the inflation of the noise keeps the threshold at the same number of deviations.
        return l1 / noise, np.maximum(h1, 1e-9 * unknowns.mass) / noise

    def learn(self, state: Iterate, x: np.ndarray) -> None:
        """Uniform weights do not learn."""
