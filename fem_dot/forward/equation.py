"""The u-step solves a model's forward problem A(q) u = f, for all experiments on one factorisation."""

from collections.abc import Mapping, Sequence
from itertools import batched
from typing import cast

import numpy as np
import scipy.sparse as sparse
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_dot.algebra.layout import Layout, local_matrix, local_vector
from fem_dot.algebra.linear import LinearSolver, Options, multiply
from fem_dot.algebra.systems import Strategy, System, TriangularSystem
from fem_dot.forward.linear_tensors import LinearTensors, has_closed_form
from fem_dot.forward.quadrature import pinned, quadrature_degrees
from fem_dot.physics.diffusion import H1Block
from fem_dot.physics.protocol import Model
from fem_dot.physics.sources import Sources
from fem_dot.runtime.dolfinx_private import assemble_matrix, create_matrix
from fem_dot.runtime.parallel import largest, total
from fem_dot.runtime.resources import is_dealt

PREFIX = "fem_dot_u_"
# A degree of freedom is on a constrained trace if its boundary mass is more than rounding.
ON_TRACE = 1e-12


class Equation:
    """The assembly and solution of `model.weak_form`. Its methods are collective; call `close` last.

    `penalty` holds local functionals C, and C^T C is added to the operator, as the data term of ADI's
    u-step. Without one, a floating model is grounded: any net load leaves evenly through the boundary, over
    which the solution has a mean of zero.
    """

    def __init__(
        self,
        model: Model,
        space: fem.FunctionSpace,
        coefficient_space: fem.FunctionSpace,
        sources: Sources,
        *,
        iterative: bool = False,
        options: Options | None = None,
        penalty: sparse.sparray | None = None,
    ) -> None:
        self.model, self.space, self.sources, self.layout = model, space, sources, Layout(space)
        self.q = {name: fem.Function(coefficient_space, name=name) for name in model.coefficients}
        form = model.weak_form(ufl.TrialFunction(space), ufl.TestFunction(space), self.q, sources.expression)
        operator, load = ufl.lhs(form), ufl.rhs(form)
        self.degrees = quadrature_degrees(operator)
        self.operator = pinned(operator, self.degrees)
        self._operator = fem.form(self.operator)
        self.load = pinned(load, quadrature_degrees(load))
        self._load = None if self.load.empty() else fem.form(self.load)
        self.load_varies = not set(self.q.values()).isdisjoint(self.load.coefficients())
        self._loads: np.ndarray | None = None
        self._constrained, self._lifts = self._boundary_values()
        self._ground = self._grounded() if model.floating and penalty is None else None
        direct: Strategy = "replicated" if is_dealt(self.layout.comm, self.layout.global_size) else "direct"
        self._strategy: Strategy = "multigrid" if iterative else direct
        self._options = options or {}
        self._assembled = create_matrix(self._operator)
        self._tensors: LinearTensors | None = None
        self._base: dict[str, np.ndarray] = {}
        self._surroundings = np.zeros(0)
        self._penalty = None if penalty is None else self.layout.gram(penalty)
        self._solver: System | TriangularSystem | None = None
        self._held: Sequence[Mapping[str, np.ndarray]] = ()
        """The coefficients of the operators that are factored."""

    def update(self, values: Mapping[str, np.ndarray]) -> None:
        """Factor the operator for these coefficients, unless they are the object it was last given."""
        if len(self._held) == 1 and values is self._held[0]:
            return
        self._held = ()
        matrix = self._assemble(values)
        self._lifted = None if self._lifts is None else multiply(matrix, self._lifts)
        if self._lifts is not None or self._ground is not None:
            matrix.zeroRowsColumns(self.layout.global_indices[self._constrained].astype(PETSc.IntType))
        self._system().factor()
        self._held = [values]
        if self.load_varies:
            self._loads = None

    def sweep(
        self,
        operators: Sequence[Mapping[str, np.ndarray]],
        functionals: sparse.sparray | None = None,
        *,
        hold: bool = False,
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return the states of several operators, and their adjoints if there are `functionals`.

        Where each rank factors a whole matrix, they take different ones. With `hold`, all stay factored.
        """
        states, adjoints, size = list[np.ndarray](), list[np.ndarray](), self.layout.comm.size
        plain = isinstance(self.model, H1Block) and self.model.stages == 1 and not self.model.floating
        if len(operators) > 1 and plain and (hold or self._strategy == "replicated"):
            for batch in batched(operators, len(operators) if hold else size):
                self._held, values = (), [self._assemble(each).getValuesCSR()[2] for each in batch]
                (system := cast(System, self._solver)).factor_each(values)
                self._held = batch if hold else ()
                states += map(self.layout.extended, system.solve_each([self._owned_loads()] * len(batch)))
                if functionals is not None:
                    loads = self.layout.summed(functionals.T.toarray())
                    adjoints += map(self.layout.extended, system.solve_each([loads] * len(batch)))
            return states, adjoints
        for each in operators:
            self.update(each)
            states.append(self.states())
            adjoints += [] if functionals is None else [self.adjoints(functionals)]
        return states, adjoints

    @property
    def symmetric(self) -> bool:
        """Whether the operator is its own adjoint."""
        return self._system().symmetric

    def diagonal(self) -> np.ndarray:
        """Return the diagonal of the operator that was factored last, with ghosts."""
        vector = self._system().matrix.getDiagonal()
        diagonal = self.layout.extended(vector.array.copy())
        vector.destroy()
        return diagonal

    def worth(self) -> float:
        """Return how many right-hand sides cost as much as new factors; 0 if the old ones are of no use."""
        reusable = self._solver is not None and self._lifts is None and not self.load_varies
        return self._system().worth() if reusable else 0.0

    def holds(self, operators: Sequence[Mapping[str, np.ndarray]]) -> bool:
        """Say whether the factors are still those of these very coefficients, and of the same instrument."""
        return list(map(id, operators)) == list(map(id, self._held)) and not self._has_moved()

    def changes(self, operators: Sequence[Mapping[str, np.ndarray]]) -> list[sparse.csr_array]:
        """Return the local matrix by which each of these operators differs from the one that is held."""
        pairs, tensors = zip(operators, self._held, strict=True), self.linear_tensors()
        if tensors is None:
            return [self._local_matrix(values) - self._local_matrix(held) for values, held in pairs]
        return [
            tensors.change({name: values[name] - held[name] for name in self.q}) for values, held in pairs
        ]

    def held_responses(self, loads: Sequence[np.ndarray], *, transposed: bool = False) -> list[np.ndarray]:
        """Do as `responses` does under each operator that is held, with loads of its own."""
        if len(loads) == 1:
            return [self.layout.extended(self._solve(loads[0], "responses", transposed=transposed))]
        return [self.layout.extended(each) for each in cast(System, self._solver).solve_each(loads)]

    def linear_tensors(self) -> LinearTensors | None:
        """Return the operator's derivatives if they have a closed form. They then assemble its changes."""
        if self._tensors is None and has_closed_form(self.model, self.space):
            nodal = next(iter(self.q.values())).function_space
            self._tensors = LinearTensors(cast(H1Block, self.model), self.space, nodal)
        return self._tensors

    def states(self, extra: np.ndarray | None = None) -> np.ndarray:
        """Solve A u = f + `extra`, a local load. Return a column for each experiment, with ghosts."""
        loads = self._owned_loads() if extra is None else self._owned_loads() + self.layout.summed(extra)
        if self._lifts is None:
            return self.layout.extended(self._solve(loads, "states"))
        return self.layout.extended(self._solve(loads - self._lifted, "states") + self._lifts)

    def adjoints(self, functionals: sparse.sparray) -> np.ndarray:
        """Solve A^T z = c for each row c of local functionals. Return a column for each, with ghosts."""
        loads = self.layout.summed(functionals.T.toarray())
        return self.layout.extended(self._solve(loads, "adjoints", transposed=True))

    def responses(self, loads: np.ndarray) -> np.ndarray:
        """Solve A v = b for each column b of owned loads, with no source. Return the columns with ghosts."""
        return self.layout.extended(self._solve(loads, "responses"))

    def release(self) -> None:
        """Free the factors. The next `update` analyses the matrix again."""
        if self._solver is not None:
            self._solver.close()
        self._solver, self._held = None, ()

    def close(self) -> None:
        self.release()
        for matrix in (self._assembled, self._penalty):
            if matrix is not None:
                matrix.destroy()

    def _assemble(self, values: Mapping[str, np.ndarray]) -> PETSc.Mat:
        """Put the operator into the solver's matrix, as a change of the last one assembled if possible."""
        self._set(values)
        if (tensors := self._tensors) is None or self._has_moved():
            self._base = {name: np.array(values[name]) for name in self.q}
            self._surroundings, tensors = self._all_but_q(), None
            self._assembled.zeroEntries()
            assemble_matrix(self._assembled, self._operator)
            self._assembled.assemble()
        self._solver = self._solver or self._create_solver()
        matrix, structures = self._solver.matrix, PETSc.Mat.Structure
        if self._penalty is None:
            self._assembled.copy(matrix, structures.SAME_NONZERO_PATTERN)
        else:
            matrix.zeroEntries()
            for term in (self._assembled, self._penalty):
                matrix.axpy(1.0, term, structures.SUBSET_NONZERO_PATTERN)
        if tensors is not None:
            change = tensors.change({name: values[name] - base for name, base in self._base.items()})
            pattern = (each.astype(PETSc.IntType) for each in (change.indptr, change.indices))
            matrix.setValuesLocalCSR(*pattern, change.data, addv=True)
            matrix.assemble()
        return matrix

    def _set(self, values: Mapping[str, np.ndarray]) -> None:
        for name, function in self.q.items():
            function.x.array[:] = values[name]

    def _local_matrix(self, values: Mapping[str, np.ndarray]) -> sparse.csr_array:
        self._set(values)
        return local_matrix(self._operator)

    def _system(self) -> System | TriangularSystem:
        assert self._solver is not None, "update comes first"
        return self._solver

    def _has_moved(self) -> bool:
        """Say whether anything but the coefficients has changed since the form was last assembled."""
        return bool(total(self.layout.comm, 1 - np.array_equal(self._all_but_q(), self._surroundings)))

    def _owned_loads(self) -> np.ndarray:
        if self._loads is None:
            self._loads = self.layout.summed(self.local_loads())
        return self._loads

    def _all_but_q(self) -> np.ndarray:
        """Return all else that the operator depends on and that may change, such as contact impedances."""
        others = [each.x.array for each in self.operator.coefficients() if each not in set(self.q.values())]
        constants = [each.value for each in self.operator.constants()]
        return np.concatenate([np.ravel(each) for each in (self.space.mesh.geometry.x, *others, *constants)])

    def _create_solver(self) -> System | TriangularSystem:
        matrix, stages = self._assembled.duplicate(copy=True), self.model.stages
        if self._penalty is not None:
            matrix.axpy(1.0, self._penalty, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        if stages > 1:
            return TriangularSystem(matrix, PREFIX, self._options, self._strategy, stages)
        return System(matrix, PREFIX, self._options, self._strategy)

    def _solve(self, loads: np.ndarray, role: str, *, transposed: bool = False) -> np.ndarray:
        loads = np.array(loads, order="F")
        if self._ground is not None:
            constant, mean = self._ground
            loads -= np.outer(mean, total(self.layout.comm, constant @ loads))
        loads[self._constrained] = 0
        found = self._system().solve(loads, role, transposed=transposed)
        if self._ground is not None:
            found = found - np.outer(constant, total(self.layout.comm, mean @ found))
        return found

    def _grounded(self) -> tuple[np.ndarray, np.ndarray]:
        """Fix one dof of the observed scalar. Return the constant 1, and the mean over the boundary."""
        layout = self.layout
        trial, test = (self.model.observe(v(self.space))[0] for v in (ufl.TrialFunction, ufl.TestFunction))
        constant = layout.summed(local_matrix(trial * test * ufl.dx).diagonal()) > 0
        mean = layout.summed(local_vector(test * ufl.ds))
        if layout.comm.allgather(constant.any()).index(True) == layout.comm.rank:
            self._constrained = np.append(self._constrained, constant.argmax())
        return constant * 1.0, mean / total(layout.comm, mean.sum())

    def local_loads(self) -> np.ndarray:
        loads = self._each_source(self._load)
        return loads if self.sources.point_loads is None else loads + self.sources.point_loads.T

    def _each_source(self, form: fem.Form | None) -> np.ndarray:
        vectors = np.zeros((self.layout.size, self.sources.count))
        if form is not None:
            for experiment in np.flatnonzero(np.diff(self.sources.values.indptr)):
                self.sources.select(int(experiment))
                fem.assemble_vector(column := np.zeros(self.layout.size), form)  # type: ignore[arg-type]
                vectors[:, experiment] = column
        return vectors

    def _boundary_values(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the owned dofs that boundary conditions fix, and their values by L2 projection."""
        source = self.sources.expression
        given = self.model.boundary_conditions(ufl.TrialFunction(self.space), source)
        tested = self.model.boundary_conditions(ufl.TestFunction(self.space), 0 * source)
        if not given:
            return np.zeros(0, int), None
        form = sum(ufl.inner(a, b) * ufl.ds for a, b in zip(given, tested, strict=True))
        mass, load = local_matrix(ufl.lhs(form)), ufl.rhs(form)
        diagonal = self.layout.summed(mass.diagonal())
        fixed = diagonal > ON_TRACE * largest(self.layout.comm, diagonal)
        loads = self.layout.summed(self._each_source(None if load.empty() else fem.form(load)))
        kept = sparse.diags_array(self.layout.extended(fixed.astype(float)))
        identity = sparse.diags_array(np.pad(1.0 - fixed, (0, self.layout.size - self.layout.owned)))
        options: Options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13}
        solver = LinearSolver(self.layout.matrix(kept @ mass @ kept + identity), "fem_dot_trace_", options)
        try:
            solver.factor()
            return np.flatnonzero(fixed), solver.solve(loads * fixed[:, None])
        finally:
            solver.close()
