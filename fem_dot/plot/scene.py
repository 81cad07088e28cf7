"""The PyVista actors of a panel, for the figure and the window alike."""

from typing import Any

import numpy as np
import pyvista
from matplotlib import colormaps

from fem_dot.plot.style import INK, SENSOR_STYLES
from fem_dot.plot.view import UNSEEN, Panel, Row, View

EYE = np.array([0.55, -0.72, 0.42]) / np.linalg.norm([0.55, -0.72, 0.42])
"""Towards the camera of a 3D view: x runs to the right, y away and z up."""
SHARP_EDGE_DEGREES = 50
SLICE_NUDGE = 1e-4
"""Share of the extent by which a slice moves inward. Exactly on a plane of nodes it would fall to pieces."""


def cut(view: View, axis: int, position: float) -> pyvista.PolyData:
    """The slice across an axis, with every panel's data."""
    low, high = view.box[axis]
    origin = view.box.mean(axis=1)
    origin[axis] = position + np.copysign(SLICE_NUDGE * (high - low), origin[axis] - position)
    return view.grid.slice(normal="xyz"[axis], origin=origin)


def add_field(plotter: pyvista.Plotter, surface: pyvista.DataSet, panel: Panel, **options: Any) -> Any:
    """Colour a surface without lighting, so that its colours are those of the colour bar."""
    options = {"lighting": False, "show_scalar_bar": False} | options
    # A shallow copy lets several panels colour one surface, each by its own array.
    return plotter.add_mesh(
        surface.copy(deep=False),
        scalars=panel.array,
        cmap=panel.scale.colours,
        clim=panel.scale.limits,
        interpolate_before_map=True,
        **options,
    )


def unseen(surface: pyvista.DataSet, row: Row) -> pyvista.PolyData:
    """Return the triangles of a flat surface in which the data cannot see a row's coefficient."""
    if row.seen is None or not surface.n_cells:
        return pyvista.PolyData()
    part = surface.clip_scalar(scalars=row.seen, value=UNSEEN)
    return part.extract_surface().triangulate() if part.n_cells else pyvista.PolyData()


def add_isosurfaces(plotter: pyvista.Plotter, view: View, panel: Panel, opacity: float = 1.0) -> list[Any]:
    actors = []
    for level in panel.levels:
        surface = view.grid.contour([level], scalars=panel.array, compute_normals=True)
        if surface.n_cells:
            colour = colormaps[panel.scale.colours](0.85 if level > 0 else 0.15)[:3]
            actors.append(plotter.add_mesh(surface, color=colour, ambient=0.25, opacity=opacity))
    return actors


def body_edges(view: View) -> pyvista.PolyData:
    """The rim of a 2D body, or the sharp edges of a 3D one."""
    return view.grid.extract_feature_edges(SHARP_EDGE_DEGREES, non_manifold_edges=False, manifold_edges=False)


def rim(surface: pyvista.DataSet) -> pyvista.PolyData:
    """The boundary of a 2D mesh or a slice."""
    return surface.extract_feature_edges(feature_edges=False, non_manifold_edges=False, manifold_edges=False)


def add_lines(plotter: pyvista.Plotter, lines: pyvista.PolyData, width: float, **options: Any) -> None:
    if lines.n_cells:
        plotter.add_mesh(lines, color=INK, line_width=width, lighting=False, **options)


def add_sensors(plotter: pyvista.Plotter, view: View, size: float) -> None:
    for kind, positions in view.sensors.items():
        # In 2D they are lifted off the plane, which would hide half of each.
        lifted = positions + (0, 0, 0.01 * view.grid.length if view.dim == 2 else 0)
        plotter.add_points(lifted, color=SENSOR_STYLES[kind][1], point_size=size, lighting=False)
