"""From a case file to a study of a recording."""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fem_dot.case.body.head import read_skin
from fem_dot.case.electrical.recording import electrode_study
from fem_dot.case.loading import build_settings, read_case
from fem_dot.case.optical.tissues import optical_body
from fem_dot.case.runs import read_runs, several, with_conditions
from fem_dot.case.schema import CaseFile, SeriesTable
from fem_dot.case.wiring import with_confirmation
from fem_dot.errors import InputError
from fem_dot.io.binary.matlab import variable_names
from fem_dot.io.meshes.label_volume import is_volume, read_labels
from fem_dot.methods.series.imager import Imager
from fem_dot.methods.series.study import Study
from fem_dot.methods.series.vetting import vetted
from fem_dot.runtime.parallel import agreed, on_root
from fem_dot.settings import Settings

MOST_PARCELS = 65_535


def load_imager(
    path: str | PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    progress: Callable[[str], None] | None = None,
) -> Imager:
    """Fit an imager to the recording that a case file names. Collective.

    Args:
        path: A case file of `fem-dot series`.
        comm: The ranks that share the mesh.
        progress: Called on rank 0 with each line of progress.

    Returns:
        The imager for further frames of the same instrument.
    """
    return Imager(load_study(Path(path), comm), progress=progress)


def load_study(path: Path, comm: MPI.Comm = MPI.COMM_WORLD) -> Study:
    """Read a case file and all that it names. Collective; bad input raises `InputError` on every rank."""
    whole = read_case(comm, path, series=True)
    files, options = several(whole.data.file), whole.series
    case = replace(whole, data=replace(whole.data, file=next(iter(files), None)))
    table, settings = case.data, build_settings(path, case)
    if table.file is None:
        advice = "; `fem-dot simulate` makes one" if case.simulation.duration else ""
        raise InputError(f'{path}: the key "file" is missing in [data]{advice}')
    if table.reference is not None and (table.baseline or table.stimulus is not None or options.onsets):
        raise InputError(f"{path}: [data] has both a reference and a baseline or stimulus; keep one")
    if table.stimulus is not None and options.onsets is not None:
        raise InputError(f"{path}: it has both [data] stimulus and [series] onsets; keep one")
    if table.stimulus == []:
        raise InputError(f"{path}: [data] stimulus is an empty list")
    if len(files) > 1 and table.stimulus is None:
        raise InputError(f"{path}: [data] file lists several runs, which needs a [data] stimulus")
    if len({each.resolve() for each in files}) < len(files):
        raise InputError(f"{path}: [data] file lists a run twice")
    spans = {"[data] window": table.window, "[data] baseline": table.baseline}
    for key, span in (spans | {"[series] mean_window": options.mean_window}).items():
        if span is not None and span[0] > span[1]:
            raise InputError(f"{path}: {key} is {list(span)}; the start must come first")
    if stray := {*(case.output.exports or ())} - {"nifti"}:
        raise InputError(f'{path}: [output] exports has "{min(stray)}", but a series exports only "nifti"')
    optical = on_root(comm, lambda: _is_optical(case))
    foreign: dict[str, object] = {"[electrodes]": case.electrodes} if optical else {"[optics]": case.optics}
    foreign |= {} if optical else {"[series] brain_depth": options.brain_depth}
    for name in (name for name, given in foreign.items() if given is not None):
        raise InputError(f"{path}: {name} does not go with the data in {table.file.name}")
    study = (
        _optical_study(comm, path, whole, settings)
        if optical
        else electrode_study(comm, path, case, settings)
    )
    for file, time in zip(files, study.timing.times, strict=True):
        if not len(time) or not (np.isfinite(time).all() and (np.diff(time) > 0).all()):
            sample = 2 + int(np.argmin(np.diff(time, append=np.nan) > 0))
            raise InputError(f"{file}: the time does not increase at sample {min(sample, len(time))}")
    timing = replace(
        with_conditions(path, case, study.timing),
        mean_window=options.mean_window,
        window=table.window,
        baseline=table.baseline,
        drift_period=options.drift_period,
        significance=options.significance,
    )
    exports = ["nifti"] * is_volume(case.mesh.file) if case.output.exports is None else case.output.exports
    listed = isinstance(table.stimulus, list) or isinstance(options.onsets, dict) or bool(options.contrasts)
    with agreed(comm):
        parcels = read_labels(options.parcels, MOST_PARCELS) if options.parcels and not comm.rank else None
    facts = {**study.facts, **({"parcels": options.parcels.name} if options.parcels else {})}
    study = replace(study, timing=timing, exports=tuple(exports), listed=listed, parcels=parcels, facts=facts)
    problem = replace(study.problem, data=with_confirmation(study.problem.data, case.wiring.confirmed))
    return vetted(replace(study, problem=problem), [str(file) for file in files])


def is_series(case: CaseFile) -> bool:
    """Say whether a case is one for `fem-dot series` rather than for `fem-dot reconstruct`."""
    table, mesh = case.data, case.mesh
    if table.file is None:
        return False
    if isinstance(table.file, list) or isinstance(table.stimulus, list):
        return True
    if case.series != SeriesTable() or is_volume(mesh.file) or mesh.outline or mesh.shape == "chest":
        return True
    if table.suffix == ".snirf":
        # A single image needs to be told what its coefficients are.
        return not case.coefficients and not (case.optics and case.optics.extinction) and mesh.file is None
    return (
        table.suffix in (".nirs", ".get", ".eit", ".raw")
        or table.file.is_dir()
        or bool(table.variable or table.frame_rate)
    )


def _is_optical(case: CaseFile) -> bool:
    assert case.data.file is not None
    if case.data.suffix == ".mat":
        return {"d", "SD"} <= {*variable_names(case.data.file)}
    return case.data.suffix in (".snirf", ".nirs")


def _optical_study(comm: MPI.Comm, path: Path, case: CaseFile, settings: Settings) -> Study:
    volume = case.mesh.file if is_volume(case.mesh.file) else None
    # A volume and a recording take about as long to read, so different ranks read them.
    reader = int(volume is not None and comm.size > 1)
    with agreed(comm):
        skin = read_skin(volume) if volume and comm.rank == 0 else None
        runs = read_runs(path, case) if comm.rank == reader else None
    recording, timing = comm.bcast(runs, root=reader)
    case = replace(case, data=replace(case.data, file=several(case.data.file)[0]))
    body = optical_body(comm, path, case, recording.data, recording.landmarks, flat=recording.flat, skin=skin)
    return Study(
        problem=body.problem,
        settings=settings,
        readings=recording.readings,
        timing=timing,
        brain=body.brain,
        scalp=body.scalp,
        volume=body.volume,
        facts=body.facts,
        notes=(*recording.notes, *body.notes),
    )
