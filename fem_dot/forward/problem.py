"""The map from nodal coefficients to data, and its Jacobian."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby, product
from typing import cast

import numpy as np
import scipy.sparse as sparse
from dolfinx import fem

from fem_dot.algebra.dense import LARGE
from fem_dot.algebra.layout import Layout
from fem_dot.algebra.linear import COSTLY, Options
from fem_dot.algebra.reduced import ReducedBasis, Rough
from fem_dot.forward.equation import Equation
from fem_dot.forward.measurements import Acquisition, Measurements
from fem_dot.forward.sensitivity import Sensitivity
from fem_dot.physics.optics import Nodal, NodalMap
from fem_dot.runtime.parallel import total

COMPLEX_STEP = 1e-30
# A change is local if it touches at most this share of the nodes.
LOCAL = 0.15

type Chain = Callable[[Nodal], Nodal]
"""From an operator's coefficients to their derivatives by some parameter at each node."""


@dataclass
class Solution:
    """The forward problem solved at one medium. Lists have an entry for each operator."""

    values: Nodal
    coefficients: list[Nodal]
    states: list[np.ndarray]
    readings: np.ndarray
    predicted: np.ndarray
    adjoints: list[np.ndarray] = field(default_factory=list)
    mesh_error: np.ndarray | None = None
    """The discretisation error, once asked for: the data of the next degree minus the predicted ones."""
    rough: tuple[list[Rough], list[Rough]] | None = None
    """The states and adjoints in a reduced basis. The lists above may be empty until it is refined."""


def chain_rule(nodal_map: NodalMap, values: Nodal, name: str) -> dict[str, np.ndarray]:
    """The derivatives of the model's coefficients by the logarithm of one of the user's, where not zero."""
    stepped = nodal_map({**values, name: values[name] * (1 + 1j * COMPLEX_STEP)})
    return {key: value.imag / COMPLEX_STEP for key, value in stepped.items() if np.iscomplexobj(value)}


