"""The readings in time after a short pulse, from one factorisation of the steady equation.

With M the mass matrix of 1 / c, the transform of the state is (A + s M)^-1 f. Lanczos's method on A^-1 M
reduces that to a few poles for each source, whose inverse transforms are decaying exponentials.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem

from fem_dot.algebra.layout import local_matrix
from fem_dot.forward.problem import Forward
from fem_dot.instruments.flight.laplace import Curve
from fem_dot.instruments.optical.light import Light
from fem_dot.physics.optics import Nodal
from fem_dot.runtime.parallel import total

# Steps of Lanczos's method, whose error does not depend on the mesh. Far detectors need the most: with
# half as many, one across 100 mm of tissue shows a spike at time zero.
STEPS = 80
# The equation is factored at this rate, in 1/ns, which serves times from tens of ps to ten ns.
SHIFT = 10.0
# Transforms at rates near the factored one need far fewer steps.
NEAR_STEPS = 12


@dataclass(frozen=True)
class Pulses:
    """Readings in time, each the sum over the poles of photons x rate x exp(-rate t)."""

    rates: np.ndarray
    """The poles' rates in 1/ns, with shape (sources, poles)."""
    photons: np.ndarray
    """The poles' photons, with shape (sources, detectors, poles)."""

    def total(self, source: int, detector: int) -> float:
        """Return a reading's integral over all time, which is the steady one."""
        return float(self.photons[source, detector].sum())

    def moments(self, source: int, detector: int) -> tuple[float, float]:
        """Return a reading's mean time and its variance."""
        shares = self.photons[source, detector] / self.total(source, detector)
        mean = shares @ (1 / self.rates[source])
        return float(mean), float(2 * shares @ self.rates[source] ** -2.0 - mean**2)

    def binned(self, source: int, detector: int, edges: np.ndarray, response: Curve | None) -> np.ndarray:
        """Return a reading's integral over each bin. Without a response, the pulse is at time zero."""
        rates, photons = self.rates[source], self.photons[source, detector]
        starts, shares = np.zeros(1), np.ones(1)
        if response is not None:
            lit = response.net != 0
            starts, shares = response.time[lit], response.net[lit] / response.net.sum()
        # Bins of equal width have few distinct lags from the response's.
        lags, places = np.unique(np.maximum(edges[:, None] - starts, 0).round(9), return_inverse=True)
        remaining = np.exp(-lags[:, None] * rates) @ photons
        return -np.diff(remaining[places.reshape(len(edges), -1)] @ shares)


def pulses_of(forward: Forward, values: Nodal, shift: float = SHIFT, steps: int = STEPS) -> list[Pulses]:
    """Return an optical instrument's readings after a pulse, at each of its wavelengths. Collective."""
    light = cast(Light, forward.measurements)
    return [_pulses(forward, values, colour, shift, steps) for colour in range(light.colours.max() + 1)]


def transforms_of(forward: Forward, values: Nodal, rates: np.ndarray) -> np.ndarray:
    """Return the readings at each wavelength and rate, from one factorisation for all rates. Collective."""
    return np.array(
        [
            np.einsum("sdp,sp->sd", pulses.photons, pulses.rates / (pulses.rates + rate))
            for pulses in pulses_of(forward, values, float(rates.mean()), NEAR_STEPS)
            for rate in rates
        ]
    )


def _pulses(forward: Forward, values: Nodal, colour: int, shift: float, steps: int) -> Pulses:
    equation, probe, light = forward.equation, forward.acquisition.probe, cast(Light, forward.measurements)
    layout, mu = equation.layout, equation.q["mu"]
    direction = fem.Function(mu.function_space)
    direction.x.array[:] = light.slowness(values)
    mass = local_matrix(ufl.derivative(equation.operator, mu, direction))
    equation.update(light.transformed(colour, shift, values))
    vector, before = equation.states(), 0.0
    diagonal, lengths, readings = [], [], []
    for _ in range(min(steps, layout.global_size)):
        weighted = mass @ vector
        length = np.sqrt(np.maximum(total(layout.comm, np.sum(vector * weighted, axis=0)), 1e-300))
        vector, weighted = vector / length, weighted / length
        image = equation.responses(layout.summed(weighted.copy())) - length * before
        diagonal.append(total(layout.comm, np.sum(image * weighted, axis=0)))
        lengths.append(length)
        readings.append(total(layout.comm, probe @ vector))
        vector, before = image - diagonal[-1] * vector, vector
    rates, photons = [], []
    for middle, beside, read in zip(*map(np.transpose, (diagonal, lengths, readings)), strict=True):
        times, turns = scipy.linalg.eigh_tridiagonal(middle, beside[1:])
        times = np.maximum(times, 1e-12)
        rates.append(1 / times - shift)
        photons.append(beside[0] * (read @ turns) * turns[0] / (1 - shift * times))
    return Pulses(np.array(rates), np.array(photons))
