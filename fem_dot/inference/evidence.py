"""The Gaussian marginal likelihood, and the hyperparameters that maximise it. Nothing here communicates.

Data r are taken as normal with the covariance C = C0 + sum_k t_k K_k. A *cost* is minus a log density,
here (r.C^-1 r + ln det C) / 2, always without the constant n ln(2 pi) / 2.

Each weight t has a beta prime prior about its typical value T: the density of ln t goes as (t / T)^BELOW
below T, and as (t / T)^-ABOVE above it. So an error may be of any small order of magnitude, but is never
zero, and one of ten times the typical amplitude is a thousand times less likely.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from scipy.optimize import nnls
from scipy.special import betaln, gammaln

BELOW, ABOVE = 0.1, 1.5
# A gain in log marginal likelihood (log evidence) that noise brings once in four hundred times.
SIGNIFICANT = 4.0
# Two images tie if their log evidences are closer than this, which is odds of nine to one.
TIE = float(np.log(9))
# Columns that together explain less than this many degrees of freedom are not worth their arithmetic.
NEGLIGIBLE = 0.05
# The climb ends with a step that gains less log evidence than this.
SETTLED = 0.15
MOST_STEPS = 40


@dataclass(frozen=True)
class Component:
    """The covariance K = columns columns^T + diag(variances)."""

    columns: np.ndarray
    variances: np.ndarray

    @staticmethod
    def of(size: int, columns: np.ndarray | None = None, scatter: np.ndarray | None = None) -> "Component":
        """Return the component of these correlated errors and of independent ones with this deviation."""
        return Component(
            np.zeros((size, 0)) if columns is None else columns,
            np.zeros(size) if scatter is None else scatter**2,
        )

    def diagonal(self) -> np.ndarray:
        """Return the diagonal of K."""
        return np.sum(self.columns**2, axis=1) + self.variances

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Return K times a vector."""
        return self.columns @ (vector @ self.columns) + self.variances * vector

    def plus(self, others: Sequence["Component"], weights: Sequence[float] | np.ndarray) -> "Component":
        """Return the sum of this component and of others, each times its weight."""
        active = [(other, weight) for other, weight in zip(others, weights, strict=True) if weight > 0]
        return Component(
            np.hstack([self.columns, *(other.columns * np.sqrt(weight) for other, weight in active)]),
            self.variances + sum(other.variances * weight for other, weight in active),
        )

    def visible(self, variances: np.ndarray) -> "Component":
        """Return the component without its faintest columns, which together hardly show above this noise."""
        strengths = np.einsum("ij,ij,i->j", self.columns, self.columns, 1 / variances)
        order = np.argsort(strengths)
        faint = np.cumsum(strengths[order]) < NEGLIGIBLE * min(strengths.sum(), 1)
        return (
            Component(self.columns.take(np.sort(order[~faint]), 1), self.variances) if faint.any() else self
        )

    def rows(self, used: np.ndarray) -> "Component":
        """Return the component of the data that `used` marks."""
        return self if used.all() else Component(self.columns[used], self.variances[used])

    def averaged(self, bins: sparse.csr_array) -> "Component":
        """Return the component of the means that the rows of `bins` take, no two of which share a datum."""
        return Component(bins @ self.columns, bins.power(2) @ self.variances)


