"""The misfit at the background, and what is corrected in it once an image of the inclusions exists."""

from dataclasses import replace

import numpy as np

from fem_dot.inversion.backgrounds import BACKGROUND_SPREAD
from fem_dot.inversion.calibration import Calibration
from fem_dot.inversion.discretisation import discretisation_error, edge_blur, is_cheap
from fem_dot.inversion.likelihood.assembly import (
    Residuals,
    build_likelihood,
    families_about,
    fixed_amplitudes,
)
from fem_dot.inversion.likelihood.linearisation import Linearisation
from fem_dot.inversion.likelihood.whitening import is_noise
from fem_dot.inversion.misfit import Cache, Misfit
from fem_dot.inversion.setup import Setup
from fem_dot.model_errors.base import Family
from fem_dot.solvers.forward import Forward

# A background that has to be fitted may differ by this share between the body and its reference.
REFERENCE_MISMATCH = 0.05
# A fitted background is moved once the data ask for this relative change.
BACKGROUND_DRIFT = 0.005


class Corrections:
    """Each correction returns a new misfit, or the same one if nothing changes. All are collective."""

    def __init__(self, setup: Setup, forward: Forward, calibration: Calibration) -> None:
        self._setup, self._forward, self._calibration = setup, forward, calibration
        self._relative = setup.measurements.data.reference is not None
        self.poor_reference = calibration.poor > 0
        """Whether the model misses the reference, and so is known to be wrong."""
        self._slopes = calibration.backgrounds.derivative(forward, calibration.background)
        # Without a reference the inclusions bias the fit of the backgrounds, which therefore goes on.
        spread = REFERENCE_MISMATCH if self._relative else BACKGROUND_SPREAD
        nuisance = setup.errors.nuisance(calibration.background.predicted, relative=self._relative)
        self._nuisance = np.hstack([spread * self._slopes, nuisance])
        self._families: list[Family] = []

    def first(self) -> Misfit:
        """Return the misfit whose errors are estimated at the background."""
        setup, calibration, forward = self._setup, self._calibration, self._forward
        unknowns, background = calibration.backgrounds.at(calibration.logarithms), calibration.background
        scattered = setup.measurements.wrap(calibration.target - background.predicted)
        self._families = families_about(setup, forward, background, relative=self._relative)
        likelihood = build_likelihood(
            setup,
            Linearisation.about(background, forward, unknowns, setup.plan.rank),
            self._families,
            Residuals(scattered, calibration.discretisation, self._nuisance),
        )
        cache = Cache(forward, unknowns, background)
        return Misfit(cache, unknowns, calibration.logarithms, calibration.target, likelihood)

    def with_backgrounds(self, misfit: Misfit, logarithms: np.ndarray) -> Misfit:
        """Return the misfit with these fitted backgrounds."""
        if np.array_equal(logarithms, misfit.logarithms):
            return misfit
        return replace(misfit, unknowns=self._calibration.backgrounds.at(logarithms), logarithms=logarithms)

    def recentred(self, misfit: Misfit, x: np.ndarray) -> Misfit:
        """Refit the backgrounds that have no reference, given the inclusions x.

        Their prior stays at their start: if it moved too, they would drift where the data say nothing.
        """
        if self._relative or not self._slopes.size:
            return misfit
        whiten, present = misfit.likelihood.budget.whiten, misfit.logarithms
        white = BACKGROUND_SPREAD * whiten(self._slopes)
        residual = misfit.difference(misfit.solution(x)) + self._slopes @ present
        likeliest = self._calibration.backgrounds.limited(BACKGROUND_SPREAD * white.T @ whiten(residual))
        change = likeliest - present
        if (
            np.abs(change).max() < BACKGROUND_DRIFT
            or change @ np.linalg.solve(self.covariance(misfit), change) < 1
        ):
            return misfit
        return self.with_backgrounds(misfit, likeliest)

    def covariance(self, misfit: Misfit) -> np.ndarray:
        """Return the posterior covariance of the backgrounds' logarithms, if there is no reference."""
        white = BACKGROUND_SPREAD * misfit.likelihood.budget.whiten(self._slopes)
        explained, axes = np.linalg.eigh(white.T @ white)
        return BACKGROUND_SPREAD**2 * (axes * np.maximum(1 - explained, 1e-12)) @ axes.T

    def with_mesh_error(self, misfit: Misfit, x: np.ndarray, *, urgent: bool, again: bool = False) -> Misfit:
        """Take the inclusions' discretisation error out of the data, if it is cheap or `urgent`.

        That is done only once, unless it is asked for `again`.
        """
        setup, calibration = self._setup, self._calibration
        if misfit.mesh_error is not None and not again:
            return misfit
        if not urgent and not is_cheap(setup):
            return misfit
        before = (
            discretisation_error(setup, calibration.background)
            if self._relative
            else calibration.discretisation
        )
        return replace(misfit, mesh_error=discretisation_error(setup, misfit.solution(x)) - before)

    def reestimated(self, misfit: Misfit, x: np.ndarray, fitted: np.ndarray) -> Misfit:
        """Estimate the noise and the model errors again, from what the image x leaves.

        At the background, part of a strong signal passes for error. `fitted` holds the changes of the data
        that the image's own parameters can make.
        """
        setup, likelihood = self._setup, misfit.likelihood
        found = likelihood.budget.flawed or likelihood.budget.provisional
        solution, residual = misfit.evaluate(x)
        if is_noise(residual) and not (
            found or self.poor_reference or setup.measurements.data.estimated.any()
        ):
            return misfit
        background = likelihood.linearisation.background
        shift = self._slopes @ (misfit.logarithms - self._calibration.logarithms)
        families = families_about(setup, self._forward, solution, relative=self._relative)
        # A distortion that the image can follow cannot be told from it, and only widens its intervals.
        blur, white = edge_blur(misfit, x), likelihood.basis @ fitted
        distortions = np.hstack([self._distortions(families), blur])
        followed = np.linalg.solve(
            white.T @ white + np.eye(white.shape[1]), white.T @ likelihood.basis @ distortions
        )
        residuals = Residuals(
            misfit.difference(background) - shift,
            self._calibration.discretisation,
            np.hstack([self._nuisance, distortions - fitted @ followed]),
            misfit.difference(solution),
            fitted,
        )
        likelihood = build_likelihood(setup, likelihood.linearisation, families, residuals)
        residual = likelihood.basis @ misfit.difference(solution)
        if not is_noise(residual) and likelihood.texture != 0:
            about = likelihood.linearisation.moved(solution, self._forward, misfit.unknowns.names)
            likelihood = likelihood.with_textures_of(about, residual, fitted)
        # The intervals have their own term for the mesh's borders.
        mimicry = fitted @ followed[:, : -blur.shape[1]]
        return replace(misfit, likelihood=replace(likelihood, mimicry=mimicry))

    def _distortions(self, families: list[Family]) -> np.ndarray:
        """Return columns for what a wrong geometry, as the reference shows it, does to the signal.

        A reference cancels the geometry's effect on the background, but not the change of that effect.
        """
        fixed, geometry = fixed_amplitudes(self._setup), self._calibration.geometry
        before = {each.name: each.columns for each in self._families}
        parts = [
            (each.columns - before[each.name]) @ geometry[each.name]  # type: ignore[operator]
            for each in families
            if each.name in geometry and each.name not in fixed
        ]
        return np.sum(parts, axis=0) if parts else self._nuisance[:, :0]
