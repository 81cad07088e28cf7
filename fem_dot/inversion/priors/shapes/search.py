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
from fem_dot.inversion.misfit import Misfit
from fem_dot.inversion.priors.base import Image, ShapeProfile, Task
from fem_dot.inversion.priors.shapes.family import Shape, Shapes
from fem_dot.inversion.priors.shapes.fit import Shaped, ShapeModel, ShapeParameters
from fem_dot.inversion.priors.shapes.moves import Moves
from fem_dot.inversion.records import Ending, ShapeFit
from fem_dot.inversion.search import Proposals, search

# Forward solutions after which the search stops, and the most shapes that it tries.
SOLVES = 150
MOST_SHAPES = 8
# Steps of a fit before its rivals have their turn.
STEPS = 6
# Times that the search starts again because the backgrounds, the data or their errors have been corrected.
RESTARTS = 3
# A node that a shape fills by less than this share lies outside it.
FRINGE = 0.02


def fit_shapes(task: Task, misfit: Misfit) -> Image:
    """Search for shapes, and correct the misfit for them. Collective."""
    corrections, numbers, complete = task.corrections, count(), True
    shapes = _restored(task.journal.progress.first_shapes)
    for restart in range(1 + RESTARTS):
        inclusions = _ShapeSearch(task, misfit, numbers, SOLVES // 3 if restart else SOLVES)
        found = search(inclusions, inclusions.fit(shapes, np.inf))
        fit, complete = found.fit, found.complete
        shapes, x = fit.trial.parameters, inclusions.family.draw(fit.trial.parameters, slopes=False)[0]
        misfit.remember(x, fit.trial.solution)
        explained = fit.local.explanation.white or bool(fit.local.explanation.texture)
        if restart == RESTARTS:
            break
        corrected = corrections.with_mesh_error(misfit, x, urgent=not explained)
        shift = np.linalg.norm(corrected.evaluate(x)[1] - fit.trial.residual)
        corrected = corrections.recentred(corrected, x)
        if restart == 0:
            corrected = corrections.reestimated(
                corrected, np.clip(x, *task.box(corrected)), fit.local.columns
            )
        same = corrected.unknowns is misfit.unknowns and corrected.likelihood is misfit.likelihood
        misfit = corrected
        if same and shift < SIGNIFICANT:
            break
    ending = Ending(
        "the search for shapes has ended" if complete else "the search for shapes ran out of steps", complete
    )
    profile = _profile(inclusions.family, misfit, shapes)
    return Image(x, misfit, ending, "shapes", fit.cost, resolved={"shapes": len(shapes)}, shapes=profile)


class _ShapeSearch:
    """This offers shapes to the search. Each fit is kept in the journal, and replayed from it on resuming."""

    runners_up = 4

    def __init__(self, task: Task, misfit: Misfit, numbers: Iterator[int], budget: int) -> None:
        self.family = Shapes(misfit.unknowns, task.box(misfit))
        self._parameters = ShapeParameters(misfit, self.family)
        self._moves = Moves(misfit, self.family, task.sampling.detection_level)
        self._journal, self._numbers, self._budget = task.journal, numbers, budget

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
        local: ShapeModel = fit.local
        return local.explanation.white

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
