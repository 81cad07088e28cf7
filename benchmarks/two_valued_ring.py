"""Can the data of example-4-exact tell its ring from a solid? Fit level sets from three starts.

    FEM_DOT_SHARED=FOLDER python benchmarks/two_valued_ring.py

This is a diagnosis and no reconstruction: the starts are made from the truth, and no model error is allowed
for beyond the floor that stands in for the noise of exact data.
"""

import os
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
from fem_dot.inversion.medium import Medium
from fem_dot.inversion.two_valued import fit as level_fit
from fem_dot.inversion.two_valued.level_set import LevelSets
from mpi4py import MPI  # noqa: F401
from scipy.special import expit

import fem_dot
from fem_dot.inversion.calibration import calibrate
from fem_dot.inversion.misfit import Misfit
from fem_dot.inversion.setup import Setup

CENTRE, OUTER, INNER, HOLE, LENGTH, STEPS = [0.5, 0.6], 0.1, 0.075, 0.05, 0.01, 14

shared = Path(os.environ.get("FEM_DOT_SHARED") or sys.exit("FEM_DOT_SHARED is not set"))
case = fem_dot.load_case(shared / "cases" / "example-4-exact" / "case.toml")
setup, level_fit.MODEL_ERROR = Setup(case.problem, case.settings), 0.0
offsets = setup.unknowns.graph.coordinates - CENTRE
distance = np.abs(offsets).max(axis=1)
solid = expit((OUTER - distance) / LENGTH)
starts = {
    "solid": solid,
    "small hole": solid * expit((np.linalg.norm(offsets, axis=1) - HOLE) / LENGTH),
    "true ring": np.minimum(solid, expit((distance - INNER) / LENGTH)),
}
with closing(setup.forward()) as forward, closing(LevelSets(setup.unknowns, 1.0, LENGTH)) as sets:
    calibration = calibrate(setup, forward)
    misfit = Misfit(setup, forward, calibration)
    fitter = level_fit.LevelFitter(Medium(setup.unknowns, forward, misfit, calibration), sets)
    print(f"The signal is {np.linalg.norm(misfit.basis @ misfit.scattered):,.0f} noise deviations.\n")
    print("| start | residual | minus log prior | sigma at the centre |\n| --- | --- | --- | --- |")
    for name, start in starts.items():
        levels = start[:, None]
        trial = fitter.fit(sets.draw(levels, sets.likely + (name == "true ring") + 0 * levels, levels), STEPS)
        centre = np.exp(trial.sketch.x[distance.argmin()])
        print(f"| {name} | {np.linalg.norm(trial.residual):.1f} | {trial.sketch.cost:.0f} | {centre:.1f} |")
