"""Direct sampling about a medium, and the guess that it gives for the next round of ADI.

The refocused product is run until a few point sources are left. The data fix each one's volume times
polarisability, and hardly either. So each is spread until it has the prior estimate c, by partial balayage,
which keeps every harmonic moment: a point becomes a ball, and neighbours merge. That is the subdomain D.

An inclusion that is weaker than c comes out as a string of beads, so c is lowered while that makes D clearly
more compact. What spreading does to the data is allowed for in the next round.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from fem_dot.geometry.graph import BALL, Graph
from fem_dot.geometry.smoothing import smoothing
from fem_dot.inference import columns
from fem_dot.inference.priors.base import SPECK
from fem_dot.inference.priors.sparse import qstep
from fem_dot.inference.progress.records import Guess
from fem_dot.inference.unknowns import Unknowns
from fem_dot.methods.adi.contrasts import Contrasts
from fem_dot.runtime.parallel import largest, total

# Rounds of refocusing. The later ones are over-relaxed, since neighbouring places compete very slowly.
PLAIN_ROUNDS, ROUNDS, OVER_RELAXATION = 10, 25, 1.8
# A place whose correlation has a forbidden sign keeps this share of its variance, since the sign may turn.
FORBIDDEN = 0.3
# Places with less than this share of the largest variance have faded, and so have directions of the data
# with less than this share of the noise's.
FADED, FAINT = 1e-6, 1e-3
# This share of the residual is put down to the linearisation, and is not sampled.
NONLINEARITY = 0.05
# The rounds are stuck if one keeps this share of a misfit that is so many times the noise's.
STUCK_SHARE, STUCK_MISFIT = 0.7, 2.0
# If the residual is then above this share of the data, the inclusions are too small, and c is lowered. Below
# it, one coefficient may be imitating another, and the noise is halved, down to the next factor. A lone
# coefficient is held by its strong contrast instead, which is lowered until the data let it return.
GROSS, MOST_TRUST = 0.03, 8.0
# The medium's own change of the probing functions is averaged over this share of the body's length. It is
# singular at an inclusion's edge, where it would attract the sources.
PROBE_LENGTH = 0.03
# Where the data see nothing, filling this share of the body costs a factor e in probability.
BLIND_VOLUME = 0.05
# The estimate c is lowered by up to so many of these steps. The last is the prior deviation of its logarithm.
LEVELS, LEVEL_STEP, LEVEL_SPREAD = 12, 0.8, 0.35
# Minus the log prior odds that c needs lowering at all.
DEPARTURE = 2.0
# What each ball in D costs in log probability, and the steps that one round may take towards fewer.
BALL_COST, STRIDE = 3.0, 2
# A piece of D is left out if it is as small as a speck, and has less than this share of the largest's volume.
SPECK_SHARE = 0.1
# Nodes that are filled by less than this share lie outside D.
FRINGE = 0.1


@dataclass(frozen=True)
class Probes:
    """The whitened derivatives by the polarisability, with a row for each unknown, and the residual."""

    background: np.ndarray
    present: np.ndarray
    residual: np.ndarray


def blind_costs(unknowns: Unknowns, sizes: np.ndarray) -> np.ndarray:
    """Return minus the log prior of a unit change of each unknown, where inclusions have these sizes."""
    return unknowns.mass / (np.maximum(sizes, 1e-6) * BLIND_VOLUME * unknowns.volume)


def resample(
    unknowns: Unknowns,
    contrasts: Contrasts,
    box: tuple[np.ndarray, np.ndarray],
    probes: Probes,
    x: np.ndarray,
    last: Guess,
    level: float,
) -> Guess:
    """Return the guess that follows `last`, about the medium x. Noise may correlate up to `level`.

    Collective.
    """
    graph, count, residual = unknowns.graph, len(unknowns.names), probes.residual
    secant = _secant(unknowns, probes)
    data = residual + total(unknowns.comm, (contrasts.polarisability(x) + last.defect) @ secant)
    misfit = float(np.mean(residual**2))
    stuck = misfit > max(STUCK_MISFIT, STUCK_SHARE * last.misfit) and last.misfit > 0
    gross = bool(residual @ residual > GROSS**2 * data @ data)
    trust = min(2 * last.trust, MOST_TRUST) if stuck and not gross and count > 1 else last.trust
    noise = max(level / trust, NONLINEARITY * float(np.linalg.norm(residual)))
    costs = blind_costs(unknowns, np.abs(contrasts.estimates).max(axis=0))
    sources = point_sources(unknowns, secant, data, noise, box, costs)

    fills, values, levels = np.zeros((2, len(x))), contrasts.estimates.copy(), []
    for number, (side, k) in enumerate(product(range(2), range(count))):
        mine = np.s_[k::count]
        density = np.maximum(sources[mine], 0) if side else np.minimum(sources[mine], 0)
        density /= np.where(values[side, mine], values[side, mine], np.inf)
        effects = probes.background[mine] * (values[side, mine, None] / noise)
        before = last.levels[number] if last.levels else 0
        widen = (1 if gross else STRIDE * (count == 1)) * (stuck and largest(unknowns.comm, density) > 0)
        fills[side, mine], steps = _compact(graph, density, effects, before, widen=widen)
        values[side, mine] *= LEVEL_STEP**steps
        levels.append(steps)
    defect = sources - np.sum(fills * values, axis=0)
    fills = _without_specks(unknowns, fills)
    guess = np.clip(contrasts.from_polarisability(np.sum(fills * values, axis=0)), *box)
    return Guess(x=guess, index=fills.max(axis=0), defect=defect, levels=levels, misfit=misfit, trust=trust)


def _secant(unknowns: Unknowns, probes: Probes) -> np.ndarray:
    """Return the mean of the derivatives at both ends: the secant from the background, to second order."""
    mass, width = unknowns.graph.mass[:, None], len(unknowns.names) * len(probes.residual)
    change = (probes.present - probes.background).reshape(len(mass), width)
    change /= mass
    with smoothing(unknowns.graph, PROBE_LENGTH * unknowns.length) as smooth:
        change = smooth(change)
    change *= mass / 2
    secant = change.reshape(probes.background.shape)
    secant += probes.background
    return secant


def point_sources(
    unknowns: Unknowns,
    probes: np.ndarray,
    data: np.ndarray,
    noise: float,
    box: tuple[np.ndarray, np.ndarray],
    costs: np.ndarray,
) -> np.ndarray:
    """Return the few nodal values that explain whitened data, by sparse Bayesian learning. Collective.

    A place stays if it correlates by more than `noise` with what the others leave. The values have the signs
    that `box` allows, but may lie far beyond it. `costs` is the L1 weight that each has without any data.
    """
    comm, norms, energy = unknowns.comm, columns.column_norms(probes), data @ data
    costs = costs / norms
    variances = energy * unknowns.graph.mass.repeat(len(unknowns.names)) / total(comm, unknowns.mass.sum())
    variances /= 1 + energy * costs**2
    squares, axes = np.linalg.eigh(columns.signal_covariance(comm, probes, variances / norms**2))
    axes = axes[:, squares >= min(FAINT * noise**2, squares[-1])]
    probes, data = columns.turned(comm, probes, norms, axes), data @ axes
    sources, alive = np.zeros(len(norms)), np.arange(len(norms))
    for number in range(ROUNDS):
        white = columns.whitening(comm, probes, variances.astype(probes.dtype), noise)
        products = probes @ (white @ (data @ white)).astype(probes.dtype)
        allowed = np.where(products > 0, box[1][alive] > 0, box[0][alive] < 0)
        lengths = columns.whitened_norms(probes, white.astype(probes.dtype))
        gains = np.abs(products) / np.hypot(lengths, costs[alive])
        sources[alive] = variances * products * allowed
        variances = variances * gains ** (1 if number < PLAIN_ROUNDS else OVER_RELAXATION)
        variances *= np.where(allowed, 1, FORBIDDEN)
        kept = variances > FADED * max(largest(comm, variances), noise**2 * FAINT)
        sources[alive[~kept]] = 0
        if not kept.all():
            probes, variances, alive = probes[kept], variances[kept], alive[kept]
    return sources / norms


def balayage(graph: Graph, density: np.ndarray) -> np.ndarray:
    """Return a density at the owned nodes, swept outward until it is at most 1. Collective.

    It is density + Laplace(w), where w >= 0 solves the obstacle problem for which that is 1 wherever w > 0.
    """
    layout, zero = graph.layout, np.zeros(len(density))
    if largest(layout.comm, density) <= 1:
        return density
    # The small mass keeps the matrix definite, should the whole body fill up.
    length = total(layout.comm, graph.mass.sum()) ** (1 / graph.dim)
    laplacian = layout.matrix(graph.laplacian(1.0, 1e-8 * graph.mass / length**2))
    try:
        obstacle = qstep.Penalty(laplacian, zero, zero, zero + np.inf, graph.mass * (density - 1))
        swept = qstep.minimise(obstacle, zero).x
        # Full nodes are set to 1, not computed. In a full body w is huge, and the rounding of its Laplacian
        # would pass for a perimeter.
        return np.where(swept > 0, 1, np.clip(density - obstacle.times(swept) / graph.mass, 0, 1))
    finally:
        laplacian.destroy()


def extent(graph: Graph, fill: np.ndarray) -> tuple[float, float]:
    """Return the radius and the number of equal balls with a set's volume and perimeter. Collective."""
    slopes = np.linalg.norm(graph.gradients(graph.layout.extended(fill)), axis=1)
    volume, perimeter = total(graph.layout.comm, np.array([fill, slopes]) @ graph.mass)
    if not volume * perimeter:
        return 0.0, 0.0
    radius = float(graph.dim * volume / perimeter)
    return radius, float(volume / (BALL[graph.dim] * radius**graph.dim))


