"""Warnings that travel with the data, so that `check`, a run and its summary all show them."""

from collections.abc import Iterable
from dataclasses import replace

from fem_dot.data import Data, Optodes

_LISTED = 12
"""A longer list would bury the sentence that it belongs to."""


def noted[D: Data | Optodes](record: D, *notes: str) -> D:
    """The record with these sentences added to the notes of its origin, each only once."""
    together = tuple(dict.fromkeys((*record.origin.notes, *notes)))
    return replace(record, origin=replace(record.origin, notes=together))  # type: ignore[arg-type]


def listed(names: Iterable[str]) -> str:
    """The first few of the distinct names, and how many more there are."""
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - _LISTED} more" if len(distinct) > _LISTED else ""
    return ", ".join(distinct[:_LISTED]) + more
