"""The paper's alternating iteration on J = |L(v, q) - g|^2 + |C v - f|^2 / w + psi(q), floor and all."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import product

import numpy as np
import scipy.sparse as sparse
import ufl
from dolfinx import fem

from fem_dot.algebra.layout import local_matrix, local_vector
from fem_dot.inversion.misfit import Misfit
from fem_dot.inversion.priors.base import Image, Task
from fem_dot.inversion.records import ITERATION_LIMIT, AdiState, Ending
from fem_dot.inversion.setup import Setup
from fem_dot.inversion.unknowns import Unknowns
from fem_dot.models.optics import Nodal
from fem_dot.models.protocol import squared_residual
from fem_dot.runtime.parallel import total
from fem_dot.solvers import qstep
from fem_dot.solvers.equation import Equation
from fem_dot.solvers.forward import chain_rule

# The paper's K.
ITERATIONS = 50
# The iteration has converged when a step lowers J by less than this share.
STALLED = 1e-10
# Where no (alpha, beta) is given, these shares of the model term's mean curvature. For backgrounds 1 and
# fluxes of order 1 on the unit square they fall in the middle of the paper's table.
ALPHA_SHARE = 0.002
BETA_SHARE = 0.01
HALVINGS = 12
# A q-step ends when J has fallen as its quadratic model said, to this share; or after this many models.
QUADRATIC = 1e-8
MODELS = 5


class Alternation:
    """The two minimisations, on the first-order system. Collective; call `close`."""

    def __init__(self, setup: Setup, unknowns: Unknowns, scattered: np.ndarray) -> None:
        self._setup, self._unknowns, self._comm = setup, unknowns, setup.comm
        measurements, nodal = setup.measurements, setup.unknowns.space
        model = measurements.model_in(setup.settings.norm)
        space = model.state_space(nodal.mesh, setup.degree)
        acquisition = measurements.acquire(model, space, setup.degree)
        self._probe, self._sources, self._maps = acquisition.probe, acquisition.sources, measurements.maps
        options = setup.settings.petsc_options
        plain = Equation(model, space, nodal, self._sources, options=options)
        try:
            readings = []
            for nodal_map in self._maps:
                plain.update(nodal_map(self._unknowns.background))
                readings.append(self._read(plain.states()))
        finally:
            plain.close()
        self._readings = np.array(readings)
        self._targets = measurements.targets(self._readings, scattered)
        # Each reading stands for an equal share of the boundary, which makes the data term an L2 norm.
        share = measurements.surface.area / (~np.isnan(self._targets)).sum(axis=2).mean()
        self._weight = share / (setup.settings.model_weight or 1)
        self.equation = Equation(
            model, space, nodal, self._sources, options=options, penalty=self._probe * np.sqrt(self._weight)
        )
        self._state, q = fem.Function(space), self.equation.q
        functional = squared_residual(model, self._state, q, self._sources.expression)
        self._functional = fem.form(functional)
        self._gradients, self._hessians = {}, {}
        for name in q:
            gradient = ufl.derivative(functional, q[name], ufl.TestFunction(nodal))
            self._gradients[name] = fem.form(gradient)
            for other in q:
                hessian = ufl.algorithms.expand_derivatives(
                    ufl.derivative(gradient, q[other], ufl.TrialFunction(nodal))
                )
                if not hessian.empty():
                    self._hessians[name, other] = fem.form(hessian)
        trial, test = ufl.TrialFunction(nodal), ufl.TestFunction(nodal)
        self._h1 = local_matrix((ufl.inner(ufl.grad(trial), ufl.grad(test)) + trial * test) * ufl.dx)
        self.states: list[np.ndarray] = []
        self.alpha, self.beta = dict(setup.settings.alpha), dict(setup.settings.beta)

    def u_step(self, values: Nodal) -> float:
        """Minimise over the states, and return the data term."""
        self.states, misfit = [], 0.0
        for nodal_map, targets, readings in zip(self._maps, self._targets, self._readings, strict=True):
            # A missing datum takes its last prediction. That majorises J, with one matrix for all sources.
            filled = np.where(np.isnan(targets), readings, targets)
            self.equation.update(nodal_map(values))
            self.states.append(self.equation.states(self._probe.T @ filled.T * self._weight))
            readings[:] = self._read(self.states[-1])
            misfit += np.nansum((readings - targets) ** 2) * self._weight
        return misfit

    def q_step(
        self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, dict[str, float]]:
        """Minimise over the coefficients. Where J is quadratic in them, the first model is exact."""
        iterations = 0
        for _ in range(MODELS):
            x, terms, newton_iterations, settled = self._descend(x, lower, upper)
            iterations += newton_iterations
            if settled:
                break
        return x, {**terms, "newton_iterations": iterations}

    def memory(self) -> np.ndarray:
        """What a step passes to the next besides the coefficients: the predictions of missing data."""
        return self._readings

    def close(self) -> None:
        self.equation.close()

    def _descend(
        self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, dict[str, float], int, bool]:
        """A damped step to the quadratic model's minimum; J's terms there; and whether that was enough."""
        unknowns, values = self._unknowns, self._unknowns.values(x)
        background = unknowns.stack(unknowns.background)
        start, (gradient, blocks) = background * np.expm1(x), self._derivatives(values)
        self._choose_weights(blocks)
        for k, name in enumerate(unknowns.names):
            blocks[k, k] = blocks[k, k] + self.alpha[name] * self._h1
            gradient[:, k] += self.alpha[name] * (self._h1 @ values[name])
        hessian = unknowns.layout.matrix(unknowns.interleave(blocks), len(unknowns.names))
        try:
            l1 = np.outer(unknowns.graph.mass, [self.beta[name] for name in unknowns.names]).ravel()
            penalty = qstep.Penalty(hessian, l1, background * np.expm1(lower), background * np.expm1(upper))
            penalty = replace(penalty, linear=penalty.times(start) - unknowns.layout.summed(gradient).ravel())
            step = qstep.minimise(penalty, start)
            promised = penalty.value(start) - penalty.value(step.x)
        finally:
            hessian.destroy()
        before = self._terms(values)
        for halvings in range(HALVINGS):
            trial = np.log1p((start + (step.x - start) / 2**halvings) / background)
            terms = self._terms(unknowns.values(trial))
            if (fall := sum(before.values()) - sum(terms.values())) >= 0:
                return trial, terms, step.iterations, abs(fall - promised) <= QUADRATIC * sum(terms.values())
        return x, before, step.iterations, True

    def _read(self, states: np.ndarray) -> np.ndarray:
        return total(self._comm, (self._probe @ states).T)

    def _each_experiment(self, operator: int, values: Nodal) -> Iterator[None]:
        for name, nodal in self._maps[operator](values).items():
            self.equation.q[name].x.array[:] = nodal
        for experiment, state in enumerate(self.states[operator].T):
            self._state.x.array[:] = state
            self._sources.select(experiment)
            yield

    def _terms(self, values: Nodal) -> dict[str, float]:
        unknowns, owned = self._unknowns, self._unknowns.layout.owned
        model = sum(
            fem.assemble_scalar(self._functional)
            for operator in range(len(self._maps))
            for _ in self._each_experiment(operator, values)
        )
        penalty = sum(
            self.alpha[name] / 2 * values[name] @ (self._h1 @ values[name])
            + self.beta[name] * unknowns.graph.mass @ np.abs(values[name] - unknowns.background[name])[:owned]
            for name in unknowns.names
        )
        return dict(
            zip(("model", "penalty"), total(self._comm, np.array([model, penalty])).tolist(), strict=True)
        )

    def _derivatives(self, values: Nodal) -> tuple[np.ndarray, dict[tuple[int, int], sparse.sparray]]:
        """Local gradient and Gauss-Newton blocks of the model term, by the user's coefficients."""
        names, size = self._unknowns.names, self._unknowns.layout.size
        gradient = np.zeros((size, len(names)))
        blocks = {pair: sparse.csr_array((size, size)) for pair in np.ndindex(len(names), len(names))}
        for operator, nodal_map in enumerate(self._maps):
            chains = [
                {c: d / values[name] for c, d in chain_rule(nodal_map, values, name).items()}
                for name in names
            ]
            used = set().union(*chains)
            vectors = dict.fromkeys(sorted(used), 0.0)
            matrices = {pair: 0 for pair in self._hessians if used.issuperset(pair)}
            for _ in self._each_experiment(operator, values):
                vectors = {c: total_ + local_vector(self._gradients[c]) for c, total_ in vectors.items()}
                matrices = {
                    pair: total_ + local_matrix(self._hessians[pair]) for pair, total_ in matrices.items()
                }
            for i, chain in enumerate(chains):
                gradient[:, i] += sum(factor * vectors[c] for c, factor in chain.items())
            for (i, j), ((c, d), matrix) in product(blocks, matrices.items()):
                if c in chains[i] and d in chains[j]:
                    blocks[i, j] = blocks[i, j] + sparse.diags_array(
                        chains[i][c]
                    ) @ matrix @ sparse.diags_array(chains[j][d])
        return gradient, blocks

    def _choose_weights(self, blocks: dict[tuple[int, int], sparse.sparray]) -> None:
        unknowns = self._unknowns
        for k, name in enumerate(unknowns.names):
            if name not in self.alpha or name not in self.beta:
                curvature = float(total(self._comm, blocks[k, k].sum())) / unknowns.volume
                self.alpha.setdefault(name, ALPHA_SHARE * curvature)
                self.beta.setdefault(name, BETA_SHARE * curvature * unknowns.typical()[name])


