"""Proposals for a better set of shapes: one fewer, one relabelled, one split in two, or one more."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fem_dot.inversion import evidence
from fem_dot.inversion.guide.fit import Fit
from fem_dot.inversion.guide.shapes import Shape, Shapes, directions
from fem_dot.inversion.medium import Medium
from fem_dot.inversion.noise import principal_axes
from fem_dot.runtime.parallel import largest, total

# Shapes explain the data when the residual's strongest direction is within this factor of its weakest.
EXPLAINED = 3.0
# A shape may be spare if the others can take over all but this many noise deviations of its signal.
SPARE = 5.0
# A shape that explains the data may still be two, if it is elongated by this many prior deviations.
ELONGATED = 2.0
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

type Proposals = list[tuple[str, list[Shape]]]


def explains(fit: Fit) -> bool:
    return bool(fit.noise[0] < EXPLAINED * fit.noise[-1])


class Moves:
    """Every method is collective. `level` is the detection level of direct sampling."""

    def __init__(self, medium: Medium, family: Shapes, level: float) -> None:
        self._medium, self._family, self._level = medium, family, level
        self._unknowns, self._comm = medium.unknowns, medium.unknowns.comm

    def of(self, fit: Fit) -> Iterator[Proposals]:
        """Groups of rival proposals, the cheapest and most promising group first."""
        shapes = fit.trial.shapes

        def without(number: int) -> list[Shape]:
            return [*shapes[:number], *shapes[number + 1 :]]

        if explains(fit) and not fit.settled:
            yield [("refined", shapes)]
        needs = [np.linalg.norm(signal @ _beyond(others)) for signal, others in self._parts(fit)]
        if len(shapes) > 1 and min(needs) < SPARE:
            yield [("removed", without(int(np.argmin(needs))))]
        if explains(fit):
            odd = [self._family.elongation(shape) for shape in shapes]
            if max(odd, default=0) > ELONGATED:
                number = int(np.argmax(odd))
                yield [
                    ("split", without(number) + self._halves(shapes[number], self._long_way(shapes[number])))
                ]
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
        yield usurpers[:1] + splits[:1] + [("added", [*shapes, shape]) for shape in births]
        # Other shapes may have grown to imitate what a wide pair would explain, and then no gain shows.
        yield [("split", without(number) + halves) for _, number, halves in self._splits(fit, APART[-1:])[:2]]
        if not fit.settled:
            yield [("refined", shapes)]

    def _parts(self, fit: Fit) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each shape its whitened signal, which grows with its volume; and the others' derivatives."""
        dim, size = self._family.dim, self._family.size
        for number, shape in enumerate(fit.trial.shapes):
            own = number * size + np.arange(size)
            by_size = fit.jacobian[:, own[dim]] / self._family.prior([shape])[2][dim]
            yield by_size / dim, np.delete(fit.jacobian, own, axis=1)

    def _long_way(self, shape: Shape) -> np.ndarray:
        """From the centre of an elongated shape to that of one of its halves."""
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
            parameters[dim + 2 :] = 0
            halves.append(replace(shape, parameters=parameters))
        return halves

    def _splits(self, fit: Fit, distances: Sequence[float]) -> list[tuple[float, int, list[Shape]]]:
        """For each shape, the two halves that fit best to first order, after their gain; the best first."""
        family, unknowns, offers = self._family, self._unknowns, []
        jacobian, owned = self._medium.jacobian(fit.trial.solution), unknowns.layout.owned
        axes = directions(family.dim, 2 * AXES[family.dim])[: AXES[family.dim]]

        def effect(shape: Shape) -> np.ndarray:
            nodes, shares, _ = family.cover(shape, slopes=False)
            return (
                family.contrast(shape)
                * shares[nodes < owned]
                @ jacobian[nodes[nodes < owned] * len(unknowns.names) + shape.field]
            )

        for number, shape in enumerate(fit.trial.shapes):
            outline = number * family.size + np.arange(family.dim + 2, family.size)
            white = _beyond(np.delete(fit.jacobian, outline, axis=1)) / fit.noise[:, None]
            pairs = [
                self._halves(shape, apart * family.radius(shape) * axis)
                for apart in distances
                for axis in axes
            ]
            changes = total(
                self._comm,
                np.array([effect(first) + effect(second) for first, second in pairs]) - effect(shape),
            )
            gains = np.sum((fit.trial.residual @ white) ** 2) - np.sum(
                ((fit.trial.residual - changes) @ white) ** 2, axis=1
            )
            offers.append((gains.max(), number, pairs[gains.argmax()]))
        return sorted(offers, key=lambda offer: -offer[0])

    def _relabelled(self, fit: Fit) -> list[tuple[int, Shape]]:
        """The shape, if any, that to first order would fit better as another coefficient's."""
        family, count, offers = self._family, len(self._unknowns.names), []
        if count == 1:
            return []
        for number, (signal, others) in enumerate(self._parts(fit)):
            shape, white = fit.trial.shapes[number], _beyond(others) / fit.noise[:, None]
            data, now = (
                (fit.trial.residual + signal * fit.noise) @ white,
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

    def _births(self, fit: Fit) -> list[Shape]:
        """Direct sampling of what the shapes leave unexplained, and could not explain by changing."""
        unknowns, count, x = self._unknowns, len(self._unknowns.names), fit.trial.x
        jacobian, white = (
            self._medium.jacobian(fit.trial.solution),
            _beyond(fit.jacobian) / fit.noise[:, None],
        )
        data, (lower, upper) = fit.trial.residual @ white, unknowns.box()
        products = jacobian @ (white @ data)
        scores = np.abs(products) / np.hypot(
            evidence.whitened_norms(jacobian, white), unknowns.mass / (LARGE * unknowns.volume)
        )
        scores *= np.where(products > 0, upper > np.maximum(x, 0), lower < np.minimum(x, 0))
        offers, graph = [], unknowns.graph
        for field in range(count):
            peak = largest(self._comm, scores[field::count], 0)
            if peak > (self._level if explains(fit) else 0):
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
        self, fit: Fit, field: int, sign: float, centre: np.ndarray, white: np.ndarray, data: np.ndarray
    ) -> tuple[float, Shape]:
        """The round shape near `centre` that fits best to first order, after the misfit that it leaves."""
        family, unknowns, jacobian = self._family, self._unknowns, self._medium.jacobian(fit.trial.solution)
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


def _beyond(changes: np.ndarray) -> np.ndarray:
    """W, which whitens unit noise plus these changes, each with unit variance."""
    axes, lengths = principal_axes(changes)
    return np.eye(len(changes)) - (axes * (1 - 1 / np.sqrt(1 + lengths**2))) @ axes.T
