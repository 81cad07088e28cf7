"""The Gaussian evidence of many frames at once, and the variances that maximise it.

Frames are taken as normal with the covariance C = diag(floor) + sum_k K_k o (E_k S_k E_k^T), where o
multiplies entry by entry. K is a term's covariance of the channels, E says how much of each field a channel
sees, and S is the fields' small covariance, which is estimated. Nothing here communicates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from fem_dot.geometry.distribute import bisect

GROUP = 450
"""More channels than this are cut into compact groups, whose evidences are added as if independent."""
MOST_STEPS = 50
SETTLED = 0.2
"""A step that gains less log evidence than this, for each group, is the last."""
MOST_FRAMES = 400
"""So many frames, evenly spread, stand for a longer recording."""


@dataclass(frozen=True, eq=False)
class Term:
    """A term has K = columns columns^T + diag(scatter^2), and the loadings E."""

    name: str
    loadings: np.ndarray
    columns: np.ndarray | None = None
    scatter: np.ndarray | None = None

    def kernel(self, rows: np.ndarray | slice) -> np.ndarray:
        """Return K for some channels, or only its diagonal if it has nothing else."""
        if self.columns is None:
            assert self.scatter is not None
            return self.scatter[rows] ** 2
        columns = self.columns[rows]
        kernel = columns @ columns.T
        if self.scatter is not None:
            kernel[np.diag_indices_from(kernel)] += self.scatter[rows] ** 2
        return kernel


type Variances = dict[Term, np.ndarray]
"""This holds S for each term that is in use."""


def add_term(covariance: np.ndarray, kernel: np.ndarray, loadings: np.ndarray, variance: np.ndarray) -> None:
    """Add K o (E S E^T) to a covariance."""
    if kernel.ndim == 1:
        covariance[np.diag_indices_from(covariance)] += kernel * np.sum(
            loadings @ variance * loadings, axis=1
        )
    elif loadings.shape[1] == 1 and (loadings == 1).all():
        covariance += variance[0, 0] * kernel
    else:
        covariance += kernel * (loadings @ variance @ loadings.T)


def inverse_and_volume(covariance: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the inverse and the log determinant of a covariance, which is overwritten."""
    # The factor outweighs the rounding of terms that are far above the noise.
    covariance[np.diag_indices_from(covariance)] *= 1 + 1e-11
    factor = scipy.linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
    volume = 2 * float(np.log(np.diag(factor)).sum())
    lower = scipy.linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse = lower + lower.T
    inverse[np.diag_indices_from(inverse)] /= 2
    return inverse, volume


