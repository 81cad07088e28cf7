"""Star-shaped inclusions, each a few numbers, and the nodal field that they make."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from itertools import combinations_with_replacement

import numpy as np
import scipy.sparse as sparse
from scipy.special import expit, gammaln, logit, logsumexp

from fem_dot.geometry.graph import BALL
from fem_dot.inference.priors.base import STRENGTH_SPREAD, count_cost, size_cost
from fem_dot.inference.unknowns import Unknowns
from fem_dot.physics.optics import ABSORPTIONS
from fem_dot.runtime.parallel import largest

# The prior of an outline: deviations of ln radius in the second harmonics, and in the rest up to ORDER.
ORDER = {2: 8, 3: 4}
ELONGATION = 0.08
ROUGHNESS = 0.04
# Half of all outlines, such as those of rods and balls, are rounder, with these shares of those deviations.
ROUND = (0.2, 0.02)
# The prior of a size: the likeliest radius over the body's length, and the deviation of its logarithm.
RADIUS = 0.07
RADIUS_SPREAD = 1.0
# A Gaussian of this share of the body's length is as dense at its centre as a uniform choice of place.
PLACE_SPREAD = 0.4
# Data fix the product of a small inclusion's size and contrast, and hardly either, so the bounds decide.
# The likeliest x is this share of a bound that is one of two loose limits; and this share of one that
# stands alone, set by someone who knows the sign. The next constant caps it, as the data hardly tell stronger
# contrasts apart. They do for an absorption, whose lone bound therefore counts in full.
LOOSE_SHARE = 0.55
KNOWN_SIGN_SHARE = 0.83
LIKELIEST_CONTRAST = 2.5
# The integral of |x|, over the body's volume, that costs a factor e in probability; and the power by which
# the probability falls far beyond that.
MASS, MASS_TAIL = 0.02, 4.0
# Minus the log prior odds of a soft edge, and of a partner coefficient.
VARIANT_COST = 2.0
# Strengths and outlines follow Student's t with these degrees of freedom, so that clear data overrule them.
# A bound that stands alone is better knowledge than two loose ones, so its tails are lighter.
LOOSE_TAILS = 6.0
KNOWN_SIGN_TAILS = 40.0


@dataclass(frozen=True)
class Shape:
    """An inclusion with ln radius = size + outline . harmonics(direction), x = limit expit(strength)."""

    field: int
    limit: float
    """The bound on x on this shape's side of the background."""
    parameters: np.ndarray
    """The centre, the size, the strength, the outline, and last x in the partner coefficient."""
    soft: bool = False
    """Whether it fades like a Gaussian, to half its contrast at its radius. Otherwise it has a sharp edge."""
    partner: int | None = None
    """A second coefficient that changes within the same outline, as it does in most real inclusions."""


@dataclass(frozen=True)
class ShapePrior:
    """Minus the log prior density at some shapes, with its quadratic model there."""

    value: float
    drift: np.ndarray
    """The step to the model's minimum."""
    spread: np.ndarray
    """The model's standard deviations."""
    occam: float
    """What normalises `value` to a density in units of `spread`, with the odds of the set of shapes."""


