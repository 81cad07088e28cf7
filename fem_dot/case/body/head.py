"""The body under an optical probe, with its tissues, and the probe placed on it. Runs on one rank."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_dot.case.document import suggestion
from fem_dot.case.schema import MeshTable, allow_only
from fem_dot.data import LightData
from fem_dot.errors import InputError
from fem_dot.geometry import heads
from fem_dot.geometry.implicit import Depth, mesh_under
from fem_dot.io.meshes.label_volume import LabelVolume, read_labels
from fem_dot.io.optical.landmarks import SPELLINGS, Landmarks, landmark_name
from fem_dot.methods.series import tissues

type Skin = tuple[LabelVolume, Depth]

CELL_MM = 3.0
"""Light in the head fades over about 5 mm, which linear elements of this size follow."""
ON_SKIN_MM, OFF_SKIN_MM = 3.0, 25.0
"""A probe in a volume's frame typically lies within the first of the skin; no optode beyond the second."""
MNI_LANDMARKS = {
    "Nz": (0.0, 86.8, -40.0),
    "Iz": (0.0, -118.6, -23.1),
    "RPA": (85.8, -20.0, -48.0),
    "LPA": (-86.1, -20.0, -48.0),
    "Cz": (0.4, -9.2, 100.2),
}
"""The landmarks of the standard 10-05 electrode layout, in MNI coordinates."""
IS_MNI_MM = 12.0
"""A volume is taken to be in MNI coordinates if all of those lie this near to its skin."""


@dataclass(frozen=True, eq=False)
class Head:
    """A mesh as plain arrays, with the tissues of its nodes and the optodes on its skin."""

    points: np.ndarray
    cells: np.ndarray
    shares: tissues.Shares
    data: LightData
    facts: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    volume: LabelVolume | None = None


def shell(path: Path, table: MeshTable, data: LightData, brain_depth: float) -> Head:
    """Return even layers under a smooth surface through a curved probe."""
    allow_only(path, "mesh", table, ("cell_size",), "the shell under a curved probe")
    depth = heads.shell_through(optodes_of(data))
    points, cells = _meshed(path, depth, data, table)
    miss, notes = float(np.abs(depth(optodes_of(data))).max()), []
    if miss > 2 * ON_SKIN_MM:
        notes.append(
            f"{data.origin.name}: an optode lies {miss:.2g} mm off a smooth surface through the rest"
        )
    return Head(points, cells, tissues.layered(depth(points), brain_depth), data, {"body": "shell"}, notes)


def read_skin(file: Path) -> Skin:
    """Return a label volume, and the depth below its skin."""
    volume = read_labels(file)
    return volume, heads.skin_of(volume.labels, volume.affine)


