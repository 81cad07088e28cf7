"""A recording from end to end: frames, one linearisation, hyperparameters, the verdict, and the files."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from fem_dot.data import OptodeData
from fem_dot.errors import InputError, warning_line
from fem_dot.instruments.mistakes.verdict import with_mistakes
from fem_dot.io.results.pixels import write_pixels
from fem_dot.io.results.summary import BREATHS, CHANNELS, PARCELS, PIXELS, folder_name, write_fit
from fem_dot.methods.series import group
from fem_dot.methods.series.findings import Findings, assess, sampled_nodes
from fem_dot.methods.series.imager import Imager, prepare, study_frames
from fem_dot.methods.series.study import Study
from fem_dot.methods.series.ventilation import ventilation_of
from fem_dot.output.film import Film, check_film, save_film, save_study
from fem_dot.runtime import stages
from fem_dot.runtime.heap import release_freed_memory
from fem_dot.runtime.parallel import on_root
from fem_dot.runtime.threads import shared_cores

CHECKPOINT = "series-checkpoint.npz"
CHUNK = 1000
"""The number of frames of pixels that are held at a time."""


def image_series(
    study: Study, folder: Path, *, progress: Callable[[str], None], plot: bool = True, resume: bool = False
) -> tuple[Imager, dict[str, Any]]:
    """Image every frame into the folder, and return the imager and the summary. Collective.

    The conditions and contrasts of a list each get a folder within it, and an entry in `conditions`.
    """
    comm, checkpoint = study.problem.mesh.comm, folder / CHECKPOINT
    names = [*study.timing.onsets, *study.timing.contrasts] or [""]
    folders = {name: folder / folder_name(name) if study.listed else folder for name in names}
    for each in dict.fromkeys([folder, *folders.values()]):
        check_film(comm, each)
    imager = Imager(study, progress=progress, checkpoint=checkpoint, resume=resume)
    stages.finished("estimator")
    with shared_cores(comm):
        sampled, parcels = sampled_nodes(imager), group.Parcels(imager) if "parcels" in study.facts else None
        findings = {name: assess(imager, name, sampled) for name in names}
        stages.finished("findings")
        del sampled
        release_freed_memory()
        summaries = {}
        for name, found in findings.items():
            film = _film(imager, name, found, parcels)
            save_film(film, folders[name], progress=progress, plot=plot and not study.listed, resume=resume)
            summaries[name] = dict(film.summary)
    summary = _overview(summaries) if study.listed else summaries[names[0]]
    if study.listed:
        save_study(comm, folder, summary, plot=plot)
    on_root(comm, lambda: checkpoint.unlink(missing_ok=True))
    return imager, summary


def _film(imager: Imager, name: str, findings: Findings, parcels: group.Parcels | None) -> Film:
    study, frames, tables = imager.study, imager.conditions[name], {}
    nodal, summary, lungs = {"seen": imager.seen}, _summary(imager, name, findings), None
    for field, image, std in zip(imager.units, findings.image, imager.deviations(name), strict=True):
        nodal |= {f"image_{field}": image, f"std_{field}": std}
    if study.brain is not None:
        nodal["brain"] = study.brain.x.array[: len(imager.seen)]
    if frames.trials is not None:
        nodal |= group.maps(imager, frames)
        if isinstance(study.problem.data, OptodeData):
            tables[CHANNELS] = group.channels(imager, frames)
        if parcels is not None:
            tables[PARCELS] = parcels.table(frames)
    if imager.breaths is not None and findings.detected:
        lungs = ventilation_of(imager, imager.breaths)
        nodal["end_expiratory_sigma"] = imager.images(lungs.end_expiratory[None])[0, :, 0]
        tables[BREATHS], summary["ventilation"] = lungs.table, lungs.summary
        summary["warnings"] += lungs.notes
        summary["ambiguous"] |= bool(lungs.notes)
    with_mistakes(summary)

    def more(folder: Path) -> None:
        for file, table in tables.items():
            write_fit(folder / file, table)
        if lungs is not None:
            chunks = (slice(start, start + CHUNK) for start in range(0, len(frames.time), CHUNK))
            write_pixels(
                folder / PIXELS, ((frames.time[k], frames.values[k] @ lungs.pixels.T) for k in chunks)
            )

    return Film(
        space=imager.setup.unknowns.space,
        numbers=imager.graph.numbers[: len(imager.seen)],
        time=frames.time,
        names=list(imager.units),
        # Where nothing is detected the result is the background, as it is for a single image.
        images=lambda rows: imager.images(findings.detected * frames.values[rows]),
        nodal=nodal,
        fingerprint=imager.fingerprint,
        summary=summary,
        channels={
            "channel": np.array(study.readings.names),
            "reference": frames.reference,
            "noise": imager.fit.noise * frames.noise / imager.frames.noise,
            "change": np.sqrt(np.mean(frames.values**2, axis=0)),
        },
        courses={"time": frames.time, **findings.courses},
        more=more,
        volume=study.volume,
        exports=study.exports,
    )


def frames_at(study: Study, times: list[float]) -> list[int]:
    """Return the numbers, from 0, of the frames that are nearest to these times."""
    if times and study.listed:
        raise InputError("--refine takes a single stimulus, and not a list of conditions")
    time = next(iter(study_frames(study).values())).time if times else np.zeros(1)
    reach = np.diff(time).max(initial=0) + 1e-9
    for each in times:
        if not time[0] - reach <= each <= time[-1] + reach:
            raise InputError(f"--refine is {each:g}, but the frames run from {time[0]:g} to {time[-1]:g}")
    return sorted({int(np.abs(time - each).argmin()) for each in times})


def describe(study: Study) -> list[str]:
    """Return what was understood, with a line for each topic. Collective."""
    setup, _, conditions = prepare(study)
    readings, lines = study.readings, []
    for name, frames in conditions.items():
        trials = "" if frames.trials is None else f", averaged over {len(frames.trials.starts)} trials"
        span = f"from {frames.time[0]:.4g} to {frames.time[-1]:.4g} ({study.timing.unit})"
        lines.append(f"series{f' {name}' * study.listed}: {len(frames.time):,} frames{trials}, {span}")
    notes = dict.fromkeys(note for frames in conditions.values() for note in frames.notes)
    return [
        f"mesh: {study.facts['body']}, {setup.unknowns.graph.dim}D, {setup.unknowns.layout.global_size:,} "
        "nodes",
        f"data: {setup.measurements.kind}, {len(readings.columns):,} of {readings.count:,} channels, "
        f"{len(readings.series):,} samples",
        *lines,
        *(warning_line(note) for note in (*study.notes, *notes, *setup.notes)),
    ]


def _overview(summaries: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Return the summary of a study, which holds those of its conditions."""
    first = next(iter(summaries.values()))
    return {
        "kind": first["kind"],
        "conditions": {name: {"folder": folder_name(name), **each} for name, each in summaries.items()},
        "model_error": first["model_error"],
        "mistakes": first["mistakes"],
        "warnings": list(dict.fromkeys(note for each in summaries.values() for note in each["warnings"])),
    }


