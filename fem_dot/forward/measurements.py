"""The interface between an instrument and the inversion.

Every instrument is described by *readings*: the value of each detector, a linear functional, on the state
of each source. The data are a function of the readings, which may be nonlinear.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sparse
import ufl
from dolfinx import fem
from scipy.sparse.linalg import LinearOperator

from fem_dot.data import Data
from fem_dot.forward.observations import Observations
from fem_dot.geometry.surface import Surface
from fem_dot.physics.diffusion import Diffusion
from fem_dot.physics.optics import Nodal, NodalMap
from fem_dot.physics.protocol import Model
from fem_dot.physics.sources import Sources
from fem_dot.settings import Norm

if TYPE_CHECKING:
    from fem_dot.forward.problem import Forward


@dataclass(frozen=True)
class Acquisition:
    """The sources and the detectors on one state space."""

    model: Model
    space: fem.FunctionSpace
    sources: Sources
    probe: sparse.csr_array
    """(detectors, local dofs); summed over the ranks it gives the readings."""
    modes: sparse.csr_array | None = None
    """(modes, detectors): the few combinations of detectors that derivatives are taken of."""
    reciprocal: bool = False
    """Each detector is the source of the same number, so the states are the adjoints."""

    @cached_property
    def detectors(self) -> sparse.csr_array:
        """The functionals that have adjoints: the modes, or else the detectors themselves."""
        return self.probe if self.modes is None else self.modes @ self.probe


class Parameters:
    """An instrument's own unknowns, which calibration fits. This base class has none."""

    values = np.zeros(0)
    """Their logarithms."""
    covariance = np.zeros((0, 0))
    """The prior covariance of the logarithms about their first values."""

    def set(self, values: np.ndarray) -> None:
        """Make the instrument use these logarithms from now on."""
        self.values = values

    def derivative(self, acquisition: Acquisition, states: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """Return the data's derivative, with a column for each logarithm. Collective."""
        raise NotImplementedError


class Measurements(ABC):
    """An instrument: the map from readings, of shape (operators, sources, detectors), to one vector of data.

    Its `ErrorModel` describes its approximation errors.
    """

    kind: str
    surface: Surface
    model: Model
    data: Observations
    parameters = Parameters()
    names: Sequence[str]
    """The user's coefficients."""
    maps: Sequence[NodalMap] = (lambda values: values,)
    """The model's coefficients from the user's, for each operator, such as each wavelength."""
    aliases: Mapping[str, str] = MappingProxyType({})
    """For a coefficient of the model that is not the user's, the user's one that mostly sets it."""
    absent: Sequence[str] = ()
    """Coefficients of the diffusion equation that are zero here."""
    sensors: Mapping[str, np.ndarray] = MappingProxyType({})
    ends = ("source", "detector")
    """What users call the two numbers of a channel."""
    length_unit = ""
    depth = 0.0
    """How far below the surface the sources lie."""
    has_flux = False
    """Whether the flux of each experiment is a result in its own right."""
    lumped = False
    """Whether linear elements always lump the diffusion equation's masses."""

    @abstractmethod
    def acquire(self, model: Model, space: fem.FunctionSpace, degree: int) -> Acquisition:
        """Place the sources and the detectors on a state space. Collective."""

    @abstractmethod
    def predict(self, readings: np.ndarray) -> np.ndarray:
        """Return the data that the instrument shows for these readings."""

    @abstractmethod
    def derivative(self, readings: np.ndarray) -> sparse.sparray | LinearOperator:
        """Return the derivative of the data by the flattened readings of the modes."""

    def whole_derivative(self, readings: np.ndarray) -> sparse.sparray | LinearOperator:
        """Return the derivative of the data by the flattened readings of the detectors themselves."""
        return self.derivative(readings)

    def readings_of(self, forward: Forward, values: Nodal) -> np.ndarray:
        """Return a medium's readings in the quickest way, where no state is needed. Collective."""
        return forward.solve(values).readings

    def experiments(self, readings: np.ndarray) -> np.ndarray:
        """Return a row for each experiment, with the weights of the sources' states in its state."""
        return np.eye(readings.shape[1])

    @abstractmethod
    def targets(self, readings: np.ndarray, scattered: np.ndarray) -> np.ndarray:
        """Return readings that differ from the background's as the data do; NaN where nothing is measured."""

    def filled(self, readings: np.ndarray, random: np.random.Generator) -> Data:
        """Return the user's data, with those of these readings, and noise, in place of the measured ones."""
        raise NotImplementedError

    def model_in(self, norm: Norm | None) -> Model:
        """Return the model with its residuals in this norm. A user's model states its own."""
        return (
            replace(self.model, weighted=norm != "plain") if isinstance(self.model, Diffusion) else self.model
        )

    def shares(self) -> np.ndarray | None:
        """Return the share of the boundary that each datum samples, over the mean; None if all are alike."""
        return None

    def wrap(self, difference: np.ndarray) -> np.ndarray:
        """Return the smallest equivalent of a difference of data."""
        return difference

    def reconcile(self, predicted: np.ndarray) -> None:
        """Restore in `data` what the instrument does not store, given a rough prediction of them."""
        return

    def derived(self, values: Nodal) -> Nodal:
        """Return further fields of the result, which follow from the user's coefficients."""
        return {}

    def describe(self) -> dict[str, object]:
        """Return the instrument as it was understood, for the summary."""
        return {}


def boundary_functionals(model: Model, space: fem.FunctionSpace, densities: Sources) -> sparse.csr_array:
    """Return rows (density, component) that integrate a density times the observation. Collective."""
    observed = model.observe(ufl.TestFunction(space))
    forms = [fem.form(densities.expression * part * ufl.ds) for part in observed]
    vector, rows = fem.create_vector(space).array, []
    for number in range(densities.count):
        densities.select(number)
        for form in forms:
            vector[:] = 0
            fem.assemble_vector(vector, form)
            rows.append(sparse.csr_array(vector[None]))
    return sparse.vstack(rows, format="csr")


def with_values[D: Data](data: D, **values: np.ndarray | None) -> D:
    """Return a copy of the user's data with these fields replaced."""
    return replace(data, **values)  # type: ignore[arg-type]
