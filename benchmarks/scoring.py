"""Judge a saved image: by `fem_dot.compare`, or by the scorer that comes with the outside cases."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

from mpi4py import MPI  # isort: skip (it must load before DOLFINx)
import basix.ufl
import meshio
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_mesh
from processes import Failed
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fem_dot import Inclusion, Result
from fem_dot.compare import LEAST_CHANGE, PEAK_SHARE, compare


def own(case: Path, folder: Path) -> dict[str, str]:
    """Return columns that compare the image in a folder with a case's truth, coefficient by coefficient."""
    tables, result = tomllib.loads((case / "truth.toml").read_text()), _loaded(folder)
    truth = {
        name: [Inclusion(**each) for each in tables.get(name, {}).get("inclusions", ())]
        for name in ("sigma", "mu", "mua", "musp")
    }
    scores = compare(result, truth).values()

    def listed(key: str, digits: str) -> str:
        values = [getattr(each, key) for each in scores if each.true]
        return ", ".join("missed" if value is None else format(value, digits) for value in values) or "-"

    return {
        "position": listed("position_error", ".2f" if "mua" in result.fields else ".3f"),
        "Dice": listed("dice", ".2f"),
        "listed, for true": f"{sum(each.found for each in scores)}, for {sum(each.true for each in scores)}",
    }


def external(scorer: Path, case: Path, folder: Path) -> dict[str, str]:
    """Return the verdict of `score-case` as columns."""
    command = [sys.executable, scorer, case, folder / "result.vtu"]
    done = subprocess.run(command, capture_output=True, text=True)
    if not done.stdout.startswith(case.name):
        raise Failed(f"{folder} could not be scored: {done.stderr[-2000:]}")
    return {"passes": "no" if done.returncode else "yes", "score": done.stdout.split(maxsplit=2)[2].strip()}


def blobs(name: str, points: np.ndarray, cells: np.ndarray, values: np.ndarray, base: float) -> list[dict]:
    """List the inclusions of another program's nodal image, cut at the level at which `compare` cuts."""
    change, found = np.log(np.maximum(values / base, 1e-12)), []
    pairs = cells[:, np.array(np.triu_indices(cells.shape[1], 1))].transpose(1, 0, 2).reshape(2, -1)
    graph = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(len(points),) * 2).tocsr()
    for signed in (change, -change):
        inside = np.flatnonzero(signed >= max(LEAST_CHANGE, PEAK_SHARE * signed.max()))
        count, labels = connected_components(graph[inside][:, inside], directed=False)
        for nodes in (inside[labels == label] for label in range(count)):
            centre = np.average(points[nodes], axis=0, weights=signed[nodes]).tolist()
            found.append({"coefficient": name, "centre": centre, "value": float(values[nodes].mean())})
    return found


def _loaded(folder: Path) -> Result:
    grid = meshio.read(folder / "result.vtu")
    cells = grid.cells[0].data.astype(np.int64)
    dim = cells.shape[1] - 1
    element = basix.ufl.element("Lagrange", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,))
    mesh = create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), grid.points[:, :dim].astype(float))
    space, fields = fem.functionspace(mesh, ("Lagrange", 1)), {}
    nodes = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0]]
    for name, values in grid.point_data.items():
        if values.size == len(grid.points):
            fields[name] = fem.Function(space)
            fields[name].x.array[space.dofmap.list] = values.ravel()[nodes]
    return Result(fields, json.loads((folder / "summary.json").read_text()), {})
