"""Nodal values as a parameterisation of Gauss-Newton, whose step is the semismooth Newton q-step."""

import numpy as np

from fem_dot.inference.columns import signal
from fem_dot.inference.gauss_newton import Trial
from fem_dot.inference.misfit import Misfit
from fem_dot.inference.priors.sparse import qstep
from fem_dot.runtime.parallel import total


class NodalModel:
    """The linearised misfit plus the penalty. Damping shortens the step to its minimum."""

    occam = 0.0

    def __init__(self, values: "NodalValues", trial: Trial[np.ndarray], jacobian: np.ndarray) -> None:
        self._values, self._trial, self._jacobian = values, trial, jacobian
        self._comm, self.iterations, self.converged = values.comm, 0, True
        """The Newton iterations of all q-steps so far, and whether each of them found its minimum."""
        self.minimum = self._last = self._minimised(trial.parameters, trial.residual)
        self._full = self.minimum - trial.parameters
        self._size = max(total(self._comm, self._full @ self._full), 1e-300)
        after = values.misfit(trial.residual - self.effect(self._full)) + values.penalty(self.minimum)
        self.promise = trial.value - after

    def step(self, residual: np.ndarray, damping: float, push: np.ndarray | None) -> np.ndarray:
        if damping or residual is self._trial.residual:
            return self._full / (1 + damping)
        self._last = self._minimised(self._last, residual)
        return self._last - self._trial.parameters

    def effect(self, step: np.ndarray) -> np.ndarray:
        return signal(self._comm, self._jacobian, step)

    def stride(self, step: np.ndarray) -> float:
        return float(np.sqrt(total(self._comm, step @ step) / self._size))

    def _minimised(self, start: np.ndarray, residual: np.ndarray) -> np.ndarray:
        data = residual + self.effect(self._trial.parameters)
        step = qstep.minimise(self._values.scaled_penalty, start, self._jacobian, data)
        self.iterations, self.converged = self.iterations + step.iterations, self.converged and step.converged
        return step.x


class NodalValues:
    """The functional |r|^2 / 2 + `scaled_penalty`, over the square of the inflated noise."""

    def __init__(self, misfit: Misfit, scaled_penalty: qstep.Penalty, noise_scale: float) -> None:
        self._misfit, self.scaled_penalty, self._variance = misfit, scaled_penalty, noise_scale**2
        self.comm = misfit.unknowns.comm

    def evaluate(self, parameters: np.ndarray) -> Trial[np.ndarray]:
        solution, residual, failure = self._misfit.attempt(parameters)
        return Trial(
            parameters, solution, residual, self.misfit(residual) + failure, self.penalty(parameters)
        )

    def linearise(self, trial: Trial[np.ndarray]) -> NodalModel:
        return NodalModel(self, trial, self._misfit.jacobian(trial.solution))

    def moved(self, parameters: np.ndarray, step: np.ndarray) -> np.ndarray:
        # Rounding must not take a value off the bound on which the q-step has put it.
        moved, lower, upper = parameters + step, self.scaled_penalty.lower, self.scaled_penalty.upper
        return np.where(moved < lower + 1e-14, lower, np.where(moved > upper - 1e-14, upper, moved))

    def misfit(self, residual: np.ndarray) -> float:
        return float(residual @ residual) / (2 * self._variance)

    def penalty(self, x: np.ndarray) -> float:
        """Return psi(x). Collective."""
        return self.scaled_penalty.value(x) / self._variance
