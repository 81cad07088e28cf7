"""The choice of the prior: the one that the settings name, or the one with the most evidence."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from fem_dot.inversion.misfit import Misfit
from fem_dot.inversion.priors.base import Image, ShapeProfile, Task
from fem_dot.inversion.priors.level_sets.rounds import fit_level_sets
from fem_dot.inversion.priors.shapes.search import fit_shapes
from fem_dot.inversion.priors.smooth import fit_smooth
from fem_dot.inversion.priors.sparse.fit import fit_sparse, refine_shapes
from fem_dot.inversion.records import Ending
from fem_dot.runtime.parallel import total

# A prior is fitted if it might come within this much of the best log evidence. Free outlines replace simple
# shapes only if they can gain as much.
WORTH_FITTING = 15.0
# Steps of the sparse iteration while it only competes, and starts the level sets.
COMPETING_STEPS = 12


@dataclass(frozen=True)
class Choice:
    """A choice is the image to show, with the rivals that it beat."""

    image: Image
    costs: Mapping[str, float] = field(default_factory=dict)
    """Minus the log evidence of each prior that was tried, and of an empty body."""
    rivals: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The x of each prior that was fitted and lost."""
    detected: bool = True


def choose(task: Task, misfit: Misfit) -> Choice:
    """Fit the data under the prior of the settings. Collective."""
    settings = task.settings
    prior = task.journal.progress.prior or settings.prior
    if prior == "auto" and settings.method == "gauss-newton":
        return _by_evidence(task, misfit)
    if settings.method == "output-ls" and prior not in ("h1", "tv", "two-valued"):
        prior = "sparse"
    match prior:
        case "smooth":
            return Choice(fit_smooth(task, misfit))
        case "sparse":
            return Choice(fit_sparse(task, misfit))
        case "shapes":
            return Choice(refine_shapes(task, _shapes(task, misfit)))
        case "two-valued":
            return Choice(_two_valued(task, _shapes_or_sparse(task, misfit)))
    return Choice(_shapes_or_sparse(task, misfit))


def _by_evidence(task: Task, misfit: Misfit) -> Choice:
    """Fit the priors in the order of their cost, leaving out those that cannot win."""
    images, room = [], np.inf
    if task.settings.guide:
        images.append(_shapes(task, misfit))
        misfit, room = images[0].misfit, _room(images[0])
    remainder, scattered = misfit.likelihood.remainder, misfit.likelihood.scattered
    alone = misfit.cache.forward.measurements.data.reference is None
    costs = {
        "none": remainder.cost_without_inclusions(scattered, textured=alone),
        "smooth": remainder.cost_of_smooth_media(scattered),
    }
    if room > WORTH_FITTING:
        start = os.environ.get("START", "sparse")
        if start == "sparse" or not images:
            images.append(fit_sparse(task, misfit, COMPETING_STEPS))
        if total(misfit.unknowns.comm, np.count_nonzero(images[-1].x)):
            images.append(fit_level_sets(task, images[-1]))
    if costs["smooth"] < min(image.cost for image in images) + WORTH_FITTING:
        images.append(fit_smooth(task, misfit))
    costs |= {image.prior: image.cost for image in images}
    best = min(images, key=lambda image: image.cost)
    task.journal.say(
        "log evidence: " + ", ".join(f"{name} {costs['none'] - cost:.1f}" for name, cost in costs.items())
    )
    rivals = {image.prior: image.x for image in images if image is not best}
    if best.cost > costs["none"] - 1:
        ending = Ending("the model's errors explain the data as well as any inclusion", converged=True)
        return Choice(Image(0 * best.x, misfit, ending, "none", costs["none"]), costs, detected=False)
    if best.prior == "shapes":
        best = refine_shapes(task, best)
    elif best.prior == "sparse":
        best = replace(fit_sparse(task, misfit), cost=best.cost)
    return Choice(best, costs, rivals)


def _room(image: Image) -> float:
    """Return how much log likelihood a fit down to the noise would gain over an image."""
    residual = image.misfit.evaluate(image.x)[1]
    return image.misfit.likelihood.remainder.room(residual)


def _shapes(task: Task, misfit: Misfit) -> Image:
    """Search for shapes, unless a checkpoint holds their outcome without the search that led to it."""
    progress = task.journal.progress
    if (state := progress.refinement) is not None and not progress.shape_fits:
        profile = ShapeProfile(state.profile, state.radius)
        misfit = replace(misfit, mesh_error=state.mesh_error)
        if state.logarithms is not None:
            misfit = task.corrections.with_backgrounds(misfit, state.logarithms)
        return Image(state.x, misfit, Ending("", converged=True), "shapes", shapes=profile)
    image = fit_shapes(task, misfit)
    task.journal.lap("shapes")
    return image


def _shapes_or_sparse(task: Task, misfit: Misfit) -> Image:
    """Fit nodal values with the weights of shapes if those explain the data, and with learnt ones if not."""
    progress, settings = task.journal.progress, task.settings
    if (
        settings.method != "gauss-newton"
        or not settings.guide
        or (progress.sparse and not progress.shape_fits)
    ):
        return fit_sparse(task, misfit)
    image = _shapes(task, misfit)
    explanation = image.misfit.likelihood.remainder.explain(image.misfit.evaluate(image.x)[1])
    if progress.refinement or (image.resolved["shapes"] and (explanation.white or explanation.texture)):
        return refine_shapes(task, image)
    task.journal.say("shapes: a few simple ones do not explain the data, so the weights start even")
    image = fit_sparse(task, image.misfit)
    return replace(image, resolved={**image.resolved, "shapes": 0})


def _two_valued(task: Task, start: Image) -> Image:
    """Give each inclusion one value: within the shapes' outlines, unless free ones fit clearly better."""
    if not total(start.misfit.unknowns.comm, np.count_nonzero(start.x)):
        return start
    if start.shapes is None:
        return fit_level_sets(task, start)
    ending = Ending("simple outlines and their values are fitted", converged=True)
    simple = replace(
        start,
        x=np.clip(np.sign(start.x) * start.shapes.contrast, *task.box(start.misfit)),
        ending=ending if start.ending.converged else start.ending,
        prior="two-valued",
        resolved={**start.resolved, "two_valued": {"rounds": 0, "steps": 0, "outlines": "simple"}},
    )
    if (room := _room(simple)) < WORTH_FITTING and task.journal.progress.level_sets is None:
        return simple
    free = fit_level_sets(task, simple)
    return free if _room(free) < room - WORTH_FITTING else replace(simple, history=free.history)
