"""Changes of topology that moving a border cannot make: an inclusion more or fewer, a merger, or a hole."""

import numpy as np
import scipy.sparse as sparse
from scipy.special import expit

from fem_dot.geometry.graph import BALL
from fem_dot.inversion.two_valued import level_set
from fem_dot.inversion.two_valued.fit import Linearised, Trial
from fem_dot.inversion.two_valued.level_set import LevelSets, Sketch
from fem_dot.runtime.parallel import largest, total

# Radii of the balls that are tried, as shares of the body's length; and their spacing, in radii.
RADII = {2: (0.03, 0.05, 0.08, 0.12), 3: (0.07, 0.11, 0.16)}
SPACING = {2: 0.7, 3: 1.0}
# A ball is a candidate if this share of it is free: outside all inclusions or, for a hole, inside one.
FREE = 0.85
# Minus the log prior odds of one more inclusion, whatever its size.
PART_COST = 8.0
# First order overrates a loss, since the other inclusions have adapted. So a removal is tried up to this one.
DOUBT = 40.0
# Two inclusions may be one if their centres are within this many times the sum of their radii.
NEAR = 2.5

type Offer = tuple[float, str, Sketch]
"""The promised gain in log probability, the move's name, and its outcome."""


def surcharge(sets: LevelSets, sketch: Sketch) -> float:
    """What makes the costs of different sets of inclusions comparable: each pays alike, large or small."""
    unforgiven = (1 - level_set.FORGIVEN) * sets.ball_cost(sketch.volumes)[0]
    return float(np.sum(PART_COST - unforgiven))


def proposals(sets: LevelSets, trial: Trial, local: Linearised) -> list[tuple[str, Sketch]]:
    """The best move of each kind, if it is worth trying; the most promising first. Collective."""
    sketch, data = trial.sketch, local.whiten(trial.residual / local.noise)
    offers = [
        *_removals(sets, sketch, local, data),
        *_mergers(sets, sketch),
        *_balls(sets, sketch, local, data),
    ]
    return [offer[1:] for offer in sorted(offers, key=lambda offer: -offer[0])]


def _slopes(sets: LevelSets, sketch: Sketch, phase: int) -> np.ndarray:
    """Of x by a node's share of this phase."""
    x = sketch.x.reshape(len(sets.mass), len(sets.unknowns.names))[:, sets.fields[phase]]
    strengths = np.where(sketch.parts >= 0, sketch.nodal(sketch.strengths), sets.likely)[:, phase]
    return 2 * np.cosh(x / 2) ** 2 * np.tanh(sets.limits[phase] * expit(strengths) / 2)


def _gains(local: Linearised, data: np.ndarray, signals: np.ndarray) -> np.ndarray:
    signals = local.whiten(signals / local.noise)
    return signals @ data - np.sum(signals**2, axis=1) / 2


def _without(sets: LevelSets, sketch: Sketch, numbers: np.ndarray) -> np.ndarray:
    """Levels without these inclusions. They are lowered around them too, which leaves no step."""
    gone = np.isin(sketch.parts, numbers)
    others = (sketch.parts >= 0) & ~gone
    return sketch.levels * np.maximum(np.clip(1 - 4 * sets.smooth(gone * 1.0), 0, 1), others) * ~gone


def _ball(sets: LevelSets, centre: np.ndarray, radius: float) -> np.ndarray:
    """A level with the slope that the prior gives a border."""
    points = sets.unknowns.graph.coordinates[: len(sets.mass)]
    return expit((radius - np.linalg.norm(points - centre, axis=1)) / sets.length)


def _removals(sets: LevelSets, sketch: Sketch, local: Linearised, data: np.ndarray) -> list[Offer]:
    if len(sketch.phases) < 2:
        return []
    signals = np.zeros((len(sketch.phases), len(data)))
    for number, phase in enumerate(sketch.phases):
        nodes = np.flatnonzero(sketch.parts[:, phase] == number)
        changes = (sketch.shares[:, phase] * _slopes(sets, sketch, phase))[nodes]
        signals[number] = -changes @ local.jacobian[nodes, sets.fields[phase]]
    gains = _gains(local, data, total(sets.comm, signals)) + PART_COST
    order, count = np.argsort(-gains), min(int(np.sum(gains > 0)), len(gains) - 1)
    groups = [order[:count]] * int(count > 1) + [
        order[k : k + 1] for k in range(2) if gains[order[k]] > -DOUBT
    ]
    return [
        (
            float(gains[group].sum()),
            "removed",
            sets.moved(sketch, _without(sets, sketch, group) - sketch.levels),
        )
        for group in groups
    ]


