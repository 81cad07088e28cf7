"""What every prior is given, and what it returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from fem_dot.inversion.corrections import Corrections
from fem_dot.inversion.journal import Journal
from fem_dot.inversion.misfit import Misfit
from fem_dot.inversion.records import Ending, History
from fem_dot.inversion.sampling import Sampling
from fem_dot.settings import Settings

# A homogeneous inclusion has x = bound expit(strength). This is the prior deviation of its strength.
STRENGTH_SPREAD = 0.7


@dataclass(frozen=True)
class Task:
    """A task holds what stage two has at hand besides the misfit."""

    settings: Settings
    sampling: Sampling
    corrections: Corrections
    journal: Journal
    support: np.ndarray | bool = True
    """The unknowns that may leave the background."""
    fringe: np.ndarray | float = 0.0
    """The x that the other unknowns may keep, or lose."""

    def box(self, misfit: Misfit) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds on x. With `restrict` they are zero outside the subdomain D."""
        allowed = self.support & (self.sampling.inside if self.settings.restrict else True)
        lower, upper = misfit.unknowns.box()
        fringe = np.clip(self.fringe, lower, upper)
        return np.where(allowed, lower, np.minimum(fringe, 0)), np.where(
            allowed, upper, np.maximum(fringe, 0)
        )


@dataclass(frozen=True)
class ShapeProfile:
    """These vectors over the unknowns describe shapes that explain the data. Both are zero outside them."""

    contrast: np.ndarray
    """The size of x."""
    radius: np.ndarray


@dataclass(frozen=True)
class Image:
    """An image is x = ln(coefficient / background), with the misfit that it was fitted to."""

    x: np.ndarray
    misfit: Misfit
    ending: Ending
    prior: str = ""
    cost: float = np.inf
    """Minus the log evidence of the prior. Costs compare if their misfits have the same likelihood."""
    history: History = ()
    resolved: Mapping[str, object] = field(default_factory=dict)
    """What the method chose, for the summary's settings."""
    shapes: ShapeProfile | None = None
    variances: np.ndarray | None = None
    """The posterior variance of each unknown, where the prior can give it."""
    tied: bool = False
    """Whether the same prior has a clearly different image with about as much evidence."""
    irregular: bool = False
    """Whether its shapes leave more than noise, although one is further from round than its prior expects."""

    @property
    def count(self) -> int:
        """This is the number of simple shapes in the image."""
        return cast(int, self.resolved.get("shapes", 0))
