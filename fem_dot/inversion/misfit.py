"""The data term: whitened, and compressed to the directions in which a medium can show above the noise."""

import numpy as np
import scipy.sparse as sparse

from fem_dot.errors import InputError
from fem_dot.inversion.calibration import BULK_SPREAD, Calibration, discretisation_error
from fem_dot.inversion.noise import Whitener, assess, principal_axes
from fem_dot.inversion.setup import Setup
from fem_dot.inversion.unknowns import Unknowns
from fem_dot.runtime.parallel import total
from fem_dot.runtime.resources import dof_count
from fem_dot.solvers.forward import Forward, Solution

# Columns of the Jacobian, at scattered nodes, that stand for all of them in choosing the directions.
SAMPLED_COLUMNS = 1500
# A direction is kept where a typical inclusion's signal along it is at least this many noise deviations.
VISIBLE = 0.5
# The model's own error is taken as this share of the background's discretisation error, and of the signal.
DISCRETISATION_SHARE = 0.3
SIGNAL_SHARE = 1e-3
# A background that has to be fitted may differ by this share between the body and its reference.
REFERENCE_MISMATCH = 0.05
# The inclusions' share of the discretisation error is corrected on state spaces up to this size. On larger
# ones it costs more than the reconstruction, and waits for data that stay unexplained.
CORRECTED_SIZE = {2: 9_000, 3: 6_000}
# Noise alone is called a detection this rarely; and the draws of noise that find the level for that.
FALSE_ALARMS = 1e-3
NULL_DRAWS = 1500


class Misfit:
    """`basis @ residual` has independent unit noise. Construction is collective."""

    def __init__(self, setup: Setup, forward: Forward, calibration: Calibration) -> None:
        self._measurements = measurements = setup.measurements
        background, relative = calibration.background, measurements.reference is not None
        self._setup, self._calibration = setup, calibration
        self._target = measurements.observed - calibration.offset
        self.mesh_error = np.zeros_like(self._target)
        """What the inclusions add to the discretisation error of the data."""
        self.scattered = self.residual(background)
        nuisance = measurements.nuisance(background.predicted, relative=relative)
        # Without a reference the inclusions bias the fit of the backgrounds, which therefore goes on.
        bulk = calibration.bulk.derivative(forward, background)
        self.bulk = bulk[:, :0] if relative else bulk
        nuisance = np.hstack([(REFERENCE_MISMATCH if relative else BULK_SPREAD) * bulk, nuisance])

        def level(values: np.ndarray) -> np.ndarray:
            groups = measurements.groups
            return np.sqrt(np.bincount(groups, values**2)[groups] / np.bincount(groups)[groups])

        shape = np.where(measurements.std > 0, measurements.std, 1)
        signal = shape * level(self.scattered / shape)
        floor = np.hypot(DISCRETISATION_SHARE * level(calibration.discretisation), SIGNAL_SHARE * signal)
        floor = np.maximum(floor, 1e-8 * level(measurements.observed))
        stated = measurements.std * (np.sqrt(2) if relative else 1)
        std = np.hypot(stated, floor)
        columns = _sampled_columns(setup.unknowns, forward, background)
        derivative = measurements.derivative(background.readings)
        span = _span(derivative, columns, 1 / std, setup.plan.rank)
        noise = assess(
            self.scattered,
            std,
            span,
            nuisance,
            groups=measurements.groups,
            guessed=measurements.guessed,
            channels=measurements.channels,
        )
        self.std, self.used = np.maximum(noise.std, floor), noise.used
        self.model_limited = bool((floor > np.where(measurements.guessed, noise.std, stated)).any())
        self.whiten = Whitener(self.used / self.std, nuisance)
        axes, lengths = principal_axes(self.whiten(span))
        strength = np.linalg.norm(axes.T @ self.whiten(self.scattered)) / np.linalg.norm(lengths)
        kept = lengths * strength >= min(VISIBLE, lengths[0] * strength)
        axes, lengths, whole = axes[:, kept], lengths[kept], np.linalg.norm(lengths)
        self.basis = np.ascontiguousarray(self.whiten.decorrelate(axes).T * self.whiten.weights)
        weight = setup.settings.model_weight if setup.settings.method == "gauss-newton" else None
        if weight is not None and weight < np.inf:
            squares, turns = np.linalg.eigh(
                _model_covariance(forward, background, derivative.T @ self.basis.T) / weight
            )
            soften = turns.T / np.sqrt(1 + np.maximum(squares, 0))[:, None]
            turns, lengths, _ = np.linalg.svd(soften * lengths)
            self.basis = turns.T @ soften @ self.basis
        self.spectrum = (lengths / whole) ** 2
        """The share of a typical inclusion's signal that lies along each direction."""
        self._sampled = (derivative.T @ self.basis.T).T @ columns

    def residual(self, solution: Solution) -> np.ndarray:
        return self._measurements.wrap(self._target - self.mesh_error - solution.predicted)

    def mesh_error_at(self, solution: Solution, *, urgent: bool) -> np.ndarray:
        """`mesh_error` by elements of the next degree; zero where those cost too much. Collective."""
        setup, calibration = self._setup, self._calibration
        if not urgent and dof_count(setup.acquisition.space) > CORRECTED_SIZE[setup.unknowns.graph.dim]:
            return np.zeros_like(self._target)
        known = self._measurements.reference is None
        before = calibration.discretisation if known else discretisation_error(setup, calibration.background)
        return discretisation_error(setup, solution) - before

    def chi_squared(self, solution: Solution) -> float:
        """For each datum in use, over all the data and not only the kept directions."""
        return float(np.sum(self.whiten(self.residual(solution)) ** 2) / self.used.sum())

    def likeliest_bulk(self, solution: Solution, logarithms: np.ndarray) -> np.ndarray:
        """The fitted backgrounds' logarithms, from those of `solution`.

        The prior stays at their start: one that moved with them would let them drift where data say nothing.
        """
        residual = self.residual(solution) + self.bulk @ logarithms
        return BULK_SPREAD**2 * self.whiten(self.bulk).T @ self.whiten(residual)

    def tells_apart(self, change: np.ndarray) -> bool:
        """Whether a change of those logarithms is more than a standard deviation of their estimate."""
        white = BULK_SPREAD * self.whiten(self.bulk)
        explained, axes = np.linalg.eigh(white.T @ white)
        return bool(np.sum((change @ axes / BULK_SPREAD) ** 2 / np.maximum(1 - explained, 1e-12)) > 1)

    def nuisance_part(self, residual: np.ndarray) -> np.ndarray:
        """What gains, drift and the like explain of a residual."""
        return np.where(self.used, residual - self.std * self.whiten.decorrelate(self.whiten(residual)), 0)

    def detection_level(self) -> float:
        """What the largest normalised correlation of noise with a column of the Jacobian rarely exceeds."""
        columns = (self._sampled / np.maximum(np.linalg.norm(self._sampled, axis=0), 1e-300)).astype(
            np.float32
        )
        draws = np.random.default_rng(0).standard_normal((NULL_DRAWS, len(columns)), np.float32)
        peaks = np.abs(draws @ columns).max(axis=1)
        # The tail is Gaussian, so a quantile that the draws resolve well gives a far one.
        common = 0.05
        return float(np.sqrt(np.quantile(peaks, 1 - common) ** 2 + 2 * np.log(common / FALSE_ALARMS)))


