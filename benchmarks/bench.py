"""What every section is given: its options, the external cases, and a folder to work in."""

import os
import re
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w
from processes import Failed, Job, measure, reconstruction

FILE_KEYS = ("file", "reference", "optodes")
WARM_UP_CELLS = {2: [24, 24], 3: [24, 24, 12]}
"""Compiled forms do not depend on the mesh's size, so a small mesh fills the cache for a large one."""


class Skipped(Exception):
    """A section lacks something that is not part of the project."""


@dataclass(frozen=True)
class Score:
    """The verdict of the external `score-case`."""

    passed: bool
    figures: str

    def columns(self) -> dict[str, str]:
        return {"passes": "yes" if self.passed else "no", "score": self.figures}


@dataclass(frozen=True)
class Bench:
    folder: Path
    repeats: int
    quick: bool
    cells: int | None
    count: int | None
    peer_python: str

    @property
    def shared(self) -> Path:
        folder = os.environ.get("FEM_DOT_SHARED")
        if not folder or not (Path(folder) / "cases").is_dir():
            raise Skipped("FEM_DOT_SHARED does not name the folder of external cases")
        return Path(folder).resolve()

    def require_peers(self, *names: str) -> str:
        """The versions of these packages, in words."""
        code = "import sys, importlib.metadata as m; print(*(m.version(name) for name in sys.argv[1:]))"
        done = subprocess.run([self.peer_python, "-c", code, *names], capture_output=True, text=True)
        if done.returncode:
            raise Skipped(f"it needs {' and '.join(names)}: pip install -e '.[benchmarks]'")
        return ", ".join(map(" ".join, zip(names, done.stdout.split(), strict=True)))

    def job(self, label: str, tables: dict[str, Any], ranks: int = 1) -> Job:
        """Write a case file, and return its reconstruction."""
        name = re.sub(r"[^\w.]+", "-", label)
        case = self.folder / f"{name}.toml"
        case.write_text(tomli_w.dumps(tables))
        return reconstruction(case, self.folder / name, ranks)

    def case(self, name: str, cells: list[int] | None = None, **solver: Any) -> dict[str, Any]:
        """The tables of an external case, on another grid or with other solver options."""
        folder = self.shared / "cases" / name
        tables = tomllib.loads((folder / "case.toml").read_text())
        for table in tables.values():
            table.update({key: str(folder / table[key]) for key in FILE_KEYS if key in table})
        if "cells" in tables["mesh"]:
            small = WARM_UP_CELLS[len(tables["mesh"]["cells"])] if self.quick else None
            tables["mesh"]["cells"] = cells or small or tables["mesh"]["cells"]
        tables["solver"] = tables.get("solver", {}) | solver
        return tables

    def warm_up(self, name: str, **solver: Any) -> None:
        """Compile the forms that an external case on a grid needs."""
        cells = WARM_UP_CELLS[len(self.case(name)["mesh"]["cells"])]
        measure(self.job("warm-up", self.case(name, cells, **solver, max_iterations=1)))

    def score(self, name: str, result: Path, group: str = "cases") -> Score:
        command = [sys.executable, self.shared / "score-case", self.shared / group / name, result]
        done = subprocess.run(command, capture_output=True, text=True)
        if not done.stdout.startswith(name):
            raise Failed(f"{result} could not be scored: {done.stderr[-2000:]}")
        return Score(done.returncode == 0, done.stdout.split(maxsplit=2)[2].strip())
