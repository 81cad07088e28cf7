"""The choice of the prior: the one that the settings name, or the one with the most evidence."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from fem_dot.inversion.evidence import SIGNIFICANT, TIE
from fem_dot.inversion.misfit import Misfit
from fem_dot.inversion.priors.base import Image, ShapeProfile, Task
from fem_dot.inversion.priors.level_sets.rounds import fit_level_sets, has_rough_borders
from fem_dot.inversion.priors.shapes.search import BESIDE_ERRORS, MOST_SHAPES, fit_shapes
from fem_dot.inversion.priors.smooth import SMOOTH_COST, fit_smooth
from fem_dot.inversion.priors.sparse.fit import fit_sparse, refine_shapes
from fem_dot.inversion.records import Ending
from fem_dot.inversion.segmentation import segments
from fem_dot.runtime.parallel import total

# A prior is fitted if it might come within this much of the best log evidence. Free outlines replace simple
# shapes only if they can gain as much.
WORTH_FITTING = 15.0
# An evidence that is computed to first order can fall short by this share.
LINEAR_SLACK = 0.03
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
    diffuse: bool = False
    """Whether the image is as well explained as a strong texture."""


def choose(task: Task, misfit: Misfit) -> Choice:
    """Fit the data under the prior of the settings. Collective."""
    settings = task.settings
    prior = task.journal.progress.prior or settings.prior
    if prior == "auto" and settings.method == "gauss-newton" and settings.guide:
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
    fitted: list[Image] = []

    def smooth(misfit: Misfit) -> Image:
        if not fitted or fitted[-1].misfit is not misfit:
            fitted.append(fit_smooth(task, misfit))
        return fitted[-1]

    shapes = _shapes(task, misfit, smooth)
    misfit, images, costs = shapes.misfit, [shapes] * bool(np.isfinite(shapes.cost)), {}
    remainder, scattered = misfit.likelihood.remainder, misfit.likelihood.scattered
    alone = misfit.cache.forward.measurements.data.reference is None
    costs["none"] = remainder.cost_without_inclusions(
        scattered, textured=alone and misfit.likelihood.can_place()
    )
    # To first order, about the background or about the shapes, the evidence of a smooth medium costs nothing.
    linearised = [scattered, *(_linearised(image) for image in images)]
    costs["smooth"] = min(map(remainder.cost_of_smooth_media, linearised)) + SMOOTH_COST
    least = min((image.cost for image in images), default=costs["none"])
    if not images or costs["smooth"] < least + WORTH_FITTING + LINEAR_SLACK * (costs["none"] - least):
        images.append(smooth(misfit))
    if images[0].prior != "shapes" or (images[0].count == MOST_SHAPES and has_rough_borders(images[0])):
        images.append(fit_sparse(task, misfit, COMPETING_STEPS))
    best = min(images, key=lambda image: image.cost)
    # In 3D free outlines cost ten times as much as all the rest, so they compete only if they are asked for.
    # An image that loses to an empty body is texture or error, which has no outlines to trace.
    traceable = (
        misfit.unknowns.graph.dim == 2
        and best.cost < costs["none"] + TIE
        and misfit.likelihood.can_place()
        and total(misfit.unknowns.comm, np.count_nonzero(best.x))
    )
    if traceable and (best.prior != "shapes" or best.irregular or _pieced(best) or has_rough_borders(best)):
        images.append(_free_outlines(task, best))
    images = [image for image in images if image.prior in ("shapes", "smooth") or _is_whole(image)]
    costs |= {image.prior: image.cost for image in images}
    best = min(images, key=lambda image: image.cost)
    if alone and costs["smooth"] < best.cost + TIE:
        # Where a smooth image does as well as any, texture may be all there is, however weak the data are.
        costs["none"] = remainder.cost_without_inclusions(scattered, textured=True)
    task.journal.say(
        "log evidence: " + ", ".join(f"{name} {costs['none'] - cost:.1f}" for name, cost in costs.items())
    )
    rivals = {image.prior: image.x for image in images if image is not best}
    if not _beats_an_empty_body(best, costs["none"], alone=alone):
        ending = Ending("the model's errors explain the data as well as any inclusion", converged=True)
        return Choice(Image(0 * best.x, misfit, ending, "none", costs["none"]), costs, detected=False)
    # A smooth image that is no better than texture shows a change, but none of its parts is known to be real.
    diffuse = alone and best.prior == "smooth" and best.cost >= costs["none"] - WORTH_FITTING
    if costs["none"] < best.cost:
        costs["none"] = remainder.cost_without_inclusions(scattered, textured=False)
    if best.prior == "shapes":
        best = refine_shapes(task, best)
    elif best.prior == "sparse":
        best = replace(fit_sparse(task, misfit), cost=best.cost)
    return Choice(best, costs, rivals, diffuse=diffuse)


def _free_outlines(task: Task, start: Image) -> Image:
    """Fit level sets. Beside errors, each inclusion that they add must gain as much as a shape must."""
    image, unknowns = fit_level_sets(task, start), start.misfit.unknowns
    added = max(len(segments(unknowns, image.x)) - len(segments(unknowns, start.x)), 0)
    return replace(image, cost=image.cost + BESIDE_ERRORS * added * start.misfit.likelihood.budget.flawed)


def _beats_an_empty_body(best: Image, none: float, *, alone: bool) -> bool:
    """Say whether an image has clearly more evidence than an empty body, whose cost is `none`."""
    likelihood = best.misfit.likelihood
    if alone and likelihood.exceeds_texture:
        # A body with so strong a texture is hardly empty, so inclusions need only match it. A smooth image
        # can always fit a little better than a texture at its limit.
        return best.cost < none + (-BESIDE_ERRORS if best.prior == "smooth" else TIE)
    if alone and best.prior == "smooth":
        # A smooth image is only a more flexible texture.
        return best.cost < none - WORTH_FITTING
    if not likelihood.budget.flawed:
        return best.cost < none - 1
    # Errors that are estimated are never exactly right, and a speck can always explain what they leave.
    plain = likelihood.remainder.cost_without_inclusions(likelihood.scattered, textured=False)
    return best.cost < min(none - SIGNIFICANT, plain - BESIDE_ERRORS)


def _linearised(image: Image) -> np.ndarray:
    """Return the scattered data as they would be if they were as linear in x as they are near an image."""
    solution, residual = image.misfit.evaluate(image.x)
    return residual + total(image.misfit.unknowns.comm, image.x @ image.misfit.jacobian(solution))


def _is_whole(image: Image) -> bool:
    """Say whether an image explains most of the signal. The evidence also allows for one that does not."""
    residual, likelihood = image.misfit.evaluate(image.x)[1], image.misfit.likelihood
    return not likelihood.is_most(residual) or likelihood.remainder.explain(residual).complete


def _pieced(image: Image) -> bool:
    """Say whether the shapes overlap or are many, so that free outlines might draw them more simply."""
    return image.count > min(len(segments(image.misfit.unknowns, image.x)), MOST_SHAPES // 2)


def _shapes(task: Task, misfit: Misfit, smooth: Callable[[Misfit], Image] | None = None) -> Image:
    """Search for shapes, unless a checkpoint holds their outcome without the search that led to it."""
    progress = task.journal.progress
    if (state := progress.refinement) is not None and not progress.shape_fits:
        profile = ShapeProfile(state.profile, state.radius)
        misfit = replace(misfit, mesh_error=state.mesh_error)
        if state.logarithms is not None:
            misfit = task.corrections.with_backgrounds(misfit, state.logarithms)
        return Image(state.x, misfit, Ending("", converged=True), "shapes", shapes=profile)
    image = fit_shapes(task, misfit, smooth or partial(fit_smooth, task))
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
    if progress.refinement or (image.count and explanation.complete):
        return refine_shapes(task, image, beyond=True)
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
    if task.journal.progress.level_sets is None and not has_rough_borders(simple):
        return simple
    free = fit_level_sets(task, simple)
    costs = [
        each.misfit.likelihood.remainder.explain(each.misfit.evaluate(each.x)[1]).cost
        for each in (free, simple)
    ]
    return free if costs[0] < costs[1] - WORTH_FITTING else replace(simple, history=free.history)
