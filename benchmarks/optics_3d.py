"""Other people's optical data in 3D: the measured SOLUS phantoms, and two simulations by Toast++."""

import json

import numpy as np
from bench import Bench, anchored
from optics import FITTED
from processes import measure
from tables import progress, say, table

SOLUS_CASES = {"case": "given", "fit": "fitted at one frequency", "curves": "fitted to the curves"}
"""These are the case files of a phantom, with where each takes its backgrounds from."""
HEAD = ("toast-head", "vox32_2blobs.msh", "vox32_3plane.qm", "head_vox32_3plane")
GIVEN = {
    "mua": {"background": 0.01, "bounds": [0.002, 0.05]},
    "musp": {"background": 1.0, "bounds": [0.2, 5.0]},
}
TOAST_CASES = {
    "cyl2": ("toast/3D", "cyl2.msh", "demos_cyl_5ring.qm", "cyl2_5ring_100MHz", FITTED),
    "head": (*HEAD, GIVEN),
    "head-fitted": (*HEAD, FITTED),
}


def solus(bench: Bench) -> None:
    """Reconstruct each phantom in three ways, and compare with the cylinder that it holds."""
    rows = []
    for folder in sorted(bench.outside("measured").glob("solus-*"))[: 1 if bench.quick else None]:
        truth = json.loads((folder / "truth.json").read_text())
        for name, words in list(SOLUS_CASES.items())[: 1 if bench.quick else None]:
            run = measure(bench.job(f"{folder.name}-{name}", anchored(folder / f"{name}.toml")))
            summary = run.summary
            centres = np.reshape([blob["centre"] for blob in summary["inclusions"]], (-1, 3))
            misses = np.linalg.norm(centres - truth["cylinder"]["centre"], axis=1)
            errors = [summary["backgrounds"][key] / value - 1 for key, value in truth["background"].items()]
            row = {
                "phantom": folder.name,
                "backgrounds": words,
                "their error (%)": ", ".join(f"{100 * error:+.0f}" for error in errors),
                "listed": ", ".join(blob["coefficient"] for blob in summary["inclusions"]) or None,
                "from the centre (mm)": ", ".join(f"{miss:.1f}" for miss in misses) or None,
                "ambiguous": "yes" if summary["ambiguous"] else "no",
                "warnings": len(summary["warnings"]),
                "wall (s)": run.seconds,
            }
            rows.append(progress(row))
    table(rows)


def toast(bench: Bench) -> None:
    """List what is found in each simulation, without a reference."""
    for name, (place, mesh, optodes, data, coefficients) in TOAST_CASES.items():
        folder = bench.outside(f"data/{place}")
        optics = {"frequency_mhz": 100, "source_width": 2, "detector_width": 2, "refractive_index": 1.4}
        case = {
            "mesh": {"file": str(folder / mesh)},
            "optics": {"optodes": str(folder / optodes), **optics},
            "data": {
                "file": str(folder / f"fmod_{data}.fem"),
                "phase_file": str(folder / f"farg_{data}.fem"),
            },
        }
        run = measure(bench.job(name, case | coefficients))
        backgrounds = ", ".join(f"{key} {value:.4g}" for key, value in run.summary["backgrounds"].items())
        say(f"`{name}` takes {run.seconds:.0f} s, with the backgrounds {backgrounds}.")
        if not run.summary["inclusions"]:
            say("It lists nothing, and is " + ("ambiguous." if run.summary["detected"] else "not detected."))
            continue
        table(
            [
                {"centre": ", ".join(f"{x:.1f}" for x in blob["centre"])}
                | {key: blob[key] for key in ("coefficient", "value", "size", "probability")}
                for blob in run.summary["inclusions"]
            ]
        )
