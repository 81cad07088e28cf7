"""Optode data from a SNIRF recording, and the slab that a flat probe implies. Runs on one rank."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fem_dot.case.layouts import slab_under
from fem_dot.case.schema import CaseFile, MeshTable, OpticsTable, allow_only
from fem_dot.data import OptodeData
from fem_dot.errors import InputError
from fem_dot.io import rows, snirf, two_recordings, windows
from fem_dot.io.optodes import Probe


def from_snirf(
    path: Path, case: CaseFile, dim: int | None, measured: bool
) -> tuple[OptodeData, Probe, MeshTable]:
    """The data, the probe with its names, and the mesh table, filled in if the case gives no mesh."""
    optics, table, mesh = case.optics or OpticsTable(), case.data, case.mesh
    if optics.optodes is not None or optics.ring is not None:
        raise InputError(f"{path}: a SNIRF file brings its own optodes; remove those of [optics]")
    if table.reference is not None and table.baseline is not None:
        raise InputError(f"{path}: [data] has both a baseline and a reference; keep one")

    def averaged(recording: snirf.Recording, **times: object) -> OptodeData:
        return windows.window_data(
            recording,
            frequency_mhz=optics.frequency_mhz,
            phase_unit=table.phase_unit,
            phase_sign=table.phase_sign,
            wavelength_nm=table.wavelength_nm,
            **times,  # type: ignore[arg-type]
        )

    assert table.file is not None
    recording = snirf.read_recording(table.file, block=table.block, length_unit=optics.length_unit)
    stimulus = None if table.stimulus is None else str(table.stimulus)
    data = averaged(recording, window=table.window, baseline=table.baseline, stimulus=stimulus)
    if table.reference is not None:
        earlier = snirf.read_recording(table.reference, block=table.block, length_unit=optics.length_unit)
        data = two_recordings.against(data, recording, averaged(earlier), earlier)
    groups = [data.sources, data.detectors]
    if recording.flat and dim != 3:
        height = np.median(np.concatenate([group.positions[:, 2] for group in groups]))
        groups = [replace(g, positions=g.positions * [1, 1, 0] + [0, 0, height]) for g in groups]
    sources, detectors = (replace(g, positions=rows.in_dimension(g.positions, dim, g.origin)) for g in groups)
    data = replace(data, sources=sources, detectors=detectors)
    if dim is None:
        if not recording.flat:
            raise InputError(
                f"{path}: the probe of {table.file.name} is not flat, so the case needs a [mesh]; "
                "only `fem-dot series` builds a body under a curved probe"
            )
        allow_only(path, "mesh", mesh, ("cell_size", "height"), "the slab under a SNIRF probe")
        mesh = slab_under(data, mesh.cell_size, mesh.height)
    return data, replace(recording.probe, sources=sources, detectors=detectors), mesh
