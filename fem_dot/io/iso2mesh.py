"""Meshes of iso2mesh, Redbird and MMC: the arrays `node` and `elem`, here from a MATLAB file."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from fem_dot.errors import InputError
from fem_dot.io.matlab import read_structures, variable_names
from fem_dot.io.meshfile import MeshFile, build_mesh
from fem_dot.io.notes import listed
from fem_dot.io.numbers import whole

_NODES = ("node", "nodes", "no")
_CELLS = ("elem", "elems", "elements", "el")
_LABELS = ("seg", "elemprop", "region")


def read_mesh(path: Path) -> MeshFile:
    """Read the one mesh among a file's variables, or among the fields of a structure such as `cfg`."""
    structures = read_structures(path, (*_NODES, *_CELLS, *_LABELS, "prop", "unitinmm"))
    found = {
        name: fields
        for name, fields in structures.items()
        if fields.keys() & set(_NODES) and fields.keys() & {*_CELLS}
    }
    if not found:
        raise InputError(
            f"{path}: this MATLAB file holds no volume mesh, which is the arrays 'node' and 'elem', "
            f"alone or in a structure; its variables are {listed(variable_names(path)) or 'none'}"
        )
    # Redbird keeps a coarser mesh for its images in `recon`, beside that of the body in `cfg`.
    chosen = next((name for name in ("cfg", "") if name in found), None)
    if chosen is None and len(found) > 1:
        raise InputError(
            f"{path}: {listed(found)} each hold a mesh; save the one to use in a file of its own"
        )
    fields = found[next(iter(found)) if chosen is None else chosen]
    nodes, cells, labels = (
        next((fields[name] for name in names if name in fields), None) for names in (_NODES, _CELLS, _LABELS)
    )
    assert nodes is not None and cells is not None
    mesh = from_arrays(path, "iso2mesh", nodes, cells, labels)
    if len(found) > 1:
        taken = f"'{chosen}'" if chosen else "the variables outside any structure"
        mesh = replace(mesh, notes=(*mesh.notes, f"{path}: of several meshes, that of {taken} is used"))
    if "unitinmm" in fields and (unit := fields["unitinmm"].flat[0]) != 1:
        note = f"{path}: unitinmm is {unit:g}, but is not applied; [mesh] length_unit sets the mesh's unit"
        mesh = replace(mesh, notes=(*mesh.notes, note))
    return replace(mesh, properties=_properties(fields, mesh))


def from_arrays(
    path: Path, format: str, nodes: np.ndarray, cells: np.ndarray, labels: np.ndarray | None = None
) -> MeshFile:
    """A mesh from a row a node and a row a cell. A column after a cell's nodes is its region.

    `labels` gives the regions in place of that column, with a value for each cell or for each node.
    """
    if nodes.ndim != 2 or not 2 <= nodes.shape[1] < len(nodes) + 2 or cells.ndim != 2 or not cells.size:
        raise InputError(
            f"{path}: the nodes have shape {nodes.shape} and the elements {cells.shape}; "
            "each node and each element must be a row"
        )
    points, width = nodes[:, :3], cells.shape[1]
    flat = points.shape[1] == 2 or (points[:, 2] == points[0, 2]).all()
    corners = 3 if flat or width == 3 else 4
    count = 10 if corners == 4 and width >= 10 else corners
    if width not in (count, count + 1):
        raise InputError(
            f"{path}: elements of {width} columns are not supported; "
            "use a row for each triangle or tetrahedron, with at most a region after its nodes"
        )

    def cell_at(row: int) -> str:
        return f"{path}, element {row + 1}"

    numbers = whole(cells[:, :corners], cell_at, "a node number")
    first = 0 if numbers.min() == 0 and numbers.max() < len(points) else 1
    regions = cell_regions = None
    if labels is None and width > count:
        labels = cells[:, count]
    if labels is not None and labels.size > 1:
        labels = whole(labels.ravel(), lambda row: f"{path}, label {row + 1}", "a region")
        if len(labels) not in (len(cells), len(points)):
            raise InputError(
                f"{path}: {len(labels)} region labels, for {len(cells)} elements and {len(points)} nodes"
            )
        regions, cell_regions = (None, labels) if len(labels) == len(cells) else (labels, None)
    elif labels is not None:
        cell_regions = whole(np.full(len(cells), labels.flat[0]), cell_at, "a region")
    mesh = build_mesh(
        path, format, points, numbers - first, cell_at=cell_at, regions=regions, cell_regions=cell_regions
    )
    if first == 0:
        return replace(mesh, notes=(f"{path}: the elements use a node 0, so nodes are counted from 0",))
    return mesh


def _properties(fields: Mapping[str, np.ndarray], mesh: MeshFile) -> dict[str, np.ndarray]:
    """Nodal values from `prop`, whose rows are mua, mus, g and n for each node, or for regions 0, 1, ..."""
    table, labels = fields.get("prop"), mesh.regions
    if table is None or table.ndim != 2 or table.shape[1] != 4:
        return {}
    if len(table) != len(mesh.points):
        if labels is None or not 0 <= labels[mesh.used].min() <= labels[mesh.used].max() < len(table):
            return {}
        table = table[labels.clip(0, len(table) - 1)]
    mua, mus, anisotropy, index = table.T
    return {"mua": mua, "musp": mus * (1 - anisotropy), "refractive_index": index}
