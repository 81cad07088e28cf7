"""Score and time demos/ktc2023.py at all seven levels, on one core, and print a Markdown table.

    python benchmarks/ktc.py FOLDER [--each] [--defaults]

FOLDER holds ref.mat, dataN.mat and trueN.mat; or level1 to level7 that do, as ktc_targets.py writes them.
Times are those of the whole process, over its targets. With --each, every target gets a process of its own.
"""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io

from fem_dot import tanks

DEMO = Path(__file__).parents[1] / "demos" / "ktc2023.py"
ONE_CORE = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def clocks():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return np.array([usage.ru_utime + usage.ru_stime, time.perf_counter()])


def run(source, numbers, level, options):
    """The scores, and the processor and wall time for each target. The demo is not given the truths."""
    with tempfile.TemporaryDirectory() as folder:
        for name in ("ref.mat", *(f"data{number}.mat" for number in numbers)):
            shutil.copy(source / name, folder)
        start, command = clocks(), [sys.executable, DEMO, folder, folder, str(level), *options]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=os.environ | ONE_CORE)
        seconds = (clocks() - start) / len(numbers)
        images = [scipy.io.loadmat(Path(folder, f"{number}.mat"))["reconstruction"] for number in numbers]
    return [tanks.score(source / f"true{n}.mat", i) for n, i in zip(numbers, images, strict=True)], seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--each", action="store_true")
    parser.add_argument("--defaults", action="store_true", help="use the default settings")
    arguments, everything = parser.parse_args(), []
    options = ["--defaults"] * arguments.defaults
    print("| level | scores | mean | processor (s) | wall (s) |\n| --- | --- | --- | --- | --- |")
    for level in range(1, 8):
        source = arguments.folder / f"level{level}"
        source = source if source.is_dir() else arguments.folder
        numbers = sorted(int(path.stem.removeprefix("data")) for path in source.glob("data[0-9]*.mat"))
        if not numbers:
            parser.error(f"{source} holds no dataN.mat")
        runs = [
            run(source, batch, level, options)
            for batch in ([[n] for n in numbers] if arguments.each else [numbers])
        ]
        scores = [score for found, _ in runs for score in found]
        processor, wall = np.max([seconds for _, seconds in runs], axis=0)
        listed = ", ".join(f"{score:.2f}" for score in scores)
        print(f"| {level} | {listed} | {np.mean(scores):.3f} | {processor:.1f} | {wall:.1f} |", flush=True)
        everything += scores
    print(f"\nMean {np.mean(everything):.3f}, total {np.sum(everything):.2f} of {len(everything)}.")


if __name__ == "__main__":
    main()
