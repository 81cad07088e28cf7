"""The functional's model term |L(v, q) - g|^2, and its derivatives by the coefficients at fixed states."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import scipy.sparse as sparse
import ufl
from dolfinx import fem

from fem_dot.algebra.layout import local_vector
from fem_dot.forward.problem import chain_rule
from fem_dot.forward.quadrature import pinned, quadrature_degrees
from fem_dot.inference.setup import Setup
from fem_dot.inference.unknowns import Unknowns
from fem_dot.physics.optics import Nodal
from fem_dot.physics.protocol import squared_residual
from fem_dot.runtime.parallel import total
from fem_dot.settings import Norm

type States = Sequence[np.ndarray]
"""An array for each operator, with a column of local degrees of freedom for each experiment."""


class ModelTerm:
    """The squared residual of the first-order system, summed over the experiments.

    Derivatives are by x = ln(coefficient / background). Every method is collective.
    """

    def __init__(self, setup: Setup, unknowns: Unknowns, norm: Norm | None) -> None:
        self._unknowns, self._maps, nodal = unknowns, setup.measurements.maps, unknowns.space
        model = setup.measurements.model_in(norm)
        space = model.state_space(nodal.mesh, setup.degree)
        self.acquisition = setup.measurements.acquire(model, space, setup.degree)
        """The sources and the detectors on the system's state space, which is H(div) x H1 for diffusion."""
        self._state, self._q = fem.Function(space), {name: fem.Function(nodal) for name in model.coefficients}
        functional = squared_residual(model, self._state, self._q, self.acquisition.sources.expression)
        functional = pinned(functional, quadrature_degrees(functional))
        self._functional, self._gradients, self._hessians = fem.form(functional), {}, {}
        for name, q in self._q.items():
            gradient = ufl.derivative(functional, q, ufl.TestFunction(nodal))
            self._gradients[name] = fem.form(gradient)
            for other, r in self._q.items():
                hessian = ufl.algorithms.expand_derivatives(
                    ufl.derivative(gradient, r, ufl.TrialFunction(nodal))
                )
                if not hessian.empty():
                    self._hessians[name, other] = fem.form(hessian)

    def value(self, values: Nodal, states: States) -> float:
        """Return the term for these coefficients and states."""
        local = sum(
            fem.assemble_scalar(self._functional)
            for operator, block in enumerate(states)
            for _ in self._each_experiment(operator, values, block)
        )
        return float(total(self._unknowns.comm, local).real)

    def gradient(self, values: Nodal, states: States) -> np.ndarray:
        """Return the gradient, as a vector over the unknowns."""
        layout = self._unknowns.layout
        gradient = np.zeros((layout.size, len(self._unknowns.names)))
        for operator, block in enumerate(states):
            chains = self._chains(operator, values)
            vectors = {name: np.zeros(layout.size) for name in sorted(set().union(*chains))}
            for _ in self._each_experiment(operator, values, block):
                for name, vector in vectors.items():
                    vector += local_vector(self._gradients[name])
            for k, chain in enumerate(chains):
                gradient[:, k] += sum(factor * vectors[name] for name, factor in chain.items())
        return layout.summed(gradient).ravel()

    def curvature(self, values: Nodal, states: States) -> sparse.coo_array:
        """Return the local Hessian by the model's coefficients, carried to x by their first derivatives."""
        count, size = len(self._unknowns.names), self._unknowns.layout.size
        blocks = {pair: sparse.csr_array((size, size)) for pair in np.ndindex(count, count)}
        for operator, block in enumerate(states):
            chains = self._chains(operator, values)
            used = set().union(*chains)
            sums = {pair: fem.create_matrix(form) for pair, form in self._hessians.items() if used >= {*pair}}
            for _ in self._each_experiment(operator, values, block):
                for pair, matrix in sums.items():
                    fem.assemble_matrix(matrix, self._hessians[pair])  # type: ignore[arg-type]
            for (i, j), ((row, column), matrix) in product(blocks, sums.items()):
                if row in chains[i] and column in chains[j]:
                    local = sparse.csr_array(matrix.to_scipy(ghosted=True))[:size, :size]
                    blocks[i, j] = blocks[i, j] + local * chains[i][row][:, None] * chains[j][column]
        return self._unknowns.interleave(blocks)

    def _chains(self, operator: int, values: Nodal) -> list[dict[str, np.ndarray]]:
        return [chain_rule(self._maps[operator], values, name) for name in self._unknowns.names]

    def _each_experiment(self, operator: int, values: Nodal, states: np.ndarray) -> Iterator[None]:
        """Put the coefficients into the forms, and then each experiment's state and source in turn."""
        for name, nodal in self._maps[operator](values).items():
            self._q[name].x.array[:] = nodal
        for experiment, state in enumerate(states.T):
            self._state.x.array[:] = state
            self.acquisition.sources.select(experiment)
            yield
