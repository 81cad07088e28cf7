"""The mesh's errors in the data: that of the states, and that of the edges which nodal values blur."""

from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sparse

from fem_dot.errors import UnresolvedError
from fem_dot.forward.problem import Forward, Solution
from fem_dot.inference.misfit import Misfit
from fem_dot.inference.setup import Setup
from fem_dot.physics.diffusion import Diffusion
from fem_dot.runtime import resources

# Elements of the next degree are used while they have no more degrees of freedom than this.
CORRECTION_LIMIT = {2: 2_000_000, 3: 120_000}
# On state spaces up to this size that costs little beside a reconstruction.
CHEAP_SIZE = {2: 9_000, 3: 6_000}
# The mesh spreads a sharp edge with about this variance, in squared node spacings: 1/5 from the ramp by which
# a shape is drawn, and 1/6 from the interpolation between nodes.
BLUR = 0.37
NO_MEMORY = (
    "the mesh's error is not taken out of the data, since elements of the next degree do not fit in the "
    "memory; it may show in the image. Raise memory_gb, or use more machines"
)


def is_cheap(setup: Setup) -> bool:
    """Say whether the discretisation error is worth computing even if nothing points to it."""
    return resources.dof_count(setup.acquisition.space) <= CHEAP_SIZE[setup.unknowns.graph.dim]


def discretisation_error(setup: Setup, solution: Solution) -> np.ndarray:
    """Return the next degree's data less a solution's, or zero if that cannot be computed. Collective."""
    if solution.mesh_error is None:
        solution.mesh_error = _from_the_next_degree(setup, solution)
    return solution.mesh_error


def edge_blur(misfit: Misfit, solution: Solution, x: np.ndarray) -> np.ndarray:
    """Return a column for each coefficient, with the data's change if x had sharper edges. Collective.

    A graded edge is not a sharp one, so accurate data would otherwise call for a false rim or hollow. The
    change is that of the edge's variance times the Laplacian of x. It has the form and about the size of
    what a shape's own parameters cannot make up for. The sign varies, so it is allowed for and not taken out.
    """
    graph, columns = misfit.unknowns.graph, []
    laplacian, scale = graph.laplacian(), BLUR * graph.mass ** (2 / graph.dim - 1)
    for field, nodal in enumerate(misfit.unknowns.split(x).values()):
        sharpening = graph.layout.extended(scale * graph.layout.summed(laplacian @ nodal))
        columns.append(misfit.along(solution, field, sparse.csr_array(sharpening[None])))
    return np.hstack(columns)


def finer_forward(setup: Setup) -> Forward | None:
    """Return the forward problem on elements of the next degree, unless it is too large. Collective."""
    measurements, degree = setup.measurements, setup.degree + 1
    model = setup.acquisition.model
    model = replace(model, lumped=False) if isinstance(model, Diffusion) else model
    space = model.state_space(setup.problem.mesh, degree)
    iterative = resources.prefers_multigrid(space, setup.plan.budget)
    if resources.dof_count(space) > CORRECTION_LIMIT[setup.unknowns.graph.dim]:
        return None
    if not iterative and resources.factor_bytes(space) > setup.plan.budget / 2:
        setup.notes += [NO_MEMORY] * (NO_MEMORY not in setup.notes)
        return None
    acquisition = measurements.acquire(model, space, degree)
    return Forward(measurements, acquisition, setup.unknowns.space, iterative=iterative)


def _from_the_next_degree(setup: Setup, solution: Solution) -> np.ndarray:
    if (finer := setup.finer or finer_forward(setup)) is not None:
        with ExitStack() as stack, suppress(UnresolvedError):
            # A small problem takes longer to set up than to solve, so it is kept until the run ends.
            if not is_cheap(setup):
                stack.callback(finer.close)
            else:
                setup.finer = finer
            measurements = setup.measurements
            readings = measurements.readings_of(finer, solution.values)
            return measurements.wrap(measurements.predict(readings) - solution.predicted)
    return np.zeros_like(solution.predicted)
