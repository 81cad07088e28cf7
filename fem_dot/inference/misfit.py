"""The whitened residual as a function of x = ln(coefficient / background), and its derivatives."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse

from fem_dot.errors import NumericalError
from fem_dot.forward.problem import Forward, Solution
from fem_dot.inference.likelihood.assembly import Likelihood
from fem_dot.inference.unknowns import Unknowns
from fem_dot.runtime.parallel import total

# Solutions that are kept: enough to come back to the best hypothesis after a quick look at a rival.
KEPT = 4


class Cache:
    """The last solutions and the last derivatives, kept since the stages ask for the same ones."""

    def __init__(self, forward: Forward, unknowns: Unknowns, background: Solution) -> None:
        self.forward, self._names = forward, unknowns.names
        self._kept: list[tuple[Unknowns, np.ndarray, Solution]] = []
        self.remember(unknowns, np.zeros(len(unknowns.mass)), background)
        self._jacobian: tuple[Solution, np.ndarray, np.ndarray] | None = None
        self._slopes: tuple[Solution, np.ndarray, np.ndarray] | None = None

    def remember(self, unknowns: Unknowns, x: np.ndarray, solution: Solution) -> None:
        """Make this the last solution."""
        others = [each for each in self._kept if each[2] is not solution]
        self._kept = [(unknowns, x, solution), *others[: KEPT - 1]]

    def solution(self, unknowns: Unknowns, x: np.ndarray) -> Solution:
        """Return the solution of the forward problem at x, which may be rough. Collective."""
        kept = [each for each in self._kept if each[0] is unknowns]
        changes = total(unknowns.comm, np.array([np.count_nonzero(x != each[1]) for each in kept]))
        solution = (
            self.forward.solve(unknowns.values(x), nearby=True)
            if changes.all()
            else kept[changes.argmin()][2]
        )
        self.remember(unknowns, x, solution)
        return solution

    def jacobian(self, solution: Solution, basis: np.ndarray) -> np.ndarray:
        """Return the derivatives of `basis @ data`, with a row for each unknown. Collective."""
        if self._jacobian is None or self._jacobian[0] is not solution or self._jacobian[1] is not basis:
            self.release()
            self._jacobian = (
                solution,
                basis,
                self.forward.jacobian(solution, self._names, basis, compact=True),
            )
        return self._jacobian[2]

    def slopes(
        self, solution: Solution, weights: sparse.csr_array, free: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """Return the readings' derivatives along rows of weights, on each name's `free` nodes. Collective."""
        marks, last = np.array(list(free.values())), self._slopes
        self.forward.refine(solution)
        if last is None or last[0] is not solution or total(self.forward.comm, np.sum(marks != last[1])):
            parts = [self.forward.combined(solution, [name], weights * free[name])[0] for name in free]
            self._slopes = last = solution, marks, np.array(parts)
        return last[2]

    def release(self) -> None:
        """Free the Jacobian, which is the largest array of a run."""
        self._jacobian = None


@dataclass(frozen=True)
class Misfit:
    """The model's misfit to the data, for given backgrounds and a given likelihood.

    Every method is collective.
    """

    cache: Cache
    unknowns: Unknowns
    logarithms: np.ndarray
    """The logarithms of the fitted backgrounds' factors. `unknowns` holds those backgrounds as fields."""
    target: np.ndarray
    likelihood: Likelihood
    mesh_error: np.ndarray | None = None
    """What the inclusions add to the discretisation error of the data, once that has been computed."""
    interaction: np.ndarray | float = 0.0
    """What a texture adds to the data beyond first order. Fits of the inclusions beside it leave that out."""

    def solution(self, x: np.ndarray) -> Solution:
        """Return the solution of the forward problem at x."""
        return self.cache.forward.refine(self.cache.solution(self.unknowns, x))

    def remember(self, x: np.ndarray, solution: Solution) -> None:
        """Go back to an earlier solution without solving again."""
        self.cache.remember(self.unknowns, x, solution)

    def difference(self, solution: Solution) -> np.ndarray:
        """Return the data less their prediction, before any whitening."""
        target = self.target if self.mesh_error is None else self.target - self.mesh_error
        return self.cache.forward.measurements.wrap(target - self.interaction - solution.predicted)

    def evaluate(self, x: np.ndarray) -> tuple[Solution, np.ndarray]:
        """Return the solution at x, which may be rough, and its residual."""
        solution = self.cache.solution(self.unknowns, x)
        return solution, self.likelihood.basis @ self.difference(solution)

    def attempt(self, x: np.ndarray) -> tuple[Solution, np.ndarray, float]:
        """Evaluate a trial medium. The last number is 0, or infinite if the mesh cannot resolve it."""
        try:
            return *self.evaluate(x), 0.0
        except NumericalError:
            return self.likelihood.linearisation.background, self.likelihood.scattered, np.inf

    def jacobian(self, solution: Solution) -> np.ndarray:
        """Return the derivatives of the whitened prediction, with a row for each unknown. See `columns`."""
        return self.cache.jacobian(solution, self.likelihood.basis)

    def along(self, solution: Solution, field: int, changes: sparse.sparray) -> np.ndarray:
        """Return the unwhitened data's derivative along each row of `changes` to one coefficient."""
        forward = self.cache.forward
        readings = forward.combined(solution, self.unknowns.names[field : field + 1], changes)[0]
        return forward.measurements.derivative(solution.readings) @ readings.T
