"""Optodes, their measurements and extinction coefficients as tables, and what all optical formats share."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_dot.data import OptodeData, Optodes
from fem_dot.errors import InputError, Origin
from fem_dot.io import rows
from fem_dot.io.notes import noted
from fem_dot.io.numbers import refuse_rows
from fem_dot.io.table import read_table, write_table

_KINDS = {"source": ("src", "s"), "detector": ("det", "d")}
_ALIASES = {"src": "source", "det": "detector", "wavelength": "wavelength_nm", "phase_°": "phase_deg"}
_NOISES = ("channel_noise", "channel_phase_noise_deg")
_PER_CHANNEL = ("links", "amplitude", "phase", "reference_amplitude", "reference_phase", "wavelength_nm")
_SHARES = {"%": 0.01}
_PER_MILLIMETRE = {"1/mm": 1.0, "mm^-1": 1.0, "1/cm": 0.1, "cm^-1": 0.1}
_DEGREES = {"deg": 1.0, "°": 1.0}
_SAME_WAVELENGTH_NM = 0.01


@dataclass(frozen=True, eq=False)
class Probe:
    """Sources and detectors, with the names by which data files refer to them."""

    sources: Optodes
    detectors: Optodes
    source_ids: Sequence[str]
    detector_ids: Sequence[str]

    def links(self, sources: Sequence[str], detectors: Sequence[str], origin: Origin) -> np.ndarray:
        """(n, 2) rows of the named sources and detectors."""
        return np.column_stack(
            [
                rows.look_up(sources, self.source_ids, origin, "source", self.sources.origin.name),
                rows.look_up(detectors, self.detector_ids, origin, "detector", self.detectors.origin.name),
            ]
        )

    def distances(self, links: np.ndarray) -> np.ndarray:
        """The straight distance from each link's source to its detector."""
        offsets = self.sources.positions[links[:, 0]] - self.detectors.positions[links[:, 1]]
        return np.linalg.norm(offsets, axis=1)

    def optode_name(self, end: int, row: int) -> str:
        """A source (`end` 0) or detector (1) in words, with its number in the results if that differs."""
        name = (self.source_ids, self.detector_ids)[end][row]
        number = "" if name.lower().lstrip("sd") == str(row + 1) else f" (number {row + 1})"
        return f"{('source', 'detector')[end]} {name}{number}"

    def channel_name(self, link: np.ndarray) -> str:
        """A channel as in `S1-D2`. An optode that has only a number gets its letter."""
        names = zip("SD", (self.source_ids[link[0]], self.detector_ids[link[1]]), strict=True)
        return "-".join(letter + name if name.isdigit() else name for letter, name in names)


def read_optodes(path: Path | str, *, dim: int | None = None, length_unit: str | None = None) -> Probe:
    """Read `kind,id,x,y[,z][,width]`, sorted by id.

    Lengths are in `length_unit`, or else in the unit that the header names, or else in mm.
    """
    table = read_table(path, ("kind", "id", "x", "y"), ("z", "width"), aliases={"type": "kind"})
    if length_unit is not None:
        table = replace(table, units={**table.units, **dict.fromkeys(("x", "y", "z", "width"), length_unit)})
    kind = rows.kinds(table, _KINDS)
    names, number = rows.ranked(rows.labels(table, "id"))
    positions = rows.coordinates(table, dim, rows.MILLIMETRES)
    width = np.zeros(len(table))
    if "width" in table:
        width = np.nan_to_num(table.numbers("width", missing=True)) * table.factor("width", rows.MILLIMETRES)
        refuse_rows(width < 0, table.at, "the width is negative")
    order = rows.canonical([kind, number], [positions, width], table.origin(), "kind and id")
    groups = [order[kind[order] == index] for index in range(2)]
    sources, detectors = (
        Optodes(positions=positions[g], width=width[g] if width[g].any() else 0.0, origin=table.origin(g))
        for g in groups
    )
    source_ids, detector_ids = (tuple(names[index] for index in number[g]) for g in groups)
    return Probe(sources, detectors, source_ids, detector_ids)


