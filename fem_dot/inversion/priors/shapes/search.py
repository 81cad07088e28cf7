"""The shape prior's image: the fewest simple shapes that explain the data.

Weights that start out even favour points over extended inclusions, and keep whatever explained the data
first. A few shapes can move, split and change coefficient as wholes, which nodal values cannot.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from fem_dot.inversion.evidence import SIGNIFICANT
from fem_dot.inversion.gauss_newton import Stop, minimise
from fem_dot.inversion.likelihood.whitening import is_noise
from fem_dot.inversion.misfit import Misfit
from fem_dot.inversion.priors.base import Image, ShapeProfile, Task
from fem_dot.inversion.priors.shapes.family import Shape, Shapes
from fem_dot.inversion.priors.shapes.fit import Shaped, ShapeModel, ShapeParameters
from fem_dot.inversion.priors.shapes.moves import Moves
from fem_dot.inversion.priors.smooth import fit_smooth
from fem_dot.inversion.records import Ending, ShapeFit
from fem_dot.inversion.search import Found, Proposals, search
from fem_dot.inversion.segmentation import segments

# Forward solutions after which the search stops, and the most shapes that it tries.
SOLVES = 150
MOST_SHAPES = 8
# Steps of a fit before its rivals have their turn.
STEPS = 6
# Times that the search starts again because the backgrounds, the data or their errors have been corrected.
RESTARTS = 3
# Minus the log prior odds of one more shape; and the same where the shapes leave more than noise, of which
# a small shape can always explain a little.
SHAPE_COST = 1.0
BESIDE_ERRORS = 8.0
# A node that a shape fills by less than this share lies outside it.
FRINGE = 0.02


def fit_shapes(task: Task, misfit: Misfit) -> Image:
    """Search for shapes, and correct the misfit for them. Collective."""
    corrections, numbers, cost = task.corrections, count(), SHAPE_COST
    shapes = _restored(task.journal.progress.first_shapes)
    for restart in range(1 + RESTARTS):
        found = _ShapeSearch(task, misfit, numbers, SOLVES // 3 if restart else SOLVES, cost).run(shapes)
        if not restart and _may_hide_inclusions(misfit, found.fit):
            # Several large inclusions look like a smooth medium, which no one of them alone can beat.
            traced = _traced(task, fit_smooth(task, misfit))
            again = _ShapeSearch(task, misfit, numbers, SOLVES // 2, cost).run(traced)
            found = again if again.fit.cost < found.fit.cost or not found.fit.trial.parameters else found
        fit, used, complete, family = (
            found.fit,
            cost,
            found.complete,
            Shapes(misfit.unknowns, task.box(misfit)),
        )
        shapes, x = fit.trial.parameters, family.draw(fit.trial.parameters, slopes=False)[0]
        misfit.remember(x, fit.trial.solution)
        if restart == RESTARTS:
            break
        corrected = corrections.with_mesh_error(misfit, x, urgent=not fit.local.explanation.complete)
        shift = np.linalg.norm(corrected.evaluate(x)[1] - fit.trial.residual)
        corrected = corrections.recentred(corrected, x)
        inside = np.clip(x, *task.box(corrected))
        if restart == 0 and shows_most(misfit, fit.trial.residual, len(shapes)):
            corrected = corrections.reestimated(corrected, inside, fit.local.columns)
        same = corrected.unknowns is misfit.unknowns and corrected.likelihood is misfit.likelihood
        misfit = corrected
        if same and shift**2 < SIGNIFICANT:
            break
        cost = SHAPE_COST if is_noise(misfit.evaluate(inside)[1]) else BESIDE_ERRORS
    ending = Ending(
        "the search for shapes has ended" if complete else "the search for shapes ran out of steps", complete
    )
    profile = _profile(family, misfit, shapes)
    return Image(
        x,
        misfit,
        ending,
        "shapes",
        fit.cost - (used - SHAPE_COST) * len(shapes),
        resolved={"shapes": len(shapes)},
        shapes=profile,
    )


def shows_most(misfit: Misfit, residual: np.ndarray, count: int) -> bool:
    """Say whether `count` shapes make an image. Their evidence does not, since it allows for missing ones."""
    explanation = misfit.likelihood.remainder.explain(residual)
    return bool(count) and (explanation.complete or _share_left(misfit, residual) < 0.6)


def _may_hide_inclusions(misfit: Misfit, fit: Shaped) -> bool:
    """Say whether shapes leave much of the signal, or ascribe most of it to texture."""
    left = fit.local.explanation
    return not left.white and _share_left(misfit, fit.trial.residual) > (0.75 if left.complete else 1 / 3)


def _share_left(misfit: Misfit, residual: np.ndarray) -> float:
    return float(np.linalg.norm(residual) / np.linalg.norm(misfit.likelihood.scattered))


def _traced(task: Task, image: Image) -> list[Shape]:
    """Return round shapes with the places, sizes and contrasts of an image's strongest inclusions."""
    unknowns = image.misfit.unknowns
    family, found = Shapes(unknowns, task.box(image.misfit)), segments(unknowns, image.x)
    return [
        family.disc(unknowns.names.index(each.name), each.contrast, each.centre, each.size / 2, each.contrast)
        for each in sorted(found, key=lambda each: -each.strength)[: MOST_SHAPES // 2 + 1]
    ]


class _ShapeSearch:
    """This offers shapes to the search. Each fit is kept in the journal, and replayed from it on resuming."""

    runners_up = 4

    def __init__(self, task: Task, misfit: Misfit, numbers: Iterator[int], budget: int, cost: float) -> None:
        family = Shapes(misfit.unknowns, task.box(misfit))
        self._parameters = ShapeParameters(misfit, family, cost)
        self._moves = Moves(misfit, family, task.sampling.detection_level)
        self._journal, self._numbers, self._budget = task.journal, numbers, budget

    def run(self, start: list[Shape]) -> Found[list[Shape], ShapeModel]:
        """Search from these shapes."""
        return search(self, self.fit(start, np.inf))

    def proposals(self, fit: Shaped) -> Iterator[Proposals[list[Shape]]]:
        for group in self._moves.of(fit):
            yield [(move, shapes) for move, shapes in group if len(shapes) <= MOST_SHAPES]

    def fit(self, parameters: list[Shape], rival: float) -> Shaped:
        done, number = self._journal.progress.shape_fits, next(self._numbers)
        if number < len(done):
            fit: Shaped = minimise(self._parameters, _restored(done[number].shapes), 0)
            self._parameters.solves = done[number].solves
            return replace(fit, stop=Stop[done[number].stop])
        fit = minimise(self._parameters, parameters, STEPS, rival=rival)
        stored = [(int(s.field), s.limit, s.parameters.tolist(), s.soft) for s in fit.trial.parameters]
        self._journal.keep(shape_fits=(*done, ShapeFit(stored, fit.stop.name, self._parameters.solves)))
        return fit

    def explains(self, fit: Shaped) -> bool:
        return fit.local.explanation.white

    def exhausted(self) -> bool:
        return self._parameters.solves >= self._budget

    def improved(self, move: str, fit: Shaped) -> None:
        misfit = np.mean(fit.trial.residual**2)
        self._journal.say(f"shapes: {move}, now {len(fit.trial.parameters)} with misfit {misfit:.4g}")


def _restored(stored: list) -> list[Shape]:
    return [Shape(field, limit, np.array(numbers), *soft) for field, limit, numbers, *soft in stored]


def _profile(family: Shapes, misfit: Misfit, shapes: list[Shape]) -> ShapeProfile:
    layout = misfit.unknowns.layout
    radii, heights = np.zeros((2, layout.size, len(misfit.unknowns.names)))
    for shape in shapes:
        nodes, share, _ = family.cover(shape, slopes=False)
        # Shapes of opposite sign may cancel where they overlap, and a profile must not vanish.
        heights[nodes, shape.field] += share * abs(family.contrast(shape))
        radii[nodes[share > FRINGE], shape.field] = family.radius(shape)
    return ShapeProfile((heights * (radii > 0))[: layout.owned].ravel(), radii[: layout.owned].ravel())
