"""Write the folder `fixtures` with release 0.1.0, commit 4284994.

    git archive --prefix=release/ 4284994 | tar -x
    PYTHONPATH=release python tests/release/write_fixtures.py FOLDER

The stored files stand for those on users' disks, so they are never written again by a later release.
This script reads the release's internals, and runs on no other.
"""

import dataclasses
import inspect
import json
import re
import subprocess
import sys
import tempfile
import tomllib
from argparse import ArgumentParser
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, TypeAliasType, get_args, get_origin, get_type_hints

import numpy as np
import tomli_w

import fem_dot

type Table = dict[str, Any]

DISC = """
mesh = { shape = "disc", radius = 25.0, cell_size = 2.8 }
data = { noise = 0.01, phase_noise_deg = 0.3 }
"""
MEDIA = {
    "cauchy": """
        mesh = { shape = "rectangle", size = [1.0, 1.0], cells = [16, 16] }
        data = { noise = 0.002 }
        simulation = { fluxes = 4, refine = 1.5 }
        mu = { background = 1.0, known = true }
        [sigma]
        background = 1.0
        bounds = [0.1, 10.0]
        inclusions = [{ shape = "disc", centre = [0.3, 0.65], width = 0.3, value = 4.0 }]
    """,
    "optodes": DISC
    + """
        optics = { ring = 10, frequency_mhz = 100.0 }
        output = { exports = ["nirfast"] }
        [mua]
        background = 0.01
        bounds = [0.002, 0.05]
        inclusions = [{ shape = "disc", centre = [10.0, 7.0], width = 14.0, value = 0.025 }]
        [musp]
        background = 1.0
        bounds = [0.2, 5.0]
        inclusions = [{ shape = "disc", centre = [-10.0, -7.0], width = 14.0, value = 2.0 }]
    """,
    "spectral": DISC
    + """
        optics = { ring = 8, frequency_mhz = 100.0, extinction = "extinction.csv" }
        scatter_amplitude = { background = 1.0, known = true }
        scatter_power = { background = 1.0, known = true }
        [chromophores.HbO]
        background = 0.03
        bounds = [0.005, 0.2]
        inclusions = [{ shape = "disc", centre = [10.0, 7.0], width = 14.0, value = 0.09 }]
        [chromophores.Hb]
        background = 0.01
        known = true
    """,
    "electrodes": """
        mesh = { shape = "disc", radius = 1.0, cell_size = 0.13, edge_size = 0.1 }
        electrodes = { count = 12, width = 0.25 }
        data = { noise = 0.0005 }
        [sigma]
        background = 1.0
        bounds = [0.05, 20.0]
        inclusions = [{ shape = "square", centre = [0.4, 0.25], width = 0.5, value = 0.2 }]
    """,
}
EXTINCTION = "wavelength_nm,HbO,Hb\n690,0.07,0.5\n830,0.22,0.16\n"
PUBLIC_MODULES = {
    "fem_dot": fem_dot.__all__,
    "fem_dot.meshes": ["ball", "box", "cylinder", "disc", "rectangle"],
    "fem_dot.compare": ["Comparison", "compare", "with_truth"],
    "fem_dot.examples": ["EXAMPLES", "paper_example"],
    "fem_dot.tanks": ["SETTINGS", "image", "problem", "score"],
}


class Cut(Exception):
    """Raised from `progress` to interrupt a run."""


def after_steps(count: int, *, shapes: bool = False, ended: bool = False) -> Callable[[Table], bool]:
    def reached(header: Table) -> bool:
        found = len(header["history"]), bool(header["resolved"].get("shapes")), bool(header["stop_reason"])
        return found == (count, shapes, ended)

    return reached


def after_rounds(count: int) -> Callable[[Table], bool]:
    def reached(header: Table) -> bool:
        rounds = header["resolved"].get("two_valued", {})
        return rounds.get("rounds") == count and not rounds["outlines"]

    return reached


NO_REFERENCE: dict[str, Table] = {
    "data": {"reference": None},
    "mua": {"background": "fit", "start": 0.015, "bounds": None},
    "musp": {"background": "fit", "start": 0.8, "bounds": None},
}
NO_SHAPES: dict[str, Table] = {"solver": {"guide": False}}
TWO_VALUED: dict[str, Table] = {"solver": {"prior": "two-valued", "guide": False}}
UNDERSTATED: dict[str, Table] = {"data": {"noise": 0.0014}}
"""Shapes that fit down to the stated noise end a run in one step, which leaves nothing to interrupt."""
CUTS: dict[str, tuple[dict[str, Table], Callable[[Table], bool]]] = {
    "optodes/shape-search": ({}, after_steps(0)),
    "cauchy/gauss-newton-with-shapes": (UNDERSTATED, after_steps(1, shapes=True)),
    "electrodes/gauss-newton-without-shapes": (NO_SHAPES, after_steps(3)),
    "optodes/gauss-newton-fitted-background": (NO_REFERENCE | NO_SHAPES, after_steps(4)),
    "optodes/ended-before-saving": (NO_REFERENCE, after_steps(1, shapes=True, ended=True)),
    "cauchy/output-ls": ({"solver": {"method": "output-ls"}}, after_steps(2)),
    "cauchy/adi": ({"solver": {"method": "adi"}}, after_steps(3)),
    "electrodes/two-valued-soft-round": (TWO_VALUED, after_rounds(1)),
    "cauchy/two-valued-with-shapes": (UNDERSTATED | {"solver": {"prior": "two-valued"}}, after_rounds(2)),
}
"""For each checkpoint: the changes to its folder's case, where None removes a key, and when to cut."""


