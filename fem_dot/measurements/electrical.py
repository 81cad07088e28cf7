"""Electrodes, by the complete electrode model.

The electrode potentials U are eliminated. With c = area / contact impedance, the potential inside solves a
Robin problem, and the currents are I = (diag(c) - c Y c) U, where Y[a, b] is the mean potential under
electrode b when a unit current enters evenly under a. So Y are the readings, one source serves as each
detector, and any injection and measurement patterns are a small dense computation on Y.

A real instrument drives each current a little off its stated value, and reads each electrode with a gain of
its own, against a ground at the electrodes that take the current back. A reference reveals both.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
import ufl
from dolfinx import fem
from scipy.sparse.linalg import LinearOperator

from fem_dot.algebra.layout import local_matrix
from fem_dot.data import ElectrodeData
from fem_dot.errors import InputError
from fem_dot.geometry.surface import Surface
from fem_dot.measurements.base import (
    Acquisition,
    Measurements,
    boundary_functionals,
    checked_array,
    checked_noise,
    with_values,
)
from fem_dot.measurements.footprints import Footprints
from fem_dot.models.diffusion import Diffusion
from fem_dot.models.protocol import Model
from fem_dot.runtime.parallel import total

# Fitted contacts start from this share of the resistance of a layer as thick as an electrode is wide.
CONTACT_GUESS = 0.01
# Prior spread of the log contact impedances: of their common level, and of each about that level.
CONTACT_LEVEL_SPREAD = 2.0
CONTACT_SPREAD = 0.5
# Prior spread of the log currents and of the electrodes' log gains. In KTC2023 both reach 0.03 or more.
CURRENT_SPREAD = 0.03
GAIN_SPREAD = 0.01
# Where the noise is estimated it grows with the voltage, from a floor that is this share of the largest one.
NOISE_FLOOR = 0.1
# Between a measurement and its reference the conductivity drifts with temperature and salt (by up to 9 % in
# that tank), the contacts drift as a share of the largest resistance, and so does each current.
CONDUCTIVITY_DRIFT = 0.1
CONTACT_DRIFT = 0.003
CURRENT_DRIFT = 0.001
# So do the ground under each injection and each channel's zero, as shares of the largest voltage.
GROUND_DRIFT = 0.015
OFFSET_DRIFT = 0.0005
# Electrodes that are slightly misplaced scale the inclusions' signal, by injection and by channel.
CHANNEL_ERROR = 0.01
# Voltages above this share of the largest come from beside the electrodes, and hardly feel inclusions.
LOCAL = 0.5
# A channel whose gains differ by this much has twice the variance: the ground leaks into it.
UNEVEN_GAINS = 0.015


class Electrical(Measurements):
    kind = "electrodes"
    ends = ("injection", "measurement")
    names = ("sigma",)
    absent = ("mu",)

    def __init__(self, surface: Surface, data: ElectrodeData, conductivity: float) -> None:
        self.surface, self._data, origin = surface, data, data.origin
        self._footprints = footprints = Footprints(surface, data)
        count = len(footprints.areas)
        self.length_unit = data.length_unit
        self.sensors = {"electrodes": footprints.centres}
        self._injections = self._checked_patterns(data.injections, "injection", count)
        self._patterns = self._checked_patterns(data.patterns, "measurement pattern", count)
        shape = self._injections.shape[1], self._patterns.shape[1]
        voltages = (
            np.ones(shape)
            if data.voltages is None
            else checked_array(data.voltages, shape, "voltages", origin)
        )
        reference = (
            None if data.reference is None else checked_array(data.reference, shape, "reference", origin)
        )
        self._valid = ~np.isnan(voltages if reference is None else voltages + reference)
        if not np.abs(voltages[self._valid]).any():
            raise InputError(f"{origin.name}: every voltage is missing or zero")
        self.observed = voltages[self._valid]
        self.reference = None if reference is None else reference[self._valid]
        if self.reference is not None and data.noise is None:
            # A drift scales the inclusions' signal too, which no nuisance undoes. So follow it roughly here.
            local = np.abs(self.reference) >= max(LOCAL * np.abs(self.reference).max(), 1e-300)
            drift = np.median(self.observed[local] / self.reference[local]) if local.any() else 1.0
            self.reference = self.reference * np.clip(drift, *1 + CONDUCTIVITY_DRIFT * np.array([-2, 2]))
        size = np.abs(self.observed if self.reference is None else self.reference)
        scale = np.full_like(size, size.max()) if data.noise is not None else size + NOISE_FLOOR * size.max()
        self.std = checked_noise(data.noise, "noise", origin) * scale
        self.guessed = np.full(len(size), data.noise is None)
        injection, pattern = np.nonzero(self._valid)
        # A voltage on an electrode that carries current feels its contact, and has errors of its own.
        self._driven = (np.abs(self._injections.T) @ np.abs(self._patterns) > 0)[self._valid]
        self.groups, self.channels = self._driven.astype(int), np.arange(len(size))
        weights = np.abs(self._patterns.T)
        self.positions = (
            weights @ footprints.centres / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        )[pattern]
        self.labels = {
            "quantity": np.full(len(size), "voltage"),
            "source": injection + 1,
            "detector": pattern + 1,
        }

        sinks = np.maximum(-self._injections.T, 0)
        self._ground = sinks / np.maximum(sinks.sum(axis=1, keepdims=True), 1e-300)
        self._currents, self._gains, self._even_std = np.ones(shape[0]), np.ones(count), self.std
        self._masses: dict[int, list[sparse.csr_array]] = {}
        self._conductance = footprints.function()
        insulated = footprints.function()
        insulated.x.array[:] = footprints.gaps
        self.model = Diffusion(
            absorbing=False,
            robin=footprints.value(self._conductance),
            insulated=footprints.value(insulated),
        )
        if data.contact_impedance is None:
            widths = footprints.areas ** (1 / (surface.dim - 1))
            # Without a reference, gains would be fitted to the inclusions.
            gains = np.zeros(0 if reference is None else shape[0] + count)
            self.set_parameters(np.append(np.log(CONTACT_GUESS * widths / conductivity), gains))
        else:
            given = np.asarray(data.contact_impedance, float)
            given = checked_array(
                given if given.ndim else np.full(count, given), (count,), "contact_impedance", origin
            )
            if not (given > 0).all():
                raise InputError(f"{origin.name}: contact_impedance must be positive")
            self._set_impedances(given)

    def acquire(self, model: Model, space: fem.FunctionSpace, degree: int) -> Acquisition:
        sources = self._footprints.densities()
        return Acquisition(
            model, space, sources, boundary_functionals(model, space, sources), reciprocal=True
        )

    def predict(self, readings: np.ndarray) -> np.ndarray:
        return self._read(self._injections.T @ self._resistance(readings))[self._valid]

    def derivative(self, readings: np.ndarray) -> LinearOperator:
        scaled = self._contacts[:, None] * self._resistance(readings)
        return self._sandwich(scaled)

    def targets(self, readings: np.ndarray, scattered: np.ndarray) -> np.ndarray:
        weighted = (self.derivative(readings) @ np.eye(readings.size)) / self.std[:, None]
        return readings + np.linalg.lstsq(weighted, scattered / self.std, 1e-8)[0].reshape(readings.shape)

    def filled(self, values: np.ndarray, random: np.random.Generator) -> ElectrodeData:
        full = np.full(self._valid.shape, np.nan)
        full[self._valid] = values + (self._data.noise or 0) * np.abs(values).max() * random.standard_normal(
            len(values)
        )
        return with_values(self._data, voltages=full)

    def nuisance(self, predicted: np.ndarray, *, relative: bool) -> np.ndarray:
        if not relative:
            return super().nuisance(predicted, relative=relative)
        series = np.einsum("ep,em->pme", self._injections, self._patterns)[self._valid]
        resistance = np.abs(predicted).max() / np.abs(self._injections).max() / np.abs(self._patterns).max()
        columns = [CONDUCTIVITY_DRIFT * predicted, CONTACT_DRIFT * resistance * series]
        if self.guessed.any():
            assert self.reference is not None
            injections, patterns = (self._members(key) for key in ("source", "detector"))
            peak, scattered = np.abs(self.reference).max(), (self.observed - self.reference)[:, None]
            columns += [
                CONDUCTIVITY_DRIFT * self.reference,
                CURRENT_DRIFT * predicted[:, None] * injections,
                GROUND_DRIFT * peak * self._leaks()[:, None] * injections,
                OFFSET_DRIFT * peak * patterns,
                CHANNEL_ERROR * scattered * injections,
                CHANNEL_ERROR * scattered * patterns,
            ]
        return np.column_stack(columns)

    def set_parameters(self, parameters: np.ndarray) -> None:
        """Logarithms of the contact impedances and then, with a reference, of the currents and gains."""
        self.parameters, count = parameters, len(self._gains)
        self._set_impedances(np.exp(parameters[:count]))
        if len(parameters) > count:
            self._currents, self._gains = np.exp(parameters[count:-count]), np.exp(parameters[-count:])
            self.std = self._even_std * np.hypot(1, self.guessed * self._leaks() / UNEVEN_GAINS)

    def parameter_derivative(
        self, space: fem.FunctionSpace, model: Model, states: np.ndarray, readings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if not len(self.parameters):
            return super().parameter_derivative(space, model, states, readings)
        # The conductance matrix changes with ln z_e by -1/z_e times the integral over e of (u - U)(u' - U').
        count, resistance = len(self._gains), self._resistance(readings)
        potentials, means = states * self._contacts, self._contacts[:, None] * readings[0]
        squares = np.zeros((count, count, count))
        for electrode, mass in enumerate(self._electrode_masses(space, model)):
            rows = np.flatnonzero(np.diff(mass.indptr))
            squares[electrode] = potentials[rows].T @ (mass[rows] @ potentials)
        squares = total(self.surface.comm, squares)
        for square, unit, mean in zip(squares, np.eye(count), means.T, strict=True):
            square += np.diag(unit) - np.outer(unit, mean) - np.outer(mean, unit)
        columns = [self._sandwich(resistance) @ (self._contacts * squares.reshape(count, -1).T)]
        precisions = [np.linalg.inv(CONTACT_SPREAD**2 * np.eye(count) + CONTACT_LEVEL_SPREAD**2)]
        if len(self.parameters) > count:
            seen = self._seen(self._injections.T @ resistance)
            columns.append(self.predict(readings)[:, None] * self._members("source"))
            columns.append(np.einsum("pe,em->pme", seen, self._patterns)[self._valid])
            precisions += [np.eye(len(seen)) / CURRENT_SPREAD**2, np.eye(count) / GAIN_SPREAD**2]
        return np.hstack(columns), scipy.linalg.block_diag(*precisions)

    def describe(self) -> dict[str, object]:
        return {
            "electrodes": len(self._impedances),
            "injections": self._injections.shape[1],
            "measurement_patterns": self._patterns.shape[1],
            "contact_impedance": self._impedances.tolist(),
            "current_factors": self._currents.tolist(),
            "electrode_gains": self._gains.tolist(),
        }

    def _set_impedances(self, impedances: np.ndarray) -> None:
        self._impedances, self._contacts = impedances, self._footprints.areas / impedances
        self._conductance.x.array[:] = self._footprints.cover @ (1 / impedances)

    def _resistance(self, readings: np.ndarray) -> np.ndarray:
        """Electrode potentials from currents, up to a constant that no pattern sees."""
        c = self._contacts
        conductance = np.diag(c) - c[:, None] * (readings[0] + readings[0].T) / 2 * c
        return np.linalg.inv(conductance + np.diag(conductance).mean() / len(c))

    def _seen(self, potentials: np.ndarray) -> np.ndarray:
        """(..., injections, electrodes): potentials under the stated currents, as they are amplified."""
        grounded = potentials - (potentials * self._ground).sum(axis=-1, keepdims=True)
        return grounded * (self._currents[:, None] * self._gains)

    def _read(self, potentials: np.ndarray) -> np.ndarray:
        return self._seen(potentials) @ self._patterns

    def _leaks(self) -> np.ndarray:
        """The share of a potential common to all electrodes that each datum picks up."""
        return (self._gains @ self._patterns / np.abs(self._patterns).max())[self.labels["detector"] - 1]

    def _members(self, label: str) -> np.ndarray:
        """(data, injections or patterns): which one each datum belongs to."""
        return self.labels[label][:, None] == 1 + np.arange(self._valid.shape[label == "detector"])

    def _sandwich(self, factor: np.ndarray) -> LinearOperator:
        """The map from a flattened square matrix X to the data of the resistance matrix factor^T X factor."""
        count, valid, left = len(factor), self._valid, factor @ self._injections
        scale = self._currents[:, None] * self._gains

        def forward(squares: np.ndarray) -> np.ndarray:
            return self._read(left.T @ (squares.T.reshape(-1, count, count) @ factor))[:, valid].T

        def backward(data: np.ndarray) -> np.ndarray:
            full = np.zeros((data.size // len(data), *valid.shape))
            full[:, valid] = data.T
            weights = full @ self._patterns.T * scale
            weights -= weights.sum(axis=-1, keepdims=True) * self._ground
            return (left @ weights @ factor.T).reshape(len(full), -1).T

        return LinearOperator((int(valid.sum()), count**2), forward, backward, forward, float, backward)

    def _electrode_masses(self, space: fem.FunctionSpace, model: Model) -> list[sparse.csr_array]:
        """For each electrode, the local matrix of the mean of u v under it. Collective."""
        if id(space) not in self._masses:
            densities, masses = self._footprints.densities(), []
            trial, test = (model.observe(v)[0] for v in (ufl.TrialFunction(space), ufl.TestFunction(space)))
            form = fem.form(densities.expression * trial * test * ufl.ds)
            for electrode in range(densities.count):
                densities.select(electrode)
                masses.append(local_matrix(form))
                masses[-1].eliminate_zeros()
            self._masses = {id(space): masses}
        return self._masses[id(space)]

    def _checked_patterns(self, given: np.ndarray, what: str, count: int) -> np.ndarray:
        origin = self._data.origin
        patterns = checked_array(given, (count, -1), f"the matrix of {what}s", origin)
        if (bad := ~(np.abs(patterns.sum(axis=0)) <= 1e-3 * np.abs(patterns).sum(axis=0))).any():
            raise InputError(f"{origin.name}: {what} {bad.argmax() + 1} does not sum to zero")
        # Rounded currents leave a small sum, which the electrodes in use share.
        return patterns - (patterns != 0) * patterns.sum(axis=0) / np.maximum((patterns != 0).sum(axis=0), 1)