def _model_covariance(forward: Forward, background: Solution, pulled: np.ndarray) -> np.ndarray:
    """C A^-1 C^T for each experiment at the background, taken to the compressed data by `pulled`."""
    if not forward.equation.definite:
        raise InputError(
            'a finite model_weight needs a definite system: in the frequency domain, set norm = "plain"'
        )
    blocks = pulled.reshape(len(background.states), -1, forward.detectors.shape[0], pulled.shape[1])
    greens = np.array(
        [total(forward.comm, forward.detectors @ block) for block in forward.adjoints(background)]
    )
    return pulled.T @ (greens[:, None] @ blocks).reshape(pulled.shape)


def _sampled_columns(unknowns: Unknowns, forward: Forward, solution: Solution) -> np.ndarray:
    """Derivatives of the readings at nodes drawn by volume, the same ones on any number of ranks."""
    count, owned = SAMPLED_COLUMNS // len(unknowns.names), unknowns.layout.owned
    uniform = (unknowns.graph.numbers[:owned] * (np.sqrt(5) - 1) / 2 + 0.25) % 1
    keys = (uniform / unknowns.graph.mass).astype(np.float32)
    best = np.argsort(keys)[: 2 * count]
    offers = np.vstack(unknowns.comm.allgather(np.column_stack([keys[best], unknowns.graph.numbers[best]])))
    chosen = np.sort(offers[np.lexsort(offers.T[::-1])[:count], 1].astype(np.int64))
    nodes = np.flatnonzero(np.isin(unknowns.graph.numbers, chosen))
    places = np.searchsorted(chosen, unknowns.graph.numbers[nodes]), nodes
    selection = sparse.csr_array((np.ones(len(nodes)), places), (len(chosen), unknowns.layout.size))
    sums = forward.combined(solution, unknowns.names, selection)
    return sums.reshape(-1, sums.shape[2]).T


def _span(derivative: sparse.sparray, columns: np.ndarray, weights: np.ndarray, rank: int) -> np.ndarray:
    """At most `rank` columns F for which F F^T is the covariance of the normalised columns, as data."""
    weighted = weights[:, None] * (derivative @ columns)
    weighted /= np.maximum(np.linalg.norm(weighted, axis=0), 1e-300)
    if weighted.shape[1] > rank:
        sketch = weighted @ np.random.default_rng(0).standard_normal((weighted.shape[1], rank))
        weighted = weighted @ principal_axes(weighted.T @ principal_axes(sketch)[0])[0]
    return weighted / weights[:, None]
