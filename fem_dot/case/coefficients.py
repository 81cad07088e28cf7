"""The coefficients' tables become backgrounds and bounds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from fem_dot.case.body import Body
from fem_dot.case.schema import CaseFile, CoefficientTable
from fem_dot.case.spectra import own_extinction
from fem_dot.data import Data, ElectrodeData, OptodeData
from fem_dot.errors import InputError
from fem_dot.geometry.distribute import nodal_function
from fem_dot.io import nirfast, toast
from fem_dot.io.mesh import MeshFile, read_mesh
from fem_dot.io.numbers import refuse_rows
from fem_dot.io.rows import canonical
from fem_dot.io.table import read_table
from fem_dot.measurements import light
from fem_dot.measurements.cauchy import NO_ABSORPTION
from fem_dot.models.optics import SCATTER, spectral_map
from fem_dot.problem import Coefficient
from fem_dot.runtime.parallel import agreed

TYPICAL = {"mua": 0.01, "musp": 1.0, "scatter_amplitude": 1.0, "scatter_power": 1.0}
"""Soft tissue in the near infrared: where a fit starts when nothing better is known."""
UNITS = {"mua": "1/mm", "musp": "1/mm", "scatter_amplitude": "1/mm"}
ROOM = {"optodes": 20.0, "electrodes": 100.0, "cauchy": 1000.0}
"""Default bounds lie this factor below and above the background: wider where less is known of its scale."""
CONTRAST = {"optodes": 5.0, "cauchy": 20.0}
"""With default bounds, inclusions stay within this factor of the background, wherever its fit ends."""
POWER_ROOM = 4.0
"""The scatter power is an exponent, near 1 in tissue, and 4 for the smallest particles."""
SAME_NODE = 1e-5
"""Of the mesh's extent: two files that went through different programs differ by rounding."""
KIND_NAMES = {"cauchy": "Cauchy data", "optodes": "optode data", "electrodes": "electrode data"}


@dataclass(frozen=True, eq=False)
class _Plan:
    """What rank 0 found out about a coefficient. Nodal values, if it has any, stay there."""

    constant: float | None
    bounds: tuple[float, float] | None
    fit: bool | Literal["regions"]


def coefficient_names(case: CaseFile, data: Data | None) -> list[str]:
    """The coefficients of this kind of data."""
    if isinstance(data, OptodeData):
        return list(light.coefficient_names(data))
    return ["sigma"] if case.kind == "electrodes" else ["sigma", "mu"]


def build_coefficients(path: Path, case: CaseFile, body: Body, data: Data | None) -> dict[str, Coefficient]:
    """Every coefficient of the data, with or without a table. Collective."""
    names = coefficient_names(case, data)
    refuse_strangers(path, case, names)
    coefficients = {
        name: build_coefficient(path, case, body, data, name, case.coefficients.get(name, CoefficientTable()))
        for name in names
    }
    if not any(coefficient.bounds for coefficient in coefficients.values()):
        raise InputError(f"{path}: every coefficient has known = true, so there is nothing to reconstruct")
    return coefficients


def refuse_strangers(path: Path, case: CaseFile, names: Sequence[str]) -> None:
    """Refuse the table of a coefficient that is not among the data's."""
    for name in case.coefficients:
        if name not in names:
            raise InputError(
                f"{path}: {_title(case, name)} does not go with {KIND_NAMES[case.kind]}, "
                f"whose coefficients here are {', '.join(names)}"
            )


def build_coefficient(
    path: Path, case: CaseFile, body: Body, data: Data | None, name: str, table: CoefficientTable
) -> Coefficient:
    """One coefficient from its table. Collective."""
    comm, plan, values = body.mesh.comm, None, None
    with agreed(comm):
        if comm.rank == 0:
            values, plan = _plan(f"{path}: {_title(case, name)}", name, table, case, body, data)
    plan = comm.bcast(plan)
    background = plan.constant or nodal_function(body.mesh, values, f"background_{name}")
    unit = UNITS.get(name, "") if table.unit is None else table.unit
    contrast = table.contrast or (None if table.bounds or table.known else CONTRAST.get(case.kind))
    follow = bool(plan.fit) and table.bounds is None and name.lower() != "water"
    return Coefficient(
        background, plan.bounds, fit=plan.fit, contrast=contrast, unit=unit, bounds_follow=follow
    )


