"""The `fem-dot` command: parse, call, and turn any failure into one message and an exit status."""

import atexit
import gc
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from io import StringIO, TextIOWrapper
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from fem_dot.cli.arguments import parser
from fem_dot.errors import InputError, NumericalError
from fem_dot.runtime.backend import require
from fem_dot.runtime.heap import keep_freed_memory
from fem_dot.runtime.termination import prompt_termination
from fem_dot.runtime.threads import RANK_VARIABLES, limit_threads

if TYPE_CHECKING:
    from mpi4py import MPI

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
PATIENCE = 5.0
"""Seconds that a failed rank waits for the others to fail with it, before it takes them for stuck."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, on every rank. Return the exit status."""
    limit_threads(os.environ)
    keep_freed_memory()
    # Python would search every module's objects for cycles as it exits, which takes a fifth of a second.
    atexit.register(gc.freeze)
    # A character of a path that the terminal cannot show must not cost the message.
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with redirect_stdout(_Unbroken(sys.stdout)), redirect_stderr(_Unbroken(sys.stderr)):
        try:
            return _run(arguments)
        finally:
            with suppress(OSError):
                sys.stdout.flush()


class _Unbroken:
    """A stream that drops its text once nobody reads it, so that `| head` neither fails nor ends a run."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream or StringIO()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._attempt(lambda: self._stream.write(text))
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, action: Callable[[], object]) -> None:
        try:
            action()
        except OSError as error:
            # Python flushes what is left as it exits.
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
            if not isinstance(error, BrokenPipeError):
                raise OSError(error.errno, error.strerror, self._stream.name) from None


def _run(arguments: Sequence[str] | None) -> int:
    if _launcher_rank() == 0:
        options = vars(parser().parse_args(arguments))
    else:
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
            options = vars(parser().parse_args(arguments))
    command, failures = options.pop("command"), None
    try:
        if command == "plot":
            _plot(**options)
            return DONE
        # FFCx loads numba wherever it is installed, for kernels that no command uses.
        sys.modules.setdefault("numba", None)  # type: ignore[arg-type]
        with _uncollected():
            require()
        from mpi4py import MPI

        # A communicator of its own cannot be confused with a collective call that another rank is stuck in.
        failures = MPI.COMM_WORLD.Dup()
        advice = "; --resume continues the run" if "resume" in options else ""
        with prompt_termination(failures.rank, f"fem-dot: terminated{advice}"), ExitStack() as held:
            with _uncollected():
                from fem_dot.cli import commands
            from fem_dot.output.claim import claimed
            from fem_dot.output.saving import writing
            from fem_dot.runtime.parallel import on_root

            # PETSc has taken this signal over, and would print a page and abort.
            signal.signal(signal.SIGPIPE, signal.SIG_IGN)
            if folder := options.get("folder"):
                run = f"fem-dot {command} {options.get('path') or options['name']}"
                with writing(folder):
                    on_root(MPI.COMM_WORLD, lambda: held.enter_context(claimed(folder, run)))
            getattr(commands, command)(**options)
    except (Exception, KeyboardInterrupt) as error:
        return _fail(error, failures)
    return DONE


@contextmanager
def _uncollected() -> Iterator[None]:
    """Import modules, whose objects stay for good, without searching those for cycles now or later."""
    loaded, enabled = len(sys.modules), gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > loaded:
            gc.freeze()
        if enabled:
            gc.enable()


def _launcher_rank() -> int:
    return next((int(os.environ[name]) for name in RANK_VARIABLES if name in os.environ), 0)


def _plot(folder: Path, show: bool) -> None:
    if _launcher_rank() == 0:
        from fem_dot.plot import draw

        draw(folder, show=show)


def _fail(error: BaseException, comm: "MPI.Comm | None") -> int:
    status, message = _explain(error)
    together = comm is None or _all_arrive(comm)
    if not together or (_launcher_rank() if comm is None else comm.rank) == 0:
        if os.environ.get("FEM_DOT_TRACEBACK"):
            traceback.print_exception(error)
        print(f"fem-dot: {message}", file=sys.stderr, flush=True)
    if comm is not None and not together:
        # The launcher drops output that it has not yet forwarded when the abort reaches it.
        time.sleep(0.2)
        sys.modules["mpi4py.MPI"].COMM_WORLD.Abort(status)
    return status


def _all_arrive(comm: "MPI.Comm") -> bool:
    barrier, deadline = comm.Ibarrier(), time.monotonic() + PATIENCE
    with suppress(KeyboardInterrupt):
        while time.monotonic() < deadline:
            if barrier.Test():
                return True
            time.sleep(0.01)
    return False


def _explain(error: BaseException) -> tuple[int, str]:
    match error:
        case InputError() | ImportError():
            return BAD_INPUT, f"error: {error}"
        case NumericalError():
            return FAILED, f"numerical failure: {error}"
        case KeyboardInterrupt():
            return INTERRUPTED, "interrupted"
        case MemoryError():
            return (
                FAILED,
                "out of memory: use a coarser mesh or fewer data, or spread the ranks over more machines",
            )
        case OSError(filename=str() | Path() as name, strerror=cause):
            return BAD_INPUT, f"error: {name}: {cause}"
    cause = " ".join(str(error).split())
    return FAILED, f"unexpected {type(error).__name__}: {cause} (FEM_DOT_TRACEBACK=1 shows where)"
