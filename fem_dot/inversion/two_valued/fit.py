"""Fit level sets and the strengths of their inclusions to the data, by Levenberg-Marquardt in data space."""

from dataclasses import dataclass

import numpy as np

from fem_dot.inversion.medium import Medium
from fem_dot.inversion.misfit import Misfit
from fem_dot.inversion.two_valued import level_set
from fem_dot.inversion.two_valued.level_set import LevelSets, Sketch
from fem_dot.runtime.parallel import largest, total
from fem_dot.solvers.forward import Solution

# A step may change a level, or a strength, by this much: about as far as a linearisation holds.
LEVEL_STRIDE = 0.5
STRENGTH_STRIDE = 1.0
# The share of the last step that the next one repeats. Without it, borders that the data hardly fix creep.
MOMENTUM = 0.8
# A fit has settled when two steps in a row gain less than this in log probability.
SETTLED = 0.1
RETRIES = 5
# A border drawn through the nodes of a mesh reproduces the scattered data to about this share.
MODEL_ERROR = 0.01
# A direction of the data is left out of a step if the borders' prior variance there is below this share
# of the noise's.
NEGLIGIBLE = 0.02


@dataclass(frozen=True)
class Trial:
    sketch: Sketch
    solution: Solution
    residual: np.ndarray
    misfit: float
    """Minus the log likelihood."""

    @property
    def value(self) -> float:
        return self.misfit + self.sketch.cost


class Noise:
    """The residual as the noise plus the model's error, which looks like a signal; both at a common level."""

    def __init__(self, misfit: Misfit) -> None:
        scattered, spectrum = misfit.basis @ misfit.scattered, misfit.spectrum
        self._shape = np.sqrt(1 + MODEL_ERROR**2 * (scattered @ scattered) * spectrum)

    def deviations(self, residual: np.ndarray) -> np.ndarray:
        return self._shape * max(1.0, np.sqrt(np.mean((residual / self._shape) ** 2)))

    def misfit(self, residual: np.ndarray) -> float:
        """Minus the log likelihood."""
        deviations = self.deviations(residual)
        return float(np.sum((residual / deviations) ** 2 / 2 + np.log(deviations / self._shape)))


