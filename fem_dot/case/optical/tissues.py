"""The mesh and the backgrounds for an optical recording, from whatever the case says of its body."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from fem_dot.case.body import head as heads
from fem_dot.case.body.coefficients import (
    CONTRAST,
    UNITS,
    build_coefficient,
    index_coefficient,
    refuse_strangers,
)
from fem_dot.case.body.index import with_index
from fem_dot.case.body.meshes import Body, build_shape, read_body
from fem_dot.case.layouts import slab_under
from fem_dot.case.schema import CaseFile, CoefficientTable, allow_only
from fem_dot.data import OptodeData
from fem_dot.errors import InputError
from fem_dot.geometry.distribute import from_arrays, nodal_function
from fem_dot.geometry.surface import Surface
from fem_dot.instruments.optical.light import coefficient_names
from fem_dot.io.meshes.label_volume import LabelVolume, is_volume
from fem_dot.io.text import rows
from fem_dot.methods.series import tissues
from fem_dot.methods.series.layers import depths_below
from fem_dot.physics.optics import SCATTER
from fem_dot.problem import Coefficient, Problem
from fem_dot.runtime.parallel import agreed, largest, on_root


@dataclass(frozen=True, eq=False)
class OpticalBody:
    """A problem without measured values, and the parts of its head."""

    problem: Problem
    brain: fem.Function | None
    scalp: fem.Function | None
    facts: dict[str, Any]
    notes: list[str]
    volume: LabelVolume | None


def optical_body(
    comm: MPI.Comm,
    path: Path,
    case: CaseFile,
    data: OptodeData,
    landmarks: dict[str, np.ndarray],
    *,
    flat: bool,
    skin: heads.Skin | None = None,
) -> OpticalBody:
    """Build the case's own mesh, or else a slab or a shell under the probe. Collective.

    Rank 0 may have read the `skin` of a label volume already.
    """
    table, depth = case.mesh, case.series.brain_depth
    if depth is not None and table.tissues is not None:
        raise InputError(f"{path}: [series] brain_depth does not go with [mesh] tissues; remove it")
    depth, head = tissues.BRAIN_DEPTH_MM if depth is None else depth, None
    if is_volume(table.file) or not (table.file or table.shape or flat):
        with agreed(comm):
            if comm.rank == 0 and table.file:
                head = heads.anatomy(path, table, data, landmarks, skin)
            elif comm.rank == 0:
                head = heads.shell(path, table, data, depth)
        data, facts, notes, names = comm.bcast(
            head and (head.data, head.facts, head.notes, list(head.shares))
        )
        mesh = from_arrays(comm, head and head.points, head and head.cells)  # type: ignore[arg-type]
        body = Body(mesh, mesh.geometry.index_map().size_global)
        shares = {name: nodal_function(mesh, head and head.shares[name]).x.array for name in names}  # type: ignore[arg-type]
    else:
        body, data, shares = _plain_body(comm, path, case, data, depth)
        facts, notes = {"body": "mesh" if table.file else table.shape or "slab"}, []
    body, indexed = with_index(path, case, body, data)
    data, notes = indexed, notes + [note for note in indexed.origin.notes if note not in data.origin.notes]
    space = fem.functionspace(body.mesh, ("Lagrange", 1))
    assert data.wavelength_nm is not None
    typical = tissues.backgrounds(shares, np.unique(data.wavelength_nm).tolist())
    refuse_strangers(path, case, coefficient_names(data))
    coefficients = {
        name: _coefficient(path, case, body, data, name, typical.get(name), space)
        for name in coefficient_names(data)
    }
    problem = Problem(body.mesh, data, coefficients | index_coefficient(body))
    if not depth:
        return OpticalBody(problem, None, None, facts, notes, None)
    brain, scalp = (_function(space, share) for share in tissues.brain_and_scalp(shares))
    if not largest(comm, brain.x.array) > 0.5:
        raise InputError(
            f"{path}: no part of the mesh is brain; [series] brain_depth = 0 images the whole body"
        )
    facts = facts if table.tissues else {**facts, "brain_depth": depth}
    return OpticalBody(problem, brain, scalp, facts, notes, head.volume if head else None)


def _plain_body(
    comm: MPI.Comm, path: Path, case: CaseFile, data: OptodeData, depth: float
) -> tuple[Body, OptodeData, tissues.Shares]:
    """Return a mesh file, a shape or a slab, with the tissues of its regions or else with even layers."""
    table, places = case.mesh, heads.optodes_of(data)
    if table.file is not None:
        body = read_body(comm, path, replace(table, tissues=None))
    elif table.shape is not None:
        body = build_shape(comm, path, table, None, case.solver.memory_gb)
    else:
        allow_only(path, "mesh", table, ("cell_size", "height"), "the slab under a flat probe")
        places = places * [1, 1, 0] + [0, 0, np.median(places[:, 2])]
        slab = slab_under(heads.moved(data, places), table.cell_size, table.height, heads.CELL_MM)
        body = build_shape(comm, path, slab, None, case.solver.memory_gb)
    dim = body.mesh.geometry.dim
    data = heads.moved(data, rows.in_dimension(places, dim, data.sources.origin))
    if table.tissues is not None:
        if body.regions is None:
            raise InputError(f"{path}: [mesh] tissues needs a mesh with at least two regions")
        file = body.file
        names = on_root(comm, lambda: heads.tissue_names(path, table, np.unique(file.regions[file.used])))  # type: ignore[union-attr, index]
        labels = np.rint(body.regions.x.array)
        return (
            body,
            data,
            {
                tissue: np.isin(labels, [label for label in names if names[label] == tissue]) * 1.0
                for tissue in names.values()
            },
        )
    points = fem.functionspace(body.mesh, ("Lagrange", 1)).tabulate_dof_coordinates()[:, :dim]
    if table.file is None and table.shape is None:
        return body, data, tissues.layered(places[0, 2] - points[:, 2], depth)
    return body, data, tissues.layered(depths_below(Surface(body.mesh), points), depth)


def _coefficient(
    path: Path,
    case: CaseFile,
    body: Body,
    data: OptodeData,
    name: str,
    typical: np.ndarray | None,
    space: fem.FunctionSpace,
) -> Coefficient:
    """Return the case's or the mesh file's background, or else the tissues'. Scattering stays as it is."""
    comm, table = body.mesh.comm, case.coefficients.get(name)
    unit = UNITS.get(name, "" if name in SCATTER or (case.optics and case.optics.extinction) else "µM")
    stored = on_root(comm, lambda: body.file is not None and name in body.file.properties)
    if table is None and not stored and typical is not None and (unit or name in SCATTER):
        given = Coefficient(_function(space, typical))
    else:
        table = table or CoefficientTable()
        if table.background in ("fit", "fit-regions") or table.start:
            raise InputError(
                f"{path}: a recording's changes do not fix the background of {name}; give its value"
            )
        given = build_coefficient(path, case, body, data, name, replace(table, known=table.bounds is None))
    given = replace(given, unit=given.unit or unit)
    if given.bounds is not None or name in ("musp", *SCATTER) or (table is not None and table.known):
        return given
    values = (
        given.background.x.array
        if isinstance(given.background, fem.Function)
        else np.array([given.background])
    )
    reach = CONTRAST["optodes"]
    return replace(
        given, bounds=(-largest(comm, -values) / reach, largest(comm, values) * reach), contrast=reach
    )


def _function(space: fem.FunctionSpace, values: np.ndarray) -> fem.Function:
    function = fem.Function(space)
    function.x.array[:] = values
    return function
