"""The two-valued prior: after the sparse image, sharp inclusions with one value each, fitted to the data.

It goes in rounds, after each of which a run can be resumed. The first has soft borders and lets new
inclusions grow, the second sharpens them, and each later one tries to add, hollow, merge or remove one.
Where the simple shapes of the guide explain the data as well, they are the answer.
"""

from collections.abc import Callable
from contextlib import closing

import numpy as np

from fem_dot.inversion.iteration import Iterate, Monitor
from fem_dot.inversion.medium import Medium
from fem_dot.inversion.two_valued.fit import LevelFitter, Noise, Trial
from fem_dot.inversion.two_valued.level_set import LevelSets, Sketch
from fem_dot.inversion.two_valued.moves import proposals, surcharge
from fem_dot.inversion.unknowns import Unknowns
from fem_dot.runtime.parallel import largest, total
from fem_dot.settings import Settings

# The smoothing length of the level sets as a share of the body's length, unless the cells are larger.
LENGTH = 0.025
# Where simple shapes have been found, it is at most this share of the smallest one's radius.
OF_RADIUS = 0.3
# In the soft round, the shares of a level that show outside the inclusions, one after the other.
LEAKS = (0.2, 0.05)
# Gauss-Newton steps: for each leak, of the sharp round, after a move, and in all.
SOFT_STEPS = 6
SHARP_STEPS = 14
MOVE_STEPS = 8
BUDGET = 70
# The gain in log probability for which a move is taken.
WORTHWHILE = 1.0
# Free outlines replace simple shapes that explain the data if they gain this much in log likelihood.
BETTER = 15.0
REFINING = "the two-valued fit is under way"


def refine(
    medium: Medium,
    settings: Settings,
    allowed: np.ndarray,
    state: Iterate,
    monitor: Monitor,
    say: Callable[[str], None],
) -> None:
    """Advance a finished sparse reconstruction to a two-valued one. Collective."""
    unknowns = medium.unknowns
    progress = state.resolved.setdefault("two_valued", {"rounds": 0, "steps": 0, "outlines": ""})
    if progress["outlines"] or not total(unknowns.comm, np.count_nonzero(state.x)):
        return
    noise, simple_misfit = Noise(medium.misfit), np.inf

    def record(x: np.ndarray, cost: float, outlines: str = "") -> None:
        residual = medium.residual(medium.solution(x))
        moved, size = total(unknowns.comm, np.array([(x - state.x) ** 2, x**2]) @ unknowns.mass)
        deviations, change = noise.deviations(residual), float(np.sqrt(moved / max(size, 1e-300)))
        entry = {"data": float(np.sum((residual / deviations) ** 2) / 2), "penalty": cost, "change": change}
        # The same columns as the sparse steps have, so that the history stays one table.
        blank = dict.fromkeys(state.history[-1] if state.history else (), 0.0)
        state.history.append({**blank, **entry, "noise_scale": float(deviations.min())})
        progress["outlines"], state.x, state.converged = outlines, x, bool(outlines)
        state.stop_reason = f"{outlines} outlines and their values are fitted" if outlines else REFINING
        monitor(state)

    if "guide" in state.fields:
        if "simple" not in state.fields:
            simple = np.sign(state.x) * state.fields["guide"]
            state.fields["simple"] = np.clip(simple, *(bound * allowed for bound in unknowns.box()))
        simple_misfit = noise.misfit(medium.residual(medium.solution(state.fields["simple"])))
        # Noise alone leaves one half in each direction. Free outlines could then fit nothing but noise.
        if simple_misfit < len(medium.misfit.basis) / 2:
            record(state.fields["simple"], 0.0, "simple")
            return
    with closing(LevelSets(unknowns, allowed, _length(unknowns, state))) as sets:
        fitter = LevelFitter(medium, sets, progress["steps"])
        while not progress["outlines"]:
            trial, finished = _round(sets, fitter, state, progress["rounds"], say)
            progress.update(rounds=progress["rounds"] + 1, steps=fitter.steps)
            _store(sets, trial.sketch, state)
            medium.remember(trial.sketch.x, trial.solution)
            if not finished and fitter.steps < BUDGET:
                record(trial.sketch.x, trial.sketch.cost)
            elif simple_misfit < trial.misfit + BETTER:
                record(state.fields["simple"], 0.0, "simple")
            else:
                record(trial.sketch.x, trial.sketch.cost, "free")


def _round(
    sets: LevelSets, fitter: LevelFitter, state: Iterate, number: int, say: Callable[[str], None]
) -> tuple[Trial, bool]:
    """The outcome of a round, and whether it was the last."""
    if number == 0:
        sets.edge, sets.leak = 0.5, LEAKS[0]
        sketch = sets.traced(state.fields.get("simple", state.x))
        for sets.leak in LEAKS:
            trial = fitter.fit(sets.moved(sketch, 0.0), SOFT_STEPS)
            sketch = trial.sketch
        return trial, False
    sets.edge, sets.leak = sets.sharp, 0.0
    if number == 1:
        trial = fitter.fit(_stored(sets, state), SHARP_STEPS)
        # The borders are nearly final now, so the mesh's error at them can be taken out of the data.
        state.x, before = trial.sketch.x, state.x
        if fitter.medium.correct(state, urgent=False):
            trial = fitter.fit(trial.sketch, MOVE_STEPS)
        state.x = before
        return trial, False
    trial = fitter.evaluate(_stored(sets, state))
    to_beat = trial.value + surcharge(sets, trial.sketch) - WORTHWHILE
    for name, sketch in proposals(sets, trial, fitter.linearise(trial)):
        if fitter.steps >= BUDGET:
            break
        rival = fitter.fit(sketch, MOVE_STEPS, to_beat - surcharge(sets, sketch))
        if rival.value + surcharge(sets, rival.sketch) < to_beat:
            say(f"two-valued: an inclusion is {name}, which leaves {len(rival.sketch.phases)}")
            return rival, False
    return trial, True


def _length(unknowns: Unknowns, state: Iterate) -> float:
    dim = unknowns.graph.dim
    spacing = (total(unknowns.comm, np.sum(unknowns.graph.mass**2)) / unknowns.volume) ** (1 / dim)
    radii = state.fields.get("guide_radius", np.zeros(0))
    smallest = -largest(unknowns.comm, -radii[radii > 0])
    return float(max(spacing, min(LENGTH * unknowns.volume ** (1 / dim), OF_RADIUS * smallest)))


def _store(sets: LevelSets, sketch: Sketch, state: Iterate) -> None:
    """A checkpoint holds vectors over the unknowns, so the phases go into one for each sign."""
    nodal = {"level": sketch.levels, "strength": sketch.nodal(sketch.strengths), "share": sketch.shares}
    for key, values in nodal.items():
        table = np.zeros((2, len(values), len(sets.unknowns.names)))
        table[(sets.limits > 0) * 1, :, sets.fields] = values.T
        state.fields[f"{key}_lower"], state.fields[f"{key}_higher"] = (side.ravel() for side in table)


def _stored(sets: LevelSets, state: Iterate) -> Sketch:
    def load(key: str) -> np.ndarray:
        table = np.array([state.fields[f"{key}_lower"], state.fields[f"{key}_higher"]])
        return table.reshape(2, len(sets.mass), len(sets.unknowns.names))[
            (sets.limits > 0) * 1, :, sets.fields
        ].T

    return sets.draw(load("level"), load("strength"), load("share"))
