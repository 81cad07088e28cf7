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
from fem_dot.inversion.priors.shapes.fit import SHAPE_COST, Shaped, ShapeModel, ShapeParameters
from fem_dot.inversion.priors.shapes.moves import Moves
from fem_dot.inversion.priors.smooth import fit_smooth
from fem_dot.inversion.records import Ending, ShapeFit
from fem_dot.inversion.search import Found, Proposals, search
from fem_dot.inversion.segmentation import segments

# Forward solutions after which the search stops, and the most shapes that it tries. It first spends a quarter
# as many, since the errors can be told better once the main inclusions are known.
SOLVES = 150
MOST_SHAPES = 8
# Fits that are kept to go back to.
RUNNERS_UP = 4
# Steps of a fit before its rivals have their turn.
STEPS = 6
# A lone shape that leaves this misfit to texture may be two. What they would gain shows only once they nearly
# fit, so its rivals get twice the steps and are never given up.
FAR_OFF = 100.0
# Times that the search starts again because the backgrounds, the data or their errors have been corrected.
RESTARTS = 3
# Where the model is known to be wrong, a small shape can always explain a little. So each one after the first
# must then gain this much in log evidence.
BESIDE_ERRORS = 8.0
# A part of the sampling guess with less than this share of its coefficient's strongest may be the echo of
# another coefficient's inclusion. The search adds it later if it is real.
ECHO = 0.4
# Sets of shapes are different images if they differ by this share.
DIFFERENT = 0.5
# A node that a shape fills by less than this share lies outside it.
FRINGE = 0.02


