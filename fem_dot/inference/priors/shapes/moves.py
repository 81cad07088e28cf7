"""Proposals for a better set of shapes: one fewer, one changed or split, two joined, or one more."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import scipy.sparse as sparse

from fem_dot.algebra.dense import principal_axes
from fem_dot.inference import columns
from fem_dot.inference.gauss_newton import Stop
from fem_dot.inference.likelihood.whitening import is_noise
from fem_dot.inference.misfit import Misfit
from fem_dot.inference.priors.search import Proposals
from fem_dot.inference.priors.shapes.family import VARIANT_COST, Shape, Shapes, directions
from fem_dot.inference.priors.shapes.fit import Shaped
from fem_dot.runtime.parallel import largest, total

# A shape may be spare if the others can take over all but this many noise deviations of its signal.
SPARE = 5.0
# A shape that explains the data may still be two, if it is elongated by this many prior deviations.
ELONGATED = 1.0
# The halves of a split shape are tried at these multiples of its radius from its centre, along so many axes.
APART = (0.7, 1.4, 2.2)
AXES = {2: 6, 3: 13}
# A place is no candidate where an inclusion of this share of the body, and of contrast e, would not show.
LARGE = 0.02
# A second coefficient's candidate is tried too if it promises this share of the best one's gain.
RIVAL = 0.5
# Radii, as shares of the body's length, that a new shape starts from; and the steps that then place it.
RADII = np.geomspace(0.01, 0.25, 12)
PLACING_STEPS = 8


class Moves:
    """Moves of shapes, chosen to first order with the detection `level` of direct sampling. Collective.

    A `thorough` search also tries moves that promise nothing.
    """

    def __init__(self, misfit: Misfit, family: Shapes, level: float, *, thorough: bool) -> None:
        self._misfit, self._family, self._level, self._thorough = misfit, family, level, thorough
        self._unknowns, self._comm = misfit.unknowns, misfit.unknowns.comm

    def of(self, fit: Shaped, *, faint: bool) -> Iterator[Proposals[list[Shape]]]:
        """Yield groups of rival proposals, the cheapest and most promising group first.

        With `faint`, further shapes are offered even where the residual looks like noise.
        """
        shapes, unsettled = fit.trial.parameters, fit.stop in (Stop.OUT_OF_STEPS, Stop.HOPELESS)

        def without(number: int) -> list[Shape]:
            return [*shapes[:number], *shapes[number + 1 :]]

        if fit.local.residual_covariance.white and unsettled:
            yield [("refined", shapes)]
        needs = [float(np.linalg.norm(signal @ _beyond(others))) for signal, others in self._parts(fit)]
        if len(shapes) > 1 and min(needs) < SPARE:
            yield [("removed", without(int(np.argmin(needs))))]
        yield self._joined(shapes, needs)
        yield self._softened(fit)
        if fit.local.residual_covariance.white:
            yield self._paired(fit)
            odd = [self._family.elongation(shape) for shape in shapes]
            if max(odd, default=0) > ELONGATED:
                number = int(np.argmax(odd))
                yield [
                    ("split", without(number) + self._halves(shapes[number], self._long_way(shapes[number])))
                ]
            if faint:
                yield [("added", [*shapes, shape]) for shape in self._births(fit)]
            return
        yield [("relabelled", [*without(number), shape]) for number, shape in self._relabelled(fit)]
        splits = [
            ("split", without(number) + halves)
            for gain, number, halves in self._splits(fit, APART)
            if gain > 0
        ]
        births = self._births(fit)
        usurpers = [
            (
                "relabelled",
                [
                    *without(number),
                    self._family.disc(
                        new.field, new.limit, old.parameters[: self._family.dim], self._family.radius(old)
                    ),
                ],
            )
            for new in births
            for number, old in enumerate(shapes)
            if old.field != new.field and self._family.overlap(old, new)
        ]
        yield (
            usurpers[:1] + splits[:1] + self._paired(fit) + [("added", [*shapes, shape]) for shape in births]
        )
        if self._thorough or len(shapes) == 1:
            # Shapes may have grown to imitate what a wide pair would explain, and then no gain shows.
            wide = self._splits(fit, APART[-1:])[:2]
            yield [("split", without(number) + halves) for _, number, halves in wide]
        if unsettled:
            yield [("refined", shapes)]

    def _parts(self, fit: Shaped) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each shape's whitened signal, which grows with its volume, and the others' derivatives."""
        dim, size = self._family.dim, self._family.size
        for number in range(len(fit.trial.parameters)):
            own = number * size + np.arange(size)
            by_size = fit.local.jacobian[:, own[dim]] / fit.local.spread[own[dim]]
            yield by_size / dim, np.delete(fit.local.jacobian, own, axis=1)

    def _long_way(self, shape: Shape) -> np.ndarray:
        """Return the way from the centre of an elongated shape to that of one of its halves."""
        family, towards = self._family, directions(self._family.dim)
        axis = np.linalg.eigh((towards.T * family.radii(shape, towards) ** (family.dim + 2)) @ towards)[1][
            :, -1
        ]
        axis *= np.sign(axis[np.abs(axis).argmax()])
        return APART[0] * family.radii(shape, axis[None])[0] * axis

    def _halves(self, shape: Shape, offset: np.ndarray) -> list[Shape]:
        dim, halves = self._family.dim, []
        for side in (offset, -offset):
            parameters = shape.parameters.copy()
            parameters[:dim] += side
            parameters[dim] -= np.log(2) / dim
            parameters[dim + 2 : -1] = 0
            halves.append(replace(shape, parameters=parameters))
        return halves

    def _effects(self, fit: Shaped, changes: Iterable[np.ndarray]) -> np.ndarray:
        """Return the signal of each change of (coefficients, local nodes), to first order about a fit."""
        misfit, count = self._misfit, len(self._unknowns.names)
        rows = sparse.vstack([sparse.csr_array(each) for each in changes], "csr")
        parts = [misfit.along(fit.trial.solution, k, rows[k::count]) for k in range(count)]
        return (misfit.likelihood.basis @ np.sum(parts, axis=0)).T

    def _softened(self, fit: Shaped) -> Proposals[list[Shape]]:
        """Offer the shapes with the other kind of edge, wherever that promises a gain."""
        shapes, changed = list(fit.trial.parameters), False
        # Any change of a shape's own parameters may go with it, however large.
        white = _white(fit, 10 * fit.local.jacobian)
        # First order can miss the gain, so a lone shape that nearly fits gets its chance in any case.
        nearly = len(shapes) == 1 and fit.local.residual_covariance.white and not is_noise(fit.trial.residual)
        for number, shape in enumerate(fit.trial.parameters):
            # A soft edge reaches further, so that the same signal needs a smaller radius.
            size = (0.2 if shape.soft else -0.2) * (np.arange(self._family.size) == self._family.dim)
            other = replace(shape, parameters=shape.parameters + size, soft=not shape.soft)
            difference = self._family.summed([other]) - self._family.summed([shape])
            change = self._effects(fit, [difference])[0] @ white
            gain = (fit.trial.residual @ white - change / 2) @ change
            # A soft edge also has a higher peak, so the prior gains where a sharp shape is unusually faint.
            gain += other.soft * self._family.faintness(shape) ** 2 / 2
            if gain > VARIANT_COST * (other.soft - shape.soft) or (nearly and other.soft):
                shapes[number], changed = other, True
        return [("softened or sharpened", shapes)] * changed

    def _joined(self, shapes: list[Shape], needs: Sequence[float]) -> Proposals[list[Shape]]:
        """Offer two overlapping shapes of different coefficients as one, where the more needed one is."""
        for host, guest in combinations(sorted(range(len(shapes)), key=lambda number: -needs[number]), 2):
            first, second = shapes[host], shapes[guest]
            single = first.partner is None and second.partner is None
            if single and first.field != second.field and self._family.overlap(first, second):
                parameters = np.append(first.parameters[:-1], self._family.contrast(second) / 2)
                others = [shape for number, shape in enumerate(shapes) if number not in (host, guest)]
                return [("joined", [*others, replace(first, parameters=parameters, partner=second.field)])]
        return []

    def _paired(self, fit: Shaped) -> Proposals[list[Shape]]:
        """Offer the partner coefficient whose addition or removal promises most, if any does."""
        family, shapes, offers = self._family, fit.trial.parameters, []
        for number, shape in enumerate(shapes if len(self._unknowns.names) > 1 else ()):
            white = _white(fit, np.delete(fit.local.jacobian, (number + 1) * family.size - 1, axis=1))
            nodes, shares, _ = family.cover(shape, slopes=False)
            footprint = np.bincount(nodes, shares, self._unknowns.layout.size)
            effects = self._effects(fit, np.eye(len(self._unknowns.names))[..., None] * footprint) @ white
            for field in (
                {shape.partner} if shape.partner is not None else set(range(len(effects))) - {shape.field}
            ):
                effect, spread = effects[field], family.partner_spread(field)
                product = (fit.trial.residual @ white + shape.parameters[-1] * effect) @ effect
                contrast = product / (effect @ effect + spread**-2)
                gain = (contrast * product - np.log1p(spread**2 * effect @ effect)) / 2 - VARIANT_COST
                parameters = np.append(shape.parameters[:-1], 0.0)
                if shape.partner is not None:
                    offers.append((-gain, number, replace(shape, parameters=parameters, partner=None)))
                elif family.limits[field][int(contrast > 0)]:
                    # The first step finds the contrast, together with the changes that go with it.
                    parameters[-1] = 1e-3 * contrast
                    offers.append((gain, number, replace(shape, parameters=parameters, partner=field)))
        best = sorted((offer for offer in offers if offer[0] > 0), key=lambda offer: -offer[0])[:1]
        return [("paired or unpaired", [*shapes[:n], shape, *shapes[n + 1 :]]) for _, n, shape in best]

    def _splits(self, fit: Shaped, distances: Sequence[float]) -> list[tuple[float, int, list[Shape]]]:
        """Return the gain, the number and the two best halves of each shape, the greatest gain first."""
        family, offers = self._family, []
        axes = directions(family.dim, 2 * AXES[family.dim])[: AXES[family.dim]]
        for number, shape in enumerate(fit.trial.parameters):
            outline = number * family.size + np.arange(family.dim + 2, family.size - 1)
            white = _white(fit, np.delete(fit.local.jacobian, outline, axis=1))
            pairs = [
                self._halves(shape, apart * family.radius(shape) * axis)
                for apart in distances
                for axis in axes
            ]
            whole = family.summed([shape])
            changes = self._effects(fit, (family.summed(pair) - whole for pair in pairs))
            gains = np.sum((fit.trial.residual @ white) ** 2) - np.sum(
                ((fit.trial.residual - changes) @ white) ** 2, axis=1
            )
            offers.append((gains.max(), number, pairs[gains.argmax()]))
        return sorted(offers, key=lambda offer: -offer[0])

    def _relabelled(self, fit: Shaped) -> list[tuple[int, Shape]]:
        """Return the shape, if any, that to first order would fit better as another coefficient's."""
        family, count, offers = self._family, len(self._unknowns.names), []
        if count == 1:
            return []
        for number, (signal, others) in enumerate(self._parts(fit)):
            shape, white = fit.trial.parameters[number], _white(fit, others)
            data, now = (
                fit.trial.residual @ white + signal @ _beyond(others),
                np.sum((fit.trial.residual @ white) ** 2),
            )
            for field, side in np.ndindex(count, 2):
                if field != shape.field and family.limits[field][side]:
                    left, other = self._placed(
                        fit, field, 2 * side - 1, shape.parameters[: family.dim], white, data
                    )
                    offers.append((left - now, number, other))
        return [
            (number, shape)
            for loss, number, shape in sorted(offers, key=lambda offer: offer[0])[:1]
            if loss < 0
        ]

    def _births(self, fit: Shaped) -> list[Shape]:
        """Return new shapes, by direct sampling of what the shapes could not explain by changing."""
        unknowns, count = self._unknowns, len(self._unknowns.names)
        x = self._family.draw(fit.trial.parameters)
        jacobian, white = (
            self._misfit.jacobian(fit.trial.solution),
            _white(fit, fit.local.jacobian),
        )
        data, (lower, upper) = fit.trial.residual @ white, self._family.box
        products = columns.products(jacobian, white @ data)
        scores = np.abs(products) / np.hypot(
            columns.whitened_norms(jacobian, white), unknowns.mass / (LARGE * unknowns.volume)
        )
        scores *= np.where(products > 0, upper > np.maximum(x, 0), lower < np.minimum(x, 0))
        offers, graph = [], unknowns.graph
        for field in range(count):
            peak = largest(self._comm, scores[field::count], 0)
            if peak > (self._level if fit.local.residual_covariance.white else 0):
                # The first node in the input among those that tie, as mirror images do.
                tied = np.flatnonzero(scores[field::count] >= peak * (1 - 1e-6))
                mine = [
                    (graph.numbers[n], np.sign(products[n * count + field]), *graph.coordinates[n])
                    for n in tied
                ]
                _, sign, *centre = min(node for nodes in self._comm.allgather(mine) for node in nodes)
                left, shape = self._placed(fit, field, sign, np.array(centre), white, data)
                offers.append((data @ data - left, shape))
        offers.sort(key=lambda offer: -offer[0])
        return [shape for gain, shape in offers[:2] if gain > max(RIVAL * offers[0][0], 0)]

    def _placed(
        self, fit: Shaped, field: int, sign: float, centre: np.ndarray, white: np.ndarray, data: np.ndarray
    ) -> tuple[float, Shape]:
        """Return the misfit that the best round shape near `centre` leaves to first order, and that shape."""
        family, unknowns, jacobian = self._family, self._unknowns, self._misfit.jacobian(fit.trial.solution)
        count, owned, dim = len(unknowns.names), unknowns.layout.owned, family.dim

        def linearised(shape: Shape) -> tuple[float, Shape, np.ndarray]:
            nodes, shares, slopes = family.cover(shape)
            mine = nodes < owned
            sums = (
                np.column_stack([shares, slopes[:, : dim + 1]])[mine].T
                @ jacobian[nodes[mine] * count + field]
            )
            sums = family.contrast(shape) * total(self._comm, sums) @ white
            step = np.zeros(family.size)
            step[: dim + 1] = np.linalg.lstsq(sums[1:].T, data - sums[0], 1e-6)[0]
            return (
                float(np.sum((data - sums[0]) ** 2)),
                shape,
                step / max(1, 2 * family.stride([shape], step)),
            )

        starts = (linearised(family.disc(field, sign, centre, radius * family.length)) for radius in RADII)
        left, shape, step = min(starts, key=lambda start: start[0])
        for _ in range(PLACING_STEPS):
            moved = linearised(family.moved([shape], step)[0])
            if moved[0] > left - 0.1:
                break
            left, shape, step = moved
        return left, shape


def _white(fit: Shaped, changes: np.ndarray) -> np.ndarray:
    """Return W, which whitens `residual @ W` under a fit's residual covariance plus these white changes."""
    return fit.local.whiten(np.eye(len(changes))).T @ _beyond(changes)


def _beyond(changes: np.ndarray) -> np.ndarray:
    """Return W, which whitens unit noise plus these changes, each with unit variance."""
    axes, lengths = principal_axes(changes)
    return np.eye(len(changes)) - (axes * (1 - 1 / np.sqrt(1 + lengths**2))) @ axes.T
