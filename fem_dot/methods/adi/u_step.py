"""The u-step without the floor: the state that best reconciles the first-order system with the data.

Let v0 solve the system by least squares without any data, and let A = L*L. What is left of |L v - g|^2 beyond
its floor |L v0 - g|^2 is (v - v0).A(v - v0). So the best state is v0 plus a combination of the detectors'
adjoints, and one factorisation of A gives both v0 and those (Woodbury's identity).
"""

from dataclasses import dataclass, replace

import numpy as np

from fem_dot.forward.problem import Forward, Solution
from fem_dot.inference.misfit import Cache, Misfit
from fem_dot.inference.setup import Setup
from fem_dot.methods.adi.model_term import States
from fem_dot.runtime.parallel import total


@dataclass(frozen=True)
class Compliance:
    """The weighted data's response to a residual of the first-order system, about one forward solution."""

    adjoints: States
    pulled: np.ndarray
    """The derivative of the weighted data by the readings, of shape (operators, sources, detectors, data)."""
    matrix: np.ndarray
    """K = C A^-1 C^T, where C takes states to weighted data."""

    def multipliers(self, residual: np.ndarray, weight: float) -> np.ndarray:
        """Return m, for which the best state is v0 + A^-1 C^T m when the data term is divided by `weight`."""
        return np.linalg.solve(self.matrix + weight * np.eye(len(residual)), residual)

    def whitening(self, weight: float) -> np.ndarray:
        """Return (1 + K / weight)^(-1/2), which whitens the residual of v0 once the state has followed."""
        squares, axes = np.linalg.eigh(self.matrix)
        return axes / np.sqrt(1 + np.maximum(squares, 0) / weight) @ axes.T

    def states(self, solution: Solution, multipliers: np.ndarray) -> list[np.ndarray]:
        """Return v0 + A^-1 C^T m."""
        parts = zip(solution.states, self.adjoints, self.pulled @ multipliers, strict=True)
        return [states + adjoints @ loads.T for states, adjoints, loads in parts]


class FirstOrderFit:
    """The first-order system, fitted to the data. Every method is collective; call `close`."""

    def __init__(self, setup: Setup, misfit: Misfit) -> None:
        unknowns, likelihood = misfit.unknowns, misfit.likelihood
        model = setup.measurements.model_in(setup.settings.norm)
        self.space = model.state_space(unknowns.space.mesh, setup.degree)
        # The load of a least-squares system is not that of its detector, even on an electrode.
        acquisition = replace(setup.measurements.acquire(model, self.space, setup.degree), reciprocal=False)
        self._forward = forward = Forward(
            setup.measurements, acquisition, unknowns.space, options=setup.settings.petsc_options
        )
        self._run = misfit.cache.forward
        self.background = forward.solve(unknowns.background)
        # The system has a discretisation error of its own, so only the scattered data carry over.
        target = self.background.predicted + misfit.difference(likelihood.linearisation.background)
        self._misfit = replace(misfit, cache=Cache(forward, unknowns, self.background), target=target)
        self.quadrature = np.eye(len(likelihood.basis))
        """The map from compressed data to those in which each sample has its share of the boundary."""
        if (shares := setup.measurements.shares()) is not None:
            axes = likelihood.basis * likelihood.noise_model.std
            self.quadrature = np.linalg.cholesky(self.quadrature + (axes * (shares - 1)) @ axes.T).T
        self.basis = self.quadrature @ likelihood.basis
        self.scattered = self.basis @ self._misfit.difference(self.background)
        self._pulled: tuple[object, np.ndarray] | None = None

    def attempt(self, x: np.ndarray) -> tuple[Solution, np.ndarray, float]:
        """Return v0 at x, its weighted residual, and 0, or infinity if the mesh cannot resolve the medium."""
        solution, residual, failure = self._misfit.attempt(x)
        return self._forward.refine(solution), self.quadrature @ residual, failure

    def compliance(self, solution: Solution) -> Compliance:
        """Solve for the adjoints. Data that are not linear in the readings are linearised about v0."""
        forward = self._forward
        adjoints = forward.adjoints(solution)
        greens = total(forward.comm, np.array([forward.detectors @ block for block in adjoints]))
        derivative = forward.measurements.derivative(solution.readings)
        # Data that are linear in the readings have the same derivative at every medium.
        if self._pulled is None or self._pulled[0] is not derivative:
            self._pulled = derivative, np.ascontiguousarray(derivative.T @ self.basis.T)
        rows = self._pulled[1]
        pulled = rows.reshape(len(greens), -1, greens.shape[1], len(self.basis))
        return Compliance(adjoints, pulled, rows.T @ (greens[:, None] @ pulled).reshape(rows.shape))

    def jacobian(self, solution: Solution, white: np.ndarray | None = None) -> np.ndarray:
        """Return the derivatives of the weighted data, or of `white` times them; a row for each unknown."""
        basis = self.basis if white is None else white @ self.basis
        return self._forward.jacobian(solution, self._misfit.unknowns.names, basis)

    def close(self) -> None:
        """Destroy the solver, and add its forward solutions to those of the run."""
        self._run.solves += self._forward.solves
        self._forward.close()
