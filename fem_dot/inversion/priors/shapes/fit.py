"""Shapes as a parameterisation of Gauss-Newton."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sparse

from fem_dot.inversion.gauss_newton import Fit, GaussianModel, Trial
from fem_dot.inversion.likelihood.remainder import Explanation
from fem_dot.inversion.misfit import Misfit
from fem_dot.inversion.priors.shapes.family import Shape, Shapes

# Minus the log prior odds of a soft edge against a sharp one.
SOFT_COST = 2.0


@dataclass(frozen=True)
class ShapeModel(GaussianModel):
    """This is the local model of a set of shapes."""

    explanation: Explanation
    """The covariance of what the shapes leave, by which the model is whitened."""
    columns: np.ndarray
    """The unwhitened data's change for one prior deviation of each parameter."""
    jacobian: np.ndarray
    """The same, compressed and whitened."""
    spread: np.ndarray
    promise: float
    surcharge: float
    """The part of minus the log evidence that does not depend on the data."""
    stride: Callable[[np.ndarray], float]

    @property
    def occam(self) -> float:
        return super().occam + self.surcharge


type Shaped = Fit[list[Shape], ShapeModel]


class ShapeParameters:
    """The likelihood is that of the remainder, at its likeliest covariance. Every method is collective.

    `cost` is minus the log prior odds of one more shape.
    """

    def __init__(self, misfit: Misfit, family: Shapes, cost: float) -> None:
        self._misfit, self._family, self._cost, self.solves = misfit, family, cost, 0
        self._explain = misfit.likelihood.remainder.explain

    def evaluate(self, parameters: list[Shape]) -> Trial[list[Shape]]:
        solution, residual, failure = self._misfit.attempt(self._family.draw(parameters, slopes=False)[0])
        self.solves += 1
        penalty = self._family.prior(parameters).value
        return Trial(parameters, solution, residual, self.misfit(residual) + failure, penalty)

    def linearise(self, trial: Trial[list[Shape]]) -> ShapeModel:
        shapes, family = trial.parameters, self._family
        explanation, prior, columns = (
            self._explain(trial.residual),
            family.prior(shapes),
            self.columns(trial),
        )
        jacobian = self._misfit.likelihood.basis @ columns
        model = GaussianModel.explicit(explanation.whiten, jacobian, np.diag(prior.spread), prior.drift)
        step = model.step(trial.residual, 0)
        rise = np.sum(((step - prior.drift) ** 2 - prior.drift**2) / prior.spread**2) / 2
        return ShapeModel(
            **vars(model),
            explanation=explanation,
            columns=columns * prior.spread,
            jacobian=explanation.whiten(jacobian * prior.spread),
            spread=prior.spread,
            promise=float(trial.misfit - self.misfit(trial.residual - jacobian @ step) - rise),
            surcharge=prior.occam + sum(self._cost + SOFT_COST * shape.soft for shape in shapes),
            stride=partial(family.stride, shapes),
        )

    def moved(self, parameters: list[Shape], step: np.ndarray) -> list[Shape]:
        return self._family.moved(parameters, step)

    def misfit(self, residual: np.ndarray) -> float:
        return self._explain(residual).cost

    def columns(self, trial: Trial[list[Shape]]) -> np.ndarray:
        """Return the derivative of the unwhitened data by every parameter."""
        shapes, slopes = trial.parameters, self._family.draw(trial.parameters)[1]
        fields = np.repeat([shape.field for shape in shapes], self._family.size)
        columns = np.zeros((len(trial.solution.predicted), len(fields)))
        for field in np.unique(fields):
            rows = [rows for shape, rows in zip(shapes, slopes, strict=True) if shape.field == field]
            columns[:, fields == field] = self._misfit.along(trial.solution, field, sparse.vstack(rows))
        return columns
