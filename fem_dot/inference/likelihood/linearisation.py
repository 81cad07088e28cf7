"""What any medium could do to the data, to first order. It does not depend on the measured values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import LinearOperator

from fem_dot.algebra.dense import leading, principal_axes, square_root
from fem_dot.forward.problem import Forward, Solution
from fem_dot.inference.lattice import Lattice
from fem_dot.inference.unknowns import Unknowns
from fem_dot.runtime.parallel import dealt

# Columns of the Jacobian, at scattered nodes, that stand for all of them.
SAMPLED_COLUMNS = 1500


@dataclass(frozen=True)
class Linearisation:
    """The derivatives of the readings at the background, on every rank."""

    background: Solution
    derivative: sparse.sparray | LinearOperator
    """The derivative of the data by the readings."""
    sampled: np.ndarray
    """A column for each of the sampled nodes and each unknown coefficient."""
    lattice: Lattice
    smooth: np.ndarray
    """The derivatives by the lattice's values, with shape (coefficients, points, readings)."""
    weights: np.ndarray
    """The inverse of each datum's noise, as far as it is known beforehand."""
    span: np.ndarray
    """Columns with the covariance of small inclusions that all show equally well, the strongest first."""

    @staticmethod
    def about(background: Solution, forward: Forward, unknowns: Unknowns, rank: int) -> "Linearisation":
        """Linearise at the background, in one pass over the mesh. `rank` limits the span. Collective."""
        graph, names, data = unknowns.graph, unknowns.names, forward.measurements.data
        chosen = graph.scattered(graph.mass, SAMPLED_COLUMNS // len(names))[0]
        nodes = np.flatnonzero(np.isin(graph.numbers, chosen))
        places = np.searchsorted(chosen, graph.numbers[nodes]), nodes
        selection = sparse.csr_array((np.ones(len(nodes)), places), (len(chosen), graph.layout.size))
        lattice = Lattice(unknowns, forward.measurements.surface.box)
        sums = forward.combined(background, names, sparse.vstack([selection, lattice.weights]))
        sampled = sums[:, : len(chosen)].reshape(-1, sums.shape[2]).copy().T
        derivative, weights = forward.measurements.derivative(background.readings), data.weights
        if 2 * derivative.shape[1] < derivative.shape[0]:
            # Dense samples repeat their few readings, so a square factor gives the same norms.
            whole = derivative if sparse.issparse(derivative) else derivative @ np.eye(derivative.shape[1])
            whole = sparse.diags_array(weights) @ whole
            root = square_root(whole.T @ whole @ np.eye(whole.shape[1]))
            axes, columns = root / np.sum(root**2, axis=0), root.T @ sampled
        else:
            axes, columns = None, weights[:, None] * (derivative @ sampled)
        columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        if min(columns.shape) > 2 * rank:
            columns = leading(columns, np.ones(len(columns)), rank)
        turns, lengths = (part[..., :rank] for part in principal_axes(columns))
        span = turns * lengths / weights[:, None] if axes is None else derivative @ (axes @ turns * lengths)
        return Linearisation(
            background, derivative, sampled, lattice, sums[:, len(chosen) :].copy(), weights, span
        )

    def textures(self, basis: np.ndarray, lengths: slice = slice(None)) -> np.ndarray:
        """Return the covariances of `basis @ data` under smooth media of unit deviation.

        The first two axes are the lattice's lengths and the coefficients. Collective.
        """
        pulled = (self.derivative.T @ basis.T).T
        parts = [pulled @ block.T for block in self.smooth]

        def covariances(kind: int) -> list[np.ndarray]:
            correlation = self.lattice.correlation(kind)
            return [part @ correlation @ part.T for part in parts]

        return np.array(dealt(self.lattice.comm, covariances, range(len(self.lattice.lengths))[lengths]))

    def signals(self) -> list[np.ndarray]:
        """Return columns for any signal: of small inclusions, and of two smooth media. Collective."""
        return [self.span, *(self.span @ mixture for mixture in self._smooth_mixtures)]

    @cached_property
    def _smooth_mixtures(self) -> list[np.ndarray]:
        """The matrices that combine the span's columns, which are far longer, into those of smooth media."""
        lengths = np.sqrt(np.einsum("ij,ij,i->j", self.span, self.span, self.weights**2))
        ends = slice(None, None, len(self.lattice.lengths) - 1)
        covariances = self.textures(self.span.T * self.weights**2, ends).sum(axis=1)
        return [square_root(each / np.outer(lengths, lengths)) / lengths[:, None] for each in covariances]
