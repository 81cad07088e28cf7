"""Small collective operations. Every function here must be called by all ranks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI


@contextmanager
def agreed(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. The block itself must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(failure, root=first)
        raise failure if failure is not None and comm.rank == first else shared


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task on rank 0, and give its small result, or its error, to every rank."""
    value = None
    with agreed(comm):
        if comm.rank == 0:
            value = task()
    return comm.bcast(value)


def total(comm: MPI.Comm, local: Any) -> Any:
    """The sum over ranks of a number or an array."""
    if comm.size == 1:
        return local
    buffer = np.array(local, order="C")
    comm.Allreduce(MPI.IN_PLACE, buffer)
    return buffer[()]


def largest(comm: MPI.Comm, values: np.ndarray, initial: float = -np.inf) -> float:
    """The maximum of an array that is spread over the ranks, some of which may hold none of it."""
    return comm.allreduce(float(np.max(values, initial=initial)), MPI.MAX)