class Shapes:
    """Shapes drawn on the owned and ghost nodes, and their prior. Construction is collective."""

    def __init__(self, unknowns: Unknowns, box: tuple[np.ndarray, np.ndarray]) -> None:
        graph, self._unknowns, order = unknowns.graph, unknowns, ORDER[unknowns.graph.dim]
        self.dim, self.order, self._points = graph.dim, order, graph.coordinates
        self.length, self.box = unknowns.length, box
        # A sharp edge spreads over a node spacing to each side, so that it moves smoothly through the mesh.
        self._spacing = graph.layout.extended(graph.mass ** (1 / self.dim))
        self._lower, self._upper = (np.array(list(unknowns.split(bound).values())) for bound in box)
        self.limits = [
            (-largest(unknowns.comm, -low), largest(unknowns.comm, high))
            for low, high in zip(self._lower, self._upper, strict=True)
        ]
        self._waves = harmonics(directions(self.dim), order)
        degrees = _harmonic_basis(self.dim, order)[2]
        self._second = degrees == 2
        self.outline = np.where(self._second, ELONGATION, ROUGHNESS * np.minimum(4 / degrees, 1) ** 2)
        self.size = self.dim + 3 + len(self.outline)
        """The number of a shape's parameters."""
        self._normalisers = {
            (field, limit > 0): self._normaliser(field, limit)
            for field, limits in enumerate(self.limits)
            for limit in limits
            if limit
        }

    def disc(
        self, field: int, sign: float, centre: np.ndarray, radius: float, contrast: float | None = None
    ) -> Shape:
        """Return a round shape of the likeliest contrast beforehand, or of this one if it is weaker."""
        limit, lone = self.limits[field][int(sign > 0)], not all(self.limits[field])
        share = KNOWN_SIGN_SHARE if lone else LOOSE_SHARE
        most = limit if lone and self._unknowns.names[field] in ABSORPTIONS else LIKELIEST_CONTRAST
        strength = logit(min(share, abs((contrast or most) / limit)))
        return Shape(
            field, limit, np.concatenate([centre, [np.log(radius), strength], 0 * self.outline, [0.0]])
        )

    def radius(self, shape: Shape) -> float:
        """Return the geometric mean of a shape's radii."""
        return float(np.exp(shape.parameters[self.dim]))

    def contrast(self, shape: Shape) -> float:
        """Return x inside a shape."""
        return shape.limit * float(expit(shape.parameters[self.dim + 1]))

    def contrasts(self, shape: Shape) -> dict[int, float]:
        """Return x inside a shape, for each coefficient that it changes."""
        second = {} if shape.partner is None else {shape.partner: float(shape.parameters[-1])}
        return {shape.field: self.contrast(shape), **second}

    def partner_spread(self, field: int | None) -> float:
        """Return the prior deviation of x in a partner coefficient."""
        return (
            1.0 if field is None else LOOSE_SHARE * min(max(np.abs(self.limits[field])), LIKELIEST_CONTRAST)
        )

    def elongation(self, shape: Shape) -> float:
        """Return the size of a shape's second harmonics, in prior deviations."""
        return float(np.linalg.norm((shape.parameters[self.dim + 2 : -1] / self.outline)[self._second]))

    def faintness(self, shape: Shape) -> float:
        """Return by how many prior deviations a shape is weaker than the likeliest, or else 0."""
        likely = self.disc(shape.field, shape.limit, shape.parameters[: self.dim], 1.0)
        return max(float((likely.parameters - shape.parameters)[self.dim + 1]) / STRENGTH_SPREAD, 0)

    def is_irregular(self, shape: Shape) -> bool:
        """Say whether a shape's harmonics have twice the mean square that the prior expects."""
        return bool(np.mean((shape.parameters[self.dim + 2 : -1] / self.outline) ** 2) > 2)

    def overlap(self, first: Shape, second: Shape) -> bool:
        """Say whether two shapes would overlap if they were round."""
        apart = np.linalg.norm((first.parameters - second.parameters)[: self.dim])
        return bool(apart < self.radius(first) + self.radius(second))

    def prior(self, shapes: Sequence[Shape]) -> "ShapePrior":
        """Return the prior of a set of shapes, as the Gaussian that touches it there."""
        value, drift, spread, dim = 0.0, [np.zeros(0)], [np.zeros(0)], self.dim
        occam = count_cost(len(shapes), len(self._normalisers))
        for shape in shapes:
            likely = self.disc(shape.field, shape.limit, shape.parameters[:dim], RADIUS * self.length)
            widths = np.concatenate(
                [
                    np.full(dim, PLACE_SPREAD * self.length),
                    [RADIUS_SPREAD, STRENGTH_SPREAD],
                    self.outline,
                    [self.partner_spread(shape.partner)],
                ]
            )
            away = shape.parameters - likely.parameters
            tails = LOOSE_TAILS if all(self.limits[shape.field]) else KNOWN_SIGN_TAILS
            value += np.sum((away / widths)[[dim, -1]] ** 2) / 2
            for part in (slice(dim + 1, dim + 2), slice(dim + 2, -1)):
                count, square = len(away[part]), np.sum((away[part] / widths[part]) ** 2)
                value += (tails + count) / 2 * np.log1p(square / (tails + count))
                widths[part] *= (widening := np.sqrt(1 + square / (tails + count)))
                occam -= count * np.log(widening)
            # The L1 norm of the shape, which keeps a large one from hiding where the data see little.
            mass = abs(self.contrast(shape)) * BALL[dim] * (self.radius(shape) / self.length) ** dim
            mass /= self._usual_mass(likely)
            value += MASS_TAIL * np.log1p(mass / MASS_TAIL)
            slope, mass = away / widths**2, mass / (1 + mass / MASS_TAIL)
            slope[dim : dim + 2] += mass * np.array([dim, 1 - self.contrast(shape) / shape.limit])
            speck = float(size_cost(self.radius(shape) / self.length))
            slope[dim] -= 4 * speck
            widths[dim] = (widths[dim] ** -2 + dim**2 * mass + 16 * speck) ** -0.5
            occam += np.log(RADIUS_SPREAD / widths[dim]) + self._normalisers[shape.field, shape.limit > 0]
            occam += VARIANT_COST * (shape.soft + (shape.partner is not None))
            value += speck
            drift.append(-slope * widths**2)
            spread.append(widths)
        return ShapePrior(float(value), np.concatenate(drift), np.concatenate(spread), float(occam))

    def outline_mass(self, shapes: Sequence[Shape], jacobian: np.ndarray) -> float:
        """Return the log of the marginal likelihood over that of Laplace's approximation to `prior`.

        Laplace's misses the heavy tails of outlines that the data leave free, and the chance of a nearly
        round one. `jacobian` holds the whitened data's change for one `spread` of each parameter.
        """
        covariance, gain = np.linalg.inv(np.eye(jacobian.shape[1]) + jacobian.T @ jacobian), 0.0
        for number, shape in enumerate(shapes):
            own, count = number * self.size + np.arange(self.dim + 2, self.size - 1), len(self.outline)
            harmonics, power = shape.parameters[self.dim + 2 : -1] / self.outline, self._power(shape.field)
            widening = 1 + harmonics @ harmonics / (2 * power)
            left, axes = np.linalg.eigh(covariance[np.ix_(own, own)])
            left, means = np.clip(left, 1e-14, 1), harmonics @ axes / np.sqrt(widening)
            # The likelihood of the harmonics alone, integrated under each narrower Gaussian instead.
            shares = np.square(ROUND)[:, None] / widening
            narrowed = left + shares * (1 - left)
            ratios = np.sum(-np.log(narrowed) - means**2 * (1 - shares) / narrowed, axis=1) / 2
            ratios += (
                (power - count / 2) * np.log(widening)
                - means @ means / 2
                + self._tail_mass(shape.field, count)
            )
            gain += np.logaddexp(
                self._tail_mass(shape.field, left.sum()), logsumexp(ratios) - np.log(len(ROUND))
            ) - np.log(2)
        return float(gain)

    def _usual_mass(self, likely: Shape) -> float:
        """MASS, or more in proportion where a lone bound makes the likeliest shape stronger than usual."""
        return MASS * max(abs(self.contrast(likely)) / LIKELIEST_CONTRAST, 1)

    def _power(self, field: int) -> float:
        """The exponent of an outline's Student's t."""
        return ((LOOSE_TAILS if all(self.limits[field]) else KNOWN_SIGN_TAILS) + len(self.outline)) / 2

    def _tail_mass(self, field: int, free: float) -> float:
        """The log integral of an outline's Student's t over `free` dimensions, less that of its Gaussian."""
        power = self._power(field)
        return gammaln(power - free / 2) - gammaln(power) + free / 2 * np.log(power)

    def _normaliser(self, field: int, limit: float) -> float:
        """Return the log of a shape's whole prior mass, relative to that of the Gaussian of its widths."""
        tails = LOOSE_TAILS if all(self.limits[field]) else KNOWN_SIGN_TAILS
        usual = self.disc(field, limit, np.zeros(self.dim), RADIUS * self.length)
        likely = usual.parameters[self.dim + 1]
        steps, count = np.linspace(-12, 12, 97), len(self.outline)
        strengths = (1 + steps**2 / (tails + 1)) ** (-(tails + 1) / 2)
        radii = RADIUS * np.exp(RADIUS_SPREAD * steps)
        volumes, sizes = BALL[self.dim] * radii**self.dim, np.exp(-(steps**2) / 2 - size_cost(radii))
        masses = np.outer(volumes, abs(limit) * expit(likely + STRENGTH_SPREAD * steps)) / self._usual_mass(
            usual
        )
        sized = (
            sizes
            @ (1 + masses / MASS_TAIL) ** -MASS_TAIL
            @ strengths
            * (steps[1] - steps[0]) ** 2
            / (2 * np.pi)
        )
        variants = np.log1p(np.exp(-VARIANT_COST) * np.array([1, len(self.limits) - 1])).sum()
        return float(np.log(sized) + self._tail_mass(field, count) + variants)

    def moved(self, shapes: Sequence[Shape], step: np.ndarray) -> list[Shape]:
        """Return the shapes after a step of all their parameters."""
        return [
            replace(s, parameters=s.parameters + part)
            for s, part in zip(shapes, step.reshape(len(shapes), self.size), strict=True)
        ]

    def stride(self, shapes: Sequence[Shape], step: np.ndarray) -> float:
        """Return how far a step goes, where 1 is about as far as a linearisation holds."""
        parts = step.reshape(len(shapes), self.size)
        reach = [max(self.radius(shape), 0.08 * self.length) for shape in shapes]
        shifts = np.linalg.norm(parts[:, : self.dim], axis=1) / reach
        outline = np.linalg.norm(parts[:, self.dim + 2 : -1], axis=1)
        return float(
            np.max(
                [
                    shifts,
                    np.abs(parts[:, self.dim]) / 0.5,
                    np.abs(parts[:, self.dim + 1]) / 1.5,
                    outline / 0.25,
                    np.abs(parts[:, -1]),
                ],
                initial=0,
            )
        )

    def cover(self, shape: Shape, *, slopes: bool = True) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the local nodes that a shape touches, its share of each, and that share's derivatives."""
        dim, parameters = self.dim, shape.parameters
        offsets = self._points - parameters[:dim]
        distances = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        furthest = np.exp(parameters[dim] + self._waves @ parameters[dim + 2 : -1]).max()
        nodes = np.flatnonzero(distances < (3.5 if shape.soft else 1.1) * furthest + self._spacing)
        offsets, spacing = offsets[nodes], self._spacing[nodes]

        def profile(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            # Softened at the centre, where the direction is undefined.
            distances = np.sqrt(np.sum(offsets**2, axis=1) + (0.1 * spacing) ** 2)
            waves = harmonics(offsets / distances[:, None], self.order)
            radii = np.exp(parameters[dim] + waves @ parameters[dim + 2 : -1])
            if shape.soft:
                # It is cut off at three radii, and lowered so that it ends there without a step.
                exponents = np.log(2) * (distances / radii) ** 2
                shares = np.maximum(np.exp(-exponents) - 0.5**9, 0)
                return shares, 2 * exponents * np.exp(-exponents) * (shares > 0), waves
            t = np.clip((radii - distances) / spacing, -1, 1)
            return 0.5 + 0.75 * t - 0.25 * t**3, 0.75 * (1 - t**2) * radii / spacing, waves

        shares, by_size, waves = profile(offsets)
        touched, columns = shares > 0, [np.zeros((len(shares), 0))]
        if slopes:
            nudge = 1e-7 * self.length
            shifts = [(profile(offsets - nudge * axis)[0] - shares) / nudge for axis in np.eye(dim)]
            columns = [*shifts, by_size, 0 * shares, by_size[:, None] * waves, 0 * shares]
        return nodes[touched], shares[touched], np.column_stack(columns)[touched]

    def radii(self, shape: Shape, towards: np.ndarray) -> np.ndarray:
        """Return the distance from a shape's centre to its outline along each unit vector."""
        return self.radius(shape) * np.exp(
            harmonics(towards, self.order) @ shape.parameters[self.dim + 2 : -1]
        )

    def draw(self, shapes: Sequence[Shape]) -> np.ndarray:
        """Return the x of a set of shapes."""
        fields = np.clip(self.summed(shapes), self._lower, self._upper)
        return fields[:, : self._unknowns.layout.owned].T.ravel()

    def summed(self, shapes: Sequence[Shape]) -> np.ndarray:
        """Return the sum of the shapes whatever the bounds, as (coefficients, local nodes)."""
        return self._sum(shapes, [self.cover(shape, slopes=False) for shape in shapes])

    def slopes(self, shapes: Sequence[Shape]) -> dict[int, sparse.csr_array]:
        """Return the derivatives of each changed coefficient's x, as (all parameters, local nodes)."""
        covers = [self.cover(shape) for shape in shapes]
        matrices: dict[int, sparse.csr_array] = {}
        fields = self._sum(shapes, covers)
        free = (fields >= self._lower) & (fields <= self._upper)
        for number, (shape, (nodes, shares, rises)) in enumerate(zip(shapes, covers, strict=True)):
            for field, contrast in self.contrasts(shape).items():
                block = contrast * rises
                if field == shape.field:
                    block[:, self.dim + 1] = shares * contrast * (1 - contrast / shape.limit)
                else:
                    block[:, -1] = shares
                rows = np.tile(number * self.size + np.arange(self.size), len(nodes))
                entries = (block * free[field, nodes, None]).ravel(), (rows, np.repeat(nodes, self.size))
                matrix = sparse.csr_array(entries, (len(shapes) * self.size, fields.shape[1]))
                matrices[field] = matrices[field] + matrix if field in matrices else matrix
        return matrices

    def _sum(self, shapes: Sequence[Shape], covers: Sequence[tuple[np.ndarray, ...]]) -> np.ndarray:
        fields = np.zeros_like(self._lower)
        for shape, (nodes, shares, _) in zip(shapes, covers, strict=True):
            for field, contrast in self.contrasts(shape).items():
                fields[field, nodes] += contrast * shares
        return fields


@cache
def directions(dim: int, count: int = 400) -> np.ndarray:
    """Return evenly spread unit vectors."""
    steps = np.arange(count) + 0.5
    if dim == 2:
        return np.column_stack([np.cos(2 * np.pi * steps / count), np.sin(2 * np.pi * steps / count)])
    z, angle = 1 - 2 * steps / count, np.pi * (1 + np.sqrt(5)) * steps
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])


