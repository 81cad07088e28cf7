"""Linear imaging of a frame of readings, by one product of matrices."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sparse

from fem_dot.algebra.tiles import add_up
from fem_dot.data import Data, ElectrodeData, OptodeData
from fem_dot.errors import InputError, Mistake
from fem_dot.inference.setup import Setup
from fem_dot.methods.driver import reconstruct
from fem_dot.methods.series.breathing import breaths_of
from fem_dot.methods.series.checkpoint import SeriesCheckpoint
from fem_dot.methods.series.cleaning import logarithms
from fem_dot.methods.series.conditions import pooled, responses_of
from fem_dot.methods.series.fitting import fit
from fem_dot.methods.series.frames import Frames, frames_of
from fem_dot.methods.series.layers import LUNGS, layers_of
from fem_dot.methods.series.linearisation import fields_of
from fem_dot.methods.series.study import Study
from fem_dot.result import Result
from fem_dot.runtime.parallel import on_root
from fem_dot.runtime.threads import shared_cores
from fem_dot.settings import Settings

SHORTER = 2 / 3
"""A channel sees mostly the scalp if it is shorter than this share of the long ones."""


def study_frames(study: Study) -> dict[str, Frames]:
    """Return the frames of each condition and contrast, or without onsets those of the recording."""
    data, readings, timing = study.problem.data, study.readings, study.timing
    optical = isinstance(data, OptodeData)
    try:
        if timing.onsets:
            found = responses_of(readings, timing, haemodynamic=optical)
        else:
            found = {"": frames_of(readings, timing, haemodynamic=optical)}
    except InputError as error:
        raise InputError(f"{data.origin.name}: {error}") from None
    if study.logarithmic:
        return found
    return {name: replace(each, values=np.expm1(each.values)) for name, each in found.items()}


def prepare(study: Study) -> tuple[Setup, Frames, dict[str, Frames]]:
    """Check a study, and make the frames of all conditions together and of each. Collective."""
    data, conditions = study.problem.data, study_frames(study)
    frames = pooled([each for name, each in conditions.items() if name not in study.timing.contrasts])
    problem = replace(study.problem, data=_with_readings(data, frames.reference, None, frames.noise))
    # The method and the prior are those of a refinement, and the linearisation has its own.
    kept = {
        key: getattr(study.settings, key) for key in ("degree", "model_error", "model_weight", "memory_gb")
    }
    return Setup(problem, Settings(petsc_options=study.settings.petsc_options, **kept)), frames, conditions


class Imager:
    """The linear map from one frame of an instrument's readings to the change in the body.

    `load_imager` makes one, and estimates the noise, the approximation errors and the prior from the case's
    recording. Construction is collective. Its arrays have an entry for each node that the rank owns.
    """

    points: np.ndarray
    """The nodes' coordinates, with shape (nodes, 3)."""
    units: dict[str, str]
    """The unit of each field that is imaged."""
    std: dict[str, np.ndarray]
    """Each field's posterior standard deviation in a frame like the recording's."""
    seen: np.ndarray
    """The share of each node's prior variance that a frame takes away."""

    def __init__(
        self,
        study: Study,
        *,
        progress: Callable[[str], None] | None = None,
        checkpoint: Path | None = None,
        resume: bool = False,
    ) -> None:
        comm = study.problem.mesh.comm

        def say(line: str) -> None:
            on_root(comm, lambda: progress(line) if progress else None)

        with shared_cores(comm):
            self.study, (self.setup, self.frames, self.conditions) = study, prepare(study)
            self.graph, self.units = self.setup.unknowns.graph, fields_of(self.setup)[0]
            self.separates = study.brain is None or _has_short_channels(self.setup.problem.data)
            """Whether the probe can tell a local change in the scalp from one in the brain."""
            frames, self.breaths = self.frames, None
            electrical = isinstance(study.problem.data, ElectrodeData) and not study.listed
            if electrical:
                self.breaths = breaths_of(frames.values, frames.time, study.timing.unit, chest=study.chest)
            store = checkpoint and SeriesCheckpoint(checkpoint, study, self.setup, frames.time)
            stored = store.load() if store and resume else None
            lungs = len(stored.layers) == len(LUNGS) if stored else study.chest or self.breaths is not None
            layers = layers_of(study, self.setup, scalp=self.separates, lungs=lungs)
            if stored:
                local = np.concatenate([layers[k].local for k in stored.layers])
                stored = replace(stored, estimator=stored.estimator.part(comm, local))
            parts = list(self.conditions.values())
            self.fit = stored or fit(study, self.setup, frames, parts, self.breaths, layers, say)
            if stored:
                say("resuming with the stored estimator")
            elif store:
                store.save(self.fit)
        self.fingerprint = store.fingerprint if store else ""
        self.margins = dict(zip(self.conditions, self.fit.margins, strict=True))
        self.breaths = None if self.fit.tidal is False else self.breaths
        owned = self.graph.layout.owned
        basis = sparse.hstack([layers[k].basis for k in self.fit.layers], "csr", np.float32)
        self._local = basis[:, self.fit.estimator.local]
        self._basis = self._local if self._local.shape[0] == owned else self._local[:owned]
        self.points = np.pad(self.graph.coordinates[:owned], ((0, 0), (0, 3 - self.graph.dim)))
        deviations, self.seen = self.fit.estimator.deviations(self._basis)
        self.std = dict(zip(self.units, deviations, strict=True))

    def __call__(self, readings: np.ndarray) -> dict[str, np.ndarray]:
        """Image one frame. Not collective.

        Args:
            readings: One frame in the file's order, including the channels that are left out. A reading that
                is missing, or has changed its sign, counts as unchanged.

        Returns:
            Each field's change since the recording's reference, at `points`.
        """
        frame = self._frame(readings).astype(np.float32)
        coefficients = self.fit.estimator.gain @ frame
        return {name: self._basis @ each for name, each in zip(self.units, coefficients, strict=True)}

    def refine(self, readings: np.ndarray, *, progress: Callable[[str], None] | None = None) -> Result:
        """Reconstruct one frame with the nonlinear model and the case's settings. Collective.

        Of a head, the scalp's changes are first taken out of the frame.

        Args:
            readings: One frame, as for a call of the imager.
            progress: Called on rank 0 with each line of progress.

        Returns:
            The result of `reconstruct` for that frame.
        """
        return self.refined(self._frame(readings), progress)

    def refined(self, frame: np.ndarray, progress: Callable[[str], None] | None) -> Result:
        """Do as `refine` does, for a row of `Frames.values`. Collective."""
        problem, reference, ratios = self.setup.problem, self.frames.reference, 1 + frame
        ratios = np.exp(frame) if self.study.logarithmic else ratios
        if isinstance(problem.data, OptodeData):
            # Only changes are known of a recording, whose channels each have a gain of their own.
            reference = np.exp(self.fit.predicted)
            if (outside := self.fit.estimator.outside).shape[1]:
                frame = frame - np.concatenate(self.setup.comm.allgather(outside @ frame))
            ratios = np.exp(frame)
        # The noise of a frame is that of a difference between two measurements.
        data = _with_readings(problem.data, reference * ratios, reference, self.fit.noise / np.sqrt(2))
        # The whole recording has shown its mistakes, and this reference need not be an empty body.
        found = tuple(note for note in self.study.notes if isinstance(note, Mistake))
        data = replace(data, origin=replace(data.origin, notes=(*data.origin.notes, *found), confirmed=True))
        return reconstruct(replace(problem, data=data), self.study.settings, progress=progress)

    def images(self, frames: np.ndarray) -> np.ndarray:
        """Return the images of rows of `Frames.values`, as (fields, nodes, frames). Not collective."""
        return np.array(
            [self._basis @ each for each in self.fit.estimator.gain @ frames.T.astype(np.float32)]
        )

    def functionals(self, weights: sparse.sparray) -> np.ndarray:
        """Return the matrices from a frame to weighted sums over the nodes, as (fields, sums, channels).

        `weights` has a column for each owned node, or for each owned and ghost node. Collective.
        """
        basis = self._basis if weights.shape[1] == len(self.points) else self._local
        rows = sparse.csr_array(weights @ basis, dtype=np.float32)
        gain = self.fit.estimator.gain
        sums = np.empty((len(gain), rows.shape[0], gain.shape[2]), np.float32)
        for field, each in enumerate(gain):
            sums[field] = rows @ each
        add_up(self.graph.layout.comm, sums)
        return sums

    def deviations(self, name: str) -> np.ndarray:
        """Bound each field's posterior deviation in a frame of a condition or a contrast. Not collective."""
        shares = {
            key: max(np.mean(each.noise / self.frames.noise), 1) for key, each in self.conditions.items()
        }
        weights = self.study.timing.contrasts.get(name, {name: 1})
        factor = np.linalg.norm([weight * shares[key] for key, weight in weights.items()])
        return factor * np.array(list(self.std.values()))

    def _frame(self, readings: np.ndarray) -> np.ndarray:
        layout, readings = self.study.readings, np.asarray(readings, float)
        if readings.shape != (layout.count,):
            raise InputError(f"a frame must hold {layout.count} readings, but its shape is {readings.shape}")
        frame = logarithms(readings[layout.columns], self.frames.reference)
        frame[np.isnan(frame)] = 0
        return frame if self.study.logarithmic else np.expm1(frame)


def _has_short_channels(data: Data) -> bool:
    assert isinstance(data, OptodeData)
    ends = data.sources.positions[data.links[:, 0]], data.detectors.positions[data.links[:, 1]]
    distances = np.linalg.norm(ends[0] - ends[1], axis=1)
    return bool(np.mean(distances < SHORTER * np.quantile(distances, 0.8)) >= 0.1)


def _with_readings(data: Data, values: np.ndarray, reference: np.ndarray | None, noise: np.ndarray) -> Data:
    """Return the instrument with these readings of its channels, and this relative noise."""
    if isinstance(data, OptodeData):
        return replace(data, amplitude=values, reference_amplitude=reference, channel_noise=noise)
    assert isinstance(data, ElectrodeData) and data.voltages is not None
    tables = np.full((3, *data.voltages.shape), np.nan)
    level = values if reference is None else reference
    tables[:, ~np.isnan(data.voltages)] = values, level, noise * np.abs(level)
    return replace(
        data, voltages=tables[0], reference=None if reference is None else tables[1], channel_noise=tables[2]
    )
