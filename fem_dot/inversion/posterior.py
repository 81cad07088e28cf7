"""How sure an image is: the probability and the intervals of each inclusion, and the fields' deviations.

Whatever prior drew it, an inclusion is taken to be free to move, swell, stretch and strengthen. Laplace's
approximation in those few modes gives its intervals. Its probability weighs it against three rivals: noise,
a diffuse or many-part change, and an inclusion somewhere else.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import gammainc, gammaincinv, ndtri

from fem_dot.algebra.dense import principal_axes
from fem_dot.geometry.graph import BALL
from fem_dot.inversion import columns
from fem_dot.inversion.evidence import TIE
from fem_dot.inversion.priors.base import Image, Task
from fem_dot.inversion.priors.choice import Choice
from fem_dot.inversion.priors.shapes.family import PLACE_SPREAD, RADIUS
from fem_dot.inversion.segmentation import Segment, segments
from fem_dot.runtime.parallel import largest, total

COVERAGE = 0.9
# Prior deviations of an inclusion's ln |x| and of its ln size; its stretches get a third of that.
SPREAD = 0.5
# The mesh places a border to about this share of its node spacing.
BORDER_PRECISION = 0.2
# An inclusion is in its place if it is within its own size, or this share of the body's length.
SAME_PLACE = 0.12


@dataclass(frozen=True)
class Finding:
    """A finding is a segment with its probability and its 90 % intervals."""

    segment: Segment
    probability: float
    centre_radius: float
    size_range: tuple[float, float]
    value_range: tuple[float, float]
    needed: bool
    """Whether the data call for something in its stead, if not for it."""


@dataclass(frozen=True)
class Posterior:
    """Its arrays are vectors over the unknowns."""

    findings: list[Finding]
    std: np.ndarray
    seen: np.ndarray
    """The share of its prior variance that the data take from a small inclusion at each node."""
    ambiguous: bool
    weak: bool
    """Whether the data have too few directions to place the inclusions."""
    texture: float
    """The deviation of the background's texture, which the image leaves out."""
    textured: float
    """The part of the squared, whitened residual that the texture explains."""


def assess(task: Task, choice: Choice) -> Posterior:
    """Return the posterior about the chosen image. Collective."""
    image, unknowns = choice.image, choice.image.misfit.unknowns
    laplace = _Laplace(task, image, segments(unknowns, image.x))
    findings = [laplace.finding(number) for number in range(len(laplace.segments))]
    ambiguous = image.tied or any(each.needed and each.probability < COVERAGE for each in findings)
    places = _places([each.segment for each in findings if each.needed]) + (not laplace.explanation.complete)
    weak = choice.detected and not image.misfit.likelihood.can_place(max(places, 1))
    if weak or choice.diffuse:
        # More inclusions in other places would fit as well, and are together no less likely.
        findings, ambiguous = [replace(each, probability=0.49 * each.probability) for each in findings], True
    for name, x in choice.rivals.items():
        if choice.costs[name] - image.cost < TIE:
            ambiguous |= unknowns.change(x, image.x) > 0.9
    left, residual = laplace.explanation, image.misfit.evaluate(image.x)[1]
    textured = residual @ residual - np.sum((left.whiten(residual) * left.deviations.min()) ** 2)
    std, seen = laplace.deviations(), laplace.seen(findings)
    return Posterior(findings, std, seen, ambiguous, weak, left.texture, float(textured) * (left.texture > 0))


def _places(found: list[Segment]) -> int:
    """Count segments, but only once those that share a place in different coefficients."""
    return sum(
        all(np.linalg.norm(each.centre - other.centre) > other.size / 2 for other in found[:number])
        for number, each in enumerate(found)
    )


