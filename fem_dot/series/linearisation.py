"""How the layers and the model errors change the readings, relative to their size, to first order.

This is the only stage that solves the forward problem, and it does not depend on the frames.
"""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sparse

from fem_dot.data import OptodeData
from fem_dot.inversion.likelihood.assembly import families_about
from fem_dot.inversion.setup import Setup
from fem_dot.model_errors.base import Family
from fem_dot.runtime.parallel import total
from fem_dot.series.layers import Layer
from fem_dot.solvers.forward import Forward, Solution
from fem_dot.solvers.sensitivity import Sensitivity


@dataclass(frozen=True)
class Linearisation:
    """Every rank holds it whole. Each array has a row for each channel."""

    predicted: np.ndarray
    """These are the data of the background."""
    effects: list[np.ndarray]
    """For each layer, these are the changes per coefficient of mua, or of ln sigma."""
    families: list[Family]
    notes: list[str]


def fields_of(setup: Setup) -> tuple[dict[str, str], np.ndarray]:
    """Return the imaged fields with their units, and how much of each of them each channel sees."""
    data = setup.problem.data
    if not isinstance(data, OptodeData):
        return {"sigma": "ln ratio"}, np.ones((len(setup.measurements.data.values), 1))
    if data.extinction is None or data.wavelength_nm is None:
        return {"mua": "1/mm"}, np.ones((len(data.links), 1))
    loadings = [[spectrum[each] for spectrum in data.extinction.values()] for each in data.wavelength_nm]
    return {name: setup.problem.coefficients[name].unit for name in data.extinction}, np.array(loadings)


def linearise(setup: Setup, layers: Sequence[Layer]) -> Linearisation:
    """Solve for the background, and differentiate about it. Collective."""
    setup, forward, solution = setup.solved()
    with closing(forward):
        # Optical data are logarithms already. Voltages become normalised differences.
        scale = np.ones_like(solution.predicted) if setup.errors.logarithmic else 1 / solution.predicted
        families = [
            replace(
                family,
                columns=None if family.columns is None else scale[:, None] * family.columns,
                scatter=None if family.scatter is None else np.abs(scale) * family.scatter,
            )
            for family in families_about(setup, forward, solution, relative=True)
            # With few channels, the couplings can explain all of a family, and only rounding is left of it.
            if family.columns is None
            or np.abs(np.asarray(family.columns)).max() > 1e-9 * np.abs(1 / scale).max()
        ]
        basis = sparse.hstack([layer.basis for layer in layers], format="csr")
        effects = _effects(forward, solution, basis, absorption=isinstance(setup.problem.data, OptodeData))
    effects *= scale[:, None]
    ends = np.cumsum([layer.basis.shape[1] for layer in layers])
    return Linearisation(solution.predicted, np.split(effects, ends[:-1], axis=1), families, setup.notes)


def _effects(
    forward: Forward, solution: Solution, basis: sparse.csr_array, *, absorption: bool
) -> np.ndarray:
    """Return the data's derivatives along the columns of the basis, a few nodes at a time.

    `Forward.combined` would hold them for every pair of a source and a detector, and a head uses few pairs.
    """
    derivative = forward.measurements.derivative(solution.readings)
    if not sparse.issparse(derivative):
        derivative = derivative @ np.eye(derivative.shape[1])
    derivative, pairs = sparse.csc_array(derivative), solution.readings[0].size
    sensitivity, adjoints = Sensitivity(forward.equation), forward.adjoints(solution)
    effects = np.zeros((derivative.shape[0], basis.shape[1]))
    for operator, nodal in enumerate(solution.coefficients):
        own = derivative[:, operator * pairs : (operator + 1) * pairs].tocsr()
        channels, sigma = np.flatnonzero(np.diff(own.indptr)), nodal["sigma"]
        own, sums = own[channels], np.zeros((basis.shape[1], len(channels)))
        read = np.unique(own.indices)
        own = own[:, read].toarray() if own.nnz > 4 * len(channels) else own[:, read]
        chain = {"mu": np.ones_like(sigma), "sigma": -3 * sigma**2} if absorption else {"sigma": sigma}
        sensitivity.update(nodal, sorted(chain))
        for nodes, block in sensitivity.blocks(solution.states[operator], adjoints[operator], chain):
            weights = basis[nodes]
            touched = np.unique(weights.indices)
            changes = (block[:, read] @ own.T).astype(np.float32)
            sums[touched] += weights[:, touched].astype(np.float32).toarray().T @ changes
        effects[channels] = total(forward.comm, sums).T
    return effects
