"""The likelihood: a whitening of the data, compressed to the directions in which a medium can show."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_dot.algebra.dense import leading, principal_axes, square_root
from fem_dot.errors import UnresolvedError
from fem_dot.inversion.evidence import Component, maximise
from fem_dot.inversion.likelihood.budget import Budget, Unexplained, estimate
from fem_dot.inversion.likelihood.linearisation import Linearisation
from fem_dot.inversion.likelihood.remainder import SIGNAL_SHARE, Explanation, Remainder
from fem_dot.inversion.setup import Setup
from fem_dot.model_errors.base import COUPLING_SPREAD, PERCENT, Family
from fem_dot.solvers.forward import Forward, Solution

# A direction is kept where a typical inclusion's signal along it is at least this many noise deviations.
VISIBLE = 0.5
# What is left of the background's discretisation error after its correction is taken as this share of it.
DISCRETISATION_SHARE = 0.3
# Columns that are kept of a family of error whose amplitude is estimated.
FAMILY_RANK = 96
# Noise alone is called a detection this rarely; and the draws of noise that find the level for that.
FALSE_ALARMS = 1e-3
NULL_DRAWS = 1500


@dataclass(frozen=True)
class Likelihood:
    """`basis @ residual` has independent entries of unit variance. A likelihood never changes."""

    linearisation: Linearisation
    budget: Budget
    basis: np.ndarray
    scattered: np.ndarray
    """The compressed residual of the background."""
    spectrum: np.ndarray
    """The share of a typical inclusion's signal that lies along each direction."""
    texture: float | None
    """The deviation of the background's texture, if the user fixes it."""
    model_limited: bool
    """Whether the model's least error exceeds the noise."""
    textures: Sequence[np.ndarray] = ()
    """The covariances of the compressed data under textures of unit deviation, if not the background's."""
    mimicry: np.ndarray | None = None
    """Columns for errors of the data that look like changes of the inclusions, which no fit can see."""

    @cached_property
    def remainder(self) -> Remainder:
        """This explains what an image leaves of the compressed data."""
        textures = self.textures or list(self.linearisation.textures(self.basis).sum(axis=1))
        return Remainder(self.scattered, self.spectrum, textures, self.texture)

    def with_textures_of(
        self, about: Linearisation, residual: np.ndarray, fitted: np.ndarray
    ) -> "Likelihood":
        """Return the likelihood with the textures about an image, and the mixture that it leaves."""
        textures, size = about.textures(self.basis), len(residual)
        parts = textures.reshape(-1, size, size)
        fixed, components = (
            Component(self.basis @ fitted, np.ones(size)),
            [Component.of(size, square_root(part)) for part in parts],
        )
        weights = maximise(residual, fixed, components, np.ones(size), least_gain=1.0).weights
        strongest = weights.reshape(textures.shape[:2]).sum(axis=0).max()
        mixture = [np.tensordot(weights / strongest, parts, 1)] if strongest else []
        return replace(self, textures=[*textures.sum(axis=1), *mixture])

    @property
    def clear(self) -> int:
        """This is the number of directions in which the data are three deviations from the background's."""
        return int(np.count_nonzero(np.abs(self.scattered) > 3))

    def can_place(self, count: int = 1) -> bool:
        """Say whether the data can place so many inclusions, and tell them from another number of them.

        That takes a direction for each coordinate and strength of those, and of one more.
        """
        return self.clear >= (count + 1) * (self.linearisation.lattice.points.shape[1] + 1)

    def is_most(self, residual: np.ndarray) -> bool:
        """Say whether a residual holds more than half of the scattered data's energy."""
        return bool(residual @ residual > self.scattered @ self.scattered / 2)

    @property
    def exceeds_texture(self) -> bool:
        """This says whether an empty body would need a texture as strong as an image to explain the data."""
        return self.texture is None and self.remainder.explain(self.scattered).saturated

    def allowing(self, explanation: Explanation) -> "Likelihood":
        """Return the likelihood in which the explanation of a remainder counts as noise."""
        whiten = explanation.whiten
        return replace(self, basis=np.ascontiguousarray(whiten(self.basis)), scattered=whiten(self.scattered))

    def detection_level(self) -> float:
        """Return what the largest normalised correlation of noise with a Jacobian's column rarely exceeds."""
        columns = (self.linearisation.derivative.T @ self.basis.T).T @ self.linearisation.sampled
        columns = (columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)).astype(np.float32)
        draws = np.random.default_rng(0).standard_normal((NULL_DRAWS, len(columns)), np.float32)
        peaks = np.abs(draws @ columns).max(axis=1)
        # The tail is Gaussian, so a quantile that the draws resolve well gives a far one.
        common = 0.05
        return float(np.sqrt(np.quantile(peaks, 1 - common) ** 2 + 2 * np.log(common / FALSE_ALARMS)))


