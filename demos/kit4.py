"""Objects in a tank of saline with 16 electrodes, from the open KIT4 data.

    python demos/kit4.py KIT4_FOLDER OUTPUT [NAME ...]

For each datamat_NAME.mat, or the ones named (such as 4_1), this lists the objects found and saves the result
in OUTPUT/NAME. The reference is datamat_1_0.mat, the saline alone. Up is up in the data's photographs.

The descriptions of the photographs below are model-labelled. Places are in mm from the centre, as printed.

1_1  plastic cylinder at the top: resistive (-5, 71)
1_4  small metal ring above the centre: conductive (-11, 48)
2_1  plastic triangle left, cylinder upper right: resistive (-61, -26), (58, 28)
2_3  large ring at the bottom, small ring upper right: conductive (33, -58), (66, 53)
3_2  plastic square left, triangle at the bottom, cylinder upper right:
     resistive (-74, 42), (35, -73), (61, 67)
3_4  large ring right, small rings lower and upper left: conductive (55, 17), (-49, -74), (-61, 50)
4_1  ring at the top, plastic triangle lower right: conductive (-8, 91), resistive (38, -38)
4_4  ring right, plastic cylinder at the bottom: conductive (67, -10), resistive (23, -66)

Data: Hauptmann, Kolehmainen, Mach, Savolainen, Seppänen and Siltanen, doi:10.5281/zenodo.1203914.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import fem_dot
from fem_dot import tanks

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("input", type=Path)
parser.add_argument("output", type=Path)
parser.add_argument("names", nargs="*")
arguments = parser.parse_args()
reference = arguments.input / "datamat_1_0.mat"
if not reference.is_file():
    parser.error(f"{reference} is missing")
paths = [arguments.input / f"datamat_{name}.mat" for name in arguments.names]

for path in paths or sorted(set(arguments.input.glob("datamat_*.mat")) - {reference}):
    name = path.stem.removeprefix("datamat_")
    try:
        result = fem_dot.reconstruct(tanks.problem(path, reference), tanks.SETTINGS)
        result.save(arguments.output / name)
    except fem_dot.InputError as error:
        parser.error(str(error))
    for found in result.summary["inclusions"] if MPI.COMM_WORLD.rank == 0 else ():
        kind = "resistive" if found["sign"] == "lower" else "conductive"
        x, y, size = (1000 * length for length in (*found["centre"], found["size"]))
        print(f"{name}: {kind}, {size:.0f} mm across, at ({x:.0f}, {y:.0f}) mm", flush=True)