def alternate(setup: Setup, task: Task, misfit: Misfit) -> Image:
    """Alternate between the u-step and the q-step, from the sampling guess. Collective."""
    settings, unknowns, box = task.settings, misfit.unknowns, task.box(misfit)
    state, limit = (
        task.journal.progress.adi or AdiState(x=task.sampling.guess),
        settings.max_iterations or ITERATIONS,
    )
    with closing(
        Alternation(setup, unknowns, misfit.difference(misfit.likelihood.linearisation.background))
    ) as steps:
        if state.history:
            steps.alpha, steps.beta, steps.memory()[:] = state.alpha, state.beta, state.readings
        while state.ending is None and len(state.history) < limit:
            data = steps.u_step(unknowns.values(state.x))
            x, terms = steps.q_step(state.x, *box)
            functional, ending = terms["model"] + data + terms["penalty"], None
            if state.history and state.history[-1]["J"] - functional <= STALLED * functional:
                ending = Ending("J has stopped falling", converged=True)
            history = (*state.history, {"J": functional, "data": float(data), **terms})
            state = AdiState(
                x=x,
                readings=steps.memory().copy(),
                alpha=steps.alpha,
                beta=steps.beta,
                history=history,
                ending=ending,
            )
            task.journal.step(history, adi=state)
    resolved = {
        "alpha": state.alpha,
        "beta": state.beta,
        "model_weight": settings.model_weight or 1.0,
        "max_iterations": limit,
    }
    return Image(state.x, misfit, state.ending or ITERATION_LIMIT, history=state.history, resolved=resolved)
