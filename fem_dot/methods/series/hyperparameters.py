"""The hyperparameters of all frames together, by maximum marginal likelihood.

They are the prior's strengths, the noise and the approximation errors' amplitudes.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from scipy.special import chdtri

from fem_dot.algebra.tiles import Tiles
from fem_dot.inference.evidence import SIGNIFICANT
from fem_dot.inference.likelihood.hyperparameters import ANY_NOISE
from fem_dot.instruments.errors.base import Family
from fem_dot.methods.series.frames import Frames
from fem_dot.methods.series.variances import Covariance, Evidence, Point, Term, Variances

LEAST_NOISE_SHARE = 0.1
"""The pulse and a fast signal pass for noise from sample to sample, so the true noise may be this low."""
LEAST_LAYER = 0.01
"""Each layer keeps this share of the image's variance, so that what the data cannot resolve stays
uncertain."""
ROUNDS = 3
"""The most rounds in which channels that the others predict badly get more noise."""
RARELY = 1e-4
"""The probability that a good channel is taken for a bad one."""
STRENGTHS = (0.01, 0.1, 1, 10)
"""One condition's image may have these multiples of the variance that all have together."""


@dataclass(frozen=True)
class NoiseModel:
    """The covariance of a frame."""

    floor: np.ndarray
    """The channels' variances apart from the terms."""
    variances: Variances
    noise: np.ndarray
    """The standard deviation of all that is independent from channel to channel."""
    erratic: np.ndarray
    """Whether each channel was given much more noise than its samples show."""
    margin: float
    """The log marginal likelihood with the image, less that of the noise and the errors alone."""
    margins: list[float]
    """The same for each condition and contrast."""
    gains: Mapping[Term, float]
    """What each term adds to the log marginal likelihood."""
    independent_frames: float
    families: Mapping[Term, Family]
    """The name and the words of each error. Its columns are the term's."""


