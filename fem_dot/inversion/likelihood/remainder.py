"""What an image leaves of the data: noise, a textured background, or inclusions that are not yet found.

Were all of it taken for white noise, the inclusions at hand would be bent to imitate the missing ones. So
each residual gets the likeliest of a table of covariances. Nothing here communicates.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_dot.inversion.evidence import SIGNIFICANT, Spectra

# No image is expected to reproduce the scattered data more closely than this.
SIGNAL_SHARE = 1e-3
# A smooth random change of the logarithms up to this deviation is texture. A stronger one is an image.
STRONGEST_TEXTURE = 0.2


@dataclass(frozen=True)
class Explanation:
    """An explanation is the covariance under which a residual is likeliest."""

    cost: float
    """Minus the log likelihood."""
    axes: np.ndarray | None
    deviations: np.ndarray
    """The covariance's eigenvectors, or None for the data's own directions, and its eigenvalues' roots."""
    texture: float
    """The deviation of the texture, or zero."""

    @property
    def white(self) -> bool:
        """This says whether the residual is alike in all directions, as noise is."""
        return bool(self.deviations.max() < 3 * self.deviations.min())

    @property
    def complete(self) -> bool:
        """This says whether the residual is noise or texture, and so holds no missing inclusion."""
        return self.white or (self.texture > 0 and not self.saturated)

    @property
    def saturated(self) -> bool:
        """This says whether the residual calls for the strongest texture that is allowed, or for more."""
        return self.texture >= 0.99 * STRONGEST_TEXTURE

    def whiten(self, data: np.ndarray) -> np.ndarray:
        """Return a vector, or each column of a matrix, with independent entries of unit variance."""
        return ((data.T if self.axes is None else data.T @ self.axes) / self.deviations).T


@dataclass(frozen=True)
class _Table:
    axes: np.ndarray | None
    spectra: Spectra
    textures: np.ndarray
    odds: np.ndarray
    """Minus the log prior odds of each row against noise alone."""

    def costs(self, residual: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        if self.axes is not None:
            residual, columns = residual @ self.axes, None if columns is None else self.axes.T @ columns
        return self.spectra.costs(residual, columns) + self.odds


class SharedRemainder:
    """This is a multiple, from 1, of independent errors of deviation `shape` plus up to all of `texture`."""

    def __init__(self, shape: np.ndarray, texture: np.ndarray) -> None:
        columns = texture / shape[:, None]
        squares, axes = np.linalg.eigh(columns @ columns.T)
        self._axes, self._volume = axes / shape[:, None], float(np.log(shape).sum())
        self._variances = 1 + np.append(0, np.geomspace(1e-2, 1, 9))[:, None] * np.maximum(squares, 0)

    def explain(self, residual: np.ndarray) -> tuple[float, np.ndarray, float]:
        """Return the least cost of a residual, W such that `residual @ W` is white, and the multiple."""
        squares = (residual @ self._axes) ** 2 / self._variances
        factors = np.maximum(squares.mean(axis=1, keepdims=True), 1)
        costs = np.sum(squares / factors + np.log(self._variances * factors), axis=1) / 2
        best = costs.argmin()
        white = self._axes / np.sqrt(self._variances[best] * factors[best])
        return float(costs[best]) + self._volume, white, float(np.sqrt(factors[best, 0]))


class Remainder:
    """A remainder is white noise plus a signal of one of several covariances, each of some strength.

    `spectrum` is the variance of a small inclusion's signal in each direction of the data. `textures` are
    the covariances of smooth media of unit deviation; `texture` fixes their deviation.
    """

    def __init__(
        self,
        scattered: np.ndarray,
        spectrum: np.ndarray,
        textures: Sequence[np.ndarray],
        texture: float | None,
    ) -> None:
        self._floor = floor = max(1, SIGNAL_SHARE**2 * np.mean(scattered**2))
        self._spectrum, self._top = spectrum, 10 * max(scattered @ scattered, floor)
        self._smooth = [(np.maximum(squares, 0), axes) for squares, axes in map(np.linalg.eigh, textures)]
        self._texture = texture
        self._tables = self._tabulate(floor * np.geomspace(1, 1e4, 41), 60)

    def explain(self, residual: np.ndarray) -> Explanation:
        """Return the likeliest covariance of a residual."""
        costs = [table.costs(residual) for table in self._tables]
        best = int(np.argmin([each.min() for each in costs]))
        table, row = self._tables[best], costs[best].argmin()
        deviations = np.sqrt(table.spectra.variances[row])
        return Explanation(float(costs[best][row]), table.axes, deviations, float(table.textures[row]))

    def with_share(self, share: float, start: Explanation) -> "SharedRemainder":
        """Return the remainder that holds a share of the signal, and at most the texture of `start`."""
        shape = np.sqrt(1 + share**2 * self._top / 10 * self._spectrum)
        if start.axes is None:
            return SharedRemainder(shape, np.zeros((len(shape), 0)))
        return SharedRemainder(shape, start.axes * np.sqrt(start.deviations**2 - start.deviations.min() ** 2))

    def cost_beside(self, residual: np.ndarray, columns: np.ndarray, white: float) -> float:
        """Return the cost of a residual that `columns` may explain too, beside noise and any diffuse change.

        `white` is the variance of the noise.
        """
        whites, smooth = np.array([white]), np.geomspace(1e-3, 3, 24) ** 2
        tables = [
            self._tabulate(whites, 30)[0],
            *(_table(axes, squares, whites, smooth) for squares, axes in self._smooth),
        ]
        return float(min((table.costs(residual, columns) - table.odds).min() for table in tables))

    def cost_without_inclusions(self, scattered: np.ndarray, *, textured: bool) -> float:
        """Return minus the log evidence that the data are noise alone, or else noise and texture."""
        first, *others = self._tables
        costs = [
            first.costs(scattered)[first.odds == 0],
            *(table.costs(scattered) for table in others * textured),
        ]
        return float(np.concatenate(costs).min())

    def cost_of_smooth_media(self, scattered: np.ndarray) -> float:
        """Return minus the log evidence of a smooth medium of any strength, to first order."""
        tables = [
            _table(axes, squares, self._floor * np.geomspace(1, 1e2, 11), np.geomspace(1e-4, 10, 40) ** 2)
            for squares, axes in self._smooth
        ]
        return float(min(table.costs(scattered).min() for table in tables))

    def _tabulate(self, whites: np.ndarray, count: int) -> list[_Table]:
        strengths = np.append(0, np.geomspace(10 * self._floor, self._top, count))
        tables = [_table(None, self._spectrum, whites, strengths)]
        deviations = np.geomspace(0.03, 1, count // 3) * STRONGEST_TEXTURE
        if self._texture is not None:
            deviations = np.array([self._texture])
        if self._texture != 0:
            textured = [_table(axes, squares, whites[:20], deviations**2) for squares, axes in self._smooth]
            tables = textured if self._texture else tables + textured
        return tables


def _table(axes: np.ndarray | None, squares: np.ndarray, whites: np.ndarray, strengths: np.ndarray) -> _Table:
    variances = (whites[:, None, None] + strengths[:, None] * squares).reshape(-1, len(squares))
    strengths = np.tile(strengths, len(whites))
    odds = (SIGNIFICANT if axes is not None else 1e-9) * (strengths > 0)
    return _Table(axes, Spectra(variances), np.sqrt(strengths) * (axes is not None), odds)
