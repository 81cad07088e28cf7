"""Get past a form whose compilation was killed.

FFCx claims a form by creating its C file, and every later process waits for that to be compiled. If the
compiler's process is killed, they all time out until the file is removed.
"""

import re
from collections.abc import Callable
from pathlib import Path

import psutil
from mpi4py import MPI

# Each rank of a killed job leaves one file at most, but a busy compiler may need several waits.
ATTEMPTS = 6
TIMED_OUT = re.compile(r"JIT compilation timed out.*remove (.*libffcx_\w+\.c)\)")
# How DOLFINx starts the error that it raises on all of several ranks.
COLLECTIVE_FAILURES = ("Failed JIT compilation of form", "JIT compilation failed on rank 0")


def despite_abandoned_forms(comm: MPI.Comm, task: Callable[[], None]) -> None:
    """Run a collective task, and again if it timed out on a form that was left half compiled."""
    for _ in range(ATTEMPTS - 1):
        try:
            return task()
        except (TimeoutError, RuntimeError) as error:
            if comm.size > 1 and not str(error).startswith(COLLECTIVE_FAILURES):
                raise
            if not comm.bcast(comm.rank == 0 and _released(str(error))):
                raise
    task()


def _released(message: str) -> bool:
    """Whether the message is of a timeout. Its file is removed, unless a compiler is still at work on it."""
    if (found := TIMED_OUT.search(message)) is None:
        return False
    source = Path(found[1])
    commands = (" ".join(process.info["cmdline"] or ()) for process in psutil.process_iter(["cmdline"]))
    if (
        not any(source.stem in command for command in commands)
        and not source.with_suffix(".c.cached").exists()
    ):
        source.unlink(missing_ok=True)
    return True
