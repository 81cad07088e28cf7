"""Solve small distributed systems by dealing their work out, since they are too small to be split well.

Each rank factors a whole matrix on its own, and solves for its share of the right-hand sides. Several
matrices are dealt out to the ranks in turn. Assembly and the solutions stay distributed.
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np
from petsc4py import PETSc

from fem_dot.algebra.linear import DIRECT, LinearSolver, Options
from fem_dot.runtime.parallel import agreed
from fem_dot.runtime.resources import is_dealt

# Entries of the whole solutions that a rank holds at a time.
ENTRIES = 2**20


class Replicas:
    """A stand-in for a `LinearSolver`, whose matrix keeps its pattern. Collective; call `close` last."""

    def __init__(self, matrix: PETSc.Mat, prefix: str, options: Options) -> None:
        self.matrix, self._comm, self._count = matrix, matrix.comm.tompi4py(), 1
        starts, columns, _ = matrix.getValuesCSR()
        lengths = self._comm.allgather(np.diff(starts))
        self._ends = np.cumsum([len(each) for each in lengths])[:-1]
        starts = np.cumsum(np.concatenate([[0], *lengths]), dtype=PETSc.IntType)
        self._pattern = starts, np.concatenate(self._comm.allgather(columns))
        self._settings = prefix, options
        self._solvers: list[tuple[np.ndarray, LinearSolver]] = []
        """The entries and the solver of each matrix that this rank holds."""

    def factor(self, *, symmetric: bool = False, definite: bool = False) -> None:
        """Take up the matrix's present values, on every rank."""
        self.factor_each([self.matrix.getValuesCSR()[2]], symmetric=symmetric, definite=definite)

    def factor_each(self, values: Sequence[np.ndarray], *, symmetric: bool, definite: bool) -> None:
        """Take up several matrices, given by the entries of this rank's rows."""
        comm, self._count = self._comm, len(values)
        parts = self._exchanged([[values[k] for k in self._held(rank)] for rank in range(comm.size)])
        with agreed(comm):
            for slot, pieces in enumerate(zip(*parts, strict=True)):
                if slot == len(self._solvers):
                    self._solvers.append(self._create())
                entries, solver = self._solvers[slot]
                np.concatenate(pieces, out=entries)
                solver.matrix.assemble()
                solver.factor(symmetric=symmetric, definite=definite)

    def solve(self, loads: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """Solve for each column of `loads`, whose rows are this rank's."""
        return self.solve_each([loads])[0]

    def solve_each(self, loads: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Solve under each of the matrices of `factor_each`, for its own loads, which are equally many."""
        found, size, count = [np.empty(each.shape) for each in loads], self._comm.size, self._count
        teams = [len(range(k % size, size, count)) for k in range(count)]
        step = max(ENTRIES // self.matrix.getSize()[0], 1) * teams[-1]
        for start in range(0, loads[0].shape[1], step):
            width = min(step, loads[0].shape[1] - start)
            jobs = [
                [(k, _part(start, width, rank // count, teams[k])) for k in self._held(rank)]
                for rank in range(size)
            ]
            parts = self._solved([[loads[k][:, columns] for k, columns in each] for each in jobs])
            for (k, columns), part in zip(chain(*jobs), chain(*parts), strict=True):
                found[k][:, columns] = part
        return found

    def _solved(self, outgoing: list[list[np.ndarray]]) -> list[list[np.ndarray]]:
        """Send each rank loads for each of its matrices, and return this rank's rows of their solutions."""
        parts = self._exchanged(outgoing)
        with agreed(self._comm):
            found = [
                np.split(solver.solve(np.vstack(pieces)), self._ends)
                for (_, solver), pieces in zip(self._solvers, zip(*parts, strict=True), strict=False)
            ]
        return self._exchanged([list(each) for each in zip(*found, strict=True)])

    def worth(self) -> float:
        """Return how many right-hand sides cost as many operations as the factorisation."""
        return self._comm.bcast(self._solvers[0][1].worth())

    def close(self) -> None:
        """Destroy the solvers and the matrix."""
        for _, solver in self._solvers:
            solver.close()
        self.matrix.destroy()

    def _held(self, rank: int) -> range:
        """Return the numbers of the matrices that a rank factors."""
        return range(rank % self._count, self._count, self._comm.size)

    def _create(self) -> tuple[np.ndarray, LinearSolver]:
        entries, matrix = np.zeros(len(self._pattern[1])), self.matrix
        whole = PETSc.Mat().createAIJWithArrays(
            matrix.getSize(), (*self._pattern, entries), matrix.getBlockSize(), PETSc.COMM_SELF
        )
        return entries, LinearSolver(whole, *self._settings)

    def _exchanged[T](self, outgoing: list[T]) -> list[T]:
        # A rank's own part needs no pickling.
        rank = self._comm.rank
        incoming = self._comm.alltoall([*outgoing[:rank], None, *outgoing[rank + 1 :]])
        incoming[rank] = outgoing[rank]
        return incoming


def _part(start: int, width: int, number: int, count: int) -> slice:
    """Return one of `count` nearly equal parts of a run of columns."""
    return slice(start + width * number // count, start + width * (number + 1) // count)


def direct_solver(matrix: PETSc.Mat, prefix: str, options: Options = DIRECT) -> LinearSolver | Replicas:
    """Return a solver that owns a matrix of nodal values: replicas, if it is small. Collective."""
    dealt = is_dealt(matrix.comm.tompi4py(), matrix.getSize()[0])
    return (Replicas if dealt else LinearSolver)(matrix, prefix, options)
