"""An image's residual, as noise, a textured background, or inclusions that are not yet found.

Were all of it taken for white noise, the inclusions at hand would be bent to imitate the missing ones. So
a search gives each residual the likeliest of a table of covariances. Nothing here communicates.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_dot.inference.evidence import SIGNIFICANT, Spectra

# No image is expected to reproduce the scattered data more closely than this.
SIGNAL_SHARE = 1e-3


@dataclass(frozen=True)
class ResidualCovariance:
    """The covariance under which a residual is likeliest."""

    cost: float
    """Minus the log likelihood."""
    axes: np.ndarray | None
    deviations: np.ndarray
    """The covariance's eigenvectors, or None for the data's own directions, and its eigenvalues' roots."""
    texture: float
    """The deviation of the texture, as a share of the strongest that is allowed for."""

    @property
    def white(self) -> bool:
        """Whether the residual is alike in all directions, as noise is."""
        return bool(self.deviations.max() < 3 * self.deviations.min())

    @property
    def complete(self) -> bool:
        """Whether the residual is noise or texture, and so holds no missing inclusion."""
        return self.white or 0 < self.texture < 0.99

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

    def costs(self, residual: np.ndarray) -> np.ndarray:
        return self.spectra.costs(residual if self.axes is None else residual @ self.axes) + self.odds


class ScaledResiduals:
    """Covariances c (diag(shape^2) + t texture texture^T), with c >= 1 and 0 <= t <= 1."""

    def __init__(self, shape: np.ndarray, texture: np.ndarray) -> None:
        columns = texture / shape[:, None]
        squares, axes = np.linalg.eigh(columns @ columns.T)
        self._axes, self._volume = axes / shape[:, None], float(np.log(shape).sum())
        self._variances = 1 + np.append(0, np.geomspace(1e-2, 1, 9))[:, None] * np.maximum(squares, 0)

    def likeliest(self, residual: np.ndarray) -> tuple[float, np.ndarray, float]:
        """Return the least cost of a residual, W such that `residual @ W` is white, and the multiple."""
        squares = (residual @ self._axes) ** 2 / self._variances
        factors = np.maximum(squares.mean(axis=1, keepdims=True), 1)
        costs = np.sum(squares / factors + np.log(self._variances * factors), axis=1) / 2
        best = costs.argmin()
        white = self._axes / np.sqrt(self._variances[best] * factors[best])
        return float(costs[best]) + self._volume, white, float(np.sqrt(factors[best, 0]))


class ResidualModel:
    """A residual as white noise plus a signal of one of several covariances, each of some strength.

    `spectrum` is the variance of a small inclusion's signal in each direction of the data. `textures` are
    the covariances of the strongest textures.
    """

    def __init__(self, scattered: np.ndarray, spectrum: np.ndarray, textures: Sequence[np.ndarray]) -> None:
        floor = max(1, SIGNAL_SHARE**2 * np.mean(scattered**2))
        self._spectrum, self._top = spectrum, 10 * max(scattered @ scattered, floor)
        whites, strengths = floor * np.geomspace(1, 1e4, 41), np.geomspace(10 * floor, self._top, 60)
        self._tables = [_table(None, spectrum, whites, np.append(0, strengths))]
        self._tables += [
            _table(axes, np.maximum(squares, 0), whites[:20], np.geomspace(0.03, 1, 20) ** 2)
            for squares, axes in map(np.linalg.eigh, textures)
        ]

    def likeliest(self, residual: np.ndarray) -> ResidualCovariance:
        """Return the likeliest covariance of a residual."""
        costs = [table.costs(residual) for table in self._tables]
        best = int(np.argmin([each.min() for each in costs]))
        table, row = self._tables[best], costs[best].argmin()
        deviations = table.spectra.precisions[row] ** -0.5
        return ResidualCovariance(float(costs[best][row]), table.axes, deviations, float(table.textures[row]))

    def with_share(self, share: float, start: ResidualCovariance) -> "ScaledResiduals":
        """Return the residual model with a share of the signal, and at most the texture of `start`."""
        shape = np.sqrt(1 + share**2 * self._top / 10 * self._spectrum)
        if start.axes is None:
            return ScaledResiduals(shape, np.zeros((len(shape), 0)))
        return ScaledResiduals(shape, start.axes * np.sqrt(start.deviations**2 - start.deviations.min() ** 2))


def _table(axes: np.ndarray | None, squares: np.ndarray, whites: np.ndarray, strengths: np.ndarray) -> _Table:
    variances = (whites[:, None, None] + strengths[:, None] * squares).reshape(-1, len(squares))
    strengths = np.tile(strengths, len(whites))
    odds = (SIGNIFICANT if axes is not None else 1e-9) * (strengths > 0)
    return _Table(axes, Spectra(variances), np.sqrt(strengths) * (axes is not None), odds)
