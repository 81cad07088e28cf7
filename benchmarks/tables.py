"""Print Markdown."""

import os
import platform
import sys
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path

import psutil
from processes import Run, cores


def say(text: str) -> None:
    print(text, end="\n\n", flush=True)


def table(rows: Sequence[Mapping[str, object]]) -> None:
    """The rows' keys are the columns. A row may lack some."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns), *([_cell(row.get(key)) for key in columns] for row in rows)]
    say("\n".join(f"| {' | '.join(line)} |" for line in lines))


def progress[Row: Mapping[str, object]](row: Row) -> Row:
    """Show a finished row on standard error, and return it."""
    print("  " + "; ".join(f"{key}: {_cell(value)}" for key, value in row.items()), file=sys.stderr)
    return row


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e6 else f"{value:.3g}"
    return "-" if value is None else str(value)


def stages(runs: Mapping[str, Run]) -> None:
    """Where the time of each reconstruction goes."""
    rows = []
    for label, run in runs.items():
        timings = dict(run.summary["timings"])
        timings["start-up, reading, meshing and saving"] = run.seconds - timings.pop("total")
        rows.append({"seconds in": label, **{stage: f"{time:.2f}" for stage, time in timings.items()}})
    table(rows)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return (
        f"{names[0] if names else platform.machine()}, {cores()} core{'s' * (cores() > 1)}, "
        f"{psutil.virtual_memory().total / 1e9:.0f} GB, {platform.system()}; "
        f"Python {platform.python_version()}, NumPy {version('numpy')}, SciPy {version('scipy')}; "
        f"one thread a rank; load average {os.getloadavg()[0]:.1f} at the start."
    )
