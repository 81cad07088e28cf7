"""The tensors dA/dq_i of the diffusion equation on linear elements, in closed form.

They equal what `Sensitivity` assembles from the UFL form, in a third of the time. Every coefficient's tensor
is a scalar one, of stiffness or of mass, times a small matrix that couples the fields at a node. On a cell of
volume v with the hat functions h, in d dimensions,

    integral h_i grad h_j . grad h_k = v grad h_j . grad h_k / (d + 1),
    integral h_i h_j h_k = v m / ((d + 1) (d + 2) (d + 3)),

where m is 1, 2 or 6 as none, two or all of the indices are alike.
"""

import numpy as np
import scipy.sparse as sparse
from dolfinx import fem

from fem_dot.algebra.layout import local_size
from fem_dot.geometry.graph import scaled_gradients
from fem_dot.models.diffusion import H1Block
from fem_dot.models.protocol import Model

# Rows that are summed at a time, which bounds the temporary arrays.
ROWS = 2**16


def has_closed_form(model: Model, space: fem.FunctionSpace) -> bool:
    """Say whether this is the Galerkin problem of diffusion on linear elements."""
    return type(model).weak_form is H1Block.weak_form and space.ufl_element().embedded_superdegree == 1


class LinearTensors:
    """This holds the scalar tensors over this rank's cells. Nothing here communicates.

    `patches` holds the state's nodes around each vertex, and `places` the row of each (cell, vertex, node).
    """

    def __init__(
        self,
        model: H1Block,
        space: fem.FunctionSpace,
        nodal: fem.FunctionSpace,
        patches: np.ndarray,
        places: np.ndarray,
    ) -> None:
        self._model, dim = model, space.mesh.topology.dim
        sums = _sums(space, places, patches.size)
        own = np.zeros(len(patches), np.int32)
        own[nodal.dofmap.list] = space.dofmap.list
        lengths = np.diff(sums.indptr)
        i, j, k = (
            np.repeat(own, lengths.reshape(patches.shape).sum(axis=1)),
            np.repeat(patches, lengths),
            sums.indices,
        )
        pairs = (i == j).astype(np.int8) + (j == k) + (i == k)
        shares = [0, 0, 0, 1] if model.lumped else np.array([1, 2, 0, 6]) / ((dim + 2) * (dim + 3))
        self._mass = sums.data.real * (np.asarray(shares) / (dim + 1))[pairs]
        self._stiffness, self._pattern = sums.data.imag.copy(), (sums.indices, sums.indptr)
        self._shape = (patches.size * model.width, local_size(space))

    def of(self, name: str) -> sparse.csr_array:
        """Return the tensor of a coefficient. Those of all coefficients have the same pattern."""
        diffusion, decay = self._model.couplings(name)
        scalars, coupling = (self._stiffness, diffusion) if diffusion.any() else (self._mass, decay)
        if np.array_equal(coupling, [[1]]):
            return sparse.csr_array((scalars, *self._pattern), self._shape)
        return sparse.bsr_array((scalars[:, None, None] * coupling, *self._pattern), self._shape).tocsr()


def _sums(space: fem.FunctionSpace, places: np.ndarray, rows: int) -> sparse.csr_array:
    """Return the sums of volume + i stiffness, over the cells that hold each three nodes.

    One complex product serves both, and keeps them on one pattern.
    """
    mesh, dim = space.mesh, space.mesh.topology.dim
    count, corners = mesh.topology.index_map(dim).size_local, dim + 1
    normals, determinants = scaled_gradients(mesh.geometry.x.T[:dim, mesh.geometry.dofmaps[0][:count].T])
    volumes = np.abs(determinants) / (2 if dim == 2 else 6)
    entries = np.empty((count, corners, corners), complex)
    entries.real = volumes[:, None, None]
    normals *= np.sqrt(volumes / determinants**2 / corners)
    np.einsum("jac,kac->cjk", normals, normals, out=entries.imag)
    del normals
    starts = np.arange(0, entries.size + 1, corners, dtype=np.int32)
    nodes = np.repeat(space.dofmap.list[:count], corners, axis=0).ravel()
    cells = sparse.csr_array((entries.ravel(), nodes, starts), (count * corners, local_size(space)))
    places = places[:count].reshape(count, corners, corners).swapaxes(1, 2).ravel()
    spread = sparse.csc_array(
        (np.ones(len(places), np.int8), places, starts), (rows, count * corners)
    ).tocsr()
    return sparse.vstack([spread[start : start + ROWS] @ cells for start in range(0, rows + 1, ROWS)], "csr")
