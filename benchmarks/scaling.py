"""How the cost depends on the method, the mesh, the samples and the number of ranks."""

from math import prod
from pathlib import Path

import meshio
import numpy as np
import own_cases
from bench import WARM_UP_CELLS, Bench
from processes import Run, best_of, cores, measure
from tables import say, stages, table

ADI_STEPS, QUICK_STEPS = 50, 3
SQUARE, SLAB = "example-3-eight", "slab"
TINY_CELLS = [12, 12]
LARGE_CELLS = [84, 84, 42]


def adi(bench: Bench) -> None:
    rows, steps = [], QUICK_STEPS if bench.quick else ADI_STEPS
    for name in (SQUARE,) if bench.quick else ("example-1-exact", "example-3-exact", SQUARE):
        bench.warm_up(name)
        bench.warm_up(name, method="adi")
        cases = {"default": bench.case(name), "adi": bench.case(name, method="adi", max_iterations=steps)}
        runs = best_of({key: bench.job(f"{name}-{key}", case) for key, case in cases.items()}, bench.repeats)
        rows += [
            {
                "case": name,
                "method": key,
                "steps": run.summary["iterations"],
                **run.cost(),
                "times faster than adi": runs["adi"].seconds / run.seconds,
                **bench.score(name, run),
            }
            for key, run in runs.items()
        ]
    say(f"The default method against at most {steps} ADI steps.")
    table(rows)


def mesh(bench: Bench) -> None:
    sides = (24, 40) if bench.quick else (100, 320)
    bench.warm_up(SQUARE)
    jobs = {f"{n} x {n}": bench.job(f"cells-{n}", bench.case(SQUARE, [n, n])) for n in sides}
    runs = best_of(jobs, bench.repeats)
    coarse, fine = runs.values()
    say(f"`{SQUARE}` on one rank.")
    table(
        [
            {"cells": label, **run.cost(), **_work(run), **bench.score(SQUARE, run)}
            for label, run in runs.items()
        ]
    )
    say(
        f"{(sides[1] / sides[0]) ** 2:.1f} times the cells cost {fine.seconds / coarse.seconds:.1f} times "
        f"the time and {fine.total_mb / coarse.total_mb:.1f} times the memory."
    )
    stages(runs)


def samples(bench: Bench) -> None:
    """Reconstruct one medium from ten times as many boundary samples."""
    bench.warm_up(next(iter(own_cases.SAMPLED)))
    cases = {name: bench.case(name) for name in own_cases.SAMPLED}
    runs = best_of({name: bench.job(name, case) for name, case in cases.items()}, bench.repeats)
    counts = {
        name: len(Path(case["data"]["file"]).read_text().splitlines()) - 1 for name, case in cases.items()
    }
    say(f"The medium of `{SQUARE}` on one rank.")
    table(
        [{"rows": f"{counts[name]:,}", **run.cost(), **bench.score(name, run)} for name, run in runs.items()]
    )
    few, many = runs.values()
    say(
        f"{max(counts.values()) / min(counts.values()):.1f} times the rows cost "
        f"{many.seconds / few.seconds:.1f} times the time and "
        f"{many.total_mb / few.total_mb:.1f} times the memory."
    )
    stages(runs)


def ranks(bench: Bench) -> None:
    bench.warm_up(SLAB)
    runs = {n: measure(bench.job(f"slab-{n}", bench.case(SLAB), n)) for n in (1, 2, 4)}
    say(f"`{SLAB}`. Times on more than {cores()} ranks say nothing, since the ranks then share cores.")
    table(
        [
            {
                "ranks": n,
                **run.cost(),
                "largest peak over one rank's": run.peaks_mb[0] / runs[1].total_mb,
                "difference from one rank": difference(runs[1], run),
            }
            for n, run in runs.items()
        ]
    )
    rows = []
    for method, count, cells in (
        ("gauss-newton", 8, TINY_CELLS),
        ("gauss-newton", 3, None),
        ("adi", 3, None),
    ):
        case = bench.case(
            SQUARE, cells, method=method, **({"max_iterations": QUICK_STEPS} if bench.quick else {})
        )
        one, many = (measure(bench.job(f"{method}-{n}-of-{count}", case, n)) for n in (1, count))
        rows.append(
            {
                "cells": " x ".join(map(str, case["mesh"]["cells"])),
                "method": method,
                "ranks": count,
                "steps on one rank": one.summary["iterations"],
                "steps": many.summary["iterations"],
                "difference from one rank": difference(one, many),
            }
        )
    say(f"`{SQUARE}`. A difference is the largest at any node, over the range of the field on one rank.")
    table(rows)


def large(bench: Bench) -> None:
    cells = WARM_UP_CELLS[3] if bench.quick else LARGE_CELLS
    bench.warm_up(SLAB)
    run = measure(bench.job("large", bench.case(SLAB, cells), ranks=2))
    sensors = run.summary["sensors"]
    say(
        f"The data of `{SLAB}` ({len(sensors['sources'])} sources, {len(sensors['detectors'])} detectors) "
        f"on {prod(n + 1 for n in cells):,} nodes and two ranks."
    )
    score = bench.score(SLAB, run)
    table([{**run.cost(), "u-step": run.summary["settings"]["u_step"], **_work(run), **score}])
    stages({"2 ranks": run})


def difference(first: Run, second: Run) -> float:
    """The largest over the unknown coefficients. A constant field's value stands in for its range."""
    grids = [meshio.read(run.result) for run in (first, second)]
    orders = [np.lexsort(grid.points.round(9).T) for grid in grids]
    shares = []
    for name in first.summary["unknowns"]:
        a, b = (grid.point_data[name][order] for grid, order in zip(grids, orders, strict=True))
        shares.append(np.abs(a - b).max() / (np.ptp(a) or a.max()))
    return float(max(shares))


def _work(run: Run) -> dict[str, object]:
    counts = [str(int(step["newton_iterations"])) for step in run.summary["history"]]
    return {
        "outer steps": run.summary["iterations"],
        "forward solves": run.summary.get("forward_solves"),
        "Newton iterations of each step": " ".join(counts),
    }
