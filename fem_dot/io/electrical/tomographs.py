"""The binary files of the Göttingen, Sheffield and Dräger impedance tomographs."""

import re
from pathlib import Path

import numpy as np

from fem_dot.errors import InputError
from fem_dot.io import limits
from fem_dot.io.electrical.voltage_frames import VoltageFrames, half_ring, ring_pairs
from fem_dot.io.text.opening import check_file

ELECTRODES, READINGS = 16, 208
_GOETTINGEN_BYTES = 256 * 4
_MOST_EXPONENT = 12
"""No unit takes a voltage further from 1 than this power of ten."""
_DRAEGER_FORMAT, _DRAEGER_BYTES = 51, 5495
_DRAEGER_PARTS = ((1, 0.00098242), (323, -0.00019607))
"""A voltage is the sum of two of a frame's numbers, from these places and with these factors. The format is
not published: the factors are those that EIDORS estimated, as pyEIT's reader gives them. The places are
those at which the readings obey reciprocity; the number before the first is the time of day."""


def read_goettingen(path: Path) -> VoltageFrames:
    """Read a `.get` file, in which a frame is 256 numbers and the first 208 of them are voltages.

    Dräger's has a header of text, which ends with two empty lines.
    """
    content = check_file(path).read_bytes()
    if is_draeger(content):
        if not (end := re.search(rb"\r\n\r\n\r\n|\n\n\n", content)):
            raise InputError(f"{path}: Dräger's header has no end; is the file cut short?")
        content = content[end.end() :]
    series, notes = _frames(path, content, _GOETTINGEN_BYTES, "<f4", READINGS)
    if not _are_magnitudes(series):
        raise InputError(
            f"{path}: the numbers are not magnitudes of voltages, so this is no Göttingen recording"
        )
    pairs = ring_pairs(ELECTRODES, "rotating")
    return VoltageFrames(path=path, series=series, pairs=pairs, electrodes=ELECTRODES, notes=notes)


def read_sheffield(path: Path) -> VoltageFrames:
    """Read a Mark 1's `.RAW` file, of 104 numbers a frame. Its gains stay in, since changes cancel them."""
    pairs = half_ring(ELECTRODES)
    series, notes = _frames(path, check_file(path).read_bytes(), 4 * len(pairs), "<f4", len(pairs))
    if not _are_magnitudes(series):
        raise InputError(
            f"{path}: the numbers are not magnitudes of voltages, so this is no Sheffield Mark 1 recording, "
            "which is the only .RAW file that is read"
        )
    return VoltageFrames(path=path, series=series, pairs=pairs, electrodes=ELECTRODES, notes=notes)


def _are_magnitudes(series: np.ndarray) -> bool:
    """Say whether the numbers could be voltages. Whole numbers, read as floats, have absurd exponents."""
    if (series >= 0).mean() <= 0.99 or not (series > 0).any():
        return False
    low, middle, high = np.log10(np.quantile(series[series > 0], [0.1, 0.5, 0.9]))
    return bool(abs(middle) < _MOST_EXPONENT and high - low < 4)


def is_draeger(start: bytes) -> bool:
    """Say whether a file that begins so is a Dräger recording."""
    return b"Draeger EIT" in start[:200]


def read_draeger(path: Path) -> VoltageFrames:
    """Read a PulmoVista `.eit` file: its format and its header's length, that header, and the frames."""
    content = check_file(path).read_bytes()
    version, length = (int.from_bytes(content[start : start + 4], "little") for start in (0, 4))
    if version != _DRAEGER_FORMAT:
        raise InputError(f"{path}: Dräger's format {version} is not supported, only {_DRAEGER_FORMAT}")
    numbers, notes = _frames(path, content[length + 8 :], _DRAEGER_BYTES, "<f8", 531)
    rate = re.search(rb"Framerate \[Hz\]:\s*([1-9]\d*(\.\d+)?)", content[:length])
    return VoltageFrames(
        path=path,
        series=np.sum([factor * numbers[:, at : at + READINGS] for at, factor in _DRAEGER_PARTS], axis=0),
        pairs=ring_pairs(ELECTRODES, "rotating"),
        electrodes=ELECTRODES,
        time=np.arange(len(numbers)) / float(rate[1]) if rate else None,
        belt=True,
        notes=notes,
    )


def _frames(
    path: Path, content: bytes, size: int, kind: str, used: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the first numbers of each whole frame of `size` bytes, with NaN for those that are unusable."""
    count, rest = divmod(len(content), size)
    if not count:
        raise InputError(f"{path}: there is no whole frame of {size} bytes; is the file cut short?")
    with np.errstate(invalid="ignore"):
        numbers = np.ndarray((count, used), kind, content, 0, (size, np.dtype(kind).itemsize)).astype(float)
    numbers[~(np.abs(numbers) < limits.MAX_MAGNITUDE)] = np.nan
    return numbers, (f"{path}: frame {count + 1} is cut short, and is left out",) * bool(rest)