def anatomy(
    path: Path, table: MeshTable, data: LightData, landmarks: dict[str, np.ndarray], skin: Skin | None = None
) -> Head:
    """Return the part of a label volume that lies under the probe, in the volume's coordinates."""
    assert table.file is not None
    allow_only(path, "mesh", table, ("file", "tissues", "landmarks", "cell_size"), "a label volume")
    volume, depth = skin or read_skin(table.file)
    names = tissue_names(path, table, np.flatnonzero(np.bincount(volume.labels.ravel())[1:]) + 1)
    centre = volume.centres(2 * np.argwhere(volume.labels[::2, ::2, ::2]).mean(axis=0))

    def misses(points: np.ndarray) -> np.ndarray:
        feet = heads.onto_surface(depth, points, centre)
        return np.nan_to_num(np.linalg.norm(feet - points, axis=1), nan=np.inf)

    places, facts, notes = optodes_of(data), dict[str, Any](body="volume"), []
    standard = np.array(list(MNI_LANDMARKS.values()))
    # A round head has skin under a probe in almost any frame, so the file's word counts for more.
    system = landmarks.system if isinstance(landmarks, Landmarks) and landmarks.own_frame else ""
    foreign = bool(system) and misses(standard).max() <= IS_MNI_MM
    if foreign and not landmarks:
        raise InputError(
            f"{path}: the probe of {data.origin.name} is in {system} coordinates, and {table.file.name} "
            "seems to be in MNI's; export the recording with its landmarks, or its probe in MNI coordinates"
        )
    if table.landmarks is not None or ((foreign or np.median(misses(places)) > ON_SKIN_MM) and landmarks):
        targets = _given_landmarks(path, table)
        if not targets:
            if misses(standard).max() > IS_MNI_MM:
                raise InputError(
                    f"{path}: the probe is not on the skin of {table.file.name}, which is not in MNI "
                    "coordinates; give its [mesh] landmarks, such as { Nz = [x, y, z], LPA = ..., RPA = ... }"
                )
            targets = dict(zip(MNI_LANDMARKS, heads.onto_surface(depth, standard, centre), strict=True))
            notes.append(f"{table.file}: it is taken to be in MNI coordinates, with the standard landmarks")
        try:
            registration = heads.register(landmarks, targets)
        except InputError as error:
            raise InputError(f"{path}: {data.origin.name} cannot be registered: {error}") from None
        places = registration(places)
        facts["registration"] = {"scale": registration.scale, "landmark_miss": registration.miss}
        if abs(np.log(registration.scale)) > 0.15 or registration.miss > IS_MNI_MM:
            notes.append(
                f"{data.origin.name}: the probe is scaled by {registration.scale:.3g} to fit the volume, "
                f"and its landmarks then miss by {registration.miss:.2g} mm; is this the right head?"
            )
    elif system:
        notes.append(
            f"{data.origin.name}: the probe is in {system} coordinates, and is not registered. Unless "
            f"{table.file.name} is in those too, the frames differ and every place is wrong; landmarks in "
            "the recording and in [mesh] register it"
        )
    away = misses(places)
    if away.max() > OFF_SKIN_MM or ("registration" not in facts and np.median(away) > 2 * ON_SKIN_MM):
        raise InputError(
            f"{path}: {np.sum(away > 2 * ON_SKIN_MM)} of the {len(away)} optodes of {data.origin.name} are "
            f"far from the skin of {table.file.name}; they must be in its coordinates, or have landmarks "
            "that fit it"
        )
    facts["optodes_moved"] = float(np.median(away))
    data = moved(data, heads.onto_surface(depth, places, centre))
    points, cells = _meshed(path, depth, data, table)
    shares = tissues.from_volume(volume, names, points, table.cell_size or CELL_MM)
    return Head(points, cells, shares, data, facts, notes, volume)


def tissue_names(path: Path, table: MeshTable, labels: np.ndarray) -> dict[int, str]:
    """Return the tissue of each of the labels, from [mesh] tissues."""
    given = {
        key.strip().lstrip("0") or "0": name.strip().lower() for key, name in (table.tissues or {}).items()
    }
    names = {}
    for label in labels.tolist():
        if str(label) not in given:
            raise InputError(
                f"{path}: [mesh] tissues must name each of the labels {', '.join(map(str, labels))}, as in "
                f'{{ {label} = "scalp" }}; the tissues are {", ".join(tissues.PROPERTIES)}'
            )
        name = names[label] = tissues.ALIASES.get(given[str(label)], given[str(label)])
        if name not in tissues.PROPERTIES:
            raise InputError(f'{path}: [mesh] tissues has "{name}"; {suggestion(name, tissues.PROPERTIES)}')
    if not {"grey", "white"} & {*names.values()}:
        raise InputError(f'{path}: [mesh] tissues has no brain to image: name a label "grey" or "white"')
    return names


def moved[D: LightData](data: D, places: np.ndarray) -> D:
    """Return the data with the sources, and then the detectors, at these places."""
    sources, detectors = np.split(places, [len(data.sources.positions)])
    return replace(
        data,
        sources=replace(data.sources, positions=sources),
        detectors=replace(data.detectors, positions=detectors),
    )


def optodes_of(data: LightData) -> np.ndarray:
    """Return the places of the sources, and then of the detectors."""
    return np.vstack([data.sources.positions, data.detectors.positions])


def _given_landmarks(path: Path, table: MeshTable) -> dict[str, np.ndarray]:
    for label in table.landmarks or {}:
        if landmark_name(label) is None:
            raise InputError(f'{path}: [mesh] landmarks has "{label}"; {suggestion(label, SPELLINGS)}')
    return {str(landmark_name(label)): np.array(place) for label, place in (table.landmarks or {}).items()}


def _meshed(path: Path, depth: Depth, data: LightData, table: MeshTable) -> tuple[np.ndarray, np.ndarray]:
    links = np.unique(data.links, axis=0)
    lines = np.linspace(data.sources.positions[links[:, 0]], data.detectors.positions[links[:, 1]], 5)
    try:
        return mesh_under(depth, np.vstack([*lines, optodes_of(data)]), table.cell_size or CELL_MM)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
