"""The smooth prior of a recording: Gaussian random fields of several lengths, in parts of the body.

A layer is a sum of quadratic B-splines on a regular lattice, with independent coefficients. Their number
depends on the body's size and not on the mesh, and a whole head needs no dense covariance.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.sparse as sparse

from fem_dot.geometry.graph import Graph
from fem_dot.inversion.setup import Setup
from fem_dot.runtime.parallel import total
from fem_dot.series.study import Study

BRAIN_MM = (7.0, 14.0)
"""These are the lattices' spacings. Light resolves nothing in the brain that is finer than the first."""
SCALP_MM = (10.0, 25.0)
SYSTEMIC_MM = 80.0
"""The pulse, the breath and blood pressure change the whole head together."""
BODY = {2: (0.06, 0.12, 0.24), 3: (0.1, 0.2, 0.4)}
"""In any other body the spacings are these shares of the root of its volume."""
MEAN_SQUARE = 0.55
"""This is the mean, along one axis, of the sum of the squared B-splines."""


@dataclass(frozen=True, eq=False)
class Layer:
    """With coefficients of unit variance, a layer is a field of about unit variance."""

    part: str
    """It is `image`, or a part whose changes are kept out of the image: `scalp` or `systemic`."""
    spacing: float
    basis: sparse.csr_array
    """It has a row for each local node, and a column for each coefficient."""


def layers_of(study: Study, setup: Setup, *, scalp: bool) -> list[Layer]:
    """Return the layers of a study. Without `scalp`, only its changes as a whole are allowed for. Collective."""
    graph, box = setup.unknowns.graph, setup.measurements.surface.box
    everywhere = np.ones(graph.layout.size)
    if study.brain is None or study.scalp is None:
        parts = [("image", everywhere, share * setup.unknowns.length) for share in BODY[graph.dim]]
    else:
        parts = [("image", study.brain.x.array, spacing) for spacing in BRAIN_MM]
        parts += [
            ("scalp", study.scalp.x.array, each) for each in (SCALP_MM if scalp else ()) + (SYSTEMIC_MM,)
        ]
        parts += [("systemic", everywhere, SYSTEMIC_MM)]
    layers = [Layer(part, spacing, _splines(graph, box, spacing, mask)) for part, mask, spacing in parts]
    return [layer for layer in layers if layer.basis.shape[1]]


def _splines(graph: Graph, box: np.ndarray, spacing: float, mask: np.ndarray) -> sparse.csr_array:
    """Return the B-splines that reach into the mask, times the mask, on a lattice centred on the box."""
    shape = np.ceil((box[1] - box[0]) / spacing).astype(int) + 3
    nodes = np.flatnonzero(mask)
    places = (graph.coordinates[nodes] - box.mean(axis=0)) / spacing + (shape - 1) / 2
    nearest = np.rint(places).astype(int)
    away = places - nearest
    pieces = np.array([(0.5 - away) ** 2 / 2, 0.75 - away**2, (0.5 + away) ** 2 / 2]) / np.sqrt(MEAN_SQUARE)
    steps = np.array(list(product(range(3), repeat=graph.dim)))
    values = mask[nodes] * np.prod([pieces[steps[:, axis], :, axis] for axis in range(graph.dim)], axis=0)
    numbers = np.ravel_multi_index(tuple(np.moveaxis(nearest + steps[:, None] - 1, 2, 0)), shape)
    entries = values.ravel(), (np.tile(nodes, len(steps)), numbers.ravel())
    basis = sparse.csr_array(entries, (len(mask), shape.prod()))
    volumes = total(graph.layout.comm, graph.mass @ basis[: graph.layout.owned])
    return basis[:, np.flatnonzero(volumes > 1e-3 * volumes.max())]
