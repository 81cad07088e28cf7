"""From a problem and settings to the discrete objects that both stages share."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fem_dot.data import CauchyData, Data, ElectrodeData, LightData
from fem_dot.errors import InputError, UnresolvedError, warning_line
from fem_dot.forward.measurements import Acquisition
from fem_dot.forward.problem import Forward, Solution
from fem_dot.geometry.graph import Graph
from fem_dot.inference.unknowns import Unknowns
from fem_dot.instruments.errors.factory import errors_of
from fem_dot.instruments.factory import index_of, measurements_of, require_values
from fem_dot.instruments.mistakes.search import Prediction, find_mistakes
from fem_dot.physics.diffusion import Diffusion
from fem_dot.physics.optics import INDEX
from fem_dot.problem import Problem
from fem_dot.runtime import resources
from fem_dot.runtime.parallel import on_root, total
from fem_dot.settings import Settings, ignored_settings


class Setup:
    """A problem that is checked and discretised, but not solved. Construction is collective.

    Unless it is `inverse`, it needs neither measured values nor an unknown.
    """

    def __init__(
        self, problem: Problem, settings: Settings, *, lumped: bool = False, inverse: bool = True
    ) -> None:
        self._given, self._lumped, self._inverse = settings, lumped, inverse
        self.finer: Forward | None = None
        """The forward problem on elements of the next degree, if it is kept. `close` destroys it."""
        if inverse:
            require_values(problem.data)
        if settings.refine_mesh:
            require_refinable(problem.data)
        self.problem, self.comm = problem, problem.mesh.comm
        self.unknowns = unknowns = Unknowns(problem)
        _require_connected(unknowns.graph)
        if inverse and not unknowns.names:
            raise InputError("every coefficient is known; give bounds to the ones to recover")
        for key in ("alpha", "beta", "initial_value"):
            if stray := set(getattr(settings, key)) - set(unknowns.names):
                raise InputError(f"{key} is given for {min(stray)}, which is not an unknown coefficient")
        for name, given in problem.coefficients.items():
            if given.fit == "regions" and problem.regions is None:
                raise InputError(
                    f"the background of {name} is to be fitted by region, but there are no regions"
                )
        norm = settings.norm or ("plain" if settings.method == "adi" and settings.floor else "weighted")
        self.settings = replace(settings, degree=settings.degree or 1, norm=norm)
        self.degree = settings.degree or 1
        index = index_of(problem.data, unknowns.space, unknowns.background)
        if index is not None and (INDEX in unknowns.names or problem.coefficients[INDEX].fit):
            raise InputError(f"{INDEX} must be known; give it no bounds, and do not fit it")
        self.measurements = measurements = measurements_of(
            problem.mesh, problem.data, problem.model, unknowns.typical(), index
        )
        self.errors = errors_of(measurements)
        fixed = settings.model_error if isinstance(settings.model_error, Mapping) else {}
        if stray := set(fixed) - set(self.errors.names):
            raise InputError(
                f"model_error has {min(stray)!r}; for these data it may have "
                + ", ".join(sorted(self.errors.names))
            )
        self.notes = ignored_settings(settings)
        """Warnings of the settings that are not used as they are given."""
        # The norm of ADI is that of its second stage alone.
        model = measurements.model_in(None if settings.method == "adi" else norm).reduced()
        if isinstance(model, Diffusion) and self.degree == 1:
            model = replace(model, lumped=lumped or measurements.lumped)
        space = model.state_space(problem.mesh, self.degree)
        self.acquisition = acquisition = measurements.acquire(model, space, self.degree)
        columns = (acquisition.sources.count + acquisition.detectors.shape[0]) * len(measurements.maps)
        self.memory = resources.memory(self.comm, settings.memory_gb)
        fields, operators = max(len(unknowns.names), 1), len(measurements.maps)
        self.plan = resources.plan(space, columns, fields, self.memory.total, operators)

    def close(self) -> None:
        """Destroy the finer forward problem. Collective."""
        if self.finer is not None:
            self.finer.close()
            self.finer = None

    def forward(self) -> Forward:
        """Return the forward problem. Collective; call its `close`."""
        return self._forward(self.acquisition)

    def solved(self) -> tuple["Setup", Forward, Solution]:
        """Return a setup whose mesh resolves the background, its forward problem and that solution.

        It is this one if possible. Otherwise it has lumped masses, or else quadratic elements. Collective;
        call the forward problem's `close`.
        """
        forward = self.forward()
        try:
            return self, forward, forward.solve(self.unknowns.background, adjoints=self._inverse)
        except Exception as error:
            forward.close()
            galerkin = not self.acquisition.space.ufl_element().is_mixed and self.degree == 1
            if (
                not isinstance(error, UnresolvedError)
                or not galerkin
                or (self._lumped and self._given.degree)
            ):
                raise
        if self._lumped:
            other, remedy = (
                Setup(self.problem, replace(self._given, degree=2), inverse=self._inverse),
                "the elements are quadratic",
            )
        else:
            other, remedy = (
                Setup(self.problem, self._given, lumped=True, inverse=self._inverse),
                "its masses are lumped",
            )
        other.notes.append(
            f"the mesh is too coarse to keep the light positive, so {remedy}; a finer one is better"
        )
        return other.solved()

    def vetted(self) -> tuple["Setup", Forward, Solution]:
        """Do as `solved` does, but note any mistakes and leave out the data that they spoil. Collective."""
        setup, forward, first = self.solved()
        problem, stated = self.problem, not any(each.fit for each in self.problem.coefficients.values())
        prediction = Prediction(setup.measurements, first.readings, stated)
        review = on_root(self.comm, lambda: find_mistakes(problem.data, prediction))
        if review.lost.any():
            forward.close()
            setup, forward, first = Setup(
                replace(problem, data=review.sound(problem.data)), self._given
            ).solved()
        setup.notes += [*review.mistakes, *review.notes]
        return setup, forward, first

    def linear_forward(self) -> Forward | None:
        """Return the diffusion equation's Galerkin problem on linear elements, unless that is `forward`."""
        model = self.acquisition.model
        if not isinstance(model, Diffusion) or (self.degree == 1 and model.weighted):
            return None
        model = self.measurements.model_in("weighted").reduced()
        return self._forward(self.measurements.acquire(model, model.state_space(self.problem.mesh, 1), 1))

    def _forward(self, acquisition: Acquisition) -> Forward:
        return Forward(
            self.measurements,
            acquisition,
            self.unknowns.space,
            iterative=self.plan.iterative,
            holds=self.plan.holds,
            options=self.settings.petsc_options,
        )


