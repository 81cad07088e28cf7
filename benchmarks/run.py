"""Measure fem_dot, and print the figures as Markdown tables. Progress goes to standard error."""

import argparse
import os
import sys
import time
import traceback
from importlib import import_module
from pathlib import Path

SPEED = {
    "redbird": "against_redbird.run",
    "mesh": "scaling.mesh",
    "samples": "scaling.samples",
    "ranks": "scaling.ranks",
    "machines": "machines.run",
    "adi": "scaling.adi",
    "flight": "flight.run",
    "large": "scaling.large",
    "jacobian": "library.jacobian",
}
ACCURACY = {
    "cases": "cases.run",
    "imperfect": "cases.imperfect",
    "phantoms": "phantoms.run",
    "paper": "paper.run",
    "paper-weights": "paper.table_scale",
    "adi-phantoms": "two_stages.adi",
    "start": "two_stages.start",
    "refinement": "refinement.run",
    "layouts": "library.layouts",
    "model-weight": "cases.model_weight",
}
TRUST = {
    "empty": "trust.empty",
    "intervals": "trust.intervals",
    "figures": "trust.figures",
    "fields": "trust.fields",
    "few-data": "trust.few_data",
    "noisy-examples": "trust.noisy_examples",
}
RECORDINGS = {
    "frames": "recordings.frames",
    "random-recordings": "random_recordings.run",
    "studies": "studies.run",
    "breaths": "breaths.run",
}
MISTAKES = {"mistakes": "laboratory.run", "mistakes-cost": "laboratory.cost"}
EXTERNAL = {
    "external-redbird": "against_redbird.external",
    "release": "against_release.run",
    "pyeit": "against_pyeit.run",
    "external-cases": "cases.external",
    "external-imperfect": "cases.external_imperfect",
    "tanks-alone": "trust.tanks_alone",
    "optics": "optics.run",
    "solus": "optics_3d.solus",
    "toast-3d": "optics_3d.toast",
    "head": "recordings.head",
    "measured-recordings": "measured_recordings.run",
    "lungs": "findings.chests",
    "channels": "findings.brains",
    "picture": "picture.run",
}
"""Only these need other people's data."""
GROUPS = {
    "speed": SPEED,
    "accuracy": ACCURACY,
    "trust": TRUST,
    "laboratory": MISTAKES,
    "recordings": RECORDINGS,
    "external": EXTERNAL,
}
SECTIONS = {name: function for group in GROUPS.values() for name, function in group.items()}
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("it must be at least 1")
    return int(text)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add, names = parser.add_argument, [*SECTIONS, *GROUPS]
    add("sections", nargs="*", metavar="SECTION", help=f"{', '.join(names)}. Default: all, on fewer bodies")
    add("-o", "--output", type=Path, default=Path("out/benchmarks"), help="folder for results and pictures")
    add("--repeats", type=positive, default=3, help="of each timed run; the fastest counts. Default 3")
    add("--cells", type=positive, help="cells a side in the sections on the unit square")
    add("--count", type=positive, help="phantoms of each family")
    add("--quick", action="store_true", help="small sizes, only to see that a section runs")
    add("--peer-python", default=sys.executable, help="the Python that has the other tools")
    add("--release-python", help="a Python that has an earlier release, to be timed in section `release`")
    options = parser.parse_args()
    if unknown := [name for name in options.sections if name not in names]:
        parser.error(f"there is no section {unknown[0]!r}; choose from {', '.join(names)}")
    return options


def main() -> int:
    options, status = parse(), 0
    # Sections are imported after this, since BLAS reads these when it loads.
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    from bench import Bench, Skipped
    from tables import hardware, say

    say(hardware())
    brief = not (options.sections or options.count or options.quick)
    if brief:
        say("All sections, with fewer random bodies than the manual's tables. A named section draws all.")
    if options.quick:
        say("Quick run: the sizes are reduced, and the figures are not for quoting.")
    for name in (name for word in options.sections or GROUPS for name in GROUPS.get(word, [word])):
        folder = options.output.resolve() / name
        folder.mkdir(parents=True, exist_ok=True)
        repeats = 1 if options.quick else options.repeats
        sizes = options.quick, options.cells, options.count
        bench = Bench(folder, repeats, *sizes, options.peer_python, brief, options.release_python)
        say(f"## {name}")
        print(f"section {name}", file=sys.stderr)
        start = time.perf_counter()
        module, function = SECTIONS[name].split(".")
        try:
            getattr(import_module(module), function)(bench)
        except Skipped as reason:
            say(f"Skipped: {reason}.")
        except Exception:  # One section's failure must not cost the hours of the others.
            traceback.print_exc()
            say("Failed: see standard error.")
            status = 1
        print(f"section {name} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
    return status


if __name__ == "__main__":
    sys.exit(main())