def estimate(
    comm: MPI.Comm,
    frames: Frames,
    places: np.ndarray,
    layers: Sequence[Term],
    families: Sequence[Family],
    signal_family: Callable[[np.ndarray], Family],
    fixed: Mapping[str, float],
    *,
    stated: bool,
    typical: Callable[[Family], float | None] = lambda family: None,
    known: np.ndarray | None = None,
    parts: Sequence[np.ndarray] = (),
) -> NoiseModel:
    """Maximise the marginal likelihood. Collective.

    `fixed` holds the amplitudes that the user gives, and `stated` fixes the noise. `typical` gives a family's
    usual amplitude, `known` holds columns for errors whose size is known, and `parts` are the frames of each
    condition, scaled to the noise of `frames`. The layers that are named `image` are the signal. If the
    frames hold none, those keep a strength at which a later frame's signal would show.
    """
    ones = np.ones((len(places), 1))
    floor = (frames.noise * (1 if stated else LEAST_NOISE_SHARE)) ** 2
    evidence = Evidence(comm, frames.values, floor, places, np.hstack([term.loadings for term in layers]))
    errors: dict[Term, Family] = {}
    held: Variances = {} if known is None else {Term("known", ones, Tiles.of(known)): np.ones((1, 1))}

    def started(new: Sequence[Family], share: float) -> Variances:
        terms = {}
        for each in new:
            columns = None if each.columns is None else Tiles.of(each.columns)  # type: ignore[arg-type]
            terms[Term(each.name, ones, columns, each.scatter, typical(each))] = replace(each, columns=None)
        errors.update(terms)
        held.update({term: np.full((1, 1), fixed[term.name] ** 2) for term in terms if term.name in fixed})
        return {term: evidence.guess(term, frames.noise, share) for term in terms if term.name not in fixed}

    image = [term for term in layers if term.name == "image"]
    noise = (
        {} if stated else {Term("noise", ones, scatter=frames.noise, typical=ANY_NOISE**0.5): np.ones((1, 1))}
    )
    first = {term: evidence.guess(term, frames.noise, 1 / len(layers)) for term in layers}
    first |= started(families, 0.01) | noise
    point = evidence.maximise(first, held)
    evidence.count, least = point.covariance.independent_frames(evidence.frames), evidence.floor
    evidence.floor = least + (excess := _excess(point, evidence.count))
    # A linear model on a wrong geometry distorts the signal, by a share that is estimated too. That error has
    # the size of the data's own signal, so it would displace the image if both were free at once.
    signal = np.sqrt(np.mean(point.explained(image) ** 2, axis=0))
    distortion = dict.fromkeys(started([signal_family(signal)], 0), np.full((1, 1), 10.0**2))
    strengths = {term: point.variances[term] for term in image}
    others = {term: point.variances[term] for term in first if term not in image}
    beside = evidence.maximise(others | distortion, strengths | held) if distortion else point
    distortion, gains = {term: beside.variances[term] for term in distortion}, _gains(beside)
    del beside
    for number in range(ROUNDS):
        if number:
            # An erratic channel makes all frames look alike, for as long as it has the weight of a good one.
            # The count stays after the last round, since the rival's cost is compared with that round's.
            evidence.count = point.covariance.independent_frames(evidence.frames)
            evidence.floor = evidence.floor + (excess := _excess(point, evidence.count))
        point = evidence.maximise({term: point.variances[term] for term in first}, distortion | held)
        if not excess.any():
            break
    # Each error starts stronger than it is, since it may stand in for the image.
    rival = evidence.maximise(
        {t: point.variances[t] + value / 100 for t, value in first.items() if t not in image}, held
    )
    margin = rival.data_cost - point.data_cost
    margins = _margins(point, rival, image, parts) if len(parts) > 1 else [margin]
    best = point if max(margin, *margins) >= SIGNIFICANT else rival
    variances, gains = best.variances, (gains if best is point else {}) | _gains(best)
    if best is rival:
        energy = max(np.mean(evidence.frames**2, axis=0) @ frames.noise**-2 / len(places), 1)
        variances = variances | {
            term: evidence.guess(term, frames.noise, 1 / energy / len(image)) for term in image
        }
    whole = LEAST_LAYER * np.sum([variances[term] for term in image], axis=0)
    variances = variances | {term: variances[term] + whole for term in image}
    scatter = evidence.floor + sum(
        value[0, 0] * term.scatter**2 for term, value in variances.items() if term.scatter is not None
    )
    erratic = evidence.floor - least > 0.9 * scatter
    return NoiseModel(
        evidence.floor, variances, np.sqrt(scatter), erratic, margin, margins, gains, evidence.count, errors
    )


def _gains(point: Point) -> dict[Term, float]:
    gains = point.gains()
    return {term: float(gains[span].sum()) for term, span in point.spans.items()}


def _margins(point: Point, rival: Point, image: Sequence[Term], parts: Sequence[np.ndarray]) -> list[float]:
    """Return each part's log marginal likelihood with an image, less the better of two without one."""
    costs = []
    for strength in (0, *STRENGTHS):
        variances = {
            term: value * (strength if term in image else 1) for term, value in point.variances.items()
        }
        covariance = Covariance(point.given, variances)
        costs.append([covariance.cost(each) for each in parts])
    empty = np.minimum(costs[0], [rival.covariance.cost(each) for each in parts])
    counts = [point.covariance.independent_frames(each) for each in parts]
    return (counts * (empty - np.min(costs[1:], axis=0))).tolist()


def _excess(point: Point, count: float) -> np.ndarray:
    """Return the variance that each channel lacks, if the others predict it far worse than they should."""
    precisions = point.covariance.precisions()
    ratios = point.given.joined([np.mean(each**2, axis=0) for each in point.duals]) / precisions
    # A bad channel spoils the prediction of its neighbours, so only the worst go at a time.
    limit = max(2, chdtri(count, RARELY) / count, ratios.max() / 10)
    return np.where(ratios > limit, (ratios - 1) / precisions, 0)
