"""Optodes on a mesh: points, or Gaussian profiles on the surface."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sparse
import ufl
from dolfinx import fem

from fem_dot.algebra.layout import local_size, local_vector
from fem_dot.data import Optodes
from fem_dot.errors import InputError
from fem_dot.forward.measurements import boundary_functionals
from fem_dot.geometry.locate import evaluation_matrix, locate
from fem_dot.geometry.surface import Surface, tangents
from fem_dot.instruments.checks import checked_array, checked_points, require_near, unit_hint
from fem_dot.physics.protocol import Model
from fem_dot.physics.sources import Sources
from fem_dot.runtime.parallel import total

# An optode may miss the surface by this share of the body's diameter, or by one facet if that is more.
REACH = 0.05
# Beyond this many widths a Gaussian is below 1e-14 of its peak.
TAIL = 8.0


class Placement:
    """Sources or detectors on a mesh, with points `depth` below its surface. Collective."""

    def __init__(
        self, surface: Surface, optodes: Optodes, what: str, depth: float, *, checked: bool = True
    ) -> None:
        self._surface, self._fixed, origin = surface, optodes.fixed, optodes.origin
        self._optodes, self._what, self._depth = optodes, what, depth
        self._slopes: tuple[fem.FunctionSpace, list[sparse.csr_array]] | None = None
        given = checked_points(optodes.positions, surface.dim, origin)
        width = np.asarray(optodes.width, float)
        self._widths = checked_array(
            width if width.ndim else np.full(len(given), width), (len(given),), "width", origin
        )
        if not (self._widths >= 0).all():
            raise InputError(
                f"{origin.at(int(np.argmin(self._widths >= 0)))}: the {what}'s width is negative"
            )
        projection = surface.project(given)
        allowed = np.maximum(REACH * surface.diameter, projection.facet_sizes) + depth
        require_near(surface, given, checked * projection.distances, allowed, what, origin)
        if checked and len(given) > 3 and np.ptp(given, axis=0).max() < 0.01 * surface.diameter:
            raise InputError(f"{origin.name}: the {what}s all lie on one spot{unit_hint(surface, given)}")
        self._resolved = projection.facet_sizes / 2
        self._smallest = np.maximum(depth, self._resolved)
        self.positions, self._normals = projection.points, projection.normals
        self._centres = given if optodes.fixed else projection.points
        self._location = projection.location
        if (optodes.fixed or depth) and (self._widths == 0).any():
            inside = locate(
                surface.mesh, given if optodes.fixed else projection.points - depth * projection.normals
            )
            found = inside.found(surface.comm)
            if checked and not optodes.fixed and not found.any():
                raise InputError(
                    f"{origin.name}: a point {what} lies 1/musp = {depth:.3g} mm deep, which is outside a "
                    f"mesh of size {surface.diameter:.3g}; lengths must be in mm, and musp in 1/mm"
                )
            self._location = projection.location.overruled(inside, found)

    def functionals(self, model: Model, space: fem.FunctionSpace, degree: int) -> sparse.csr_array:
        """Return rows (optode, component) that read the observation."""
        rows = self.points(model, space)
        if self._widths.any():
            rows = rows + boundary_functionals(model, space, self.profiles(degree))
        return rows

    def values(self, function: fem.Function) -> np.ndarray:
        """Return a scalar function's value at each optode."""
        rows = evaluation_matrix(function.function_space, lambda v: v, self._location)
        return total(self._surface.comm, rows @ function.x.array)

    def slopes(self, model: Model, space: fem.FunctionSpace, degree: int) -> list[sparse.csr_array]:
        """Return the derivative of `functionals` by a move along each tangent of the surface.

        It is a central difference over about a facet, since the gradient within one cell is too rough.
        """
        if self._slopes is None or self._slopes[0] is not space:
            self._slopes = space, self._differences(model, space, degree)
        return self._slopes[1]

    def _differences(self, model: Model, space: fem.FunctionSpace, degree: int) -> list[sparse.csr_array]:
        steps = np.minimum(2 * self._resolved, REACH / 2 * self._surface.diameter)

        moves = [sign * steps[:, None] * tangent for tangent in tangents(self._normals) for sign in (1, -1)]
        feet = self._surface.project(np.vstack(self.positions + np.array(moves))).points
        positions = feet + np.tile(self._centres - self.positions, (len(moves), 1))
        optodes = replace(self._optodes, positions=positions, width=np.tile(self._widths, len(moves)))
        moved = Placement(self._surface, optodes, self._what, self._depth, checked=False)
        rows = sparse.csr_array(moved.functionals(model, space, degree))
        count = rows.shape[0] // len(moves)
        scale = sparse.diags_array(np.repeat(0.5 / steps, count // len(steps)))
        starts = range(0, rows.shape[0], 2 * count)
        return [scale @ (rows[k : k + count] - rows[k + count : k + 2 * count]) for k in starts]

    def points(self, model: Model, space: fem.FunctionSpace) -> sparse.csr_array:
        """Return rows (optode, component) for the optodes without a width, and empty ones for the rest."""
        rows = evaluation_matrix(space, model.observe, self._location)
        return (
            sparse.diags_array(np.repeat(self._widths == 0, rows.shape[0] // len(self._widths)) * 1.0) @ rows
        )

    def profiles(self, degree: int, *, widen_points: bool = False) -> Sources:
        """Return Gaussians at the boundary nodes. Those that were placed for the user integrate to 1."""
        surface, widths = self._surface, self._widths
        space = fem.functionspace(surface.mesh, ("Lagrange", degree))
        function, shape = fem.Function(space), (local_size(space), len(widths))
        if not (widen_points or widths.any()):
            return Sources(function, function, sparse.csc_array(shape))
        placed = (widths == 0) | (not self._fixed)
        if widen_points:
            widths = np.where(widths == 0, self._smallest, widths)
        dofs = fem.locate_dofs_topological(space, surface.dim - 1, surface.facets)
        x = space.tabulate_dof_coordinates()[dofs, : surface.dim]
        values = sparse.lil_array(shape[::-1])
        for number in np.flatnonzero(widths):
            centre, width = self._centres[number], widths[number]
            if placed[number]:
                # A narrower profile would fall between the nodes.
                centre, width = self.positions[number], max(width, self._resolved[number] / degree)
            steps = np.linalg.norm(x - centre, axis=1) / width
            scale = (np.sqrt(2 * np.pi) * width) ** (surface.dim - 1)
            values[[number], dofs[steps < TAIL]] = np.exp(-0.5 * steps[steps < TAIL] ** 2) / scale
        integrals = total(surface.comm, values @ local_vector(ufl.TestFunction(space) * ufl.ds))
        if (lost := (widths > 0) & (integrals <= 0)).any():
            raise InputError(
                f"optode {lost.argmax() + 1} is narrower than the mesh can resolve; refine it there"
            )
        scales = 1 / np.where(placed & (widths > 0), integrals, 1)
        return Sources(function, function, sparse.csc_array(values.T @ sparse.diags_array(scales)))
