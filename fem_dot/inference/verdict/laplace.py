"""The posterior within one hypothesis: how sure each of its inclusions is, by Laplace's approximation.

An inclusion is free to strengthen, swell, move and bend. Beside it there may be a diffuse change, or
inclusions that were not found, each as strong as the data allow.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc, logsumexp, softmax

from fem_dot.algebra.dense import principal_axes, symmetric_power
from fem_dot.geometry.graph import BALL
from fem_dot.inference import columns
from fem_dot.inference.evidence import SIGNIFICANT, Spectra
from fem_dot.inference.priors.base import ANOTHER, Image, Task, count_cost, size_cost
from fem_dot.inference.priors.modes import modes
from fem_dot.inference.priors.shapes.family import RADIUS, RADIUS_SPREAD
from fem_dot.inference.verdict.segmentation import Segment, segments
from fem_dot.runtime.parallel import largest, total

# Prior deviations of an inclusion's ln |x| and of its ln size, about those that are drawn.
SPREAD = 0.5
# The mesh places a border to about this share of its node spacing.
BORDER_PRECISION = 0.2
# An inclusion is in its place if it is within its own size, or this share of the body's length.
SAME_PLACE = 0.12
# The energies, as shares of the whole signal's, that inclusions which were not found may have.
HIDDEN = np.append(0, np.geomspace(1e-3, 1, 7))


@dataclass(frozen=True)
class Belief:
    """The posterior of one segment under one hypothesis."""

    segment: Segment
    probability: float
    needed: bool
    """Whether the fit is clearly worse without it, so that it or some other change must be there."""
    shifts: np.ndarray
    """The variance of each coordinate of its centre."""
    variances: np.ndarray
    """The variances of its ln |x| and of its ln size."""


class LocalPosterior:
    """The Gaussian posterior of the modes of an image's inclusions. Every method is collective."""

    def __init__(self, task: Task, image: Image) -> None:
        misfit, self._image, self._box = image.misfit, image, task.box(image.misfit)
        self._unknowns, self._likelihood = misfit.unknowns, misfit.likelihood
        self.segments = segments(misfit.unknowns, image.x)
        solution, self._residual = misfit.evaluate(image.x)
        jacobian, size = misfit.jacobian(solution), len(self._residual)
        self._residual_covariance = self._likelihood.residual_model.likeliest(self._residual)
        self._white = self._residual_covariance.whiten(np.eye(size)).T
        self._modes = [
            self._modes_of(each, x) for each, x in zip(self.segments, self._territories(), strict=True)
        ]
        effects = [changes.T @ jacobian[rows] for rows, changes in self._modes]
        self._effects = total(self._unknowns.comm, np.vstack([np.zeros((0, size)), *effects])).T
        self._owners = np.repeat(np.arange(len(self.segments)), [len(each) for each in effects])
        self._hidden = np.diag(self._likelihood.spectrum) * (
            self._likelihood.scattered @ self._likelihood.scattered
        )
        self._weights, self._covariances = self._mixture()
        self.beliefs = [self._belief(number, jacobian) for number in range(len(self.segments))]
        self.variances = self._variances(jacobian)
        """The posterior variance of each unknown."""
        self.seen = 1 - self._unseen(columns.whitened_norms(jacobian, self._white))[1]
        """The share of its prior variance that the data take from a small inclusion at each node."""

    def draw(self, random: np.random.Generator) -> np.ndarray:
        """Draw x. It is linear in the modes, but a border that moves neither overshoots nor changes sign."""
        covariance = self._covariances[random.choice(len(HIDDEN), p=self._weights)]
        steps, x = (
            symmetric_power(covariance, 0.5) @ random.standard_normal(len(covariance)),
            self._image.x.copy(),
        )
        for number, (rows, changes) in enumerate(self._modes):
            own, reach = steps[self._owners == number], np.sort([0, self.segments[number].contrast])
            before = x[rows]
            moved = np.clip(
                before + changes[:, 1:] @ own[1:], np.minimum(before, reach[0]), np.maximum(before, reach[1])
            )
            x[rows] = moved * np.exp(SPREAD * own[0])
        return x

    def _mixture(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the probability of each energy of hidden inclusions, and the modes' covariance beside it."""
        squares, axes = np.linalg.eigh(self._white.T @ self._hidden @ self._white)
        effects, data = (axes.T @ self._white.T @ each for each in (self._effects, self._residual))
        distortions = self._likelihood.distortions
        biases = (
            effects[:, :0]
            if distortions is None
            else axes.T @ self._white.T @ self._likelihood.basis @ distortions
        )
        spectra = Spectra(1 + np.outer(HIDDEN, np.maximum(squares, 0)))
        prior = np.where(HIDDEN > 0, ANOTHER / (len(HIDDEN) - 1), 1 - ANOTHER)
        weights, covariances = softmax(np.log(prior) - spectra.costs(data, effects)), []
        for precisions in spectra.precisions:
            weighted = effects.T * precisions
            covariance = np.linalg.inv(np.eye(len(weighted)) + weighted @ effects)
            shifts = covariance @ weighted @ biases
            covariances.append(covariance + shifts @ shifts.T)
        return weights, np.array(covariances)

    def _belief(self, number: int, jacobian: np.ndarray) -> Belief:
        segment, unknowns, dim = self.segments[number], self._unknowns, self._unknowns.graph.dim
        mass = unknowns.graph.mass[segment.nodes[: unknowns.layout.owned]]
        volume, squares = total(unknowns.comm, np.array([mass.sum(), mass @ mass]))
        blur = BORDER_PRECISION * (squares / volume) ** (1 / dim)
        # The bends move the centre and change the size too, so those are read off the modes' own moments.
        rows, changes = self._modes[number]
        points = unknowns.graph.coordinates[rows // len(unknowns.names)] - segment.centre
        moments = (unknowns.mass[rows, None] * np.column_stack([np.ones(len(rows)), points])).T @ changes
        moments = total(unknowns.comm, moments)
        readings = np.vstack([np.eye(1, moments.shape[1]) * SPREAD, moments * SPREAD / moments[0, 0]])
        readings[1, 0] = 0
        readings[1] /= dim
        own = np.ix_(range(len(HIDDEN)), self._owners == number, self._owners == number)
        variances = np.einsum("ri,hij,rj->hr", readings, self._covariances[own], readings)
        shifts = variances[:, 2:] + (blur / 3) ** 2
        # One that the data let wander out of its outline is not known to be there.
        place, counts = max(segment.size / 2, SAME_PLACE * unknowns.length), freedom(shifts)
        placed = self._weights @ gammainc(counts / 2, place**2 * counts / shifts.sum(axis=1) / 2)
        # The strength makes up for only a part of the volume that a misplaced border adds.
        border = (2 * blur / segment.size) ** 2 * np.array([dim - 1, 1])
        probability, needed = self._probability(number, jacobian)
        return Belief(
            segment,
            probability * placed,
            needed,
            self._weights @ shifts,
            self._weights @ variances[:, :2] + border,
        )

    def _probability(self, number: int, jacobian: np.ndarray) -> tuple[float, bool]:
        """Weigh a segment against the image without it, and against an inclusion somewhere else."""
        segment, unknowns, own = self.segments[number], self._unknowns, self._owners == number
        others, comm, count = self._effects[:, ~own], unknowns.comm, len(unknowns.names)
        data = self._residual + self._effects[:, own][:, 0] / SPREAD
        price = count_cost(len(self.segments), 2 * count) - count_cost(len(self.segments) - 1, 2 * count)
        odd = np.log(segment.size / 2 / RADIUS / unknowns.length) ** 2 / (2 * RADIUS_SPREAD**2)
        price += float(size_cost(segment.size / 2 / unknowns.length))
        here, without = -self._cost(self._residual, self._effects) - price - odd, -self._cost(data, others)

        # A point of about the same strength is tried at every node, in every coefficient.
        norms, precision = self._norms_beyond(others, jacobian)
        products, visible = (
            columns.products(jacobian, precision @ data),
            segment.strength * norms / unknowns.mass,
        )
        logarithms = (products / norms) ** 2 / (1 + visible**-2) / 2 - np.log1p(visible**2) / 2
        logarithms += np.log(unknowns.mass / unknowns.volume / count)
        logarithms[np.where(products > 0, self._box[1], self._box[0]) == 0] = -np.inf
        gain = float(data @ precision @ data - self._residual @ precision @ self._residual) / 2
        logarithms += -self._cost(self._residual, others) - gain - price
        ways = np.linalg.norm(unknowns.graph.coordinates[: unknowns.layout.owned] - segment.centre, axis=1)
        alike = (np.arange(len(products)) % count == unknowns.names.index(segment.name)) & (
            products * segment.contrast > 0
        )
        alike &= np.repeat(ways < max(segment.size, SAME_PLACE * unknowns.length), count)
        top = max(largest(comm, logarithms), here, without)
        far, near = total(comm, np.bincount(alike, np.exp(logarithms - top), 2).astype(float))
        mine = max(near, np.exp(here - top))
        return float(mine / (mine + far + np.exp(without - top))), gain > 2 * SIGNIFICANT

    def _cost(self, data: np.ndarray, effects: np.ndarray) -> float:
        """Return minus the log marginal likelihood under these modes and a diffuse change of any strength."""
        noise = self._residual_covariance.deviations.min()
        axes, lengths = principal_axes(effects / noise)
        white = (np.eye(len(data)) - (axes * (1 - 1 / np.hypot(1, lengths))) @ axes.T) / noise
        costs = []
        for covariance in (self._hidden, *self._likelihood.textures):
            squares, turns = np.linalg.eigh(white @ covariance @ white)
            spectra = Spectra(1 + np.outer(np.geomspace(1e-8, 1e2, 41), np.maximum(squares, 0)))
            costs += spectra.costs(data @ white @ turns).tolist()
        return float(np.log1p(lengths**2).sum() / 2 - logsumexp(-np.array(costs)))

    def _variances(self, jacobian: np.ndarray) -> np.ndarray:
        """Return the variances of the inclusions and the field, plus that of a small one that could hide."""
        prior, unseen = self._unseen(self._norms_beyond(self._effects, jacobian)[0])
        variances, covariance = prior**2 * unseen, np.tensordot(self._weights, self._covariances, 1)
        if self._image.field is not None:
            variances = np.maximum(variances, self._image.field.variances)
        for number, (rows, changes) in enumerate(self._modes):
            own = self._owners == number
            # However uncertain a border is, it cannot change a node by more than the contrast.
            moved = np.sum(changes @ covariance[np.ix_(own, own)] * changes, axis=1)
            variances[rows] += np.minimum(moved, self.segments[number].contrast ** 2)
        return variances

    def _unseen(self, norms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the prior deviation of a small inclusion at each node, and the variance's share left."""
        unknowns, dim = self._unknowns, self._unknowns.graph.dim
        prior = np.minimum(SPREAD * np.maximum(-self._box[0], self._box[1]), 1)
        volume = BALL[dim] * (RADIUS * unknowns.length) ** dim
        return prior, 1 / (1 + (prior * volume * norms / unknowns.mass) ** 2)

    def _territories(self) -> list[np.ndarray]:
        """Return x at the local nodes of each segment and of its fringe."""
        fields, points = self._unknowns.split(self._image.x), self._unknowns.graph.coordinates
        ways = [
            np.linalg.norm(points - each.centre, axis=1) / each.size * ~each.nodes for each in self.segments
        ]
        territories = []
        for each, way in zip(self.segments, ways, strict=True):
            pairs = zip(self.segments, ways, strict=True)
            kin = [w for other, w in pairs if (other.name, other.label) == (each.name, each.label)]
            x = fields[each.name]
            territories.append(x * (x * each.contrast > 0) * (way <= np.minimum(np.min(kin, axis=0), 2)))
        return territories

    def _modes_of(self, segment: Segment, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return unknowns, and their change for a prior deviation of each mode."""
        nodes, changes = modes(self._unknowns, x)
        changes[:, :2] *= SPREAD
        return nodes * len(self._unknowns.names) + self._unknowns.names.index(segment.name), changes

    def _norms_beyond(self, effects: np.ndarray, jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns' norms beyond what these effects explain, and the inverse of that covariance."""
        axes, lengths = principal_axes(self._white.T @ effects)
        white = self._white - self._white @ (axes * (1 - 1 / np.hypot(1, lengths))) @ axes.T
        return columns.whitened_norms(jacobian, white), white @ white.T


def freedom(variances: np.ndarray) -> np.ndarray:
    """Return the degrees of freedom of the chi-squared variable nearest to a sum of unequal squares."""
    return variances.sum(axis=-1) ** 2 / np.sum(variances**2, axis=-1)