class Evidence:
    """This is the evidence of some frames. `places` has a row for each channel, by which they are grouped."""

    def __init__(self, frames: np.ndarray, floor: np.ndarray, places: np.ndarray) -> None:
        self.frames = frames[np.unique(np.linspace(0, len(frames) - 1, MOST_FRAMES).round().astype(int))]
        self.floor, self.groups = floor, bisect(places, -(-len(places) // GROUP))
        self.count = min(len(self.frames), 10.0)
        """The frames are worth this many independent ones."""
        self.held: Variances = {}
        """These terms are part of the covariance, and are not estimated."""
        self._kernels: dict[Term, list[np.ndarray]] = {}

    def kernels(self, term: Term) -> list[np.ndarray]:
        """Return a term's K in each group."""
        if term not in self._kernels:
            self._kernels[term] = [term.kernel(rows) for rows in self.groups]
        return self._kernels[term]

    def guess(self, term: Term, noise: np.ndarray, share: float) -> np.ndarray:
        """Return the S with which a term has this share of the frames' energy, in the norm of the noise."""
        sizes = np.zeros(len(noise))
        for rows, kernel in zip(self.groups, self.kernels(term), strict=True):
            sizes[rows] = kernel if kernel.ndim == 1 else np.diag(kernel)
        energy = max(np.mean(self.frames**2, axis=0) @ noise**-2, len(noise))
        return np.diag(share * energy / np.maximum(sizes / noise**2 @ term.loadings**2, 1e-300))

    def maximise(self, start: Variances, steps: int = MOST_STEPS) -> "Point":
        """Climb from a start by MacKay's fixed point, or by its cautious half where that overshoots."""
        point = Point(self, start)
        for _ in range(steps):
            after = Point(self, point.improved(bold=True))
            if not after.cost < point.cost:
                after = Point(self, point.improved(bold=False))
            gain, point = self.count * (point.cost - after.cost), after
            if gain < SETTLED * len(self.groups):
                break
        return point


class Point:
    """This is the evidence at some variances. Its `cost` is minus the log evidence of one frame."""

    def __init__(self, evidence: Evidence, variances: Variances) -> None:
        self.variances, self._evidence, self.cost = variances, evidence, 0.0
        self._inverses, self.duals = [], np.empty_like(evidence.frames)
        """The duals are C^-1 times each frame."""
        for number, rows in enumerate(evidence.groups):
            covariance = np.diag(evidence.floor[rows])
            for term, variance in (variances | evidence.held).items():
                add_term(covariance, evidence.kernels(term)[number], term.loadings[rows], variance)
            inverse, volume = inverse_and_volume(covariance)
            self._inverses.append(inverse)
            self.duals[:, rows] = evidence.frames[:, rows] @ inverse
            self.cost += volume / 2
        self.cost += float(np.sum(self.duals * evidence.frames)) / (2 * len(self.duals))

    def precisions(self) -> np.ndarray:
        """Return the diagonal of C^-1."""
        diagonal = np.empty(self.duals.shape[1])
        for rows, inverse in zip(self._evidence.groups, self._inverses, strict=True):
            diagonal[rows] = np.diag(inverse)
        return diagonal

    def explained(self, terms: Sequence[Term]) -> np.ndarray:
        """Return the part of each frame that these terms explain."""
        part = np.zeros_like(self.duals)
        for number, rows in enumerate(self._evidence.groups):
            covariance = np.zeros((len(rows),) * 2)
            for term in terms:
                add_term(
                    covariance,
                    self._evidence.kernels(term)[number],
                    term.loadings[rows],
                    self.variances[term],
                )
            part[:, rows] = self.duals[:, rows] @ covariance
        return part

    def independent_frames(self) -> float:
        """Return how many independent frames these are worth, from how alike they are once whitened.

        Smoothing, a common baseline and slow changes all make frames repeat each other.
        """
        products, (count, channels) = self.duals @ self._evidence.frames.T, self.duals.shape
        if not np.trace(products) > 0:
            return 1.0
        # Even independent frames are alike by chance, the more so the fewer the channels.
        repetition = np.sum(products**2) / np.trace(products) ** 2 - 1 / channels
        return float(1 / np.clip(repetition, 1 / count, 1))

    def improved(self, *, bold: bool) -> Variances:
        """Return the variances after a step.

        The cautious step never loses evidence, and the bold one is two.
        """
        better = {}
        for term, (allowed, used) in self._moments.items():
            root = _power(self.variances[term], 0.5)
            allowed, used = root @ allowed @ root, root @ used @ root
            if np.trace(allowed) < 1e-3 and np.trace(used) < np.trace(allowed):
                continue  # It explains nothing, and would go on shrinking.
            # This solves X allowed X = used, which for one field is X = sqrt(used / allowed).
            half, back = _power(allowed, 0.5), _power(allowed, -0.5)
            squares, axes = np.linalg.eigh(back @ _power(half @ used @ half, 0.5) @ back)
            factor = (axes * np.clip(squares, 0.1, 10) ** (1 + bold)) @ axes.T
            better[term] = root @ factor @ root
        return better

    @cached_property
    def _moments(self) -> dict[Term, np.ndarray]:
        """These are the slopes by each S of ln det C and of minus the misfit, which must balance."""
        moments = {term: np.zeros((2, *variance.shape)) for term, variance in self.variances.items()}
        for number, (rows, inverse) in enumerate(zip(self._evidence.groups, self._inverses, strict=True)):
            duals = self.duals[:, rows]
            for side, matrix in enumerate((inverse, duals.T @ duals / len(duals))):
                for term, moment in moments.items():
                    kernel, loadings = self._evidence.kernels(term)[number], term.loadings[rows]
                    if kernel.ndim == 1:
                        moment[side] += loadings.T * (kernel * np.diag(matrix)) @ loadings
                    elif loadings.shape[1] == 1 and (loadings == 1).all():
                        moment[side] += np.vdot(kernel, matrix)
                    else:
                        moment[side] += loadings.T @ (kernel * matrix) @ loadings
        return moments


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    """Return a power of a small covariance, whose weakest direction is kept within reach of its strongest."""
    squares, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(squares, max(1e-12 * squares.max(), 1e-150)) ** power) @ axes.T
