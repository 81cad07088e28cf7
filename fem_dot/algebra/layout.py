"""Distributed vectors are NumPy arrays with a row for each local degree of freedom, owned ones first."""

from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
import ufl
from dolfinx import fem
from petsc4py import PETSc


def cell_dofs(space: fem.FunctionSpace, cells: np.ndarray | slice) -> np.ndarray:
    """Return the local degrees of freedom of the cells, with blocks unrolled."""
    return unrolled(space.dofmap.list[cells], space.dofmap.bs)


def unrolled(blocks: np.ndarray, size: int) -> np.ndarray:
    """Return a table of blocks, each of `size` degrees of freedom, as a table of those."""
    return (blocks[:, :, None] * size + np.arange(size, dtype=np.int32)).reshape(-1, blocks.shape[1] * size)


def incidence(table: np.ndarray, size: int) -> sparse.csr_array:
    """Return a matrix with a row for each row of a table, and ones in the columns that it names."""
    starts = np.arange(0, table.size + 1, table.shape[1], dtype=np.int32)
    return sparse.csr_array((np.ones(table.size, np.int32), table.ravel(), starts), (len(table), size))


def pairs_of(cells: np.ndarray, size: int) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the sorted pattern of a matrix on these cells' nodes, and each cell's places in it."""
    members, (count, corners) = incidence(cells, size), cells.shape
    pairs, places = (members.T.tocsr() @ members).sorted_indices(), np.empty((count, corners**2), np.int32)
    pairs.data[:] = np.arange(pairs.nnz)
    for number, (j, k) in enumerate(np.ndindex(corners, corners) if count else ()):
        places[:, number] = pairs[cells[:, j], cells[:, k]]
    return pairs, places


def local_size(space: fem.FunctionSpace) -> int:
    """Return the number of owned and ghost degrees of freedom."""
    layout = space.dofmap.index_map
    return (layout.size_local + layout.num_ghosts) * space.dofmap.index_map_bs


class _Rows(NamedTuple):
    """Local rows in the order of the ranks that they go to or come from, and how many each rank has."""

    rows: np.ndarray
    counts: np.ndarray

    @staticmethod
    def of(parts: list[np.ndarray]) -> "_Rows":
        return _Rows(np.concatenate(parts), np.array([len(each) for each in parts]))


class Layout:
    """The distribution of a function space over the ranks. Its methods are collective."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.comm = space.mesh.comm
        self._map, self._block = space.dofmap.index_map, space.dofmap.index_map_bs
        self.owned = self._map.size_local * self._block
        self.size = local_size(space)
        self.global_size = self._map.size_global * self._block
        nodes = np.concatenate([np.arange(*self._map.local_range), self._map.ghosts])
        self.global_indices = (nodes[:, None] * self._block + np.arange(self._block)).ravel()

    def extended(self, owned: np.ndarray) -> np.ndarray:
        """Return the owned rows followed by their ghosts, which is a forward scatter."""
        if self.comm.size == 1:
            return owned
        ghosts, shared = self._halo
        rows = np.empty((self.size, *owned.shape[1:]))
        rows[: self.owned] = owned
        rows[ghosts.rows] = self._swapped(rows, shared, ghosts)
        return rows

    def summed(self, local: np.ndarray) -> np.ndarray:
        """Return the owned rows with other ranks' ghosts added: a reverse scatter. It overwrites `local`."""
        if self.comm.size == 1:
            return local
        ghosts, shared = self._halo
        np.add.at(local, shared.rows, self._swapped(local, ghosts, shared))
        return local[: self.owned]

    @cached_property
    def _halo(self) -> tuple[_Rows, _Rows]:
        """The ghost rows by their owners, and the owned rows by the ranks that hold them as ghosts."""
        owners = np.repeat(self._map.owners, self._block)
        ghosts = [self.owned + np.flatnonzero(owners == rank) for rank in range(self.comm.size)]
        wanted = self.comm.alltoall([self.global_indices[each] for each in ghosts])
        return _Rows.of(ghosts), _Rows.of([each - self._map.local_range[0] * self._block for each in wanted])

    def _swapped(self, array: np.ndarray, sent: _Rows, received: _Rows) -> np.ndarray:
        """Send some rows of any width, and return those that arrive. DOLFINx would plan each width anew."""
        width, arrived = prod(array.shape[1:]), np.empty((len(received.rows), *array.shape[1:]), array.dtype)
        self.comm.Alltoallv(
            [np.ascontiguousarray(array[sent.rows]), width * sent.counts], [arrived, width * received.counts]
        )
        return arrived

    def matrix(self, local: sparse.sparray, fields: int = 1) -> PETSc.Mat:
        """Return the sum over ranks of local matrices, with `fields` consecutive unknowns for each dof."""
        entries = sparse.coo_array(local)
        numbers = (self.global_indices[:, None] * fields + np.arange(fields)).ravel().astype(PETSc.IntType)
        size = (self.owned * fields, self.global_size * fields)
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes((size, size))
        matrix.setType("aij")
        matrix.setPreallocationCOO(numbers[entries.row], numbers[entries.col])
        matrix.setValuesCOO(entries.data)
        return matrix

    def gram(self, functionals: sparse.sparray) -> PETSc.Mat:
        """Return the Gram matrix C^T C, where each row of C is the sum over ranks of a local functional."""
        entries = sparse.coo_array(functionals)
        rows = PETSc.Mat().create(self.comm)
        rows.setSizes(((PETSc.DECIDE, entries.shape[0]), (self.owned, self.global_size)))
        rows.setType("aij")
        rows.setPreallocationCOO(
            entries.row.astype(PETSc.IntType), self.global_indices[entries.col].astype(PETSc.IntType)
        )
        rows.setValuesCOO(entries.data)
        product = rows.transposeMatMult(rows)
        rows.destroy()
        return product


def local_matrix(form: ufl.Form | fem.Form) -> sparse.csr_array:
    """Assemble a bilinear form over this rank's cells alone, on owned and ghost dofs. Collective."""
    compiled = form if isinstance(form, fem.Form) else fem.form(form)
    rows, columns = compiled.function_spaces
    # Ghost columns that other ranks add to the pattern hold nothing here.
    matrix = sparse.csr_array(fem.assemble_matrix(compiled).to_scipy(ghosted=True), copy=True)
    return matrix[: local_size(rows), : local_size(columns)]


def local_vector(form: ufl.Form | fem.Form) -> np.ndarray:
    """Assemble a linear form over this rank's cells alone. Collective."""
    return fem.assemble_vector(form if isinstance(form, fem.Form) else fem.form(form)).array.copy()
