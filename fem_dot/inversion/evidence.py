"""The Gaussian evidence, and the variances that maximise it. Nothing here communicates.

Data r are taken as normal with the covariance C = C0 + sum_k t_k K_k. Their *cost* is minus the log
evidence, (r.C^-1 r + ln det C) / 2, without its constant.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from scipy.optimize import nnls

# A component is kept if it raises the log evidence by this much, which noise does once in four hundred times.
SIGNIFICANT = 4.0
# Two images tie if their log evidences are closer than this, which is odds of nine to one.
TIE = float(np.log(9))
# A component, or the faint part of one, is dropped on the way if it explains less than this many degrees of
# freedom.
NEGLIGIBLE = 0.05
MOST_STEPS = 40


@dataclass(frozen=True)
class Component:
    """A component is the covariance K = columns columns^T + diag(variances)."""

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
    """This is a factorised covariance, in the space of its data or of its columns, whichever is smaller."""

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
    """An estimate holds the weights t_k that maximise the evidence, and the covariance that they give."""

    weights: np.ndarray
    gains: np.ndarray
    """What each component adds to the log evidence."""
    covariance: Covariance
    cost: float


def maximise(
    data: np.ndarray,
    fixed: Component,
    components: Sequence[Component],
    scale: np.ndarray,
    start: np.ndarray | None = None,
    least_gain: float | np.ndarray = SIGNIFICANT,
) -> Estimate:
    """Find the components' weights. One that adds less than `least_gain` to the log evidence gets zero.

    Weights that `start` leaves out or gives as NaN begin with an equal share in explaining the data, in the
    norm of the standard deviations `scale`. MacKay's fixed point moves them by orders of magnitude, and
    Newton's method with the average information matrix then converges.
    """
    sizes = np.array([each.diagonal() @ scale**-2 for each in components])
    share = max(np.sum((data / scale) ** 2), len(data)) / max(len(sizes), 1)
    weights = np.divide(share, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    if start is not None:
        weights = np.where(np.isnan(start) | (sizes == 0), weights, start)
    point = _Point(data, fixed, components, weights)
    near = start is not None and not np.isnan(start).any()
    for number in range(MOST_STEPS):
        if not point.weights.any():
            break
        after = _Point(data, fixed, components, point.newton() if near else point.fixed_point())
        if near and after.cost > point.cost:
            after = _Point(data, fixed, components, point.fixed_point())
        gain, point = point.cost - after.cost, after
        if near and gain < SIGNIFICANT / 10:
            shares = np.where(point.weights > 0, point.gains() / np.maximum(least_gain, 1e-9), np.inf)
            shares[np.broadcast_to(least_gain == 0, shares.shape)] = np.inf
            if shares.min() >= 1:
                break
            # Components that stand in for each other all look weak, so those near the limit go singly.
            weak = shares <= max(shares.min(), 1 / 4)
            point = _Point(data, fixed, components, point.weights * ~weak)
        near = near or number >= 3 or gain < 1
    return Estimate(point.weights, point.gains(), point.covariance, point.cost)


class _Point:
    """This is the cost at some weights, with its derivatives by their logarithms."""

    def __init__(
        self, data: np.ndarray, fixed: Component, components: Sequence[Component], weights: np.ndarray
    ) -> None:
        self.weights, self._active = weights, np.flatnonzero(weights)
        pairs = [(weights[k], components[k]) for k in self._active.tolist()]
        noise = fixed.variances + sum(t * each.variances for t, each in pairs)
        pairs = [(t, each.visible(noise / t)) for t, each in pairs]
        active = [each for _, each in pairs]
        self.covariance = Covariance(fixed.plus(active, weights[self._active]))
        self.cost, solved = self.covariance.cost(data), self.covariance.solve(data)
        ends = np.cumsum([fixed.columns.shape[1], *(each.columns.shape[1] for each in active)])
        leverages = np.split(self.covariance.leverages(), ends)[1:-1]
        scattered = any(each.variances.any() for each in active)
        precisions = self.covariance.precisions() if scattered else np.zeros(len(data))
        self._allowed = np.array([t * each.variances @ precisions for t, each in pairs])
        self._allowed = np.maximum(self._allowed + [part.sum() for part in leverages], 1e-12)
        """t tr(C^-1 K): the degrees of freedom that each component may explain."""
        parts = np.reshape([t * each.times(solved) for t, each in pairs], (len(pairs), len(data)))
        self._used = np.maximum(parts @ solved, 1e-300)
        """t r.C^-1 K C^-1 r: those that it does explain. At the maximum the two are equal."""
        self._information = parts @ self.covariance.solve(parts).T

    def fixed_point(self) -> np.ndarray:
        return self._scaled(np.clip(self._used / self._allowed, 1e-4, 1e4))

    def newton(self) -> np.ndarray:
        # The relative change is bounded below, which makes the step a non-negative least-squares problem.
        least, sizes = 0.02, np.sqrt(np.abs(np.diag(self._information)) + 1e-12)
        squares, axes = np.linalg.eigh(self._information / np.outer(sizes, sizes))
        root = np.sqrt(np.maximum(squares, 0) + 1e-4)[:, None] * axes.T
        target = np.linalg.solve(root.T, (self._used - self._allowed) / sizes) + root @ sizes * (1 - least)
        factors = np.minimum(least + nnls(root, target)[0] / sizes, 1 / least)
        return self._scaled(factors * (self._allowed * factors > NEGLIGIBLE * (factors < 1)))

    def gains(self) -> np.ndarray:
        """Return what each component adds to the log evidence, as if its directions were equally strong."""
        share, gains = np.clip(np.diag(self._information) / self._used, 1e-6, 1 - 1e-9), 0 * self.weights
        gains[self._active] = (self._used / (1 - share) + self._allowed * np.log1p(-share) / share) / 2
        return gains

    def _scaled(self, factors: np.ndarray) -> np.ndarray:
        weights = self.weights.copy()
        weights[self._active] *= factors
        return weights


class Spectra:
    """These are diagonal covariances, given as rows of variances, whose costs are found all at once."""

    def __init__(self, variances: np.ndarray) -> None:
        self.variances = variances
        self._precisions, self._volumes = 1 / variances, np.log(variances).sum(axis=1)

    def costs(self, data: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """Return the cost of the data under each covariance, plus that of `columns` if they are given."""
        costs = self._precisions @ data**2 + self._volumes
        if columns is not None and columns.shape[1]:
            weighted = self._precisions[:, None] * columns.T
            grams, products = weighted @ columns + np.eye(columns.shape[1]), weighted @ data
            explained = np.sum(products * np.linalg.solve(grams, products[..., None])[..., 0], axis=1)
            costs += np.linalg.slogdet(grams)[1] - explained
        return costs / 2
