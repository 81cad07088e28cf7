"""The error budget: the noise, the amplitude of each model error and the outliers, from one evidence.

Nothing here communicates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fem_dot.inversion import evidence
from fem_dot.inversion.evidence import Component, Covariance
from fem_dot.inversion.likelihood.whitening import Whitener, robust_scale
from fem_dot.model_errors.base import ErrorModel, Family

# A channel is an outlier where the other channels predict it this many standard deviations wrongly.
OUTLIER = 7.0
# More than this share of outliers is a wrong model or noise level, and not a few bad fibres.
MOST_OUTLIERS = 0.2
# Beside a signal, which no prior describes exactly, an error must raise the log evidence by this much.
BESIDE_SIGNAL = 10.0


@dataclass(frozen=True)
class Amplitude:
    """This is the size that a family of model error was found or fixed to have."""

    value: float
    unit: str
    finding: str
    """The family's sentence, with {} in place of the amplitude."""
    estimated: bool
    share: float = 0.0
    """The family's variance over the noise's, as a mean over the data."""

    def __str__(self) -> str:
        return self.finding.format(f"{float(f'{self.value:.2g}'):g} {self.unit}".strip())


@dataclass(frozen=True)
class Budget:
    """A budget is the covariance of the residual, apart from the signal."""

    noise: np.ndarray
    """The instrument's standard deviation, as stated or estimated."""
    std: np.ndarray
    """The standard deviation of all that is independent from datum to datum."""
    used: np.ndarray
    whiten: Whitener
    amplitudes: Mapping[str, Amplitude]
    excess: np.ndarray
    """The variance of the independent errors, over that of the noise and the model's floor."""
    provisional: bool
    """Whether the noise includes what a linear model misses of the signal, which an image does not miss."""

    @property
    def flawed(self) -> bool:
        """This says whether any model error was found."""
        return any(each.estimated and each.value for each in self.amplitudes.values())


@dataclass(frozen=True)
class Unexplained:
    """This is a residual, with everything that could explain it."""

    residual: np.ndarray
    stated: np.ndarray
    """The stated noise; zero where it is to be estimated."""
    floor: np.ndarray
    """The least error that the model has, however exact the data are."""
    nuisance: np.ndarray
    """Columns for the errors that are always allowed."""
    families: Sequence[Family]
    signals: Sequence[np.ndarray]
    """Sets of columns that stand for any signal. Each gets an amplitude, and none is part of the budget."""
    fitted: np.ndarray | None = None
    """Columns for what a fit has already taken out of the residual."""


def estimate(errors: ErrorModel, given: Unexplained, fixed: Mapping[str, float]) -> Budget:
    """Maximise the evidence, and leave out the outliers. `fixed` holds the amplitudes that the user gives."""
    size, families = len(given.residual), given.families
    parts = [Component.of(size, each.columns, each.scatter) for each in families]  # type: ignore[arg-type]
    held = np.array([fixed.get(each.name, 0.0) ** 2 for each in families])
    known = Component(given.nuisance, given.stated**2 + given.floor**2).plus(parts, held)
    free = [
        Component.of(size) if each.name in fixed else part for each, part in zip(families, parts, strict=True)
    ]
    free += [Component.of(size, columns) for columns in given.signals]
    base, used, start = known.plus([Component.of(size, given.fitted)], [1]), np.ones(size, bool), None
    noises = [Component.of(size, scatter=shape) for shape in errors.noise_shapes()]
    if noises and errors.logarithmic:
        # A broken fibre would pass for a dim one, so the worst go while each group still has one noise level.
        levels = [Component.of(size, scatter=level) for level in errors.noise_levels()]
        weights, used = _maximise(errors, given, base, [*free, *levels], used, None, 3 * OUTLIER)
        start = np.append(weights[: len(free)], np.full(len(noises), np.nan))
    weights, used = _maximise(errors, given, base, [*free, *noises], used, start, OUTLIER)
    inexact, shapes = bool(noises) or weights[: len(parts)].any(), len(noises)
    if errors.logarithmic and given.fitted is None and weights[len(parts) : len(free)].any() and inexact:
        # Logarithms are not linear in a strong signal. What a linear model misses would pass for error.
        solved = np.zeros(size)
        solved[used] = Covariance(base.plus([*free, *noises], weights).rows(used)).solve(given.residual[used])
        signal = Component.of(size).plus(free[len(parts) :], weights[len(parts) : len(free)]).times(solved)
        noises.append(Component.of(size, scatter=signal))
        weights, used = _maximise(
            errors, given, base, [*free, *noises], used, np.append(weights, np.nan), OUTLIER
        )

    noise = Component.of(size, scatter=given.stated).plus(noises, weights[len(free) :]).variances
    whole = known.plus([*parts, *noises], [*weights[: len(parts)], *weights[len(free) :]])
    least, std = noise + given.floor**2, np.sqrt(whole.variances)
    amplitudes = {
        each.name: Amplitude(
            float(np.sqrt(t)),
            each.unit,
            each.finding,
            each.name not in fixed,
            float(t * np.mean(part.diagonal() / least)),
        )
        for each, part, t in zip(families, parts, held + weights[: len(parts)], strict=True)
    }
    whiten, provisional = Whitener(used / std, whole.columns), bool(weights[len(free) + shapes :].any())
    return Budget(np.sqrt(noise), std, used, whiten, amplitudes, std**2 / least, provisional)