def _mergers(sets: LevelSets, sketch: Sketch) -> list[Offer]:
    """The nearest two inclusions of one phase, as one ball. First order cannot judge that."""
    graph, (nodes, columns) = sets.unknowns.graph, np.nonzero(sketch.parts >= 0)
    moments = np.zeros((len(sketch.phases), graph.dim))
    weights = sets.mass[nodes] * sketch.shares[nodes, columns, None]
    np.add.at(moments, sketch.parts[nodes, columns], weights * graph.coordinates[nodes])
    moments, volumes = total(sets.comm, moments), np.maximum(sketch.volumes, 1e-300)
    centres, radii = moments / volumes[:, None], (volumes / BALL[graph.dim]) ** (1 / graph.dim)
    gaps = np.linalg.norm(centres[:, None] - centres, axis=2) / (radii[:, None] + radii)
    gaps[~np.triu(sketch.phases[:, None] == sketch.phases, 1)] = np.inf
    if gaps.min(initial=np.inf) > NEAR:
        return []
    pair = np.array(np.unravel_index(gaps.argmin(), gaps.shape))
    volume, levels, phase = volumes[pair].sum(), _without(sets, sketch, pair), sketch.phases[pair[0]]
    ball = _ball(sets, moments[pair].sum(axis=0) / volume, (volume / BALL[graph.dim]) ** (1 / graph.dim))
    levels[:, phase] += ball * (1 - levels[:, phase])
    return [(0.0, "merged", sets.moved(sketch, levels - sketch.levels))]


def _balls(sets: LevelSets, sketch: Sketch, local: Linearised, data: np.ndarray) -> list[Offer]:
    from scipy.spatial import KDTree

    graph, comm = sets.unknowns.graph, sets.comm
    best: dict[tuple[str, int], tuple[float, np.ndarray, float]] = {}
    points, dim = graph.coordinates[: len(sets.mass)], graph.dim
    low, high = np.array([(-largest(comm, -axis), largest(comm, axis)) for axis in points.T]).T
    nodes = KDTree(points)
    for radius in np.array(RADII[dim]) * sets.unknowns.volume ** (1 / dim):
        step, volume = SPACING[dim] * radius, BALL[dim] * radius**dim
        # Off the middle by an odd share of a step, so that no two balls of a symmetric body tie.
        ticks = [np.arange(a + 0.61 * step, b, step) for a, b in zip(low, high, strict=True)]
        centres = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, dim)
        pairs = KDTree(centres).sparse_distance_matrix(nodes, radius, output_type="ndarray")
        balls = sparse.csr_array((np.ones(len(pairs)), (pairs["i"], pairs["j"])), (len(centres), len(points)))
        for phase, field in enumerate(sets.fields):
            empty = 1 - sketch.shares[:, sets.fields == field].max(axis=1)
            for name, room in (("added", empty), ("hollowed", -sketch.shares[:, phase])):
                free = np.flatnonzero(total(comm, balls @ (np.abs(room) * graph.mass)) > FREE * volume)
                if not free.size:
                    continue
                changes = balls[free] * (room * _slopes(sets, sketch, phase))
                gains = _gains(local, data, total(comm, changes @ local.jacobian[:, field])) - PART_COST / 2
                if gains.max() > best.get((name, phase), (0,))[0]:
                    best[name, phase] = float(gains.max()), centres[free[gains.argmax()]], radius
    offers = []
    for (name, phase), (gain, centre, radius) in best.items():
        change = np.zeros_like(sketch.levels)
        change[:, phase] = _ball(sets, centre, radius) * ((name == "added") - sketch.levels[:, phase])
        offers.append((gain, name, sets.moved(sketch, change)))
    return offers