@dataclass(frozen=True)
class Residuals:
    """These are the residuals that a likelihood is estimated from, with what is known to be in them."""

    scattered: np.ndarray
    """The residual of the background."""
    discretisation: np.ndarray
    """The background's discretisation error, which has been taken out of it."""
    nuisance: np.ndarray
    left: np.ndarray | None = None
    fitted: np.ndarray | None = None
    """The residual of an image, if there is one yet, and the data's changes within its prior."""


def fixed_amplitudes(setup: Setup) -> dict[str, float]:
    """Return the amplitudes of model error that the settings fix. Zero switches a family off."""
    settings = setup.settings
    given = settings.model_error
    fixed = (
        dict(given) if isinstance(given, Mapping) else {} if given else dict.fromkeys(setup.errors.names, 0.0)
    )
    if settings.method == "gauss-newton" and settings.model_weight is not None:
        fixed["residual"] = settings.model_weight**-0.5
    return fixed


def families_about(setup: Setup, forward: Forward, solution: Solution, *, relative: bool) -> list[Family]:
    """Return the families of error that are not switched off, each with few enough columns. Collective."""
    fixed, data = fixed_amplitudes(setup), setup.measurements.data
    if not any(fixed.get(name, 1) for name in setup.errors.names):
        return []
    with ExitStack() as stack:
        # Geometry is differentiated on linear elements, which is exact enough for a covariance.
        if (linear := setup.linear_forward()) is not None:
            stack.enter_context(closing(linear))
            with suppress(UnresolvedError):
                forward, solution = linear, linear.solve(solution.values)
        families = setup.errors.families(forward, solution, setup.unknowns.graph, relative=relative)
    weights, kept = data.weights, []
    for family in families:
        if family.columns is not None and not family.geometric:
            dense = isinstance(family.columns, np.ndarray)
            rank = setup.plan.rank if dense or family.name in fixed else FAMILY_RANK
            family = replace(family, columns=leading(family.columns, weights, rank))
        if any(np.any(part) for part in (family.columns, family.scatter) if part is not None):  # type: ignore[arg-type]
            kept.append(family)
    return kept


def build_likelihood(
    setup: Setup, linearisation: Linearisation, families: list[Family], residuals: Residuals
) -> Likelihood:
    """Estimate the errors beside random media that stand for any signal, and compress the data."""
    data, scattered, fixed = setup.measurements.data, residuals.scattered, fixed_amplitudes(setup)
    shape = np.where(data.std > 0, data.std, 1)
    floor = np.hypot(
        DISCRETISATION_SHARE * data.group_rms(residuals.discretisation),
        SIGNAL_SHARE * shape * data.group_rms(scattered / shape),
    )
    floor = np.maximum(floor, 1e-8 * data.group_rms(data.values))
    std = data.std * (1 if data.reference is None else np.sqrt(2))
    free = setup.errors.attenuated if data.reference is None else setup.errors.levelled
    floor = np.where(free, COUPLING_SPREAD, floor)
    # Where the noise is only a guess, far weaker directions may yet show.
    least = np.where(data.estimated, 10 * floor, np.hypot(std, floor))
    unexplained = scattered if residuals.left is None else residuals.left
    signals = [_visible(columns, unexplained, least) for columns in linearisation.signals()]
    given = Unexplained(scattered, std * ~data.estimated, floor, residuals.nuisance, families, signals)
    if residuals.left is not None:
        # An error in proportion to the signal needs an image: that of the noisy data would explain them.
        families = [*families, setup.errors.signal_family(scattered - residuals.left)]
        given = replace(given, residual=residuals.left, fitted=residuals.fitted, families=families)
    budget = estimate(setup.errors, given, fixed)
    del given, signals

    whiten = budget.whiten
    axes, lengths = principal_axes(whiten(linearisation.span))
    strength = np.linalg.norm(axes.T @ whiten(scattered)) / np.linalg.norm(lengths)
    kept = lengths * strength >= min(VISIBLE, lengths[0] * strength)
    axes = whiten.decorrelate(axes[:, : np.count_nonzero(kept)])
    basis = np.multiply(axes.T, whiten.weights, order="C")
    return Likelihood(
        linearisation,
        budget,
        basis,
        basis @ scattered,
        (lengths[kept] / np.linalg.norm(lengths)) ** 2,
        PERCENT * fixed["texture"] if "texture" in fixed else None,
        bool((floor > budget.noise).any(where=np.logical_not(setup.errors.attenuated))),
    )


def _visible(columns: np.ndarray, residual: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Return the first columns, which could show above the noise if together they made the residual."""
    squares = np.einsum("ij,ij,i->j", columns, columns, std**-2)
    tails = np.cumsum(squares[::-1])[::-1] / max(squares.sum(), 1e-300) * np.sum((residual / std) ** 2)
    return np.ascontiguousarray(columns[:, : max(np.count_nonzero(tails > 1), 1)])
