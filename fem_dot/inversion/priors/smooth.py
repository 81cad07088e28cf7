"""The smooth prior: a Gaussian random field, whose length and strength come from the evidence.

The field has a Matern covariance on the lattice, since a smoother one rings beside any edge. It may fade
towards the surface, which fixes its level where a drift of the whole body could take the place of a change.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.spatial.distance import cdist

from fem_dot.algebra.dense import matern, square_root
from fem_dot.inversion import evidence
from fem_dot.inversion.evidence import Component
from fem_dot.inversion.gauss_newton import Fit, GaussianModel, Stop, Trial, minimise
from fem_dot.inversion.misfit import Misfit
from fem_dot.inversion.priors.base import Image, Task
from fem_dot.inversion.records import ITERATION_LIMIT, SETTLED, STALLED
from fem_dot.runtime.parallel import total

# A field that fades does so over this share of the body's length.
FADING = 0.08
# The length and the strengths are chosen anew after so many steps, and so many times at most.
STEPS = 4
CHOICES = 8
# Minus the log prior odds of a smooth image, with its choice among lengths and strengths.
SMOOTH_COST = 7.0


@dataclass(frozen=True)
class _Field:
    """This is one choice of the prior, with the noise level that goes with it."""

    covariance: np.ndarray
    """The lattice's covariance at unit deviation."""
    length: float
    fades: bool
    variances: np.ndarray
    """The factor of each coefficient's covariance."""
    noise: float
    cost: float


@dataclass(frozen=True)
class _Linearised(GaussianModel):
    """Parameters and steps have the shape (2, coefficients, points): the field g = K a, and a."""

    promise: float = 0.0

    def stride(self, step: np.ndarray) -> float:
        return float(np.abs(step[0]).max())


def fit_smooth(task: Task, misfit: Misfit) -> Image:
    """Fit a smooth field, choosing its prior anew as long as that gains evidence. Collective."""
    problem, limit = _SmoothField(task, misfit), task.settings.max_iterations or CHOICES
    trial = problem.evaluate(problem.averaged(task.sampling.guess))
    best = Image(problem.x(trial.parameters), misfit, ITERATION_LIMIT, "smooth")
    kept, failures = (problem.field, trial.parameters), 0
    while len(best.history) < limit and failures < 2:
        fit = minimise(problem, problem.choose(trial), STEPS)
        trial, image = fit.trial, _image(task, problem, fit, best)
        if image.cost < best.cost - 1:
            best, kept = image, (problem.field, trial.parameters)
        else:
            # A choice about a poor linearisation can lose much, and the next one then makes up for it.
            failures += 1 if image.cost > best.cost + SMOOTH_COST else 2
    if best.ending is ITERATION_LIMIT and 0 < len(best.history) < limit:
        problem.field = kept[0]
        best = _image(task, problem, minimise(problem, kept[1], 2 * STEPS), best)
    return replace(best, resolved={"max_iterations": limit, **best.resolved})


def _image(task: Task, problem: "_SmoothField", fit: Fit[np.ndarray, _Linearised], before: Image) -> Image:
    """Return the image of a fit under the problem's present prior, as the step after another."""
    trial, field, unknowns = fit.trial, problem.field, before.misfit.unknowns
    task.journal.say(f"smooth: length {field.length:.3g}, misfit {np.mean(trial.residual**2):.4g}")
    x = problem.x(trial.parameters)
    entry = {"data": trial.misfit, "penalty": trial.penalty, "change": unknowns.change(before.x, x)}
    deviations = dict(zip(unknowns.names, np.sqrt(field.variances).tolist(), strict=True))
    return replace(
        before,
        x=x,
        ending={Stop.SETTLED: SETTLED, Stop.STALLED: STALLED}.get(fit.stop, ITERATION_LIMIT),
        cost=fit.cost + len(trial.residual) * np.log(field.noise) + SMOOTH_COST,
        history=(*before.history, entry | {"noise_scale": field.noise}),
        resolved={"smooth": {"length": field.length, "fades": field.fades, "deviation": deviations}},
        variances=problem.variances(trial, fit.local),
    )


