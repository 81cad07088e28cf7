"""ADI on J = |L(v, q) - g|^2 - F(q) + |C v - f|^2 / w + psi(q).

The floor F(q) is the least that the model term can be on finite elements. It grows with the contrast, by more
than the data of a small inclusion repay, and it tends to zero as the mesh is refined.
"""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from fem_dot.algebra.linear import multiply
from fem_dot.inversion.adi.acceleration import MEMORY, remembered, secant_factor
from fem_dot.inversion.adi.model_term import ModelTerm, States
from fem_dot.inversion.adi.safeguard import NO_RESIDUAL, descend
from fem_dot.inversion.adi.u_step import FirstOrderFit
from fem_dot.inversion.adi.weights import choose_weights
from fem_dot.inversion.gauss_newton import Trial
from fem_dot.inversion.misfit import Misfit
from fem_dot.inversion.priors.base import Task
from fem_dot.inversion.records import STALLED, UNSOLVED, AcceleratedState, Ending, History
from fem_dot.inversion.setup import Setup
from fem_dot.runtime.parallel import total
from fem_dot.solvers import qstep

# The relaxation is halved after a full step, and multiplied by this after a shortened or a failed one.
CAUTION = 4.0
# The iteration has converged when half a memory of steps has lowered J by less than this share.
SMALL_GAIN = 1e-3
# A q-step that promises less than this share of J is lost in the rounding of the u-step.
NO_GAIN = 1e-9
# The q-step's solver expects a misfit in noise deviations, so J is scaled to this size for it.
SOLVER_SCALE = 100.0