def describe(problem: Problem, settings: Settings) -> list[str]:
    """Return a summary of the problem as it was read, with a line for each topic. Collective."""
    setup = Setup(problem, settings)
    if isinstance(problem.data, LightData | ElectrodeData) or setup.measurements.data.reference is not None:
        # Only a solution shows whether the mesh resolves the light, and the data's mistakes.
        setup, forward, _ = setup.vetted()
        forward.close()
    unknowns, measurements, plan, topology = (
        setup.unknowns,
        setup.measurements,
        setup.plan,
        problem.mesh.topology,
    )
    box = " x ".join(f"[{low:.4g}, {high:.4g}]" for low, high in measurements.surface.box.T)
    cells, nodes = topology.index_map(topology.dim).size_global, unknowns.layout.global_size
    details = ", ".join(
        f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value}"
        for key, value in measurements.describe().items()
        if not isinstance(value, list)
    )
    lines = [
        f"mesh: {topology.dim}D, {nodes:,} nodes, {cells:,} cells, in {box}",
        f"data: {measurements.kind}, {len(measurements.data.values):,} values"
        + (f"; {details}" if details else ""),
        "reference: " + ("none" if measurements.data.reference is None else "given"),
        "noise: " + ("to be estimated" if measurements.data.estimated.any() else "given"),
    ]
    for name, value in unknowns.typical().items():
        given = problem.coefficients[name]
        role = "known" if given.bounds is None else "unknown within [{:.4g}, {:.4g}]".format(*given.bounds)
        lines.append(f"{name}: background {value:.4g}{' to start its fit' if given.fit else ''}, {role}")
    solver = "multigrid" if plan.iterative else "direct"
    lines.append(
        f"solver: {settings.method}, prior {settings.prior}, degree {setup.degree}, {solver} u-step; "
        f"at most about {plan.needed / resources.GB:.1f} of {plan.budget / resources.GB:.1f} GB"
    )
    return [
        *lines,
        *(
            warning_line(note)
            for note in (*problem.data.origin.notes, *measurements.data.notes, *setup.notes)
        ),
    ]


def require_refinable(data: Data) -> None:
    """Refuse data for which the flux bounds no error."""
    if not isinstance(data, CauchyData | ElectrodeData):
        raise InputError("refine_mesh needs Cauchy data or electrodes, whose sources have a flux in H(div)")


def _require_connected(graph: Graph) -> None:
    """Refuse a mesh in pieces: nothing crosses between them, and seams count as surface. Collective."""
    layout = graph.layout
    count, pieces = graph.components(np.ones(layout.size, bool))
    if count > 1:
        owned = pieces[: layout.owned]
        sizes = total(layout.comm, np.bincount(owned, minlength=count))
        centre = total(layout.comm, graph.coordinates[: layout.owned][owned == sizes.argmin()].sum(axis=0))
        place = ", ".join(f"{c:.3g}" for c in centre / sizes.min())
        raise InputError(
            f"the mesh is not connected: it has {count:,} pieces, the smallest of {sizes.min():,} nodes at "
            f"({place}). Remove stray pieces, or merge the duplicate nodes where pieces touch "
            "(in Gmsh: Coherence, or BooleanFragments)"
        )
