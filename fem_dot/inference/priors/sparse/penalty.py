"""The penalty on nodal values: L1 + H1 or total variation + box, with a weight for each unknown."""

import numpy as np
import scipy.sparse as sparse
from petsc4py import PETSc

from fem_dot.geometry.graph import BALL
from fem_dot.inference.priors.base import ShapeProfile
from fem_dot.inference.priors.sparse.qstep import Penalty
from fem_dot.inference.unknowns import Unknowns
from fem_dot.runtime.parallel import largest
from fem_dot.settings import Settings

# Noise standard deviations of evidence that a change from the background needs.
SPARSITY = 3.0
# The H1 term equals the L1 term where x = bound^2 / 2.25, so wider bounds allow more compact inclusions.
SMOOTHNESS = 4.5
# The length in the H1 norm, as a share of the body's.
H1_LENGTH = 0.025
# Total variation replaces |g|^2 by 2 TV_WEIGHT sqrt(|g|^2 + TV_FLAT^2), for g = length x grad x.
TV_WEIGHT = 0.3
TV_FLAT = 0.02
# A region is known to be one tissue, so it is smoothed more, and hardly at all across its border.
WITHIN_REGIONS = 10.0
ACROSS_REGIONS = 0.01
# Within a shape, the relative variation of the contrast that is expected over one radius.
VARIATION = 0.1


class Regulariser:
    """psi(x) = tau sum w |x| + (a / 2) integral of (w / mass) (x^2 + length^2 |grad x|^2).

    Inside the shapes the data have already paid for a change, so the L1 weight is zero, and the
    H1 norm is that of x over the shape's own profile. Collective; call `close`.
    """

    def __init__(self, unknowns: Unknowns, settings: Settings, shapes: ShapeProfile) -> None:
        self._unknowns, graph = unknowns, unknowns.graph
        self.sparsity = settings.sparsity or SPARSITY
        self._total_variation = settings.prior == "tv"
        self.lengths = dict.fromkeys(unknowns.names, H1_LENGTH * unknowns.length)
        """The length in each coefficient's H1 norm."""
        self._edges = np.ones(len(graph.weights))
        if settings.structural_prior and unknowns.regions is not None:
            same = unknowns.regions[graph.tails] == unknowns.regions[graph.heads]
            self._edges = np.where(same, WITHIN_REGIONS, ACROSS_REGIONS)
        self._profiles, self._radii = unknowns.split(np.abs(shapes.contrast)), unknowns.split(shapes.radius)
        self._outside = shapes.radius == 0
        lower, upper = (np.abs(bound).reshape(-1, len(unknowns.names)).T for bound in unknowns.box())
        self.smoothness = np.array(
            [SMOOTHNESS / largest(unknowns.comm, row) ** 2 for row in np.maximum(lower, upper)]
        )
        """a / tau, for each coefficient."""
        self._matrix: PETSc.Mat | None = None

    def penalty(
        self, l1: np.ndarray, h1: np.ndarray, x: np.ndarray, box: tuple[np.ndarray, np.ndarray], scale: float
    ) -> Penalty:
        """Return `scale` times psi, with total variation as the quadratic that touches it at x."""
        unknowns = self._unknowns
        densities, current = unknowns.split(h1 / unknowns.mass), unknowns.split(x)
        names = enumerate(unknowns.names)
        local = unknowns.interleave({(k, k): self._block(n, densities[n], current[n]) for k, n in names})
        local.data *= scale
        if self._matrix is None:
            self._matrix = unknowns.layout.matrix(local, len(unknowns.names))
        else:
            self._matrix.setValuesCOO(local.data)
        return Penalty(self._matrix, scale * l1 * self._outside, *box)

    def close(self) -> None:
        """Destroy the penalty's matrix."""
        if self._matrix is not None:
            self._matrix.destroy()

    def _block(self, name: str, density: np.ndarray, x: np.ndarray) -> sparse.coo_array:
        graph, radius = self._unknowns.graph, self._radii[name]
        inside = radius > 0
        profile, radius = np.where(inside, self._profiles[name], 1), np.where(inside, radius, 1)
        stiffness = density * self.lengths[name] ** 2
        if self._total_variation:
            stiffness *= TV_WEIGHT / np.hypot(self.lengths[name] * graph.slopes(x), TV_FLAT)
        density = np.where(inside, 1 / (BALL[graph.dim] * radius**graph.dim), density)
        stiffness = np.where(inside, density * (radius / VARIATION) ** 2, stiffness)
        # Across a shape's edge the two sides are in different units, so they are not compared at all.
        factors = self._edges * graph.on_edges(stiffness) * (inside[graph.tails] == inside[graph.heads])
        block = graph.laplacian(factors, density[: len(graph.mass)] * graph.mass)
        block.data /= profile[block.row] * profile[block.col]
        return block
