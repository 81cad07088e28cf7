"""The Gaussian likelihood of many frames at once, for the maximiser in `inference/evidence.py`.

Frames are taken as normal with the covariance C = diag(floor) + sum_k K_k o (E_k S_k E_k^T), where o
multiplies entry by entry. K is a term's covariance of the channels, E says how much of each field a channel
sees, and S is the fields' small covariance. The maximiser's weights are the variances along the principal
axes of each S and along the diagonals between them, through which the axes turn.

The channels are cut into independent groups, which are dealt out to the ranks. All ranks get the same sums,
so they take the same steps, and whatever evaluates the likelihood is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, combinations_with_replacement, pairwise

import numpy as np
from mpi4py import MPI
from scipy.linalg import lapack

from fem_dot.algebra.tiles import Tiles, mirrored
from fem_dot.geometry.distribute import bisect
from fem_dot.inference import evidence
from fem_dot.instruments.errors.base import PERCENT, TYPICAL
from fem_dot.runtime.parallel import agreed, total

GROUP = 450
"""Channels beyond this number are cut into compact groups, which are taken as independent."""
MIXTURES = 8
"""The number of mixtures of the frames that give the curvature for Newton's method."""
MOST_FRAMES = 400
"""The most frames that are used of a recording, evenly spread."""


