"""The approximation errors that a recording adds to those of a single image. Nothing here communicates."""

from dataclasses import replace

import numpy as np

from fem_dot.algebra.dense import leading, principal_axes
from fem_dot.algebra.tiles import Tiles
from fem_dot.data import ElectrodeData, OptodeData
from fem_dot.inference.setup import Setup
from fem_dot.instruments.errors.base import PERCENT, Family
from fem_dot.instruments.mistakes.subspaces import members
from fem_dot.methods.series.frames import Frames
from fem_dot.methods.series.response import FEWEST_TRIALS

PATTERNS = 3
"""The most patterns that a few trials show reliably."""
MOST_TRIALS = 100
"""The most trials that are used, evenly spread."""


def motion(setup: Setup) -> list[Family]:
    """Return the change of a fibre's coupling that a movement makes, which is alike at all wavelengths."""
    data = setup.problem.data
    if not isinstance(data, OptodeData) or data.extinction is None:
        return []
    columns = np.hstack([setup.measurements.data.members(end) for end in ("source", "detector")])
    return [
        Family("motion", "%", "movements change each fibre's light by about {}", columns=PERCENT * columns)
    ]


def spontaneous(frames: Frames) -> np.ndarray | None:
    """Return columns for the main patterns in which trials differ, as strong as they are in their average.

    They are mostly the scalp's waves as this very head shows them, which no model of its layers quite does.
    """
    if (trials := frames.trials) is None:
        return None
    onsets = np.concatenate(list(trials.design.onsets.values()))
    if (count := len(onsets)) < FEWEST_TRIALS:
        return None
    starts = trials.starts[0] + np.rint(onsets - onsets[0]).astype(int)[:: 1 + count // MOST_TRIALS]
    windows = trials.residual.take(starts[:, None] + np.arange(len(frames.time)), axis=0, mode="clip")
    windows = windows - windows[:, :1]
    columns = (windows - windows.mean(axis=0)).reshape(-1, windows.shape[2]).T
    columns = leading(columns, 1 / frames.noise, 8 * PATTERNS) / np.sqrt(
        count / len(trials.design.names) * (len(starts) - 1) * len(frames.time)
    )
    axes, lengths = principal_axes(columns / frames.noise[:, None])
    return (frames.noise[:, None] * axes * lengths)[:, :PATTERNS]


def distortion(setup: Setup, signal: np.ndarray) -> Family:
    """Return the error in proportion to a signal of this size, which twin channels share.

    Twins are the wavelengths of one pair of optodes, or two voltages whose pairs of electrodes are exchanged.
    A wrong body distorts them alike, so an error that is their own would leave the image to explain it.
    """
    data, labels = setup.problem.data, setup.measurements.data.labels
    ends = np.array([labels["source"], labels["detector"]]) - 1
    if isinstance(data, ElectrodeData):
        pairs = np.unique(np.hstack([data.injections, data.patterns]) != 0, axis=1, return_inverse=True)[1]
        ends = np.sort([pairs[ends[0]], pairs[data.injections.shape[1] + ends[1]]], axis=0)
    twins = np.unique(ends, axis=1, return_inverse=True)[1]
    columns = Tiles.of(PERCENT * signal[:, None] * members(twins))
    family = setup.errors.signal_family(signal)
    return replace(family, finding="the signal is distorted by about {}", columns=columns, scatter=None)
