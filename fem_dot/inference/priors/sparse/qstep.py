"""The q-step: projected semismooth Newton for H1 + L1 + box, with or without a linearised misfit.

    minimise  x.Hx / 2 - b.x + sum_i c_i |x_i| + |J x - y|^2 / 2   over  lower <= x <= upper

H is sparse and J has few rows. Without J, Newton steps on the free set are projected and safeguarded by a
proximal step, so each one descends. With J, a projection would wreck the fit to accurate data; so the
residual y - J x becomes the variable of a smooth concave dual, on which Newton's method runs with a line
search, and whose every evaluation is a problem of the first kind. All functions are collective.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from petsc4py import PETSc

from fem_dot.algebra.linear import DIRECT, LinearSolver, multiply
from fem_dot.algebra.replicas import Replicas, direct_solver
from fem_dot.inference.columns import products, signal
from fem_dot.runtime.parallel import total

PREFIX = "fem_dot_q_"
# PETSc's own factorisation of a small matrix, which each rank holds whole, is quicker to set up than MUMPS.
SERIAL = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
SMALL = 4000
# Both iterations end exactly when they find the right free set; these bound what rounding leaves.
STATIONARY = 1e-12
DUAL_GAP = 1e-12
MAX_STEPS = 100
MAX_TRIALS = 25


@dataclass(frozen=True)
class Penalty:
    """The terms without J, on this rank's rows. H is positive definite, and its owner destroys it."""

    hessian: PETSc.Mat
    l1: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    linear: np.ndarray | float = 0.0

    def times(self, x: np.ndarray) -> np.ndarray:
        return multiply(self.hessian, x[:, None])[:, 0]

    def value(self, x: np.ndarray) -> float:
        local = x @ (self.times(x) / 2 - self.linear) + self.l1 @ np.abs(x)
        return float(total(self.hessian.comm.tompi4py(), local))


@dataclass(frozen=True)
class Step:
    x: np.ndarray
    iterations: int
    converged: bool


def minimise(
    penalty: Penalty, start: np.ndarray, jacobian: np.ndarray | None = None, data: np.ndarray | None = None
) -> Step:
    """The minimiser; never a point that is worse than the feasible `start`. `jacobian` is J transposed."""
    solver = _ActiveSet(penalty)
    try:
        if jacobian is None or data is None:
            return solver.descend(penalty.linear + np.zeros_like(start), start)
        step = _dual_newton(solver, start, jacobian, data)
    finally:
        solver.close()
    if step.converged:
        return step

    def objective(x: np.ndarray) -> float:
        return penalty.value(x) + np.sum((signal(solver.comm, jacobian, x) - data) ** 2) / 2

    x, before = step.x, objective(start)
    for _ in range(MAX_TRIALS):
        if objective(x) <= before:
            return Step(x, step.iterations, False)
        x = (x + start) / 2
    return Step(start, step.iterations, False)


