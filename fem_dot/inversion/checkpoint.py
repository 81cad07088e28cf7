"""One file that holds the iterate in the input's node order, so that any number of ranks can resume."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from fem_dot.errors import InputError
from fem_dot.inversion.iteration import Iterate
from fem_dot.inversion.setup import Setup
from fem_dot.io.atomic import remove_partials, replacing
from fem_dot.runtime.parallel import agreed, on_root, total

FORMAT_VERSION = 1
# Settings that decide how a run is carried out, and not what it finds.
INCIDENTAL = ("memory_gb", "petsc_options", "origin")
# Sums over the mesh depend on the number of ranks in their last digits.
SAME_SUM = 1e-9


class Checkpoint:
    """Every method is collective. Make it before calibration changes the backgrounds."""

    def __init__(self, path: Path, setup: Setup) -> None:
        self.path, self._unknowns, self._comm = path, setup.unknowns, setup.comm
        on_root(self._comm, lambda: remove_partials(path))
        unknowns, owned = setup.unknowns, setup.unknowns.layout.owned
        self._numbers = unknowns.graph.numbers[:owned]
        roles = {
            name: (given.bounds, given.fit, given.contrast) for name, given in unknowns.coefficients.items()
        }
        self._identity = {
            **_digests(setup.problem.data, "data "),
            **_digests(setup.settings, "setting "),
            "coefficients": _digest(roles),
            "model": type(setup.measurements.model).__name__,
        }
        nodal = [unknowns.graph.mass, *np.abs(unknowns.graph.coordinates.T)]
        nodal += [unknowns.background[name] for name in sorted(roles)]
        nodal += [] if unknowns.regions is None else [np.abs(unknowns.regions)]
        marks = 1 + self._numbers * np.sqrt(2) % 1
        self._sums = total(self._comm, np.array([marks @ values[:owned] for values in nodal])).tolist()

    def save(self, state: Iterate) -> None:
        width = len(self._unknowns.names)
        vectors = {
            f"nodal_{key}": value.reshape(-1, width) for key, value in {"x": state.x, **state.fields}.items()
        }
        parts = self._comm.gather({"numbers": self._numbers, **vectors})
        header = {
            "format_version": FORMAT_VERSION,
            "identity": self._identity,
            "sums": self._sums,
            **{key: getattr(state, key) for key in ("history", "resolved", "stop_reason", "converged")},
        }

        def write() -> None:
            assert parts is not None
            arrays = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
            order = np.argsort(arrays["numbers"])
            arrays = {key: value[order] for key, value in arrays.items()}
            arrays |= {f"shared_{key}": value for key, value in state.shared.items()}
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(self.path) as temporary, open(temporary, "wb") as file:
                np.savez(file, header=np.array(json.dumps(header)), allow_pickle=False, **arrays)

        on_root(self._comm, write)

    def load(self) -> Iterate | None:
        """The stored iterate, or None if there is no file."""
        if not on_root(self._comm, self.path.exists):
            return None
        with agreed(self._comm):
            try:
                with np.load(self.path, allow_pickle=False) as file:
                    if file.zip.testzip() is not None:
                        raise ValueError("a checksum differs")
                    state = self._read(file)
            except (InputError, MemoryError):
                raise
            except Exception as error:  # What damage raises depends on the layer that meets it first.
                cause = getattr(error, "strerror", None) or "it is damaged, or not fem_dot's"
                raise InputError(
                    f"{self.path}: not a readable checkpoint ({cause}); run without resuming"
                ) from None
        return state

    def set_aside(self) -> Path | None:
        """Rename the file, unless it only holds the end of this very run. Returns its new name."""
        if not on_root(self._comm, self.path.is_file):
            return None
        with suppress(InputError):
            if (stored := self.load()) is not None and stored.stop_reason:
                return None

        def rename() -> Path:
            names = (self.path.with_stem(f"{self.path.stem}-earlier-{number}") for number in count(1))
            return self.path.rename(next(name for name in names if not name.exists()))

        return on_root(self._comm, rename)

    def _read(self, file: Mapping[str, np.ndarray]) -> Iterate:
        header = json.loads(str(file["header"]))
        if header["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{self.path}: checkpoint format {header['format_version']} needs a newer fem_dot"
            )
        # Only stored keys count, so that a setting added by a later release does not orphan a checkpoint.
        differing = [key for key, digest in header["identity"].items() if self._identity.get(key) != digest]
        if len(header["sums"]) != len(self._sums) or not np.allclose(header["sums"], self._sums, SAME_SUM, 0):
            differing.append("mesh or backgrounds")
        if differing:
            raise InputError(
                f"{self.path}: the checkpoint is of another case (it differs in: {', '.join(differing)}); "
                "restore those, or run without resuming"
            )
        rows = np.searchsorted(file["numbers"], self._numbers)
        fields = {
            key.removeprefix("nodal_"): file[key][rows].ravel() for key in file if key.startswith("nodal_")
        }
        shared = {key.removeprefix("shared_"): file[key] for key in file if key.startswith("shared_")}
        progress = (header[key] for key in ("history", "resolved", "stop_reason", "converged"))
        return Iterate(fields.pop("x"), fields, shared, *progress)


def _digests(record: Any, prefix: str) -> dict[str, str]:
    names = [field.name for field in dataclasses.fields(record) if field.name not in INCIDENTAL]
    return {prefix + name: _digest(getattr(record, name)) for name in names}


def _digest(value: Any) -> str:
    if dataclasses.is_dataclass(value):
        value = _digests(value, "")
    if isinstance(value, np.ndarray):
        value = value.tolist()
    # A function, such as a source, is known only by where it sits in the list.
    text = json.dumps(value, sort_keys=True, default=lambda item: "function" if callable(item) else str(item))
    return hashlib.sha256(text.encode()).hexdigest()[:16]