def _title(case: CaseFile, name: str) -> str:
    own_table = name in vars(case) and name not in case.chromophores
    return f"[{name}]" if own_table else f"[chromophores.{name}]"


def _plan(
    place: str,
    name: str,
    table: CoefficientTable,
    case: CaseFile,
    body: Body,
    data: Data | None,
) -> tuple[np.ndarray, _Plan]:
    stored = _stored(name, body.file, case, data)
    background = table.background
    if background is None:
        if table.start is None and stored is None and case.kind != "electrodes":
            raise InputError(f'{place} needs a background: a number, or "fit"')
        background = "fit" if table.start or stored is None else "mesh"
    fit: bool | Literal["regions"] = "regions" if background == "fit-regions" else background == "fit"
    if (fit == "regions" and body.regions is None) or (
        isinstance(background, dict) and _labels(body) is None
    ):
        raise InputError(f"{place} background goes by region, but the mesh has no regions")
    found: float | np.ndarray
    if isinstance(background, dict):
        found = _by_region(place, background, body)
    elif isinstance(background, Path):
        found = _from_file(background, name, body)
    elif not isinstance(background, str):
        found = background
    elif fit:
        found = table.start or _start(stored, _typical(name, data), table.bounds, body)
    elif stored is None:
        raise InputError(f'{place} background is "mesh", but the mesh has no values of {name}')
    else:
        found = stored
    values = np.atleast_1d(found)
    low, high = _span(values, body)
    if low == high == 0:
        advice = NO_ABSORPTION if name == "mu" else ""
        raise InputError(f"{place} background is 0; it must be a positive number{advice}")
    if not 0 < low <= high < np.inf:
        raise InputError(
            f"{place} background ranges from {low:g} to {high:g}; it must be positive everywhere"
        )
    bounds = table.bounds
    if bounds is None and not table.known:
        if not isinstance(background, str):
            raise InputError(f"{place} needs bounds = [lower, upper], or known = true")
        room = POWER_ROOM if name == "scatter_power" else ROOM[case.kind]
        bounds = float(f"{low / room:.2g}"), float(f"{high * room:.2g}")
        if name.lower() == "water" and high < 1:  # A volume fraction.
            bounds = bounds[0], min(bounds[1], 1.0)
    if bounds is not None and not bounds[0] <= low <= high <= bounds[1]:
        shown = f"{low:g}" if low == high else f"{low:g} to {high:g}"
        raise InputError(
            f"{place} {'start' if fit else 'background'} {shown} is outside its bounds {list(bounds)}"
        )
    return values, _Plan(low if low == high else None, bounds, fit)


def _span(values: np.ndarray, body: Body) -> tuple[float, float]:
    used = values[body.file.used] if body.file is not None and len(values) > 1 else values
    return float(used.min()), float(used.max())


def _labels(body: Body) -> np.ndarray | None:
    return None if body.file is None else body.file.regions


def _stored(name: str, file: MeshFile | None, case: CaseFile, data: Data | None) -> np.ndarray | None:
    """The mesh file's values. A spectral NIRFAST mesh gives mua and musp at the one wavelength in use."""
    if file is None or name in file.properties:
        return None if file is None else file.properties[name]
    # NIRFAST matches the names of chromophores in any letter case.
    spelling = {own.lower(): own for own in nirfast.chromophores(file)}
    if name.lower() in spelling:
        return file.properties[spelling[name.lower()]]
    spectral = file.format == "nirfast" and set(SCATTER) <= file.properties.keys()
    if not spectral or not isinstance(data, OptodeData) or data.wavelength_nm is None:
        return None
    wavelength = float(data.wavelength_nm[0])
    spectra = own_extinction(case, file)
    factors = {spelling.get(key.lower(), key): spectrum.get(wavelength) for key, spectrum in spectra.items()}
    known = {key: factor for key, factor in factors.items() if factor is not None and key in file.properties}
    if not known or len(known) < len(factors):
        return None
    return spectral_map(known, wavelength)(file.properties).get(name)


