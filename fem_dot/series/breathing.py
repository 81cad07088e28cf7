"""Find the breaths in frames of electrode readings. Nothing here communicates."""

from dataclasses import dataclass

import numpy as np

FEWEST_FRAMES, FEWEST_BREATHS = 5, 3
ONE_PATTERN = 0.25
"""In breathing, one pattern has at least this share of the frames' variance. A moving object has many."""


@dataclass(frozen=True)
class Breaths:
    """These are the frames at which the lungs are full, and for each the frame at which they were empty."""

    full: np.ndarray
    empty: np.ndarray


def breaths_of(frames: np.ndarray, *, chest: bool) -> Breaths | None:
    """Return the breaths, from the mean normalised difference, which rises as air comes in.

    Unless the body is known to be a `chest`, one pattern must swell and fade several times.
    """
    air, changes = frames.mean(axis=1), frames - frames.mean(axis=0)
    if len(frames) < FEWEST_FRAMES or not np.ptp(air):
        return None
    full = _crests(air, np.ptp(np.quantile(air, [0.05, 0.95])) / 3)
    if not chest:
        followed = np.sum(((air - air.mean()) @ changes) ** 2) / np.sum((air - air.mean()) ** 2)
        if len(full) < FEWEST_BREATHS or followed < ONE_PATTERN * np.sum(changes**2):
            return None
    if len(full) < 2:
        return Breaths(air.argmax(keepdims=True), air.argmin(keepdims=True))
    # The first breath may have begun before the recording did.
    return Breaths(full[1:], np.array([a + air[a:b].argmin() for a, b in zip(full, full[1:], strict=False)]))


def _crests(values: np.ndarray, swing: float) -> np.ndarray:
    """Return the peaks to which the values rise, and from which they fall, by more than the swing."""
    # SciPy's `find_peaks` does this too, but importing it takes longer than a whole recording of a chest.
    crests, extreme, sign = [], 0, -1
    for number, value in enumerate(values):
        if sign * (value - values[extreme]) > 0:
            extreme = number
        elif sign * (values[extreme] - value) > swing:
            crests += [extreme] * (sign > 0)
            extreme, sign = number, -sign
    return np.array(crests, int)
