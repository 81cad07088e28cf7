"""The hypotheses that compete for the data: an empty body, a smooth field, shapes and free outlines.

Each has its own error hyperparameters, and a cost, which is minus its log marginal likelihood of the same
data. They are the same whichever method or prior draws the image, and the verdict rests on them alone.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from fem_dot.inference.evidence import SIGNIFICANT, TIE
from fem_dot.inference.misfit import Misfit
from fem_dot.inference.priors.base import Image, Task
from fem_dot.inference.priors.level_sets.rounds import fit_level_sets, has_rough_borders
from fem_dot.inference.priors.own import fit_own
from fem_dot.inference.priors.shapes.search import MOST_SHAPES, fit_shapes
from fem_dot.inference.priors.smooth import fit_smooth
from fem_dot.inference.progress.records import Ending
from fem_dot.inference.sampling import Sampling, sample
from fem_dot.inference.setup import Setup
from fem_dot.inference.verdict.segmentation import segments
from fem_dot.settings import PRIORS, own_priors

# A change is detected above these log odds. Simulated empty bodies, with imperfect instruments, set them.
DETECTION = 6.0
# An error may be a medium in disguise at this many times its typical amplitude.
SUSPECT = 5.0


@dataclass(frozen=True)
class Hypotheses:
    """The fitted hypotheses by the name of their prior, and the sampling that found the best of them."""

    images: dict[str, Image]
    sampling: Sampling

    @property
    def log_evidence(self) -> dict[str, float]:
        """The log marginal likelihood of each change, less that of the empty body."""
        empty = self.images["none"].cost
        return {name: empty - each.cost for name, each in self.images.items() if name != "none"}

    @property
    def log_odds(self) -> float:
        """The log odds of a change. Smooth ones, compact ones and each user's prior are equally likely."""
        kinds = 2 + len(self.images.keys() - {"none", *PRIORS})
        return float(logsumexp(list(self.log_evidence.values())) - np.log(kinds))

    @property
    def credulous_odds(self) -> float:
        """The log odds if the empty body were allowed errors beyond belief."""
        return self.log_odds - self.images["none"].misfit.likelihood.noise_model.disbelief

    @property
    def detected(self) -> bool:
        """Whether the medium differs from the case's."""
        return self.log_odds > DETECTION

    @property
    def changes(self) -> list[Image]:
        """The hypotheses other than the empty body, the likeliest first. Simple shapes win a tie."""
        changes = (each for each in self.images.values() if each.prior != "none")
        return sorted(changes, key=lambda each: each.cost - TIE * (each.prior == "shapes"))

    @property
    def best(self) -> Image:
        """The likeliest change if one is detected, and otherwise the empty body."""
        return self.changes[0] if self.detected else self.images["none"]

    def including(self, image: Image | None) -> "Hypotheses":
        """Return the hypotheses with another fit, unless the same prior has a better one."""
        if image is None or not image.cost < getattr(self.images.get(image.prior), "cost", np.inf):
            return self
        return replace(self, images={**self.images, image.prior: image})


def compare(setup: Setup, task: Task, misfit: Misfit) -> Hypotheses:
    """Fit the empty body, shapes, the smooth field and the user's priors. Collective."""
    corrections, guess = task.corrections, task.sampling.guess
    ending = Ending("nothing is detectable above the noise and the model's errors", converged=True)
    empty = corrections.empty(misfit)
    found = Hypotheses(
        {"none": Image(0 * guess, empty, ending, "none", empty.likelihood.noise_model.cost)}, task.sampling
    )
    if task.sampling.stands_out:
        found = found.including(fit_shapes(task, misfit, rival=empty.likelihood.noise_model.cost))
    best = min(found.images.values(), key=lambda each: each.cost)

    # A medium may look like an error, as a centred disc looks like wrong strengths of the sources. So where
    # errors are all that is found, or are unusually large, a second search starts without them.
    suspects = [
        name
        for name, each in best.misfit.likelihood.noise_model.amplitudes.items()
        if each.estimated and each.evident and (best.prior == "none" or each.value > SUSPECT * each.typical)
    ]
    if suspects:
        trusting = corrections.first(dict.fromkeys(suspects, 0.0), misfit.likelihood.noise_model.used)
        if (sampling := sample(setup, trusting)).stands_out:
            second = fit_shapes(replace(task, sampling=sampling), trusting, rival=best.cost)
            found = found.including(second)
            if second is not None and second.cost < best.cost:
                best, found = second, replace(found, sampling=sampling)
    task.journal.lap("shapes")

    about, start = (
        (misfit, guess * task.sampling.stands_out) if best.prior == "none" else (best.misfit, best.medium)
    )
    smooth = fit_smooth(task, about, start, rival=best.cost, fitted=best.prior != "none")
    found = found.including(smooth)
    if found.detected and (smooth.cost < best.cost + SIGNIFICANT or best.is_mostly_field()):
        found = found.including(fit_shapes(task, smooth.misfit, smooth, rival=smooth.cost))
    for prior in own_priors(task.settings):
        found = found.including(fit_own(task, misfit, prior))
    return found


def with_free_outlines(task: Task, found: Hypotheses) -> Hypotheses:
    """Fit level sets too, where the best image suggests that they could win. Collective.

    That is a smooth image of a few parts, or shapes that strain to draw their inclusions. In 3D level sets
    cost ten times as much as all the rest, so they compete only if they are asked for.
    """
    best = found.best
    unknowns = best.misfit.unknowns
    if not found.detected or unknowns.graph.dim == 3 or best.prior not in PRIORS:
        return found
    parts = len(segments(unknowns, best.medium if best.prior == "smooth" else best.x))
    if best.prior == "smooth" and parts <= MOST_SHAPES // 2:
        return found.including(fit_level_sets(task, replace(best, x=best.medium, field=None)))
    if best.prior == "shapes" and (best.irregular or best.count > parts or has_rough_borders(best)):
        return found.including(fit_level_sets(task, best))
    return found
