"""A Gaussian random field on the lattice, as a parameterisation of Gauss-Newton."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import scipy.sparse as sparse
from scipy.special import ndtr

from fem_dot.algebra.dense import principal_axes, symmetric_power
from fem_dot.geometry.graph import BALL
from fem_dot.inference.calibration.corrections import TEXTURE
from fem_dot.inference.evidence import SIGNIFICANT, Component, Spectra, hyperprior
from fem_dot.inference.gauss_newton import GaussianModel, Trial
from fem_dot.inference.likelihood.hyperparameters import Terms
from fem_dot.inference.misfit import Misfit
from fem_dot.inference.priors.base import Field, Image, Laplace, Task
from fem_dot.runtime.parallel import dealt, total

# The deviation up to which a field is usual, and beyond which its prior falls.
TYPICAL = 1.0
# Where the data do not fix the field's level to within this, its mean at the surface is zero.
LEVEL = 0.07


@dataclass(frozen=True)
class FieldModel(GaussianModel):
    """The local model of a field."""

    promise: float = 0.0

    def stride(self, step: np.ndarray) -> float:
        return float(np.abs(step[0]).max())


class RandomField:
    """The field's values as a parameterisation of Gauss-Newton. Every method is collective.

    Parameters and steps have the shape (2, coefficients, points): the field g = K a, and a. The parameters of
    the inclusions are integrated out.
    """

    def __init__(self, task: Task, image: Image, laplace: Laplace) -> None:
        misfit, unknowns = image.misfit, image.misfit.unknowns
        self._task, self._inclusions, self.laplace, self._prior = task, image.x, laplace, image.prior
        self.lattice = lattice = misfit.likelihood.linearisation.lattice
        self.shape = len(unknowns.names), len(lattice.points)
        self.names = [f"field {name}" for name in unknowns.names]
        self._spread = lattice.weights[:, : unknowns.layout.owned]
        alone = not laplace.drift.size
        self.is_free = alone or "texture" not in task.corrections.fixed
        self.kinds, self.kind_odds = range(len(lattice.lengths)), 0.0
        # A change of the whole body may be allowed for as an error, but only to first order. The field would
        # use that to scale up its own signal, so its level is then left to the error.
        likelihood, linearisation = misfit.likelihood, misfit.likelihood.linearisation
        uniform = likelihood.basis @ (linearisation.derivative @ linearisation.smooth.sum(axis=1).T)
        self._means = np.outer(np.linalg.norm(uniform, axis=0) * LEVEL < 1, lattice.surface)
        self.is_levelled = bool(self._means.any())
        self.kind = 0 if image.field is None else image.field.kind
        self._correlation = lattice.correlation(self.kind)
        self._slopes: tuple[object, np.ndarray] | None = None
        self._adopt(misfit)

    def _adopt(self, misfit: Misfit) -> None:
        """Take up the likelihood of a misfit, and the strengths that were estimated with it."""
        noise_model, basis = misfit.likelihood.noise_model, misfit.likelihood.basis
        self.misfit_of, self.noise = misfit, noise_model.inflation
        self.variances = np.array([noise_model.weights.get(name, 0.0) for name in self.names])
        axes, lengths = principal_axes(basis @ self.laplace.columns / self.noise)
        self._basis = basis - (axes * (1 - 1 / np.hypot(1, lengths))) @ (axes.T @ basis)
        self._compressed: tuple[object, np.ndarray] | None = None

    def estimate(self, trial: Trial[np.ndarray], x: np.ndarray, linear: np.ndarray) -> float:
        """Adopt the hyperparameters that are likeliest about the medium x of a trial, and return their cost.

        `linear` is what the medium adds to the data, to first order, beyond its priors' means.
        """
        start, fitted = dict(zip(self.names, self.variances.tolist(), strict=True)), self.laplace.columns
        self._adopt(
            self._task.corrections.about(
                self.misfit_of, x, self._inclusions, fitted, self._terms(trial), linear, start
            )
        )
        cost = self.misfit_of.likelihood.noise_model.cost + self.laplace.cost
        cost += np.log(len(self.kinds)) * self.is_free + self.kind_odds
        self._task.journal.say(
            f"{self._prior}: a field of deviation {np.sqrt(self.variances.max()):.2g}, cost {cost:.1f}"
        )
        return float(cost)

    def is_shown(self) -> bool:
        """Say whether the data show the field. Beside inclusions its gain must be significant."""
        gains = self.misfit_of.likelihood.noise_model.gains
        return sum(gains.get(name, 0) for name in self.names) > SIGNIFICANT * bool(self.laplace.drift.size)

    def image(
        self, image: Image, parameters: np.ndarray, trial: Trial[np.ndarray], local: FieldModel, cost: float
    ) -> Image:
        """Return an image with the field of these parameters. `cost` does not yet allow for the bounds."""
        field = self._field(parameters, trial, local) if self.is_shown() else None
        likelihood = replace(self.misfit_of.likelihood, textures=self._textures(trial))
        misfit = replace(self.misfit_of, likelihood=likelihood)
        return replace(image, misfit=misfit, cost=cost + self._cost_of_bounds(parameters), field=field)

    def is_poor(self, x: np.ndarray) -> bool:
        """Say whether a medium leaves more than noise and texture."""
        return not self.misfit_of.likelihood.residual_model.likeliest(self.misfit_of.evaluate(x)[1]).complete

    def x(self, parameters: np.ndarray) -> np.ndarray:
        """Return the medium at the owned nodes, within its bounds."""
        return np.clip(self._inclusions + self._nodal(parameters), *self._task.box(self.misfit_of))

    def _averaged(self, x: np.ndarray) -> np.ndarray:
        """Return the local means of x on the lattice."""
        unknowns = self.misfit_of.unknowns
        masses = np.column_stack([(unknowns.mass * x).reshape(-1, self.shape[0]), unknowns.graph.mass])
        *sums, volumes = total(unknowns.comm, self._spread @ masses).T
        return np.array([sums / volumes, np.zeros(self.shape)])

    def signal(self, x: np.ndarray) -> np.ndarray:
        """Return what a medium adds to the data, to first order about itself."""
        misfit, solution = self.misfit_of, self.misfit_of.solution(x)
        fields = enumerate(misfit.unknowns.split(x).values())
        return np.sum(
            [misfit.along(solution, k, sparse.csr_array(each[None]))[:, 0] for k, each in fields], 0
        )

    def stand_in(self, x: np.ndarray, signal: np.ndarray) -> Trial[np.ndarray]:
        """Return the trial of no field, as the linearisation about a medium with this `signal` has it."""
        solution = self.misfit_of.solution(x)
        residual = self._basis @ (self.misfit_of.difference(solution) + signal)
        return Trial(np.zeros((2, *self.shape)), solution, residual, self.misfit(residual), 0.0)

    def choose(self, trial: Trial[np.ndarray]) -> np.ndarray:
        """Adopt the kind of field with the highest linearised marginal likelihood. Return its MAP values."""
        jacobian, options = self._jacobian(trial), []
        data = trial.residual + np.einsum("cp,cpd->d", trial.parameters[0], jacobian)
        shares = (
            self.variances / self.variances.max() if trial.parameters[1].any() else np.ones(len(jacobian))
        )
        whites, strengths = (
            grid.ravel() for grid in np.meshgrid(np.geomspace(1, 1e4, 17), np.geomspace(1e-10, 10, 45))
        )

        def fitted(kind: int) -> tuple[float, np.ndarray, float, np.ndarray]:
            lifted = shares[:, None, None] * (self.lattice.correlation(kind) @ jacobian)
            squares, axes = np.linalg.eigh(np.tensordot(jacobian, lifted, ((0, 1), (0, 1))))
            variances = whites[:, None] + np.outer(strengths, np.maximum(squares, 0))
            costs = Spectra(variances).costs(data @ axes) + hyperprior(strengths / TYPICAL**2)
            strength, white = strengths[best := costs.argmin()], whites[best]
            weights = strength * axes @ (data @ axes / variances[best])
            values = np.array([lifted @ weights, shares[:, None] * (jacobian @ weights)])
            return costs[best], strength * shares, np.sqrt(white), values

        for kind, fit in enumerate(dealt(self.lattice.comm, fitted, self.kinds)):
            self.kind, (cost, self.variances, self.noise, values) = kind, fit
            options.append((cost + self._cost_of_bounds(values), self.kind, *fit[1:]))
        least, self.kind, self.variances, self.noise, values = min(options)
        # The other kinds add their share to the marginal likelihood.
        self.kind_odds = -float(np.log(sum(np.exp(least - cost) for cost, *_ in options)))
        self._correlation = self.lattice.correlation(self.kind)
        return values

    def _terms(self, trial: Trial[np.ndarray]) -> Terms:
        """Return each coefficient's signal at unit deviation, as far as the compressed data see it."""
        terms, derivative = {}, self._derivative(trial)
        for name, rows, slopes in zip(self.names, self._jacobian(trial), self._readings(trial), strict=True):
            lifted = self._correlation @ rows
            squares, axes = np.linalg.eigh(rows.T @ lifted)
            kept = squares > 1e-12 * squares[-1]
            columns = derivative @ (slopes.T @ (lifted @ (axes[:, kept] / np.sqrt(squares[kept]))))
            terms[name] = Component.of(len(columns), columns), TYPICAL**2
        return terms if self.is_free else {}

    def _textures(self, trial: Trial[np.ndarray]) -> list[np.ndarray]:
        """Return the covariance of the strongest texture that a search for inclusions should allow for."""
        if not self.variances.any() or "texture" in self._task.corrections.fixed:
            return []
        pulled = self._derivative(trial).T @ self.misfit_of.likelihood.basis.T
        variances = self.variances * TEXTURE**2 / self.variances.max()
        pairs = zip(variances, self._readings(trial) @ pulled, strict=True)
        return [np.sum([t * rows.T @ self._correlation @ rows for t, rows in pairs], axis=0)]

    def effect(self, trial: Trial[np.ndarray]) -> np.ndarray:
        """Return what the field adds to the data, to first order about itself."""
        return self._derivative(trial) @ np.einsum("cp,cpr->r", trial.parameters[0], self._readings(trial))

    def _field(self, parameters: np.ndarray, trial: Trial[np.ndarray], local: FieldModel) -> Field:
        """Return the field of these parameters, with its posterior variances."""
        columns, axes = [], local.axes / (self.noise * np.sqrt(1 + local.squares))
        for variance, rows in zip(self.variances, self._jacobian(trial), strict=True):
            learnt = self._correlation @ (rows @ (variance * axes))
            left = variance * np.diag(self._correlation) - np.sum(learnt**2, axis=1)
            columns.append(np.maximum(left, 0) @ self._spread)
        jacobian, deviations = self._jacobian(trial), np.sqrt(self.variances)
        root = cache(partial(symmetric_power, self._correlation, 0.5))

        def draw(random: np.random.Generator) -> np.ndarray:
            # Matheron's rule: a draw from the prior, less what its own noisy data would reveal of it.
            values = deviations[:, None] * (random.standard_normal(self.shape) @ root())
            data = np.einsum("cp,cpd->d", values, jacobian) + self.noise * random.standard_normal(
                jacobian.shape[2]
            )
            return self._nodal(parameters + values - replace(local, drift=0 * parameters).step(data, 0))

        x = self.x(parameters) - self._inclusions
        return Field(x, parameters, self.kind, deviations, np.column_stack(columns).ravel(), draw)

    def _cost_of_bounds(self, parameters: np.ndarray) -> float:
        """Return minus the log probability that the field stays beyond the bounds that cut it off.

        Laplace's approximation takes it to be free there. But each patch of one correlation length may come
        back inside the bounds only as far as the data would not see it.
        """
        misfit, (lower, upper) = self.misfit_of, self._task.box(self.misfit_of)
        free, unknowns = self._inclusions + self._nodal(parameters), misfit.unknowns
        beyond = np.maximum(np.maximum(lower - free, free - upper), 0)
        margins, shares = self._averaged(beyond)[0], self._averaged(1.0 * (beyond > 0))[0]
        if not shares.any():
            return 0.0
        dim, linear, deviations = (
            unknowns.graph.dim,
            misfit.likelihood.linearisation,
            np.sqrt(self.variances)[:, None],
        )
        patches = total(unknowns.comm, self._spread @ unknowns.graph.mass) / (
            BALL[dim] * self.lattice.lengths[self.kind] ** dim
        )
        signals = (
            deviations
            * np.linalg.norm(linear.smooth @ (linear.derivative.T @ self._basis.T), axis=2)
            / patches
        )
        stays = ndtr(margins / np.maximum(deviations, 1e-150))
        return -float(
            np.sum(shares * patches * np.log(stays + (1 - stays) / np.hypot(1, signals / self.noise)))
        )

    def evaluate(self, parameters: np.ndarray) -> Trial[np.ndarray]:
        solution, _, failure = self.misfit_of.attempt(self.x(parameters))
        residual = self._basis @ (
            self.misfit_of.difference(solution) - self.laplace.columns @ self.laplace.drift
        )
        penalty = float(
            np.sum(parameters[0] * parameters[1], axis=1) @ (1 / np.maximum(self.variances, 1e-300)) / 2
        )
        return Trial(parameters, solution, residual, self.misfit(residual) + failure, penalty)

    def linearise(self, trial: Trial[np.ndarray]) -> FieldModel:
        model = self._model(self._jacobian(trial), -trial.parameters)
        return replace(FieldModel(**vars(model)), promise=trial.value - model.least(trial.residual))

    def moved(self, parameters: np.ndarray, step: np.ndarray) -> np.ndarray:
        return parameters + step

    def misfit(self, residual: np.ndarray) -> float:
        return float(residual @ residual) / (2 * self.noise**2)

    def _nodal(self, parameters: np.ndarray) -> np.ndarray:
        values = parameters[0] - np.sum(self._means * parameters[0], axis=1, keepdims=True)
        return (values @ self._spread).T.ravel()

    def _derivative(self, trial: Trial[np.ndarray]) -> np.ndarray:
        return self.misfit_of.cache.forward.measurements.derivative(trial.solution.readings)

    def _readings(self, trial: Trial[np.ndarray]) -> np.ndarray:
        """Return the derivatives of the readings, with the shape (coefficients, points, readings)."""
        if self._slopes is None or self._slopes[0] is not trial.solution:
            misfit, (lower, upper) = self.misfit_of, self._task.box(self.misfit_of)
            free = self._inclusions + self._nodal(trial.parameters)
            # A start is scaled to touch a bound, and rounding must not decide which side of it that is.
            inside = misfit.unknowns.split(np.abs(np.clip(free, lower, upper) - free) < 1e-9)
            parts = misfit.cache.slopes(trial.solution, self.lattice.weights, inside)
            self._slopes = (
                trial.solution,
                parts - self._means[..., None] * np.sum(parts, axis=1, keepdims=True),
            )
        return self._slopes[1]

    def _jacobian(self, trial: Trial[np.ndarray]) -> np.ndarray:
        """Return the derivatives of the residual's data, with the shape (coefficients, points, data)."""
        if self._compressed is None or self._compressed[0] is not trial.solution:
            self._compressed = (
                trial.solution,
                self._readings(trial) @ (self._derivative(trial).T @ self._basis.T),
            )
        return self._compressed[1]

    def _model(self, jacobian: np.ndarray, drift: np.ndarray) -> GaussianModel:
        variances, noise, correlation = self.variances, self.noise, self._correlation
        pairs = zip(variances, jacobian, strict=True)
        squares, axes = np.linalg.eigh(sum(t * rows.T @ correlation @ rows for t, rows in pairs) / noise**2)

        def lift(weights: np.ndarray) -> np.ndarray:
            dual = variances[:, None] * (jacobian @ weights) / noise
            return np.array([dual @ correlation, dual])

        def effect(step: np.ndarray) -> np.ndarray:
            return np.einsum("cp,cpd->d", step[0], jacobian)

        return GaussianModel(lambda data: data / noise, effect, lift, axes, np.maximum(squares, 0), drift)
