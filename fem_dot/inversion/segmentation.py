"""A reconstruction as background, lower and higher; and its inclusions as a list."""

from typing import Any

import numpy as np

from fem_dot.geometry.graph import BALL
from fem_dot.inversion.unknowns import Unknowns
from fem_dot.runtime.parallel import largest, total

BACKGROUND, LOWER, HIGHER = 0, 1, 2
# Heights are polarisabilities, tanh(ln contrast / 2): like the data, they level off at strong contrasts.
# An inclusion ends where its height falls to this share of its own peak.
SHARE_OF_PEAK = 0.45
# A part whose peak is below this share of the highest is an overshoot beside an edge.
LOWEST_PEAK = 0.25
# A part whose height times volume is below this share of the largest one's is a speck.
SPECK = 0.03


def segment(unknowns: Unknowns, contrast: np.ndarray) -> np.ndarray:
    """Labels at the local nodes, from ln(coefficient / background) there. Collective."""
    labels, comm, graph = np.full(len(contrast), BACKGROUND), unknowns.comm, unknowns.graph
    strongest = largest(comm, np.abs(contrast))
    if strongest <= 0:
        return labels
    lowest, sides = LOWEST_PEAK * np.tanh(strongest / 2), []
    for label, height in ((LOWER, np.tanh(-contrast / 2)), (HIGHER, np.tanh(contrast / 2))):
        count, parts = graph.components(height >= SHARE_OF_PEAK * lowest)
        # The last entry stands for the nodes outside all parts.
        peaks = np.zeros(count + 1)
        np.maximum.at(peaks, parts, height)
        peaks = np.max(comm.allgather(peaks), axis=0)[parts]
        count, parts = graph.components((peaks >= lowest) & (height >= SHARE_OF_PEAK * peaks))
        nodes = np.flatnonzero(parts[: len(graph.mass)] >= 0)
        weights = np.bincount(parts[nodes], graph.mass[nodes] * height[nodes], count + 1)
        sides.append((label, parts, total(comm, weights.astype(float))))
    heaviest = max(weights.max() for *_, weights in sides)
    for label, parts, weights in sides:
        labels[weights[parts] > SPECK * heaviest] = label
    return labels


def inclusions(
    unknowns: Unknowns, name: str, contrast: np.ndarray, labels: np.ndarray
) -> list[dict[str, Any]]:
    """The connected parts of a segmentation, the strongest first. Collective."""
    graph, owned, found = unknowns.graph, unknowns.layout.owned, []
    for label in (LOWER, HIGHER):
        count, parts = graph.components(labels == label)
        nodes = np.flatnonzero(parts[:owned] >= 0)
        mass, height = graph.mass[nodes], np.abs(contrast[nodes])
        logarithm = np.log(unknowns.background[name][nodes]) + contrast[nodes]
        columns = [mass, mass * logarithm, mass * height, *(mass * height * graph.coordinates[nodes].T)]
        sums = total(
            unknowns.comm, np.array([np.bincount(parts[nodes], column, count) for column in columns], float)
        )
        for volume, value, strength, *moments in sums.T:
            diameter = 2 * (volume / BALL[graph.dim]) ** (1 / graph.dim)
            entry = {
                "coefficient": name,
                "centre": [float(moment / strength) for moment in moments],
                "size": float(diameter),
                "value": float(np.exp(value / volume)),
                "sign": "lower" if label == LOWER else "higher",
            }
            found.append((-strength, entry))
    return [entry for _, entry in sorted(found, key=lambda pair: pair[0])]
