"""The paper's figures: its five examples, with exact and noisy data, by its own method and by the default.

    mpirun -n 2 python demos/paper_examples.py                        # every figure
    mpirun -n 2 python demos/paper_examples.py 2.1 --method adi       # one of them
    mpirun -n 2 python demos/paper_examples.py --method adi --floor   # the iteration exactly as written

The columns are the paper's: the truth, the index, the index on the subdomain D, and the reconstruction.
The noise is the paper's share of the scattered field. With `--noise paper` it is that share of the whole
field, which hides most of these inclusions.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from mpi4py import MPI

import fem_dot
from fem_dot.compare import Comparison, with_truth
from fem_dot.examples import BACKGROUND, EXAMPLES, INSIDE, paper_example, paper_settings
from fem_dot.output.gather import NodalFields, gather
from fem_dot.settings import Method

SYMBOLS = {"sigma": "σ", "mu": "μ"}  # noqa: RUF001 (the letter is meant)


@dataclass(frozen=True)
class Run:
    """A run is one reconstruction, with its fields on rank 0."""

    label: str
    mesh: NodalFields
    summary: dict

    def verdict(self, name: str) -> str:
        """Return how well a coefficient is recovered, or that the data do not show it."""
        if not self.summary["detected"]:
            return f"nothing detected (signal to noise {self.summary['signal_to_noise']:.2g})"
        return str(Comparison(**self.summary["comparison"][name]))


def draw(title: str, runs: list[Run], path: Path) -> None:
    """Draw a row for each run and coefficient, in the paper's layout."""
    rows = [(run, name) for run in runs for name in run.summary["unknowns"]]
    figure = Figure(figsize=(13, 0.4 + 3 * len(rows)), layout="constrained")
    figure.suptitle(title)
    for axes, (run, name) in zip(figure.subplots(len(rows), 4, squeeze=False), rows, strict=True):
        fields, index = run.mesh.fields, run.mesh.fields[f"index_{name}"]
        values, shares = LogNorm(BACKGROUND, INSIDE), Normalize(0, 1)
        panels = {
            f"true {SYMBOLS[name]}": (fields[f"true_{name}"], values),
            "index Φ": (index, shares),
            "index Φ on D": (np.where(index >= run.summary["settings"]["threshold"], index, 0), shares),
            f"reconstructed {SYMBOLS[name]}": (fields[name], values),
        }
        mesh = *run.mesh.points.T[:2], run.mesh.cells
        for ax, (heading, (field, scale)) in zip(axes, panels.items(), strict=True):
            picture = ax.tripcolor(*mesh, field, norm=scale, shading="gouraud", cmap="viridis")
            ticks = [1, 2, 5, 10, 20] if scale is values else [0, 0.5, 1]
            figure.colorbar(picture, ax=ax, ticks=ticks, format="%g", shrink=0.85).minorticks_off()
            ax.set(title=heading, aspect="equal", xlim=(0, 1), ylim=(0, 1), xticks=[0, 1], yticks=[0, 1])
        for ax in axes[1:]:
            outline = [(BACKGROUND + INSIDE) / 2]
            ax.tricontour(*mesh, fields[f"true_{name}"], outline, colors="red", linewidths=0.6)
        axes[0].set_ylabel(run.label)
        axes[3].set_xlabel(run.verdict(name), size=8)
    figure.savefig(path, dpi=120)


def level(text: str) -> float | str:
    """Read a level of noise from the command line."""
    return text if text in ("paper", "paper-scattered") else float(text)


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("names", nargs="*", choices=list(EXAMPLES), help="default: all")
parser.add_argument(
    "--method", action="append", choices=get_args(Method), help="default: adi and gauss-newton"
)
parser.add_argument("--floor", action="store_true", help="adi keeps its floor, and takes the paper's weights")
parser.add_argument("--noise", type=level, default="paper-scattered", help="as in `fem-dot example`")
parser.add_argument("--fluxes", type=int, help="so many trigonometric fluxes in place of the linear ones")
parser.add_argument("--cells", type=int, default=100)
parser.add_argument("-o", "--output", type=Path, default=Path("out/paper"))
options = parser.parse_args()

for example in options.names or EXAMPLES:
    share = f"{100 * (EXAMPLES[example].noise if isinstance(options.noise, str) else options.noise):g} %"
    noisy = f"noise {share} of the {'scattered' if options.noise == 'paper-scattered' else 'whole'} field"
    cases = {
        (kind, label): paper_example(example, noise=noise, fluxes=options.fluxes, cells=options.cells)
        for kind, label, noise in (("exact", "exact data", 0.0), ("noisy", noisy, options.noise))
    }
    for method in options.method or ("adi", "gauss-newton"):
        floor, runs = options.floor and method == "adi", []
        stem = f"{example}-{method}{'-floor' * floor}"
        for (kind, label), case in cases.items():
            settings = paper_settings(example, method, noisy=kind == "noisy", floor=floor)
            result = with_truth(fem_dot.reconstruct(case.problem, settings), case.truth)
            result.save(options.output / f"{stem}-{kind}", plot=False)
            runs.append(run := Run(label, gather(result.fields), result.summary))
            if MPI.COMM_WORLD.rank == 0:
                for name in case.truth:
                    print(f"example {example}, {method}, {kind}; {name}: {run.verdict(name)}", flush=True)
        if MPI.COMM_WORLD.rank == 0:
            draw(
                f"Example {example}, by {method}{' with its floor' * floor}",
                runs,
                options.output / f"{stem}.png",
            )
