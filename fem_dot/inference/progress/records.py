"""The state of each iterative stage between its steps, which is all that a checkpoint holds."""

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

type Distributed = Annotated[np.ndarray, "distributed"]
"""An array with a row, or an entry for each unknown coefficient, for each node that the rank owns."""

type History = tuple[dict[str, float], ...]
"""The terms of the functional after each step."""


@dataclass(frozen=True)
class Ending:
    """Why an iteration stopped, in the user's words."""

    reason: str
    converged: bool


ITERATION_LIMIT = Ending("iteration limit", converged=False)
SETTLED = Ending("the image has settled", converged=True)
STALLED = Ending("no step lowers the functional", converged=False)
UNSOLVED = Ending("the q-step did not converge", converged=False)


@dataclass(frozen=True)
class ShapeFit:
    """The outcome of one fit of shapes. An interrupted search replays it in one forward solution."""

    shapes: list
    """The fields of each `Shape`, as lists of numbers."""
    stop: str
    solves: int
    """The forward solutions that the search had spent by then."""
    steps: int = 0


@dataclass(frozen=True, kw_only=True)
class NodalState:
    """The state of the iteration on nodal values."""

    x: Distributed
    variances: Distributed
    profile: Distributed
    radius: Distributed
    """The size of the contrast and the radius of the shapes that weight the penalty; zero outside them."""
    noise_scale: float
    logarithms: np.ndarray | None = None
    mesh_error: np.ndarray | None = None
    """The fitted backgrounds and the correction of the data, as in `Misfit`."""
    alpha: dict[str, float] = field(default_factory=dict)
    beta: dict[str, float] = field(default_factory=dict)
    history: History = ()
    ending: Ending | None = None
    """None at the iteration limit, which a resumed run may raise."""


@dataclass(frozen=True, kw_only=True)
class LevelState:
    """The level sets after a round. Arrays have the shape (nodes, coefficients, 2 signs)."""

    levels: Distributed
    strengths: Distributed
    shares: Distributed
    rounds: int
    steps: int
    mesh_error: np.ndarray | None = None
    history: History = ()
    ending: Ending | None = None


@dataclass(frozen=True, kw_only=True)
class AdiState:
    """The state of the alternating iteration as the paper writes it, with the floor."""

    x: Distributed
    readings: np.ndarray | None = None
    """The last predictions, which stand in for missing data."""
    plain: bool = False
    """Whether it goes on in the plain norm, although the settings' default is now the weighted one."""
    alpha: dict[str, float] = field(default_factory=dict)
    beta: dict[str, float] = field(default_factory=dict)
    history: History = ()
    ending: Ending | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Guess:
    """The outcome of direct sampling, from which a round of the alternating iteration starts."""

    x: Distributed
    """The medium, as ln(coefficient / background)."""
    index: Distributed
    """The index on the subdomain D, between 0 and 1, and 0 outside it."""
    defect: Distributed
    """The point sources that sampling found, less the polarisability that was spread from them."""
    levels: list = field(default_factory=list)
    """The steps by which the prior estimate is lowered: for each coefficient's falls, and then its rises."""
    misfit: float = 0.0
    """The mean squared residual of the medium that was sampled about, in units of the noise."""
    trust: float = 1.0
    """The factor by which the sampling has lowered that noise."""


@dataclass(frozen=True, kw_only=True)
class Round:
    """A finished round of the alternating iteration: its medium, its guess, and what it is judged by."""

    x: Distributed
    guess: Guess | None
    cost: float


@dataclass(frozen=True, kw_only=True)
class AcceleratedState:
    """The alternating iteration without the floor."""

    x: Distributed
    guess: Guess | None = None
    """The sampling that weighs the penalty in this round. None is stage one's."""
    round: int = 1
    steps: int = 0
    """The steps that this round has taken. It jumps to the limit when the round ends early."""
    best: Round | None = None
    stale: int = 0
    """The rounds since one gained clearly on the best."""
    final: bool = False
    """Whether the weights are final."""
    history: History = ()
    ending: Ending | None = None


@dataclass(frozen=True, kw_only=True)
class Progress:
    """How far a run has got. A stage that has not begun has no record."""

    prior: str = ""
    """The prior that the run must go on with, if that is not the settings'."""
    first_shapes: list = field(default_factory=list)
    """Shapes that the search starts from."""
    shape_fits: tuple[ShapeFit, ...] = ()
    sparse: NodalState | None = None
    level_sets: LevelState | None = None
    refinement: NodalState | None = None
    """The nodal iteration that follows the shapes."""
    adi: AdiState | None = None
    accelerated_adi: AcceleratedState | None = None
    finished: bool = False

    @property
    def steps(self) -> int:
        """The number of the last step of the latest stage."""
        stages = (self.adi, self.accelerated_adi, self.level_sets, self.refinement, self.sparse)
        return next((len(stage.history) for stage in stages if stage is not None), 0)
