"""How the layers and the approximation errors change the readings, relative to their size, to first order.

No other stage solves the forward problem, and this one does not depend on the frames.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sparse

from fem_dot.algebra.tiles import Tiles
from fem_dot.data import OptodeData
from fem_dot.inference.likelihood.assembly import families_about
from fem_dot.inference.operator import Operator
from fem_dot.inference.setup import Setup
from fem_dot.instruments.errors.base import Family
from fem_dot.methods.series.effects import effects_of
from fem_dot.methods.series.layers import Layer
from fem_dot.physics.optics import Nodal
from fem_dot.runtime.heap import release_freed_memory


@dataclass(frozen=True)
class Linearisation:
    """Data and derivatives at the background, with a row for each channel. Every rank holds them whole."""

    predicted: np.ndarray
    """The data of the background."""
    effects: list[Tiles]
    """For each layer, the changes per coefficient of mua, or of ln sigma."""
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
    release_freed_memory()
    with Operator(setup) as operator:
        setup, forward, solution = operator.setup, operator.forward, operator.background
        forward.adjoints(solution)
        forward.equation.release()
        # Optical data are logarithms already. Voltages become normalised differences.
        scale = np.ones_like(solution.predicted) if setup.errors.logarithmic else 1 / solution.predicted
        families = [
            replace(
                family,
                moves=None,
                columns=None if family.columns is None else scale[:, None] * family.columns,
                scatter=None if family.scatter is None else np.abs(scale) * family.scatter,
            )
            for family in families_about(setup, forward, solution, relative=True)
            # With few channels, the couplings can explain all of a family, and only rounding is left of it.
            if family.columns is None
            or np.abs(np.asarray(family.columns)).max() > 1e-9 * np.abs(1 / scale).max()
        ]
        derivative = forward.measurements.derivative(solution.readings)
        if not sparse.issparse(derivative):
            derivative = derivative @ np.eye(derivative.shape[1])
        onto = sparse.diags_array(scale) @ sparse.csr_array(derivative)
        chain = _by_absorption if isinstance(setup.problem.data, OptodeData) else _by_conductivity
        release_freed_memory()
        effects = effects_of(setup, forward, solution, chain, layers, onto)
    return Linearisation(solution.predicted, [each.pruned() for each in effects], families, setup.notes)


def _by_absorption(nodal: Nodal) -> Nodal:
    return {"mu": np.ones_like(nodal["sigma"]), "sigma": -3 * nodal["sigma"] ** 2}


def _by_conductivity(nodal: Nodal) -> Nodal:
    return {"sigma": nodal["sigma"]}
