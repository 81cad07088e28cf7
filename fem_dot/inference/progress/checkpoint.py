"""A run's progress in one file, in the input's node order, so that any number of ranks can resume it."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any, get_args, get_type_hints

import numpy as np

from fem_dot.errors import InputError
from fem_dot.inference.progress import migration
from fem_dot.inference.progress.records import Distributed, Progress
from fem_dot.inference.setup import Setup
from fem_dot.io.atomic import remove_partials, replacing
from fem_dot.runtime.parallel import agreed, on_root, total
from fem_dot.settings import plain_settings, unused_settings

FORMAT_VERSION = 2
# Settings that decide how a run is carried out, or how far, and not what it finds on the way.
INCIDENTAL = ("max_iterations", "memory_gb", "petsc_options", "origin")
# Sums over the mesh depend on the number of ranks in their last digits.
SAME_SUM = 1e-9


class Store:
    """A checkpoint's file, which knows its case by digests and by sums over the mesh. Collective.

    Args:
        path: The file.
        setup: Its mesh, coefficients, model and settings belong to the case.
        inputs: Further digests of the case, by the names that an error gives them.
        fields: Further nodal values of the case.
    """

    def __init__(
        self, path: Path, setup: Setup, inputs: Mapping[str, str], fields: Sequence[np.ndarray] = ()
    ) -> None:
        self.path, self._unknowns, self._comm = path, setup.unknowns, setup.comm
        on_root(self._comm, lambda: remove_partials(path))
        unknowns, owned = setup.unknowns, setup.unknowns.layout.owned
        self._ignored = {f"setting {name}" for name in (*INCIDENTAL, *unused_settings(setup.settings))}
        self._numbers = unknowns.graph.numbers[:owned]
        roles = {
            name: (given.bounds, given.fit, given.contrast) for name, given in unknowns.coefficients.items()
        }
        self.identity = {
            **inputs,
            **{
                f"setting {name}": digest(value)
                for name, value in plain_settings(setup.settings).items()
                if name not in INCIDENTAL
            },
            "coefficients": digest(roles),
            "model": type(setup.measurements.model).__name__,
        }
        nodal = [unknowns.graph.mass, *np.abs(unknowns.graph.coordinates.T)]
        nodal += [unknowns.background[name] for name in sorted(roles)]
        nodal += [] if unknowns.regions is None else [np.abs(unknowns.regions)]
        marks = 1 + self._numbers * np.sqrt(2) % 1
        self._sums = total(
            self._comm, np.array([marks @ each[:owned] for each in (*nodal, *fields)])
        ).tolist()

    def write(
        self,
        header: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        extend: Callable[[Path], None] = lambda path: None,
    ) -> None:
        """Replace the file with a header for JSON, arrays, and whatever `extend` appends. Not collective."""
        text = json.dumps({**header, "identity": self.identity, "sums": self._sums})
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(self.path) as temporary:
            with open(temporary, "wb") as file:
                np.savez(file, header=np.array(text), allow_pickle=False, **arrays)
            extend(temporary)

    def read[T](self, parse: Callable[[Mapping[str, np.ndarray]], T]) -> T | None:
        """Return what `parse`, which must not communicate, makes of the file, or None if there is none."""
        if not on_root(self._comm, self.path.exists):
            return None
        with agreed(self._comm):
            try:
                with np.load(self.path, allow_pickle=False) as file:
                    if file.zip.testzip() is not None:
                        raise ValueError("a checksum differs")
                    stored = parse(file)
            except (InputError, MemoryError):
                raise
            except Exception as error:  # What damage raises depends on the layer that meets it first.
                cause = getattr(error, "strerror", None) or "it is damaged, or not fem_dot's"
                raise InputError(
                    f"{self.path}: not a readable checkpoint ({cause}); run without resuming"
                ) from None
        return stored

    def check(self, header: Mapping[str, Any], newest: int, instead: Mapping[str, str] | None = None) -> None:
        """Refuse a later format, or another case. `instead` replaces some digests. Not collective."""
        if header["format_version"] > newest:
            raise InputError(
                f"{self.path}: checkpoint format {header['format_version']} needs a newer fem_dot"
            )
        # Only stored keys count, so that a setting added by a later release does not orphan a checkpoint.
        identity = {**self.identity, **(instead or {})}
        stored = {key: value for key, value in header["identity"].items() if key not in self._ignored}
        differing = [key for key, value in stored.items() if identity.get(key) != value]
        if len(header["sums"]) != len(self._sums) or not np.allclose(header["sums"], self._sums, SAME_SUM, 0):
            differing.append("mesh or backgrounds")
        if differing:
            raise self.refusal(", ".join(differing))

    def refusal(self, differing: str) -> InputError:
        """Return the error for a checkpoint of another case."""
        return InputError(
            f"{self.path}: the checkpoint is of another case (it differs in: {differing}); "
            "restore those, or run without resuming"
        )


class Checkpoint(Store):
    """The progress of a single image. Every method is collective."""

    def __init__(self, path: Path, setup: Setup) -> None:
        super().__init__(path, setup, digests(setup.problem.data, "data "))
        self._prior = setup.settings.prior

    def save(self, progress: Progress) -> None:
        """Replace the file."""
        nodal: dict[str, np.ndarray] = {}
        shared: dict[str, np.ndarray] = {}
        header = {"format_version": FORMAT_VERSION, "progress": self._packed(progress, "", nodal, shared)}
        parts = self._comm.gather({"numbers": self._numbers, **nodal})
        with agreed(self._comm):
            if parts is not None:
                arrays = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
                order = np.argsort(arrays["numbers"])
                self.write(header, {key: value[order] for key, value in arrays.items()} | shared)

    def load(self) -> Progress | None:
        """Return the stored progress, or None if there is no file."""
        return self.read(self._read)

    def set_aside(self) -> Path | None:
        """Rename the file, unless it only holds the end of this very run. Return its new name."""
        if not on_root(self._comm, self.path.is_file):
            return None
        with suppress(InputError):
            if (stored := self.load()) is not None and stored.finished:
                return None

        def rename() -> Path:
            names = (self.path.with_stem(f"{self.path.stem}-earlier-{number}") for number in count(1))
            return self.path.rename(next(name for name in names if not name.exists()))

        return on_root(self._comm, rename)

    def _read(self, file: Mapping[str, np.ndarray]) -> Progress:
        header = json.loads(str(file["header"]))
        # The default prior of format 1 was h1, so a case that names none goes on with that.
        legacy = header["format_version"] == 1 and self._prior == "auto"
        instead = {"setting prior": digest("h1")} if legacy else {}
        # The adi of format 1 is the one with the floor, whose default norm is the plain one.
        plain = header["format_version"] == 1 and "shared_readings" in file
        if plain := plain and header["identity"].get("setting norm") == digest("plain"):
            instead["setting norm"] = digest("plain")
        self.check(header, FORMAT_VERSION, instead)
        rows = np.searchsorted(file["numbers"], self._numbers)
        arrays = {key: file[key][rows] if key.startswith("nodal_") else file[key] for key in file}
        if header["format_version"] == 1:
            return dataclasses.replace(
                migration.from_format_1(header, arrays, plain=plain), prior="h1" * legacy
            )
        return _unpacked(Progress, header["progress"], arrays)

    def _packed(
        self, value: Any, path: str, nodal: dict[str, np.ndarray], shared: dict[str, np.ndarray]
    ) -> Any:
        """Return a record as plain values for JSON, in which a name stands for each of its arrays."""
        if isinstance(value, tuple):
            return [self._packed(item, path, nodal, shared) for item in value]
        if not dataclasses.is_dataclass(value):
            return value
        packed = {}
        for name, kind in get_type_hints(type(value)).items():
            item = getattr(value, name)
            if kind is Distributed:
                packed[name] = f"nodal_{path}{name}"
                nodal[packed[name]] = item.reshape(-1, len(self._unknowns.names)) if item.ndim == 1 else item
            elif isinstance(item, np.ndarray):
                packed[name] = f"shared_{path}{name}"
                shared[packed[name]] = item
            else:
                packed[name] = self._packed(item, f"{path}{name}_", nodal, shared)
        return packed


def _unpacked[R](record: type[R], packed: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> R:
    # An earlier release may have kept more.
    values = {name: item for name, item in packed.items() if name in get_type_hints(record)}
    for name, kind in get_type_hints(record).items():
        if (item := packed.get(name)) is None:
            continue
        inner = next((part for part in get_args(kind) if dataclasses.is_dataclass(part)), None)
        if kind is Distributed:
            values[name] = arrays[item].ravel() if arrays[item].ndim == 2 else arrays[item]
        elif np.ndarray in get_args(kind):
            values[name] = arrays[item]
        elif isinstance(inner, type):
            many = isinstance(item, list)
            parts = tuple(_unpacked(inner, each, arrays) for each in (item if many else [item]))
            values[name] = parts if many else parts[0]
        elif name == "history":
            values[name] = tuple(item)
    return record(**values)


def digests(record: Any, prefix: str) -> dict[str, str]:
    """Return a digest of each field of a dataclass."""
    names = [field.name for field in dataclasses.fields(record) if field.name not in INCIDENTAL]
    return {prefix + name: digest(getattr(record, name)) for name in names}


def digest(value: Any) -> str:
    """Return a digest of plain values, arrays and dataclasses."""
    if dataclasses.is_dataclass(value):
        value = digests(value, "")
    if isinstance(value, np.ndarray):
        value = value.tolist()
    # A function, such as a source, is known only by where it sits in the list.
    text = json.dumps(value, sort_keys=True, default=lambda item: "function" if callable(item) else str(item))
    return hashlib.sha256(text.encode()).hexdigest()[:16]