def _balls(graph: Graph, fill: np.ndarray) -> float:
    """Return a set's isoperimetric ratio, or its number of pieces where a coarse mesh understates that."""
    return max(extent(graph, fill)[1], graph.components(graph.layout.extended(fill) > 1 / 2)[0], 1)


def improbability(unknowns: Unknowns, contrasts: Contrasts, x: np.ndarray) -> float:
    """Return minus the log prior of a medium: for its balls, and for values other than c. Collective."""
    graph, count, cost, polarisability = unknowns.graph, len(unknowns.names), 0.0, contrasts.polarisability(x)
    for estimates, k in product(contrasts.estimates, range(count)):
        shares = np.maximum(polarisability / np.where(estimates, estimates, np.inf), 0)[k::count]
        if largest(unknowns.comm, shares) > FRINGE:
            mass, squares = total(unknowns.comm, np.array([shares, shares**2]) @ graph.mass)
            balls = _balls(graph, np.minimum(shares * mass / squares, 1))
            cost += BALL_COST * balls + (np.log(squares / mass) / LEVEL_SPREAD) ** 2 / 2
    return float(cost)


def _compact(
    graph: Graph, density: np.ndarray, effects: np.ndarray, before: int, *, widen: int
) -> tuple[np.ndarray, int]:
    """Return the share of each node that D fills, and the steps by which the estimate c is lowered for it.

    A step costs its prior, and D costs its isoperimetric ratio, which counts balls. The sources were found
    for the last round's steps, so fewer also cost the data's change: `effects` has that of each filled node.
    `widen` asks for at least so many more steps than before.
    """
    comm, tried = graph.layout.comm, list[tuple[float, int, np.ndarray]]()
    kept = balayage(graph, density / LEVEL_STEP**before)
    for steps in range(min(before + widen, LEVELS) if widen else max(before - 1, 0), LEVELS + 1):
        cost = (steps * np.log(LEVEL_STEP) / LEVEL_SPREAD) ** 2 / 2 + DEPARTURE * (steps > 0)
        if tried and steps > before and cost + BALL_COST >= min(tried)[0]:
            break
        fill = kept if steps == before else balayage(graph, density / LEVEL_STEP**steps)
        if steps < before:
            change = fill * LEVEL_STEP**steps - kept * LEVEL_STEP**before
            cost += np.sum(total(comm, change @ effects) ** 2) / 2
        tried.append((cost + BALL_COST * _balls(graph, fill), steps, fill))
    chosen = min(min(tried)[1], before + STRIDE)
    return next(fill for _, steps, fill in tried if steps == chosen), chosen


def _without_specks(unknowns: Unknowns, fills: np.ndarray) -> np.ndarray:
    """Return the falls' and the rises' fills without their specks."""
    graph, parts, volumes = unknowns.graph, [], []
    for fill in (field for side in fills for field in unknowns.split(side).values()):
        count, part = graph.components(fill > FRINGE)
        parts.append(part[: graph.layout.owned] + 1)
        sums = np.bincount(parts[-1], graph.mass * fill[: graph.layout.owned], count + 1).astype(float)
        volumes.append(total(unknowns.comm, sums) * (np.arange(count + 1) > 0))
    speck = BALL[graph.dim] * (SPECK * unknowns.length) ** graph.dim
    least = min(speck, SPECK_SHARE * max(each.max() for each in volumes))
    kept = np.array([each[part] > least for each, part in zip(volumes, parts, strict=True)])
    kept = kept.reshape(2, len(unknowns.names), graph.layout.owned).swapaxes(1, 2).reshape(fills.shape)
    return fills * kept
