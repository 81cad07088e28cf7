"""How an optical measurement differs from its model: couplings, attenuators and misplaced fibres."""

from collections.abc import Sequence

import numpy as np

from fem_dot.geometry.graph import Graph
from fem_dot.measurements.optical import Optical
from fem_dot.model_errors.base import PERCENT, ErrorModel, Family
from fem_dot.runtime.parallel import total
from fem_dot.solvers.forward import Forward, Solution

# Prior spread of an optode's log gain or phase offset: wide enough to say nothing.
COUPLING_SPREAD = 3.0
# Sweeps over sources and detectors that fit the gains; they need only get phases onto the right turn.
SWEEPS = 8
# Beyond the fibres' delays, phases must vary by this many radians to show a slip above an instrument's noise;
# and they follow the model if it leaves less than this share of its own variation unexplained.
TELLING_PHASE = 0.05
PHASES_FOLLOW = 0.7
DEGREE = np.pi / 180


class OpticalErrors(ErrorModel[Optical]):
    """Each source and detector has an unknown gain and delay, at each wavelength."""

    names = (
        *ErrorModel.names,
        "position",
        "short_channels",
        "channel_gain",
        "channel_delay",
        "coupling",
        "delay",
    )
    logarithmic = True

    def __init__(self, measurements: Optical) -> None:
        super().__init__(measurements)
        data, self._phase = measurements.data, measurements.is_phase
        self._optodes = [
            data.groups * (data.labels[end].max() + 1) + data.labels[end] for end in ("source", "detector")
        ]
        self._gains = np.hstack([labels[:, None] == np.unique(labels) for labels in self._optodes]) * 1.0

    def noise_shapes(self) -> list[np.ndarray]:
        # The noise of a logarithm is a constant, plus shot noise, plus the detector's floor.
        data = self.measurements.data
        levels = np.tile(data.values[~self._phase], 1 + self._phase.any())
        darkness = np.exp(levels.min() - levels)
        return [shape * darkness**power for shape in self.noise_levels() for power in (0, 0.5, 1)]

    def couplings(self, difference: np.ndarray) -> np.ndarray:
        explained = np.zeros_like(difference)
        for labels in self._optodes * SWEEPS:
            rest = difference - explained
            mean = np.bincount(labels, rest)[labels] / np.bincount(labels)[labels]
            turn = np.arctan2(np.bincount(labels, np.sin(rest)), np.bincount(labels, np.cos(rest)))[labels]
            explained += np.where(self._phase, turn, mean)
        return explained

    def without_couplings(self, columns: np.ndarray) -> np.ndarray:
        return columns - self._gains @ np.linalg.lstsq(self._gains, columns)[0]

    def nuisance(self, predicted: np.ndarray, *, relative: bool) -> np.ndarray:
        return COUPLING_SPREAD * self._gains[:, : 0 if relative else None]

    def families(self, forward: Forward, solution: Solution, graph: Graph, *, relative: bool) -> list[Family]:
        data, sensors = self.measurements.data, self.measurements.sensors
        amplitude, phase = PERCENT * ~self._phase, DEGREE * self._phase
        gaps = np.linalg.norm(sensors["sources"][data.labels["source"] - 1] - data.positions, axis=1)
        gaps = np.maximum(gaps, 1e-2 * gaps.max() + 1e-300)
        families = [
            *super().families(forward, solution, graph, relative=relative),
            Family(
                "position",
                "mm",
                "fibres are about {} off",
                columns=self._moves(forward, solution),
                geometric=True,
            ),
            # A move is not small beside a short gap. Its second-order effect falls with the gap's square.
            Family(
                "short_channels",
                "%",
                "the shortest channels are about {} off",
                scatter=amplitude * (gaps.min() / gaps) ** 2,
            ),
        ]
        # Where the noise is estimated, it includes whatever differs from channel to channel.
        stated = ~data.estimated
        families += [
            Family("channel_gain", "%", "each channel's gain is about {} off", scatter=amplitude * stated),
            Family("channel_delay", "deg", "each channel's phase is about {} off", scatter=phase * stated),
        ]
        if relative:
            gains, delays = (
                scale[:, None] * self._gains[:, scale @ self._gains > 0] for scale in (amplitude, phase)
            )
            families += [
                Family("coupling", "%", "each fibre's coupling has drifted by about {}", columns=gains),
                Family("delay", "deg", "each fibre's phase has drifted by about {}", columns=delays),
            ]
        return families

    def diagnostics(self, first: np.ndarray, predicted: np.ndarray, fitted: Sequence[str]) -> list[str]:
        wrap, phased, measured = self.measurements.wrap, self._phase.any(), self.measurements.data.baseline

        def spread(difference: np.ndarray) -> float:
            rest = wrap(difference - self.couplings(wrap(difference)))
            return float(np.median(np.abs(rest[self._phase])))

        if not phased and {"mua", "musp"} <= set(fitted):
            return ["amplitudes alone fix little but the product of the fitted mua and musp; give one"]
        if phased and spread(predicted) < spread(measured) / 2:
            # A fit to phases that make no sense has flattened the model's.
            predicted = first
        if not phased or spread(predicted) < TELLING_PHASE:
            return []
        misfit = spread(measured - predicted)
        if misfit < PHASES_FOLLOW * spread(predicted):
            return []
        if spread(measured + predicted) < misfit / 2:
            return ["the phases fall with distance, so their sign looks reversed: they must be lags"]
        return ["the phases do not follow the model's: check their unit, frequency_mhz and the backgrounds"]

    def misfit(self, difference: np.ndarray) -> float:
        return float(np.sqrt(np.mean(difference[~self._phase] ** 2)))

    def _moves(self, forward: Forward, solution: Solution) -> np.ndarray:
        """Return the data's derivatives by each optode's move along the surface. Collective.

        For a detector it is the slope of the state there, and for a source that of the adjoint.
        """
        optical, parts = self.measurements, forward.space.dofmap.bs
        scale, slopes = 1 / (2 * optical.boundary_factor), []
        for rows in optical.sources.slopes(forward.model, forward.space, 1):
            slopes.append(("source", [rows[::parts] @ block for block in forward.adjoints(solution)]))
        for rows in optical.detectors.slopes(forward.model, forward.space, 1):
            slopes.append(("detector", [scale * (rows @ block).T for block in solution.states]))
        derivative = optical.derivative(solution.readings)
        return np.hstack(
            [
                (derivative @ total(forward.comm, np.ravel(readings)))[:, None] * optical.data.members(end)
                for end, readings in slopes
            ]
        )