def command(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "fem_dot", *map(str, arguments)], check=True)


def write_cases(folder: Path) -> None:
    with tempfile.TemporaryDirectory() as aside:
        (Path(aside) / "extinction.csv").write_text(EXTINCTION)
        for kind, text in MEDIA.items():
            (medium := Path(aside) / f"{kind}.toml").write_text(text)
            command("simulate", medium, "-o", folder / kind)


def write_checkpoint(stem: Path, changes: dict[str, Table], reached: Callable[[Table], bool]) -> None:
    """Write STEM.toml, and STEM.npz as an interruption of its run leaves it."""
    tables = tomllib.loads(stem.with_name("case.toml").read_text())
    for name, change in changes.items():
        tables[name] = {k: v for k, v in (tables.get(name, {}) | change).items() if v is not None}
    stem.with_suffix(".toml").write_text(tomli_w.dumps(tables))
    interrupt(stem.with_suffix(".toml"), stem.with_suffix(".npz"), reached)


def interrupt(path: Path, checkpoint: Path, reached: Callable[[Table], bool]) -> None:
    """Run a case until the header of its checkpoint has `reached` the place of the cut."""
    case = fem_dot.load_case(path)

    def progress(line: str) -> None:
        print(f"{path.stem}: {line}")
        if checkpoint.exists():
            with np.load(checkpoint) as file:
                if reached(json.loads(str(file["header"]))):
                    raise Cut

    try:
        fem_dot.reconstruct(case.problem, case.settings, progress=progress, checkpoint=checkpoint)
    except Cut:
        return
    raise SystemExit(f"{path.stem}: the run ended before the place of the cut")


def python_names() -> dict[str, list[str] | None]:
    """Each public name and method, with its parameters: *NAME is keyword-only, and NAME= is optional."""

    def parameters(function: Any) -> list[str] | None:
        if not callable(function) or (inspect.isclass(function) and issubclass(function, Exception)):
            return None
        listed = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
        return [
            f"{'*' * (p.kind is p.KEYWORD_ONLY)}{p.name}{'=' * (p.default is not p.empty)}" for p in listed
        ]

    names = {}
    for module, listed in PUBLIC_MODULES.items():
        for name in listed:
            names[f"{module}:{name}"] = parameters(value := getattr(import_module(module), name))
            for member, method in vars(value).items() if inspect.isclass(value) else ():
                if inspect.isfunction(method) and not member.startswith("_"):
                    names[f"{module}:{name}.{member}"] = parameters(method)
    return names


def command_words(command: ArgumentParser) -> list[str]:
    """Each command, each of its flags, and each word that an argument offers."""
    words = ["--version"]
    for name, parser in command._actions[-1].choices.items():
        words.append(name)
        for action in parser._actions[1:]:
            words += [f"{name} {word}" for word in (*action.option_strings, *(action.choices or ()))]
    return words


def case_keys(kind: Any, place: str = "") -> Iterator[str]:
    """Each key as TABLE.KEY, and each word that it offers as TABLE.KEY=WORD. Coefficients share theirs."""
    if isinstance(kind, TypeAliasType):
        yield from case_keys(kind.__value__, place)
    elif dataclasses.is_dataclass(kind):
        place = "COEFFICIENT" if kind.__name__ == "CoefficientTable" else place
        for key, hint in get_type_hints(kind).items():
            yield (inner := f"{place}.{key}".lstrip("."))
            yield from case_keys(hint, inner)
    elif get_origin(kind) is Literal:
        yield from (f"{place}={word}" for word in get_args(kind))
    else:
        for part in get_args(kind):
            yield from case_keys(part, place)


def documented_outputs() -> dict[str, list[str]]:
    """The names in the first column of the tables of the release's docs/outputs.md."""
    page = (Path(fem_dot.__file__).parents[1] / "docs" / "outputs.md").read_text()
    sections = dict(re.findall(r"^## `(\S+)`\n(.*?)(?=^## )", page, re.MULTILINE | re.DOTALL))
    return {
        file: re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (`.*?) \|", text, re.MULTILINE)))
        for file, text in sections.items()
    }


def main(folder: Path) -> None:
    from fem_dot.case.schema import CaseFile
    from fem_dot.cli import _parser

    folder.mkdir()
    names = {
        "python": python_names(),
        "commands": command_words(_parser()),
        "case": sorted(set(case_keys(CaseFile))),
        "outputs": documented_outputs(),
    }
    (folder / "names.json").write_text(json.dumps(names, indent=1) + "\n")
    write_cases(folder)
    command("reconstruct", folder / "optodes" / "case.toml", "-o", folder / "result", "--no-plot")
    for name, (changes, reached) in CUTS.items():
        write_checkpoint(folder / name, changes, reached)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