def fit_shapes(task: Task, misfit: Misfit) -> Image:
    """Search for shapes, and correct the misfit for them. Collective.

    The evidence allows for inclusions that are missing. So shapes that leave most of the signal to those
    make no image, and their cost is infinite.
    """
    corrections, numbers = task.corrections, count()
    cost = BESIDE_ERRORS if corrections.poor_reference else SHAPE_COST
    first = _restored(task.journal.progress.first_shapes) or _sampled(task, misfit)
    found = _ShapeSearch(task, misfit, numbers, SOLVES // 4, cost).run(first)
    if not found.fit.local.explanation.white and misfit.likelihood.is_most(found.fit.trial.residual):
        # Several large inclusions look like a smooth medium, which no one of them alone can beat.
        again = _ShapeSearch(task, misfit, numbers, SOLVES // 2, cost).run(
            _traced(task, fit_smooth(task, misfit))
        )
        found = again if again.fit.cost < found.fit.cost or not found.fit.trial.parameters else found
    fit = found.fit
    shows = bool(fit.trial.parameters) and (
        fit.local.explanation.complete or not misfit.likelihood.is_most(fit.trial.residual)
    )
    estimated_beside = 0
    for restart in range(RESTARTS if shows else 0):
        x = Shapes(misfit.unknowns, task.box(misfit)).draw(fit.trial.parameters)
        misfit.remember(x, fit.trial.solution)
        corrected = corrections.with_mesh_error(misfit, x, urgent=not fit.local.explanation.complete)
        shift = corrected.evaluate(x)[1] - fit.trial.residual
        corrected = corrections.recentred(corrected, x)
        x = np.clip(x, *task.box(corrected))
        if len(fit.trial.parameters) != estimated_beside:
            corrected = corrections.reestimated(corrected, x, fit.local.columns)
            estimated_beside = len(fit.trial.parameters)
        same = corrected.unknowns is misfit.unknowns and corrected.likelihood is misfit.likelihood
        misfit = corrected
        if same and shift @ shift < SIGNIFICANT and (found.complete or restart):
            break
        # The little that a search leaves when it is cut short may be inclusions, and no error.
        residual = misfit.evaluate(x)[1]
        exact = is_noise(residual) or (
            not found.complete and residual @ residual < np.sum(misfit.likelihood.scattered**2) / 100
        )
        cost = (
            BESIDE_ERRORS
            if corrections.poor_reference or misfit.likelihood.budget.flawed or not exact
            else SHAPE_COST
        )
        found = _ShapeSearch(task, misfit, numbers, SOLVES // 3 if restart else SOLVES, cost).run(
            fit.trial.parameters
        )
        fit = found.fit
    family, shapes = Shapes(misfit.unknowns, task.box(misfit)), fit.trial.parameters
    misfit.remember(x := family.draw(shapes), fit.trial.solution)
    reason = "the search for shapes has ended" if found.complete else "the search for shapes ran out of steps"
    # The higher price of a shape only guards the search, and is no part of the prior.
    cost = fit.cost - (cost - SHAPE_COST) * (len(shapes) - 1) if shows else np.inf
    resolved, profile = {"shapes": len(shapes)}, _profile(family, misfit, shapes)
    changes = [misfit.unknowns.change(family.draw(other), x) for other in found.close if other]
    ending, tied = Ending(reason, found.complete), max(changes, default=0) > DIFFERENT
    return Image(x, misfit, ending, "shapes", cost, resolved=resolved, shapes=profile, tied=tied)


def _sampled(task: Task, misfit: Misfit) -> list[Shape]:
    """Return round shapes where the sampling guess has its main inclusions, of the likeliest contrast."""
    unknowns = misfit.unknowns
    family, found = Shapes(unknowns, task.box(misfit)), segments(unknowns, task.sampling.guess)
    main = [
        each
        for each in found
        if each.strength >= ECHO * max(other.strength for other in found if other.name == each.name)
    ]
    return [
        family.disc(unknowns.names.index(each.name), each.contrast, each.centre, each.size / 2)
        for each in sorted(main, key=lambda each: -each.strength)[: MOST_SHAPES // 2]
    ]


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

    def __init__(self, task: Task, misfit: Misfit, numbers: Iterator[int], budget: int, cost: float) -> None:
        family = Shapes(misfit.unknowns, task.box(misfit))
        self._parameters = ShapeParameters(misfit, family, cost)
        self._moves = Moves(misfit, family, task.sampling.detection_level)
        # Beside errors, no runner-up can be told from the best fit.
        self.runners_up = RUNNERS_UP if cost == SHAPE_COST else 1
        self._journal, self._numbers, self._budget = task.journal, numbers, budget
        self._patient = False

    def run(self, start: list[Shape]) -> Found[list[Shape], ShapeModel]:
        """Search from these shapes."""
        self.improved("started", first := self.fit(start, np.inf))
        return search(self, first)

    def proposals(self, fit: Shaped) -> Iterator[Proposals[list[Shape]]]:
        for group in self._moves.of(fit):
            yield [(move, shapes) for move, shapes in group if len(shapes) <= MOST_SHAPES]

    def fit(self, parameters: list[Shape], rival: float) -> Shaped:
        done, number = self._journal.progress.shape_fits, next(self._numbers)
        if number < len(done):
            fit: Shaped = minimise(self._parameters, _restored(done[number].shapes), 0)
            self._parameters.solves = done[number].solves
            return replace(fit, stop=Stop[done[number].stop])
        steps, rival = (2 * STEPS, np.inf) if self._patient else (STEPS, rival)
        fit = minimise(self._parameters, parameters, steps, rival=rival)
        stored = [
            (int(s.field), s.limit, s.parameters.tolist(), s.soft, s.partner) for s in fit.trial.parameters
        ]
        self._journal.keep(shape_fits=(*done, ShapeFit(stored, fit.stop.name, self._parameters.solves)))
        return fit

    def explains(self, fit: Shaped) -> bool:
        return fit.local.explanation.white

    def exhausted(self) -> bool:
        return self._parameters.solves >= self._budget

    def improved(self, move: str, fit: Shaped) -> None:
        misfit = np.mean(fit.trial.residual**2)
        self._patient = len(fit.trial.parameters) == 1 and fit.local.explanation.complete and misfit > FAR_OFF
        self._journal.say(f"shapes: {move}, now {len(fit.trial.parameters)} with misfit {misfit:.4g}")


def _restored(stored: list) -> list[Shape]:
    return [Shape(field, limit, np.array(numbers), *variant) for field, limit, numbers, *variant in stored]


def _profile(family: Shapes, misfit: Misfit, shapes: list[Shape]) -> ShapeProfile:
    layout = misfit.unknowns.layout
    radii, heights = np.zeros((2, layout.size, len(misfit.unknowns.names)))
    for shape in shapes:
        nodes, share, _ = family.cover(shape, slopes=False)
        for field, contrast in family.contrasts(shape).items():
            # Shapes of opposite sign may cancel where they overlap, and a profile must not vanish.
            heights[nodes, field] += share * max(abs(contrast), 1e-6)
            radii[nodes[share > FRINGE], field] = family.radius(shape)
    return ShapeProfile((heights * (radii > 0))[: layout.owned].ravel(), radii[: layout.owned].ravel())
