"""The tensors dA/dq_i of the diffusion equation on linear elements, in closed form.

They equal what `Sensitivity` assembles from the UFL form, in far less time. The operator is affine in q, so
they also give its change from one medium to the next by one sparse product. Every coefficient's tensor
is a scalar one, of stiffness or of mass, times a small matrix that couples the fields at a node. On a cell of
volume v with the hat functions h, in d dimensions,

    integral h_i grad h_j . grad h_k = v grad h_j . grad h_k / (d + 1),
    integral h_i h_j h_k = v m / ((d + 1) (d + 2) (d + 3)),

where m is 1, 2 or 6 as none, two or all of the indices are alike.
"""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sparse
from dolfinx import fem

from fem_dot.algebra.layout import incidence, local_size, pairs_of, unrolled
from fem_dot.geometry.graph import stiffnesses
from fem_dot.physics.diffusion import H1Block
from fem_dot.physics.protocol import Model

# The vertices' tensors are summed in so many runs. Each run saves memory, but clears a word for every pair.
RUNS = 16


def has_closed_form(model: Model, space: fem.FunctionSpace) -> bool:
    """Say whether this is the Galerkin problem of diffusion on linear elements."""
    return type(model).weak_form is H1Block.weak_form and space.ufl_element().embedded_superdegree == 1


class LinearTensors:
    """The scalar tensors over this rank's cells, by vertex i and then by pair (j, k). Not collective."""

    def __init__(self, model: H1Block, space: fem.FunctionSpace, nodal: fem.FunctionSpace) -> None:
        mesh, dim, size = space.mesh, space.mesh.topology.dim, local_size(nodal)
        self._model, self._nodes = model, np.zeros(size, np.int32)
        self._nodes[nodal.dofmap.list] = space.dofmap.list
        cells = nodal.dofmap.list[: mesh.topology.index_map(dim).size_local]
        around = incidence(cells, size).T.tocsr()
        pairs, integrals = _integrals(space, cells, size)
        counts = np.diff(pairs.indptr)
        filled = np.arange(counts.max(initial=1)) < counts[:, None]
        patches, lengths = np.zeros((2, *filled.shape), np.int32)
        patches[filled] = self._nodes[pairs.indices]
        self.patches = unrolled(patches, model.width)
        """The state's degrees of freedom around each vertex, padded."""

        whole = (dim + 2) * (dim + 3)
        shares = np.array([0, 0, 0, whole] if model.lumped else [1, 2, 0, 6]) / (whole * (dim + 1))
        firsts = np.arange(size, dtype=np.int32).repeat(counts)
        # A vertex pairs each neighbour with itself, and both ways with the vertex and across each face.
        most, end = 3 * pairs.nnz + dim * (dim - 1) * cells.size, 0
        self._mass, self._stiffness, self._places = (
            np.empty(most, kind) for kind in (float, float, np.int32)
        )
        for start in range(0, size, step := size // RUNS + 1):
            run = slice(start, start + step)
            sums = around[run] @ integrals
            sums.sort_indices()
            i = np.arange(size, dtype=np.int32)[run].repeat(np.diff(sums.indptr))
            j, k, new = firsts[sums.indices], pairs.indices[sums.indices], slice(end, end := end + sums.nnz)
            self._mass[new] = sums.data.imag * shares[(i == j).astype(np.int8) + (j == k) + (i == k)]
            self._stiffness[new], self._places[new] = sums.data.real, sums.indices
            rows = np.flatnonzero(np.diff(j, prepend=np.int32(-1)) | np.diff(i, prepend=np.int32(-1)))
            lengths[run][filled[run]] = np.diff(rows, append=len(j))
        del integrals
        for each in (self._mass, self._stiffness, self._places):
            each.resize(end, refcheck=False)
        # SciPy would otherwise widen the column indices to the type of the row pointers.
        starts = np.cumsum(np.pad(lengths.ravel(), (1, 0)), dtype=np.int32 if end < 2**31 else np.int64)
        self._pattern = self._nodes[pairs.indices][self._places], starts
        self._ends = self._nodes[firsts], self._nodes[pairs.indices]
        """The state's two nodes of each pair."""
        self._shape = (self.patches.size, local_size(space))

    def of(self, name: str) -> sparse.csr_array:
        """Return a coefficient's tensor, with a row for each entry of `patches`. All have one pattern."""
        scalars, coupling = self._parts(name)
        if np.array_equal(coupling, [[1]]):
            return sparse.csr_array((scalars, *self._pattern), self._shape)
        return sparse.bsr_array((scalars[:, None, None] * coupling, *self._pattern), self._shape).tocsr()

    def change(self, changes: Mapping[str, np.ndarray]) -> sparse.csr_array:
        """Return the change of the local matrix under these changes of the coefficients."""
        (count,), width, terms = self._ends[0].shape, self._model.width, []
        starts = self._pattern[1][:: self.patches.shape[1] // width]
        for name, change in changes.items():
            if len(changed := np.flatnonzero(change)):
                scalars, coupling = self._parts(name)
                tensors = sparse.csc_array((scalars, self._places, starts), (count, len(change)))
                few = 4 * len(changed) < len(change)
                terms.append((tensors[:, changed] @ change[changed] if few else tensors @ change, coupling))
        places = np.flatnonzero(sum((sums != 0 for sums, _ in terms), np.zeros(count, bool)))
        blocks = sum((sums[places, None, None] * each for sums, each in terms), np.zeros((1, width, width)))
        rows, columns = (width * ends[places, None, None] for ends in self._ends)
        entries = np.broadcast_arrays(blocks, rows + np.arange(width)[:, None], columns + np.arange(width))
        values, rows, columns = (each.ravel() for each in entries)
        return sparse.csr_array((values, (rows, columns)), (self._shape[1],) * 2)

    def _parts(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        diffusion, decay = self._model.couplings(name)
        return (self._stiffness, diffusion) if diffusion.any() else (self._mass, decay)


def _integrals(
    space: fem.FunctionSpace, cells: np.ndarray, size: int
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return the pairs of vertices, and in their columns each cell's stiffness plus i times its volume.

    As complex numbers, one sparse product sums both.
    """
    geometry, (count, corners), (pairs, places) = space.mesh.geometry, cells.shape, pairs_of(cells, size)
    values = np.empty((count, corners, corners), complex)
    for run, products, volumes in stiffnesses(geometry.x[:, : corners - 1], geometry.dofmaps[0][:count]):
        values[run] = (products / corners + 1j * volumes).T
    starts = np.arange(0, places.size + 1, corners**2, dtype=np.int32 if places.size < 2**31 else np.int64)
    return pairs, sparse.csr_array((values.ravel(), places.ravel(), starts), (count, pairs.nnz))