class _SmoothField:
    """This is the lattice's values as a parameterisation of Gauss-Newton. Every method is collective."""

    def __init__(self, task: Task, misfit: Misfit) -> None:
        self._misfit, self._box, unknowns = misfit, task.box(misfit), misfit.unknowns
        self._lattice = lattice = misfit.likelihood.linearisation.lattice
        self.shape = len(unknowns.names), len(lattice.points)
        self._spread = lattice.weights[:, : unknowns.layout.owned]
        surface = misfit.cache.forward.measurements.surface.project(lattice.points)
        depths = np.maximum(np.sum((surface.points - lattice.points) * surface.normals, axis=1), 0)
        self._fading = np.sin(np.pi / 2 * np.minimum(depths / (FADING * unknowns.length), 1))
        distances = cdist(lattice.points, lattice.points)
        self._correlations = [matern(distances, length) for length in lattice.lengths]
        self.field = _Field(self._correlations[0], 0.0, False, np.zeros(self.shape[0]), 1.0, np.inf)
        self._last: tuple[Trial[np.ndarray], np.ndarray] | None = None

    def x(self, parameters: np.ndarray) -> np.ndarray:
        """Return the field at the owned nodes, within its bounds."""
        return np.clip((parameters[0] @ self._spread).T.ravel(), *self._box)

    def averaged(self, x: np.ndarray) -> np.ndarray:
        """Return the local means of x on the lattice, about which the first prior can be chosen."""
        unknowns = self._misfit.unknowns
        masses = np.column_stack([(unknowns.mass * x).reshape(-1, self.shape[0]), unknowns.graph.mass])
        *sums, volumes = total(unknowns.comm, self._spread @ masses).T
        return np.array([sums / volumes, np.zeros(self.shape)])

    def choose(self, trial: Trial[np.ndarray]) -> np.ndarray:
        """Take up the prior with the most evidence, to first order about a trial. Return a start for it."""
        jacobian, lattice, size = self._jacobian(trial), self._lattice, len(trial.residual)
        data, fields = trial.residual + np.einsum("cp,cpd->d", trial.parameters[0], jacobian), []
        white = Component.of(size, scatter=np.ones(size))
        for (length, correlation), fades in product(
            zip(lattice.lengths, self._correlations, strict=True), (False, True)
        ):
            covariance = correlation * np.outer(self._fading, self._fading) if fades else correlation
            parts = [Component.of(size, square_root(rows.T @ covariance @ rows)) for rows in jacobian]
            best = evidence.maximise(data, white, [*parts, white], np.ones(size))
            fields.append(
                _Field(covariance, length, fades, best.weights[:-1], np.sqrt(1 + best.weights[-1]), best.cost)
            )
        self.field = min(fields, key=lambda field: field.cost)
        # The field that the new prior gives to first order is a start, unless that goes too far.
        model = self._model(jacobian, 0 * trial.parameters)
        start = model.step(data, 0)
        return start if trial.parameters[1].any() else start / max(np.abs(start[0]).max(), 1)

    def evaluate(self, parameters: np.ndarray) -> Trial[np.ndarray]:
        solution, residual, failure = self._misfit.attempt(self.x(parameters))
        penalty = float(np.sum(parameters[0] * parameters[1]) / 2)
        return Trial(parameters, solution, residual, self.misfit(residual) + failure, penalty)

    def linearise(self, trial: Trial[np.ndarray]) -> _Linearised:
        model = self._model(self._jacobian(trial), -trial.parameters)
        return replace(_Linearised(**vars(model)), promise=trial.value - model.least(trial.residual))

    def moved(self, parameters: np.ndarray, step: np.ndarray) -> np.ndarray:
        return parameters + step

    def misfit(self, residual: np.ndarray) -> float:
        return float(residual @ residual) / (2 * self.field.noise**2)

    def variances(self, trial: Trial[np.ndarray], local: _Linearised) -> np.ndarray:
        """Return the posterior variance of each unknown."""
        field, columns = self.field, []
        for variance, rows in zip(field.variances, self._jacobian(trial), strict=True):
            learnt = (
                variance * field.covariance @ (rows @ local.axes) / (field.noise * np.sqrt(1 + local.squares))
            )
            columns.append(
                np.maximum(variance * np.diag(field.covariance) - np.sum(learnt**2, axis=1), 0) @ self._spread
            )
        return np.column_stack(columns).ravel()

    def _jacobian(self, trial: Trial[np.ndarray]) -> np.ndarray:
        """Return the derivatives by the lattice's values, with shape (coefficients, points, data)."""
        if self._last is None or self._last[0] is not trial:
            misfit, free = self._misfit, (trial.parameters[0] @ self._spread).T
            inside = (free >= self._box[0].reshape(free.shape)) & (free <= self._box[1].reshape(free.shape))
            rows = misfit.jacobian(trial.solution).reshape(*free.shape, len(trial.residual))
            parts = [(self._spread * inside[:, k]) @ rows[:, k] for k in range(self.shape[0])]
            self._last = trial, total(misfit.unknowns.comm, np.array(parts))
        return self._last[1]

    def _model(self, jacobian: np.ndarray, drift: np.ndarray) -> GaussianModel:
        field = self.field
        pairs = zip(field.variances, jacobian, strict=True)
        squares, axes = np.linalg.eigh(
            sum(t * rows.T @ field.covariance @ rows for t, rows in pairs) / field.noise**2
        )

        def lift(weights: np.ndarray) -> np.ndarray:
            dual = jacobian @ weights / field.noise * (field.variances > 0)[:, None]
            return np.array([field.variances[:, None] * dual @ field.covariance, dual])

        def effect(step: np.ndarray) -> np.ndarray:
            return np.einsum("cp,cpd->d", step[0], jacobian)

        return GaussianModel(
            lambda data: data / field.noise, effect, lift, axes, np.maximum(squares, 0), drift
        )