def _summary(imager: Imager, name: str, findings: Findings) -> dict[str, Any]:
    study, frames, measurements = imager.study, imager.conditions[name], imager.setup.measurements
    data, response = study.problem.data, {}
    if frames.trials is not None:
        span = frames.time[frames.trials.mean > 0][[0, -1]].tolist()
        response = {
            "conditions": dict(frames.trials.weights),
            "runs": len(study.timing.times),
            "mean_window": span,
        }
    return {
        "kind": measurements.kind,
        "series": {
            "frames": len(frames.time),
            "time_unit": study.timing.unit,
            "trials": None if frames.trials is None else len(frames.trials.starts),
            "baseline": frames.baseline,
            "fields": imager.units,
            "extinction": data.extinction if isinstance(data, OptodeData) else None,
            "image": findings.picture,
            "channels": len(study.readings.columns),
            "brain": study.brain is not None,
            "spikes": frames.spikes,
            **response,
            **study.facts,
        },
        "verdict": findings.verdict,
        "detected": findings.detected,
        "ambiguous": findings.ambiguous,
        "p_value": findings.p_value,
        "regions": findings.regions,
        **imager.fit.report,
        "prior": imager.fit.report["prior"] | {"margin": imager.margins[name]},
        "length_unit": measurements.length_unit,
        "sensors": dict(measurements.sensors),
        "warnings": [*study.notes, *frames.notes, *imager.fit.notes, *findings.notes],
    }
