"""Judge a finished result against known inclusions. Everything here is collective."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from mpi4py import MPI  # noqa: F401 (it must load before DOLFINx)

# isort: split
from dolfinx import fem

from fem_dot.geometry.inclusions import Inclusion, Phantom
from fem_dot.result import Result
from fem_dot.runtime.parallel import largest, total

type Truth = Mapping[str, Sequence[Inclusion]]

LEAST_CHANGE = np.log(1.25)
"""A change of the coefficient by less than a quarter is not counted as an inclusion."""
PEAK_SHARE = 0.4
"""An inclusion ends where its log contrast falls below this share of the peak of its sign."""
SAMPLE_LEVEL = 2
"""A lattice of this level samples each cell, with 6 points in a triangle and 10 in a tetrahedron."""


@dataclass(frozen=True)
class Comparison:
    """A comparison says how well one coefficient was recovered."""

    position_error: float | None
    """This is the largest distance from a true centre to the nearest found inclusion of its sign. It is None
    unless every true inclusion has one.
    """
    dice: float | None
    """This is the Dice coefficient 2 |F and T| / (|F| + |T|) of the found and the true inclusions, sign by
    sign. It is 1 for a perfect match, and None where neither exist.
    """
    found: int
    true: int

    def __str__(self) -> str:
        words = [] if self.position_error is None else [f"position error {self.position_error:.3g}"]
        words += [] if self.dice is None else [f"Dice {self.dice:.2f}"]
        return ", ".join([*words, f"{self.found} found for {self.true} true"])


def compare(result: Result, truth: Truth) -> dict[str, Comparison]:
    """Return a comparison for each unknown coefficient that `truth` lists."""
    return {
        name: _compare(result, name, truth[name]) for name in truth if f"background_{name}" in result.fields
    }


def with_truth(result: Result, truth: Truth) -> Result:
    """Return a copy whose figure shows the true medium, and whose summary holds the `comparison`."""
    fields, comparisons = dict(result.fields), compare(result, truth)
    for name in comparisons:
        fields[f"true_{name}"] = painted(fields[f"background_{name}"], truth[name])
    figures = {name: vars(comparison) for name, comparison in comparisons.items()}
    return replace(result, fields=fields, summary={**result.summary, "comparison": figures})


def painted(background: fem.Function, inclusions: Sequence[Inclusion]) -> fem.Function:
    """Return a copy of a Lagrange function, with the inclusions' values at the nodes inside them."""
    function = background.copy()
    x = function.function_space.tabulate_dof_coordinates().T
    function.x.array[:] = Phantom(background.x.array, inclusions)(x)
    return function


def _compare(result: Result, name: str, inclusions: Sequence[Inclusion]) -> Comparison:
    background = result.fields[f"background_{name}"]
    mesh = background.function_space.mesh
    dim, owned = mesh.topology.dim, mesh.topology.index_map(mesh.topology.dim).size_local
    steps = [row for row in product(range(SAMPLE_LEVEL + 1), repeat=dim + 1) if sum(row) == SAMPLE_LEVEL]
    weights = (np.array(steps).T + 1 / (dim + 1)) / (SAMPLE_LEVEL + 1)
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][:owned], :dim]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    x = np.einsum("cvi,vs->ics", corners, weights)
    base, value = (
        function.x.array[function.function_space.dofmap.list[:owned]] @ weights
        for function in (background, result.fields[name])
    )
    change, true_change = np.log(value / base), Phantom(base, inclusions)(x) - base

    def sign_at(centre: Sequence[float], level: float) -> float:
        distances = sum((x[axis] - centre[axis]) ** 2 for axis in range(dim))
        nearest = (np.min(distances), base.flat[np.argmin(distances)]) if owned else (np.inf, 0.0)
        return float(np.sign(level - min(mesh.comm.allgather(nearest))[1]))

    overlap = size = 0.0
    for sign in (1, -1):
        found = sign * change >= max(LEAST_CHANGE, PEAK_SHARE * largest(mesh.comm, sign * change))
        true = sign * true_change > 0
        overlap += total(mesh.comm, 2 * volumes @ (found & true).sum(axis=1))
        size += total(mesh.comm, volumes @ (found.sum(axis=1) + true.sum(axis=1)))
    blobs = [blob for blob in result.summary["inclusions"] if blob["coefficient"] == name]
    signed = [(np.array(blob["centre"][:dim]), sign_at(blob["centre"], blob["value"])) for blob in blobs]
    errors = []
    for inclusion in inclusions:
        wanted = sign_at(inclusion.centre, inclusion.value)
        distances = [np.linalg.norm(centre - inclusion.centre) for centre, sign in signed if sign == wanted]
        errors.append(float(min(distances, default=np.inf)))
    error = max(errors, default=np.inf)
    return Comparison(
        error if error < np.inf else None,
        float(overlap / size) if size else None,
        len(blobs),
        len(inclusions),
    )