def _maximise(
    errors: ErrorModel,
    given: Unexplained,
    base: Component,
    free: Sequence[Component],
    used: np.ndarray,
    start: np.ndarray | None,
    limit: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights of the free components, and the data that are no outliers under them."""
    scale, bins = np.hypot(errors.measurements.data.std, given.floor), errors.measurements.data.bins
    count, ends = len(given.families), len(given.families) + len(given.signals)
    # The noise is never dropped, and a signal only where it adds nothing.
    least_gain = np.repeat([evidence.SIGNIFICANT, 1.0, 0.0], [count, ends - count, len(free) - ends])
    if given.fitted is not None:
        least_gain[:count] = BESIDE_SIGNAL
    for _ in range(4):
        if bins is None:
            fixed, *rows = (each.rows(used) for each in (base, *free))
            best = evidence.maximise(given.residual[used], fixed, rows, scale[used], start, least_gain)
        else:
            fixed, *rows = (each.averaged(bins) for each in (base, *free))
            spread = np.sqrt(bins.power(2) @ scale**2)
            best = evidence.maximise(bins @ given.residual, fixed, rows, spread, start, least_gain)
        covariance, before = best.covariance, used
        while ((remaining := _without_outliers(errors, given, used, covariance, limit)) != used).any():
            used, covariance = remaining, Covariance(base.plus(free, best.weights).rows(remaining))
        start = best.weights
        if used is not before:
            # Gross outliers may have hidden a component.
            fall = best.cost - covariance.cost(given.residual[used])
            start = np.where((start > 0) | (fall < used.sum() / 4), start, np.nan)
        elif (
            best.gains[count:ends].sum()
            > BESIDE_SIGNAL
            > best.gains[:count].min(where=start[:count] > 0, initial=np.inf)
        ):
            least_gain[:count] = BESIDE_SIGNAL
        else:
            break
    return best.weights, used


def _without_outliers(
    errors: ErrorModel, given: Unexplained, used: np.ndarray, covariance: Covariance, limit: float
) -> np.ndarray:
    """Return the data to use, from the errors with which each datum is predicted by all the others."""
    data = errors.measurements.data
    if data.channels is None:
        return used
    spread, misses = np.full((2, len(used)), np.nan)
    spread[used] = covariance.precisions() ** -0.5
    misses[used] = np.abs(covariance.solve(given.residual[used])) * spread[used]
    # Outliers inflate the estimated scatter, so the median sets the scale; but never below the stated noise.
    scale = np.maximum(robust_scale(misses, data.groups), np.hypot(given.stated, given.floor) / spread)
    excess = np.nan_to_num(misses / scale)
    # An outlier spoils the prediction of its neighbours, so only the worst go at a time.
    remaining = used & ~np.isin(data.channels, data.channels[excess > max(limit, excess.max() / 2)])
    for end in ("source", "detector"):
        # A fibre or an injection with mostly outliers is broken, and the rest of its channels fit by chance.
        numbers = data.labels[end]
        remaining &= (2 * np.bincount(numbers, remaining) >= np.bincount(numbers))[numbers]
    return remaining if remaining.mean() >= 1 - MOST_OUTLIERS else used
