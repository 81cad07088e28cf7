"""The Kuopio Tomography Challenge 2023, by its own calling convention.

    python demos/ktc2023.py INPUT OUTPUT LEVEL

For each dataN.mat beside ref.mat in INPUT this writes OUTPUT/N.mat, whose `reconstruction` is 256 x 256
values: 0 water, 1 resistive, 2 conductive. LEVEL, from 1 to 7, says which voltages are withheld. Where the
truth is beside the data, as trueN.mat or N_true.mat, the challenge's score is printed.

Data: Räsänen, Kuusela, Jauhiainen, Arif, Scheel, Savolainen and Seppänen, doi:10.5281/zenodo.10986692.
"""

import argparse
import re
import sys
from pathlib import Path

import numpy as np
import scipy.io
from mpi4py import MPI

import fem_dot
from fem_dot import tanks

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("input", type=Path)
parser.add_argument("output", type=Path)
parser.add_argument("level", type=int, choices=range(1, 8))
parser.add_argument("--defaults", action="store_true", help="use the default settings, not those for tanks")
arguments = parser.parse_args()
folder, first = arguments.input, MPI.COMM_WORLD.rank == 0

numbers = [match[1] for path in folder.glob("*.mat") if (match := re.fullmatch(r"data(\d+)", path.stem))]
if not numbers or not (folder / "ref.mat").is_file():
    parser.error(f"{folder} must hold ref.mat and data1.mat, data2.mat, ...")
try:
    arguments.output.mkdir(parents=True, exist_ok=True)
except OSError as error:
    parser.error(f"cannot create {arguments.output}: {error.strerror}")

scores, failed = [], False
for number in sorted(numbers, key=int):
    try:
        problem = tanks.problem(folder / f"data{number}.mat", folder / "ref.mat", level=arguments.level)
        image = tanks.image(fem_dot.reconstruct(problem, None if arguments.defaults else tanks.SETTINGS))
        if first:
            scipy.io.savemat(arguments.output / f"{number}.mat", {"reconstruction": image})
            truths = [p for p in (folder / f"true{number}.mat", folder / f"{number}_true.mat") if p.is_file()]
            if truths:
                scores.append(tanks.score(truths[0], image))
            print(f"target {number}: " + (f"score {scores[-1]:.4f}" if truths else "written"), flush=True)
    except Exception as error:  # One bad target must not cost the others.
        failed = True
        if first:
            print(f"target {number}: {error}", file=sys.stderr)
if scores:
    print(f"level {arguments.level}: mean {np.mean(scores):.4f}, total {np.sum(scores):.4f}")
sys.exit(2 if failed else 0)