def read_optode_data(path: Path | str, probe: Probe, *, measured: bool = True) -> OptodeData:
    """Read `source,detector,amplitude[,phase_deg][,wavelength_nm]`. An empty amplitude is a dead channel.

    The optional columns `noise`, as a share of the amplitude, and `phase_noise_deg` are standard deviations.
    With `measured=False`, as for a simulation, only the channels are read.
    """
    required = ("source", "detector") + (("amplitude",) if measured else ())
    optional = ("phase_deg", "phase_rad", "wavelength_nm", "phase_noise_deg")
    table = read_table(path, required, optional, aliases=_ALIASES)
    links = probe.links(rows.labels(table, "source"), rows.labels(table, "detector"), table.origin())
    amplitude = phase = wavelength = noise = phase_noise = None
    if "wavelength_nm" in table:
        wavelength = table.numbers("wavelength_nm") * table.factor("wavelength_nm", {"nm": 1.0})
        refuse_rows(wavelength <= 0, table.at, "the wavelength must be positive")
    if measured:
        if table.units["amplitude"] in ("db", "od", "log", "ln"):
            raise InputError(f"{table.name}: the amplitude must be linear, not in {table.units['amplitude']}")
        amplitude = table.numbers("amplitude", missing=True)
        if "phase_deg" in table:
            phase = np.radians(table.numbers("phase_deg", missing=True) * table.factor("phase_deg", _DEGREES))
        elif "phase_rad" in table:
            phase = table.numbers("phase_rad", missing=True) * table.factor("phase_rad", {"rad": 1.0})
        alive = np.where(amplitude > 0, amplitude, np.nan)
        noise = rows.deviations(table, "noise", alive, _SHARES)
        if noise is not None and (noise[amplitude > 0] >= 1).sum() > (amplitude > 0).sum() / 2:
            cause = "'noise' is a share of the amplitude, so 1 % is 0.01; or head the column 'noise (%)'"
            refuse_rows(noise >= 1, table.at, cause)
        if phase is not None and np.nan_to_num(phase).any():
            phase_noise = rows.deviations(table, "phase_noise_deg", alive + phase, _DEGREES)
    return channels(probe, links, table.origin(), amplitude, phase, wavelength, noise, phase_noise)


def channels(
    probe: Probe,
    links: np.ndarray,
    origin: Origin,
    amplitude: np.ndarray | None = None,
    phase: np.ndarray | None = None,
    wavelength_nm: np.ndarray | None = None,
    noise: np.ndarray | None = None,
    phase_noise_deg: np.ndarray | None = None,
) -> OptodeData:
    """Data sorted by wavelength, source and detector. Phases that are all zero or missing are none."""
    if not len(links):
        raise InputError(f"{origin.name}: no channel is active")
    if amplitude is not None and not (amplitude > 0).any():
        raise InputError(f"{origin.name}: no amplitude is positive; they must be linear, not logarithms")
    data = OptodeData(
        sources=probe.sources,
        detectors=probe.detectors,
        links=links,
        amplitude=amplitude,
        phase=phase if phase is not None and np.nan_to_num(phase).any() else None,
        wavelength_nm=wavelength_nm,
        channel_noise=noise,
        channel_phase_noise_deg=phase_noise_deg,
        origin=origin,
    )
    key = "source and detector" if wavelength_nm is None else "source, detector and wavelength"
    return take(
        data, rows.canonical([channel_keys(data)], [amplitude, phase, noise, phase_noise_deg], origin, key)
    )


def with_reference(data: OptodeData, reference: OptodeData) -> OptodeData:
    """The data with a second measurement as its reference. A channel that this lacks becomes a dead one."""
    name = reference.origin.name
    if (data.wavelength_nm is None) != (reference.wavelength_nm is None):
        raise InputError(f"{name}: only one of the reference and {data.origin.name} gives wavelengths")
    if data.phase is not None and reference.phase is None:
        raise InputError(f"{name}: the reference has no phases, but {data.origin.name} has")
    assert reference.amplitude is not None
    found = rows.matching(channel_keys(data), channel_keys(reference))
    rows.check_overlap(found, data.origin, name)
    phase = None if data.phase is None or reference.phase is None else rows.matched(reference.phase, found)
    data = replace(data, reference_amplitude=rows.matched(reference.amplitude, found), reference_phase=phase)
    noises: dict[str, Any] = {n: rows.pooled(getattr(data, n), getattr(reference, n), found) for n in _NOISES}
    return noted(replace(data, **noises), *reference.origin.notes)


def at_wavelengths(data: OptodeData, wavelengths_nm: float | Sequence[float]) -> OptodeData:
    """Only the channels at these wavelengths. Data that name none are taken to be at the one given."""
    wanted = np.atleast_1d(np.asarray(wavelengths_nm, dtype=float))
    if data.wavelength_nm is None:
        if len(wanted) != 1:
            raise InputError(
                f"{data.origin.name}: several wavelengths are asked for, but the file names none"
            )
        return replace(data, wavelength_nm=np.full(len(data.links), wanted[0]))
    return take(data, np.flatnonzero(among(data.origin.name, data.wavelength_nm, wanted)))


