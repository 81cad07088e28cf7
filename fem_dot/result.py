"""This module holds the record that a reconstruction returns."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from dolfinx import fem


@dataclass(frozen=True, eq=False)
class Result:
    """A result holds fields on the problem's mesh, and a summary and a fit that every rank has whole."""

    fields: dict[str, fem.Function]
    """These P1 functions are every coefficient NAME and, for each unknown one, `background_NAME`,
    `index_NAME`, `initial_NAME` and `segments_NAME`. Cauchy data add `flux_1`, ... and `error_estimate`.
    """
    summary: dict[str, Any]
    """This is the content of `summary.json`."""
    fit: dict[str, np.ndarray]
    """These are the columns of `fit.csv`, with a row for each datum."""
    curves: dict[str, np.ndarray] | None = None
    """For photon-count curves, these are the columns of `fit_curves.csv`, with a row for each bin."""

    def sample(self, name: str, points: np.ndarray) -> np.ndarray:
        """Evaluate a scalar field at (n, dim) points on every rank, with NaN outside. Collective."""
        from fem_dot.geometry.locate import evaluation_matrix, locate
        from fem_dot.runtime.parallel import total

        field = self.fields[name]
        space, mesh = field.function_space, field.function_space.mesh
        location = locate(mesh, np.ascontiguousarray(np.asarray(points, float)[:, : mesh.topology.dim]))
        values = total(mesh.comm, evaluation_matrix(space, lambda v: v, location) @ field.x.array)
        return np.where(location.found(mesh.comm), values, np.nan)

    def save(self, folder: str | PathLike[str], *, plot: bool = True) -> None:
        """Write `result.vtu`, `summary.json`, `fit.csv` and the figures. Collective."""
        from fem_dot.output import save

        save(self, folder, plot=plot)
