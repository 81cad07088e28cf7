"""The smooth part of a medium, and the marginal likelihood of a hypothesis.

Every medium is x = inclusions + a Gaussian random field on the lattice, whose length and strength maximise
the marginal likelihood. Beside inclusions the field is a texture; alone, it is the smooth prior's image.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from fem_dot.inference.evidence import SIGNIFICANT
from fem_dot.inference.gauss_newton import Stop, minimise
from fem_dot.inference.misfit import Misfit
from fem_dot.inference.priors.base import Image, Laplace, Task
from fem_dot.inference.priors.random_field import RandomField
from fem_dot.inference.progress.records import ITERATION_LIMIT, SETTLED, STALLED
from fem_dot.runtime.parallel import largest

# The hyperparameters are estimated anew after so many steps, and so many times at most.
STEPS = 4
ROUNDS = 5
# A field that is this far behind its rival to first order needs no forward solution. That holds within a
# stride of 1 from the rival's medium, where a full fit gains up to about 10. Beyond, it can gain over 100.
OUTCLASSED = 50.0


def fit_smooth(
    task: Task, misfit: Misfit, guess: np.ndarray, rival: float = np.inf, *, fitted: bool = False
) -> Image:
    """Fit a smooth field alone from a guess, unless its cost has no prospect below `rival`. Collective.

    If the guess is the rival's `fitted` medium, the linearisation about it may settle the matter.
    """
    none = Laplace(np.zeros((len(misfit.target), 0)), np.zeros(0), 0.0)
    image = Image(0 * guess, replace(misfit, interaction=0.0), SETTLED, "smooth")
    problem = RandomField(task, image, none)
    signal = problem.signal(guess)
    start, comm = problem.choose(problem.stand_in(guess, signal)), misfit.unknowns.comm
    if fitted and task.settings.prior != "smooth" and largest(comm, np.abs(problem.x(start) - guess)) < 1:
        linear = _linearised(image, copy(problem), guess, signal)
        if linear.cost > rival + OUTCLASSED:
            return linear
    reach = max(largest(comm, np.abs(guess)), 1)
    start = minimise(problem, start / max(np.abs(start[0]).max() / reach, 1), STEPS).trial.parameters
    limit = task.settings.max_iterations if task.settings.prior == "smooth" else None
    image = _rounds(task, image, problem, start, limit or ROUNDS, rival)
    if image.field is None:
        return image
    deviations = dict(zip(misfit.unknowns.names, image.field.deviations.tolist(), strict=True))
    chosen = {
        "length": problem.lattice.lengths[image.field.kind],
        "fades": problem.is_levelled,
        "deviation": deviations,
    }
    return replace(image, resolved={"max_iterations": limit or ROUNDS, "smooth": chosen})


def weigh(task: Task, image: Image, laplace: Laplace) -> Image:
    """Return inclusions with the texture and the errors that they leave, and their cost. Collective."""
    plain = replace(image, misfit=replace(image.misfit, interaction=0.0))
    problem = RandomField(task, plain, laplace)
    start = np.zeros((2, *problem.shape)) if image.field is None else image.field.parameters
    weighed = _rounds(task, plain, problem, start, ROUNDS - 2, np.inf)
    misfit = weighed.misfit
    if weighed.field is not None:
        whole, linear = (
            misfit.solution(weighed.medium),
            problem.effect(problem.evaluate(weighed.field.parameters)),
        )
        interaction = misfit.difference(misfit.solution(image.x)) - misfit.difference(whole) - linear
        misfit = replace(misfit, interaction=interaction)
    return replace(weighed, misfit=misfit, ending=image.ending, history=image.history)


def _linearised(image: Image, problem: RandomField, x: np.ndarray, signal: np.ndarray) -> Image:
    """Fit the field to the data as they are linearised about a solved medium x, with no new solution."""
    cost = problem.estimate(problem.stand_in(x, signal), x, signal)
    local = problem.linearise(trial := problem.stand_in(x, signal))
    return problem.image(image, local.step(trial.residual, 0), trial, local, cost)


def _rounds(
    task: Task, image: Image, problem: RandomField, parameters: np.ndarray, limit: int, rival: float
) -> Image:
    """Estimate the hyperparameters about the medium and fit its field, in turn, until both have settled."""
    corrections, history, ending, laplace = task.corrections, image.history, ITERATION_LIMIT, problem.laplace
    unknowns, before = image.misfit.unknowns, image.medium
    for number in range(limit):
        x = problem.x(parameters)
        if not number and (problem.misfit_of.mesh_error is None or image.prior != "smooth"):
            problem.misfit_of = corrections.with_mesh_error(problem.misfit_of, x, urgent=problem.is_poor(x))
        problem.misfit_of = corrections.recentred(problem.misfit_of, x)
        trial = problem.evaluate(parameters)
        if problem.is_free and number == int(image.field is not None or image.prior == "smooth"):
            kind, likeliest = problem.kind, problem.choose(trial)
            if problem.kind != kind and parameters.any():
                trial = minimise(problem, likeliest, STEPS // 2).trial
                parameters, x = trial.parameters, problem.x(trial.parameters)
                problem.misfit_of.remember(x, trial.solution)
        linear = problem.effect(trial) - laplace.columns @ laplace.drift
        cost = problem.estimate(trial, problem.x(parameters), linear)
        trial = problem.evaluate(parameters)
        local = problem.linearise(trial)
        entry = {"data": trial.misfit, "penalty": trial.penalty, "change": unknowns.change(before, x)}
        history, before = (*history, entry | {"noise_scale": problem.noise}), x
        beaten = cost - local.promise > rival + 4 * SIGNIFICANT
        if not problem.is_shown() or local.promise < SIGNIFICANT / 2 or beaten:
            parameters, ending = (
                parameters + local.step(trial.residual, 0) * (local.promise < SIGNIFICANT),
                SETTLED,
            )
            break
        # So far the medium is as far from the linearised optimum, whose cost that is, as a step promises.
        fit = minimise(problem, parameters, STEPS)
        cost += local.promise - (trial.value - fit.trial.value)
        parameters, trial, local = fit.trial.parameters, fit.trial, fit.local
        problem.misfit_of.remember(problem.x(parameters), trial.solution)
        if fit.stop is Stop.STALLED:
            ending = STALLED
            break
    return problem.image(replace(image, ending=ending, history=history), parameters, trial, local, cost)
