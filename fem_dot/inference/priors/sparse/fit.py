"""Stage two on nodal values: Gauss-Newton steps, between which the weights and the noise are renewed."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np

from fem_dot.inference import columns
from fem_dot.inference.gauss_newton import HOPELESS, Advance, advance
from fem_dot.inference.likelihood.whitening import MEDIAN_OF_NORMAL
from fem_dot.inference.misfit import Misfit
from fem_dot.inference.priors.base import Image, ShapeProfile, Task
from fem_dot.inference.priors.sparse.nodal import NodalValues
from fem_dot.inference.priors.sparse.penalty import Regulariser
from fem_dot.inference.priors.sparse.weights import Reweighted, Uniform, Weights
from fem_dot.inference.progress.records import ITERATION_LIMIT, SETTLED, STALLED, Ending, NodalState
from fem_dot.runtime.parallel import total

ITERATIONS = 40
# Without shapes, the noise is first inflated until the signal is this strong. It then falls to match the
# misfit, by at most half in a step.
FIRST_SIGNAL = 10.0
# It stays above this share of the mean misfit, so that steps remain short enough to be nearly linear.
BIAS_SHARE = 0.4
# The iteration has converged when a step changes x and the noise level by less than this share.
SMALL_CHANGE = 0.02


def fit_sparse(task: Task, misfit: Misfit) -> Image:
    """Start from the sampling guess with even weights, and learn the weights step by step. Collective."""
    state, unknowns = task.journal.progress.sparse, misfit.unknowns
    if state is None:
        x = np.clip(task.sampling.guess, *task.box(misfit))
        solution, residual = misfit.evaluate(x)
        jacobian = misfit.jacobian(solution)
        data = residual + columns.signal(unknowns.comm, jacobian, x)
        state = NodalState(
            x=x,
            variances=columns.even_variances(unknowns.comm, jacobian, unknowns.mass, data),
            profile=0 * x,
            radius=0 * x,
            noise_scale=max(1.0, columns.strongest(unknowns.comm, jacobian, data) / FIRST_SIGNAL),
        )
        del jacobian
    # Level sets that began from an earlier step begin again.
    image, _ = _iterate(
        task,
        misfit,
        state,
        ITERATIONS,
        lambda state: task.journal.step(state.history, sparse=state, level_sets=None),
    )
    return replace(image, prior="sparse")


def refine_shapes(task: Task, image: Image, *, beyond: bool = False) -> Image:
    """Let the values vary within the shapes of an image and, if asked, `beyond` them. Collective."""
    assert image.shapes is not None
    task = task if beyond else replace(task, support=image.shapes.radius > 0, fringe=image.x)
    misfit, state = image.misfit, task.journal.progress.refinement
    residual_covariance = misfit.likelihood.residual_model.likeliest(misfit.evaluate(image.x)[1])
    if not residual_covariance.white:
        misfit = replace(misfit, likelihood=misfit.likelihood.allowing(residual_covariance))
    if state is None:
        state = NodalState(
            x=image.x,
            variances=0 * image.x,
            profile=image.shapes.contrast,
            radius=image.shapes.radius,
            noise_scale=_inflation(misfit.evaluate(image.x)[1]),
        )
    refined = _iterate(
        task, misfit, state, ITERATIONS, lambda state: task.journal.step(state.history, refinement=state)
    )[0]
    return replace(
        image,
        x=refined.x,
        misfit=replace(refined.misfit, likelihood=image.misfit.likelihood),
        ending=refined.ending if image.ending.converged else image.ending,
        history=refined.history,
        resolved={**image.resolved, **refined.resolved},
    )


def _iterate(
    task: Task, misfit: Misfit, state: NodalState, steps: int, keep: Callable[[NodalState], None]
) -> tuple[Image, NodalState]:
    settings, unknowns = task.settings, misfit.unknowns
    if state.logarithms is not None:
        misfit = task.corrections.with_backgrounds(misfit, state.logarithms)
    if state.mesh_error is not None:
        misfit = replace(misfit, mesh_error=state.mesh_error)
    with closing(Regulariser(unknowns, settings, ShapeProfile(state.profile, state.radius))) as regulariser:
        uniform = settings.method == "output-ls"
        weights = Uniform(task, misfit, regulariser) if uniform else Reweighted(unknowns, regulariser)
        while state.ending is None and len(state.history) < (settings.max_iterations or steps):
            misfit, state = _step(task, misfit, state, regulariser, weights)
            keep(state)
    resolved = {"sparsity": regulariser.sparsity, "max_iterations": settings.max_iterations or steps}
    resolved |= {"alpha": state.alpha, "beta": state.beta} if uniform else {}  # type: ignore[dict-item]
    ending = state.ending or ITERATION_LIMIT
    return Image(
        np.clip(state.x, *task.box(misfit)), misfit, ending, history=state.history, resolved=resolved
    ), state


def _step(
    task: Task, misfit: Misfit, state: NodalState, regulariser: Regulariser, weights: Weights
) -> tuple[Misfit, NodalState]:
    """Take one step under the present weights, and then renew them, the backgrounds and the noise level."""
    unknowns, box, noise = misfit.unknowns, task.box(misfit), state.noise_scale
    x = np.clip(state.x, *box)
    chosen = weights.choose(state, misfit.jacobian(misfit.solution(x)))
    values = NodalValues(misfit, regulariser.penalty(*chosen, x, box, noise**2), noise)
    trial = values.evaluate(x)
    local = values.linearise(trial)
    # The weights that shapes give are final, so a step that promises no more than noise would is not taken.
    shaped, quiet = total(unknowns.comm, state.radius.sum()) > 0, local.promise < HOPELESS / 2
    outcome = Advance(None, 0 * x, 0.0) if shaped and quiet else advance(values, trial, local)
    trial, length = (trial, 0.0) if outcome.trial is None else (outcome.trial, 1 / (1 + outcome.damping))
    misfit.remember(trial.parameters, trial.solution)
    change, moved = unknowns.change(x, trial.parameters), task.corrections.recentred(misfit, trial.parameters)
    x = np.clip(trial.parameters, *task.box(moved))
    lowered, ending = min(noise, max(noise / 2, _inflation(moved.evaluate(x)[1]))), None
    if lowered > (1 - SMALL_CHANGE) * noise and moved is misfit:
        if (quiet and not length) or change < SMALL_CHANGE * length:
            ending = SETTLED
            if not local.converged:
                ending = Ending("the q-step did not converge", converged=False)
        elif not length:
            ending = STALLED
    entry = {
        "data": trial.misfit,
        "penalty": trial.penalty,
        "step_length": length,
        "newton_iterations": local.iterations,
        "change": change,
        "noise_scale": lowered,
    }
    return moved, replace(
        weights.learnt(state, local.minimum),
        x=x,
        noise_scale=lowered,
        logarithms=moved.logarithms,
        mesh_error=moved.mesh_error,
        history=(*state.history, entry),
        ending=ending,
    )


def _inflation(residual: np.ndarray) -> float:
    """Return the inflation of the noise that a residual calls for.

    What the penalty holds back lies in a few directions. The mean square would take it for noise, which
    would hold back more; the median does not.
    """
    return max(
        1.0,
        float(np.median(np.abs(residual))) / MEDIAN_OF_NORMAL,
        BIAS_SHARE * float(np.sqrt(np.mean(residual**2))),
    )
