"""The five landmarks of a head, under the names that instruments give them."""

import numpy as np

from fem_dot.io.hdf5 import Group

SPELLINGS = {
    "Nz": ("nz", "nas", "nasion"),
    "Iz": ("iz", "ini", "inion"),
    "RPA": ("rpa", "ar", "a2", "rightear", "rightpreauricular"),
    "LPA": ("lpa", "al", "a1", "leftear", "leftpreauricular"),
    "Cz": ("cz", "vertex"),
}
"""They stand in the order of the rows of `Landmarks` in a DOT-HUB probe."""


def landmark_name(label: str) -> str | None:
    """Return our name for a landmark, or None if it is not one of the five."""
    plain = "".join(filter(str.isalnum, label.lower()))
    return next((name for name, spellings in SPELLINGS.items() if plain in spellings), None)


def read_landmarks(probe: Group, millimetres: float) -> dict[str, np.ndarray]:
    """Return those of the five that a SNIRF probe holds. A malformed list counts as none."""
    if not (probe.filled("landmarkPos3D") and probe.filled("landmarkLabels")):
        return {}
    rows, labels = np.atleast_2d(probe.numbers("landmarkPos3D", missing=True)), probe.texts("landmarkLabels")
    if rows.ndim != 2 or rows.shape[1] < 3:
        return {}
    # A fourth column points into the labels, from 1.
    numbers = np.arange(len(rows))
    if rows.shape[1] > 3 and np.isin(rows[:, 3], 1 + np.arange(len(labels))).all():
        numbers = rows[:, 3].astype(int) - 1
    found: dict[str, np.ndarray] = {}
    for number, row in zip(numbers, rows[:, :3], strict=True):
        if number < len(labels) and (name := landmark_name(labels[number])) and np.isfinite(row).all():
            found.setdefault(name, row * millimetres)
    return found
