"""Make the model agree with the instrument before anything is imaged."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from fem_dot.errors import NumericalError
from fem_dot.inversion.noise import Whitener, robust_scale
from fem_dot.inversion.setup import Setup
from fem_dot.inversion.unknowns import Unknowns
from fem_dot.runtime import resources
from fem_dot.runtime.parallel import largest, total
from fem_dot.solvers.forward import Forward, Solution

# Prior spread of a fitted background's logarithm about its start; it decides only what the data leave open.
BULK_SPREAD = 1.0
# The fit ends when no logarithm moves further than this. No step is longer than the next constant.
SETTLED = 2e-3
LONGEST_STEP = 1.0
MAX_STEPS = 25
# Misfits beyond this many robust deviations lose weight, so that wild channels do not steer the fit.
ROBUST_BEYOND = 3.0
# Quadratic elements correct the background while they have no more degrees of freedom than this.
CORRECTION_LIMIT = {2: 2_000_000, 3: 120_000}


class Bulk:
    """The fitted backgrounds: one factor for each coefficient, or for each coefficient and region."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns = unknowns
        self.names = [name for name, given in unknowns.coefficients.items() if given.fit]
        regions = np.zeros(unknowns.layout.size, int) if unknowns.regions is None else unknowns.regions
        labels = sorted(set().union(*unknowns.comm.allgather(np.unique(regions).tolist())))
        self._members = regions == np.array(labels)[:, None]
        by_region = [unknowns.coefficients[name].fit == "regions" for name in self.names]
        blocks = [np.eye(len(labels)) if separate else np.ones((len(labels), 1)) for separate in by_region]
        self._spread = scipy.linalg.block_diag(*blocks) if blocks else np.zeros((0, 0))
        self._start = dict(unknowns.background)
        self.logarithms = np.zeros(self._spread.shape[1])

    def set(self, logarithms: np.ndarray) -> None:
        self.logarithms, unknowns = logarithms, self._unknowns
        factors = np.exp((self._spread @ logarithms).reshape(-1, len(self._members)) @ self._members)
        scaled = zip(self.names, factors, strict=True)
        unknowns.background = {
            **self._start,
            **{name: np.clip(self._start[name] * factor, *unknowns.bounds(name)) for name, factor in scaled},
        }

    def limited(self, logarithms: np.ndarray) -> np.ndarray:
        """No further than where the bounds hold all of a background, so that a fit can settle. Collective."""
        unknowns, rooms = self._unknowns, []
        for name in self.names:
            low, high = np.log(np.array(unknowns.bounds(name)).clip(1e-300))[:, None] - np.log(
                self._start[name]
            )
            rooms += [
                (-largest(unknowns.comm, -low[m]), largest(unknowns.comm, high[m])) for m in self._members
            ]
        lowest, highest = np.reshape(rooms, (-1, 2)).T[:, :, None]
        shares = self._spread > 0
        return np.clip(
            logarithms,
            np.where(shares, lowest, np.inf).min(axis=0, initial=np.inf),
            np.where(shares, highest, -np.inf).max(axis=0, initial=-np.inf),
        )

    def held(self) -> list[str]:
        """Warnings of backgrounds whose fit a bound has stopped. Collective."""
        unknowns = self._unknowns
        return [
            f"the fitted background of {name} ends at its bound {bound:g}; widen the bounds"
            for name in self.names
            for bound in unknowns.bounds(name)
            if total(unknowns.comm, np.count_nonzero(np.isclose(unknowns.background[name], bound, atol=0)))
        ]

    def derivative(self, forward: Forward, solution: Solution) -> np.ndarray:
        """Of the data by the logarithms. Collective."""
        if not self.names:
            return np.zeros((len(solution.predicted), 0))
        sums = forward.combined(solution, self.names, sparse.csr_array(self._members * 1.0))
        return forward.measurements.derivative(solution.readings) @ (
            sums.reshape(-1, sums.shape[2]).T @ self._spread
        )


@dataclass(frozen=True)
class Calibration:
    background: Solution
    offset: np.ndarray
    """What the instrument shows for the background, less what the model predicts."""
    discretisation: np.ndarray
    """The part of the offset that is the mesh's error, where it was computed."""
    bulk: Bulk
    misfit: float | None
    """Of the model to the reference, relative to the reference's norm."""


