"""The frames of a series in one VTKHDF file, which ParaView and PyVista open as a time series.

The mesh is stored once, and each field as its frames end to end. All the space is reserved before the first
frame is written, so a writer that is killed leaves a file from which another can go on.
"""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fem_dot.errors import InputError
from fem_dot.io.summary import FRAMES, load_summary
from fem_dot.io.text import check_file, library_errors

FORMAT_VERSION = 1
_VTK_CELLS = {3: 5, 4: 10}
"""These are VTK's numbers for the cells with three and with four corners."""


def create_film(
    path: Path,
    points: np.ndarray,
    cells: np.ndarray,
    time: np.ndarray,
    names: Sequence[str],
    constant: Mapping[str, np.ndarray],
    fingerprint: str,
) -> None:
    """Write the mesh and the `constant` fields, and reserve the space for the frames of the named ones."""
    import h5py

    with h5py.File(path, "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs["Version"], root.attrs["Type"] = (2, 0), np.bytes_("UnstructuredGrid")
        root["NumberOfPoints"], root["NumberOfCells"] = [len(points)], [len(cells)]
        root["NumberOfConnectivityIds"] = [cells.size]
        root["Points"], root["Connectivity"] = points, cells.ravel().astype(np.int64)
        root["Offsets"] = cells.shape[1] * np.arange(len(cells) + 1)
        root["Types"] = np.full(len(cells), _VTK_CELLS[cells.shape[1]], np.uint8)
        steps, same = root.create_group("Steps"), np.zeros(len(time), np.int64)
        steps.attrs["NSteps"], steps["Values"], steps["NumberOfParts"] = len(time), time, same + 1
        steps["PartOffsets"] = steps["PointOffsets"] = same
        steps["CellOffsets"] = steps["ConnectivityIdOffsets"] = same[:, None]
        for name, values in constant.items():
            root[f"PointData/{name}"], steps[f"PointDataOffsets/{name}"] = values, same
        for name in names:
            early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            root.create_dataset(f"PointData/{name}", (len(time) * len(points),), np.float32, dcpl=early)
            steps[f"PointDataOffsets/{name}"] = len(points) * np.arange(len(time))
        own = file.create_group("fem_dot")
        own.attrs["format_version"], own.attrs["fingerprint"], own["written"] = (
            FORMAT_VERSION,
            fingerprint,
            [0],
        )


def frames_written(path: Path, fingerprint: str) -> int:
    """Return how many frames an unfinished file of the same run holds, or 0 for any other file."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            return int(file["fem_dot/written"][0]) * (file["fem_dot"].attrs["fingerprint"] == fingerprint)
    except (OSError, KeyError):
        return 0


def append_frames(path: Path, start: int, frames: Mapping[str, np.ndarray]) -> None:
    """Write arrays of shape (frames, nodes) from frame `start` on, and only then count them as written."""
    import h5py

    with h5py.File(path, "r+") as file:
        for name, values in frames.items():
            offset = start * values.shape[1]
            file[f"VTKHDF/PointData/{name}"][offset : offset + values.size] = values.ravel()
        file.flush()
        file["fem_dot/written"][0] = start + len(values)


class Series:
    """A series is the finished result of `fem-dot series`. Its fields stay on disk until they are asked for."""

    time: np.ndarray
    """It has a value for each frame: seconds, or the frame's number where the rate is not known."""
    points: np.ndarray
    """The nodes' coordinates have shape (nodes, 3)."""
    cells: np.ndarray
    """Each row holds the nodes of a triangle or a tetrahedron."""
    units: dict[str, str]
    """This holds the unit of each field that changes."""
    summary: dict[str, Any]

    def __init__(self, folder: str | PathLike[str]) -> None:
        import h5py

        self.summary, self._path = load_summary(folder), Path(folder) / FRAMES
        if "series" not in self.summary:
            raise InputError(f"{folder}: it holds a single image, and not the result of `fem-dot series`")
        with library_errors(check_file(self._path, 2**60), "a series"), h5py.File(self._path, "r") as file:
            if (version := file["fem_dot"].attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"{self._path}: format_version is {version}, and this release reads up to "
                    f"{FORMAT_VERSION}; upgrade fem_dot"
                )
            root, self.units = file["VTKHDF"], dict(self.summary["series"]["fields"])
            self.time, self.points = root["Steps/Values"][()], root["Points"][()]
            self.cells = root["Connectivity"][()].reshape(root["NumberOfCells"][0], -1)
            self._stored = list(root["PointData"])

    def field(
        self, name: str, frames: int | slice = slice(None), *, wavelength_nm: float | None = None
    ) -> np.ndarray:
        """Return a field's change with shape (frames, nodes), or (nodes,) for one frame.

        A field that is the same in all frames, such as `std_HbO` or `seen`, has shape (nodes,). Of a result
        in chromophores, `mua` is the absorption at `wavelength_nm`, or else its mean over the wavelengths.
        """
        import h5py

        if name == "mua" and (spectra := self.summary["series"]["extinction"]):
            return self._absorption(spectra, frames, wavelength_nm)
        if name not in self._stored:
            raise InputError(f"{self._path}: there is no field {name!r}; it has {', '.join(self._stored)}")
        with library_errors(self._path, "a series"), h5py.File(self._path, "r") as file:
            stored, count = file[f"VTKHDF/PointData/{name}"], len(self.points)
            if name not in self.units:
                return stored[()]
            if not isinstance(frames, slice) and not -len(self.time) <= frames < len(self.time):
                raise InputError(f"{self._path}: there is no frame {frames} among its {len(self.time)}")
            chosen = np.arange(len(self.time))[frames]
            values = np.empty((chosen.size, count), np.float32)
            for row, frame in zip(values, chosen.ravel(), strict=True):
                row[:] = stored[frame * count : (frame + 1) * count]
        return values.reshape(*chosen.shape, count)

    def _absorption(
        self, spectra: Mapping[str, Mapping[str, float]], frames: int | slice, wavelength_nm: float | None
    ) -> np.ndarray:
        known = list(next(iter(spectra.values())))
        if not (keys := [key for key in known if wavelength_nm in (None, float(key))]):
            raise InputError(f"{self._path}: the wavelengths are {', '.join(known)} nm, not {wavelength_nm}")
        factors = {name: float(np.mean([each[key] for key in keys])) for name, each in spectra.items()}
        return np.sum([factor * self.field(name, frames) for name, factor in factors.items()], axis=0)


def load_series(folder: str | PathLike[str]) -> Series:
    """Open the result of `fem-dot series`. It needs neither MPI nor DOLFINx."""
    return Series(folder)