class _Laplace:
    """This is the Gaussian posterior of the inclusions' modes. Every method is collective."""

    def __init__(self, task: Task, image: Image, found: list[Segment]) -> None:
        misfit, self.segments, self._image = image.misfit, found, image
        self._unknowns, self._box, self._level = (
            misfit.unknowns,
            task.box(misfit),
            task.sampling.detection_level,
        )
        solution, self._residual = misfit.evaluate(image.x)
        self._jacobian, self._remainder = misfit.jacobian(solution), misfit.likelihood.remainder
        self.explanation = self._remainder.explain(self._residual)
        self._white = self.explanation.whiten(np.eye(len(self._residual))).T
        self._norms = columns.whitened_norms(self._jacobian, self._white)
        self._modes = [
            self._modes_of(each, owned) for each, owned in zip(found, self._territories(), strict=True)
        ]
        effects = [modes.T @ self._jacobian[rows] for rows, modes in self._modes]
        self._effects = total(
            self._unknowns.comm, np.vstack([np.zeros((0, len(self._residual))), *effects])
        ).T
        self._owners = np.repeat(np.arange(len(found)), [modes.shape[1] for _, modes in self._modes])
        white = self._white.T @ self._effects
        self._covariance = np.linalg.inv(np.eye(len(self._owners)) + white.T @ white)
        if (mimicry := misfit.likelihood.mimicry) is not None:
            biases = self._covariance @ white.T @ self._white.T @ misfit.likelihood.basis @ mimicry
            self._covariance += biases @ biases.T

    def finding(self, number: int) -> Finding:
        """Return the probability and the intervals of a segment."""
        segment, unknowns, dim = self.segments[number], self._unknowns, self._unknowns.graph.dim
        own = np.flatnonzero(self._owners == number)
        variances = np.diag(self._covariance)[own]
        mass = unknowns.graph.mass[segment.nodes[: unknowns.layout.owned]]
        volume, squares = total(unknowns.comm, np.array([mass.sum(), mass @ mass]))
        blur = BORDER_PRECISION * (squares / volume) ** (1 / dim)
        shifts = (PLACE_SPREAD * unknowns.length) ** 2 * variances[2 : 2 + dim] + (blur / 3) ** 2
        # A sum of unequal squares is close to a multiple of a chi-squared variable (Satterthwaite).
        count = shifts.sum() ** 2 / (shifts @ shifts)
        radius = np.sqrt(2 * gammaincinv(count / 2, COVERAGE) * shifts.sum() / count)
        # The strength makes up for only a part of the volume that a misplaced border adds.
        border = (2 * blur / segment.size) ** 2 * np.array([dim - 1, 1])
        spreads = np.sqrt(SPREAD**2 * variances[:2] + border)
        strengths, sizes = np.exp(np.outer(spreads, [-1, 1]) * ndtri((1 + COVERAGE) / 2))
        values = np.clip(
            segment.value * np.exp(segment.contrast * (strengths - 1)), *unknowns.bounds(segment.name)
        )
        probability, needed, reach = self._probability(number)
        if self._image.prior:
            # One that the data let wander out of its outline is not known to be there. Without a prior the
            # image is no mode of a posterior, and too faint a one would seem free to wander.
            place = max(segment.size / 2, SAME_PLACE * unknowns.length)
            probability *= float(gammainc(count / 2, place**2 * count / shifts.sum() / 2))
        return Finding(
            segment,
            probability,
            float(max(radius, reach)),
            tuple((segment.size * sizes).tolist()),
            tuple(np.sort(values).tolist()),
            needed,
        )

    def deviations(self) -> np.ndarray:
        """Return the posterior deviation of x.

        It is that of the inclusions at hand, plus that of a small one that could hide there.
        """
        prior, hidden = self._hidden(self._norms_beyond(self._effects)[0])
        variances = prior**2 * hidden + self.explanation.texture**2
        if self._image.variances is not None:
            return np.sqrt(np.maximum(variances, self._image.variances))
        for number, (rows, modes) in enumerate(self._modes):
            own = self._owners == number
            # However uncertain a border is, it cannot change a node by more than the contrast.
            moved = np.sum(modes @ self._covariance[np.ix_(own, own)] * modes, axis=1)
            variances[rows] += np.minimum(moved, self.segments[number].contrast ** 2)
        return np.sqrt(variances)

    def seen(self, findings: list[Finding]) -> np.ndarray:
        """Return how well each unknown is seen. An inclusion shields its inside, but is itself seen."""
        seen = 1 - self._hidden(self._norms)[1]
        for finding, (rows, _) in zip(findings, self._modes, strict=True):
            seen[rows] = np.maximum(seen[rows], finding.probability * (finding.probability >= 0.5))
        return seen

    def _hidden(self, norms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
            kin = [
                w
                for other, w in zip(self.segments, ways, strict=True)
                if (other.name, other.label) == (each.name, each.label)
            ]
            x = fields[each.name]
            territories.append(x * (x * each.contrast > 0) * (way <= np.minimum(np.min(kin, axis=0), 2)))
        return territories

    def _modes_of(self, segment: Segment, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return unknowns, and their change for a prior deviation of strength, size, centre and stretch."""
        unknowns, dim = self._unknowns, self._unknowns.graph.dim
        slopes = -unknowns.graph.gradients(x)
        nodes = np.flatnonzero(slopes.any(axis=1) | (x[: len(slopes)] != 0))
        slopes, offsets = slopes[nodes], unknowns.graph.coordinates[nodes] - segment.centre
        swelling = np.sum(slopes * offsets, axis=1)
        stretches = [
            (slopes[:, i] * offsets[:, j] + slopes[:, j] * offsets[:, i]) / 2 - (i == j) * swelling / dim
            for i, j in combinations_with_replacement(range(dim), 2)
        ]
        modes = [
            SPREAD * x[nodes],
            SPREAD * swelling,
            PLACE_SPREAD * unknowns.length * slopes,
            SPREAD / 3 * np.array(stretches).T,
        ]
        return nodes * len(unknowns.names) + unknowns.names.index(segment.name), np.column_stack(modes)

    def _norms_beyond(self, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns' norms beyond what these effects explain, and the inverse of that covariance."""
        axes, lengths = principal_axes(self._white.T @ effects)
        explained = self._white @ (axes * lengths / np.hypot(1, lengths))
        norms = np.sqrt(
            np.maximum(self._norms**2 - columns.whitened_norms(self._jacobian, explained) ** 2, 1e-300)
        )
        return norms, self._white @ self._white.T - explained @ explained.T

    def _probability(self, number: int) -> tuple[float, bool, float]:
        """Return a segment's probability, whether the data need something there, and how far it may be."""
        segment, unknowns, own = self.segments[number], self._unknowns, self._owners == number
        others, comm = self._effects[:, ~own], unknowns.comm
        data = self._residual + self._effects[:, own][:, 0] / SPREAD
        white = float(self.explanation.deviations.min() ** 2)
        here = -self._remainder.cost_beside(self._residual, self._effects, white)
        diffuse = -self._remainder.cost_beside(data, others, white)

        # A point of about the same strength is tried at every node, in every coefficient.
        norms, precision = self._norms_beyond(others)
        products, visible = self._jacobian @ (precision @ data), segment.strength * norms / unknowns.mass
        logarithms = (products / norms) ** 2 / (1 + visible**-2) / 2 - np.log1p(visible**2) / 2
        logarithms += np.log(unknowns.mass / unknowns.volume / len(unknowns.names))
        logarithms[np.where(products > 0, self._box[1], self._box[0]) == 0] = -np.inf
        gain = float(data @ precision @ data - self._residual @ precision @ self._residual) / 2
        logarithms += -self._remainder.cost_beside(self._residual, others, white) - gain
        count = len(unknowns.names)
        ways = np.repeat(
            np.linalg.norm(unknowns.graph.coordinates[: unknowns.layout.owned] - segment.centre, axis=1),
            count,
        )
        alike = (np.arange(len(ways)) % count == unknowns.names.index(segment.name)) & (
            products * segment.contrast > 0
        )
        limit = max(segment.size, SAME_PLACE * unknowns.length)
        top = max(largest(comm, logarithms), here, diffuse)
        rings = np.where(alike, np.minimum(16 * ways / limit, 16), 16).astype(int)
        weights = total(comm, np.bincount(rings, np.exp(logarithms - top), 17).astype(float))
        near, far = weights[:-1].sum(), weights[-1]
        mine = max(near, np.exp(here - top))
        probability = mine / (mine + far + np.exp(diffuse - top))
        # Where a point explains the data as well as the segment does, its places say how far that may be.
        reach = np.interp(COVERAGE * near, np.append(0, np.cumsum(weights[:-1])), np.linspace(0, limit, 17))
        reach = reach if near > mine / 10 > 0 else 0.0
        return float(probability), gain > self._level**2 / 2, float(reach)