@dataclass(frozen=True, eq=False)
class Term:
    """A term of the covariance, with K = columns columns^T + diag(scatter^2) and the loadings E."""

    name: str
    loadings: np.ndarray
    columns: Tiles | None = None
    scatter: np.ndarray | None = None
    typical: float | None = None
    """The usual amplitude. Without one, it is that which changes the readings by a typical percentage."""

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The diagonal of K."""
        squares = np.zeros(len(self.loadings)) if self.columns is None else self.columns.squares()
        return squares if self.scatter is None else squares + self.scatter**2

    def kernel(self, rows: np.ndarray) -> np.ndarray:
        """Return K for some channels."""
        kernel = np.zeros((len(rows),) * 2)
        if self.columns is not None:
            self.columns.on_rows(rows).add_gram(kernel)
        np.fill_diagonal(kernel, self.diagonal[rows])
        return mirrored(kernel)


type Variances = dict[Term, np.ndarray]
"""S for each term that is in use."""


def inverse_and_volume(covariance: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the inverse and the log determinant of a covariance, in place of its lower triangle."""
    # The factor outweighs the rounding of terms that are far above the noise.
    covariance[np.diag_indices_from(covariance)] *= 1 + 1e-11
    factor, failed = lapack.dpotrf(covariance.T, clean=False, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the covariance of the channels is not positive definite")
    volume = 2 * float(np.log(np.diag(factor)).sum())
    return mirrored(lapack.dpotri(factor, overwrite_c=True)[0].T), volume


class Group:
    """Some channels, sorted by kind. Nothing here communicates.

    Channels of one kind see the fields alike, so between two kinds E S E^T is one number. There the terms' K
    are stacked, and a sum over them is one product of matrices.
    """

    def __init__(self, rows: np.ndarray, kinds: np.ndarray) -> None:
        self.rows = rows[np.argsort(kinds[rows], kind="stable")]
        self.kinds, self._count = kinds[self.rows], kinds.max() + 1
        spans = [slice(*ends) for ends in pairwise(np.searchsorted(self.kinds, np.arange(self._count + 1)))]
        pairs = combinations_with_replacement(np.unique(self.kinds).tolist(), 2)
        self._blocks: list[tuple[int, int, slice, slice]] = [(a, b, spans[a], spans[b]) for b, a in pairs]
        self._stacks: list[np.ndarray] = [
            np.zeros((0, a.stop - a.start, b.stop - b.start)) for *_, a, b in self._blocks
        ]

    def include(self, terms: Sequence[Term]) -> None:
        """Stack the K of further terms."""
        kernels = [term.kernel(self.rows) for term in terms]
        self._stacks = [
            np.concatenate([stack, [kernel[a, b] for kernel in kernels]])
            for stack, (*_, a, b) in zip(self._stacks, self._blocks, strict=True)
        ]

    def summed(self, factors: np.ndarray) -> np.ndarray:
        """Return the lower triangle of the terms' sum, with `factors` of shape (terms, kinds, kinds)."""
        whole = np.zeros((len(self.rows),) * 2)
        for stack, (a, b, rows, columns) in zip(self._stacks, self._blocks, strict=True):
            whole[rows, columns] = np.tensordot(factors.T[a, b], stack, 1)
        return whole

    def traces(self, *matrices: np.ndarray) -> np.ndarray:
        """Return the trace of each K times each symmetric matrix, as (kinds, kinds, matrices, terms)."""
        traces = np.zeros((self._count, self._count, len(matrices), len(self._stacks[0])))
        for stack, (a, b, rows, columns) in zip(self._stacks, self._blocks, strict=True):
            flat = stack.reshape(len(stack), -1)
            traces[a, b] = traces[b, a] = [flat @ matrix[rows, columns].ravel() for matrix in matrices]
        return traces

    def products(self, vectors: np.ndarray) -> np.ndarray:
        """Return each K times each kind's part of each row, as (kinds, terms, vectors, channels)."""
        products = np.zeros((self._count, len(self._stacks[0]), *vectors.shape))
        for stack, (a, b, rows, columns) in zip(self._stacks, self._blocks, strict=True):
            products[a][..., columns] = vectors[:, rows] @ stack
            if a != b:
                products[b][..., rows] = vectors[:, columns] @ stack.swapaxes(1, 2)
        return products


class Evidence:
    """The marginal likelihood of some frames.

    `places` has a row for each channel, to group them by. Channels with equal rows of `loadings` must have
    equal ones in every term.
    """

    def __init__(
        self, comm: MPI.Comm, frames: np.ndarray, floor: np.ndarray, places: np.ndarray, loadings: np.ndarray
    ) -> None:
        self.frames = frames[np.unique(np.linspace(0, len(frames) - 1, MOST_FRAMES).round().astype(int))]
        self.comm, self.floor, groups = comm, floor, bisect(places, -(-len(places) // GROUP))
        _, self.examples, kinds = np.unique(loadings, axis=0, return_index=True, return_inverse=True)
        self.groups = [Group(rows, kinds) for rows in groups[comm.rank :: comm.size]]
        """This rank's groups."""
        self._settled = evidence.SETTLED * len(groups)
        white = self.frames / np.sqrt(floor)
        # Each principal component goes into one mixture, so the strongest do not meet.
        components = np.linalg.eigh(white @ white.T)[1].T[::-1] / np.sqrt(len(white))
        self.mixing = np.array(
            [components[k::MIXTURES].sum(axis=0) for k in range(min(MIXTURES, len(white)))]
        )
        self.count = min(len(self.frames), 10.0)
        """The effective number of independent frames."""
        self.terms: list[Term] = []
        """The terms that the groups have stacked."""

    def factors(self, variances: Variances) -> np.ndarray:
        """Return E S E^T between the kinds of channel for each of `terms`, which gains any new ones."""
        if new := [term for term in variances if term not in self.terms]:
            self.terms += new
            for group in self.groups:
                group.include(new)
        factors = np.zeros((len(self.terms), len(self.examples), len(self.examples)))
        for term, variance in variances.items():
            loadings = term.loadings[self.examples]
            factors[self.terms.index(term)] = loadings @ variance @ loadings.T
        return factors

    def sizes(self, term: Term, noise: np.ndarray) -> np.ndarray:
        """Return the energy, in the norm of the noise, of a unit variance of each of a term's fields."""
        return np.maximum(term.diagonal / noise**2 @ term.loadings**2, 1e-200)

    def guess(self, term: Term, noise: np.ndarray, share: float) -> np.ndarray:
        """Return the S with which a term has this share of the frames' energy, in the norm of the noise."""
        energy = max(np.mean(self.frames**2, axis=0) @ noise**-2, len(noise))
        return np.diag(share * energy / self.sizes(term, noise))

    def joined(self, parts: Sequence[np.ndarray], *shape: int) -> np.ndarray:
        """Return an array of shape (*shape, channels) on every rank, from its part in each group."""
        whole = np.zeros((*shape, len(self.floor)))
        for group, part in zip(self.groups, parts, strict=True):
            whole[..., group.rows] = part
        return total(self.comm, whole)

    def maximise(self, start: Variances, held: Variances) -> "Point":
        """Maximise the marginal likelihood from a start, beside terms that are `held` as they are."""
        return evidence.climb(self.point(start, held), near=False, settled=self._settled)

    def point(self, variances: Variances, held: Variances) -> "Point":
        """Return the point at some variances, with equal weights along each one's axes and diagonals."""
        axes, weights, typical, ones = {}, [], [], np.ones(len(self.floor))
        for term, variance in variances.items():
            # In these units each field changes the readings by 1, in the root mean square.
            units = np.sqrt(len(ones) / self.sizes(term, ones))
            squares, own = np.linalg.eigh(variance / np.outer(units, units))
            own = (own * np.sqrt(np.maximum(squares, 1e-10 * squares[-1]))).T
            turns = [
                (one + sign * other) / np.sqrt(2) for one, other in combinations(own, 2) for sign in (1, -1)
            ]
            lengths = np.linalg.norm(fan := np.vstack([own, *turns]), axis=1)
            axes[term] = units * fan / lengths[:, None]
            weights += list(lengths**2 / len(own))
            usual = TYPICAL["%"] * PERCENT if term.typical is None else term.typical / units[0]
            typical += [usual**2] * len(fan)
        return Point(np.array(typical), np.array(weights), self, axes, held)


class Covariance:
    """C at some variances, factorised in each group."""

    def __init__(self, given: Evidence, variances: Variances) -> None:
        self.inverses, self._given, self._volume = [], given, 0.0
        with agreed(given.comm):
            factors = given.factors(variances)
            for group in given.groups:
                covariance = group.summed(factors)
                covariance[np.diag_indices_from(covariance)] += given.floor[group.rows]
                inverse, volume = inverse_and_volume(covariance)
                self.inverses.append(inverse)
                self._volume += volume

    def solve(self, frames: np.ndarray) -> list[np.ndarray]:
        """Return C^-1 times each frame, in each of this rank's groups."""
        pairs = zip(self._given.groups, self.inverses, strict=True)
        return [frames.take(group.rows, axis=1) @ inverse for group, inverse in pairs]

    def cost(self, frames: np.ndarray, duals: list[np.ndarray] | None = None) -> float:
        """Return minus the log likelihood of a frame, as a mean over these."""
        pairs = zip(self._given.groups, duals or self.solve(frames), strict=True)
        misfit = sum(np.vdot(each, frames.take(group.rows, axis=1)) for group, each in pairs)
        return float(total(self._given.comm, self._volume + misfit / len(frames))) / 2

    def precisions(self) -> np.ndarray:
        """Return the diagonal of C^-1."""
        return self._given.joined([np.diag(inverse) for inverse in self.inverses])

    def independent_frames(self, frames: np.ndarray) -> float:
        """Return the effective number of independent frames, from how alike they are once whitened.

        Smoothing, a common baseline and slow changes all make frames repeat each other.
        """
        count, channels = frames.shape
        products = self._given.joined(self.solve(frames), count) @ frames.T
        if not np.trace(products) > 0:
            return 1.0
        # Even independent frames are alike by chance, the more so the fewer the channels.
        repetition = np.sum(products**2) / np.trace(products) ** 2 - 1 / channels
        return float(1 / np.clip(repetition, 1 / count, 1))


@dataclass
class Point(evidence.Point):
    """The frames' likelihood where each term's S is sum t v v^T, over the rows v of its `axes`."""

    given: Evidence
    axes: dict[Term, np.ndarray]
    held: Variances

    def likelihood(self) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        given, ends = self.given, np.cumsum([len(each) for each in self.axes.values()], dtype=int)
        self.spans = {
            term: slice(end - len(v), end) for (term, v), end in zip(self.axes.items(), ends, strict=True)
        }
        self.variances = self._variances(self.weights) | self.held
        self.covariance = Covariance(given, self.variances)
        self.duals, count = self.covariance.solve(given.frames), len(self.weights)
        # Each weight's term, and how much of its axis each kind of channel sees.
        terms, seen = np.zeros(count, int), np.zeros((count, len(given.examples)))
        for term, axes in self.axes.items():
            terms[self.spans[term]] = given.terms.index(term)
            seen[self.spans[term]] = axes @ term.loadings[given.examples].T
        moments, information = np.zeros((2, count)), np.zeros((count, count))
        for group, inverse, duals in zip(given.groups, self.covariance.inverses, self.duals, strict=True):
            traces = group.traces(inverse, duals.T @ duals)
            moments += np.einsum("wa,absw,wb->sw", seen, traces.take(terms, axis=3), seen)
            mixed = given.mixing @ duals
            parts = np.einsum("wa,awmc->wmc", seen, group.products(mixed).take(terms, axis=1))
            parts *= seen.take(group.kinds, axis=1)[:, None]
            flat = parts.reshape(count, mixed.size)
            information += flat @ (parts.reshape(-1, len(inverse)) @ inverse).reshape(flat.shape).T
        moments, information = total(given.comm, moments), total(given.comm, information)
        allowed, used = given.count * self.weights * moments / [[1], [len(given.frames)]]
        information *= given.count * np.outer(self.weights, self.weights)
        return given.count * self.covariance.cost(given.frames, self.duals), allowed, used, information

    def at(self, factors: np.ndarray) -> "Point":
        return self.given.point(self._variances(self.weights * factors), self.held)

    def _variances(self, weights: np.ndarray) -> Variances:
        return {term: axes.T * weights[self.spans[term]] @ axes for term, axes in self.axes.items()}

    def explained(self, terms: Sequence[Term]) -> np.ndarray:
        """Return the part of each frame that these terms explain."""
        given = self.given
        factors = given.factors({term: self.variances[term] for term in terms})
        pairs = zip(given.groups, self.duals, strict=True)
        return given.joined(
            [duals @ mirrored(group.summed(factors)) for group, duals in pairs], len(given.frames)
        )
