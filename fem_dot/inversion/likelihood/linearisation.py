"""What any medium could do to the data, to first order. It does not depend on the measured values."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from fem_dot.algebra.dense import leading, principal_axes, square_root
from fem_dot.inversion.lattice import Lattice
from fem_dot.inversion.unknowns import Unknowns
from fem_dot.solvers.forward import Forward, Solution

# Columns of the Jacobian, at scattered nodes, that stand for all of them.
SAMPLED_COLUMNS = 1500


@dataclass(frozen=True)
class Linearisation:
    """A linearisation holds the derivatives of the readings at the background, on every rank."""

    background: Solution
    derivative: sparse.sparray | LinearOperator
    """The derivative of the data by the readings."""
    sampled: np.ndarray
    """A column for each of the sampled nodes and each unknown coefficient."""
    lattice: Lattice
    smooth: np.ndarray
    """The derivatives by the lattice's values, with shape (coefficients, points, readings)."""

    @staticmethod
    def about(background: Solution, forward: Forward, unknowns: Unknowns) -> "Linearisation":
        """Linearise at the background, in one pass over the mesh. Collective."""
        graph, names = unknowns.graph, unknowns.names
        chosen = graph.scattered(graph.mass, SAMPLED_COLUMNS // len(names))[0]
        nodes = np.flatnonzero(np.isin(graph.numbers, chosen))
        places = np.searchsorted(chosen, graph.numbers[nodes]), nodes
        selection = sparse.csr_array((np.ones(len(nodes)), places), (len(chosen), graph.layout.size))
        lattice = Lattice(graph, forward.measurements.surface.box, unknowns.length)
        sums = forward.combined(background, names, sparse.vstack([selection, lattice.weights]))
        sampled = sums[:, : len(chosen)].reshape(-1, sums.shape[2]).T
        derivative = forward.measurements.derivative(background.readings)
        return Linearisation(background, derivative, sampled, lattice, sums[:, len(chosen) :].copy())

    def span(self, weights: np.ndarray, rank: int) -> np.ndarray:
        """Return at most `rank` columns with the covariance of small inclusions that all show equally well."""
        columns = self.derivative @ self.sampled
        columns /= np.maximum(np.linalg.norm(weights[:, None] * columns, axis=0), 1e-300)
        return leading(columns, weights, rank)

    def textures(self, basis: np.ndarray) -> list[np.ndarray]:
        """Return the covariance of `basis @ data` under smooth media of unit deviation, at each length."""
        pulled = (self.derivative.T @ basis.T).T
        parts = [pulled @ block.T for block in self.smooth]
        return [
            sum(part @ correlation @ part.T for part in parts) for correlation in self.lattice.correlations
        ]

    def smooth_media(self, weights: np.ndarray, rank: int) -> list[np.ndarray]:
        """Return at most `rank` columns for smooth media at the shortest length, and as many at the longest."""
        smooth = self.smooth.reshape(-1, self.smooth.shape[2]).T
        span = leading(aslinearoperator(self.derivative) @ aslinearoperator(smooth), weights, rank)
        axes = principal_axes(weights[:, None] * span)[0]
        first, *_, last = self.textures(axes.T * weights)
        return [axes @ square_root(covariance) / weights[:, None] for covariance in (first, last)]