class WithoutFloor:
    """These are the two half-steps, in x = ln(coefficient / background). Collective; call `close`."""

    def __init__(self, setup: Setup, task: Task, misfit: Misfit) -> None:
        self._unknowns = unknowns = misfit.unknowns
        self.term = ModelTerm(setup, unknowns, setup.settings.norm)
        self.fit = FirstOrderFit(setup, misfit, self.term)
        self.weights = weights = choose_weights(setup, misfit, self.fit, task.sampling)
        misfit.cache.release()
        h1 = unknowns.layout.matrix(weights.h1, len(unknowns.names))
        self.penalty = qstep.Penalty(h1, weights.l1, *task.box(misfit))
        self._last: tuple[Trial[np.ndarray], States, float] | None = None

    def start(self, x: np.ndarray) -> AcceleratedState:
        """Return the state before the first step, with the relaxation that suits a likely change."""
        if not np.isfinite(self.u_step(x)[0].value):
            x = 0 * x
        metric, direction = self._curvature(*self.u_step(x)[:2]), self.weights.direction
        held = total(self._unknowns.comm, direction @ multiply(metric, direction[:, None])[:, 0])
        metric.destroy()
        nothing = np.zeros((self._unknowns.layout.owned, len(self._unknowns.names), 0))
        relaxation = min(float(self.weights.curvature / held), 1.0) if held > 0 else 1.0
        return AcceleratedState(x=x, iterates=nothing, gradients=nothing, relaxation=relaxation)

    def u_step(self, x: np.ndarray) -> tuple[Trial[np.ndarray], States, float]:
        """Minimise J over the states. Return J's trial, the states, and the data term."""
        if self._last is None or self._last[0].parameters is not x:
            solution, residual, failure = self.fit.attempt(x)
            if failure:
                return Trial(x, solution, NO_RESIDUAL, failure, 0.0), solution.states, failure
            compliance, variance = self.fit.compliance(solution), self.weights.variance
            multipliers = compliance.multipliers(residual, variance)
            trial = Trial(x, solution, NO_RESIDUAL, float(residual @ multipliers), self.penalty.value(x))
            self._last = trial, compliance.states(solution, multipliers), variance * multipliers @ multipliers
        return self._last

    def gradient(self, trial: Trial[np.ndarray], states: States) -> np.ndarray:
        """Return the gradient of the model term less that of the floor."""
        solution = trial.solution
        return self.term.gradient(solution.values, states) - self.term.gradient(
            solution.values, solution.states
        )

    def step(self, state: AcceleratedState) -> AcceleratedState:
        """Take a u-step and a q-step. The next u-step then shows whether J has fallen."""
        trial, states, data = self.u_step(state.x)
        state = replace(
            state,
            iterates=remembered(state.iterates, state.x),
            gradients=remembered(state.gradients, self.gradient(trial, states)),
        )
        answer, promise = self._q_step(state, trial, states)
        length, ending = 0.0, None
        if promise > NO_GAIN * trial.value:
            outcome = descend(self._unknowns.comm, lambda x: self.u_step(x)[0], trial, answer.x)
            if outcome.trial is not None:
                (trial, _, data), length = self.u_step(outcome.trial.parameters), 1 / (1 + outcome.damping)
            elif state.relaxation == 1:
                ending = STALLED
        entry = {
            "J": trial.value,
            "data": float(data),
            "model": trial.misfit - float(data),
            "penalty": trial.penalty,
            "newton_iterations": answer.iterations,
            "step_length": length,
            "relaxation": state.relaxation,
        }
        history = (*state.history, entry)
        if promise <= NO_GAIN * trial.value or _has_levelled(history):
            ending = Ending("J has stopped falling", converged=True) if answer.converged else UNSOLVED
            # After a failed step, the q-step promises little only because it has been made cautious.
            if state.history and not state.history[-1]["step_length"]:
                ending = STALLED
        if not length:
            state = replace(state, iterates=state.iterates[..., :0], gradients=state.gradients[..., :0])
        factor = 0.5 if length == 1 else CAUTION if length else CAUTION**3
        return replace(
            state,
            x=trial.parameters,
            relaxation=min(factor * state.relaxation, 1.0),
            history=history,
            ending=ending,
        )

    def close(self) -> None:
        """Destroy the solver and the penalty's matrix."""
        self.fit.close()
        self.penalty.hessian.destroy()

    def _curvature(self, trial: Trial[np.ndarray], states: States) -> PETSc.Mat:
        local = self.term.curvature(trial.solution.values, states)
        return self._unknowns.layout.matrix(local, len(self._unknowns.names))

    def _q_step(
        self, state: AcceleratedState, trial: Trial[np.ndarray], states: States
    ) -> tuple[qstep.Step, float]:
        """Minimise psi plus the relaxed quadratic model. Return the answer, and the fall that it promises."""
        x, comm, scale = state.x, self._unknowns.comm, SOLVER_SCALE / max(trial.value, 1e-150)
        hessian = self._curvature(trial, states)
        try:
            secants = np.sqrt(scale) * secant_factor(state.iterates, state.gradients, hessian)
            hessian.scale(scale * state.relaxation)
            problem = replace(self.penalty, hessian=hessian, l1=scale * self.penalty.l1)
            problem = replace(problem, linear=problem.times(x) - scale * state.gradients[..., -1].ravel())
            hessian.axpy(scale, self.penalty.hessian, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            if secants.shape[1]:
                answer = qstep.minimise(problem, x, secants, total(comm, x @ secants))
            else:
                answer = qstep.minimise(problem, x)
            resisted = np.sum(total(comm, (answer.x - x) @ secants) ** 2) / 2
            return answer, float(problem.value(x) - problem.value(answer.x) - resisted) / scale
        finally:
            hessian.destroy()


def _has_levelled(history: History) -> bool:
    """Say whether the latest steps have all been taken, and have gained little."""
    recent = history[-1 - MEMORY // 2 :]
    return (
        len(recent) > MEMORY // 2
        and all(entry["step_length"] for entry in recent)
        and recent[0]["J"] - recent[-1]["J"] < SMALL_GAIN * recent[-1]["J"]
    )