def calibrate(setup: Setup, forward: Forward) -> Calibration:
    """Fit backgrounds, contacts and gains to the reference, or else to the data. Collective."""
    measurements, bulk = setup.measurements, Bulk(setup.unknowns)
    reference = measurements.reference
    target = measurements.observed if reference is None else reference
    solution, correction = forward.solve(setup.unknowns.background), np.zeros_like(target)
    fits = len(bulk.logarithms) + len(measurements.parameters) > 0
    start = np.concatenate([bulk.logarithms, measurements.parameters])
    if fits:
        solution = _fit(setup, forward, bulk, solution, target, start)
    if reference is None:
        correction = discretisation_error(setup, solution)
        if fits and correction.any():
            solution = _fit(setup, forward, bulk, solution, target - correction, start)
            correction = discretisation_error(setup, solution)
    difference = measurements.wrap(target - correction - solution.predicted)
    couplings = measurements.couplings(difference)
    if reference is None:
        return Calibration(solution, correction + couplings, correction, bulk, None)
    misfit = np.linalg.norm(measurements.wrap(difference - couplings)) / np.linalg.norm(reference)
    return Calibration(solution, difference, correction, bulk, float(misfit))


def discretisation_error(setup: Setup, solution: Solution) -> np.ndarray:
    """Without a reference, the background's discretisation error would pass for signal."""
    measurements, degree = setup.measurements, setup.degree + 1
    model = setup.acquisition.model
    space = model.state_space(setup.problem.mesh, degree)
    iterative = resources.prefers_multigrid(space, setup.plan.budget)
    too_large = not iterative and resources.factor_bytes(space) > setup.plan.budget / 2
    if too_large or resources.dof_count(space) > CORRECTION_LIMIT[setup.unknowns.graph.dim]:
        return np.zeros_like(solution.predicted)
    acquisition = measurements.acquire(model, space, degree)
    finer = Forward(measurements, acquisition, setup.unknowns.space, iterative=iterative)
    try:
        return measurements.wrap(finer.solve(solution.values).predicted - solution.predicted)
    finally:
        finer.close()


def _fit(
    setup: Setup, forward: Forward, bulk: Bulk, solution: Solution, target: np.ndarray, start: np.ndarray
) -> Solution:
    """Robust Gauss-Newton on the few logarithms of the backgrounds and of the instrument's parameters."""
    measurements, count = setup.measurements, len(bulk.logarithms)
    shape = np.maximum(measurements.std, 1e-9 * np.abs(target).max())
    gains = measurements.nuisance(solution.predicted, relative=False)

    def misfit(solution: Solution) -> np.ndarray:
        difference = measurements.wrap(target - solution.predicted)
        return measurements.wrap(difference - measurements.couplings(difference))

    def move(logarithms: np.ndarray) -> Solution:
        bulk.set(logarithms[:count])
        if len(logarithms) > count:
            measurements.set_parameters(logarithms[count:])
        return forward.solve(setup.unknowns.background)

    logarithms = np.concatenate([bulk.logarithms, measurements.parameters])
    for _ in range(MAX_STEPS):
        residual = misfit(solution)
        std = shape * np.maximum(robust_scale(residual / shape, measurements.groups), 1e-6)
        whiten = Whitener(1 / np.hypot(std, residual / ROBUST_BEYOND), gains)
        own, precision = measurements.parameter_derivative(
            forward.space, forward.model, solution.states[0], solution.readings
        )
        precision = scipy.linalg.block_diag(np.eye(count) / BULK_SPREAD**2, precision)
        jacobian = whiten(np.hstack([bulk.derivative(forward, solution), own]))
        gradient = jacobian.T @ whiten(residual) - precision @ (logarithms - start)
        step = np.linalg.solve(jacobian.T @ jacobian + precision, gradient)
        step /= max(np.abs(step).max() / LONGEST_STEP, 1)
        best = np.sum(whiten(residual) ** 2) + (logarithms - start) @ precision @ (logarithms - start)
        while np.abs(step).max() > SETTLED / 4:
            away = logarithms + step - start
            try:
                trial = move(logarithms + step)
                if np.sum(whiten(misfit(trial)) ** 2) + away @ precision @ away < best:
                    break
            except NumericalError:
                pass  # A step into a medium that the mesh cannot resolve is shortened like any other bad one.
            step /= 3
        else:
            return move(logarithms + step)
        logarithms, solution = logarithms + step, trial
        if np.abs(step).max() < SETTLED:
            break
    return solution
