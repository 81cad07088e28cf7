"""Time-of-flight data, as cumulants of each channel's times of flight.

The Laplace transform of the light at a real rate s solves the steady equation with mu + s / c. Its logarithm
generates the cumulants, so its divided differences over a few rates are the logarithm of the total, the mean
time, the variance and the third cumulant, of photons that those rates weight towards early arrival. Each is
taken less what the higher ones predict of its noise, which leaves the data independent.

The noise's level is estimated for moments, and for counts that are not whole numbers. Without a response, its
cumulants are unknowns that a wavelength's channels share.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sparse
from dolfinx import fem

from fem_dot.data import CurveData, LightData, MomentData
from fem_dot.errors import InputError
from fem_dot.forward.measurements import with_values
from fem_dot.forward.observations import Observations, left_out
from fem_dot.forward.problem import Forward
from fem_dot.geometry.surface import Surface
from fem_dot.instruments.checks import checked_array
from fem_dot.instruments.flight import laplace
from fem_dot.instruments.flight.levelling import are_levelled, is_levelled
from fem_dot.instruments.flight.transient import transforms_of
from fem_dot.instruments.optical.light import Light
from fem_dot.physics.diffusion import Diffusion
from fem_dot.physics.optics import Nodal

QUANTITIES = ("ln photons", "mean time (ns)", "variance (ns^2)", "third cumulant (ns^3)")
PICOSECOND = 1e-3
# Central differences over rates this far apart, in 1/ns, give the moments to about five digits.
MOMENT_STEP = 0.01
# A typical curve in tissue has this skewness, which ties the noise of its variance to that of its mean.
SKEWNESS = 1.5
FEWEST_BINS = 8
# A curve is called cut short if this share of its photons lies beyond its last bin.
CUT_SHORT = 0.02
LEVELLED = (
    "the channels were brought to about the same count, so only their timing is compared with the reference"
)


@dataclass(frozen=True)
class Cumulants:
    """The measured cumulants, with a row for each channel. NaN marks a dead channel."""

    rates: np.ndarray
    differences: np.ndarray
    """The matrix from the logarithms of the transforms at the rates to the cumulants."""
    values: np.ndarray
    reference: np.ndarray | None
    covariances: np.ndarray
    """The covariances of one measurement's noise."""
    estimated: bool
    """Whether only the shape of that noise is known, and not its level."""
    response: np.ndarray | None
    """Columns for the noise of a response that all channels share. None means that no response is known."""
    notes: tuple[str, ...] = ()
    levelled: bool = False
    """Whether all channels were brought to the same count, so that their totals say nothing of the body."""


class Flight[D: LightData](Light[D]):
    """An instrument that times its photons, with an operator for each wavelength and rate."""

    # A fast rate acts as a strong absorption, under which consistent masses make coarse elements oscillate.
    lumped = True

    def __init__(
        self, surface: Surface, data: D, typical: Mapping[str, float], index: fem.Function | None
    ) -> None:
        super().__init__(surface, data, typical, index)
        self.model, self.cumulants = Diffusion(robin=self._robin), self._measured()
        measured, count = self.cumulants, len(self.cumulants.rates)
        self.maps = [
            partial(self.transformed, colour, float(rate))
            for colour in range(len(self._properties))
            for rate in measured.rates
        ]
        both = measured.values + (0 if measured.reference is None else measured.reference)
        self._alive = np.isfinite(both).all(axis=1)
        if not self._alive.any():
            raise InputError(f"{data.origin.name}: no channel shows a pulse of light")
        self.rows = np.flatnonzero(self._alive)
        """The rows of the user's data that are in use."""
        # With the order reversed, a Cholesky factor is upper triangular.
        roots = np.linalg.cholesky(measured.covariances[self.rows, ::-1, ::-1])[:, ::-1, ::-1]
        std = np.einsum("cii->ci", roots)
        self._unmixing = np.linalg.inv(roots / std[:, None])
        self._mixtures = self._unmixing @ measured.differences
        self._index = (
            count * self.colours[self.rows, None] + np.arange(count),
            *self.links[self.rows].T[..., None],
        )
        self.orders, rows = np.repeat(np.arange(count), len(self.rows)), np.tile(self.rows, count)
        """The order of each datum's cumulant."""
        self.brightness = measured.values[rows, 0]
        levelled = f"{data.origin.name}: {LEVELLED}"
        self.data = Observations(
            values=self.unmixed(measured.values[self.rows]),
            reference=None if measured.reference is None else self.unmixed(measured.reference[self.rows]),
            std=std.T.ravel(),
            estimated=np.full(len(rows), measured.estimated),
            groups=count * self.colours[rows] + self.orders,
            labels=self._labels(np.array(QUANTITIES)[self.orders], rows),
            positions=self.detectors.positions[self.links[rows, 1]],
            channels=np.searchsorted(self.rows, rows),
            notes=(*self._dead(self._alive), *measured.notes, *[levelled] * measured.levelled),
        )

    def unmixed(self, cumulants: np.ndarray) -> np.ndarray:
        """Return the data of cumulants, of which there is one row for all live channels or one for each."""
        return (self._unmixing @ cumulants[..., None])[..., 0].T.ravel()

    def predict(self, readings: np.ndarray) -> np.ndarray:
        return self.unmixed(self._logarithms(readings) @ self.cumulants.differences.T)

    def derivative(self, readings: np.ndarray) -> sparse.sparray:
        count, size = len(self.cumulants.rates), len(self.orders)
        values = (self._mixtures / readings[self._index][:, None]).swapaxes(0, 1)
        columns = np.tile(np.ravel_multi_index(self._index, readings.shape).ravel(), count)
        return sparse.csr_array((values.ravel(), columns, count * np.arange(size + 1)), (size, readings.size))

    def readings_of(self, forward: Forward, values: Nodal) -> np.ndarray:
        return transforms_of(forward, values, self.cumulants.rates)

    def targets(self, readings: np.ndarray, scattered: np.ndarray) -> np.ndarray:
        changes = np.linalg.solve(self._mixtures, scattered.reshape(-1, len(self.rows)).T[..., None])[..., 0]
        full = np.full(readings.shape, np.nan)
        full[self._index] = readings[self._index] * np.exp(changes)
        return full

    def _logarithms(self, readings: np.ndarray) -> np.ndarray:
        self._require_light(readings[self._index] > 0, self.rows)
        return np.log(readings[self._index])

    def _measured(self) -> Cumulants:
        raise NotImplementedError

    def _timing(self) -> dict[str, object]:
        known = self.cumulants.response is not None
        return {
            "laplace_rates_per_ns": self.cumulants.rates.tolist(),
            "response": "given" if known else "unknown",
        }


