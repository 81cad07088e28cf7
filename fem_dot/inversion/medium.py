"""The compressed, whitened residual as a function of x, and its derivatives."""

import numpy as np
import scipy.sparse as sparse

from fem_dot.errors import NumericalError
from fem_dot.inversion.calibration import Calibration
from fem_dot.inversion.iteration import Iterate
from fem_dot.inversion.misfit import Misfit
from fem_dot.inversion.unknowns import Unknowns
from fem_dot.runtime.parallel import total
from fem_dot.solvers.forward import Forward, Solution

# A fitted background is moved once the data ask for this relative change.
BULK_DRIFT = 0.005
# A correction of the data by this many noise deviations calls for a new fit.
NOTICEABLE = 2.0


class Medium:
    """Keeps the last solution and the last Jacobian, since the stages ask for the same ones. Collective."""

    def __init__(
        self, unknowns: Unknowns, forward: Forward, misfit: Misfit, calibration: Calibration
    ) -> None:
        self.unknowns, self.forward, self.misfit = unknowns, forward, misfit
        self.remember(np.zeros(len(unknowns.mass)), calibration.background)
        self._bulk = calibration.bulk
        self._jacobian: tuple[Solution, np.ndarray] | None = None

    def remember(self, x: np.ndarray, solution: Solution) -> None:
        self._x, self._solution = x, solution

    def solution(self, x: np.ndarray) -> Solution:
        if total(self.unknowns.comm, np.count_nonzero(x != self._x)):
            self.remember(x, self.forward.solve(self.unknowns.values(x)))
        return self._solution

    def recentre(self, state: Iterate) -> bool:
        """Refit the backgrounds that have no reference, given the inclusions. Say whether they moved."""
        if not self.misfit.bulk.size:
            return False
        present = self._bulk.logarithms
        likeliest = self._bulk.limited(self.misfit.likeliest_bulk(self.solution(state.x), present))
        change = likeliest - present
        if np.abs(change).max(initial=0) < BULK_DRIFT or not self.misfit.tells_apart(change):
            return False
        state.shared["bulk"] = likeliest
        self.restore(state)
        return True

    def correct(self, state: Iterate, *, urgent: bool) -> bool:
        """Once, take the inclusions' discretisation error out of the data. Say whether it matters."""
        if "mesh_error" in state.shared:
            return False
        state.shared["mesh_error"] = self.misfit.mesh_error = self.misfit.mesh_error_at(
            self.solution(state.x), urgent=urgent
        )
        return bool(np.linalg.norm(self.misfit.basis @ self.misfit.mesh_error) > NOTICEABLE)

    def restore(self, state: Iterate) -> None:
        """Take up the backgrounds and the correction that a state holds."""
        self.misfit.mesh_error = state.shared.get("mesh_error", self.misfit.mesh_error)
        if "bulk" in state.shared:
            self._bulk.set(state.shared["bulk"])
            state.x = np.clip(state.x, *self.unknowns.box())
            self.remember(state.x, self.forward.solve(self.unknowns.values(state.x)))

    def residual(self, solution: Solution) -> np.ndarray:
        return self.misfit.basis @ self.misfit.residual(solution)

    def evaluate(self, x: np.ndarray) -> tuple[Solution, np.ndarray]:
        solution = self.solution(x)
        return solution, self.residual(solution)

    def attempt(self, x: np.ndarray) -> tuple[Solution, np.ndarray] | None:
        """None for a trial medium that the mesh cannot resolve, which is only a step too far."""
        try:
            return self.evaluate(x)
        except NumericalError:
            return None

    def jacobian(self, solution: Solution) -> np.ndarray:
        """A row for each unknown."""
        if self._jacobian is None or self._jacobian[0] is not solution:
            self._jacobian = None  # Frees the old one before the new one is built.
            self._jacobian = solution, self.forward.jacobian(solution, self.unknowns.names, self.misfit.basis)
        return self._jacobian[1]

    def along(self, solution: Solution, field: int, changes: sparse.sparray) -> np.ndarray:
        """Derivatives along changes of one field, given as rows over the local nodes; a column for each."""
        readings = self.forward.combined(solution, self.unknowns.names[field : field + 1], changes)[0]
        return self.misfit.basis @ (self.forward.measurements.derivative(solution.readings) @ readings.T)
