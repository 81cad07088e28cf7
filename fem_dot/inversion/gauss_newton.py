"""Stage two without the discretisation floor: Gauss-Newton on r^T (S + C A^-1 C^T / w)^-1 r / 2 + psi(x)."""

from collections.abc import Callable
from contextlib import closing

import numpy as np

from fem_dot.inversion import evidence
from fem_dot.inversion.iteration import Iterate, Monitor
from fem_dot.inversion.medium import Medium
from fem_dot.inversion.noise import MEDIAN_OF_NORMAL
from fem_dot.inversion.prior import Guide, Prior
from fem_dot.inversion.weights import Reweighted, Uniform, Weights
from fem_dot.runtime.parallel import largest, total
from fem_dot.settings import Settings
from fem_dot.solvers import qstep

ITERATIONS = 40
# Without a guide, the noise is first inflated until the signal is this strong; it then falls to match the
# misfit, by at most the next factor in a step.
FIRST_SIGNAL = 10.0
FASTEST_FALL = 0.5
# It stays above this share of the mean misfit, so that steps remain short enough to be nearly linear.
BIAS_SHARE = 0.4
# The noise level has settled when a step lowers it by less than this share.
STEADY = 0.03
# The iteration has converged when a step changes x by less than this share; or, with a guide, whose
# weights are final, when it lowers the functional by less than noise would.
SMALL_CHANGE = 0.02
SMALL_GAIN = 2.0
# Tries of the line search that correct the step for the data's curvature, and tries that halve it.
CORRECTIONS = 2
HALVINGS = 6


def gauss_newton(
    medium: Medium, settings: Settings, allowed: np.ndarray, state: Iterate, monitor: Monitor
) -> None:
    """Advance `state` to the end. Only the `allowed` unknowns leave the background. Collective."""
    unknowns, comm, none = medium.unknowns, medium.unknowns.comm, np.zeros_like(state.x)
    guided = "guide" in state.fields
    guide = Guide(state.fields.get("guide", none), state.fields.get("guide_radius", none))
    noise = state.history[-1]["noise_scale"] if state.history else _start(medium, state, guided=guided)
    with closing(Prior(unknowns, settings, guide)) as prior:
        state.resolved["sparsity"] = prior.sparsity
        uniform = settings.method == "output-ls"
        weights: Weights = (
            Uniform(unknowns, prior, settings) if uniform else Reweighted(unknowns, prior, guide)
        )
        while not state.stop_reason:
            lower, upper = unknowns.box()
            box = lower * allowed, upper * allowed
            x = np.clip(state.x, *box)
            solution, residual = medium.evaluate(x)
            jacobian = medium.jacobian(solution)
            penalty = prior.penalty(*weights.choose(state, jacobian, noise), x, box, noise**2)
            state.x, record = _step(medium, penalty, x, residual, jacobian, lambda x: weights.learn(state, x))
            del jacobian
            moved, size = total(
                comm, np.array([unknowns.mass @ (state.x - x) ** 2, unknowns.mass @ state.x**2])
            )
            change, gain = np.sqrt(moved / max(size, 1e-300)), record.pop("gain") / noise**2
            recentred = medium.recentre(state)
            lowered = min(noise, max(FASTEST_FALL * noise, _unexplained(medium.evaluate(state.x)[1])))
            if lowered > (1 - STEADY) * noise and not recentred:
                if not record["step_length"]:
                    state.stop("no step lowers the functional", converged=gain < SMALL_GAIN)
                elif change < SMALL_CHANGE * record["step_length"] or (guided and gain < SMALL_GAIN):
                    state.stop("the image has settled", converged=True)
            record["data"], record["penalty"], noise = (
                record["data"] / noise**2,
                record["penalty"] / noise**2,
                lowered,
            )
            state.history.append({**record, "change": float(change), "noise_scale": noise})
            state.stop_at(settings.max_iterations or ITERATIONS)
            monitor(state)


def _unexplained(residual: np.ndarray) -> float:
    """The inflation of the noise that a residual calls for.

    What the penalty holds back lies in a few directions. The mean square would take it for noise, which
    would hold back more; the median does not.
    """
    return max(
        1.0,
        float(np.median(np.abs(residual))) / MEDIAN_OF_NORMAL,
        BIAS_SHARE * float(np.sqrt(np.mean(residual**2))),
    )


def _start(medium: Medium, state: Iterate, *, guided: bool) -> float:
    """Set the first variances, and return the first inflation of the noise."""
    unknowns = medium.unknowns
    if guided:
        state.fields["variances"] = np.zeros_like(state.x)
        return _unexplained(medium.evaluate(state.x)[1])
    solution = medium.solution(state.x)
    jacobian = medium.jacobian(solution)
    data = medium.residual(solution) + total(unknowns.comm, state.x @ jacobian)
    state.fields["variances"] = evidence.even_variances(unknowns.comm, jacobian, unknowns.mass, data)
    return max(
        1.0, largest(unknowns.comm, np.abs(jacobian @ data) / evidence.column_norms(jacobian)) / FIRST_SIGNAL
    )


def _step(
    medium: Medium,
    penalty: qstep.Penalty,
    x: np.ndarray,
    residual: np.ndarray,
    jacobian: np.ndarray,
    learn: Callable[[np.ndarray], None],
) -> tuple[np.ndarray, dict[str, float]]:
    """A q-step on the linearised misfit, and a line search on the true one."""
    comm, start = medium.unknowns.comm, medium.solution(x)
    before = residual @ residual / 2, penalty.value(x)
    step = qstep.minimise(penalty, x, jacobian, residual + total(comm, x @ jacobian))
    learn(step.x)
    linearised = residual - total(comm, (step.x - x) @ jacobian)
    gain, iterations = sum(before) - linearised @ linearised / 2 - penalty.value(step.x), step.iterations
    corrected = step
    for attempt in range(1 + CORRECTIONS + HALVINGS):
        length = 0.5 ** max(attempt - CORRECTIONS, 0)
        trial = corrected.x if length == 1 else x + length * (step.x - x)
        if (outcome := medium.attempt(trial)) is None:
            continue
        residual = outcome[1]
        terms = residual @ residual / 2, penalty.value(trial)
        if sum(terms) < sum(before):
            break
        if attempt < CORRECTIONS:
            # Accurate data make the valley narrow and curved. The same Jacobian can follow it round.
            corrected = qstep.minimise(penalty, trial, jacobian, residual + total(comm, trial @ jacobian))
            iterations += corrected.iterations
    else:
        trial, terms, length = x, before, 0.0
        medium.remember(x, start)
    record = {
        "data": float(terms[0]),
        "penalty": terms[1],
        "step_length": length,
        "newton_iterations": iterations,
    }
    return trial, {**record, "gain": float(gain)}