class _ActiveSet:
    """The minimiser of the penalty less b.x, which keeps the factorisation of H on the last free set."""

    def __init__(self, penalty: Penalty) -> None:
        self.penalty, self.comm = penalty, penalty.hessian.comm.tompi4py()
        diagonal = penalty.hessian.getDiagonal()
        self._diagonal = diagonal.array_r.copy()
        diagonal.destroy()
        self._free = np.zeros(len(self._diagonal), bool)
        self._solver: LinearSolver | Replicas | None = None

    def free_set(self, x: np.ndarray) -> np.ndarray:
        penalty = self.penalty
        return (x > penalty.lower) & (x < penalty.upper) & ((x != 0) | (penalty.l1 == 0))

    def project(self, x: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """Project onto the box, and onto the orthant where the L1 term has a kink."""
        crossed = (x * signs < 0) & (self.penalty.l1 > 0)
        return np.clip(np.where(crossed, 0, x), self.penalty.lower, self.penalty.upper)

    def solve(self, free: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """Solve with H restricted to the free set, for columns over that set."""
        count, changed = total(self.comm, np.array([free.sum(), (free != self._free).sum()]))
        if not count:
            return loads
        if changed or self._solver is None:
            self.close()
            hessian = self.penalty.hessian
            numbers = (np.flatnonzero(free) + hessian.getOwnershipRange()[0]).astype(PETSc.IntType)
            rows = PETSc.IS().createGeneral(numbers, hessian.comm)
            block = hessian.createSubMatrix(rows, rows)
            rows.destroy()
            self._solver, self._free = (
                direct_solver(block, PREFIX, SERIAL if count < SMALL else DIRECT),
                free,
            )
            self._solver.factor(definite=True)
        return self._solver.solve(loads)

    def descend(self, b: np.ndarray, x: np.ndarray) -> Step:
        penalty, diagonal = self.penalty, self._diagonal
        image, solved = penalty.times(x), None
        for iteration in range(MAX_STEPS):
            # Each unknown's own minimiser, with the rest held, predicts the free set.
            own = x + (b - image) / diagonal
            own = np.sign(own) * np.maximum(np.abs(own) - penalty.l1 / diagonal, 0)
            own = np.clip(own, penalty.lower, penalty.upper)
            free, signs = self.free_set(own), np.sign(own)
            face = np.where(free, np.inf * np.where(penalty.l1 * signs < 0, -1, 1), own)
            if solved is not None and not total(
                self.comm, np.count_nonzero((face != solved[0]) | (x != solved[1]))
            ):
                return Step(x, iteration, True)
            newton = np.where(free, 0, own)
            load = (b - penalty.l1 * signs - penalty.times(newton))[free]
            newton[free] = self.solve(free, load[:, None])[:, 0]
            solved = face, newton
            # The search ends near `own`, which is downhill from x.
            for halvings in range(MAX_TRIALS):
                trial = self.project(own + (newton - own) / 2**halvings if halvings else newton, signs)
                # As a difference, since near the end the objective's own digits stop showing a fall.
                bend = penalty.times(trial - x)
                rise = (trial - x) @ (image - b + bend / 2) + penalty.l1 @ (np.abs(trial) - np.abs(x))
                rise, moved, size = total(
                    self.comm, np.array([rise, diagonal @ (trial - x) ** 2, diagonal @ x**2])
                )
                if moved <= STATIONARY**2 * size:
                    return Step(trial, iteration + 1, True)
                if rise < 0:
                    break
            else:
                return Step(x, iteration + 1, True)
            x, image = trial, image + bend
        return Step(x, MAX_STEPS, False)

    def close(self) -> None:
        if self._solver is not None:
            self._solver.close()
            self._solver = None


def _dual_newton(solver: _ActiveSet, x: np.ndarray, jacobian: np.ndarray, data: np.ndarray) -> Step:
    penalty, comm = solver.penalty, solver.comm
    fitted = partial(signal, comm, jacobian)

    def newton(x: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change of the residual, and that of x, if the free set stays as it is (Woodbury)."""
        free, change = solver.free_set(x), np.zeros_like(x)
        rows = jacobian[free]
        spread = solver.solve(free, rows)
        curvature = np.eye(len(data)) + total(comm, rows.T @ spread)
        direction = np.linalg.solve(curvature, gradient)
        change[free] = spread @ direction
        return direction, change

    # Start from the residual that is right if the free set of x is. That of x itself can be far off.
    free, base = solver.free_set(x), x.copy()
    load = (penalty.linear - penalty.l1 * np.sign(x) - penalty.times(x))[free]
    base[free] += solver.solve(free, load[:, None])[:, 0]
    residual, change = newton(x, data - fitted(base))
    b = penalty.linear + products(jacobian, residual)
    x = solver.descend(b, solver.project(base + change, np.sign(x))).x
    gradient = data - fitted(x) - residual
    for iteration in range(1, MAX_STEPS):
        # Half the gradient's square is the duality gap.
        if gradient @ gradient <= DUAL_GAP * (1 + residual @ residual):
            return Step(x, iteration, True)
        direction, change = newton(x, gradient)
        pull, slope, signs = products(jacobian, direction), gradient @ direction, np.sign(x)
        low, high, length, trial = (0.0, slope, x), None, 1.0, solver.project(x + change, signs)
        for _ in range(MAX_TRIALS):
            trial = solver.descend(b + length * pull, trial).x
            there = data - fitted(trial) - residual - length * direction
            slope_there = there @ direction
            if slope_there >= -1e-3 * slope and (high is None or slope_there <= 0.6 * slope):
                break
            if slope_there < 0:
                high = length, slope_there, trial
            else:
                low = length, slope_there, trial
            assert high is not None
            share = np.clip(low[1] / (low[1] - high[1]), 0.15, 0.85)
            length, trial = low[0] + share * (high[0] - low[0]), low[2]
        else:
            return Step(low[2], iteration, False)
        x, b, residual, gradient = trial, b + length * pull, residual + length * direction, there
    return Step(x, MAX_STEPS, False)
