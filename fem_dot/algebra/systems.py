"""A matrix whose values change, with the solver that suits it, for the matrix and for its transpose."""

from collections.abc import Sequence
from typing import Literal, cast

import numpy as np
from petsc4py import PETSc

from fem_dot.algebra.linear import DIRECT, MULTIGRID, LinearSolver, Options, multiply
from fem_dot.algebra.replicas import Replicas
from fem_dot.runtime.parallel import total

# A matrix is symmetric if y.Ax and x.Ay differ by less than this share of |Ax|, for random x and y.
ROUNDING = 1e-11

type Strategy = Literal["direct", "replicated", "multigrid"]
"""Factors that the ranks share, whole factors on each rank, or no factors."""


class System:
    """A solver that owns its matrix. Call `factor` after each change. Collective; call `close` last."""

    def __init__(self, matrix: PETSc.Mat, prefix: str, options: Options, strategy: Strategy) -> None:
        self.matrix, self._prefix, self._iterative = matrix, prefix, strategy == "multigrid"
        self._signs = matrix.getDiagonal()
        self._signs.array[:] = np.where(self._signs.array < 0, -1, 1)
        self.symmetric = _is_symmetric(matrix)
        self._definite = self.symmetric and self._signs.min()[1] > 0
        direct = DIRECT if self.symmetric else {**DIRECT, "pc_type": "lu"}
        krylov = MULTIGRID if self._definite else {**MULTIGRID, "ksp_type": "gmres"}
        self._options = {**(krylov if self._iterative else direct), **options}
        self._solver = (Replicas if strategy == "replicated" else LinearSolver)(matrix, prefix, self._options)
        self._transposed: LinearSolver | Replicas | None = None
        self._guesses: dict[str, np.ndarray] = {}
        self._several: Replicas | None = None
        self.factorisations = 0

    def factor(self) -> None:
        """Take up the matrix's present values, which may be overwritten."""
        if self._iterative:
            # Multigrid needs a positive diagonal, which costs the frequency domain its symmetry.
            self.matrix.diagonalScale(self._signs)
        symmetric = self._definite if self._iterative else self.symmetric
        self._solver.factor(symmetric=symmetric, definite=self._definite)
        self.factorisations += 1
        self._drop_transpose()

    def solve(self, loads: np.ndarray, role: str, *, transposed: bool = False) -> np.ndarray:
        """Solve for each column. Krylov methods start from the last solution that had the same `role`."""
        solver, signs = self._solver, self._signs.array[:, None]
        if transposed := transposed and not self.symmetric:
            if self._transposed is None:
                self._transposed = type(self._solver)(
                    self.matrix.transpose(PETSc.Mat()), self._prefix, self._options
                )
                self._transposed.factor()
            solver = self._transposed
        if not self._iterative:
            return solver.solve(loads)
        self._guesses[role] = solver.solve(loads if transposed else signs * loads, self._guesses.get(role))
        return signs * self._guesses[role] if transposed else self._guesses[role]

    def factor_each(self, values: Sequence[np.ndarray]) -> None:
        """Take up several symmetric matrices of this pattern, for `solve_each`.

        `values` holds each one's entries in this rank's rows. Call `factor` before the next `solve`.
        """
        if isinstance(self._solver, Replicas):
            self._several = self._solver
        self._several = self._several or Replicas(self.matrix, self._prefix, self._options)
        self._several.factor_each(values, symmetric=True, definite=self._definite)
        self.factorisations += 1

    def solve_each(self, loads: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Solve under each of the matrices of `factor_each`, for its own loads."""
        return cast(Replicas, self._several).solve_each(loads)

    def worth(self) -> float:
        """Return how many right-hand sides cost as much as a factorisation, or 0 if there is none."""
        return (self._several or self._solver).worth()

    def close(self) -> None:
        """Destroy the solvers and the matrix."""
        self._drop_transpose()
        for solver in filter(None, (self._several, self._solver)):
            solver.close()
        self._signs.destroy()

    def _drop_transpose(self) -> None:
        if self._transposed is not None:
            self._transposed.close()
            self._transposed = None


class TriangularSystem:
    """A block lower triangular system, solved by substitution. Collective; call `close` last.

    The components at each node fall into `stages` equal runs. A block on the diagonal is factored anew only
    if it has changed.
    """

    symmetric = False

    def __init__(
        self, matrix: PETSc.Mat, prefix: str, options: Options, strategy: Strategy, stages: int
    ) -> None:
        self.matrix, (first, last) = matrix, matrix.getOwnershipRange()
        width = matrix.getBlockSize() // stages
        self._rows = list(
            np.arange(last - first).reshape(-1, stages, width).swapaxes(0, 1).reshape(stages, -1)
        )
        self._sets = [
            PETSc.IS().createBlock(
                width, ((first + rows[::width]) // width).astype(PETSc.IntType), matrix.comm
            )
            for rows in self._rows
        ]
        self._systems = [
            System(matrix.createSubMatrix(rows, rows), prefix, options, strategy) for rows in self._sets
        ]
        self._factored: dict[int, PETSc.Mat] = {}

    def factor(self) -> None:
        """Take up the matrix's present values, as `System.factor` does."""
        for stage, (rows, system) in enumerate(zip(self._sets, self._systems, strict=True)):
            block, before = self.matrix.createSubMatrix(rows, rows), self._factored.get(stage)
            if before is None or not block.equal(before):
                block.copy(system.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                system.factor()
            if before is not None:
                before.destroy()
            self._factored[stage] = block

    def solve(self, loads: np.ndarray, role: str, *, transposed: bool = False) -> np.ndarray:
        """Solve for each column, as `System.solve` does."""
        found, stages = np.zeros(loads.shape), list(zip(self._rows, self._systems, strict=True))
        for number, (rows, system) in enumerate(stages[::-1] if transposed else stages):
            rest = loads - multiply(self.matrix, found, transposed=transposed) if number else loads
            found[rows] = system.solve(rest[rows], role, transposed=transposed)
        return found

    def worth(self) -> float:
        """Return how many right-hand sides cost as much as a factorisation, or 0 if there is none."""
        return self._systems[0].worth()

    def close(self) -> None:
        """Destroy the solvers and the matrices."""
        for system in self._systems:
            system.close()
        for each in (*self._factored.values(), *self._sets, self.matrix):
            each.destroy()


def _is_symmetric(matrix: PETSc.Mat) -> bool:
    first, last = matrix.getOwnershipRange()
    probes = np.random.default_rng(first).standard_normal((last - first, 2))
    images = multiply(matrix, probes)
    gap = probes[:, 0] @ images[:, 1] - probes[:, 1] @ images[:, 0]
    gap, square = total(matrix.comm.tompi4py(), np.array([gap, np.sum(images**2)]))
    return bool(abs(gap) <= ROUNDING * np.sqrt(square))
