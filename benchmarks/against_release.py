"""Jobs in 3D on one rank and on two, against an earlier release, and against what two cores can give."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import recordings
from bench import Bench, anchored
from processes import Job, best_of, measure
from tables import progress, say, table

OUTSIDE = {"pad": "imperfect/pad/case.toml", "SOLUS curves": "measured/solus-1250/curves.toml"}


def run(bench: Bench) -> None:
    """Time whole processes. Those whose data are missing are left out."""
    jobs, rows = {}, []
    for name, path in OUTSIDE.items():
        if (bench.shared / path).exists():
            jobs[name] = bench.job(name, anchored(bench.shared / path))
    jobs["whole head"] = head = recordings.head_job(bench, "cap")[0]
    jobs["the same head again"] = replace(head, meshes=bench.folder / "meshes")
    measure(jobs["the same head again"])
    for name, job in jobs.items():
        variants = {"one": job, "two": replace(job, ranks=2)}
        # The release keeps no mesh, so it would only repeat the row before.
        if bench.release_python and job.meshes is None:
            variants["release"] = replace(job, python=bench.release_python)
        runs = best_of(variants, bench.repeats)
        one, two = runs["one"], runs["two"]
        row = {
            "job": name,
            "release (s)": runs["release"].seconds if "release" in runs else None,
            "one rank (s)": one.seconds,
            "times faster": runs["release"].seconds / one.seconds if "release" in runs else None,
            "two ranks (s)": two.seconds,
            "over one rank": one.seconds / two.seconds,
            "two jobs at once": 2 * one.seconds / _side_by_side(job),
            "memory (MB)": one.total_mb,
            "a rank of two, as a share": two.peaks_mb[0] / one.total_mb,
        }
        rows.append(progress(row))
    say("`two jobs at once` is the gain from two copies side by side: the most that two ranks can give.")
    table(rows)


def _side_by_side(job: Job) -> float:
    """Return the time that two copies of a job take together."""
    other = job.folder.with_name(f"{job.folder.name}-beside")
    arguments = [other if word == job.folder else word for word in job.arguments]
    with ThreadPoolExecutor(2) as pool:
        return max(
            run.seconds for run in pool.map(measure, [job, replace(job, arguments=arguments, folder=other)])
        )
