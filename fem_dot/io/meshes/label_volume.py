"""A NIfTI volume in which each voxel holds the number of a tissue."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fem_dot.errors import InputError
from fem_dot.io import limits
from fem_dot.io.text.opening import check_file, library_errors

_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}
_MOST_LABELS = 255


@dataclass(frozen=True, eq=False)
class LabelVolume:
    """A volume of tissue labels, in which 0 is the air around the body."""

    path: Path
    labels: np.ndarray
    affine: np.ndarray
    """The map from a voxel's indices to its centre, in mm."""
    header: Any
    """The file's own header, so that an image on the same grid opens in the same place."""

    def indices(self, points: np.ndarray) -> np.ndarray:
        """Return the points' fractional indices, with shape (3, points)."""
        return np.linalg.solve(self.affine[:3, :3], (points - self.affine[:3, 3]).T)

    def centres(self, indices: np.ndarray) -> np.ndarray:
        """Return the centres of the voxels with these rows of indices."""
        return indices @ self.affine[:3, :3].T + self.affine[:3, 3]


def is_volume(path: Path | None) -> bool:
    """Say whether a file's name is that of a NIfTI volume."""
    return path is not None and path.name.lower().endswith((".nii", ".nii.gz"))


def read_labels(path: Path, most: int = _MOST_LABELS) -> LabelVolume:
    """Read a label volume, and refuse an image of intensities or probabilities."""
    import nibabel

    with library_errors(check_file(path), "a NIfTI volume"):
        image: Any = nibabel.squeeze_image(nibabel.load(path))
        if len(image.shape) != 3:
            raise InputError(f"{path}: the volume has shape {image.shape}; labels need three axes")
        limits.check_count(path, int(np.prod(image.shape)), limits.MAX_ARRAY_VALUES, "voxels")
        values = np.nan_to_num(np.asarray(image.dataobj))
        affine = image.affine.copy()
        affine[:3] *= _MILLIMETRES.get(image.header.get_xyzt_units()[0], 1.0)
    # NumPy would round small integers as half-precision floats, which is slow.
    labels = np.rint(values) if values.dtype.kind == "f" else values
    if not 0 <= values.min() <= values.max() <= most or np.abs(values - labels).max() > 0.01:
        raise InputError(
            f"{path}: the voxels hold {values.min():g} to {values.max():g}, and not only whole numbers up to "
            f"{most}; segment the image into tissues first"
        )
    if not values.any():
        raise InputError(f"{path}: every voxel is 0, so there is no body")
    if not (np.isfinite(affine).all() and np.linalg.cond(affine[:3, :3]) < 1e3):
        raise InputError(f"{path}: the header's affine gives the voxels no volume")
    return LabelVolume(path, labels.astype(np.min_scalar_type(most)), affine, image.header)
