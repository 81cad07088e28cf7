"""Warnings of what could make an image wrong: a failed calibration, a poor fit, weak data or tight bounds."""

import numpy as np
from scipy.special import ndtri

from fem_dot.inversion.calibration import Calibration, is_unfixed
from fem_dot.inversion.priors.base import Task
from fem_dot.inversion.priors.choice import Choice
from fem_dot.inversion.setup import Setup
from fem_dot.measurements.observations import left_out
from fem_dot.runtime.parallel import largest, total

# Beyond this chi-squared for each datum, the fit has not explained the data. Model error that is so many
# times the noise's variance is named too.
POOR_FIT = 9.0
# An image is held by a bound if x comes within this share of it.
NEAR_BOUND = 0.1


def diagnose(
    setup: Setup, calibration: Calibration, task: Task, choice: Choice, chi_squared: float, *, weak: bool
) -> list[str]:
    """Return the warnings of a run, whose data may be too `weak` to place its inclusions. Collective."""
    measurements, misfit = setup.measurements, choice.image.misfit
    data, used = measurements.data, misfit.likelihood.budget.used
    warnings = [*setup.problem.data.origin.notes, *data.notes, *setup.notes]
    warnings += setup.errors.diagnostics(
        calibration.first, calibration.background.predicted, calibration.backgrounds.names
    )
    warnings += _of_calibration(calibration, task, choice)
    if not used.all():
        pairs = np.column_stack([data.labels["source"], data.labels["detector"]])
        warnings.append(left_out(pairs, ~used, "outlier", measurements.ends))
    if choice.detected:
        warnings += _of_image(choice, weak=weak)
    elif setup.settings.method == "adi":
        warnings.append(
            f"the image is noise: the signal to noise, {task.sampling.signal_to_noise:.2g}, is below the "
            f"detection level of {task.sampling.detection_level:.2g}, and adi has run only as it was asked to"
        )
    excess = np.sqrt(np.median(misfit.likelihood.budget.excess))
    if excess**2 > POOR_FIT:
        warnings.append(
            f"the data scatter {excess:.3g} times above the noise that is stated: it may be stated too low, "
            "or the channels' gains differ"
        )
    if chi_squared > POOR_FIT and setup.settings.method != "dsm":
        causes = (
            "likely causes are a noise level that is stated too low, a wrong background "
            "(try fitting it), bounds that are too tight, a wrong geometry, unit or sign, or a coarse mesh"
        )
        if choice.image.resolved.get("floor"):
            causes = "the floor of the functional favours the background; floor = false takes it out"
        elif setup.settings.method == "adi":
            causes = f"adi leaves part of the data to its model term and its penalty; other {causes}"
        warnings.append(f"the fit ends {np.sqrt(chi_squared):.3g} times above the noise: {causes}")
    return warnings


def _of_calibration(calibration: Calibration, task: Task, choice: Choice) -> list[str]:
    misfit, backgrounds = choice.image.misfit, calibration.backgrounds
    unknowns, warnings = misfit.unknowns, []
    if not calibration.converged:
        warnings.append(
            "the fit of the backgrounds and the instrument did not converge; give a start nearer the truth"
        )
    if calibration.poor:
        cause = max(calibration.causes.values(), key=lambda amplitude: amplitude.share, default=None)
        likely = "each channel has a gain of its own, or the mesh, the geometry, a unit or a sign is wrong"
        if cause is not None and cause.share > 1:
            likely = str(cause)
        if not backgrounds.names:
            likely += ", or a background is wrong (try fitting it)"
        elif not calibration.given_up:
            likely += ". The fitted backgrounds may be far off"
        warnings.append(f"the model misses the reference by {calibration.poor:.0%}; most likely {likely}")
    if calibration.given_up:
        starts = " and ".join(f"{name} = {unknowns.typical()[name]:.3g}" for name in backgrounds.names)
        return [
            *warnings,
            f"the reference cannot fix the backgrounds, so they stay at {starts}; give their values",
        ]
    deviations = calibration.deviations
    if deviations is None:
        deviations = np.sqrt(np.diag(task.corrections.covariance(misfit)))
    for name in backgrounds.names:
        widest = max(d for d, owner in zip(deviations, backgrounds.owners, strict=True) if owner == name)
        if is_unfixed(widest):
            factor = np.exp(ndtri(0.95) * widest)
            warnings.append(
                f"the data fix the background of {name} only to a factor of {factor:.2g}, "
                "since gains or another background can take its place; give its value"
            )
        warnings += [
            f"the fitted background of {name} ends at its bound {bound:g}; widen the bounds"
            for bound in backgrounds.bounds(name)
            if total(unknowns.comm, np.count_nonzero(np.isclose(unknowns.background[name], bound, atol=0)))
        ]
    return warnings


def _of_image(choice: Choice, *, weak: bool) -> list[str]:
    image, warnings = choice.image, []
    unknowns, likelihood = image.misfit.unknowns, image.misfit.likelihood
    if weak:
        ways = f"{likelihood.clear} independent ways" if likelihood.clear > 1 else "one way"
        warnings.append(
            f"the data differ from the background in only {ways}: something is there, but the number, "
            "place and size of the inclusions are guesses"
        )
    for side, bound in zip(("lower", "upper"), unknowns.box(), strict=True):
        shares = np.divide(image.x, bound, out=np.zeros_like(bound), where=bound != 0).reshape(
            -1, len(unknowns.names)
        )
        warnings += [
            f"{name} reaches its {side} bound, which may clip the image; widen bounds or contrast"
            for name, column in zip(unknowns.names, shares.T, strict=True)
            if largest(unknowns.comm, column) > 1 - NEAR_BOUND
        ]
    return warnings