class Forward:
    """The forward map, with derivatives by ln(coefficient). Every method is collective; call `close`.

    With `holds`, several operators may stay factored at once, so that nearby media can be solved on them.
    """

    def __init__(
        self,
        measurements: Measurements,
        acquisition: Acquisition,
        coefficient_space: fem.FunctionSpace,
        *,
        iterative: bool = False,
        holds: bool = True,
        options: Options | None = None,
    ) -> None:
        self.measurements, self.acquisition, self.detectors = measurements, acquisition, acquisition.detectors
        self.model, self.space = acquisition.model, acquisition.space
        self.comm, self.nodes = coefficient_space.mesh.comm, Layout(coefficient_space)
        self.equation = Equation(
            self.model,
            self.space,
            coefficient_space,
            acquisition.sources,
            iterative=iterative,
            options=options,
        )
        self.solves, self._holds = 0, holds or len(measurements.maps) == 1
        self._anchor: Solution | None = None
        """The solution of the medium that was factored last."""
        self._basis: ReducedBasis | None = None
        # Once adjoints are in demand, it is cheaper to find them than to factor several operators again.
        self._eager, self._refactors = False, len(measurements.maps) > 1 and not iterative

    def solve(self, values: Nodal, *, adjoints: bool = False, nearby: bool = False) -> Solution:
        """Solve for `values`, which holds each of the user's coefficients at the owned and ghost nodes.

        `adjoints` says that derivatives will be asked for. With `nearby`, a local change may be solved on the
        last factors. The readings are then off by some 1e-4 of their change, and the solution is `rough`.
        """
        coefficients: list[Nodal] = [dict(nodal_map(values)) for nodal_map in self.measurements.maps]
        nearby = nearby and self._holds and self.equation.worth() > COSTLY
        self.solves, self._eager = self.solves + 1, self._eager or ((adjoints or nearby) and self._refactors)
        if not nearby or (reduced := self._reduced(coefficients)) is None:
            return self._factored(values, coefficients, hold=nearby)
        # The modes' adjoints cannot correct the reading of each detector.
        states = [] if self.acquisition.modes is None else reduced.refined(0)
        anchor = cast(Solution, self._anchor)
        readings = self._read(states) if states else anchor.readings + reduced.change_of_readings()
        predicted, rough = self.measurements.predict(readings), (reduced.rough(0), reduced.rough(1))
        return Solution(values, coefficients, states, readings, predicted, rough=rough)

    def refine(self, solution: Solution) -> Solution:
        """Give a rough solution its states and adjoints, and return it."""
        if solution.rough:
            if (reduced := self._reduced(solution.coefficients)) is None:
                exact = self._factored(solution.values, solution.coefficients, hold=True)
                solution.states, solution.adjoints = exact.states, exact.adjoints
            else:
                solution.states = solution.states or reduced.refined(0)
                solution.adjoints = [] if self.acquisition.reciprocal else reduced.refined(1)
            solution.rough = None
        return solution

    def adjoints(self, solution: Solution) -> list[np.ndarray]:
        self.refine(solution)
        if self.acquisition.reciprocal:
            return solution.states
        if not solution.adjoints:
            self._eager = self._refactors
            # Backwards, since the last operator is still factored.
            for nodal in solution.coefficients[::-1]:
                self.equation.update(nodal)
                solution.adjoints.insert(0, self.equation.adjoints(self.detectors))
        return solution.adjoints

    def jacobian(
        self, solution: Solution, names: Sequence[str], basis: np.ndarray, *, compact: bool = False
    ) -> np.ndarray:
        """The derivatives of `basis @ data`: a row for each owned node and name, a column for each datum.

        A large one is found in single precision, and with `compact` it is stored so too.
        """
        pulled = self.measurements.derivative(solution.readings).T @ basis.T
        scale = self._scale(solution, self.nodes.global_size * len(names))
        pulled = np.ascontiguousarray(pulled * (scale or 1), np.float32 if scale else float)
        rows = np.zeros((self.nodes.size, len(names), len(basis)), pulled.dtype if compact else float)
        for readings, k, nodes, block in self._blocks(solution, names, scale=scale):
            rows[nodes[0] : nodes[-1] + 1, k] += block @ pulled[readings]
        return self.nodes.summed(rows).reshape(-1, len(basis))

    def along(self, solution: Solution, names: Sequence[str], changes: np.ndarray) -> np.ndarray:
        """Do as `combined` does, for a few dense rows. Each costs one product with the changed operator."""
        adjoints, parts = self.adjoints(solution), []
        for operator, chains in self.linearised(solution, names):
            for chain, change in product(chains, changes):
                loads = self.sensitivity.loads(
                    solution.states[operator], {name: slope * change for name, slope in chain.items()}
                )
                parts.append(loads.T @ adjoints[operator])
        sums = np.reshape(parts, (len(adjoints), len(names), len(changes), -1))
        return total(self.comm, np.concatenate(sums, axis=2))

    def combined(self, solution: Solution, names: Sequence[str], combinations: sparse.sparray) -> np.ndarray:
        """Derivatives of the readings along the rows of `combinations`, which weight the local nodes.

        The shape is (names, rows, readings); `Measurements.derivative` takes readings to data. A rough
        solution is not refined, so it serves for rows near its change.
        """
        pairs = self.acquisition.sources.count * self.detectors.shape[0]
        used = np.flatnonzero(np.bincount(sparse.csr_array(combinations).indices))
        scale = self._scale(solution, total(self.comm, len(used)) * len(names))
        columns = sparse.csc_array(combinations, dtype=np.float32 if scale else float)
        sums = np.zeros((len(names), columns.shape[0], len(solution.readings) * pairs))
        for readings, k, nodes, block in self._blocks(solution, names, used, scale):
            weights = columns[:, nodes].tocsr()
            touched = np.flatnonzero(np.diff(weights.indptr))
            sums[k, touched, readings] += weights[touched] @ block
        return total(self.comm, sums) * (scale or 1)

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """The derivatives of the operator by the model's coefficients."""
        return Sensitivity(self.equation)

    def linearised(
        self, solution: Solution, names: Sequence[str | Chain]
    ) -> Iterator[tuple[int, list[Nodal]]]:
        """Prepare `sensitivity` for each operator in turn. Yield its number, and each name's chain rule."""
        for operator, nodal_map in enumerate(self.measurements.maps):
            coefficients = solution.coefficients[operator]
            chains = [
                name(coefficients) if callable(name) else chain_rule(nodal_map, solution.values, name)
                for name in names
            ]
            self.sensitivity.update(coefficients, sorted(set().union(*chains)))
            yield operator, chains

    def close(self) -> None:
        self.equation.close()

    def _factored(self, values: Nodal, coefficients: list[Nodal], *, hold: bool) -> Solution:
        self._anchor = self._basis = None
        states, duals = self.equation.sweep(coefficients, self.detectors if self._eager else None, hold=hold)
        predicted = self.measurements.predict(readings := self._read(states))
        self._anchor = Solution(values, coefficients, states, readings, predicted, duals)
        return self._anchor

    def _reduced(self, coefficients: list[Nodal]) -> ReducedBasis | None:
        """Return the reduced basis with this medium solved in it, unless new factors are needed."""
        if (anchor := self._anchor) is None or not self.equation.holds(anchor.coefficients):
            return None
        changed = np.any([each != anchor.coefficients[0][name] for name, each in coefficients[0].items()], 0)
        if total(self.comm, changed[: self.nodes.owned].sum()) > LOCAL * self.nodes.global_size:
            return None
        self._basis = self._basis or ReducedBasis(self.equation, anchor.states, self.adjoints(anchor))
        return self._basis if self._basis.solve(self.equation.changes(coefficients)) else None

    def _read(self, states: list[np.ndarray]) -> np.ndarray:
        return total(self.comm, np.array([(self.acquisition.probe @ block).T for block in states]))

    def _scale(self, solution: Solution, unknowns: int) -> float:
        """Return the readings' size if derivatives by so many unknowns merit single precision, or else 0."""
        pairs = self.acquisition.sources.count * self.detectors.shape[0]
        # Times of flight are small differences between several operators' readings, which need every digit.
        single = len(solution.readings) == 1 and unknowns * pairs > LARGE
        return float(np.abs(solution.readings).max()) if single else 0.0

    def _blocks(
        self,
        solution: Solution,
        names: Sequence[str],
        nodes: np.ndarray | None = None,
        scale: float = 0.0,
    ) -> Iterator[tuple[slice, int, np.ndarray, np.ndarray]]:
        """Yield some readings, the number of a name, some nodes, and the derivatives of those by it there.

        With a `scale`, the derivatives are divided by it and in single precision.
        """
        if solution.rough and nodes is not None:
            rows = self.sensitivity.around(nodes)
            fields, adjoints = ([each.on(rows) for each in side] for side in solution.rough)
        else:
            adjoints, fields = self.adjoints(solution), solution.states
        pairs = fields[0].shape[1] * adjoints[0].shape[1]
        for run, chains in self._alike(solution, names):
            states, duals = (_beside([each[k] for k in run]) for each in (fields, adjoints))
            if scale:
                states, duals = states.astype(np.float32), np.multiply(duals, 1 / scale, dtype=np.float32)
            for k, chain in enumerate(chains):
                for part, block in self.sensitivity.blocks(states, duals, chain, nodes, len(run)):
                    yield slice(run[0] * pairs, (run[-1] + 1) * pairs), k, part, block

    def _alike(self, solution: Solution, names: Sequence[str]) -> Iterator[tuple[list[int], list[Nodal]]]:
        """Do as `linearised` does, for runs of operators with equal derivatives, such as Laplace rates."""
        operators = self.linearised(solution, names)
        if len(solution.coefficients) == 1 or self.equation.linear_tensors() is None:
            yield from (([operator], chains) for operator, chains in operators)
            return
        for _, run in groupby(operators, lambda operator: _entries(operator[1])):
            numbers, chains = zip(*run, strict=True)
            yield list(numbers), chains[0]


def _entries(chains: list[Nodal]) -> list[dict[str, bytes]]:
    return [{name: slopes.tobytes() for name, slopes in chain.items()} for chain in chains]


def _beside(blocks: list[np.ndarray]) -> np.ndarray:
    return blocks[0] if len(blocks) == 1 else np.hstack(blocks)
