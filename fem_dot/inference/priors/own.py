"""The MAP point and the marginal likelihood under a user's `Prior`."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sparse

from fem_dot.errors import InputError
from fem_dot.inference.columns import signal
from fem_dot.inference.gauss_newton import Fit, GaussianModel, Stop, Trial, minimise
from fem_dot.inference.misfit import Misfit
from fem_dot.inference.priors.base import Image, Laplace, Task, laplace_draw
from fem_dot.inference.priors.smooth import weigh
from fem_dot.inference.progress.records import ITERATION_LIMIT, SETTLED, STALLED
from fem_dot.prior import Prior
from fem_dot.runtime.parallel import agreed

# Draws from the prior that are compared with the data to first order, and the best of them that are fitted.
DRAWS, STARTS = 200, 3
STEPS = 20
# The step of the central differences, in prior deviations.
DIFFERENCE = 1e-4


def fit_own(task: Task, misfit: Misfit, prior: Prior) -> Image:
    """Return the best fit of a prior from several starts, with its marginal likelihood. Collective."""
    problem, steps = _Parameters(task, replace(misfit, interaction=0.0), prior), task.settings.max_iterations
    fits = [minimise(problem, start, steps or STEPS) for start in problem.starts()]
    fit = min(fits, key=lambda each: each.cost)
    # The errors are estimated about the first fit, and the second one is made under them.
    first = _weighed(task, problem, fit, None)
    problem = _Parameters(task, first.misfit, prior)
    return _weighed(task, problem, minimise(problem, fit.trial.parameters, steps or STEPS), first)


def _weighed(
    task: Task, problem: "_Parameters", fit: Fit[np.ndarray, "_Linearised"], before: Image | None
) -> Image:
    z, local, name = fit.trial.parameters, fit.local, problem.prior.name
    problem.base.remember(x := problem.x(z), fit.trial.solution)
    image = Image(
        x,
        problem.base,
        {Stop.SETTLED: SETTLED, Stop.STALLED: STALLED}.get(fit.stop, ITERATION_LIMIT),
        name,
        field=None if before is None else before.field,
        draw=lambda random: problem.x(z + laplace_draw(local.jacobian, random)),
    )
    task.journal.say(f"{name}: misfit {np.mean(fit.trial.residual**2):.4g} after {fit.steps} steps")
    return weigh(task, image, Laplace(local.columns, -z, 0.0))


@dataclass(frozen=True)
class _Linearised(GaussianModel):
    promise: float
    columns: np.ndarray
    """The derivative of the data by z."""
    jacobian: np.ndarray
    """The same, compressed and whitened."""

    def stride(self, step: np.ndarray) -> float:
        return float(np.abs(step).max())


class _Parameters:
    """The prior's z as a parameterisation of Gauss-Newton. Every method is collective."""

    def __init__(self, task: Task, misfit: Misfit, prior: Prior) -> None:
        self.base, self.prior, self._box, self._unknowns = misfit, prior, task.box(misfit), misfit.unknowns
        self._likeliest = misfit.likelihood.residual_model.likeliest

    def x(self, z: np.ndarray) -> np.ndarray:
        """Return the medium within its bounds."""
        unknowns, name = self._unknowns, self.prior.name
        points = unknowns.graph.coordinates[: unknowns.layout.owned]
        columns = np.zeros((len(points), len(unknowns.names)))
        with agreed(unknowns.comm):
            fields = self.prior.image(z.copy(), points.copy())
            if not hasattr(fields, "items"):
                raise InputError(
                    f"{name}.image must return a dictionary, such as {{{unknowns.names[0]!r}: x}}"
                )
            for key, values in fields.items():
                if key not in unknowns.names:
                    raise InputError(
                        f"{name}.image has {key!r}, but the unknowns are {', '.join(unknowns.names)}"
                    )
                if np.shape(values) not in ((), (len(points),)) or np.isnan(values).any():
                    raise InputError(f"{name}.image must give {key} one number for each of the points")
                columns[:, unknowns.names.index(key)] = values
        return np.clip(columns.ravel(), *self._box)

    def starts(self) -> np.ndarray:
        """Return the draws that explain the data best, to first order and at their best strength."""
        likelihood = self.base.likelihood
        draws = np.vstack(
            [np.zeros(self.prior.size), np.random.default_rng(0).standard_normal((DRAWS, self.prior.size))]
        )
        jacobian = self.base.jacobian(likelihood.linearisation.background)
        signals = np.array([signal(self._unknowns.comm, jacobian, self.x(z)) for z in draws])
        matches = signals @ likelihood.scattered / np.maximum(np.linalg.norm(signals, axis=1), 1e-300)
        return draws[np.append(0, 1 + np.argsort(-matches[1:].round(6), kind="stable")[:STARTS])]

    def evaluate(self, parameters: np.ndarray) -> Trial[np.ndarray]:
        solution, residual, failure = self.base.attempt(self.x(parameters))
        penalty = float(parameters @ parameters) / 2
        return Trial(parameters, solution, residual, self.misfit(residual) + failure, penalty)

    def linearise(self, trial: Trial[np.ndarray]) -> _Linearised:
        z, count, whiten = trial.parameters, len(self._unknowns.names), self._likeliest(trial.residual).whiten
        slopes = np.column_stack(
            [self.x(z + step) - self.x(z - step) for step in DIFFERENCE * np.eye(len(z))]
        )
        slopes = self._unknowns.layout.extended(slopes.reshape(-1, count, len(z)) / (2 * DIFFERENCE))
        parts = [self.base.along(trial.solution, k, sparse.csr_array(slopes[:, k].T)) for k in range(count)]
        columns = np.sum(parts, axis=0)
        jacobian = self.base.likelihood.basis @ columns
        model = GaussianModel.explicit(whiten, jacobian, np.eye(len(z)), -z)
        step = model.step(trial.residual, 0)
        promise = trial.value - self.misfit(trial.residual - jacobian @ step) - (z + step) @ (z + step) / 2
        return _Linearised(**vars(model), promise=promise, columns=columns, jacobian=whiten(jacobian))

    def moved(self, parameters: np.ndarray, step: np.ndarray) -> np.ndarray:
        return parameters + step

    def misfit(self, residual: np.ndarray) -> float:
        return self._likeliest(residual).cost
