"""The fit of an unfinished series, from which a run on any number of ranks goes on."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain, product
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
from mpi4py import MPI
from numpy.lib.format import write_array_header_1_0

from fem_dot.algebra.tiles import BAND
from fem_dot.inference.likelihood.assembly import fixed_amplitudes
from fem_dot.inference.progress.checkpoint import Store, digest, digests
from fem_dot.inference.setup import Setup
from fem_dot.methods.series.estimator import Estimator
from fem_dot.methods.series.fitting import Fit
from fem_dot.methods.series.linearisation import fields_of
from fem_dot.methods.series.study import Study
from fem_dot.output.gather import stack
from fem_dot.runtime.parallel import agreed, total

FORMAT_VERSION = 2
_ARRAYS, _PLAIN = ("predicted", "noise"), ("layers", "margins", "tidal", "report", "notes")
_BY_COEFFICIENT = ("gain", "found", "missed")


class SeriesCheckpoint(Store):
    """The file of a fit. Its `fingerprint` also marks the frames that are written. Collective."""

    def __init__(self, path: Path, study: Study, setup: Setup, time: np.ndarray) -> None:
        readings, timing = study.readings, study.timing
        onsets = [[each.tolist() for each in runs] for runs in timing.onsets.values()]
        inputs = {
            **digests(study.problem.data, "data "),
            **digests(replace(readings, series=np.zeros(0)), "readings "),
            **digests(replace(timing, onsets={}), ""),
            "readings series": hashlib.sha256(np.ascontiguousarray(readings.series)).hexdigest(),
            "onsets": digest([list(timing.onsets), onsets]),
        }
        super().__init__(
            path, setup, inputs, [each.x.array for each in (study.brain, study.scalp) if each is not None]
        )
        self.fingerprint, self._case = digest(self.identity), (study, setup, time)

    def save(self, fit: Fit) -> None:
        """Replace the file. The ranks' parts of the estimator go to it a few rows at a time."""
        comm, estimator = self._comm, fit.estimator
        header = {"format_version": FORMAT_VERSION, **{key: getattr(fit, key) for key in _PLAIN}}
        arrays = {key: getattr(fit, key) for key in _ARRAYS} | {"outside": stack(comm, estimator.outside)}
        parts = {key: getattr(estimator, key) for key in _BY_COEFFICIENT}
        bands = {key: _bands(comm, estimator.local, part) for key, part in parts.items()}

        def extend(path: Path) -> None:
            for key, part in parts.items():
                shape = len(part), len(estimator.local), part.shape[2]
                with ZipFile(path, "a") as archive, archive.open(f"{key}.npy", "w", force_zip64=True) as file:
                    write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
                    file.writelines(bands[key])

        with agreed(comm):
            try:
                if comm.rank == 0:
                    self.write(header, arrays, extend)
            finally:
                # Every rank takes part in every band, even if rank 0 could not write it.
                for _ in chain(*bands.values()):
                    pass

    def load(self) -> Fit | None:
        """Return the stored fit with its whole estimator, or None if there is no file."""
        former = _fingerprint_of_format_1(*self._case)

        def parse(file: Mapping[str, np.ndarray]) -> Fit:
            header = json.loads(str(file["state" if "state" in file else "header"]))
            if header["format_version"] == 1:
                if header["fingerprint"] != former:
                    raise self.refusal("its data, body or settings")
                if not _has_the_model_weight(header["report"], self._case[1]):
                    raise self.refusal("setting model_weight")
                header |= {"margins": [header["margin"]], "tidal": None}
                self.fingerprint = former
            else:
                self.check(header, FORMAT_VERSION)
            stored: dict[str, Any] = {key: file[key] for key in _ARRAYS} | {
                key: header[key] for key in _PLAIN
            }
            arrays = {key: file[key] for key in (*_BY_COEFFICIENT, "outside")}
            return Fit(Estimator(np.ones(arrays["gain"].shape[1], bool), **arrays), **stored)

        return self.read(parse)


def _bands(comm: MPI.Comm, local: np.ndarray, part: np.ndarray) -> Iterator[bytes]:
    """Yield on rank 0 the bytes of an array whose second axis each rank holds where `local`. Collective."""
    numbers = np.flatnonzero(local)
    for field, start in product(part, range(0, len(local), BAND)):
        run = slice(*np.searchsorted(numbers, [start, start + BAND]))
        band = np.zeros((min(BAND, len(local) - start), field.shape[1]), "<f4")
        for places, values in comm.gather((numbers[run], field[run])) or ():
            band[places - start] = values
        yield band.tobytes()


def _has_the_model_weight(report: Mapping[str, Any], setup: Setup) -> bool:
    """Say whether a fit took the equation's residual as the settings do. Format 1 has no digest of that."""
    stored, wanted = report["model_error"].get("residual"), fixed_amplitudes(setup).get("residual")
    if stored is None or wanted is None:
        return not wanted if stored is None else stored["estimated"]
    return not stored["estimated"] and bool(np.isclose(stored["amplitude"], wanted, atol=0))


def _fingerprint_of_format_1(study: Study, setup: Setup, time: np.ndarray) -> str:
    """Return the one digest by which release 0.2.0 knew a case. Collective."""
    graph, timing, readings, whole = setup.unknowns.graph, study.timing, study.readings, hashlib.sha256()
    nodal = [*graph.coordinates.T, *setup.unknowns.background.values()]
    nodal += [each.x.array for each in (study.brain, study.scalp) if each is not None]
    bits = np.array(nodal, np.float32)[:, : graph.layout.owned].view(np.int32).astype(np.int64)
    body = total(setup.comm, (bits * (1 + graph.numbers[: graph.layout.owned] % 251)).sum(axis=1))
    if study.listed or timing.left_out_times or any(timing.left_out_trials.values()):
        return ""
    sensors = map(np.float32, setup.measurements.sensors.values())
    for array in (body, readings.series, readings.columns, time, fields_of(setup)[1], *sensors):
        whole.update(np.ascontiguousarray(array).tobytes())
    onsets = next((runs[0] for runs in timing.onsets.values()), None)
    given: list[Any] = [readings.reference, readings.noise, timing.time, timing.unit, onsets, timing.window]
    given += [timing.baseline, timing.drift_period, timing.significance]
    described = [setup.measurements.describe(), study.facts, [np.asarray(each).tolist() for each in given]]
    rounded = json.loads(json.dumps(described), parse_float=lambda text: f"{float(text):.6g}")
    whole.update(repr((rounded, study.settings.model_error, study.settings.degree)).encode())
    return whole.hexdigest()
