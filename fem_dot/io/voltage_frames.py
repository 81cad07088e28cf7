"""Frames of voltages as impedance tomographs store them, and which electrodes each reading belongs to."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from fem_dot.errors import InputError

type Order = Literal["rotating", "fixed"]
"""Whether each injection's readings start at its own electrodes, or always at electrode 1."""

FEWEST_ELECTRODES, MOST_ELECTRODES = 8, 128
_BREACHED = 0.25
"""Reciprocal readings differ by far less than this share of what any two readings do."""
_CLEARLY = 0.5
"""An order is the right one if it leaves less than this share of the other's breach of reciprocity."""


@dataclass(frozen=True, kw_only=True, eq=False)
class VoltageFrames:
    """This is a recording of one ring of electrodes. A reading is a column of `series`."""

    path: Path
    series: np.ndarray
    """(frames, readings)"""
    pairs: np.ndarray
    """(readings, 4) the two electrodes that carry the current and the two that are read, counted from 0."""
    electrodes: int
    time: np.ndarray | None = None
    """It is in seconds, and None where the file does not say."""
    belt: bool = False
    """Whether the instrument is made for the chest alone."""
    notes: tuple[str, ...] = ()


def ring_pairs(count: int, order: Order, *, driven: bool = False, skip: int = 0) -> np.ndarray:
    """Return the electrodes of each reading, where pairs have `skip` electrodes between them.

    `driven` keeps the readings on the electrodes that carry current.
    """
    drive, sense = np.divmod(np.arange(count**2), count)
    sense = sense + drive * (order == "rotating")
    pairs = np.column_stack([drive, drive + 1 + skip, sense, sense + 1 + skip]) % count
    return pairs if driven else pairs[~is_driven(pairs)]


def is_driven(pairs: np.ndarray) -> np.ndarray:
    """Return whether each reading uses an electrode that carries its current."""
    return (pairs[:, :2, None] == pairs[:, None, 2:]).any(axis=(1, 2))


def ring_sizes(readings: int) -> list[int]:
    """Return the numbers of electrodes that give so many readings, with or without the driven ones."""
    return [n for n in range(FEWEST_ELECTRODES, MOST_ELECTRODES + 1) if readings in (n * n, n * (n - 3))]


def from_matrix(
    path: Path, matrix: np.ndarray, *, count: int | None = None, order: Order | None = None, skip: int = 0
) -> VoltageFrames:
    """Interpret a matrix whose columns, or else whose rows, are frames.

    Unless the `order` is given, it is the one in which the readings obey reciprocity: exchanging the pair
    that drives with the pair that reads gives the same voltage.
    """
    options = [
        (series, size)
        for series in ((matrix.T, matrix) if matrix.ndim == 2 else ())
        for size in ring_sizes(series.shape[1])
        if count in (None, size)
    ]
    if not options:
        wanted = f"{count} electrodes give {count * (count - 3)} or {count**2}" if count else ""
        raise InputError(
            f"{path}: a matrix of shape {matrix.shape} holds no frames; "
            f"{wanted or 'n electrodes give n (n - 3) or n x n'} readings a frame"
        )
    orders: tuple[Order, ...] = (order,) if order else ("fixed", "rotating")
    readings = []
    for series, size in options:
        if skip + 1 >= size / 2:
            raise InputError(f"{path}: [electrodes] skip is {skip}, too many for {size} electrodes")
        for each in orders:
            pairs = ring_pairs(size, each, driven=series.shape[1] == size**2, skip=skip)
            readings.append((_breach(series, pairs), series, pairs, size, each))
    (breach, series, pairs, size, chosen), *others = sorted(readings, key=lambda reading: reading[0])
    notes = []
    if others and not breach < _CLEARLY * others[0][0]:
        notes.append(
            f"{path}: reciprocity does not tell the order of the readings, so {size} electrodes in the order "
            f'"{chosen}" are a guess; set [electrodes] count, order and skip'
        )
    return VoltageFrames(path=path, series=series, pairs=pairs, electrodes=size, notes=tuple(notes))


def reciprocity_notes(frames: VoltageFrames) -> list[str]:
    """Return a warning if readings that should be equal are not, since the image would then be nonsense."""
    if not len(_twins(frames.pairs)[0]) or _breach(frames.series, frames.pairs) < _BREACHED:
        return []
    return [
        f"{frames.path}: the readings do not obey reciprocity, so their electrodes may not be the ones "
        "assumed; check the protocol, and for a matrix [electrodes] order and skip"
    ]


def _twins(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the readings whose two pairs are also read the other way round, and those twins."""
    ends = np.sort(pairs.reshape(-1, 2, 2), axis=2).reshape(-1, 4).tolist()
    rows = {tuple(each): row for row, each in enumerate(ends)}
    partners = np.array([rows.get((m, n, a, b), -1) for a, b, m, n in ends])
    own = np.flatnonzero((partners >= 0) & ~is_driven(pairs))
    return own, partners[own]


def _breach(series: np.ndarray, pairs: np.ndarray) -> float:
    """Return how much reciprocal readings differ, as a share of how much any two readings do."""
    own, partners = _twins(pairs)
    sizes = np.abs(series[:: 1 + len(series) // 200])
    usable = (sizes > 0).all(axis=0)
    own, partners = (part[usable[own] & usable[partners]] for part in (own, partners))
    if not len(own):
        return np.inf
    logarithms, shares = np.log(np.where(usable, sizes, 1)), []
    level = logarithms.mean(axis=0)
    # Changes are free of the channels' gains, and levels serve where nothing changes.
    for values in (logarithms - level, level[None]):
        values = values - values[:, own].mean(axis=1, keepdims=True)
        if (spread := np.mean(values[:, own] ** 2)) > 1e-24:
            shares.append(np.mean((values[:, own] - values[:, partners]) ** 2) / spread / 2)
    # Zeros belong on the driven electrodes, so an order that puts them elsewhere is wrong.
    return float(min(shares, default=1.0)) + 1 - len(own) / len(_twins(pairs)[0])