class Moments(Flight[MomentData]):
    """An instrument that stores only the total, the mean time and perhaps the variance of each curve."""

    def filled(self, readings: np.ndarray, random: np.random.Generator) -> MomentData:
        cumulants = self._logarithms(readings) @ self.cumulants.differences.T
        cumulants[:, 0] = np.exp(cumulants[:, 0])
        return with_values(self.given, moments=cumulants / PICOSECOND ** np.arange(3))

    def _measured(self) -> Cumulants:
        data = self.given
        given = np.tile([1e6, 1e3, 1e5], (len(self.links), 1)) if data.moments is None else data.moments
        moments = self._checked(given, -1, "moments")
        count = moments.shape[1]
        if count not in (2, 3):
            raise InputError(f"{data.origin.name}: moments has {count} columns, where 2 or 3 are needed")
        reference = data.reference_moments
        reference = None if reference is None else self._checked(reference, count, "reference_moments")
        widths = np.sqrt(moments[:, 2]) if count == 3 else np.full(len(moments), 0.4)
        # The covariances of the moments of photons that follow a gamma distribution.
        shape = np.array([[1, 0, 0], [0, 1, SKEWNESS], [0, SKEWNESS, 2 + 1.5 * SKEWNESS**2]])[:count, :count]
        # The totals may be in any unit, so they give only the shape of the noise.
        levels = moments[np.isfinite(moments[:, 0]), 0]
        scales = (
            1e-3
            * np.exp((np.median(levels) - moments[:, :1]) / 2 if len(levels) else 0)
            * widths[:, None] ** np.arange(count)
        )
        rates = MOMENT_STEP * np.linspace(-1, 1, count)
        differences = np.linalg.inv(np.vander(-rates, increasing=True)) * np.array([1, 1, 2])[:count, None]
        covariances = shape * scales[:, None] * scales[:, :, None]
        levelled = reference is not None and is_levelled(moments[:, 0], reference[:, 0], 0.0)
        return Cumulants(rates, differences, moments, reference, covariances, True, None, levelled=levelled)

    def _checked(self, given: np.ndarray, count: int, name: str) -> np.ndarray:
        """Return cumulants in ns, with NaN in the rows that no pulse of light can have."""
        moments = checked_array(given, (len(self.links), count), name, self.given.origin)
        moments = moments * PICOSECOND ** np.arange(moments.shape[1])
        moments[~((moments[:, ::2] > 0).all(axis=1) & np.isfinite(moments).all(axis=1))] = np.nan
        return np.column_stack([np.log(moments[:, 0]), moments[:, 1:]])