def _start(
    stored: np.ndarray | None, typical: float, bounds: tuple[float, float] | None, body: Body
) -> float | np.ndarray:
    """The mesh file's values, or else a typical one, whichever first lies inside the bounds."""
    lower, upper = bounds or (0, np.inf)
    if stored is not None and lower < (span := _span(stored, body))[0] and span[1] < upper:
        return stored
    return typical if lower < typical < upper else float(np.sqrt(lower * upper))


def _typical(name: str, data: Data | None) -> float:
    if isinstance(data, ElectrodeData) and data.voltages is not None:
        # Between two small contacts the resistance is of order 1/sigma in 2D, and 1/(sigma width) in 3D.
        voltage = np.nanmax(np.abs(data.voltages if data.reference is None else data.reference))
        length = np.mean(data.width) ** (data.centres.shape[1] - 2)
        scale = np.abs(data.injections).max() * np.abs(data.patterns).max()
        return float(f"{scale / (voltage * length):.1g}") if voltage > 0 else 1.0
    if isinstance(data, OptodeData) and data.extinction is not None and name in data.extinction:
        # Each chromophore starts with an equal share of a typical absorption.
        strength = np.mean(list(data.extinction[name].values())) * len(data.extinction)
        return float(TYPICAL["mua"] / strength) if strength > 0 else 1.0
    return TYPICAL.get(name, 1.0)


def _by_region(place: str, given: Mapping[str, float], body: Body) -> np.ndarray:
    assert body.file is not None and body.file.regions is not None
    present = [str(label) for label in np.unique(body.file.regions[body.file.used])]
    for label in given:
        if label not in present:
            raise InputError(f"{place} background names region {label}; the mesh has {', '.join(present)}")
    values = np.ones(body.node_count)
    for label in present:
        if label not in given:
            raise InputError(f"{place} background has no value for region {label}")
        values[body.file.regions == int(label)] = given[label]
    return values


def _from_file(file: Path, name: str, body: Body) -> np.ndarray:
    """A value for each node, from a Toast++ image, a copy of the mesh with point data, or a table."""
    count = body.node_count
    if file.suffix.lower() == ".nim":
        return toast.read_nim(file, nodes=count)
    if file.suffix.lower() in (".vtu", ".xdmf", ".msh", ".node", ".mat"):
        copy = read_mesh(file)
        if name not in copy.properties:
            raise InputError(f"{file}: there are no nodal values named {name}")
        values = copy.properties[name][_same_nodes(body.file, copy)]
    else:
        table = read_table(file, ("node", "value"))
        nodes, values = table.integers("node"), table.numbers("value")
        numbers = None if body.file is None else body.file.node_numbers
        numbers = np.arange(1, count + 1) if numbers is None else numbers
        known = f"the mesh has nodes {numbers.min()} to {numbers.max()}"
        refuse_rows(
            ~np.isin(nodes, numbers), table.at, known + (", with gaps" if np.ptp(numbers) >= count else "")
        )
        refuse_rows(values <= 0, table.at, "the value must be positive")
        values = values[canonical([nodes], [values], table.origin(), "node")]
        values = values[np.argsort(np.argsort(numbers))] if len(values) == count else values
    if len(values) != count:
        raise InputError(f"{file}: {len(values)} values for the mesh's {count} nodes")
    return values


def _same_nodes(mesh: MeshFile | None, copy: MeshFile) -> np.ndarray | slice:
    """The copy's row for each node of the mesh, since renumbering a mesh may change their order."""
    if mesh is None or mesh.points.shape != copy.points.shape:
        return slice(None)
    reach = SAME_NODE * np.ptp(mesh.points, axis=0).max()
    if np.abs(mesh.points - copy.points).max() <= reach:
        return slice(None)
    from scipy.spatial import KDTree

    distance, nearest = KDTree(copy.points).query(mesh.points)
    return nearest if distance.max() <= reach else slice(None)
