"""Pass rates on random media, with and without the shape prior."""

from functools import partial

import numpy as np
import random_media
from bench import Bench
from tables import say, table
from trials import Trial, attempt

from fem_dot import Settings

COUNT = 10
LEAST_DICE = 0.65
SQUARE_POSITION, OPTICAL_POSITION_MM = 0.015, 2.0


def _figures(trials: list[Trial], position: float) -> dict[str, object]:
    passed = sum(t.position <= position and t.dice >= LEAST_DICE and not t.extra for t in trials)
    return {
        "pass": f"{passed} of {len(trials)}",
        "position limit": position,
        "median position": np.median([trial.position for trial in trials]),
        "worst position": max(trial.position for trial in trials),
        "median Dice": np.median([trial.dice for trial in trials]),
        "worst Dice": min(trial.dice for trial in trials),
        "with an extra blob": sum(trial.extra > 0 for trial in trials),
        "median time (s)": np.median([trial.seconds for trial in trials]),
    }


def run(bench: Bench) -> None:
    cells, count = bench.cells or (24 if bench.quick else 100), bench.draws(COUNT, quick=1)
    families = {
        f"Cauchy, {shape}": (partial(random_media.cauchy, shape, cells=cells), SQUARE_POSITION)
        for shape in ("disc", "square", "ellipse", "L")
    }
    families["ring"] = partial(random_media.ring, cell_size=4 if bench.quick else 1.5), OPTICAL_POSITION_MM
    families["slab"] = partial(random_media.slab, cells=8 if bench.quick else 12), OPTICAL_POSITION_MM
    rows = []
    for family, (make, position) in families.items():
        trials = {True: [], False: []}
        for seed in range(count):
            problem, truth = make(seed)
            for guide, done in trials.items():
                label = f"{family}, seed {seed}, {'default' if guide else 'sparse'}"
                done.append(attempt(label, problem, Settings(guide=guide), truth))
        rows += [{"family": family, "guide": key, **_figures(done, position)} for key, done in trials.items()]
    say(
        f"Cauchy phantoms have three inclusions, {random_media.FLUXES} fluxes, "
        f"{100 * random_media.CAUCHY_NOISE:g} % noise and {cells} x {cells} cells. Ring and slab have "
        f"optodes, a reference and {100 * random_media.AMPLITUDE_NOISE:g} % noise, with lengths in mm. "
        f"To pass, every coefficient needs the position limit, Dice {LEAST_DICE} and no extra blob."
    )
    table(rows)
