"""A slab in continuous wave: fem_dot's defaults on one rank and on two, against Redbird on the same mesh."""

import json
from typing import Any

import meshio
import numpy as np
from bench import Bench, Skipped
from processes import HERE, Job, Run, best_of, measure
from scoring import blobs
from tables import say, stages, table

PEER_WARM_UP_CELLS = [16, 16, 8]


def redbird_job(bench: Bench, label: str, case: dict[str, Any]) -> Job:
    """Redbird gets the case as arrays, and a basis of half as many cells a side."""

    def read(path: str) -> np.ndarray:
        return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")

    size, cells = np.array(case["mesh"]["size"]), np.array(case["mesh"]["cells"])
    optodes, given = read(case["optics"]["optodes"]), {}
    for kind in ("source", "detector"):
        rows = np.sort(optodes[optodes["kind"] == kind], order="id")
        points = given[f"{kind}s"] = np.column_stack([rows[axis] for axis in "xyz"])
        given[f"{kind}_directions"] = 1.0 * np.isclose(points, 0) - np.isclose(points, size)
    amplitudes = np.full((2, len(given["detectors"]), len(given["sources"])), np.nan)
    for matrix, key in zip(amplitudes, ("file", "reference"), strict=True):
        rows = read(case["data"][key])
        matrix[rows["detector"] - 1, rows["source"] - 1] = rows["amplitude"]
    arrays, folder = bench.folder / f"{label}.npz", bench.folder / label
    np.savez(
        arrays,
        **given,
        size=size,
        cells=cells,
        basis=cells // 2,
        ratio=amplitudes[0] / amplitudes[1],
        mua=case["mua"]["background"],
        musp=case["musp"]["background"],
        refractive_index=case["optics"]["refractive_index"],
    )
    return Job([HERE / "peers" / "redbird_slab.py", arrays, folder], folder, python=bench.peer_python)


def redbird(bench: Bench, name: str) -> tuple[Run, str]:
    """Run Redbird once, save its image as fem_dot does, and return the run and its settings in words."""
    versions, case = bench.require_peers("redbirdpy", "numba"), bench.case(name)
    measure(redbird_job(bench, "redbird-warm-up", bench.case(name, PEER_WARM_UP_CELLS)))
    run = measure(redbird_job(bench, "redbird", case))
    image, base, summary = np.load(run.folder / "image.npz"), case["mua"]["background"], run.summary
    nodes, cells, (mua, musp) = image["nodes"], image["cells"], image["values"].T[:2]
    fields = {"mua": mua, "musp": musp, "background_mua": np.full(len(nodes), base)}
    meshio.write_points_cells(run.result, nodes, [("tetra", cells)], fields)
    listed = {"inclusions": blobs("mua", nodes, cells, mua, base)}
    (run.folder / "summary.json").write_text(json.dumps(summary | listed))
    return run, (
        f"Redbird ({versions}; its solver here is {summary['solver']}) has {summary['unknowns']:,} unknowns, "
        f"log ratio data, {summary['iterations']} steps and lambda {summary['lambda']:g}."
    )


def run(bench: Bench, name: str = "slab") -> None:
    """Compare on the benchmarks' own slab. Without Redbird, fem_dot's rows stand alone."""
    case = bench.case(name)
    bench.warm_up(name)
    jobs = {"1 rank": bench.job("one-rank", case), "2 ranks": bench.job("two-ranks", case, ranks=2)}
    ours = best_of(jobs, bench.repeats)
    try:
        peer, words = redbird(bench, name)
    except Skipped as reason:
        peer, words = None, f"Redbird is skipped: {reason}."
    nodes = np.prod(np.add(case["mesh"]["cells"], 1))
    say(f"`{name}`, {nodes:,} nodes. fem_dot has its defaults. {words}")
    runs, rows = {f"fem_dot, {label}": run for label, run in ours.items()}, []
    for label, run in (({"Redbird": peer} if peer else {}) | runs).items():
        rows.append({"program": label, **run.cost()})
        if peer:
            rows[-1]["times faster"] = peer.seconds / run.seconds
            rows[-1]["share of Redbird's memory"] = run.total_mb / peer.total_mb
        rows[-1] |= bench.score(name, run)
    table(rows)
    one, two = ours.values()
    say(f"Two ranks are {one.seconds / two.seconds:.2f} times as fast as one.")
    stages(ours)


def external(bench: Bench) -> None:
    """Compare on the outside slab, whose data come from another solver."""
    run(bench, "cases/slab-cw")