class Curves(Flight[CurveData]):
    """An instrument that stores the whole curve of each channel."""

    curves: dict[int, tuple[laplace.Curve, laplace.Curve | None]]
    """The curve and the response, in photons, of each row that shows a pulse."""
    count_size: float
    """What one photon adds to a bin of the user's curves."""

    def _measured(self) -> Cumulants:
        data, size = self.given, len(self.links)
        time = checked_time(data.time_ps, "time_ps", data)
        names = ("counts",) + ("reference_counts",) * (data.reference_counts is not None)
        sets = np.array([checked_array(getattr(data, n), (size, len(time)), n, data.origin) for n in names])
        whole = np.isfinite(sets).all(axis=(0, 2))
        scaled = bool((sets[:, whole] % 1).any())
        self.count_size = laplace.count_size(sets[0, whole]) if scaled else 1.0
        sets /= self.count_size
        # A curve and its reference share a window, so that what it cuts off cancels.
        windows = {
            row: laplace.window_of(time, sets[:, row].sum(axis=0)) for row in np.flatnonzero(whole).tolist()
        }
        lit = {
            row: window
            for row, window in windows.items()
            if window and (len(sets) == 1 or all(laplace.window_of(time, each) for each in sets[:, row]))
        }
        if not lit:
            raise InputError(f"{data.origin.name}: no curve rises above its dark counts and falls again")
        responses, shared = responses_of(data, size)
        rates = laplace.rates_for(np.array([window.width for window in lit.values()]))
        differences = _divided_differences(rates)
        values, covariances = (
            np.full((len(sets), size, len(rates)), np.nan),
            np.zeros((size, len(rates), len(rates))),
        )
        self.curves, continued, noises, nets = {}, np.zeros(size), [], []
        for row, window in lit.items():
            curves = [laplace.Curve(time, counts, window) for counts in sets[:, row]]
            if min(curve.net.sum() for curve in curves) <= 0:
                continue
            self.curves[row] = curves[0], responses[row]
            nets.append([curve.net for curve in curves])
            for number, curve in enumerate(curves):
                transform, noise = laplace.deconvolved(curve, responses[row], rates)
                values[number, row], continued[row] = differences @ transform.values, transform.continued
                covariances[row] += (transform.covariance + noise * (not shared and len(sets) == 1)) / len(
                    sets
                )
                noises.append(noise)
        squares, axes = np.linalg.eigh(differences @ np.median(noises, axis=0) @ differences.T * shared)
        notes = []
        if (short := continued > CUT_SHORT).any():
            listed = left_out(self.links + 1, short, "", self.ends).partition("(")[2]
            notes.append(
                f"{data.origin.name}: {short.sum()} curves end while up to {continued.max():.0%} of their "
                f"light is still to come, so their tails are continued and trusted less ({listed}"
            )
        if np.median([window.width for window in lit.values()]) < 2 * np.median(np.diff(time)):
            notes.append(
                f"{data.origin.name}: the bins are too wide for the curves, which biases their moments"
            )
        return Cumulants(
            rates,
            differences,
            values[0],
            values[1] if len(sets) > 1 else None,
            differences @ covariances @ differences.T,
            scaled,
            None if data.response is None else axes * np.sqrt(np.maximum(squares, 0)),
            tuple(notes),
            len(sets) > 1 and are_levelled(np.array(nets).swapaxes(0, 1), sets[:, list(self.curves)]),
        )


def checked_time(time_ps: np.ndarray, name: str, data: CurveData) -> np.ndarray:
    """Return the middles of bins, in ns."""
    time = checked_array(time_ps, (-1,), name, data.origin) * PICOSECOND
    if len(time) < FEWEST_BINS or not (np.diff(time) > 0).all():
        raise InputError(f"{data.origin.name}: {name} must hold at least {FEWEST_BINS} times, which increase")
    return time


def responses_of(data: CurveData, size: int) -> tuple[list[laplace.Curve | None], bool]:
    """Return each channel's response, and whether they are all one."""
    if data.response is None:
        return [None] * size, True
    own = data.response_time_ps is not None
    time = checked_time(data.response_time_ps if own else data.time_ps, "response_" * own + "time_ps", data)  # type: ignore[arg-type]
    shape = (size, len(time))[2 - min(np.ndim(data.response), 2) :]
    given = np.atleast_2d(checked_array(data.response, shape, "response", data.origin))
    distinct, places = np.unique(np.nan_to_num(given), axis=0, return_inverse=True)
    distinct /= laplace.count_size(distinct) if (distinct % 1).any() and distinct.max() > 0 else 1
    curves = []
    for number, counts in enumerate(distinct):
        if (window := laplace.window_of(time, counts)) is None:
            where = (
                data.origin.at(int(np.argmax(places == number))) if len(distinct) > 1 else data.origin.name
            )
            raise InputError(f"{where}: the response does not rise above its dark counts and fall again")
        curves.append(laplace.Curve(time, counts, window))
    return [curves[place] for place in np.broadcast_to(places, size)], len(distinct) == 1


def _divided_differences(rates: np.ndarray) -> np.ndarray:
    """Return the matrix whose row k gives (-1)^k times the k-th derivative, from the first k + 1 rates."""
    rows, table = [], np.eye(len(rates))
    for _ in rates:
        rows.append(table[0])
        table = -np.diff(table, axis=0) / (rates[1] - rates[0])
    return np.array(rows)