def among(name: str, wavelength_nm: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Whether each channel of the file `name` is at one of the wanted wavelengths, which must all occur."""
    same = np.abs(wavelength_nm[:, None] - wanted) <= _SAME_WAVELENGTH_NM
    if not same.any(axis=0).all():
        present = ", ".join(f"{value:g}" for value in np.unique(wavelength_nm))
        absent = wanted[~same.any(axis=0)][0]
        raise InputError(f"{name}: no channel is at {absent:g} nm; the file has {present}")
    return same.any(axis=1)


def channel_keys(data: OptodeData) -> np.ndarray:
    """What identifies each channel: its wavelength if the data have any, its source and its detector."""
    return data.links if data.wavelength_nm is None else np.column_stack([data.wavelength_nm, data.links])


def take(data: OptodeData, chosen: np.ndarray) -> OptodeData:
    """Only the chosen channels."""
    names = (*_PER_CHANNEL, *_NOISES)
    arrays = {name: values[chosen] for name in names if (values := getattr(data, name)) is not None}
    return replace(data, origin=rows.origin_of(data.origin, chosen), **arrays)


def read_extinction(path: Path | str) -> dict[str, dict[float, float]]:
    """Read `wavelength_nm` and a column a chromophore, in 1/mm per unit of concentration."""
    table = read_table(path, ("wavelength_nm",), aliases=_ALIASES)
    wavelength = table.numbers("wavelength_nm") * table.factor("wavelength_nm", {"nm": 1.0})
    names = sorted(n for n, cells in table.columns.items() if n != "wavelength_nm" and not _remarks(cells))
    if not names:
        raise InputError(f"{table.name}: no column of a chromophore follows 'wavelength_nm'")
    values = np.column_stack([table.numbers(name) * table.factor(name, _PER_MILLIMETRE) for name in names])
    return extinction_table([table.titles[name] for name in names], wavelength, values, table.origin())


def _remarks(cells: Sequence[str]) -> bool:
    return any(cells) and not any(re.match(r"[+-]?[.,]?\d", cell) for cell in cells)


def extinction_table(
    names: Sequence[str], wavelength: np.ndarray, values: np.ndarray, origin: Origin
) -> dict[str, dict[float, float]]:
    """Chromophore -> wavelength -> coefficient, from a row a wavelength."""
    refuse_rows(wavelength <= 0, origin.at, "the wavelength must be positive")
    refuse_rows(values < 0, origin.at, "an extinction coefficient is negative")
    order = rows.canonical([wavelength], [values], origin, "wavelength")
    return {
        name: dict(zip(wavelength[order].tolist(), values[order, column].tolist(), strict=True))
        for column, name in enumerate(names)
    }


def write_optodes(path: Path | str, sources: Optodes, detectors: Optodes) -> None:
    """Write optodes numbered from 1."""
    groups = (sources, detectors)
    counts = [len(group.positions) for group in groups]
    columns = {
        "kind": np.repeat(list(_KINDS), counts),
        "id": np.concatenate([np.arange(1, count + 1) for count in counts]),
        **dict(zip("xyz", np.vstack([group.positions for group in groups]).T, strict=False)),
    }
    width = np.concatenate([np.broadcast_to(group.width, len(group.positions)) for group in groups])
    write_table(path, {**columns, "width": width} if width.any() else columns)


def write_optode_data(path: Path | str, data: OptodeData) -> None:
    """Write the channels, with optodes numbered as by `write_optodes`."""
    columns = {
        "source": data.links[:, 0] + 1,
        "detector": data.links[:, 1] + 1,
        "amplitude": data.amplitude,
        "phase_deg": None if data.phase is None else np.degrees(data.phase),
        "wavelength_nm": data.wavelength_nm,
    }
    write_table(path, {name: values for name, values in columns.items() if values is not None})


def write_extinction(path: Path | str, extinction: Mapping[str, Mapping[float, float]]) -> None:
    """Write the wavelengths at which every chromophore is known."""
    wavelengths = sorted(set.intersection(*(set(spectrum) for spectrum in extinction.values())))
    spectra = {name: [spectrum[w] for w in wavelengths] for name, spectrum in extinction.items()}
    write_table(path, {"wavelength_nm": wavelengths, **spectra})
