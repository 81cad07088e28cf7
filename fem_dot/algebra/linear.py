"""Solve A X = B for many right-hand sides with one PETSc KSP."""

from collections.abc import Callable, Mapping

import numpy as np
import scipy.sparse as sparse
from petsc4py import PETSc

from fem_dot.errors import NumericalError
from fem_dot.runtime.parallel import total

type Options = Mapping[str, str | float | None]

DIRECT: Options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
# Far detectors read a millionth of the field at the source, and must still be accurate.
MULTIGRID: Options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-11, "ksp_max_it": 500}
# MUMPS takes sparse loads from one rank, so they may have no more than this many entries on any mesh.
SPARSE_ENTRIES = 2**19
# Factors are costly if they take as many operations as this many right-hand sides. Shortcuts then pay.
COSTLY = 50


def multiply(matrix: PETSc.Mat, columns: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    """Return the product of a square matrix with each column, whose rows are this rank's. Collective."""
    given, image = matrix.createVecs()
    product = np.empty(columns.shape)
    for k in range(columns.shape[1]):
        given.array[:] = columns[:, k]
        (matrix.multTranspose if transposed else matrix.mult)(given, image)
        product[:, k] = image.array_r
    given.destroy()
    image.destroy()
    return product


class LinearSolver:
    """A KSP with a prefix. `options` are defaults, which PETSc's database (PETSC_OPTIONS) overrides.

    Every method is collective. PETSc objects must be destroyed on all ranks together, so call `close`.
    """

    def __init__(self, matrix: PETSc.Mat, prefix: str, options: Options) -> None:
        self.matrix, self._options = matrix, options
        self._database = PETSc.Options(prefix)
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(prefix)
        self._configured = False

    def factor(self, *, symmetric: bool = False, definite: bool = False) -> None:
        """Take up the matrix's present values, with what is known of them. The symbolic factors are kept."""
        for option, known in (PETSc.Mat.Option.SPD, definite), (PETSc.Mat.Option.SYMMETRIC, symmetric):
            if known:
                self.matrix.setOption(option, True)
        self.ksp.setOperators(self.matrix)
        self.ksp.pc.setReusePreconditioner(False)
        # MUMPS and GAMG read their options as late as the set-up.
        added = [key for key in self._options if not self._database.hasName(key)]
        for key in added:
            self._database[key] = self._options[key]
        try:
            if not self._configured:
                self.ksp.setFromOptions()
                self._configured = True
            self.ksp.setUp()
            # The factors stay those of these values, whatever becomes of the matrix.
            self.ksp.pc.setReusePreconditioner(True)
        except PETSc.Error as error:
            cause = str(error).splitlines()[-1].removeprefix("[0] ")
            raise NumericalError(f"PETSc could not set up the solver {self._name()}: {cause}") from None
        finally:
            for key in added:
                del self._database[key]

    def solve(self, loads: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """Solve for each column of `loads`, whose rows are this rank's. Krylov methods start from `guess`."""
        found = np.zeros(loads.shape, order="F")
        if not loads.shape[1] or (self.worth() > COSTLY and self._solve_sparse(loads, found)):
            return np.ascontiguousarray(found)
        given = np.asfortranarray(loads, float)
        if self.ksp.getType() == "preonly":
            self._run(self.ksp.matSolve, [self._block(given), self._block(found)])
        else:
            self.ksp.setInitialGuessNonzero(guess is not None)
            found[:] = 0 if guess is None else guess
            sizes = self.matrix.getSizes()[0]
            # One at a time, since a block solve reports only its last column's convergence.
            for pair in zip(given.T, found.T, strict=True):
                vectors = [PETSc.Vec().createWithArray(a, sizes, comm=self.matrix.comm) for a in pair]
                self._run(self.ksp.solve, vectors)
        return np.ascontiguousarray(found)

    def _solve_sparse(self, loads: np.ndarray, found: np.ndarray) -> bool:
        """Solve if the loads are sparse, and say so. MUMPS skips the eliminations that meet only zeros."""
        comm, count, size = self.matrix.comm.tompi4py(), loads.shape[1], self.matrix.getSize()[0]
        loaded = np.flatnonzero(loads.any(axis=1))
        if 2 * total(comm, len(loaded)) > size or self.ksp.pc.getFailedReason():
            return False
        part = sparse.csr_array(loads[loaded].T)
        if not (entries := total(comm, np.diff(part.indptr))).all() or entries.sum() > SPARSE_ENTRIES:
            return False
        rows = self.matrix.getOwnershipRange()[0] + loaded[part.indices]
        parts = comm.gather(sparse.csr_array((part.data, rows, part.indptr), (count, size)))
        whole = sum(parts[1:], parts[0]) if parts else sparse.csr_array((0, 0))
        starts, columns = (each.astype(PETSc.IntType) for each in (whole.indptr, whole.indices))
        sizes = tuple(zip(whole.shape, (count, size), strict=True))
        transposed = PETSc.Mat().createAIJ(sizes, csr=(starts, columns, whole.data), comm=self.matrix.comm)
        blocks = [PETSc.Mat().createTranspose(transposed), self._block(found)]
        transposed.destroy()
        self._run(self.ksp.pc.getFactorMatrix().matSolve, blocks)
        return True

    def worth(self) -> float:
        """Return how many right-hand sides cost as many operations as the factorisation, or 0 if unknown."""
        if self.ksp.getType() != "preonly" or self.ksp.pc.getFactorSolverType() != "mumps":
            return 0.0
        factors = self.ksp.pc.getFactorMatrix()
        # MUMPS counts the entries of its factors in millions if it gives a negative number.
        operations, entries = factors.getMumpsRinfog(3), factors.getMumpsInfog(29)
        return operations / max(4 * entries, -4e6 * entries, 1)

    def close(self) -> None:
        self.ksp.destroy()
        self.matrix.destroy()

    def _block(self, columns: np.ndarray) -> PETSc.Mat:
        """Return a dense matrix on the memory of these columns, whose rows are this rank's."""
        sizes = (self.matrix.getSizes()[0], (PETSc.DECIDE, columns.shape[1]))
        return PETSc.Mat().createDense(sizes, array=columns, comm=self.matrix.comm)

    def _run(self, solve: Callable[..., None], arguments: list[PETSc.Object]) -> None:
        try:
            solve(*arguments)
        finally:
            for argument in arguments:
                argument.destroy()
        reason = self.ksp.getConvergedReason()
        if reason < 0 or self.ksp.pc.getFailedReason():
            names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
            cause = names[reason] if reason < 0 else "DIVERGED_PC_FAILED"
            raise NumericalError(
                f"the linear solver {self._name()} failed with {cause} "
                f"after {self.ksp.getIterationNumber()} iterations"
            )

    def _name(self) -> str:
        return f"{self.ksp.getOptionsPrefix()}({self.ksp.getType()}, {self.ksp.pc.getType()})"
