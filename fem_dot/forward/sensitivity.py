"""The adjoint method gives the derivative of every source-detector reading by every nodal coefficient.

The derivative of z.A(q)u by the value q_i is z.T_i u, where T_i = dA/dq_i couples only the few
degrees of freedom around vertex i. All T_i are assembled at once, as one sparse matrix with a row for each
vertex and degree of freedom near it. A Jacobian is then one sparse product and a batch of small dense ones,
where assembling it source by source would visit every cell once for each source.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce

import basix.ufl
import numpy as np
import scipy.sparse as sparse
import ufl
from dolfinx import fem, la

from fem_dot.algebra.layout import cell_dofs, incidence, local_matrix, local_size
from fem_dot.forward.equation import Equation
from fem_dot.forward.quadrature import pinned
from fem_dot.physics.protocol import Expr
from fem_dot.runtime.dolfinx_private import serial_matrix, serial_space

# Entries in a block of the Jacobian: enough for efficient products, few enough to stay in cache.
BLOCK_ENTRIES = 2**19


class Sensitivity:
    """The tensors T_i = dA/dq_i for P1 coefficients, over this rank's cells. Collective."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._nodal = next(iter(equation.q.values())).function_space
        space, self._linear = equation.space, equation.linear_tensors()
        if self._linear is not None:
            self._patches = self._linear.patches
        else:
            dofs = cell_dofs(space, slice(None))
            self._patches, rows = _patches(self._nodal, dofs, local_size(space))
            self._tests = _local_space(space, space.mesh.topology.dim + 1, rows, self._patches.size)
            self._trials = _local_space(space, 1, dofs, local_size(space))
            whole = ufl.TrialFunction(self._trials)
            self._trial = whole if space.ufl_element().is_mixed else ufl.split(whole)[0]
        self._forms: dict[str, tuple[fem.Form, bool, fem.Form | None]] = {}
        self._tensors: dict[str, sparse.csr_array] = {}
        self._load_terms: dict[str, list[sparse.csr_array]] = {}

    def update(self, values: Mapping[str, np.ndarray], names: Sequence[str]) -> None:
        """Prepare the derivatives by `names` at `values`. If A is affine in q, T is assembled only once."""
        if self._linear is not None:
            self._tensors |= {name: self._linear.of(name) for name in names if name not in self._tensors}
            return
        equation, sources = self._equation, self._equation.sources
        matrix = None
        for name in names:
            if name not in self._forms:
                self._forms[name] = self._compile(name)
            form, varies, load = self._forms[name]
            if varies or load is not None:
                equation.update(values)
            if varies or name not in self._tensors:
                matrix = matrix or self._empty_matrix()
                matrix.data[:] = 0
                fem.assemble_matrix(matrix, form)  # type: ignore[arg-type]
                shape = len(self._indptr) - 1, equation.layout.size
                self._tensors[name] = sparse.csr_array(
                    (matrix.data.copy(), self._indices, self._indptr), shape
                )
            if load is not None:
                self._load_terms[name] = []
                for experiment in range(sources.count):
                    sources.select(experiment)
                    self._load_terms[name].append(sparse.csr_array(local_matrix(load).T))

    def around(self, nodes: np.ndarray) -> np.ndarray:
        """Return the state's local degrees of freedom that the derivatives by these nodes depend on."""
        return np.flatnonzero(np.bincount(self._patches[nodes].ravel()))

    def blocks(
        self,
        states: np.ndarray,
        adjoints: np.ndarray,
        chain: Mapping[str, np.ndarray],
        nodes: np.ndarray | None = None,
        operators: int = 1,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield local nodes and the derivatives there, with shape (nodes, operators x sources x detectors).

        `nodes` ascend. `chain` holds each model coefficient's derivative by the unknown. Operators that share
        it and the tensors may have their states side by side, and so their adjoints. The derivatives have the
        precision of the states. Not collective.
        """
        count, width = self._patches.shape
        pairs = states.shape[1] * adjoints.shape[1] // operators
        step = max(BLOCK_ENTRIES // pairs, 256)
        chosen = np.arange(count) if nodes is None else nodes
        for start in range(0, len(chosen), step):
            part = chosen[start : start + step]
            terms = [
                (_rows(self._tensors[name], part, width), -factor[part]) for name, factor in chain.items()
            ]
            rows, lengths = terms[0][0], np.diff(terms[0][0].indptr[::width])
            rows.data = reduce(np.add, (np.repeat(factor, lengths) * term.data for term, factor in terms))
            rows.data = rows.data.astype(states.dtype, copy=False)
            moved = (rows @ states).reshape(shape := (len(part), width, operators, -1))
            near = adjoints.take(self._patches[part], axis=0).reshape(shape)
            block = moved.transpose(0, 2, 3, 1) @ near.swapaxes(1, 2)
            for name in chain.keys() & self._load_terms.keys():
                for experiment, term in enumerate(self._load_terms[name]):
                    block[:, 0, experiment] += chain[name][part, None] * (term[part] @ adjoints)
            yield part, block.reshape(len(part), pairs)

    def loads(self, states: np.ndarray, changes: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return df - dA u for these changes of the model's coefficients, as local loads. Not collective."""
        if self._linear is not None:
            return -(self._linear.change(changes) @ states)
        loads, places = np.zeros_like(states), self._patches.ravel()
        for name, change in changes.items():
            weights = np.repeat(change, self._patches.shape[1]), places, np.arange(len(places) + 1)
            loads -= (
                sparse.csr_array(weights, (len(places), len(states))).T.tocsr() @ self._tensors[name] @ states
            )
            for experiment, term in enumerate(self._load_terms.get(name, ())):
                loads[:, experiment] += change @ term
        return loads

    def gradients(
        self, states: np.ndarray, adjoints: np.ndarray, names: Iterable[str]
    ) -> dict[str, np.ndarray]:
        """Return the sum over experiments of z.(df - dA u), by each local node's value. Not collective."""
        count, width = self._patches.shape
        gradients = {name: np.zeros(count) for name in names}
        for name, gradient in gradients.items():
            for start in range(0, count, step := max(BLOCK_ENTRIES // (width * states.shape[1]), 1)):
                part = np.arange(start, min(start + step, count))
                moved = (_rows(self._tensors[name], part, width) @ states).reshape(len(part), width, -1)
                gradient[part] = -np.einsum("nws,nws->n", moved, adjoints[self._patches[part]])
            for experiment, term in enumerate(self._load_terms.get(name, ())):
                gradient += term @ adjoints[:, experiment]
        return gradients

    def _compile(self, name: str) -> tuple[fem.Form, bool, fem.Form | None]:
        """Return the form of T, whether it depends on q, and the form of the load's derivative."""
        equation, terms = self._equation, []
        q, trial, direction = equation.q[name], self._trial, ufl.Coefficient(self._nodal)
        hats = _barycentric(equation.space.mesh.ufl_domain())
        for hat, test in zip(hats, ufl.TestFunctions(self._tests), strict=True):
            operator = ufl.lhs(equation.model.weak_form(trial, test, equation.q, equation.sources.expression))
            operator = pinned(operator, equation.degrees)
            terms.append(ufl.replace(_expanded(ufl.derivative(operator, q, direction)), {direction: hat}))
        tensor, load = sum(terms[1:], terms[0]), None
        if q in equation.load.coefficients():
            load = fem.form(ufl.derivative(equation.load, q, ufl.TrialFunction(self._nodal)))
        return fem.form(tensor), not set(equation.q.values()).isdisjoint(tensor.coefficients()), load

    def _empty_matrix(self) -> la.MatrixCSR:
        # Any integral over the cells gives a pattern that holds every coefficient's tensor.
        coupling = ufl.inner(self._trial, ufl.TestFunctions(self._tests)[0]) * ufl.dx(degree=0)
        matrix = serial_matrix(fem.form(coupling), self._tests, self._trials)
        self._indptr, self._indices = matrix.indptr, matrix.indices.copy()
        # SciPy would otherwise widen the column indices to the type of the row pointers.
        self._indptr = self._indptr.astype(np.int32 if self._indptr[-1] < 2**31 else np.int64)
        return matrix


def _rows(tensor: sparse.csr_array, nodes: np.ndarray, width: int) -> sparse.csr_array:
    """Return the `width` rows of each of these ascending nodes. A run of nodes shares the tensor's arrays."""
    if nodes[-1] - nodes[0] >= len(nodes):
        return tensor[(nodes[:, None] * width + np.arange(width)).ravel()]
    starts = tensor.indptr[nodes[0] * width : (nodes[-1] + 1) * width + 1]
    rows, run = sparse.csr_array((len(starts) - 1, tensor.shape[1])), slice(starts[0], starts[-1])
    rows.data, rows.indices, rows.indptr = tensor.data[run], tensor.indices[run], starts - starts[0]
    return rows


def _expanded(form: ufl.Form) -> ufl.Form:
    return ufl.algorithms.expand_derivatives(form)


def _barycentric(domain: Expr) -> list[Expr]:
    """Return the barycentric coordinates of a cell, which are its P1 basis functions."""
    origin = ufl.geometry.CellVertices(domain)[0, :]
    reference = list(ufl.JacobianInverse(domain) * (ufl.SpatialCoordinate(domain) - origin))
    return [1 - sum(reference), *reference]


def _patches(nodal: fem.FunctionSpace, dofs: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the state's dofs around each vertex, padded, and each (cell, vertex, dof)'s place in them."""
    vertices = nodal.dofmap.list
    near = incidence(vertices, local_size(nodal)).T.tocsr() @ incidence(dofs, size)
    counts = np.diff(near.indptr)
    patches = np.zeros((len(counts), counts.max(initial=1)), np.int32)
    filled = np.arange(patches.shape[1]) < counts[:, None]
    patches[filled] = near.indices
    near.data[:] = np.flatnonzero(filled)
    rows, columns = np.broadcast_arrays(vertices[:, :, None], dofs[:, None, :])
    places = near[rows.ravel(), columns.ravel()] if len(dofs) else np.zeros(0, np.int32)
    return patches, places.reshape(len(dofs), vertices.shape[1] * dofs.shape[1])


def _local_space(space: fem.FunctionSpace, copies: int, rows: np.ndarray, size: int) -> fem.FunctionSpace:
    """Return a space of copies of the state's element, numbered by `rows` on this rank alone."""
    # `ufl.split` cannot reach into a mixed element that is the only part of another.
    element = space.ufl_element()
    if copies > 1 or not element.is_mixed:
        element = basix.ufl.mixed_element([element] * copies)
    return serial_space(space.mesh, element, rows, size)
