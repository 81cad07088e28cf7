"""Write a VTK unstructured grid with meshio, since importing VTK takes longer than many reconstructions."""

from html import escape
from pathlib import Path

import numpy as np

from fem_dot.output.gather import NodalFields


def write_vtu(path: Path, nodal: NodalFields) -> None:
    """Write the fields in full precision, with `node`: each node's number in the input, from 1."""
    import meshio

    point_data = {}
    for name, values in {**nodal.fields, "node": nodal.rows + 1}.items():
        # meshio puts a name into the XML as it is, and in the locale's encoding.
        written = escape(name).encode("ascii", "xmlcharrefreplace").decode()
        # Viewers take only three components as a vector.
        point_data[written] = np.pad(values, ((0, 0), (0, 1))) if values.shape[1:] == (2,) else values
    grid = meshio.Mesh(nodal.points, [("triangle" if nodal.dim == 2 else "tetra", nodal.cells)], point_data)
    meshio.vtu.write(path, grid, compression=None, header_type="UInt64")
