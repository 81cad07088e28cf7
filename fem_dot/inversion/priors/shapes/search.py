"""The shape prior's image: the fewest simple shapes that explain the data.

Weights that start out even favour points over extended inclusions, and keep whatever explained the data
first. A few shapes can move, split and change coefficient as wholes, which nodal values cannot.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from fem_dot.inversion.evidence import SIGNIFICANT
from fem_dot.inversion.gauss_newton import Stop, minimise
from fem_dot.inversion.likelihood.remainder import STRONGEST_TEXTURE
from fem_dot.inversion.likelihood.whitening import is_noise
from fem_dot.inversion.misfit import Misfit
from fem_dot.inversion.priors.base import Image, ShapeProfile, Task
from fem_dot.inversion.priors.shapes.family import LIKELIEST_CONTRAST, Shape, Shapes
from fem_dot.inversion.priors.shapes.fit import (
    SHAPE_COST,
    LinearShapeParameters,
    Shaped,
    ShapeModel,
    ShapeParameters,
)
from fem_dot.inversion.priors.shapes.moves import Moves
from fem_dot.inversion.records import Ending, ShapeFit
from fem_dot.inversion.search import Found, Proposals, search
from fem_dot.inversion.segmentation import Segment, segments
from fem_dot.inversion.unknowns import Unknowns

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
# A texture stronger than this is such an error too, since its grains look like small inclusions.
GRAINY = STRONGEST_TEXTURE / 2
# A part of the sampling guess with less than this share of its coefficient's strongest may be the echo of
# another coefficient's inclusion. The search adds it later if it is real.
ECHO = 0.4
# Sets of shapes are different images if they differ by this share.
DIFFERENT = 0.5
# The corrections are renewed for shapes that have changed by this share.
MOVED = 0.25
# A node that a shape fills by less than this share lies outside it.
FRINGE = 0.02


@dataclass(frozen=True)
class _Outcome:
    """An outcome is what a search found, with the misfit and the price of a shape that it searched under."""

    found: Found[list[Shape], ShapeModel]
    misfit: Misfit
    family: Shapes
    price: float

    @property
    def fit(self) -> Shaped:
        return self.found.fit

    def image(self) -> np.ndarray:
        """Return the x of the best shapes, and make their solution the misfit's last one."""
        self.misfit.remember(x := self.family.draw(self.fit.trial.parameters), self.fit.trial.solution)
        return x


def fit_shapes(task: Task, misfit: Misfit, smooth: Callable[[Misfit], Image]) -> Image:
    """Search for shapes, and correct the misfit for them. Collective.

    The evidence allows for inclusions that are missing. So shapes that leave most of the signal to those
    make no image, and their cost is infinite. `smooth` fits the smooth prior, which may be needed as a start.
    """
    numbers = count()
    best = _first_search(task, misfit, numbers, smooth)
    shows = bool(best.fit.trial.parameters) and (
        best.fit.local.explanation.complete or not misfit.likelihood.is_most(best.fit.trial.residual)
    )
    if shows:
        best = _corrected_searches(task, best, numbers)
    misfit, found, shapes, x = best.misfit, best.found, best.fit.trial.parameters, best.image()
    reason = "the search for shapes has ended" if found.complete else "the search for shapes ran out of steps"
    # The higher price of a shape only guards the search, and is no part of the prior.
    cost = best.fit.cost - (best.price - SHAPE_COST) * (len(shapes) - 1) if shows else np.inf
    resolved, profile = {"shapes": len(shapes)}, _profile(best.family, misfit.unknowns, shapes)
    changes = [misfit.unknowns.change(best.family.draw(other), x) for other in found.close if other]
    ending, tied = Ending(reason, found.complete), max(changes, default=0) > DIFFERENT
    irregular = not best.fit.local.explanation.white and any(map(best.family.is_irregular, shapes))
    return Image(
        x, misfit, ending, "shapes", cost, resolved=resolved, shapes=profile, tied=tied, irregular=irregular
    )


