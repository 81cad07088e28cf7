"""Shapes as a parameterisation of Gauss-Newton."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import lgamma

import numpy as np

from fem_dot.inversion.evidence import SIGNIFICANT
from fem_dot.inversion.gauss_newton import Fit, GaussianModel, Trial
from fem_dot.inversion.likelihood.remainder import Explanation
from fem_dot.inversion.misfit import Misfit
from fem_dot.inversion.priors.shapes.family import Shape, Shapes
from fem_dot.runtime.parallel import total

# Minus the log prior odds of one more shape; and of a soft edge, or of a partner coefficient.
SHAPE_COST = 1.0
VARIANT_COST = 2.0
# A shape with less than this share of the signal needs more evidence.
SPECK_SHARE = 0.1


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

    `cost` is minus the log prior odds of each shape after the first.
    """

    def __init__(self, misfit: Misfit, family: Shapes, cost: float) -> None:
        self._misfit, self._family, self._cost, self.solves = misfit, family, cost, 0
        self._explain = misfit.likelihood.remainder.explain

    def evaluate(self, parameters: list[Shape]) -> Trial[list[Shape]]:
        solution, residual, failure = self._misfit.attempt(self._family.draw(parameters))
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
        variants = sum(shape.soft + (shape.partner is not None) for shape in shapes)
        # A shape's signal grows with its volume. One that is a speck beside the rest may be their distortion.
        signals = np.linalg.norm(jacobian[:, family.dim :: family.size], axis=0) / family.dim
        specks = np.count_nonzero(signals < SPECK_SHARE * np.linalg.norm(self._misfit.likelihood.scattered))
        costs = [SHAPE_COST, *[self._cost] * len(shapes)][: len(shapes)]
        # Laplace's approximation sees one order of the shapes, and every other order is the same image.
        costs.append(-lgamma(len(shapes) + 1))
        return ShapeModel(
            **vars(model),
            explanation=explanation,
            columns=columns * prior.spread,
            jacobian=explanation.whiten(jacobian * prior.spread),
            spread=prior.spread,
            promise=float(trial.misfit - self.misfit(trial.residual - jacobian @ step) - rise),
            surcharge=prior.occam + sum(costs) + VARIANT_COST * variants + SIGNIFICANT * specks,
            stride=partial(family.stride, shapes),
        )

    def moved(self, parameters: list[Shape], step: np.ndarray) -> list[Shape]:
        return self._family.moved(parameters, step)

    def misfit(self, residual: np.ndarray) -> float:
        return self._explain(residual).cost

    def columns(self, trial: Trial[list[Shape]]) -> np.ndarray:
        """Return the derivative of the unwhitened data by every parameter."""
        columns = np.zeros((len(trial.solution.predicted), len(trial.parameters) * self._family.size))
        for field, slopes in sorted(self._family.slopes(trial.parameters).items()):
            columns += self._misfit.along(trial.solution, field, slopes)
        return columns


class LinearShapeParameters(ShapeParameters):
    """The data are taken to be linear in x about the background, so that a fit needs no forward solution."""

    def evaluate(self, parameters: list[Shape]) -> Trial[list[Shape]]:
        likelihood, x = self._misfit.likelihood, self._family.draw(parameters)
        background, rows = likelihood.linearisation.background, np.flatnonzero(x)
        signal = total(self._misfit.unknowns.comm, x[rows] @ self._misfit.jacobian(background)[rows])
        residual, penalty = likelihood.scattered - signal, self._family.prior(parameters).value
        return Trial(parameters, background, residual, self.misfit(residual), penalty)

    def columns(self, trial: Trial[list[Shape]]) -> np.ndarray:
        # What tells a contrast from a size is as faint as what linearity neglects, so it is left alone.
        columns = super().columns(trial)
        columns[:, self._family.dim + 1 :: self._family.size] = 0
        return columns
