"""The paper's five examples, by every method and with its noise read both ways."""

from dataclasses import replace

import numpy as np
from bench import Bench
from tables import say, table
from trials import Trial, attempt

from fem_dot.examples import EXAMPLES, TABLE_SCALE, paper_example, paper_settings

METHODS = {
    "dsm": ("dsm", False),
    "adi": ("adi", False),
    "adi with its floor": ("adi", True),
    "output-ls": ("output-ls", False),
    "gauss-newton": ("gauss-newton", False),
}
NOISES = {"none": 0.0, "{} of the scattered field": "paper-scattered", "{} of the whole field": "paper"}
SCALES = (1.0, 1e-2, 1e-4)


def _verdict(trial: Trial) -> str:
    if not trial.summary:
        return "failed"
    if not trial.summary["detected"]:
        return "not detected"
    position = f"{trial.position:.3f}" if trial.position < np.inf else "missed"
    return f"{position} / {trial.dice:.2f} / {trial.extra}"


def run(bench: Bench) -> None:
    """Reconstruct every example by every method."""
    cells, rows = bench.cells or (20 if bench.quick else 100), []
    for name, example in list(EXAMPLES.items())[: 1 if bench.quick else None]:
        for words, noise in NOISES.items():
            problem, level = (
                paper_example(name, cells=cells, noise=noise).problem,
                f"{100 * example.noise:g} %",
            )
            trials = {
                label: attempt(
                    f"example {name}, noise {noise}, {label}",
                    problem,
                    paper_settings(name, method, noisy=bool(noise), floor=floor),
                    example.truth,
                )
                for label, (method, floor) in METHODS.items()
            }
            rows.append(
                {
                    "example": name,
                    "noise": words.format(level),
                    "signal to noise": trials["dsm"].summary.get("signal_to_noise"),
                    **{label: _verdict(trial) for label, trial in trials.items()},
                }
            )
    say(
        f"{cells} x {cells} cells, and one draw of the noise. Each entry is position error / Dice / extra "
        "blobs; the first two are those of the worse coefficient."
    )
    table(rows)


def table_scale(bench: Bench) -> None:
    """Run the iteration as it is written, with the paper's table of weights times each of a few factors."""
    cells, rows = bench.cells or (20 if bench.quick else 50), [{"factor": f"{scale:g}"} for scale in SCALES]
    names = list(EXAMPLES)[: 1 if bench.quick else None]
    for name in names:
        case = paper_example(name, method="adi", floor=True, cells=cells)
        for scale, row in zip(SCALES, rows, strict=True):
            weights = {
                key: {
                    each: value * scale / TABLE_SCALE for each, value in getattr(case.settings, key).items()
                }
                for key in ("alpha", "beta")
            }
            trial = attempt(f"{name}, {scale:g}", case.problem, replace(case.settings, **weights), case.truth)
            row[name] = float(np.mean([each.dice or 0.0 for each in trial.comparisons.values()]))
    say(f"Dice on exact data, as a mean over the coefficients, with {cells} x {cells} cells.")
    table([row | {"mean": float(np.mean([row[name] for name in names]))} for row in rows])