class Covariance:
    """A factorised covariance, in the space of its data or of its columns, whichever is smaller."""

    def __init__(self, whole: Component) -> None:
        self._weights = whole.variances**-0.5
        columns = whole.columns * self._weights[:, None]
        self._wide = columns.shape[1] > 0.8 * len(columns)
        gram = columns @ columns.T if self._wide else columns.T @ columns
        # The second term outweighs the rounding of very long columns.
        gram[np.diag_indices_from(gram)] += 1 + 1e-15 * np.trace(gram)
        factor = scipy.linalg.cholesky(gram, lower=True, check_finite=False)
        self.log_determinant = float(np.log(whole.variances).sum() + 2 * np.log(np.diag(factor)).sum())
        self._inverse = scipy.linalg.lapack.dtrtri(factor, lower=True)[0] if len(gram) else gram
        self._columns = columns

    def solve(self, data: np.ndarray) -> np.ndarray:
        """Return C^-1 times a vector, or times each row of a matrix."""
        white, inverse = data * self._weights, self._inverse
        if self._wide:
            return white @ inverse.T @ inverse * self._weights
        return (white - white @ self._columns @ inverse.T @ inverse @ self._columns.T) * self._weights

    def cost(self, data: np.ndarray) -> float:
        """Return minus the log evidence of these data."""
        return float(data @ self.solve(data) + self.log_determinant) / 2

    def precisions(self) -> np.ndarray:
        """Return the diagonal of C^-1."""
        if self._wide:
            return np.sum(self._inverse**2, axis=0) * self._weights**2
        return np.maximum(1 - np.sum(self._solved(self._columns.T) ** 2, axis=0), 1e-16) * self._weights**2

    def leverages(self) -> np.ndarray:
        """Return b.C^-1 b for each column b, which is the share of its variance that the data determine."""
        if self._wide:
            return np.sum(self._solved(self._columns) ** 2, axis=0)
        return np.maximum(1 - np.sum(self._inverse**2, axis=0), 0)

    def _solved(self, block: np.ndarray) -> np.ndarray:
        return scipy.linalg.blas.dtrmm(1.0, self._inverse, block, lower=True) if len(block) else block


@dataclass(frozen=True)
class Estimate:
    """The likeliest weights t_k, and the covariance that they give."""

    weights: np.ndarray
    gains: np.ndarray
    """What each component adds to the log evidence."""
    freedoms: np.ndarray
    """The degrees of freedom that each component explains."""
    covariance: Covariance
    cost: float
    """Minus the log marginal likelihood, with the weights integrated over their prior."""


def hyperprior(ratios: np.ndarray) -> np.ndarray:
    """Return minus the log prior density of ln t, at these t / T."""
    return (BELOW + ABOVE) * np.log1p(ratios) - BELOW * np.log(ratios) + betaln(BELOW, ABOVE)


def maximise(
    data: np.ndarray,
    fixed: Component,
    components: Sequence[Component],
    typical: np.ndarray,
    scale: np.ndarray,
    start: np.ndarray | None = None,
) -> Estimate:
    """Find the weights of the components at the maximum of their posterior, and integrate about it.

    MacKay's fixed point moves the weights by orders of magnitude, and Newton's method with the average
    information matrix then converges.

    Args:
        data: The vector r.
        fixed: C0.
        components: Each K_k.
        typical: Each T_k.
        scale: Standard deviations that roughly describe the noise.
        start: The first weights. Any that are NaN begin with an equal share in explaining the data.
    """
    sizes = np.array([each.diagonal() @ scale**-2 for each in components])
    share = max(np.sum((data / scale) ** 2), len(data)) / max(len(sizes), 1)
    weights = np.minimum(share / np.maximum(sizes, 1e-200), 100 * typical)
    if start is not None:
        weights = np.where(np.isnan(start), weights, start)
    near = start is not None and not np.isnan(start).any()
    point = climb(_Point(typical, weights, data, fixed, components), near=near)
    cost = point.cost - point.log_volume()
    return Estimate(point.weights, point.gains(), point.freedoms, point.covariance, cost)


def climb[P: Point](point: P, *, near: bool, settled: float = SETTLED) -> P:
    """Return the maximum that is reached from a point, which may be `near` it already."""
    for number in range(MOST_STEPS if len(point.weights) else 0):
        after = point.at(point.newton() if near else point.fixed_point())
        if near and after.cost > point.cost:
            after = point.at(point.fixed_point())
        gain = point.cost - after.cost
        point = after if gain > 0 or not near else point
        if near and gain < settled:
            break
        near = near or number >= 2 or gain < 1
    return point


