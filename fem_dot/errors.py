"""The two kinds of failure that a user can meet, and how an error points into a file."""

from collections.abc import Sequence
from dataclasses import dataclass


class InputError(ValueError):
    """A file, key or argument cannot be used. The message names the place and the cause."""


class NumericalError(RuntimeError):
    """A solver diverged or broke down on valid input."""


class UnresolvedError(NumericalError):
    """The mesh is too coarse for the medium, so that the model's data make no sense."""


@dataclass(frozen=True)
class Origin:
    """Where the rows of an array came from, so that a later check can name the file and line."""

    name: str
    lines: Sequence[int] | None = None
    notes: tuple[str, ...] = ()
    """What the readers assumed, mended or left out. Each becomes a warning of `check` and of the result."""

    def at(self, row: int) -> str:
        """The place of a row (counted from 0), in words."""
        if self.lines is None:
            return f"{self.name}, entry {row + 1}"
        return f"{self.name}, line {self.lines[row]}"