class Linearised:
    """The quadratic model about a trial, in which the concave wells are replaced by their tangents."""

    def __init__(self, sets: LevelSets, trial: Trial, jacobian: np.ndarray, noise: np.ndarray) -> None:
        self._sets, self.noise, sketch = sets, noise, trial.sketch
        self.jacobian = jacobian.reshape(len(sets.mass), len(sets.unknowns.names), len(noise))
        self._bands, self._halves = [], []
        values, covariance = np.zeros((len(sketch.phases), len(noise))), np.zeros((len(noise),) * 2)
        for phase, field in enumerate(sets.fields):
            inside = np.flatnonzero(sketch.parts[:, phase] >= 0)
            members = sketch.parts[inside, phase] == np.arange(len(values))[:, None]
            values += (members * sketch.by_strength[inside, phase]) @ self.jacobian[inside, field] / noise
            band = np.flatnonzero(sketch.by_level[:, phase])
            rows = self.jacobian[band, field] * sketch.by_level[band, phase, None] / noise
            # Smoothing only lessens a variance, so this bound says which directions are worth a solve.
            bounds, axes = np.linalg.eigh(total(sets.comm, rows.T @ (rows / sets.mass[band])) / sets.beta)
            axes = axes[:, bounds > NEGLIGIBLE]
            loads = np.zeros((len(sets.mass), axes.shape[1]))
            loads[band] = rows @ axes
            half = sets.solve(loads)
            covariance += axes @ (half.T @ (sets.mass * half)) @ axes.T / sets.beta
            self._bands.append((band, rows))
            self._halves.append((half, axes))
        self.values = total(sets.comm, values)
        """The whitened data's derivatives by the strengths, a row for each."""
        covariance = total(sets.comm, covariance) + level_set.STRENGTH_SPREAD**2 * self.values.T @ self.values
        squares, self.axes = np.linalg.eigh(covariance)
        self.squares = np.maximum(squares, 0)
        self.drift = sets.smooth(sets.smooth(sketch.wells)) - sketch.levels
        """Where the prior alone would take the levels."""
        self.pull = sets.likely[sketch.phases] - sketch.strengths

    def effect(self, levels: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        """Of a step on the whitened data."""
        parts = [column[band] @ rows for column, (band, rows) in zip(levels.T, self._bands, strict=True)]
        return total(self._sets.comm, np.sum(parts, axis=0)) + strengths @ self.values

    def answer(self, whitened: np.ndarray, freedom: float) -> tuple[np.ndarray, np.ndarray]:
        """The step that explains a residual, with the prior's variances scaled by `freedom`."""
        weights = freedom * self.axes @ (whitened @ self.axes / (1 + freedom * self.squares))
        halves = np.column_stack([half @ (weights @ axes) for half, axes in self._halves])
        return self._sets.smooth(
            halves
        ) / self._sets.beta, level_set.STRENGTH_SPREAD**2 * self.values @ weights

    def whiten(self, whitened: np.ndarray) -> np.ndarray:
        """Rows of whitened data, whitened again by what moving the borders could explain."""
        return whitened @ self.axes / np.sqrt(1 + self.squares)

    def step(
        self, residual: np.ndarray, freedom: float, push: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        levels, strengths = freedom * self.drift + push, freedom * self.pull
        more = self.answer(residual / self.noise - self.effect(levels, strengths), freedom)
        return levels + more[0], strengths + more[1]


class LevelFitter:
    """Every method is collective."""

    def __init__(self, medium: Medium, sets: LevelSets, steps: int = 0) -> None:
        self.medium, self._sets, self.steps = medium, sets, steps
        self.noise = Noise(medium.misfit)

    def evaluate(self, sketch: Sketch) -> Trial:
        solution = self.medium.solution(sketch.x)
        residual = self.medium.residual(solution)
        return Trial(sketch, solution, residual, self.noise.misfit(residual))

    def linearise(self, trial: Trial) -> Linearised:
        jacobian, noise = self.medium.jacobian(trial.solution), self.noise.deviations(trial.residual)
        return Linearised(self._sets, trial, jacobian, noise)

    def fit(self, sketch: Sketch, steps: int, rival: float = np.inf) -> Trial:
        """Stop early where there is little left to gain, or no prospect of a value below `rival`."""
        trial, freedom, last, gains = self.evaluate(sketch), 1.0, 0 * sketch.levels, [np.inf, np.inf]
        for left in range(steps, 0, -1):
            if max(gains[-2:]) < SETTLED or trial.value - left * max(gains[-2:]) > rival:
                break
            self.steps += 1
            better, freedom = self._advance(trial, freedom, MOMENTUM * last)
            if better is None:
                break
            gains.append(trial.value - better.value)
            # The first step mostly smooths the start, which is no direction to go on in.
            trial, last = better, (better.sketch.levels - trial.sketch.levels) * (left < steps)
        return trial

    def _advance(self, trial: Trial, freedom: float, push: np.ndarray | float) -> tuple[Trial | None, float]:
        sets, local, longest = self._sets, self.linearise(trial), 1.0
        for _ in range(RETRIES):
            while (stride := self._stride(step := local.step(trial.residual, freedom, push))) > longest:
                freedom, push = freedom / 2, push / 2
            moved = self.evaluate(sets.moved(trial.sketch, *step))
            surprise = (moved.residual - trial.residual) / local.noise + local.effect(*step)
            if surprise @ surprise > 1:
                # Accurate data make the valley narrow and curved. The same Jacobian can follow it round.
                correction = local.answer(surprise, freedom)
                if self._stride(correction) < 1:
                    corrected = sets.moved(trial.sketch, step[0] + correction[0], step[1] + correction[1])
                    moved = min(moved, self.evaluate(corrected), key=lambda trial: trial.value)
            if moved.value < trial.value:
                return moved, min(1.0, 3 * freedom)
            longest, push = 0.6 * stride, 0.0
        return None, freedom

    def _stride(self, step: tuple[np.ndarray, np.ndarray]) -> float:
        levels = largest(self._sets.comm, np.abs(step[0]), 0)
        return max(levels / LEVEL_STRIDE, np.abs(step[1]).max(initial=0) / STRENGTH_STRIDE)