@dataclass
class Point:
    """Minus the log posterior density of the log hyperparameters, with its derivatives."""

    typical: np.ndarray
    weights: np.ndarray

    def __post_init__(self) -> None:
        ratios = self.weights / self.typical
        self.data_cost, allowed, used, self._information = self.likelihood()
        self.cost = self.data_cost + hyperprior(ratios).sum()
        self.freedoms, self._used = np.maximum(allowed, 1e-12), np.maximum(used, 1e-300)
        self._up, self._down = 2 * BELOW / (1 + ratios), 2 * ABOVE * ratios / (1 + ratios)
        """What the prior adds to each of the two."""

    def likelihood(self) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """Return the data's cost at the weights, and what its derivatives are made of.

        Those are t tr(C^-1 K), the degrees of freedom that each component may explain; r.C^-1 p, those that
        it does explain, for its part p = t K C^-1 r; and the matrix p.C^-1 p. Without a prior the first two
        are equal at the maximum.
        """
        raise NotImplementedError

    def at(self, factors: np.ndarray) -> Self:
        return replace(self, weights=self.weights * factors)

    def fixed_point(self) -> np.ndarray:
        return np.clip((self._used + self._up) / (self.freedoms + self._down), 1e-4, 1e4)

    def newton(self) -> np.ndarray:
        # The relative change is bounded below, which makes the step a non-negative least-squares problem.
        least, (sizes, correlations) = 0.02, self._curvature()
        root = np.linalg.cholesky(correlations).T
        slopes = (self._used + self._up - self.freedoms - self._down) / 2
        target = np.linalg.solve(root.T, slopes / sizes) + root @ sizes * (1 - least)
        return np.minimum(least + nnls(root, target)[0] / sizes, 1 / least)

    def log_volume(self) -> float:
        """Return the log of the integral over the logarithms, relative to the density at its peak.

        A weak weight's posterior is far from normal, so each gets the width of the gamma distribution that
        has its curvature. That is exact both for a component that is absent and for one that is strong.
        """
        sizes, correlations = self._curvature()
        shapes = sizes**2
        widths = gammaln(shapes) + shapes * (1 - np.log(shapes))
        return float(widths.sum() - np.linalg.slogdet(correlations)[1] / 2)

    def gains(self) -> np.ndarray:
        """Return what each component adds to the log evidence, as if its directions were equally strong."""
        share = np.clip(np.diag(self._information) / self._used, 1e-6, 1 - 1e-9)
        return (self._used / (1 - share) + self.freedoms * np.log1p(-share) / share) / 2

    def _curvature(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the roots of the diagonal of the cost's Hessian, and the Hessian scaled by them."""
        hessian = (self._information + self._information.T) / 4 + np.diag(self._up / 2)
        sizes = np.sqrt(np.abs(np.diag(hessian)))
        squares, axes = np.linalg.eigh(hessian / np.outer(sizes, sizes))
        return sizes, (axes * np.maximum(squares, 1e-4)) @ axes.T


@dataclass
class _Point(Point):
    """A `Point` for one vector of data."""

    data: np.ndarray
    fixed: Component
    components: Sequence[Component]

    def likelihood(self) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        data, pairs = self.data, list(zip(self.weights, self.components, strict=True))
        noise = self.fixed.variances + sum(t * each.variances for t, each in pairs)
        pairs = [(t, each.visible(noise / t)) for t, each in pairs]
        self.covariance = Covariance(self.fixed.plus([each for _, each in pairs], self.weights))
        solved = self.covariance.solve(data)
        cost = float(data @ solved + self.covariance.log_determinant) / 2
        ends = np.cumsum([self.fixed.columns.shape[1], *(each.columns.shape[1] for _, each in pairs)])
        leverages = np.split(self.covariance.leverages(), ends)[1:-1]
        scattered = any(each.variances.any() for _, each in pairs)
        precisions = self.covariance.precisions() if scattered else np.zeros(len(data))
        allowed = np.array([t * each.variances @ precisions for t, each in pairs])
        allowed = allowed + [part.sum() for part in leverages]
        parts = np.reshape([t * each.times(solved) for t, each in pairs], (len(pairs), len(data)))
        return cost, allowed, parts @ solved, parts @ self.covariance.solve(parts).T


class Spectra:
    """Diagonal covariances, given as rows of variances, whose costs are found all at once."""

    def __init__(self, variances: np.ndarray) -> None:
        self.precisions, self._volumes = 1 / variances, np.log(variances).sum(axis=1)

    def costs(self, data: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """Return the cost of the data under each covariance, plus that of `columns` if they are given."""
        costs = self.precisions @ data**2 + self._volumes
        if columns is not None and columns.shape[1]:
            weighted = self.precisions[:, None] * columns.T
            grams, products = weighted @ columns + np.eye(columns.shape[1]), weighted @ data
            explained = np.sum(products * np.linalg.solve(grams, products[..., None])[..., 0], axis=1)
            costs += np.linalg.slogdet(grams)[1] - explained
        return costs / 2
