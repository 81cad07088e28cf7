"""Shapes as a parameterisation of Gauss-Newton."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fem_dot.inference.columns import signal
from fem_dot.inference.gauss_newton import Fit, GaussianModel, Trial
from fem_dot.inference.likelihood.residuals import ResidualCovariance
from fem_dot.inference.misfit import Misfit
from fem_dot.inference.priors.shapes.family import Shape, Shapes


@dataclass(frozen=True)
class ShapeModel(GaussianModel):
    """The local model of a set of shapes."""

    residual_covariance: ResidualCovariance
    """The covariance of the shapes' residual, by which the model is whitened."""
    columns: np.ndarray
    """The unwhitened data's change for one prior deviation of each parameter."""
    jacobian: np.ndarray
    """The same, compressed and whitened."""
    spread: np.ndarray
    promise: float
    surcharge: float
    """The prior's normalisation, with the correction for the outlines' non-Gaussian prior."""
    stride: Callable[[np.ndarray], float]

    @property
    def occam(self) -> float:
        return super().occam + self.surcharge


type Shaped = Fit[list[Shape], ShapeModel]


class ShapeParameters:
    """The fit of shapes, under the residual model's likeliest covariance. Every method is collective."""

    def __init__(self, misfit: Misfit, family: Shapes) -> None:
        self._misfit, self._family, self.solves = misfit, family, 0
        self._likeliest = misfit.likelihood.residual_model.likeliest

    def evaluate(self, parameters: list[Shape]) -> Trial[list[Shape]]:
        solution, residual, failure = self._misfit.attempt(self._family.draw(parameters))
        self.solves += 1
        penalty = self._family.prior(parameters).value
        return Trial(parameters, solution, residual, self.misfit(residual) + failure, penalty)

    def linearise(self, trial: Trial[list[Shape]]) -> ShapeModel:
        shapes, family = trial.parameters, self._family
        residual_covariance, prior, columns = (
            self._likeliest(trial.residual),
            family.prior(shapes),
            self.columns(trial),
        )
        jacobian = self._misfit.likelihood.basis @ columns
        model = GaussianModel.explicit(
            residual_covariance.whiten, jacobian, np.diag(prior.spread), prior.drift
        )
        step = model.step(trial.residual, 0)
        rise = np.sum(((step - prior.drift) ** 2 - prior.drift**2) / prior.spread**2) / 2
        white = residual_covariance.whiten(jacobian * prior.spread)
        return ShapeModel(
            **vars(model),
            residual_covariance=residual_covariance,
            columns=columns * prior.spread,
            jacobian=white,
            spread=prior.spread,
            promise=float(trial.misfit - self.misfit(trial.residual - jacobian @ step) - rise),
            surcharge=prior.occam - family.outline_mass(shapes, white),
            stride=partial(family.stride, shapes),
        )

    def moved(self, parameters: list[Shape], step: np.ndarray) -> list[Shape]:
        return self._family.moved(parameters, step)

    def misfit(self, residual: np.ndarray) -> float:
        return self._likeliest(residual).cost

    def columns(self, trial: Trial[list[Shape]]) -> np.ndarray:
        """Return the derivative of the unwhitened data by every parameter."""
        columns = np.zeros((len(trial.solution.predicted), len(trial.parameters) * self._family.size))
        for field, slopes in sorted(self._family.slopes(trial.parameters).items()):
            columns += self._misfit.along(trial.solution, field, slopes)
        return columns


class LinearShapeParameters(ShapeParameters):
    """The fit of shapes to data linearised in x about the background, which needs no forward solution."""

    def evaluate(self, parameters: list[Shape]) -> Trial[list[Shape]]:
        likelihood, x = self._misfit.likelihood, self._family.draw(parameters)
        background = likelihood.linearisation.background
        linear = signal(self._misfit.unknowns.comm, self._misfit.jacobian(background), x)
        residual, penalty = likelihood.scattered - linear, self._family.prior(parameters).value
        return Trial(parameters, background, residual, self.misfit(residual), penalty)

    def columns(self, trial: Trial[list[Shape]]) -> np.ndarray:
        # What tells a contrast from a size is as faint as what linearity neglects, so it is left alone.
        columns = super().columns(trial)
        columns[:, self._family.dim + 1 :: self._family.size] = 0
        return columns
