"""What a series costs: many frames against one, a frame against pyEIT's, and a whole head."""

import subprocess
import time
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from bench import Bench, Skipped
from processes import HERE, Job, Run, best_of, measure
from tables import say, table

import fem_dot
from fem_dot.data import Optodes
from fem_dot.geometry.heads import onto_surface, skin_of
from fem_dot.io.meshes.label_volume import read_labels
from fem_dot.io.optical.optodes import write_optodes

DEMOS = HERE.parent / "demos" / "cases"
TISSUES = {"1": "csf", "2": "white", "3": "grey", "4": "skull", "5": "scalp"}
SOURCES, DETECTORS, HEAD_CENTRE = 96, 92, np.array([0.0, -18.0, 10.0])


def simulated(folder: Path, tables: dict[str, Any]) -> dict[str, Any]:
    """Simulate a recording into a folder, and return the tables of the case that images it."""
    folder.mkdir(exist_ok=True)
    (folder / "truth.toml").write_text(tomli_w.dumps(tables))
    command = ["-m", "fem_dot", "simulate", folder / "truth.toml", "-o", folder]
    subprocess.run([Job([], folder).python, *command], check=True, capture_output=True)
    return tomllib.loads((folder / "case.toml").read_text())


def series_job(folder: Path, name: str, tables: dict[str, Any]) -> Job:
    """Write a case file, and return its series."""
    (case := folder / f"{name}.toml").write_text(tomli_w.dumps(tables))
    return Job(["-P", "-m", "fem_dot", "series", case, "-o", folder / name, "--no-plot"], folder / name)


def frames(bench: Bench) -> None:
    """Time one frame and a thousand of the demos' recordings, against their first moments."""
    rows = []
    for name, rate, moment in (("chest", 20, 2.0), ("brain", 4, 24.0)):
        tables = tomllib.loads((DEMOS / f"{name}.toml").read_text())
        tables["simulation"]["duration"] = 1000 / rate
        tables |= {"optics": {"optodes": str(DEMOS / "probe.csv")}} if name == "brain" else {}
        case = simulated(folder := bench.folder / name, tables)
        case["data"] = {key: value for key, value in case["data"].items() if key != "stimulus"}
        case["data"]["baseline"] = [0, 2 / rate]
        one = case | {"data": case["data"] | {"window": [moment, moment]}}
        jobs = {"one": series_job(folder, "one", one), "all": series_job(folder, "all", case)}
        one, many = best_of(jobs, bench.repeats).values()
        rows.append(
            {
                "recording": name,
                "frames": f"{one.summary['series']['frames']}, {many.summary['series']['frames']}",
                "CPU of one (s)": one.cpu_seconds,
                "of all (s)": many.cpu_seconds,
                "ratio": many.cpu_seconds / one.cpu_seconds,
                "memory of one (MB)": one.total_mb,
                "of all (MB)": many.total_mb,
            }
        )
    table(rows)
    try:
        _against_pyeit(bench, bench.folder / "chest")
    except Skipped as reason:
        say(f"The comparison with pyEIT is skipped: {reason}.")


def _against_pyeit(bench: Bench, folder: Path) -> None:
    version, imager = bench.require_peers("pyeit"), fem_dot.load_imager(folder / "all.toml")
    readings, seconds = np.loadtxt(folder / "frames.csv", delimiter=",").T.copy(), []
    for _ in range(5):
        start = time.process_time()
        for frame in readings:
            imager(frame)
        seconds.append((time.process_time() - start) / len(readings))
    command = [bench.peer_python, HERE / "peers" / "pyeit_frames.py", str(len(imager.points))]
    unknowns, peer = map(float, subprocess.run(command, check=True, capture_output=True).stdout.split()[-2:])
    say(
        f"One call for a frame of 208 readings takes {1e6 * min(seconds):.0f} µs of CPU on "
        f"{len(imager.points):,} nodes. That of {version} takes {1e6 * peer:.0f} µs on {unknowns:,.0f} "
        f"triangles: a ratio of {min(seconds) / peer:.2f}."
    )


def _probes() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return directions from the head's centre, and which are sources: a whole cap, and a dense band."""
    numbers = np.arange(SOURCES + DETECTORS)
    heights, turns = 1 - 1.05 * (numbers + 0.5) / len(numbers), np.pi * (3 - np.sqrt(5)) * numbers
    column, row = np.divmod(numbers, 8)
    layouts = {
        "cap": (heights, turns, numbers % 2),
        "band": (np.sin(0.145 * (row - 1.5)), 0.17 * (column - 11.5) - np.pi / 2, (row + column) % 2),
    }
    probes = {}
    for name, (z, turn, kinds) in layouts.items():
        directions = np.column_stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])
        probes[name] = directions, np.argsort(np.argsort(kinds, kind="stable")) < SOURCES
    return probes


def head_job(bench: Bench, name: str) -> tuple[Job, np.ndarray]:
    """Simulate 200 frames of a probe on the atlas. Return their series, and the activation's centre."""
    volume, (directions, is_source) = (
        read_labels(bench.outside("data/atlas/head-labels.nii.gz")),
        _probes()[name],
    )
    places = onto_surface(skin_of(volume.labels, volume.affine), HEAD_CENTRE + 85 * directions, HEAD_CENTRE)
    write_optodes(
        probe := bench.folder / f"{name}.csv",
        *(Optodes(positions=places[each]) for each in (is_source, ~is_source)),
    )
    centre = places[100] - 18 * directions[100]
    change = {"centre": centre.tolist(), "width": 25, "amounts": {"HbO": 12, "HbR": -4}}
    tables = {
        "mesh": {"file": str(volume.path), "tissues": TISSUES, "cell_size": 4.5 if bench.quick else 2.7},
        "optics": {"optodes": str(probe)},
        "simulation": {"duration": 50, "refine": 1, "changes": [change]},
    }
    case = simulated(bench.folder / name, tables)
    case["data"] = {"file": case["data"]["file"], "baseline": [0, 10]}
    # The image is made on another mesh than the data were.
    del case["mesh"]["cell_size"]
    case["mesh"] |= {"cell_size": 5} if bench.quick else {}
    return series_job(bench.folder / name, "result", case), centre


def head(bench: Bench) -> None:
    """Time 200 frames of 96 sources and 92 detectors on the atlas."""
    runs = dict[str, Run]()
    for name in _probes():
        job, centre = head_job(bench, name)
        regions = runs.setdefault(name, measure(job)).summary["regions"]
        runs[name].summary["miss"] = np.linalg.norm(regions[0]["centre"] - centre) if regions else None
    say("The times include the meshing and the NIfTI files.")
    table(
        [
            {
                "probe": name,
                "frames": run.summary["series"]["frames"],
                "channels": run.summary["series"]["channels"],
                "nodes": len(fem_dot.load_series(run.folder).points),
                "CPU (s)": run.cpu_seconds,
                "memory (MB)": run.total_mb,
                "activation missed by (mm)": run.summary["miss"],
            }
            for name, run in runs.items()
        ]
    )
