"""The stages of a run announce their end here, so that a display can follow them. Nothing is collective."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_watcher: ContextVar[Callable[[str], None] | None] = ContextVar("watcher", default=None)


def finished(stage: str) -> None:
    """Tell the watcher, if there is one, that this stage has ended."""
    if (watcher := _watcher.get()) is not None:
        watcher(stage)


@contextmanager
def watched(watcher: Callable[[str], None]) -> Iterator[None]:
    """Pass the name of each stage that ends within the context to the watcher."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)
