"""Small collective operations. Every function here must be called by all ranks.

These rules hold for all of the package:

- A rank may own no cell, no boundary facet and no free unknown, and must still make every collective call.
- Wrap work that can fail on some ranks in `agreed`, so that all of them raise.
- Destroying a PETSc object is collective and Python's collector is not, so objects that hold one have
  `close`.
- Break ties by a node's or cell's number in the input, never by its local one: results must not depend on the
  partition.
- Nothing that grows with the mesh is gathered, except to write one file or to plot.
"""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI


@contextmanager
def agreed(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. The block itself must not communicate."""
    failure: BaseException | None = None
    try:
        yield
    except BaseException as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(_portable(failure) if comm.rank == first else None, root=first)
        raise failure if failure is not None and comm.rank == first else shared


def _portable(error: BaseException | None) -> BaseException | None:
    """Return the error, or one with the same words if it could not be rebuilt on another rank."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task on rank 0, and give its small result, or its error, to every rank."""
    value = None
    with agreed(comm):
        if comm.rank == 0:
            value = task()
    return comm.bcast(value)


def dealt[T, R](comm: MPI.Comm, task: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Run a task on each item, in turn over the ranks, and give every rank all the small results.

    The task itself must not communicate.
    """
    if comm.size == 1:
        return [task(each) for each in items]
    with agreed(comm):
        mine = [task(each) for each in items[comm.rank :: comm.size]]
    parts = comm.allgather(mine)
    return [parts[k % comm.size][k // comm.size] for k in range(len(items))]


def total(comm: MPI.Comm, local: Any) -> Any:
    """Return the sum over ranks of a number or an array."""
    if comm.size == 1:
        return local
    buffer = np.array(local, order="C")
    comm.Allreduce(MPI.IN_PLACE, buffer)
    return buffer[()]


def totals(comm: MPI.Comm, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return each array's sum over ranks. The ranks wait for each other once, not once for each."""
    flat = total(comm, np.concatenate([each.ravel() for each in arrays]))
    parts = np.split(flat, np.cumsum([each.size for each in arrays])[:-1])
    return [part.reshape(each.shape) for part, each in zip(parts, arrays, strict=True)]


def largest(comm: MPI.Comm, values: np.ndarray, initial: float = -np.inf) -> float:
    """Return the maximum of an array that is spread over the ranks, some of which may hold none of it."""
    return comm.allreduce(float(np.max(values, initial=initial)), MPI.MAX)