def harmonics(towards: np.ndarray, order: int) -> np.ndarray:
    """Return harmonics of degrees 2 to `order`, with mean square 1. Lower ones move or scale a shape."""
    powers, mixture, _ = _harmonic_basis(towards.shape[1], order)
    return _monomials(towards, powers) @ mixture


def _monomials(towards: np.ndarray, powers: np.ndarray) -> np.ndarray:
    table = np.ones((powers.max() + 1, *towards.T.shape))
    for exponent in range(1, len(table)):
        table[exponent] = table[exponent - 1] * towards.T
    return reduce(np.multiply, (table[exponents, axis] for axis, exponents in enumerate(powers.T))).T


@cache
def _harmonic_basis(dim: int, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return monomials' exponents, their orthonormal mixtures on the sphere, and each mixture's degree."""
    every = [
        np.bincount(axes, minlength=dim)
        for degree in range(order + 1)
        for axes in map(list, combinations_with_replacement(range(dim), degree))
        if degree
    ]
    # On the sphere the square of the last coordinate is a sum of the others', so it adds nothing.
    powers = np.array([np.zeros(dim, int), *(power for power in every if power[-1] < 2)])
    samples = directions(dim)
    triangle = np.linalg.qr(_monomials(samples, powers) / np.sqrt(len(samples)), mode="r")
    degrees = powers.sum(axis=1)
    return powers, np.linalg.inv(triangle)[:, degrees > 1], degrees[degrees > 1]