def _first_search(
    task: Task, misfit: Misfit, numbers: Iterator[int], smooth: Callable[[Misfit], Image]
) -> _Outcome:
    """Search briefly from the sampling guess and, if that explains little, from a smooth image."""
    price = BESIDE_ERRORS if task.corrections.poor_reference else SHAPE_COST
    searcher = _ShapeSearch(task, misfit, numbers, SOLVES // 4, price)
    start = _restored(task.journal.progress.first_shapes)
    if not start:
        found = segments(misfit.unknowns, task.sampling.guess)
        peaks = {each.name: each.strength for each in reversed(found)}
        main = [each for each in found if each.strength >= ECHO * peaks[each.name]]
        start = searcher.prefitted(searcher.discs(main, MOST_SHAPES // 2, own_contrast=False))
    fit = searcher.fit(start, np.inf)
    if price == SHAPE_COST and fit.local.explanation.complete and fit.local.explanation.texture > GRAINY:
        searcher = _ShapeSearch(task, misfit, numbers, SOLVES // 4, BESIDE_ERRORS)
        fit = searcher.fit(fit.trial.parameters, np.inf)
    first = searcher.go_on(fit)
    if first.fit.local.explanation.complete or not misfit.likelihood.is_most(first.fit.trial.residual):
        return first
    # Several large inclusions look like a smooth medium, which no one of them alone can beat.
    found = segments(misfit.unknowns, smooth(misfit).x)
    searcher = _ShapeSearch(task, misfit, numbers, SOLVES // 2, price)
    second = searcher.run(searcher.discs(found, MOST_SHAPES // 2 + 1, own_contrast=True))
    return second if second.fit.cost < first.fit.cost or not first.fit.trial.parameters else first


def _corrected_searches(task: Task, best: _Outcome, numbers: Iterator[int]) -> _Outcome:
    """Correct the mesh's error, the backgrounds and the likelihood for the shapes, and search again."""
    corrections, counted, estimated_beside = task.corrections, 0, 0 * task.sampling.guess
    for restart in range(RESTARTS):
        before, fit, x, complete = best.misfit, best.fit, best.image(), best.found.complete
        # Errors that were estimated beside another image may be only what that image missed.
        moved = before.likelihood.budget.flawed and before.unknowns.change(estimated_beside, x) > MOVED
        misfit = corrections.with_mesh_error(
            before, x, urgent=not fit.local.explanation.complete, again=moved
        )
        shift = misfit.evaluate(x)[1] - fit.trial.residual
        misfit = corrections.recentred(misfit, x)
        x = np.clip(x, *task.box(misfit))
        if moved or len(fit.trial.parameters) != counted:
            misfit = corrections.reestimated(misfit, x, fit.local.columns)
            counted, estimated_beside = len(fit.trial.parameters), x
        same = misfit.unknowns is before.unknowns and misfit.likelihood is before.likelihood
        if same and shift @ shift < SIGNIFICANT and (complete or restart):
            return replace(best, misfit=misfit)
        # The little that a search leaves when it is cut short may be inclusions, and no error.
        residual, scattered = misfit.evaluate(x)[1], misfit.likelihood.scattered
        exact = is_noise(residual) or (not complete and residual @ residual < scattered @ scattered / 100)
        wrong = corrections.poor_reference or misfit.likelihood.budget.flawed or not exact
        budget, price = SOLVES // 3 if restart else SOLVES, BESIDE_ERRORS if wrong else SHAPE_COST
        best = _ShapeSearch(task, misfit, numbers, budget, price).run(fit.trial.parameters)
    return best


class _ShapeSearch:
    """This offers shapes to the search. Each fit is kept in the journal, and replayed from it on resuming."""

    def __init__(self, task: Task, misfit: Misfit, numbers: Iterator[int], budget: int, price: float) -> None:
        self._misfit, self._family, self._price = misfit, Shapes(misfit.unknowns, task.box(misfit)), price
        self._parameters = ShapeParameters(misfit, self._family, price)
        # Beside errors, no runner-up can be told from the best fit.
        thorough = price == SHAPE_COST
        self._moves = Moves(misfit, self._family, task.sampling.detection_level, thorough=thorough)
        self.runners_up = RUNNERS_UP if thorough else 1
        self._journal, self._numbers, self._budget = task.journal, numbers, budget
        self._patient = False

    def discs(self, found: list[Segment], most: int, *, own_contrast: bool) -> list[Shape]:
        """Return round shapes in place of the strongest segments, of their contrast or of the likeliest."""
        return [
            self._family.disc(
                self._misfit.unknowns.names.index(each.name),
                each.contrast,
                each.centre,
                each.size / 2,
                each.contrast if own_contrast else LIKELIEST_CONTRAST,
            )
            for each in sorted(found, key=lambda each: -each.strength)[:most]
        ]

    def prefitted(self, start: list[Shape]) -> list[Shape]:
        """Fit shapes on the background's Jacobian, if that explains the data. It saves forward solutions."""
        fit = minimise(LinearShapeParameters(self._misfit, self._family, self._price), start, 2 * STEPS)
        return fit.trial.parameters if self.explains(fit) else start

    def run(self, start: list[Shape]) -> _Outcome:
        """Search from these shapes."""
        return self.go_on(self.fit(start, np.inf))

    def go_on(self, first: Shaped) -> _Outcome:
        """Search from this fit."""
        self.improved("started", first)
        return _Outcome(search(self, first), self._misfit, self._family, self._price)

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


def _profile(family: Shapes, unknowns: Unknowns, shapes: list[Shape]) -> ShapeProfile:
    layout = unknowns.layout
    radii, falls, rises = np.zeros((3, layout.size, len(unknowns.names)))
    for shape in shapes:
        nodes, share, _ = family.cover(shape, slopes=False)
        for field, contrast in family.contrasts(shape).items():
            (rises if contrast > 0 else falls)[nodes, field] += share * max(abs(contrast), 1e-6)
            radii[nodes[share > FRINGE], field] = family.radius(shape)
    # Where shapes of opposite sign overlap, a profile must neither vanish nor leave a ridge in the image.
    heights = np.maximum(falls, rises) * (radii > 0)
    return ShapeProfile(heights[: layout.owned].ravel(), radii[: layout.owned].ravel())
